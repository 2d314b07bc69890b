"""Basic facts about a statsmodels model, for the modules that read a statsmodels fit.

None of those modules imports statsmodels when it is loaded, since that is slow. So a model's class
is recognised by its name.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stepformula.calls.carried_settings import cannot_carry_error
from stepformula.core.arrays import Bools

if TYPE_CHECKING:
    from statsmodels.base.model import LikelihoodModel


def is_least_squares(model: LikelihoodModel) -> bool:
    """Return whether a model is statsmodels' OLS or WLS."""
    return type(model).__name__ in ("OLS", "WLS")


def is_glm(model: LikelihoodModel) -> bool:
    """Return whether a model is statsmodels' GLM, which Logit and Poisson, for example, are not."""
    return type(model).__name__ == "GLM"


def design_specification(model: object) -> Any:
    """Return the formula engine's record of how a model's columns are built, or None.

    The record is patsy's `DesignInfo` or formulaic's `ModelSpec`. The name of the attribute that
    holds it depends on the version of statsmodels.
    """
    data = getattr(model, "data", None)
    return getattr(data, "model_spec", None) or getattr(data, "design_info", None)


def find_used_rows(model: LikelihoodModel, frame: pd.DataFrame) -> Bools:
    """Return, for each row of a model's table, whether the model was fitted to that row."""
    dropped = np.asarray(getattr(model.data, "missing_row_idx", []), dtype=np.intp)
    if len(frame) != len(model.exog) + len(dropped):
        raise cannot_carry_error(
            "the rows", "Its table has another length than it had: fit it again."
        )
    return ~np.isin(np.arange(len(frame)), dropped)
