"""The weighted mean of several models' predictions."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from stepformula.errors import UnavailableError
from stepformula.formula.new_data import as_new_frame, read_new
from stepformula.formula.rows import Rows
from stepformula.models.fit import ModelFit
from stepformula.models.prediction import check_rowwise, new_rows, on_rows
from stepformula.options import check_choice
from stepformula.problem import Problem
from stepformula.subsets.averages import Averages

_NEGLIGIBLE = 1e-17  # a weight that cannot change a prediction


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
    problem: Problem,
    terms: list[int],
    weighted: Iterable[tuple[float, ModelFit]],
    new: Any,
    which: str | None,
) -> Any:
    """`terms` are those of all the models, whose columns are read once."""
    rows, total, checked = _rows(problem, terms, new), 0.0, new is None
    for weight, fit in weighted:
        which = fit.scales[0] if which is None else which
        check_choice("which", which, fit.scales)
        if weight < _NEGLIGIBLE:
            continue
        if fit.aliased and not checked:  # to warn of rows that such a model does not determine
            new_rows(fit, new, offsets=True)
            checked = True
        empty = np.empty((*fit.coefficients.shape[:-1], 0))
        predictor = on_rows(fit, rows, None)[0] if len(rows) else empty
        scale = "mean" if which == "class" else which
        values = fit.predictions(pd.RangeIndex(len(rows)), predictor, scale)
        total = total + weight * values.to_numpy()
    values[:] = total
    if new is not None:  # an incomplete row gets NaN
        every = np.arange(len(rows.frame))
        values = values.set_axis(rows.used(every)).reindex(every)
    values = values.set_axis((rows.index if new is None else rows.frame.index).view())
    if which != "class":
        return values
    codes = np.where(values.iloc[:, 0].isna(), -1, values.to_numpy().argmax(axis=1))
    ordered = problem.model.outcome == "rank"
    return pd.Series(pd.Categorical.from_codes(codes, values.columns, ordered), values.index)


def mean_survival(
    problem: Problem, weighted: Iterable[tuple[float, Any]], new: Any, times: Any
) -> pd.DataFrame:
    """Each model has its own baseline hazard, which is estimated from the rows."""
    if problem.model.outcome != "survival":
        raise UnavailableError(
            f"predict_survival does not apply to {problem.model.title}; use predict()."
        )
    problem.rows_for("An average's predict_survival()")
    new = None if new is None else as_new_frame(new, "predict")
    return sum(w * fit.predict_survival(new, times) for w, fit in weighted if w >= _NEGLIGIBLE)


def _rows(problem: Problem, terms: list[int], new: Any) -> Rows:
    if new is None:
        return problem.rows_for("predict() without new data")
    formula = problem.design.formula
    variables = formula.variables_of(terms)
    check_rowwise(problem, variables + formula.offsets)
    return read_new(problem.design, as_new_frame(new, "predict"), variables, "predict", True)
