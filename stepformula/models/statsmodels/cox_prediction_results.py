"""The object that `get_prediction` returns for a Cox model."""

from typing import NoReturn

import pandas as pd
from statsmodels.regression.linear_model import PredictionResults

from stepformula.errors import UnavailableError


class CoxPredictionResults(PredictionResults):
    """A Cox model's linear predictor, with its standard errors and confidence intervals.

    A log hazard ratio is never observed, so there are no intervals for an observation.
    """

    @property
    def se_obs(self) -> NoReturn:
        """Raise an error, because there is no standard error of an observation."""
        raise UnavailableError(
            "A Cox model's linear predictor is never observed, so it has no error or interval for "
            "an observation. Use se_mean and conf_int(), or predict_survival() for a subject."
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the linear predictor, its standard error and its interval at level 1 - alpha."""
        lower, upper = self.conf_int(alpha=alpha).T
        columns = {
            "mean": self.predicted_mean,
            "mean_se": self.se_mean,
            "mean_ci_lower": lower,
            "mean_ci_upper": upper,
        }
        return pd.DataFrame(columns, index=self.row_labels)
