"""Proven bounds on the deviance of a model that has not been fitted.

The logistic, Poisson, Cox, ordinal and multinomial likelihoods are generalised self-concordant
(Bach 2010): a step that moves no row's linear predictor by more than R leaves at least exp(-R) of
the information H. Let a step's length be r = sqrt(step' H step), and let the *reach* L be the
largest R of a step of length 1. Integrating twice along the step, the deviance rises by at least

    2 (exp(-L r) + L r - 1) / L² - 2 v r  >=  r² / (1 + L r / 2) - 2 v r,

where v² = g' inv(H) g is the score statistic of the gradient g. If L v < 1 this grows without
limit, so the optimum is finite, and at most v² / (1 - L v / 2) below the present deviance.

Without ancillary parameters (such as cutpoints) only the Newton step's own R matters, which may be
well under L v. Let that step move the linear predictors by u. The means, moved linearly, satisfy
the score equations, and if R < 1 they are in range. By duality their divergence from the present
means bounds the gain, which is the fall in deviance:

    2 sum w ((1 - |u|) log(1 - |u|) + |u|)  <=  v² (1 + R / 3 + 2 R² / 3),

where w are the weights in H. In a Cox or multinomial model the means are the probabilities within
a risk set or a row, and u is taken about its mean there.

H may be that of another point, at distance R. It is then discounted by the factor exp(-R), called
`discount` below.
"""

import numpy as np

from stepformula.core.arrays import Floats, invert_triangle, qr_triangle
from stepformula.core.newton.objective import ModelColumns, Objective

MAX_CONDITION = 1e10  # the most that an information matrix may magnify rounding errors
_SAFETY = 1e-3  # a relative allowance for those errors
_MAX_EXTENT = 0.99  # the proofs need L v < 1 or R < 1, here with room for rounding
_MAX_GROWTH = 1.5  # a bound on the reach that has loosened by more is worth a new pass
# A pass of up to this many multiplications is quicker than a comparison with a reference.
_CHEAP_PASS = 2**20


def bound_gain(score: Floats | float, reach: Floats | float, discount: Floats | float) -> Floats:
    """Return an upper bound on the fall in deviance, or infinity where there is no proof.

    `score` is the score statistic v², and `reach` is L.
    """
    extent = reach * np.sqrt(score) / discount
    gain = (1 + _SAFETY) * score / (discount * (1 - extent / 2))
    return np.where(extent < _MAX_EXTENT, gain, np.inf)


def bound_gain_by_duality(score: Floats, eta_change: Floats, discount: Floats | float) -> Floats:
    """Return the dual upper bound on the fall in deviance, or infinity where there is no proof.

    `score` is the score statistic v². `eta_change` is R, the most that the Newton step moves any
    row's linear predictor.
    """
    extent = eta_change / discount
    multiplier = (1 + _SAFETY) * (1 + extent * (1 + 2 * extent) / 3) / discount
    return np.where(extent < _MAX_EXTENT, multiplier * score, np.inf)


def bound_rise(wald: Floats, score: float, reach: float, discount: float) -> Floats:
    """Return a lower bound on the rise in deviance from setting some coefficients to 0.

    `wald` has the Wald statistic r² of each group of coefficients. `score` is the statistic v² of
    the gradient that remains at the fit, and is almost 0. `reach` is L.
    """
    length = np.sqrt(wald)
    rise = (1 - _SAFETY) * discount * wald / (1 + reach * length / 2) - 2 * np.sqrt(score) * length
    return np.maximum(rise, 0.0)  # the bound grows with the length wherever it is positive


class ReachFinder:
    """An upper bound on the reach L of one model after another, from few passes over the rows.

    The reach of coefficients with covariance V is the largest sqrt(x'Vx) of a row x. A pass
    measures that for one reference V. For another V, on the same columns or fewer, the reach grows
    by no more than the root of the largest eigenvalue of that V relative to the reference.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._position: dict[int, int] = {}  # of each column in the reference V
        # P with PP' the inverse of the reference V. The inverse itself would not stay positive
        # definite for nearly dependent columns, such as a year and its products.
        self._precision_root = np.empty((0, 0))
        self._reference_reach = 0.0
        self._reference_growth = 0.0  # that of the model for which the pass was made

    def bound_reach(self, model: ModelColumns, root: Floats, rates: Floats) -> float:
        """Return an upper bound on the reach of a model.

        On few rows the reach is simply measured. Otherwise the reference is measured anew if it
        lacks one of the model's columns, if its bound has become loose, or if it has more than
        twice as many columns as the model.

        Parameters
        ----------
        model
            The model's columns.
        root
            S, of shape (p, p), where SS' is the inverse information.
        rates
            Combinations of the ancillary parameters, one in each row, whose change adds to R.
        """
        likelihood = self._objective.likelihood
        n_ancillary = likelihood.n_ancillary
        ancillary_reach = 0.0
        if n_ancillary:
            ancillary_reach = float(np.linalg.norm(rates @ root[:n_ancillary], axis=1).max())
        if not len(model):
            return ancillary_reach

        is_cheap = (
            likelihood.n_equations == 1 and len(likelihood.response) * len(root) ** 2 <= _CHEAP_PASS
        )
        if is_cheap:
            reach = self._objective.columns(model).bound_norm_from_rows(root[n_ancillary:])
            return ancillary_reach + likelihood.contrasts.item() * reach * (1 + _SAFETY)

        # A model with several equations has one V for each contrast between them.
        by_column = root[n_ancillary:].reshape(len(model), likelihood.n_equations, -1)
        roots = np.tensordot(likelihood.contrasts, by_column, (1, 1))
        covariances = roots @ roots.transpose(0, 2, 1)

        growth = np.inf
        if all(column in self._position for column in model):
            growth = self._compute_growth(model, covariances)
        too_loose = growth > _MAX_GROWTH * self._reference_growth
        much_smaller = 2 * len(model) < len(self._position)
        if too_loose or much_smaller:
            lower = np.linalg.cholesky(covariances.mean(axis=0))
            self._position = {column: index for index, column in enumerate(model)}
            self._precision_root = invert_triangle(lower.T)
            self._reference_reach = self._objective.columns(model).bound_norm_from_rows(lower)
            growth = 1.0 if len(roots) == 1 else self._compute_growth(model, covariances)
            self._reference_growth = growth
        return ancillary_reach + self._reference_reach * np.sqrt(growth) * (1 + _SAFETY)

    def _compute_growth(self, model: ModelColumns, covariances: Floats) -> float:
        """Return the largest eigenvalue of any of the covariances relative to the reference."""
        positions = np.array([self._position[column] for column in model])
        upper = qr_triangle(self._precision_root[positions].T)
        return float(np.linalg.eigvalsh(upper @ covariances @ upper.T).max())
