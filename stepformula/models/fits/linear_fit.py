"""The fit of a linear model, with the statistics of statsmodels' OLS and WLS.

The coefficients are solved by QR from the sample's reduction, a small matrix with the same
cross-products as [1 | X | y], and so need no rows. If the rows are in memory, they are used for
iterative refinement of the solution, and for robust covariances and PRESS.
"""

from collections.abc import Iterator
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from stepformula.core.arrays import Floats, matrix_root
from stepformula.core.engine import MoveColumns
from stepformula.core.least_squares.solution import (
    LeastSquaresSolution,
    largest_inflation,
    refine_solution,
    solve_least_squares,
)
from stepformula.core.least_squares.standardised import StandardisedReduction
from stepformula.core.statistics.sandwich import RowScores, sandwich_middle, wald_statistic
from stepformula.criteria.compare_models import LeastSquaresCriteria
from stepformula.data.memory.new_data import NewRows
from stepformula.data.memory.row_arguments import is_column_name, read_weights
from stepformula.data.rows import Rows, batch_size
from stepformula.display.formats import format_number, format_p_value
from stepformula.errors import InputError
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.fits.patsy_columns import PatsyColumns
from stepformula.models.prediction.linear_predictor import predict_complete_rows, predict_linear

if TYPE_CHECKING:
    from statsmodels.regression.linear_model import PredictionResults, RegressionResultsWrapper

    from stepformula.models.kinds.linear import LinearModel

# A design of at most this many cells is always refined, since that costs next to nothing.
_ALWAYS_REFINED_CELLS = 20_000
# A larger design is refined if some variance inflation factor is at least this.
_MIN_REFINED_INFLATION = 1e6
# A leverage this close to 1 is taken to be 1: only the row itself determines its fitted value.
_LEVERAGE_TOLERANCE = 1e-10


class LinearFit(ModelFit):
    """An ordinary or weighted least-squares fit."""

    model: "LinearModel"

    use_t = True
    needs_rows = (*ModelFit.needs_rows, "unscaled_root", "ssr", "weighted")
    standardised_unit = ""
    advice_if_missing: ClassVar = {"": "see ssr"}

    # The coefficients and their covariance.

    @cached_property
    def _solution(self) -> LeastSquaresSolution:
        """The least-squares solution, refined on the rows if they are few or nearly collinear."""
        sample = self.sample
        reduced = self.reduced_columns()
        solution = solve_least_squares(reduced, self.reduced_basis())
        if sample.rows is None or self.search_fit.rank == 0:
            return solution

        # Only row 0 depends on the means. With an intercept, large means cost the slopes no
        # precision, so that row is left out in judging the collinearity.
        centred = reduced[1:] if sample.design.formula.intercept else reduced
        is_small = len(sample.rows) * len(self.column_names) <= _ALWAYS_REFINED_CELLS
        if not is_small and largest_inflation(centred, solution) < _MIN_REFINED_INFLATION:
            return solution

        rows = sample.require_rows("Refinement", self.terms)
        # The batches are small, because double-double arithmetic makes many temporary arrays.
        size = batch_size(8 * len(self.column_names))
        inflation = largest_inflation(reduced, solution)
        with np.errstate(all="ignore"):
            return refine_solution(
                solution, lambda: rows.batches(sample.design, self.column_products, size), inflation
            )

    @cached_property
    def coefficients(self) -> Floats:
        """The coefficient of each column in `column_names`, of least norm if some are aliased."""
        return self._solution.coefficients

    @cached_property
    def unscaled_root(self) -> Floats:
        """A matrix S of shape (n_columns, rank) such that SS' is the (pseudo-)inverse of X'WX."""
        return self._solution.root

    @cached_property
    def covariance_root(self) -> Floats:
        """A root of the covariance, which is either scale * inv(X'WX) or a robust sandwich."""
        robust = self.model.testing.sandwich_options(self.sample.rows)
        if robust is None:
            return self.unscaled_root * np.sqrt(self.scale)

        rows = self.sample.require_rows("A robust covariance")
        identity = np.eye(self.search_fit.rank)
        middle = sandwich_middle(robust, identity, self._row_scores(rows), rows.get("counts"))
        return self.unscaled_root @ matrix_root(middle)

    def _row_scores(self, rows: Rows) -> Iterator[RowScores]:
        """Yield the rows' scores and leverages, a batch at a time.

        With S the `unscaled_root`, they are for the columns XS, whose information matrix is the
        identity. A batch has shape (n_columns + 1, size), with the response last.
        """
        size = batch_size(len(self.column_names))
        batches = rows.batches(self.sample.design, self.column_products, size)
        for batch, (columns, batch_weights) in enumerate(batches):
            weights = 1.0 if batch_weights is None else batch_weights
            whitened = self.unscaled_root.T @ columns[:-1]
            residuals = columns[-1] - self.coefficients @ columns[:-1]
            scores = whitened * (weights * residuals)
            leverage = weights * np.einsum("ij,ij->j", whitened, whitened)
            yield RowScores(slice(batch * size, (batch + 1) * size), scores, leverage)

    # Sums of squares, and the statistics that follow from them.

    @cached_property
    def _criteria(self) -> LeastSquaresCriteria:
        """The sample's criteria, which hold the total sums of squares."""
        return self.model.criteria(self.sample)

    @cached_property
    def ssr(self) -> float:
        """The residual sum of squares, which is exactly 0 if the search found a perfect fit."""
        return self._solution.ssr if self.search_fit.loss else 0.0

    @property
    def scale(self) -> float:
        """The residual mean square, or NaN if there are no residual degrees of freedom."""
        return self.ssr / self.df_resid if self.df_resid > 0 else np.nan

    @property
    def mse_resid(self) -> float:
        """The residual mean square, under statsmodels' other name for it."""
        return self.scale

    @property
    def k_constant(self) -> int:
        """1 if the columns span a constant, and otherwise 0."""
        return int(self.search_fit.has_constant)

    @property
    def centered_tss(self) -> float:
        """The response's sum of squares about its mean."""
        return self._criteria.centred_tss

    @property
    def uncentered_tss(self) -> float:
        """The response's sum of squares about zero."""
        return self._criteria.uncentred_tss

    @property
    def _total_ss(self) -> float:
        """The total sum of squares, which is centred if the columns span a constant."""
        return self.centered_tss if self.k_constant else self.uncentered_tss

    @property
    def ess(self) -> float:
        """The explained sum of squares."""
        return max(self._total_ss - self.ssr, 0.0) if self.df_model else 0.0

    @property
    def mse_model(self) -> float:
        """The explained mean square."""
        return self.ess / self.df_model if self.df_model else np.nan

    @property
    def mse_total(self) -> float:
        """The total sum of squares divided by its degrees of freedom."""
        return self._total_ss / (self.nobs - self.k_constant)

    @property
    def rsquared(self) -> float:
        """The share of the total sum of squares that is explained."""
        return self.ess / self._total_ss

    @property
    def rsquared_adj(self) -> float:
        """R-squared adjusted for the degrees of freedom."""
        return 1 - self.scale / self.mse_total if self.df_model else 0.0

    @property
    def fvalue(self) -> float:
        """The F statistic of all the terms together: a Wald test if the covariance is robust."""
        if self.scale == 0:
            return np.inf
        if self.model.testing.cov_type is None or self.df_model == 0:
            return self.mse_model / self.scale

        # The hypothesis is that the fitted values are constant. Row 0 of the reduced columns has
        # their means, so the other rows are tested, in df_model independent directions.
        centred = self.reduced_columns()[self.k_constant :, :-1]
        left_vectors = np.linalg.svd(centred @ self.unscaled_root, full_matrices=False)[0]
        contrasts = left_vectors[:, : int(self.df_model)].T @ centred
        contrasts_root = contrasts @ self.covariance_root
        covariance = contrasts_root @ contrasts_root.T
        return wald_statistic(contrasts @ self.coefficients, covariance) / self.df_model

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return float(special.fdtrc(self.df_model, self.df_resid_inference, self.fvalue))

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood, which is infinite for a perfect fit."""
        return float(self._criteria.gaussian_llf(self.ssr)) if self.ssr else np.inf

    @property
    def response_sd(self) -> float:
        """The response's weighted standard deviation, with the total weight as the divisor."""
        return self.centered_tss**0.5 / abs(self.sample.reduction.matrix[0, 0])

    @property
    def press(self) -> float:
        """The weighted sum of squared leave-one-out errors, each residual / (1 - leverage).

        It is infinite if some row has leverage 1, since the other rows cannot predict that one.
        """
        rows = self.sample.require_rows("press")
        weights = rows.get("weights")
        fitted, unscaled_variance = predict_complete_rows(self, rows, self.unscaled_root)
        leverage = unscaled_variance if weights is None else unscaled_variance * weights
        divisors = 1 - leverage
        if divisors.min() < _LEVERAGE_TOLERANCE:
            return np.inf

        squares = ((rows.get("response") - fitted) / divisors) ** 2
        if rows.combined_weights is None:
            return float(squares.sum())
        return float(squares @ rows.combined_weights)

    @cached_property
    def weighted(self) -> bool:
        """Whether the rows have precision weights. Frequency weights do not count."""
        rows = self.sample.rows
        if rows is None:
            return self.sample.reduction.log_weights != 0
        return rows.weights is not None

    # The summary and the analysis of variance.

    def summary_lines(self) -> tuple[dict[str, str], dict[str, str]]:
        """Return the two halves of the summary's first table."""
        left = {
            "Model": "WLS" if self.weighted else "OLS",
            **self.count_lines(),
            "Residual SS": format_number(self.ssr, 3),
            "Residual Mean Square": format_number(self.scale, 3),
        }
        qualifier = "" if self.k_constant else " (uncentred)"
        right = {
            f"R-squared{qualifier}": f"{self.rsquared:.3f}",
            f"Adj. R-squared{qualifier}": f"{self.rsquared_adj:.3f}",
            "F-statistic": format_number(self.fvalue, 1),
            "Prob (F-statistic)": format_p_value(self.f_pvalue),
        }
        return left, right

    def response_notes(self) -> list[str]:
        """Return a note on the coding of the response, if it is a factor of two levels."""
        return self.coding_note("The response is 1 for")

    def intercept_effect(self) -> tuple[int, float] | None:
        """Return the intercept's df and sum of squares given all other columns, if there is one."""
        if not self.sample.design.formula.intercept:
            return None
        if not self.n_aliased:
            return 1, float(self.coefficients[0] / np.linalg.norm(self.unscaled_root[0])) ** 2

        # Add the constant to a model of all the other columns, which may span it already.
        columns = PatsyColumns(self)
        without_intercept = StandardisedReduction(
            columns.sample.reduction, intercept=False, kind="qr"
        )
        engine = without_intercept.make_engine()
        engine.add(np.arange(1, columns.n_columns))
        constant_column = MoveColumns(single=np.array([0]), several={})
        scores = engine.score_additions(constant_column)
        return scores.df.item(), scores.change.item()

    def arrange_anova_table(self, table: pd.DataFrame, anova_type: int) -> pd.DataFrame:
        """Rename and arrange a table's columns as statsmodels' `anova_lm` does for this type."""
        table.columns = ["df", "sum_sq", "F", "PR(>F)"]
        table.iloc[-1, 1] = self.ssr  # the residual's sum_sq, more precise than the search's value
        if anova_type > 1:
            return table[["sum_sq", "df", "F", "PR(>F)"]]
        table.insert(2, "mean_sq", table["sum_sq"] / table["df"])
        return table

    # statsmodels' objects. Their imports wait until they are needed, because they are slow.

    def prediction_results(self, rows: Rows, weights: Any) -> "PredictionResults":
        """Return predictions with intervals for the mean and for a new observation."""
        from statsmodels.regression.linear_model import PredictionResults

        observation_variance = self._observation_variance(rows, weights)
        labels, predictor, variance = predict_linear(self, rows, self.covariance_root)
        return PredictionResults(
            predicted_mean=predictor,
            var_pred_mean=variance,
            var_resid=observation_variance,
            df=self.df_resid_inference,
            dist="t" if self.use_t else "norm",
            row_labels=labels,
        )

    def _observation_variance(self, rows: Rows, weights: Any) -> Floats | float:
        """Return scale / weight, the variance of an observation at each row about its mean.

        `weights` is the user's argument to `get_prediction`: a number, an array, the name of a
        column of new data, or None. By default new rows have weight 1, and fitted rows their own.
        """
        if isinstance(weights, Real):
            if isinstance(weights, bool) or not 0 < float(weights) < np.inf:
                raise InputError(f"weights: expected a positive number, not {weights!r}.")
            return self.scale / float(weights)

        if isinstance(rows, NewRows):
            row_weights = read_weights(weights, rows.frame, "weights")
        elif is_column_name(weights):
            raise InputError(
                f"weights: {weights!r} can name a column only of new data. Without weights=, "
                "the rows of the fit have their own."
            )
        else:
            row_weights = read_weights(weights, pd.DataFrame(index=rows.index), "weights")
            if row_weights is None:
                row_weights = rows.get("weights")

        with np.errstate(divide="ignore", invalid="ignore"):
            return self.scale if row_weights is None else self.scale / row_weights

    def to_statsmodels(self, rows: Rows) -> "RegressionResultsWrapper":
        """Return this fit as the result of statsmodels' OLS or WLS."""
        from stepformula.models.statsmodels.linear_results import build_linear_results

        return build_linear_results(self, rows)

    def statsmodels_attributes(self) -> set[str]:
        """Return the names of the attributes of that result."""
        from stepformula.models.statsmodels.linear_results import OLSResults, RegressionResults

        return set(dir(RegressionResults if self.weighted else OLSResults))
