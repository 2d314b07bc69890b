"""The weighted mean of several models' predictions."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from stepformula.data.memory.new_data import NewRows, check_unseen
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import UnavailableError
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.prediction.predict import (
    predicted,
    read_terms,
    undetermined_rows,
    warn_of_undetermined,
)
from stepformula.models.prediction.survival_curves import survival_table
from stepformula.options import check_choice
from stepformula.search.problem import Problem
from stepformula.subsets.averaging.estimates import Averages

_NEGLIGIBLE = 1e-17  # a weight that cannot change a prediction
# The scale on which the models are averaged, where it is not the one that was asked for. A Cox
# model's risk has an arbitrary unit, which differs between models, so risks cannot be added.
_AVERAGED_AS = {"class": "mean", "risk": "linear"}

Weighted = Iterable[tuple[float, ModelFit]]


def with_estimates(fits: Iterable[ModelFit], averages: Averages) -> Iterator[ModelFit]:
    """The fits with their stored coefficients, so that none is made again."""
    start, several = 0, averages.estimates.index.nlevels > 1
    for fit, ancillary in zip(fits, averages.ancillary):
        equations = len(fit.model.equations(fit.sample.design))
        own = averages.coefficients[start : start + equations * len(fit.names)]
        start += len(own)
        vars(fit).update(
            coefficients=own.reshape(equations, -1) if several else own, ancillary=ancillary
        )
        yield fit


def mean_prediction(
    problem: Problem, terms: list[int], weighted: Weighted, new: Any, which: str | None, unseen: str
) -> Any:
    """The average of the models' `predict`. `terms` are those of all the models."""
    rows = _rows(problem.sample, terms, new, unseen, strata=False)
    total = 0.0
    for weight, fit in _with_warning(weighted, rows):
        which = fit.scales[0] if which is None else which
        check_choice("which", which, fit.scales)
        index, predictor, _ = predicted(fit, rows)
        values = fit.predictions(index, predictor, _AVERAGED_AS.get(which, which))
        total = total + weight * values.to_numpy()
    values[:] = total
    if which == "risk":
        return fit.predictions(index, values.to_numpy(), which)
    if which != "class":
        return values
    codes = np.where(values.iloc[:, 0].isna(), -1, values.to_numpy().argmax(axis=1))
    ordered = problem.model.response_type == "ordinal"
    return pd.Series(pd.Categorical.from_codes(codes, values.columns, ordered), values.index)


def mean_survival(
    problem: Problem, terms: list[int], weighted: Weighted, new: Any, times: Any, unseen: str
) -> pd.DataFrame:
    """The average of Cox models' curves. Each has its own baseline, estimated from the rows."""
    if problem.model.response_type != "survival":
        raise UnavailableError(
            f"predict_survival does not apply to {problem.model.title}; use predict()."
        )
    problem.sample.require_rows("An average's predict_survival()")
    rows = _rows(problem.sample, terms, new, unseen, strata=True)
    return sum(
        weight * survival_table(fit, rows, times, unseen)
        for weight, fit in _with_warning(weighted, rows)
    )


def _rows(sample: Sample, terms: list[int], new: Any, unseen: str, strata: bool) -> Rows:
    """The rows to predict, read once for all the models."""
    check_unseen(unseen)
    if new is None:
        return sample.require_table_rows("predict() without new data")
    return read_terms(sample, terms, new, True, strata, unseen)


def _with_warning(weighted: Weighted, rows: Rows) -> Weighted:
    """Yield the models that count, and then warn once of the rows that any leaves undetermined."""
    undetermined = np.zeros(len(rows), bool)
    for weight, fit in weighted:
        if weight >= _NEGLIGIBLE:
            if isinstance(rows, NewRows):
                undetermined |= undetermined_rows(fit, rows)
            yield weight, fit
    warn_of_undetermined(rows, undetermined)
