"""Linear dependencies among the columns of a model.

A column is *aliased* when it is a combination of the columns before it. Each aliased column gives
one *null direction*: a change to the coefficients that leaves every fitted value as it is. A linear
function of the coefficients is *estimable* if no null direction changes it (Searle 1971, Linear
Models, section 5.4). That is the test for one coefficient, and for the prediction of a new row.
"""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.least_squares.reduction import Reduction
from stepformula.core.least_squares.standardised import StandardisedReduction

# A part of a sum that is smaller than this, beside the other parts, is put down to rounding.
_NEGLIGIBLE = 1e-7


class Dependencies(NamedTuple):
    """A model's columns, divided into independent ones and aliased ones."""

    independent: Ints  # the constant first, if the model has an intercept
    aliased: Ints
    directions: Floats  # (aliased columns, all columns): the null directions


def find_dependencies(reduction: Reduction, intercept: bool, columns: Ints) -> Dependencies:
    """Divide some columns into independent and aliased ones.

    `reduction` is a small matrix with the same cross-products as the data, [1 | X | y].

    The columns are taken in order, and each that adds to the rank is independent. Column 0 is the
    constant. With an intercept it is always kept, whether it is listed or not.
    """
    standardised = StandardisedReduction(reduction, intercept, kind="qr")
    slopes = columns[columns > 0] if intercept else columns
    engine = standardised.make_engine()
    engine.add(slopes)
    independent = np.array([0, *engine.basis] if intercept else engine.basis, dtype=np.intp)
    aliased = slopes[~np.isin(slopes, independent)]
    return Dependencies(independent, aliased, null_directions(standardised, independent, aliased))


def null_directions(
    standardised: StandardisedReduction, independent: Ints, aliased: Ints
) -> Floats:
    """Return, for each aliased column, a change to the coefficients that leaves the fit as it is.

    Parameters
    ----------
    standardised
        All columns of the design, scaled to unit length and centred if there is an intercept.
    independent, aliased
        Column indices, as in `Dependencies`.

    Returns
    -------
    ndarray (aliased columns, all columns)
        Each row has -1 for its aliased column, that column's regression on the independent ones,
        and exact zeros for all the columns that take no part in the dependency.
    """
    reduction = standardised.reduction
    n_columns = reduction.matrix.shape[1] - 1  # the last is the response
    directions = np.zeros((len(aliased), n_columns))
    directions[np.arange(len(aliased)), aliased] = -1.0

    slopes = independent[int(standardised.intercept) :]
    if len(slopes) and len(aliased):
        regressors = standardised.matrix(slopes)
        multiples = np.linalg.lstsq(regressors, standardised.matrix(aliased), rcond=None)[0].T
        multiples[np.abs(multiples) < _NEGLIGIBLE] = 0.0
        norms = standardised.norms
        directions[:, slopes] = multiples * norms[aliased, None] / norms[slopes]

    if standardised.intercept:  # it makes up for the change in the mean of the fitted values
        directions[:, 0] = -product_with_zeros(directions[:, 1:], reduction.column_means()[1:-1])
    return directions


def product_with_zeros(left: Floats, right: Floats) -> Floats:
    """Return `left @ right`, with exact zeros where the parts of a sum cancel."""
    product = left @ right
    return np.where(np.abs(product) > _NEGLIGIBLE * (np.abs(left) @ np.abs(right)), product, 0.0)
