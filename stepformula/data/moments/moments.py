"""Means and covariances that stand in for the rows."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats
from stepformula.core.least_squares.reduction import cross_products
from stepformula.data.memory import intake
from stepformula.data.memory.row_arguments import read_weights, source_column
from stepformula.data.moments import labelled_input
from stepformula.data.moments.source import Sums
from stepformula.data.records import row_counts_record
from stepformula.errors import InputError, quote_items
from stepformula.formula.evaluate.evaluation import RowCounts
from stepformula.formula.evaluate.expressions import infinite_values_error
from stepformula.formula.values.columns import read_column
from stepformula.formula.values.levels import FactorValues
from stepformula.formula.values.table_columns import column_labels
from stepformula.options import check_number
from stepformula.storage import Storable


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
        self._cov = labelled_input.check_and_symmetrise(
            labelled_input.read_matrix(cov, self._labels, "cov"), self._labels, "cov"
        )
        self._nobs = check_number("nobs", nobs)
        if not 1 < self._nobs < math.inf:
            raise InputError(f"nobs: a covariance needs more than 1 observation, not {nobs!r}.")
        # Precision weights set these apart from nobs and 0.
        self._weight, self._log_weights = self._nobs, 0.0
        self._row_counts = RowCounts(round(self._nobs))

    @property
    def mean(self) -> pd.Series:
        """The means, weighted if the sample was."""
        return pd.Series(self._mean, self._labels, copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The (weighted) sums of squares and products about the means, over ``nobs - 1``."""
        return pd.DataFrame(self._cov, self._labels, self._labels, copy=True)

    @property
    def nobs(self) -> float:
        """The number of observations."""
        return self._nobs

    @classmethod
    def from_correlation(cls, mean: Any, std: Any, corr: Any, nobs: float) -> "Moments":
        """From a table of means, standard deviations and correlations, as papers print it.

        Parameters
        ----------
        mean, std : Series, dict, array or float
            One number stands for every column: 0 and 1 give standardised coefficients. The
            standard deviations have divisor ``nobs - 1``.
        corr : DataFrame or array
            One triangle is enough, with NaN in the other and, if you like, on the diagonal.
        nobs : float

        Examples
        --------
        >>> from stepformula import Moments, step
        >>> table = Moments.from_correlation(
        ...     {"x": 10, "y": 50}, {"x": 2, "y": 8}, [[1, None], [0.5, 1]], nobs=40)
        >>> step("y ~ x", table).params.round(6).to_dict()
        {'Intercept': 30.0, 'x': 2.0}
        """
        labels = labelled_input.find_labels(mean=mean, std=std, corr=corr)
        mean, std = (np.full(len(labels), v) if np.isscalar(v) else v for v in (mean, std))
        spreads = labelled_input.read_vector(std, labels, "std")
        if wrong := labelled_input.quote_labels_where(spreads <= 0, labels):
            raise InputError(f"std: it must be positive, but is not for {wrong}. Leave those out.")
        table = labelled_input.read_matrix(corr, labels, "corr")
        table = np.where(np.isnan(table), table.T, table)
        if wrong := labelled_input.quote_labels_where(np.abs(table.diagonal() - 1) > 1e-6, labels):
            raise InputError(
                f"corr: the diagonal must be 1 or NaN, but is not for {wrong}. Covariances go to "
                "Moments(mean, cov, nobs)."
            )
        np.fill_diagonal(table, 1.0)
        if wrong := labelled_input.quote_labels_where(
            (np.abs(table) > 1 + labelled_input.CORRELATION_TOLERANCE).any(axis=0), labels
        ):
            raise InputError(f"corr: correlations lie from -1 to 1, but some of {wrong} do not.")
        cov = (
            labelled_input.check_and_symmetrise(table, labels, "corr") * spreads * spreads[:, None]
        )
        return cls(mean, pd.DataFrame(cov, labels, labels), nobs)

    @classmethod
    def from_frame(cls, frame: Any, *, weights: Any = None, freq_weights: Any = None) -> "Moments":
        """From the rows of a table that are complete in all of its columns.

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
        whole = intake.as_frame(frame, "frame")
        named = column_labels(whole.columns, "frame")
        aside = [c for given in (weights, freq_weights) for c in source_column(given, whole, named)]
        labels = [label for name, label in named.items() if name not in aside]
        precision, counts = (
            np.ones(len(whole)) if given is None else read_weights(given, whole, argument)
            for given, argument in ((weights, "weights"), (freq_weights, "freq_weights"))
        )
        assert precision is not None and counts is not None
        offered = (precision > 0) & (counts > 0)
        columns, tally, keep = _complete_rows(whole, labels, offered)
        precision, counts = precision[keep], counts[keep]
        if counts.sum() < 2 or not labels:
            raise InputError("frame: a covariance needs a column and at least 2 observations.")
        gram, origin = cross_products([(columns, precision * counts)])
        shift = gram[0, 1:] / gram[0, 0]
        cov = (gram[1:, 1:] - gram[0, 0] * np.outer(shift, shift)) / (counts.sum() - 1)
        cov = pd.DataFrame(
            labelled_input.check_and_symmetrise(cov, labels, "frame"), labels, labels
        )
        moments = cls(origin[1:] + shift, cov, counts.sum())
        moments._weight, moments._row_counts = float(gram[0, 0]), tally
        moments._log_weights = float(counts @ np.log(precision))
        return moments

    def __add__(self, other: "Moments") -> "Moments":
        """The moments of both samples together."""
        if not isinstance(other, Moments):
            return NotImplemented
        order = labelled_input.match_labels(
            other._labels, self._labels, "Moments: the second sample"
        )
        gap, weight = other._mean[order] - self._mean, self._weight + other._weight
        within = (self._nobs - 1) * self._cov + (other._nobs - 1) * other._cov[np.ix_(order, order)]
        between = self._weight * other._weight / weight * np.outer(gap, gap)
        nobs = self._nobs + other._nobs
        pooled = Moments(
            self.mean + gap * other._weight / weight, (within + between) / (nobs - 1), nobs
        )
        pooled._weight, pooled._row_counts = weight, self._row_counts + other._row_counts
        pooled._log_weights = self._log_weights + other._log_weights
        return pooled

    def __radd__(self, other: object) -> "Moments":
        """For sum(), which starts from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def _record(self) -> dict[str, Any]:
        return sums_of(self)._asdict() | {"row_counts": row_counts_record(self._row_counts)}

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> "Moments":
        moments = cls.__new__(cls)
        record = record | {"row_counts": RowCounts(**record["row_counts"])}
        vars(moments).update({f"_{name}": record[name] for name in Sums._fields})
        return moments

    def __repr__(self) -> str:
        return f"<Moments: {self._nobs:,.12g} observations of {quote_items(self._labels)}>"


def sums_of(moments: Moments) -> Sums:
    """All that the moments hold."""
    return Sums(*(getattr(moments, f"_{name}") for name in Sums._fields))


def _complete_rows(
    frame: pd.DataFrame, labels: list[Hashable], offered: Bools
) -> tuple[Floats, RowCounts, Bools]:
    """[1 | columns] with one column a row, the count of what was dropped, and the rows kept."""
    columns = np.ones((len(labels) + 1, len(frame)))
    for at, label in enumerate(labels, 1):
        values = read_column(frame[label], str(label))
        if isinstance(values, FactorValues):
            if not all(isinstance(name, bool) for name in values.levels.names):
                raise InputError(
                    f"frame: {label!r} is not numeric; it holds "
                    f"{quote_items(values.levels.names, 3)}. Drop it, or make indicator columns "
                    "with pd.get_dummies(drop_first=True)."
                )
            values = np.array([*values.levels.names, np.nan], dtype=float)[values.codes]
        columns[at] = values
    gaps = np.isnan(columns[1:]) & offered
    keep = offered & ~gaps.any(axis=0)
    causes = {str(label): int(n) for label, n in zip(labels, gaps.sum(axis=1)) if n}
    tally = RowCounts(len(frame), int((~offered).sum()), int((offered & ~keep).sum()), causes)
    tally.check("drop")
    columns = columns if keep.all() else columns.compress(keep, axis=1)
    if (endless := np.isinf(columns[1:]).any(axis=1)).any():
        raise infinite_values_error(str(labels[endless.argmax()]))
    return columns, tally, keep
