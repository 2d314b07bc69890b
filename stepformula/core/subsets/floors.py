"""What one fit says of the models inside it: what deletions cost, and floors under their loss.

With coefficients b and their covariance V, deleting the coefficients D costs b_D' inv(V_DD) b_D.
That is exact for least squares. For a likelihood it is the Wald statistic, which orders the
search and guesses which signs bind, but proves only what `Fitted.floors` makes of it.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from stepformula.core.arrays import Floats
from stepformula.core.engine import FitStatus
from stepformula.core.subsets.fits import Fitted


def deletion_costs(fit: Fitted, groups: Sequence[Sequence[int]]) -> list[float] | None:
    """The cost of deleting each group of columns, less any that the fit does not have."""
    if (covariance := fit.covariance) is None:
        return None
    position = {column: at for at, column in enumerate(fit.columns)}
    values, equations = fit.coefficients.ravel(), fit.coefficients.shape[1]
    singles, costs = (values**2 / covariance.diagonal()).tolist(), []
    for group in groups:
        at = [position[c] * equations + e for c in group if c in position for e in range(equations)]
        if len(at) > 1:
            part = values[at]
            *_, solved, failed = lapack.dposv(covariance.take(at, 0).take(at, 1), part)
            costs.append(max(singles[k] for k in at) if failed else float(part @ solved))
        else:
            costs.append(singles[at[0]] if at else 0.0)
    return costs


def least_costs(values: Floats, covariance: Floats, equations: int = 1) -> Floats:
    """The least that deleting 0, 1, 2 ... of some columns can cost. `kernel.bounds` derives it."""
    weights = values / covariance.diagonal()
    loads = np.maximum(covariance * weights * weights[:, None], 0.0).sum(axis=1) + 1e-300
    shares = ((weights * values) ** 2 / loads).reshape(-1, equations).sum(axis=1)
    return np.append(0.0, np.sort(shares).cumsum())


def floors_by_deletions(fit: Fitted, free: list[int]) -> Floats | None:
    """Floors under the loss once 0, 1, 2 ... of the `free` columns are deleted, if proven."""
    if fit.covariance is None:
        return None
    own, equations = set(free), fit.coefficients.shape[1]
    at = np.flatnonzero(np.repeat([column in own for column in fit.columns], equations))
    covariance = fit.covariance.take(at, 0).take(at, 1)
    return fit.floors(least_costs(fit.coefficients.ravel()[at], covariance, equations))


def wrong_signs(fit: Fitted, signs: Floats) -> list[int]:
    """The columns that break `signs`, which holds 1, -1 or 0 by column and equation."""
    wrong = (fit.coefficients * signs[fit.columns] < 0).any(axis=1)
    return [fit.columns[at] for at in np.flatnonzero(wrong)]


def signed_fit(fit: Fitted, signs: Floats) -> Fitted:
    """A fit whose loss is a floor for every model inside this one that has the right signs.

    It holds some signed columns at 0. If each of them pulls towards its wrong sign, the fit is
    the optimum under their constraints, by the Karush-Kuhn-Tucker conditions for a convex loss.
    """
    from scipy.optimize import nnls

    if signs.shape[1] > 1 or not wrong_signs(fit, signs) or fit.covariance is None:
        return fit
    at = [position for position, column in enumerate(fit.columns) if signs[column, 0]]
    wanted = signs[fit.columns, 0][at]
    # The multipliers m >= 0 of the quadratic problem minimise m'Vm + 2 m'b, in the wanted signs.
    try:
        lower = np.linalg.cholesky(fit.covariance[np.ix_(at, at)] * wanted * wanted[:, None])
        multipliers = nnls(lower.T, np.linalg.solve(lower, -fit.coefficients[at, 0] * wanted))[0]
    except (np.linalg.LinAlgError, RuntimeError):
        return fit
    held = [fit.columns[position] for position, m in zip(at, multipliers) if m > 0]
    while held:
        smaller = fit.nearby([column for column in fit.columns if column not in held])
        if smaller is None or smaller.note != FitStatus.NONE:
            break
        binding = [c for c, pull in zip(held, smaller.pulls(held)) if pull * signs[c, 0] <= 0]
        if binding == held:
            return smaller
        held = binding
    return fit
