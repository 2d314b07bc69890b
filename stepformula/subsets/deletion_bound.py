"""A lower bound on the cost of deleting any d columns from a fit, to prune a subset search.

With coefficients b and the matching part V of the inverse of X'X, deleting the columns D raises the
residual sum of squares by cost(D) = b_D' inv(V_DD) b_D. For any vector u that is at least
2 u'b - u'Vu, both taken over D. Put u_j = t_j w_j with the weights w_j = b_j / V_jj. Since
2 t_j t_k <= t_j^2 + t_k^2, the best t >= 0 gives

    cost(D) >= sum over j in D of share_j,
    share_j  = max(w_j b_j, 0)^2 / load_j,
    load_j   = sum over the deletable k of max(w_j V_jk w_k, 0).

The shares do not depend on D, so d deletions cost at least the sum of the d smallest. For
orthogonal columns the bound is exact.
"""

import numpy as np

from stepformula.core.arrays import Floats

_MIN_LOAD = 1e-300  # avoids 0 / 0 where a coefficient is exactly 0


def min_deletion_costs(coefficients: Floats, covariance: Floats, n_equations: int = 1) -> Floats:
    """Return lower bounds on the cost of deleting 0, 1, 2, ... of some columns.

    Parameters
    ----------
    coefficients
        b, of shape (columns * n_equations,). A column's coefficients are adjacent.
    covariance
        V, in the same order.
    n_equations
        The number of coefficients that each column has, which are deleted together.

    Returns
    -------
    Floats
        Of shape (columns + 1,), indexed by the number of columns deleted.
    """
    weights = coefficients / covariance.diagonal()
    loads = np.maximum(covariance * weights * weights[:, None], 0.0).sum(axis=1) + _MIN_LOAD
    shares = ((weights * coefficients) ** 2 / loads).reshape(-1, n_equations).sum(axis=1)
    return np.append(0.0, np.sort(shares).cumsum())
