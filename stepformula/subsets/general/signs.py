"""The option `signs`, in the form that the general tree takes."""

import numpy as np

from stepformula.data.sample import Sample
from stepformula.search.problem import Problem
from stepformula.search.signs import wrong_signs
from stepformula.subsets.general.branch_and_bound import SignConstraints
from stepformula.subsets.space import ModelSpace
from stepformula.subsets.term_constraints import ModelTerms


def sign_rule(problem: Problem, space: ModelSpace) -> SignConstraints | None:
    """A sign can bound the search if its coefficient is that of one column in every model."""
    design, wanted = problem.sample.design, problem.constraints.signs
    if not wanted:
        return None
    columns: dict[str, int] = {}
    steady = _steadily_coded(problem.sample, space)
    for term, piece, names in design.subterms(problem.scope.full_model):
        if term in steady and (positions := design.column_positions([piece])) is not None:
            columns |= dict(zip(names, positions.tolist()))
    by_column = np.zeros((design.width, len(problem.model.equations(design))))
    for sign in wanted:
        if sign.name in columns:
            by_column[columns[sign.name], sign.equation] = sign.sign

    def hold(terms: ModelTerms) -> bool:
        engine, inside = problem.engine(), sorted(terms)
        engine.add(problem.scope.columns(inside))
        return not wrong_signs(problem, engine, inside)

    return SignConstraints(by_column, all(sign.name in columns for sign in wanted), hold)


def _steadily_coded(sample: Sample, space: ModelSpace) -> set[int]:
    """patsy codes together the terms that have the same numeric variables.

    It gives them the design's own coding if each adds just one block of columns to its margins.
    """
    design, terms = sample.design, sample.term_columns.full_model
    numeric = {t: frozenset(design.formula.terms[t]).difference(design.codings) for t in terms}
    unsteady = set()
    for term in terms:
        own = design.blocks[tuple(sorted(design.formula.terms[term]))]
        if any(column not in own for column in space.columns[term]):
            unsteady.add(numeric[term])
    return {term for term in terms if numeric[term] not in unsteady}
