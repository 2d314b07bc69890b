"""`rsquared_cp`: R-squared and Mallows' Cp from the sums of squares of models fitted elsewhere."""

import math
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats
from stepformula.errors import InputError, warn
from stepformula.options import check_flag, check_number

# The share by which an ssr may exceed the total. The smallest model's ssr is the total, but the two
# may have been summed in different ways.
_ROUNDING = 1e-10


def rsquared_cp(
    ssr: Any, n_terms: Any, *, nobs: float, tss: float, scale: float, intercept: bool = True
) -> pd.DataFrame:
    """Return R-squared and Mallows' Cp for linear models that were fitted anywhere.

    R-squared is ``1 - ssr / tss``. Cp is ``ssr / scale - (nobs - 2 p)``, where ``p`` is
    `n_terms`, and one more with an intercept. A negative Cp gives a warning.

    Parameters
    ----------
    ssr : float or array
        Each model's residual sum of squares.
    n_terms : int or array
        Each model's number of coefficients, not counting the intercept. A factor counts once for
        each of its coefficients.
    nobs : float
        The number of observations.
    tss : float
        The total sum of squares: about the mean, or without an intercept about zero.
    scale : float
        The error variance, usually the residual mean square of the largest model.
    intercept : bool
        Whether the models have an intercept.

    Returns
    -------
    DataFrame
        The columns ``rsquared`` and ``cp``, with a row for each model. If `ssr` or `n_terms` is a
        Series, its index is kept.

    Examples
    --------
    >>> from stepformula import rsquared_cp
    >>> rsquared_cp([883.87, 57.90], [1, 2], nobs=13, tss=2715.76, scale=5.983).round(2)
       rsquared      cp
    0      0.67  138.73
    1      0.98    2.68
    """
    check_flag("intercept", intercept)
    for name, value in {"nobs": nobs, "tss": tss, "scale": scale}.items():
        if not 0 < check_number(name, value) < math.inf:
            raise InputError(f"{name}: expected a positive number, not {value!r}.")
    index = _common_index(ssr, n_terms)
    ssr = _read_numbers("ssr", ssr)
    n_terms = _read_numbers("n_terms", n_terms)
    if ssr.ndim and n_terms.ndim and len(ssr) != len(n_terms):
        raise InputError(
            f"ssr has {len(ssr)} values and n_terms has {len(n_terms)}. Give one for each model."
        )
    ssr, n_terms = np.broadcast_arrays(np.atleast_1d(ssr), n_terms)
    n_params = n_terms + 1 if intercept else n_terms

    _refuse_any("ssr", ssr, ssr < 0, "is negative, which a sum of squares cannot be")
    _refuse_any("ssr", ssr, ssr > tss * (1 + _ROUNDING), f"is above the total, tss={tss:g}")
    is_not_count = (n_terms < 0) | (n_terms % 1 != 0)
    _refuse_any("n_terms", n_terms, is_not_count, "is not a whole number, 0 or more")
    no_residual = f"leaves no residual degrees of freedom in nobs={nobs:g}"
    _refuse_any("n_terms", n_terms, n_params >= nobs, no_residual)

    cp = ssr / scale - (nobs - 2 * n_params)
    if (cp < 0).any():
        warn(
            f"Cp is negative for {(cp < 0).sum():,} of the {len(cp):,} models, down to "
            f"{cp.min():.4g}. Check that scale={scale:g} is not too large."
        )
    return pd.DataFrame({"rsquared": np.maximum(1 - ssr / tss, 0.0), "cp": cp}, index=index)


def _common_index(ssr: Any, n_terms: Any) -> pd.Index | None:
    """Return the index of whichever argument is a Series. If both are, they must be aligned."""
    indexes = [given.index for given in (ssr, n_terms) if isinstance(given, pd.Series)]
    if len(indexes) == 2 and len(ssr) == len(n_terms) and not indexes[0].equals(indexes[1]):
        raise InputError("ssr and n_terms have different indexes. Align them first.")
    return indexes[0] if indexes else None


def _read_numbers(argument: str, given: Any) -> Floats:
    """Return an argument as a finite array of at most one dimension, or raise an error."""
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{argument}: expected a number or a sequence of numbers.") from None
    if values.ndim > 1:
        raise InputError(f"{argument}: expected one value a model, not shape {values.shape}.")
    _refuse_any(argument, values.ravel(), ~np.isfinite(values.ravel()), "is not a finite number")
    return values


def _refuse_any(argument: str, values: Floats, is_wrong: Bools, reason: str) -> None:
    """Raise an error that shows the first wrong value of an argument, if any is wrong."""
    if is_wrong.any():
        position = int(is_wrong.argmax())
        where = f", at position {position}," if len(values) > 1 else ""
        raise InputError(f"{argument}: {values[position]:g}{where} {reason}.")
