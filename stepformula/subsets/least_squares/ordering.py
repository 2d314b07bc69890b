"""Put least-squares models in order, best first, so that rounding error never breaks a tie.

Models are compared by a criterion, or by their residual sums of squares (ssr) as shares of the
total, and are tied if those agree to within rounding. A tie goes to the model with fewer
coefficients, then to the one with fewer terms, and then to the one whose terms come first in the
formula.
"""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.subsets.space import ModelBatch

_BIT_COUNTS = np.array([byte.bit_count() for byte in range(256)], np.uint8)

# A perfect fit has an ssr of 0 and a score of -inf. These limits keep the comparisons finite.
_MIN_SCORE = -1e9
_MIN_SSR = 1e-30
# The rounding error in the length of a residual has a relative part, an absolute part, and a part
# that it inherits from nearly aliased columns.
_RELATIVE_ERROR = 2e-13
_ABSOLUTE_ERROR = 5e-15
_INHERITED_SHARE = 2e-3  # a model's `inherited_error` is a bound, and real errors are far less


class LogCriterion(NamedTuple):
    """A criterion in the form score = log(ssr + addend) + offset. Smaller is better."""

    addend: Floats  # by rank
    offset: Floats  # by whether a constant is spanned, and by rank

    @property
    def depends_on_constant(self) -> bool:
        """Whether a model's score depends on whether its columns span a constant."""
        return bool((self.offset[0] != self.offset[1]).any())

    def score(self, models: ModelBatch) -> Floats:
        """Return the score of each model."""
        with np.errstate(divide="ignore"):
            misfit = np.log(models.ssr + self.addend[models.rank])
        return misfit + self.offset[models.has_constant.astype(np.intp), models.rank]

    def ssr_at(self, scores: Floats) -> Floats:
        """Given a score for each rank, return the ssr that attains it, in the shape of `offset`."""
        with np.errstate(over="ignore"):
            return np.exp(scores - self.offset) - self.addend


def count_terms(members: Ints) -> Ints:
    """Return the number of terms in each row of packed bits."""
    return _BIT_COUNTS[members].sum(axis=1, dtype=np.intp)


def tie_keys(models: ModelBatch) -> list[Ints]:
    """Return the keys that break ties, for `np.lexsort`, whose last key counts most."""
    formula_order = (~models.members).T[::-1]  # a model that has an earlier term sorts first
    return [*formula_order, count_terms(models.members), models.rank]


def sort_models(models: ModelBatch, criterion: LogCriterion | None = None) -> ModelBatch:
    """Sort models best first by a criterion, or without one by rank and then by ssr.

    Neighbours that differ by no more than rounding error are tied, and each run of tied models is
    ordered by `tie_keys`. Without a criterion, tied models are also given exactly the same ssr.
    """
    # Sort by the values as they are, and find which neighbours differ by more than rounding error.
    if criterion is None:
        order = np.argsort(models.ssr)
        order = order[np.argsort(models.rank[order].astype(np.uint16), kind="stable")]
        models = models.take(order)
        differs = np.diff(models.rank) != 0
        differs |= np.diff(np.sqrt(models.ssr)) > _neighbour_tolerances(models)
    else:
        scores = np.maximum(criterion.score(models), _MIN_SCORE)
        order = np.argsort(scores)
        models = models.take(order)
        # An error e in the length r of the residual is an error of 2e / r in log(r^2).
        lengths = np.sqrt(np.maximum(models.ssr + criterion.addend[models.rank], _MIN_SSR))
        tolerances = 2 * _neighbour_tolerances(models) / np.maximum(lengths[1:], lengths[:-1])
        differs = np.diff(scores[order]) > tolerances
    if differs.all():
        return models

    # Sort each run of tied models by the rule for ties.
    starts_run = np.append(True, differs)
    ends_run = np.append(differs, True)
    runs = starts_run.cumsum() - 1
    tied = np.flatnonzero(~(starts_run & ends_run))
    order = np.arange(len(runs))
    order[tied] = tied[np.lexsort([*tie_keys(models.take(tied)), runs[tied]])]
    result = models.take(order)
    if criterion is not None:
        return result
    first_ssr_of_run = models.ssr[starts_run]
    return result._replace(ssr=first_ssr_of_run[runs])


def _neighbour_tolerances(models: ModelBatch) -> Floats:
    """Return how far rounding may separate the residual lengths of each two adjacent models."""
    errors = (
        _RELATIVE_ERROR * np.sqrt(models.ssr)
        + _ABSOLUTE_ERROR
        + _INHERITED_SHARE * models.inherited_error
    )
    return errors[1:] + errors[:-1]


def positions_in_group(groups: Ints) -> Ints:
    """Return each entry's position within its group, given sorted group numbers."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)
