"""What ordinal and multinomial fits share: they predict a probability for each class.

The interval for a probability p is found on the scale of log(p / (1 - p)), and so stays between 0
and 1. By the delta method, with g the gradient of p and SS' the covariance of the estimates,

    the standard error of p          = |g'S|
    the standard error of log odds   = |g'S| / (p (1 - p))
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.data.class_counts import class_shares
from stepformula.data.rows import Rows, batch_size
from stepformula.models.fits.likelihood_fit import FitWithNullTest
from stepformula.models.prediction.intervals import apply_inverse_link, refuse_weights
from stepformula.models.prediction.linear_predictor import (
    LinearPrediction,
    column_batches,
    prediction_index,
)
from stepformula.models.responses.categorical import response_classes

if TYPE_CHECKING:
    from statsmodels.base._prediction_inference import PredictionResultsMean

    from stepformula.models.categorical_model import CategoricalModel

_MISSING_CODE = -1  # what pandas' Categorical takes for a missing value


class CategoricalFit(FitWithNullTest):
    """The fit of a model whose response is a class."""

    model: CategoricalModel

    prediction_scales = ("mean", "linear", "class")
    extra_attributes = (*FitWithNullTest.extra_attributes, "classes", "prsquared")

    @abstractmethod
    def probabilities(self, predictor: Floats) -> Floats:
        """Return the probabilities (n_classes, n_rows) at a linear predictor with its offset."""

    @abstractmethod
    def probability_gradients(self, columns: Floats, predictor: Floats) -> Iterator[Floats]:
        """Yield g'S for each class: the gradient of its probability, times the covariance's root.

        Parameters
        ----------
        columns : shape (n_columns, n_rows)
            The model's columns on some rows, with the constant.
        predictor : shape (n_rows,) or (n_equations, n_rows)
            The linear predictor of those rows, with the offset.

        Yields
        ------
        ndarray, shape (n_rows, columns of S)
            The norm of a row is the standard error of that row's probability.
        """

    @property
    def classes(self) -> list[Any]:
        """The classes that occur in the sample, in order."""
        all_classes = response_classes(self.sample.design)
        return [all_classes[code] for code in self.model.present_codes(self.sample)]

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo R-squared."""
        return 1 - self.llf / self.llnull

    @property
    def resid(self) -> pd.DataFrame:
        """Each class's indicator, or its share of a row's counts, less its probability."""
        rows = self.sample.require_rows("resid")
        shares = class_shares(rows, len(response_classes(self.sample.design)))
        return shares[:, self.model.present_codes(self.sample)] - self.fittedvalues

    def summary_lines_for(self, model_name: str) -> tuple[dict[str, str], dict[str, str]]:
        """Return the two sides of the summary's first table, for a model of this name."""
        left = {"Model": model_name, "No. Classes": f"{len(self.classes)}", **self.count_lines()}
        right = {"Pseudo R-squared": f"{self.prsquared:.3f}", **self.null_test_lines()}
        return left, right

    def label_predictions(
        self, index: pd.Index, predictor: Floats, which: str
    ) -> pd.Series | pd.DataFrame:
        """Return the linear predictors, the probabilities ("mean") or the likeliest class."""
        classes = pd.Index(self.classes, tupleize_cols=False)
        if which == "linear":
            if predictor.ndim == 1:
                return pd.Series(predictor, index, copy=True)
            return pd.DataFrame(predictor.T, index, classes[1:], copy=True)

        with np.errstate(all="ignore"):
            probabilities = self.probabilities(predictor).T
        table = pd.DataFrame(probabilities, index, classes)
        return table if which == "mean" else self.likeliest_class(table)

    def likeliest_class(self, probabilities: pd.DataFrame) -> pd.Series:
        """Return each row's likeliest class, given a table with a column for each class."""
        return likeliest_column(probabilities, ordered=self.model.response_type == "ordinal")

    def prediction_results(self, rows: Rows, weights: object) -> PredictionResultsMean:
        """Return probabilities with standard errors and intervals, for each row and each class.

        `weights` is the user's argument to `get_prediction`, and is an error unless it is None.
        """
        from statsmodels.genmod.families.links import Logit

        refuse_weights(self, weights)
        index, complete_rows = prediction_index(rows)
        classes = self.classes

        # A row with missing values keeps its NaN.
        log_odds = np.full((len(index), len(classes)), np.nan)
        log_odds_se = np.full_like(log_odds, np.nan)
        size = batch_size(len(self.estimates))
        for start in range(0, len(rows), size):
            batch = np.arange(start, min(start + size, len(rows)))
            places = complete_rows[batch]
            log_odds[places], log_odds_se[places] = self._compute_log_odds(rows.subset(batch))

        labels = _index_by_row_and_class(index, classes)
        on_logit_scale = LinearPrediction(
            labels, log_odds.ravel(), variance=log_odds_se.ravel() ** 2
        )
        return apply_inverse_link(self, Logit(), on_logit_scale)

    def _compute_log_odds(self, rows: Rows) -> tuple[Floats, Floats]:
        """Return log(p / (1 - p)) and its standard error, each of shape (n_rows, n_classes)."""
        (columns,) = column_batches(self, rows, size=len(rows))
        offset = rows.get("offset")
        predictor = self.coefficients @ columns + (0.0 if offset is None else offset)

        with np.errstate(all="ignore"):
            probabilities = self.probabilities(predictor)
            # The sum of the other classes keeps the digits of a small 1 - p.
            complements = (1 - np.eye(len(probabilities))) @ probabilities
            log_odds = np.log(probabilities) - np.log(complements)

            gradients = self.probability_gradients(columns, predictor)
            probability_se = np.array([np.linalg.norm(gradient, axis=1) for gradient in gradients])
            log_odds_se = probability_se / (probabilities * complements)
        return log_odds.T, log_odds_se.T


def likeliest_column(probabilities: pd.DataFrame, ordered: bool) -> pd.Series:
    """Return the column of greatest probability in each row as a category, or NaN if it has NaN."""
    values = probabilities.to_numpy()
    codes = np.where(np.isnan(values[:, 0]), _MISSING_CODE, values.argmax(axis=1))
    classes = pd.Categorical.from_codes(codes, probabilities.columns, ordered)
    return pd.Series(classes, probabilities.index)


def _index_by_row_and_class(index: pd.Index, classes: list[Any]) -> pd.MultiIndex:
    """Return the index with each row repeated for each class, which is a further, last level."""
    repeated_rows = np.repeat(np.arange(len(index)), len(classes))
    row_levels = [index.get_level_values(level)[repeated_rows] for level in range(index.nlevels)]
    class_level = pd.Index(classes * len(index), name="class", tupleize_cols=False)
    return pd.MultiIndex.from_arrays([*row_levels, class_level])
