"""What one fit implies for the models inside it: costs of deletions, and bounds on their loss.

The *loss* is the deviance or the residual sum of squares. Each column has one coefficient for each
of the model's *equations*, of which only a multinomial model has several.

With coefficients b and their covariance V, deleting the coefficients D *costs* b_D' inv(V_DD) b_D.
For least squares that is exactly the rise in the loss. For a likelihood it is the Wald statistic,
which orders the search and suggests which sign constraints bind, but proves nothing until
`SubsetFit.lower_bounds` has converted it.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from stepformula.core.arrays import Floats
from stepformula.core.engine import FitStatus
from stepformula.subsets.deletion_bound import min_deletion_costs
from stepformula.subsets.general.fits import SubsetFit


def deletion_costs(fit: SubsetFit, groups: Sequence[Sequence[int]]) -> list[float] | None:
    """Return the cost of deleting each group of columns, or None if the fit has no covariance.

    Columns that are not in the fit are ignored.
    """
    covariance = fit.covariance
    if covariance is None:
        return None
    n_equations = fit.coefficients.shape[1]
    coefficients = fit.coefficients.ravel()
    offsets = {column: position * n_equations for position, column in enumerate(fit.columns)}
    single_costs = (coefficients**2 / covariance.diagonal()).tolist()

    costs = []
    for group in groups:
        indices = [offsets[c] + k for c in group if c in offsets for k in range(n_equations)]
        if len(indices) > 1:
            b = coefficients[indices]
            *_, solution, failed = lapack.dposv(covariance.take(indices, 0).take(indices, 1), b)
            # If V_DD is singular, fall back on the costliest single coefficient.
            costs.append(max(single_costs[i] for i in indices) if failed else float(b @ solution))
        else:
            costs.append(single_costs[indices[0]] if indices else 0.0)
    return costs


def bound_by_deletions(fit: SubsetFit, free_columns: list[int]) -> Floats | None:
    """Return lower bounds on the loss after deleting 0, 1, 2, ... of the free columns.

    The result is None if the fit proves no such bounds.
    """
    if fit.covariance is None:
        return None
    free = set(free_columns)
    n_equations = fit.coefficients.shape[1]
    indices = np.flatnonzero(np.repeat([column in free for column in fit.columns], n_equations))
    coefficients = fit.coefficients.ravel()[indices]
    covariance = fit.covariance.take(indices, 0).take(indices, 1)
    return fit.lower_bounds(min_deletion_costs(coefficients, covariance, n_equations))


def find_wrong_signs(fit: SubsetFit, signs: Floats) -> list[int]:
    """Return the columns that break `signs`, which holds 1, -1 or 0 by column and equation."""
    is_wrong = (fit.coefficients * signs[fit.columns] < 0).any(axis=1)
    return [fit.columns[position] for position in np.flatnonzero(is_wrong)]


def fit_under_signs(fit: SubsetFit, signs: Floats) -> SubsetFit:
    """Return a fit whose loss is a lower bound for the models inside `fit` that obey `signs`.

    Some constrained coefficients are held at 0. If each of them would move towards its wrong sign
    when released, the fit is the optimum under their constraints, by the Karush-Kuhn-Tucker
    conditions for a convex loss. Where no such fit is found, `fit` itself is the weaker bound.

    Parameters
    ----------
    fit
        A fit with a convex loss.
    signs
        1, -1 or 0 for either sign, of shape (columns of the design, equations).
    """
    from scipy.optimize import nnls

    has_several_equations = signs.shape[1] > 1
    if has_several_equations or not find_wrong_signs(fit, signs) or fit.covariance is None:
        return fit

    # Guess which constraints bind from the quadratic approximation. With the columns flipped so
    # that all required signs are positive, its multipliers m >= 0 minimise m'Vm + 2 m'b.
    constrained = [position for position, column in enumerate(fit.columns) if signs[column, 0]]
    flips = signs[fit.columns, 0][constrained]
    V = fit.covariance[np.ix_(constrained, constrained)] * flips * flips[:, None]
    b = fit.coefficients[constrained, 0] * flips
    try:
        lower = np.linalg.cholesky(V)
        multipliers = nnls(lower.T, np.linalg.solve(lower, -b))[0]
    except (np.linalg.LinAlgError, RuntimeError):
        return fit
    held = [fit.columns[position] for position, m in zip(constrained, multipliers) if m > 0]

    # Check the guess on the true loss, and release the columns whose constraints do not bind.
    while held:
        smaller = fit.refit([column for column in fit.columns if column not in held])
        if smaller is None or smaller.status != FitStatus.NONE:
            break
        scores = smaller.scores(held)
        binding = [column for column, score in zip(held, scores) if score * signs[column, 0] <= 0]
        if binding == held:
            return smaller
        held = binding
    return fit
