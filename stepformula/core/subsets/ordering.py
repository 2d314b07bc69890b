"""The order of models: best first; ties go to fewer coefficients, fewer terms, formula order."""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.subsets.space import Models

_BITS = np.array([byte.bit_count() for byte in range(256)], np.uint8)


class Penalty(NamedTuple):
    """A criterion in the form log(ssr + addend) + offset. Smaller is better."""

    addend: Floats  # by rank
    offset: Floats  # by whether a constant is spanned, and by rank

    def of(self, models: Models) -> Floats:
        with np.errstate(divide="ignore"):
            misfit = np.log(models.ssr + self.addend[models.rank])
        return misfit + self.offset[models.constant.astype(np.intp), models.rank]

    def ssr_at(self, scores: Floats) -> Floats:
        """The inverse of `of`, for a score at each rank."""
        with np.errstate(over="ignore"):
            return np.exp(scores - self.offset) - self.addend


def term_counts(members: Ints) -> Ints:
    return _BITS[members].sum(axis=1, dtype=np.intp)


def tie_keys(models: Models) -> list[Ints]:
    """For `np.lexsort`, whose last key counts most."""
    return [*(~models.members).T[::-1], term_counts(models.members), models.rank]


def ranked(models: Models, penalty: Penalty | None = None) -> Models:
    """Best first by a criterion, or else within each size, where ties get the very same ssr."""
    if penalty is None:
        order = np.argsort(models.ssr)
        order = order[np.argsort(models.rank[order].astype(np.uint16), kind="stable")]
        models = models.take(order)
        roots, apart = np.sqrt(models.ssr), np.diff(models.rank) != 0
        apart |= np.diff(roots) > _rounding(models)
    else:
        scores = np.maximum(penalty.of(models), -1e9)
        order = np.argsort(scores)
        models = models.take(order)
        roots = np.sqrt(np.maximum(models.ssr + penalty.addend[models.rank], 1e-30))
        apart = np.diff(scores[order]) > 2 * _rounding(models) / np.maximum(roots[1:], roots[:-1])
    if apart.all():
        return models
    starts = np.append(True, apart)
    groups = starts.cumsum() - 1
    tied = np.flatnonzero(~(starts & np.append(apart, True)))
    order = np.arange(len(groups))
    order[tied] = tied[np.lexsort([*tie_keys(models.take(tied)), groups[tied]])]
    settled = models.take(order)
    return settled._replace(ssr=models.ssr[starts][groups]) if penalty is None else settled


def _rounding(models: Models) -> Floats:
    """How far rounding may part the residual norms of neighbours that are really equal."""
    # `inherited` is the generous bound of the rank test; real errors are far below it.
    errors = 2e-13 * np.sqrt(models.ssr) + 5e-15 + 2e-3 * models.inherited
    return errors[1:] + errors[:-1]


def places(groups: Ints) -> Ints:
    """Each entry's position within its group, for sorted groups."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)
