"""Making sure that a search from a statsmodels fit has the values that were fitted.

A fit keeps its table by reference, so the table may have been edited since. And our parser reads
the formula anew, so it may give other columns than statsmodels' formula engine did.
"""

from typing import Any

import numpy as np
import pandas as pd

from stepformula.calls.build_problem import build_problem
from stepformula.calls.carried_settings import refusal, rows_used, specification_of
from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.data.rows import batch_size
from stepformula.data.sample import Sample
from stepformula.errors import collect_warnings, quote_items
from stepformula.options import Options

_ROUNDING = 1e-12  # the relative difference between two computations of one value
# The same where a table has single precision, in which statsmodels evaluates and we do not.
_SINGLE_ROUNDING = 1e-6
# The relative difference between an optimiser's last figure and the same one computed again. IRLS
# divides its deviance by the dispersion of the iteration before.
_SAME_OBJECTIVE = 1e-7
_SAME_VARIANCE = 1e-6  # the same for a sandwich, which inverts a Hessian
_SPAN_ROWS = 3000  # on which two codings of an unchanged table are compared
_OUTSIDE_SPAN = 1e-5  # the share of a column's length that may be left after regression

_EDITED = "The table has changed since the fit. Fit the model again, or pass a formula and data."
_EDITED_OR_READ_OTHERWISE = (
    "Either the table has changed since the fit, or the formula reads otherwise here. Fit the "
    "model again, or pass a formula and data."
)


def check_same(fit: Any, formula: str, frame: pd.DataFrame, options: Options) -> None:
    """Refuse a fit whose formula now gives another response or other columns."""
    model = fit.model
    names = ("family", "weights", "freq_weights", "subset", "eval_env", "inherited")
    plain = Options(criterion="p", **{name: getattr(options, name) for name in names})
    with collect_warnings():  # the search itself will give them
        problem = build_problem(formula, frame, plain)
    used = rows_used(model, frame)
    # For each of our rows, which leave out those of weight 0, its place among the model's.
    places = problem.sample.require_rows("A search from a fit").used(used.cumsum() - 1)
    _check_response(model, problem.sample, places)
    # Equal columns need no closer look, unless a transform such as center() hides an edit, or we
    # drop rows. We do that for a new gap, and where statsmodels compared a gap and kept the row.
    hidden = problem.sample.design.transform_states or problem.sample.row_counts.dropped
    if hidden or not _has_same_columns(model, problem.sample, places):
        _check_unedited(model, frame, used, options)
        _check_span(model, problem.sample, places)


def _differ(ours: Floats, theirs: Floats, tolerance: float = _ROUNDING) -> Bools:
    """Which columns of two matrices differ in any row by more than rounding."""
    slack = tolerance * (np.abs(theirs) + np.abs(theirs).mean(axis=0))
    return ~(np.abs(ours - theirs) <= slack).all(axis=0)


def _check_response(model: Any, sample: Sample, places: Ints) -> None:
    rows = sample.require_rows("A search from a fit")
    formula = sample.design.formula
    response = formula.variables[formula.response]
    types = [column.dtype for name, column in rows.frame.items() if str(name) in response.columns]
    is_narrow = any(getattr(dtype, "itemsize", 8) < 8 for dtype in types)
    tolerance = _SINGLE_ROUNDING if is_narrow and response.source else _ROUNDING
    differs = _differ(np.asarray(rows.get("response")), model.endog[places], tolerance)
    differs |= not sample.row_counts.causes.keys().isdisjoint({response.label, *response.columns})
    if (trials := rows.get("trials")) is not None:
        differs |= _differ(trials, model.n_trials[places], tolerance)
    if differs:
        raise refusal(f"the response {response.label!r}", _EDITED_OR_READ_OTHERWISE)


def check_shared_arrays(fit: Any) -> None:
    """Refuse a fit whose weights, offset or clusters have changed.

    statsmodels does not copy these, so an edit of their column in place changes them too.
    """
    model = fit.model
    if hasattr(model, "iweights") and _differ(
        model.freq_weights * model.var_weights, model.iweights
    ):
        raise refusal("the weights", _EDITED)
    if getattr(model, "offset", None) is not None and not _has_fitted_offset(fit):
        raise refusal("the offset", _EDITED)
    if fit.cov_type == "cluster" and not _has_fitted_clusters(fit):
        raise refusal("the clusters", _EDITED)


def _has_fitted_offset(fit: Any) -> bool:
    """Whether the fit's coefficients still give the figure that its optimiser recorded."""
    model = fit.model
    params = np.asarray(fit.params)
    with np.errstate(all="ignore"):
        if getattr(fit, "method", None) == "IRLS":
            if not fit.converged:  # its coefficients need not be those of its last means
                return True
            means = model.predict(params)
            if not _differ(means, model.mu):
                return True
            # The model holds the means of its latest fit, which need not be this one.
            weights = model.var_weights, model.freq_weights
            found = model.family.deviance(model.endog, means, *weights, fit.scale)
            recorded = fit.fit_history["deviance"][-1]
        else:
            unscaled = {"scale": 1.0} if type(model).__name__ == "GLM" else {}
            found = -model.loglike(params, **unscaled) / len(model.endog)
            recorded = getattr(fit, "mle_retvals", {}).get("fopt", found)
    return not np.isfinite(recorded) or bool(np.isclose(found, recorded, _SAME_OBJECTIVE, 0))


def _has_fitted_clusters(fit: Any) -> bool:
    """Whether the groups that the fit holds still give its covariance."""
    from statsmodels.stats.sandwich_covariance import cov_cluster

    groups = np.asarray(fit.cov_kwds["groups"])
    if groups.ndim > 1 or fit.cov_kwds.get("scaling_factor"):  # the caller has replaced these
        return True
    found = np.diag(cov_cluster(fit, groups, fit.cov_kwds["use_correction"]))
    return np.allclose(found, np.diag(fit.cov_params()), _SAME_VARIANCE, 0, equal_nan=True)


def _has_same_columns(model: Any, sample: Sample, places: Ints) -> bool:
    """Whether our columns have the names of the model's, and its values in every row."""
    rows = sample.require_rows("A search from a fit")
    subterms = sample.design.subterms(sample.term_columns.full_model)
    names = [name for subterm in subterms for name in subterm.names]
    if names != list(model.exog_names[: model.exog.shape[1]]):
        return False
    pieces = [subterm.product for subterm in subterms]
    size = batch_size(len(names))
    for at, (ours, _) in enumerate(rows.batches(sample.design, pieces, size, response=False)):
        if _differ(ours.T, model.exog[places[at * size : (at + 1) * size]]).any():
            return False
    return True


def _check_unedited(model: Any, frame: pd.DataFrame, used: Bools, options: Options) -> None:
    """Have the fit's own formula engine build its columns again, and name those that differ."""
    try:
        with np.errstate(all="ignore"):
            rebuilt = _rebuilt_columns(model, frame, used, options)
    except Exception as error:  # a new level, say; each engine has errors of its own for that
        reason = str(error).strip().partition("\n")[0]
        raise refusal("the columns", f"statsmodels now says: {reason}. {_EDITED}") from error
    names = np.array(model.exog_names[: model.exog.shape[1]])
    if (edited := _differ(rebuilt[names].to_numpy(float), model.exog)).any():
        raise refusal(quote_items(names[edited].tolist(), 4), _EDITED)


def _rebuilt_columns(
    model: Any, frame: pd.DataFrame, used: Bools, options: Options
) -> pd.DataFrame:
    """The model's columns in the rows used, from the table as it is now."""
    specification = specification_of(model)
    if hasattr(specification, "get_model_matrix"):  # formulaic's
        dropped = set(np.flatnonzero(~used).tolist())
        table = frame.reset_index(drop=True)
        return specification.get_model_matrix(table, context=options.eval_env, drop_rows=dropped)

    import patsy

    class KeepRowsUsed(patsy.NAAction):
        def handle_NA(self, values: list[Any], is_NAs: Any, origins: Any) -> list[Any]:
            return [each[used] for each in values]

    return patsy.build_design_matrices([specification], frame, KeepRowsUsed(), "dataframe")[0]


def _check_span(model: Any, sample: Sample, places: Ints) -> None:
    """Refuse columns of ours that are another model than the fit's, and not just another coding."""
    rows = sample.require_rows("A search from a fit")
    design = sample.design
    some = np.arange(0, len(rows), len(rows) // (_SPAN_ROWS + 4 * design.width) + 1)
    subterms = design.subterms(sample.term_columns.full_model)
    ours = rows.subset(some).matrix(design, [each.product for each in subterms]).T
    theirs = model.exog[places[some]]
    labels = [*model.exog_names[: theirs.shape[1]], *(n for each in subterms for n in each.names)]
    if (lost := np.append(_outside(theirs, ours), _outside(ours, theirs))).any():
        names = dict.fromkeys(np.array(labels)[lost].tolist())
        raise refusal(quote_items(names, 4), _EDITED_OR_READ_OTHERWISE)


def _outside(columns: Floats, span: Floats) -> Bools:
    """Which columns are no combinations of some others."""
    norms = np.linalg.norm(span, axis=0)
    span = span / np.where(norms > 0, norms, 1.0)
    left = columns - span @ np.linalg.lstsq(span, columns, rcond=None)[0] if span.size else columns
    return np.linalg.norm(left, axis=0) > _OUTSIDE_SPAN * np.linalg.norm(columns, axis=0)
