"""The steps that all kinds of model share in building a statsmodels result.

A builder makes a statsmodels model from `make_endog_and_exog`, and calls `attach_formula` on it. It
then makes the model's results from our estimates, and calls `attach_inference` on those.
"""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base import model as base
from statsmodels.base.data import PandasData

from stepformula.core.arrays import Floats
from stepformula.data.memory.to_pandas import select_columns
from stepformula.data.rows import Rows
from stepformula.errors import UnavailableError
from stepformula.formula import limits
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.statsmodels.design_info import Specification


class _PicklableData(PandasData):
    """A statsmodels model's data, which keeps its `Specification` when it is pickled.

    statsmodels' own class drops the specification, and parses the formula to get it back.
    """

    def __init__(self, state: dict[str, Any]) -> None:
        self.__setstate__(state)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)


def repeat_by_frequency(rows: Rows) -> Rows:
    """Return each row as often as its frequency weight says, for a model without such weights."""
    if rows.counts is None:
        return rows
    counts = np.asarray(rows.get("counts"))
    if counts.sum() > limits.MAX_REPEATED_ROWS:
        raise UnavailableError(
            f"This model of statsmodels has no freq_weights, and repeating the rows would make "
            f"{counts.sum():,.0f}; the limit is {limits.MAX_REPEATED_ROWS:,}. The result's own "
            "figures, anova() and get_prediction() need no repeats."
        )
    return rows.subset(np.repeat(np.arange(len(rows)), counts.astype(np.intp)))


def make_endog_and_exog(
    fit: ModelFit, rows: Rows, response: Floats | pd.Categorical, response_name: str
) -> tuple[pd.Series, pd.DataFrame]:
    """Return the response and a fit's columns with their labels, as statsmodels takes them."""
    if not fit.column_names:
        raise UnavailableError("statsmodels cannot hold a model without any coefficient.")
    columns = rows.matrix(fit.sample.design, fit.column_products).T
    exog = pd.DataFrame(columns, index=rows.index, columns=fit.column_names, copy=False)
    endog = pd.Series(response, index=rows.index, name=response_name, copy=True)
    return endog, exog


def attach_formula(model: base.Model, fit: ModelFit, rows: Rows) -> None:
    """Make a statsmodels model look as if `from_formula` had built it from the fit's formula.

    The model gets the formula's text, the description of its terms and columns (a `Specification`),
    and the table of the fitted rows with the columns that the formula uses.
    """
    design = fit.sample.design
    model.formula = fit.model.format_formula(design, fit.terms)
    model.data = _PicklableData(vars(model.data))
    model.data.formula = model.formula
    model.data.model_spec = Specification(fit)
    model.data.design_info = model.data.model_spec  # its name in statsmodels 0.14

    formula = design.formula
    variables = [
        formula.response,
        *formula.offsets,
        *formula.strata,
        *formula.variables_of(fit.terms),
    ]
    table = select_columns(rows.frame, formula.columns_of(variables))
    fitted_positions = rows.used_positions()
    model.data.frame = table.take(fitted_positions)


def attach_inference(
    results: base.LikelihoodModelResults, fit: ModelFit, covariance: Floats
) -> None:
    """Give statsmodels' results the fit's choice of t or z, and its covariance if it is robust."""
    results.use_t = fit.use_t
    testing = fit.model.testing
    if testing.cov_type is None:
        return

    (note,) = testing.summary_notes(fit.sample.n_clusters)
    first_sentence = note.partition(". ")[0]
    results.cov_type = testing.cov_type
    results.cov_params_default = covariance
    results.cov_kwds = {"use_t": fit.use_t, "description": first_sentence}
    results.df_resid_inference = fit.df_resid_inference
