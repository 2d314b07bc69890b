"""The fit of a linear model, with the figures of statsmodels' OLS and WLS."""

from collections.abc import Iterator
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from stepformula.core.arrays import Floats, matrix_root
from stepformula.core.engine import MoveColumns
from stepformula.core.least_squares import solution
from stepformula.core.least_squares.solution import LeastSquaresSolution
from stepformula.core.least_squares.standardised import StandardisedReduction
from stepformula.core.statistics.sandwich import RowScores, sandwich_middle, wald_statistic
from stepformula.criteria.definitions import LeastSquaresCriteria
from stepformula.data.memory.new_data import NewRows
from stepformula.data.memory.row_arguments import is_name, read_weights
from stepformula.data.rows import Rows, batch_size
from stepformula.display.formats import format_number, format_p_value
from stepformula.errors import InputError
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.fits.patsy_columns import CodedModel
from stepformula.models.prediction.predict import on_rows, predicted

_ALWAYS_REFINED = 20_000  # cells, below which refinement costs next to nothing
_REFINED_FROM = 1e6  # variance inflation


class LinearFit(ModelFit):
    """A least-squares fit, with the figures of statsmodels' OLS and WLS."""

    use_t = True
    from_rows = (*ModelFit.from_rows, "root", "ssr", "weighted")
    standardised_scale = ""
    instead: ClassVar = {"": "see ssr"}

    @cached_property
    def _criteria(self) -> LeastSquaresCriteria:
        return self.model.criteria(self.sample)

    @cached_property
    def _solution(self) -> LeastSquaresSolution:
        sample, design = self.sample, self.sample.design
        factor = self.factor()
        found = solution.solve_least_squares(factor, self.basis())
        if sample.rows is None or not self.search_fit.rank:
            return found
        # The reduction is centred, so beside an intercept large means cost the slopes nothing.
        centred = factor[int(design.formula.intercept) :]
        small = len(sample.rows) * len(self.names) <= _ALWAYS_REFINED
        if not small and solution.largest_inflation(centred, found) < _REFINED_FROM:
            return found
        rows, size = sample.require_rows("Refinement"), batch_size(8 * len(self.names))
        loss = solution.largest_inflation(factor, found)
        with np.errstate(all="ignore"):
            return solution.refine_solution(
                found, lambda: rows.batches(design, self.pieces, size), loss
            )

    @cached_property
    def coefficients(self) -> Floats:
        return self._solution.coefficients

    @cached_property
    def root(self) -> Floats:
        """S such that SS' is the (pseudo-)inverse of X'WX."""
        return self._solution.root

    @cached_property
    def spread(self) -> Floats:
        if (robust := self.model.testing.robust(self.sample.rows)) is None:
            return self.root * np.sqrt(self.scale)
        rows = self.sample.require_rows("A robust covariance")
        meat = sandwich_middle(
            robust, np.eye(self.search_fit.rank), self._scores(rows), rows.get("counts")
        )
        return self.root @ matrix_root(meat)

    def _scores(self, rows: Rows) -> Iterator[RowScores]:
        """The rows' scores and leverages, in coordinates whose information is the identity."""
        size = batch_size(len(self.names))
        for at, (columns, weights) in enumerate(
            rows.batches(self.sample.design, self.pieces, size)
        ):
            whitened, prior = self.root.T @ columns[:-1], 1.0 if weights is None else weights
            scores = whitened * (prior * (columns[-1] - self.coefficients @ columns[:-1]))
            leverage = prior * np.einsum("ij,ij->j", whitened, whitened)
            yield RowScores(slice(at * size, (at + 1) * size), scores, leverage)

    @cached_property
    def ssr(self) -> float:
        return self._solution.ssr if self.search_fit.loss else 0.0

    @property
    def scale(self) -> float:
        return self.ssr / self.df_resid if self.df_resid > 0 else np.nan

    @property
    def mse_resid(self) -> float:
        return self.scale

    @property
    def k_constant(self) -> int:
        return int(self.search_fit.has_constant)

    @property
    def centered_tss(self) -> float:
        return self._criteria.centred_total

    @property
    def uncentered_tss(self) -> float:
        return self._criteria.raw_total

    @property
    def _total(self) -> float:
        return self.centered_tss if self.k_constant else self.uncentered_tss

    @property
    def ess(self) -> float:
        return max(self._total - self.ssr, 0.0) if self.df_model else 0.0

    @property
    def mse_model(self) -> float:
        return self.ess / self.df_model if self.df_model else np.nan

    @property
    def mse_total(self) -> float:
        return self._total / (self.nobs - self.k_constant)

    @property
    def rsquared(self) -> float:
        return self.ess / self._total

    @property
    def rsquared_adj(self) -> float:
        return 1 - self.scale / self.mse_total if self.df_model else 0.0

    @property
    def fvalue(self) -> float:
        if self.model.testing.cov_type is None or not self.df_model or not self.scale:
            return self.mse_model / self.scale if self.scale else np.inf
        # Test the fitted values' part that is not along the constant, which is row 0 of a factor.
        varying = self.factor()[self.k_constant :, :-1] @ self.root
        directions = np.linalg.svd(varying, full_matrices=False)[0][:, : int(self.df_model)]
        tested = directions.T @ self.factor()[self.k_constant :, :-1]
        spread = tested @ self.spread
        return wald_statistic(tested @ self.coefficients, spread @ spread.T) / self.df_model

    @property
    def f_pvalue(self) -> float:
        return float(special.fdtrc(self.df_model, self.df_resid_inference, self.fvalue))

    @property
    def llf(self) -> float:
        return float(self._criteria.gaussian_llf(self.ssr)) if self.ssr else np.inf

    @property
    def response_spread(self) -> float:
        return self.centered_tss**0.5 / abs(self.sample.reduction.factor[0, 0])

    @property
    def press(self) -> float:
        """Leaving out one observation divides its residual by 1 - leverage."""
        rows = self.sample.require_rows("press")
        predictor, leverage = on_rows(self, rows, self.root)
        weights, counts = rows.get("weights"), rows.get("counts")
        left = 1 - (leverage if weights is None else leverage * weights)
        if left.min() < 1e-10:  # a row that only its own coefficient fits cannot be predicted
            return np.inf
        squares = ((rows.get("response") - predictor) / left) ** 2
        return float(squares.sum() if weights is counts else squares @ rows.combined_weights)

    @cached_property
    def weighted(self) -> bool:
        rows = self.sample.rows
        return self.sample.reduction.log_weights != 0 if rows is None else rows.weights is not None

    def description(self) -> tuple[dict[str, str], dict[str, str]]:
        about = "" if self.k_constant else " (uncentred)"
        left = {"Model": "WLS" if self.weighted else "OLS", **self.counts()}
        left["Residual SS"] = format_number(self.ssr, 3)
        left["Residual Mean Square"] = format_number(self.scale, 3)
        return left, {
            f"R-squared{about}": f"{self.rsquared:.3f}",
            f"Adj. R-squared{about}": f"{self.rsquared_adj:.3f}",
            "F-statistic": format_number(self.fvalue, 1),
            "Prob (F-statistic)": format_p_value(self.f_pvalue),
        }

    def notes(self) -> list[str]:
        return self.coding_note("The response is 1 for")

    def intercept_line(self) -> dict[str, tuple[int, float]]:
        if not self.sample.design.formula.intercept:
            return {}
        if not self.aliased:
            return {
                "Intercept": (1, float(self.coefficients[0] / np.linalg.norm(self.root[0])) ** 2)
            }
        coded = CodedModel(self)
        engine = StandardisedReduction(coded.sample.reduction, False, "qr").make_engine()
        engine.add(np.arange(1, coded.width))
        scores = engine.score_additions(MoveColumns(np.array([0]), {}))
        return {"Intercept": (scores.df.item(), scores.change.item())}

    def anova_table(self, table: pd.DataFrame, kind: int) -> pd.DataFrame:
        """With the columns of statsmodels' `anova_lm`."""
        table.columns = ["df", "sum_sq", "F", "PR(>F)"]
        table.iloc[-1, 1] = self.ssr
        if kind > 1:
            return table[["sum_sq", "df", "F", "PR(>F)"]]
        table.insert(2, "mean_sq", table["sum_sq"] / table["df"])
        return table

    def prediction_results(self, rows: Rows, weights: Any) -> Any:
        from statsmodels.regression._prediction import PredictionResults

        noise = _observation_variance(self, rows, weights)
        labels, predictor, variance = predicted(self, rows, self.spread)
        law = "t" if self.use_t else "norm"
        return PredictionResults(predictor, variance, noise, self.df_resid_inference, law, labels)

    def twin(self, rows: Rows) -> Any:
        from stepformula.models.statsmodels import to_statsmodels

        return to_statsmodels.least_squares(self, rows)

    def twin_names(self) -> set[str]:
        from stepformula.models.statsmodels import to_statsmodels

        return set(
            dir(to_statsmodels.RegressionResults if self.weighted else to_statsmodels.OLSResults)
        )


def _observation_variance(fit: ModelFit, rows: Rows, weights: Any) -> Any:
    if isinstance(weights, Real):
        if isinstance(weights, bool) or not 0 < float(weights) < np.inf:
            raise InputError(f"weights: expected a positive number, not {weights!r}.")
        return fit.scale / float(weights)
    if not isinstance(rows, NewRows):
        if is_name(weights):
            raise InputError(
                f"weights: {weights!r} can name a column only of new data. Without weights=, "
                "the rows of the fit have their own."
            )
        given = read_weights(weights, pd.DataFrame(index=rows.index), "weights")
        weights = rows.get("weights") if given is None else given
    else:
        weights = read_weights(weights, rows.frame, "weights")
    with np.errstate(divide="ignore", invalid="ignore"):
        return fit.scale if weights is None else fit.scale / weights
