"""statsmodels' prediction results, for the linear predictor of a Cox model."""

from typing import Any, NoReturn

import pandas as pd
from statsmodels.regression._prediction import PredictionResults

from stepformula.errors import UnavailableError


class CoxPredictionResults(PredictionResults):
    """Errors and intervals of a log hazard ratio, which is never observed and so has no others."""

    @property
    def se_obs(self) -> NoReturn:
        raise UnavailableError(
            "A Cox model's linear predictor is never observed, so it has no error or interval for "
            "an observation. Use se_mean and conf_int(), or predict_survival() for a subject."
        )

    def summary_frame(self, alpha: float = 0.05) -> Any:
        """The linear predictor, its standard error and its interval at level 1 - alpha."""
        lower, upper = self.conf_int(alpha=alpha).T
        columns = {
            "mean": self.predicted_mean,
            "mean_se": self.se_mean,
            "mean_ci_lower": lower,
            "mean_ci_upper": upper,
        }
        return pd.DataFrame(columns, self.row_labels)
