"""Coding the missing values of a predictor, so that their rows are kept: missing="indicator".

- A factor gains one more level, which comes after all the others.
- A numeric variable is filled with its mean, and gains a last column that is 1 where it was
  missing. So x = (2, NaN, 4) becomes the two columns (2, 3, 4) and (0, 1, 0).

This happens after any transform, so a spline of x with four columns becomes five. The two parts
are one variable, and enter and leave a model together. Filling with another number would only add
a multiple of the 0/1 column to the others, so the fit does not depend on the mean.

Throughout, `rows` are the positions of the rows in use, or None if all are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.formula.values.columns import VariableValues, is_missing_by_row
from stepformula.formula.values.levels import FactorValues, Levels

MISSING_LABEL = "missing"  # as in the names of the coefficients g[T.missing] and x[missing]


class ObservedMeans(NamedTuple):
    """The means of a numeric variable in the rows where it has a value.

    Attributes
    ----------
    means : shape (n_columns,)
        The weighted mean of each of the variable's columns.
    weight
        The total weight of those rows.
    has_missing
        Whether the variable is missing in some other row in use.
    """

    means: Floats
    weight: float
    has_missing: bool

    @classmethod
    def compute(cls, values: Floats, rows: Ints | None, weights: Floats | None) -> "ObservedMeans":
        """Return the means of values that are not all missing. `weights` are those of all rows."""
        used = slice(None) if rows is None else rows
        columns = values[used].reshape(-1, values[0].size)
        is_observed = ~is_missing_by_row(columns)
        observed_weights = np.ones(len(columns)) if weights is None else weights[used]
        observed_weights = observed_weights[is_observed]

        # Averaging the differences from one row gives a constant column exactly its own value.
        observed = columns[is_observed].astype(float)
        differences = np.average(observed - observed[0], axis=0, weights=observed_weights)
        return cls(observed[0] + differences, observed_weights.sum(), not is_observed.all())

    def merge(self, other: "ObservedMeans") -> "ObservedMeans":
        """Return the means of two chunks of rows together."""
        weight = self.weight + other.weight
        means = self.means + (other.means - self.means) * (other.weight / weight)
        return ObservedMeans(means, weight, self.has_missing or other.has_missing)


def add_indicator_column(values: VariableValues, fills: Floats) -> Floats:
    """Return a numeric variable's columns with `fills` where it is missing, and its indicator.

    The result has shape (n_rows, len(fills) + 1). Values that are missing in every row may have any
    shape or type, since an expression that is given no value cannot show what it would return.
    """
    is_missing = is_missing_by_row(values)
    columns = np.empty((len(is_missing), len(fills) + 1))
    if not isinstance(values, FactorValues) and not is_missing.all():
        columns[:, :-1] = values.reshape(len(values), -1)
    columns[is_missing, :-1] = fills
    columns[:, -1] = is_missing
    return columns


def indicator_recoding(old: ObservedMeans, new: ObservedMeans) -> Floats:
    """Return the matrix that turns a variable's columns, as coded for `old`, into those for `new`.

    `new` describes more rows than `old` does. It has other means, and may be the first to have a
    missing value, and so an indicator.
    """
    width = len(old.means)
    recoding = np.eye(width + old.has_missing, width + new.has_missing)
    if old.has_missing:
        recoding[-1, :width] = new.means - old.means
    return recoding


def as_factor_if_all_missing(values: VariableValues, rows: Ints | None) -> VariableValues:
    """Return a variable that has no value in any row in use as a factor without levels.

    Its type cannot be known, and as a factor it gets no columns. Any other is returned as it is.
    """
    is_missing = is_missing_by_row(values)
    if (is_missing if rows is None else is_missing[rows]).all():
        return FactorValues(np.full(len(is_missing), -1), Levels([]))
    return values


def add_missing_level(
    factor: FactorValues, rows: Ints | None, frequencies: Floats | None
) -> FactorValues:
    """Return a factor with only the levels in use, and with a last one for any missing values.

    `frequencies` holds every row's frequency weight, or is None. The levels' `n_missing` tells
    whether the further level was added.
    """
    positions = np.arange(len(factor.codes)) if rows is None else rows
    is_missing = factor.codes[positions] < 0
    if not is_missing.any():
        return factor.drop_unused_levels(rows, frequencies)

    codes, levels = factor.drop_unused_levels(positions[~is_missing], frequencies)
    missing_rows = positions[is_missing]
    n_missing = len(missing_rows) if frequencies is None else frequencies[missing_rows].sum()
    # A categorical column's codes may be of a type that is too small for one more.
    codes = np.where(factor.codes < 0, len(levels.names), codes.astype(np.int32))
    return FactorValues(codes, replace(levels, n_missing=int(n_missing)))


def missing_level_label(names: list[object]) -> str:
    """Return the label of the level for missing values, in brackets if a real level has it too."""
    label = MISSING_LABEL
    while label in names:
        label = f"({label})"
    return label
