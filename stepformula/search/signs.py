"""Checking a model's coefficients against the signs that the option `signs` requires."""

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import Engine, FitStatus
from stepformula.formula.design.constraints import SignConstraint
from stepformula.formula.design.design import Subterm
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
    if not constraints or engine.fit().status in (FitStatus.DIVERGED, FitStatus.NOT_POOLABLE):
        return []

    # The constraints are on the coefficients as the result would report them, in patsy's coding.
    # A subterm is a run of patsy's columns, with their names.
    subterms = problem.sample.design.subterms(terms)
    names = (name for subterm in subterms for name in subterm.names)
    position_of = {name: position for position, name in enumerate(names)}
    coefficients = _find_coefficients(problem, engine, terms, subterms)
    return [
        constraint
        for constraint in constraints
        if constraint.name in position_of
        and coefficients[constraint.equation, position_of[constraint.name]] * constraint.sign < 0
    ]


def _find_coefficients(
    problem: Problem, engine: Engine, terms: list[int], subterms: list[Subterm]
) -> Floats:
    """Return the coefficients of the `subterms`' columns, with a row for each equation.

    The search's own estimates will do if they are of the same columns, and none is aliased.
    """
    design = problem.sample.design
    design_columns = design.column_positions([subterm.product for subterm in subterms])
    if design_columns is not None and not problem.is_pooled:
        engine_columns, estimates, *_ = problem.model.parameters(problem.sample, engine)
        if len(engine_columns) == len(design_columns):
            by_design_column = np.zeros((len(estimates), design.width))
            by_design_column[:, engine_columns] = estimates
            return by_design_column[:, design_columns]
    return np.atleast_2d(problem.fit(terms, engine.fit()).coefficients)
