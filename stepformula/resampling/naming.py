"""Coefficients that mean the same in every resample: those of the largest model's coding."""

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.problem import Problem

_NEGLIGIBLE = 1e-7


class Naming:
    """From the design's columns to the ones that patsy makes for the whole formula."""

    def __init__(self, problem: Problem) -> None:
        design = problem.design
        subterms = design.subterms(problem.scope.full)
        pieces = [subterm.piece for subterm in subterms]
        columns = [(name, each.term) for each in subterms for name in each.names]
        self._shown = slice(problem.model.absorbs_intercept, None)
        named = [
            (f"{equation}: {name}" if equation else name, -1 if term is None else term)
            for equation in problem.model.equations(design)
            for name, term in columns[self._shown]
        ]
        self.names = [name for name, _ in named]
        self.owners = np.array([term for _, term in named], dtype=np.intp)  # -1 for the intercept
        self._positions = design.positions(pieces)
        if self._positions is None:
            self._recoding = np.linalg.pinv(design.recoding(pieces)).T
            self._recoding[np.abs(self._recoding) < 1e-12] = 0.0

    def named(self, coefficients: Floats, free: Floats | None = None) -> Floats:
        """From a row for each equation. NaN for one that changes along any `free` direction."""
        if self._positions is not None:
            found = coefficients[:, self._positions]
            loose = None if free is None else free[:, self._positions]
        else:
            found = coefficients @ self._recoding
            loose = None if free is None else _product(free, self._recoding)
        if loose is not None:
            found[:, loose.any(axis=0)] = np.nan
        return found[:, self._shown].ravel()


def free_directions(problem: Problem, terms: list[int], basis: Ints) -> Floats | None:
    """The changes to a model's coefficients that leave its fit as it is, a row each."""
    aliased = np.setdiff1d(problem.scope.columns(terms), basis)
    if not len(aliased):
        return None
    standardised, directions = problem.standardised, np.zeros((len(aliased), problem.design.width))
    basis = basis[int(standardised.intercept) :]
    directions[np.arange(len(aliased)), aliased] = -1.0
    if len(basis):
        matrices = standardised.matrix(basis), standardised.matrix(aliased)
        shares = np.linalg.lstsq(*matrices, rcond=None)[0].T
        shares[np.abs(shares) < _NEGLIGIBLE] = 0.0
        directions[:, basis] = (
            shares * standardised.norms[aliased, None] / standardised.norms[basis]
        )
    if standardised.intercept:
        directions[:, 0] = -_product(directions, problem.scaling[0])
    return directions


def _product(left: Floats, right: Floats) -> Floats:
    """With exact zeros where the terms of a sum cancel."""
    product = left @ right
    return np.where(np.abs(product) > _NEGLIGIBLE * (np.abs(left) @ np.abs(right)), product, 0.0)
