"""Checking a model's coefficients against the signs that the option `signs` requires."""

import numpy as np

from stepformula.core.engine import Engine, FitStatus
from stepformula.formula.design.constraints import SignConstraint
from stepformula.search.problem import Problem


def broken_sign_constraints(
    problem: Problem, engine: Engine, terms: list[int]
) -> list[SignConstraint]:
    """Return the sign constraints that the model of these terms breaks.

    `engine` holds the search's current fit, which must be that of `terms`. A constraint on a
    coefficient that the model lacks is not broken. A fit that diverged has no estimates, and so
    breaks no constraint.
    """
    in_model = {None, *terms}  # None stands for the intercept
    constraints = [sign for sign in problem.constraints.signs if sign.term in in_model]
    if not constraints or engine.fit().status == FitStatus.DIVERGED:
        return []

    # The constraints are on the coefficients as the result would report them, in patsy's coding.
    # A subterm is a run of patsy's columns, with their names.
    design = problem.sample.design
    subterms = design.subterms(terms)
    names = (name for subterm in subterms for name in subterm.names)
    position_of = {name: position for position, name in enumerate(names)}

    # Find those coefficients, in an array with a row for each equation and a column for each name.
    engine_columns, estimates, _ = problem.model.parameters(problem.sample, engine)
    design_columns = design.column_positions([subterm.product for subterm in subterms])
    has_patsy_coding = design_columns is not None
    has_full_rank = len(engine_columns) == len(position_of)
    if has_patsy_coding and has_full_rank:  # the search's own estimates will do
        by_design_column = np.zeros((len(estimates), design.width))
        by_design_column[:, engine_columns] = estimates
        coefficients = by_design_column[:, design_columns]
    else:
        coefficients = np.atleast_2d(problem.fit(terms, engine.fit()).coefficients)

    return [
        constraint
        for constraint in constraints
        if constraint.name in position_of
        and coefficients[constraint.equation, position_of[constraint.name]] * constraint.sign < 0
    ]
