"""`Moments`, the public class with which the user gives means and covariances in place of rows.

This module checks, computes, pools and stores the statistics. `source.py` turns them into a
`Sample` for a search.
"""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats
from stepformula.core.least_squares.reduction import cross_products
from stepformula.data.memory import to_pandas
from stepformula.data.memory.row_arguments import named_columns, read_weights
from stepformula.data.moments import labelled_input
from stepformula.data.moments.source import SummaryStatistics
from stepformula.data.records import row_counts_record
from stepformula.errors import InputError, quote_items
from stepformula.formula.evaluate.expressions import infinite_values_error
from stepformula.formula.evaluate.row_counts import RowCounts
from stepformula.formula.values.columns import read_column
from stepformula.formula.values.levels import FactorValues
from stepformula.formula.values.table_columns import column_labels
from stepformula.options import check_number
from stepformula.storage import Storable

_DIAGONAL_TOLERANCE = 1e-6  # by which the diagonal of a correlation matrix may differ from 1


class Moments(Storable, stored_as="moments"):
    """Summary statistics, to pass as `data` when the rows are not at hand.

    The terms must be plain columns. ``a + b`` pools two samples of the same columns.

    Parameters
    ----------
    mean : Series, dict or array
        The mean of each column, the response included.
    cov : DataFrame or array
        The covariances, with divisor ``nobs - 1``. At least one of `mean` and `cov` must be
        labelled; if both are, they are matched by label.
    nobs : float
        The number of observations, or the sum of their frequency weights.

    Examples
    --------
    >>> from stepformula import Moments, datasets, step
    >>> hald = datasets.hald()
    >>> step("y ~ .", Moments(hald.mean(), hald.cov(), len(hald)), f_enter=4).selected
    ['x1', 'x2']
    """

    def __init__(self, mean: Any, cov: Any, nobs: float) -> None:
        self._labels = labelled_input.find_labels(mean=mean, cov=cov)
        self._mean = labelled_input.read_vector(mean, self._labels, "mean")
        matrix = labelled_input.read_matrix(cov, self._labels, "cov")
        self._cov = labelled_input.check_and_symmetrise(matrix, self._labels, "cov")
        self._nobs = check_number("nobs", nobs)
        if not 1 < self._nobs < math.inf:
            raise InputError(f"nobs: a covariance needs more than 1 observation, not {nobs!r}.")

        # The sum of the precision weights, the sum of their logarithms, and the counts of rows.
        # These are the values for complete, unweighted rows, which `from_frame` and `+` replace.
        self._total_weight = self._nobs
        self._log_weights = 0.0
        self._row_counts = RowCounts(round(self._nobs))

    @property
    def mean(self) -> pd.Series:
        """The means, weighted if the sample was."""
        return pd.Series(self._mean, index=self._labels, copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The (weighted) sums of squares and products about the means, over ``nobs - 1``."""
        return pd.DataFrame(self._cov, index=self._labels, columns=self._labels, copy=True)

    @property
    def nobs(self) -> float:
        """The number of observations."""
        return self._nobs

    @classmethod
    def from_correlation(cls, mean: Any, std: Any, corr: Any, nobs: float) -> "Moments":
        """Make the moments from means, standard deviations and correlations, as papers print them.

        Parameters
        ----------
        mean, std : Series, dict, array or float
            One number stands for every column: 0 and 1 give standardised coefficients. The
            standard deviations have divisor ``nobs - 1``.
        corr : DataFrame or array
            One triangle is enough, with NaN in the other and, if you like, on the diagonal.
        nobs : float
            The number of observations.

        Examples
        --------
        >>> from stepformula import Moments, step
        >>> table = Moments.from_correlation(
        ...     {"x": 10, "y": 50}, {"x": 2, "y": 8}, [[1, None], [0.5, 1]], nobs=40)
        >>> step("y ~ x", table).params.round(6).to_dict()
        {'Intercept': 30.0, 'x': 2.0}
        """
        labels = labelled_input.find_labels(mean=mean, std=std, corr=corr)
        if np.isscalar(mean):
            mean = np.full(len(labels), mean)
        if np.isscalar(std):
            std = np.full(len(labels), std)

        deviations = labelled_input.read_vector(std, labels, "std")
        if culprits := labelled_input.quote_labels_where(deviations <= 0, labels):
            raise InputError(
                f"std: it must be positive, but is not for {culprits}. Leave those out."
            )
        cov = _read_correlations(corr, labels) * deviations * deviations[:, None]
        return cls(mean, pd.DataFrame(cov, index=labels, columns=labels), nobs)

    @classmethod
    def from_frame(cls, frame: Any, *, weights: Any = None, freq_weights: Any = None) -> "Moments":
        """Compute the moments of the rows of a table that are complete in all of its columns.

        Parameters
        ----------
        frame : DataFrame or other table
            Numbers or booleans only.
        weights, freq_weights : str or array, optional
            As in `step`. A column that is used as weights is left out of the moments.

        Examples
        --------
        >>> from stepformula import Moments
        >>> table = {"x": [1, 2, 4], "y": [3, 1, 2], "n": [2, 1, 1]}
        >>> moments = Moments.from_frame(table, freq_weights="n")
        >>> moments.nobs, moments.mean.to_dict()
        (4.0, {'x': 2.0, 'y': 2.25})
        """
        table = to_pandas.as_frame(frame, "frame")
        labels = _labels_without_weights(table, weights, freq_weights)
        precisions = _read_weights_or_ones(weights, table, "weights")
        frequencies = _read_weights_or_ones(freq_weights, table, "freq_weights")

        is_eligible = (precisions > 0) & (frequencies > 0)
        columns, row_counts, is_used = _read_complete_rows(table, labels, is_eligible)
        precisions = precisions[is_used]
        frequencies = frequencies[is_used]
        nobs = frequencies.sum()
        if nobs < 2 or not labels:
            raise InputError("frame: a covariance needs a column and at least 2 observations.")

        # The cross-products are about an origin near the data, so that large means cost no digits.
        gram, origin = cross_products([(columns, precisions * frequencies)])
        total_weight = gram[0, 0]
        mean_less_origin = gram[0, 1:] / total_weight
        centred_gram = gram[1:, 1:] - total_weight * np.outer(mean_less_origin, mean_less_origin)
        cov = labelled_input.check_and_symmetrise(centred_gram / (nobs - 1), labels, "frame")

        mean = origin[1:] + mean_less_origin
        moments = cls(mean, pd.DataFrame(cov, index=labels, columns=labels), nobs)
        moments._total_weight = float(total_weight)
        moments._log_weights = float(frequencies @ np.log(precisions))
        moments._row_counts = row_counts
        return moments

    def __add__(self, other: "Moments") -> "Moments":
        """Return the moments of both samples together.

        The pooled sums of squares and products are those within the two samples, plus those
        between their means, as in an analysis of variance.
        """
        if not isinstance(other, Moments):
            return NotImplemented
        order = labelled_input.match_labels(
            other._labels, self._labels, "Moments: the second sample"
        )
        nobs = self._nobs + other._nobs
        total_weight = self._total_weight + other._total_weight

        difference = other._mean[order] - self._mean
        mean = self.mean + difference * other._total_weight / total_weight
        within = (self._nobs - 1) * self._cov + (other._nobs - 1) * other._cov[np.ix_(order, order)]
        between_weight = self._total_weight * other._total_weight / total_weight
        between = between_weight * np.outer(difference, difference)

        pooled = Moments(mean, (within + between) / (nobs - 1), nobs)
        pooled._total_weight = total_weight
        pooled._log_weights = self._log_weights + other._log_weights
        pooled._row_counts = self._row_counts + other._row_counts
        return pooled

    def __radd__(self, other: object) -> "Moments":
        """Return these moments for `0 + moments`, so that sum() works on a list of them."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def _record(self) -> dict[str, Any]:
        """Return the record to pickle. Its keys are in users' files, and so cannot change."""
        return {
            "labels": self._labels,
            "mean": self._mean,
            "cov": self._cov,
            "nobs": self._nobs,
            "weight": self._total_weight,
            "log_weights": self._log_weights,
            "row_counts": row_counts_record(self._row_counts),
        }

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> "Moments":
        """Rebuild the moments that `_record` stored, without checking them again."""
        moments = cls.__new__(cls)
        moments._labels = record["labels"]
        moments._mean = record["mean"]
        moments._cov = record["cov"]
        moments._nobs = record["nobs"]
        moments._total_weight = record["weight"]
        moments._log_weights = record["log_weights"]
        moments._row_counts = RowCounts(**record["row_counts"])
        return moments

    def __repr__(self) -> str:
        return f"<Moments: {self._nobs:,.12g} observations of {quote_items(self._labels)}>"


def summary_statistics(moments: Moments) -> SummaryStatistics:
    """Return all that the moments hold. This is a function so that `Moments` does not expose it."""
    return SummaryStatistics(
        labels=moments._labels,
        mean=moments._mean,
        cov=moments._cov,
        nobs=moments._nobs,
        total_weight=moments._total_weight,
        log_weights=moments._log_weights,
        row_counts=moments._row_counts,
    )


def _read_correlations(corr: Any, labels: list[Hashable]) -> Floats:
    """Return the user's correlations as a full, checked matrix, in the order of the labels."""
    matrix = labelled_input.read_matrix(corr, labels, "corr")
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)  # one triangle is enough

    is_not_one = np.abs(matrix.diagonal() - 1) > _DIAGONAL_TOLERANCE  # False for NaN
    if culprits := labelled_input.quote_labels_where(is_not_one, labels):
        raise InputError(
            f"corr: the diagonal must be 1 or NaN, but is not for {culprits}. Covariances go to "
            "Moments(mean, cov, nobs)."
        )
    np.fill_diagonal(matrix, 1.0)

    is_out_of_range = np.abs(matrix) > 1 + labelled_input.CORRELATION_TOLERANCE
    if culprits := labelled_input.quote_labels_where(is_out_of_range.any(axis=0), labels):
        raise InputError(f"corr: correlations lie from -1 to 1, but some of {culprits} do not.")
    return labelled_input.check_and_symmetrise(matrix, labels, "corr")


def _labels_without_weights(table: pd.DataFrame, *weights: Any) -> list[Hashable]:
    """Return the labels of the table's columns, except those that the weights stand for."""
    label_by_name = column_labels(table.columns, "frame")
    reserved = [name for given in weights for name in named_columns(given, table, label_by_name)]
    return [label for name, label in label_by_name.items() if name not in reserved]


def _read_weights_or_ones(given: Any, table: pd.DataFrame, argument: str) -> Floats:
    """Return a checked weight for each row, which is 1 if the argument is not given."""
    weights = read_weights(given, table, argument)
    return np.ones(len(table)) if weights is None else weights


def _read_complete_rows(
    table: pd.DataFrame, labels: list[Hashable], is_eligible: Bools
) -> tuple[Floats, RowCounts, Bools]:
    """Read some columns as numbers, in the eligible rows in which none of them is missing.

    Returns
    -------
    columns : shape (1 + len(labels), rows used)
        The constant, and then the columns with these labels.
    row_counts
        How many rows were not eligible, and how many were dropped for each column.
    is_used : shape (len(table),)
        Whether each row of the table is among those returned.
    """
    columns = np.ones((len(labels) + 1, len(table)))
    for position, label in enumerate(labels, start=1):
        columns[position] = _read_numbers(table[label], label)

    is_missing = np.isnan(columns[1:]) & is_eligible
    is_used = is_eligible & ~is_missing.any(axis=0)
    n_missing = is_missing.sum(axis=1)
    row_counts = RowCounts(
        rows=len(table),
        weightless=int((~is_eligible).sum()),
        dropped=int((is_eligible & ~is_used).sum()),
        causes={str(label): int(count) for label, count in zip(labels, n_missing) if count},
    )
    row_counts.check(missing="drop")

    if not is_used.all():
        columns = columns.compress(is_used, axis=1)
    has_infinity = np.isinf(columns[1:]).any(axis=1)
    if has_infinity.any():
        raise infinite_values_error(str(labels[has_infinity.argmax()]))
    return columns, row_counts, is_used


def _read_numbers(column: pd.Series, label: Hashable) -> Floats:
    """Return a column of numbers or booleans as numbers, or raise an error for any other."""
    values = read_column(column, str(label))
    if not isinstance(values, FactorValues):
        return values
    levels = values.levels.names
    if not all(isinstance(level, bool) for level in levels):
        raise InputError(
            f"frame: {label!r} is not numeric; it holds {quote_items(levels, 3)}. Drop it, or make "
            "indicator columns with pd.get_dummies(drop_first=True)."
        )
    return np.array([*levels, np.nan], dtype=float)[values.codes]  # the code -1 gives NaN
