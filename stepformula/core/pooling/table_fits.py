"""Fitting some columns of the design to one imputed table, in the form that pooling needs.

A `TableFitter` fits any linearly independent columns, with an intercept if the model has one. It
reports their coefficients in the design's own units, which are the same in every table, although
each table is standardised in its own way for fitting. The intercept and parameters such as
cutpoints are never tested, and are not reported.
"""

from typing import NamedTuple, Protocol

import numpy as np

from stepformula.core.arrays import Floats, invert_triangle, qr_triangle
from stepformula.core.engine import EngineFit, FitStatus
from stepformula.core.least_squares.reduction import Reduction
from stepformula.core.least_squares.robust_engine import RobustLeastSquaresEngine
from stepformula.core.newton import solver
from stepformula.core.newton.objective import Objective
from stepformula.core.statistics.sandwich import SandwichOptions
from stepformula.core.statistics.wald_and_score import compute_covariance


class NewtonSolution(NamedTuple):
    """The solution that Newton's method reached, from which similar fits can start.

    Attributes
    ----------
    parameters
        The ancillary parameters, then the coefficients of the standardised columns.
    root
        A matrix S such that SS' is the inverse of their information.
    correction
        The parameters less the guess at them that a similar model gave, or 0 if there was none.
    """

    parameters: Floats
    root: Floats
    correction: Floats


class TableFit(NamedTuple):
    """The fit of some columns to one table.

    Attributes
    ----------
    columns
        The columns, without an intercept.
    summary
        The loss, rank and likelihood. Whether the columns span a constant is not filled in.
    coefficients : shape (n_columns * n_equations,)
        Their coefficients, by column and then by equation.
    covariance
        The covariance matrix of those.
    solution
        For a fit by iteration that reached an ordinary maximum, its parameters.
    """

    columns: list[int]
    summary: EngineFit
    coefficients: Floats
    covariance: Floats
    solution: NewtonSolution | None = None


class TableFitter(Protocol):
    """Fits any columns to one table."""

    def fit(self, columns: list[int], near: TableFit | None, previous: TableFit | None) -> TableFit:
        """Fit these columns, with two other fits, if there are any, to help an iteration start.

        `near` is this table's fit of similar columns, and `previous` another table's of these.
        """


class LeastSquaresTableFitter:
    """Fits by least squares, from the table's reduction, a small matrix with its cross-products."""

    def __init__(self, reduction: Reduction, intercept: bool) -> None:
        self._nobs = reduction.nobs
        self._n_intercepts = int(intercept)
        # The rows after the first have the cross-products of the centred columns.
        self._matrix = reduction.matrix[1:] if intercept else reduction.uncentred()
        self._negligible_ssr = (reduction.precision * np.linalg.norm(self._matrix[:, -1])) ** 2

    def fit(self, columns: list[int], near: TableFit | None, previous: TableFit | None) -> TableFit:
        """Fit these columns. The solution is direct, so it needs no other fit."""
        k = len(columns)
        upper = qr_triangle(self._matrix[:, [*columns, -1]])  # the response is the last column
        root = invert_triangle(upper[:k, :k])
        ssr = float(upper[k:, k] @ upper[k:, k])
        if ssr <= self._negligible_ssr:
            ssr = 0.0

        rank = k + self._n_intercepts
        variance = ssr / (self._nobs - rank) if self._nobs > rank else np.nan
        summary = EngineFit(ssr, rank, has_constant=True)
        return TableFit(columns, summary, root @ upper[:k, k], variance * root @ root.T)


class RobustTableFitter:
    """Fits by least squares, with a sandwich covariance.

    Parameters
    ----------
    plain
        Gives the coefficients and the residual sum of squares.
    engine
        Gives the covariance, for columns that were divided by their `spreads`.
    """

    def __init__(
        self, plain: LeastSquaresTableFitter, engine: RobustLeastSquaresEngine, spreads: Floats
    ) -> None:
        self._plain = plain
        self._engine = engine
        self._spreads = spreads

    def fit(self, columns: list[int], near: TableFit | None, previous: TableFit | None) -> TableFit:
        """Fit these columns. The solution is direct, so it needs no other fit."""
        spreads = self._spreads[columns]
        covariance = self._engine.slope_covariance(columns) / spreads / spreads[:, None]
        return self._plain.fit(columns, near, previous)._replace(covariance=covariance)


class LikelihoodTableFitter:
    """Fits by maximum likelihood.

    Parameters
    ----------
    objective
        The table's likelihood and design, whose columns were divided by their `spreads`.
    intercept
        Whether the formula has an intercept.
    robust
        The sandwich covariance to use, if any.
    warm_start_cache
        Where the last fit is left, for a `NewtonEngine` on the same table to start from.
    """

    def __init__(
        self,
        objective: Objective,
        spreads: Floats,
        intercept: bool,
        robust: SandwichOptions | None,
        warm_start_cache: dict[str, tuple[list[int], Floats]],
    ) -> None:
        self._warm_start_cache = warm_start_cache
        self._objective = objective
        self._spreads = spreads
        self._robust = robust
        has_column = intercept and not objective.likelihood.absorbs_intercept
        self._intercept_columns = [0] if has_column else []

    def fit(self, columns: list[int], near: TableFit | None, previous: TableFit | None) -> TableFit:
        """Fit these columns. If the fit diverges, its numbers are NaN.

        The start is a guess from `near`, this table's fit of similar columns. The tables are much
        alike, so the correction that the guess needed in the `previous` table is added to it.
        """
        objective = self._objective
        model = self._intercept_columns + columns
        guess = self._guess_parameters(model, near)
        start = guess
        if previous is not None and previous.solution is not None:
            solution = previous.solution
            start = solution.parameters if guess is None else guess + solution.correction
        if start is not None and objective.likelihood.has_nonnegative_ancillary:
            start = np.append(max(start[0], 0.0), start[1:])
        optimum = solver.maximise(objective, model, start)

        parameters = optimum.parameters
        rank = len(parameters)
        spreads = np.repeat(self._spreads[columns], objective.likelihood.n_equations)
        summary = EngineFit(np.nan, rank, has_constant=True, status=optimum.status)
        if optimum.status == FitStatus.DIVERGED:
            summary = summary._replace(llf=np.nan, dispersion=np.nan)
            unknown = np.full(len(spreads), np.nan)
            return TableFit(columns, summary, unknown, np.outer(unknown, unknown))

        loss, llf, dispersion = solver.compute_fit_statistics(objective, model, optimum)
        covariance = compute_covariance(objective, model, parameters, dispersion, self._robust)
        reported = slice(rank - len(spreads), None)  # the columns' coefficients come last
        is_sound = optimum.status == FitStatus.NONE and not optimum.boundary
        if is_sound:
            self._warm_start_cache["fit"] = (model, parameters)
        correction = np.zeros(rank) if guess is None else parameters - guess
        return TableFit(
            columns,
            summary=summary._replace(loss=loss, llf=llf, dispersion=dispersion),
            coefficients=parameters[reported] / spreads,
            covariance=covariance.matrix[reported, reported] / spreads / spreads[:, None],
            solution=NewtonSolution(parameters, covariance.root, correction) if is_sound else None,
        )

    def _guess_parameters(self, model: list[int], near: TableFit | None) -> Floats | None:
        """Return the parameters of a model as a fit of similar columns suggests them, if any does.

        New columns get coefficients of 0. If columns leave, the others move to the maximum of the
        quadratic approximation to the likelihood, with those columns' coefficients held at 0.
        """
        if near is None or near.solution is None:
            return None
        parameters, root, _ = near.solution
        near_model = self._intercept_columns + near.columns
        if leaving := [j for j, column in enumerate(near_model) if column not in model]:
            indices = self._objective.coefficient_indices(leaving)
            shortest_step = np.linalg.lstsq(root[indices], parameters[indices], rcond=None)[0]
            parameters = parameters - root @ shortest_step
        return self._objective.transfer_parameters(parameters, near_model, model)
