"""Translate the option `signs` into the constraints of the general branch-and-bound search.

The user gives a sign for a coefficient as patsy names it. The search works on the columns of the
design, whose coding is the same in every model, whereas patsy codes a term by which other terms are
present. Where the two agree, a sign belongs to one column, and the search can prune with it.
Any other sign is checked by fitting each model that would otherwise be kept.
"""

import numpy as np

from stepformula.data.sample import Sample
from stepformula.search.problem import Problem
from stepformula.search.signs import broken_sign_constraints
from stepformula.subsets.general.branch_and_bound import SignConstraints
from stepformula.subsets.space import ModelSpace
from stepformula.subsets.term_constraints import ModelTerms


def build_sign_constraints(problem: Problem, space: ModelSpace) -> SignConstraints | None:
    """Return the signs that the user requires, by column, or None if `signs` was not given."""
    required = problem.constraints.signs
    if not required:
        return None

    design = problem.sample.design
    column_by_name = _locate_coefficients(problem.sample, space)
    by_column = np.zeros((design.width, len(problem.model.equation_names(design))))
    for sign in required:
        if sign.name in column_by_name:
            by_column[column_by_name[sign.name], sign.equation] = sign.sign
    complete = all(sign.name in column_by_name for sign in required)

    def are_met_by(terms: ModelTerms) -> bool:
        """Fit the model of these terms, and return whether all its signs are as required."""
        ordered_terms = sorted(terms)
        engine = problem.engine()
        engine.add(problem.scope.columns(ordered_terms))
        return not broken_sign_constraints(problem, engine, ordered_terms)

    return SignConstraints(by_column, complete, are_met_by)


def _locate_coefficients(sample: Sample, space: ModelSpace) -> dict[str, int]:
    """Return, by name, the column of each coefficient that has the same column in every model.

    `sample` is the data, with its design and its formula.
    """
    design = sample.design
    stable_coding = _find_terms_with_stable_coding(sample, space)
    column_by_name: dict[str, int] = {}
    for term, product, names in design.subterms(sample.term_columns.full_model):
        if term in stable_coding:
            positions = design.column_positions([product])
            if positions is not None:
                column_by_name |= dict(zip(names, positions.tolist()))
    return column_by_name


def _find_terms_with_stable_coding(sample: Sample, space: ModelSpace) -> set[int]:
    """Return the terms that patsy codes as the design does, whichever other terms are present.

    patsy codes together the terms that have the same numeric variables. Such a group has the
    design's coding if each of its terms adds only its own *block*, the columns for the combination
    of all its variables, to the terms that it requires. For two factors, `a:b` does so if it
    requires `a` and `b`. Otherwise it also supplies their columns, and its coding may vary.
    """
    design = sample.design
    terms = sample.term_columns.full_model
    factors = design.codings  # by variable; only a factor has a coding
    numeric_variables = {
        term: frozenset(design.formula.terms[term]).difference(factors) for term in terms
    }

    recoded_groups = set()
    for term in terms:
        block = design.blocks[tuple(sorted(design.formula.terms[term]))]
        if any(column not in block for column in space.columns[term]):
            recoded_groups.add(numeric_variables[term])
    return {term for term in terms if numeric_variables[term] not in recoded_groups}
