"""Reading how a statsmodels fit computes its standard errors and tests, as options of a search.

Throughout, `frame` is the fit's table, and `used` is True for each row that it was fitted to.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stepformula.calls.carried_settings import cannot_carry_error
from stepformula.calls.column_names import expand_to_all_rows, find_column
from stepformula.calls.statsmodels_model import is_least_squares
from stepformula.core.arrays import Bools
from stepformula.options import InheritedSettings, Options

if TYPE_CHECKING:
    from statsmodels.base.model import LikelihoodModelResults

_REMEDY = "Pass cov_type='nonrobust', 'HC1' or another of ours."


def read_inference_options(
    fit: LikelihoodModelResults, frame: pd.DataFrame, used: Bools, options: Options
) -> dict[str, Any]:
    """Return the options for a fit's covariance, and for its choice between t and z tests.

    If the user's `options` have a `cov_type`, that replaces the fit's covariance. The fit's `use_t`
    is then kept only if it is not the default that statsmodels had for the replaced covariance.
    """
    inherited = InheritedSettings(use_t=bool(fit.use_t))
    if "cov_type" not in options.given:
        return _read_covariance(fit, frame, used) | {"inherited": inherited}

    default_use_t = is_least_squares(fit.model) and fit.cov_type == "nonrobust"
    return {"inherited": InheritedSettings() if fit.use_t == default_use_t else inherited}


def _read_covariance(
    fit: LikelihoodModelResults, frame: pd.DataFrame, used: Bools
) -> dict[str, Any]:
    """Return `cov_type` and `cov_kwds` where a fit needs them, or refuse a covariance we lack."""
    cov_type = fit.cov_type.lower()
    if cov_type == "nonrobust":
        return {}
    if fit.cov_kwds.get("scaling_factor") not in (None, 1):
        raise cannot_carry_error("the scaling_factor of cov_kwds", _REMEDY)
    if cov_type in ("hc0", "hc1", "hc2", "hc3"):
        # Outside least squares, statsmodels computes HC0 whichever of the four it is asked for.
        return {"cov_type": cov_type.upper() if is_least_squares(fit.model) else "HC0"}
    if cov_type == "cluster":
        return {"cov_type": "cluster", "cov_kwds": _read_clusters(fit.cov_kwds, frame, used)}
    raise cannot_carry_error(f"cov_type={fit.cov_type!r}", _REMEDY)


def _read_clusters(cov_kwds: dict[str, Any], frame: pd.DataFrame, used: Bools) -> dict[str, Any]:
    """Return our `cov_kwds` for clustered errors, given those that a statsmodels fit holds."""
    groups = np.asarray(cov_kwds["groups"])
    if groups.size != used.sum():  # there are two columns of groups
        raise cannot_carry_error("cov_type='cluster' in two ways", _REMEDY)

    column = find_column(groups, frame, used) if groups.dtype.kind in "iuf" else None
    return {
        "groups": column or expand_to_all_rows(pd.factorize(groups.ravel())[0], used),
        "use_correction": bool(cov_kwds.get("use_correction", True)),
        "df_correction": bool(cov_kwds.get("adjust_df", True)),
    }
