"""Whether a model's coefficients have the signs that were asked for."""

import numpy as np

from stepformula.core.engine import Engine, FitStatus
from stepformula.formula.design.constraints import SignConstraint
from stepformula.search.problem import Problem


def wrong_signs(problem: Problem, engine: Engine, terms: list[int]) -> list[SignConstraint]:
    """The signs that are broken by the model of these terms, at which the engine stands."""
    design, inside = problem.sample.design, {None, *terms}
    signs = [sign for sign in problem.constraints.signs if sign.term in inside]
    if not signs or engine.fit().status == FitStatus.DIVERGED:
        return []
    subterms = design.subterms(terms)
    names = {name: at for at, name in enumerate(n for each in subterms for n in each.names)}
    columns, values, _ = problem.model.parameters(problem.sample, engine)
    positions = design.column_positions([subterm.product for subterm in subterms])
    if positions is not None and len(columns) == len(names):
        coefficients = np.zeros((len(values), design.width))
        coefficients[:, columns] = values
        coefficients = coefficients[:, positions]
    else:  # patsy codes this model otherwise than the design does, or its columns are aliased
        coefficients = np.atleast_2d(problem.fit(terms, engine.fit()).coefficients)
    present = (sign for sign in signs if sign.name in names)
    return [s for s in present if coefficients[s.equation, names[s.name]] * s.sign < 0]
