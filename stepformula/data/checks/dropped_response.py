"""Noticing that the rows dropped for missing values differ from the others in the response.

If they do, the rows that remain are no random sample, and a fit to them may be biased however few
are lost. Every kind of response is compared by one or more *ratios*, sum(a) / sum(b):

    response          a                 b            the ratio is
    a number          the number        1            the mean
    a class           1 if in a class   1            that class's share
    cbind(...)        one count         the total    that column's share
    Surv(...)         1 for an event    the time     the rate of events

With R the ratio of all rows, each row has the residual a - R b. The test is a two-sample z test of
the mean residual. All that it needs can be added up over chunks of rows.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from stepformula.core.arrays import Bools, Floats
from stepformula.formula.evaluate.evaluation import Evaluation
from stepformula.formula.formula import Formula
from stepformula.formula.values.columns import VariableValues
from stepformula.formula.values.levels import FactorValues

# A difference is plain if it is both this unlikely by chance and this large.
_MAX_P_VALUE = 0.001
_MIN_STANDARDISED_DIFFERENCE = 0.25  # in standard deviations of the residual
_MIN_OBSERVATIONS = 3  # in each group; with fewer, one odd row would decide


class _RatioMoments(NamedTuple):
    """The number, means and centred sums of squares and products of some rows' pairs (a, b)."""

    nobs: float = 0.0
    means: Floats = np.zeros(2)
    scatter: Floats = np.zeros((2, 2))

    @classmethod
    def compute(cls, pairs: Floats, counts: Floats) -> "_RatioMoments":
        """Return the moments of `pairs`, of shape (2, n_rows), with these frequency weights."""
        if not len(counts):
            return cls()
        means = pairs @ counts / counts.sum()
        centred = pairs - means[:, None]
        return cls(counts.sum(), means, (centred * counts) @ centred.T)

    @classmethod
    def of_class(cls, n_in_class: float, nobs: float) -> "_RatioMoments":
        """Return the moments of rows of which so many have a = 1, the rest a = 0, and all b = 1."""
        pairs = np.array([[1.0, 0.0], [1.0, 1.0]])
        return cls.compute(pairs, np.array([n_in_class, nobs - n_in_class])) if nobs else cls()

    def merge(self, other: "_RatioMoments") -> "_RatioMoments":
        """Return the moments of both sets of rows."""
        if not self.nobs or not other.nobs:
            return self if self.nobs else other
        nobs = self.nobs + other.nobs
        shift = other.means - self.means
        between = np.outer(shift, shift) * (self.nobs * other.nobs / nobs)
        means = self.means + shift * (other.nobs / nobs)
        return _RatioMoments(nobs, means, self.scatter + other.scatter + between)

    @property
    def ratio(self) -> float:
        """sum(a) / sum(b)."""
        return float(self.means[0] / self.means[1])


@dataclass
class _GroupResponse:
    """The response in the dropped rows, or in the kept ones. Only one attribute is ever filled.

    Attributes
    ----------
    ratios
        For a response of numbers, the moments of each ratio, by its description.
    classes
        For a response that is a factor, the number of observations in each class.
    """

    ratios: dict[str, _RatioMoments] = field(default_factory=dict)
    classes: Counter[Hashable] = field(default_factory=Counter)

    def __add__(self, other: "_GroupResponse") -> "_GroupResponse":
        ratios = self.ratios | other.ratios
        for name in self.ratios.keys() & other.ratios.keys():
            ratios[name] = self.ratios[name].merge(other.ratios[name])
        return _GroupResponse(ratios, self.classes + other.classes)

    def all_ratios(self, classes: list[Hashable]) -> dict[str, _RatioMoments]:
        """Return the moments of every ratio, with one for the share of each of these classes."""
        nobs = self.classes.total()
        shares = {
            f"the share of {name!r}": _RatioMoments.of_class(self.classes[name], nobs)
            for name in classes
        }
        return self.ratios | shares


@dataclass
class ResponseComparison:
    """The response in the dropped rows and in the kept ones. Two chunks' are merged with ``+``."""

    dropped: _GroupResponse = field(default_factory=_GroupResponse)
    kept: _GroupResponse = field(default_factory=_GroupResponse)

    def __add__(self, other: "ResponseComparison") -> "ResponseComparison":
        return ResponseComparison(self.dropped + other.dropped, self.kept + other.kept)

    def describe_difference(self, formula: Formula) -> str | None:
        """Return a sentence on the plainest difference between the two, or None if none is."""
        classes = sorted(self.dropped.classes + self.kept.classes, key=str)
        dropped = self.dropped.all_ratios(classes)
        kept = self.kept.all_ratios(classes)
        names = [name for name in dropped if name in kept]
        if len(names) == 2:  # the shares of two classes differ equally: name the one that rises
            names = [max(names, key=lambda name: _rise(dropped[name], kept[name]))]

        p_values = {name: _test_difference(dropped[name], kept[name]) for name in names}
        if not p_values or min(p_values.values()) * len(p_values) > _MAX_P_VALUE:
            return None
        name = min(p_values, key=p_values.__getitem__)
        label = formula.variables[formula.response].label
        return (
            f"They differ from the rest in the response {label!r}, so the fit may be biased: "
            f"{name} is {_format_pair(dropped[name].ratio, kept[name].ratio)}."
        )


def _rise(dropped: _RatioMoments, kept: _RatioMoments) -> float:
    """Return by how much a ratio is higher in the dropped rows, or NaN if a group has no rows."""
    with np.errstate(all="ignore"):
        return dropped.ratio - kept.ratio


def _format_pair(dropped: float, kept: float) -> str:
    """Return text such as "0.55 in them and 0.25 in the rest", with digits enough to differ."""
    digits = 3
    while f"{dropped:.{digits}g}" == f"{kept:.{digits}g}" and digits < 17:
        digits += 1
    return f"{dropped:.{digits}g} in them and {kept:.{digits}g} in the rest"


def _test_difference(dropped: _RatioMoments, kept: _RatioMoments) -> float:
    """Return the p-value of the difference in a ratio, or 1 if it is too small to matter."""
    if min(dropped.nobs, kept.nobs) < _MIN_OBSERVATIONS:
        return 1.0
    both = dropped.merge(kept)
    with np.errstate(all="ignore"):
        to_residual = np.array([1.0, -both.ratio])
        difference = abs(to_residual @ (dropped.means - kept.means))
        variance = to_residual @ both.scatter @ to_residual / both.nobs
        if not difference > _MIN_STANDARDISED_DIFFERENCE * np.sqrt(variance):
            return 1.0

        # One outlier among a few dropped rows raises their own variance as much as their mean.
        dropped_variance = max(variance, to_residual @ dropped.scatter @ to_residual / dropped.nobs)
        standard_error = np.sqrt(dropped_variance / dropped.nobs + variance / kept.nobs)
        return float(2 * special.ndtr(-difference / standard_error))


def compare_dropped_response(
    formula: Formula, values: VariableValues, evaluation: Evaluation, counts: Floats | None
) -> ResponseComparison:
    """Summarise the response in one table's dropped rows and in its kept ones.

    `values` is the response, and `evaluation` knows which rows were dropped. `counts` holds every
    row's frequency weight, or is None. Rows without a response are left out.
    """
    if counts is None:
        counts = np.ones(len(evaluation.keep))

    is_dropped = evaluation.eligible & ~evaluation.keep
    if isinstance(values, FactorValues):
        return ResponseComparison(
            dropped=_count_classes(values, is_dropped, counts),
            kept=_count_classes(values, evaluation.keep, counts),
        )

    columns = values.reshape(len(values), -1).T.astype(float)
    has_response = np.isfinite(columns).all(axis=0) & evaluation.eligible
    counts = counts[has_response]
    is_dropped = is_dropped[has_response]
    comparison = ResponseComparison()
    with np.errstate(all="ignore"):  # a response that overflows is refused elsewhere
        for name, pairs in _ratio_pairs(formula, columns[:, has_response]).items():
            for group, rows in ((comparison.dropped, is_dropped), (comparison.kept, ~is_dropped)):
                group.ratios[name] = _RatioMoments.compute(pairs[:, rows], counts[rows])
    return comparison


def _count_classes(response: FactorValues, rows: Bools, counts: Floats) -> _GroupResponse:
    """Return the number of observations in each class, among these rows."""
    rows = rows & (response.codes >= 0)
    totals = np.bincount(response.codes[rows], counts[rows], len(response.levels.names))
    by_class = dict(zip(response.levels.names, totals.astype(int).tolist()))
    return _GroupResponse(classes=Counter(by_class))


def _ratio_pairs(formula: Formula, columns: Floats) -> dict[str, Floats]:
    """Return each ratio's a and b, of shape (2, n_rows), by its description.

    `columns` has the response's columns, with shape (n_columns, n_rows).
    """
    if len(columns) == 1:
        return {"the mean": np.vstack([columns, np.ones_like(columns)])}
    if formula.response_call is None:  # no kind of model takes such a response
        return {}

    function, labels = formula.response_call
    if function == "Surv":
        is_event = columns[-1] == columns[-1].max(initial=1)  # the codes are 0 and 1, or 1 and 2
        time_at_risk = columns[0] if len(columns) == 2 else columns[1] - columns[0]
        return {"the rate of events": np.array([is_event, time_at_risk])}
    totals = columns.sum(axis=0)
    return {
        f"the share of {label!r}": np.array([column, totals])
        for label, column in zip(labels, columns)
    }
