"""Coefficients that mean the same in every resample: those of the largest model's coding."""

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.least_squares.aliasing import null_directions, product_with_zeros
from stepformula.data.sample import Sample
from stepformula.search.problem import Problem


class Naming:
    """From the design's columns to the ones that patsy makes for the whole formula."""

    def __init__(self, problem: Problem) -> None:
        design = problem.sample.design
        subterms = design.subterms(problem.scope.full_model)
        pieces = [subterm.product for subterm in subterms]
        columns = [(name, each.term) for each in subterms for name in each.names]
        self._shown = slice(problem.model.absorbs_intercept, None)
        named = [
            (f"{equation}: {name}" if equation else name, -1 if term is None else term)
            for equation in problem.model.equations(design)
            for name, term in columns[self._shown]
        ]
        self.names = [name for name, _ in named]
        self.owners = np.array([term for _, term in named], dtype=np.intp)  # -1 for the intercept
        self._positions = design.column_positions(pieces)
        if self._positions is None:
            self._recoding = np.linalg.pinv(design.recoding_matrix(pieces)).T
            self._recoding[np.abs(self._recoding) < 1e-12] = 0.0

    def named(self, coefficients: Floats, free: Floats | None = None) -> Floats:
        """From a row for each equation. NaN for one that changes along any `free` direction."""
        if self._positions is not None:
            found = coefficients[:, self._positions]
            loose = None if free is None else free[:, self._positions]
        else:
            found = coefficients @ self._recoding
            loose = None if free is None else product_with_zeros(free, self._recoding)
        if loose is not None:
            found[:, loose.any(axis=0)] = np.nan
        return found[:, self._shown].ravel()


def free_directions(sample: Sample, terms: list[int], basis: Ints) -> Floats | None:
    """The changes to a model's coefficients that leave its fit as it is, a row each."""
    aliased = np.setdiff1d(sample.term_columns.columns(terms), basis)
    if not len(aliased):
        return None
    return null_directions(sample.standardised, basis, aliased)
