"""A Cox model's survival curves: S(t | x) = exp(-H(t) exp(x b)).

H is the cumulative baseline hazard of the row's stratum, a step function that rises at each event.
A model without strata is treated as having one. `CoxFit.baseline` is a dict, which pickles store:

"strata", "times", "log_hazards"
    For each step of a hazard: its stratum, its time, and the logarithm of its height. The steps
    are sorted by stratum and then by time.
"levels"
    For each stratum, the `stratum_levels` of its rows.
"weights", "constants"
    Each stratum's total weight, and the result of `constant_within_strata`. A baseline that
    stepformula 0.2 saved lacks them.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.data.memory.new_data import unseen_remedy
from stepformula.data.rows import Rows
from stepformula.errors import InputError, UnavailableError, quote_items
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.prediction.linear_predictor import predict_complete_rows, prediction_index
from stepformula.models.prediction.unseen_levels import with_average_levels
from stepformula.models.responses.survival import match_rounded_times

if TYPE_CHECKING:
    from stepformula.models.kinds.cox import CoxFit

# The largest table of survival probabilities that is made: 1.6 GB of floats.
_MAX_CELLS = 200_000_000


def survival_table(fit: ModelFit, rows: Rows, times: Any, unseen: str) -> pd.DataFrame:
    """Return the probability that each row survives beyond each time.

    Parameters
    ----------
    fit
        The fit of a Cox model.
    rows
        New rows with their strata, or the fitted rows.
    times
        The user's times, or None for every time at which the fit saw an event.
    unseen
        What a row gives if the fit lacks its stratum: an error ("raise"), NaN ("nan"), or the
        average of its curves in the fitted strata ("average").

    Returns
    -------
    DataFrame of shape (n_rows, n_times)
        An incomplete row is NaN.
    """
    fit = cast("CoxFit", fit)
    index, complete = prediction_index(rows)
    event_times = np.unique(fit.baseline["times"])
    columns = pd.Index(event_times if times is None else _read_times(times), name="time")
    if len(index) * len(columns) > _MAX_CELLS:
        raise InputError(
            f"predict_survival: {len(index):,} rows by {len(columns):,} times is too large a "
            f"table; the limit is {_MAX_CELLS:,} cells. Give fewer times= or fewer rows."
        )

    table = np.full((len(index), len(columns)), np.nan)
    if len(rows):
        curve_times = match_rounded_times(columns.to_numpy(float), event_times, fit.sample)
        strata = match_strata(fit, rows, unseen)
        is_seen = strata >= 0  # a stratum that the fit lacks is -1
        predictor = _linear_predictor(fit, rows)[is_seen]
        table[complete[is_seen]] = _curves(fit, strata[is_seen], predictor, curve_times)
        if unseen == "average" and not is_seen.all():
            unseen_rows = rows.subset(np.flatnonzero(~is_seen))
            table[complete[~is_seen]] = _average_curves(fit, unseen_rows, curve_times)
    return pd.DataFrame(table, index=index, columns=columns)


def stratum_levels(fit: ModelFit, rows: Rows) -> Ints:
    """Return, for each row, a 0 and then the code of its level of each variable of the strata.

    The column of zeros gives all rows the same stratum if the formula has no strata.
    """
    codes = [
        rows.select_used(rows.values[variable]) for variable in fit.sample.design.formula.strata
    ]
    return np.column_stack([np.zeros(len(rows), np.intp), *codes])


def match_strata(fit: "CoxFit", rows: Rows, unseen: str | None) -> Ints:
    """Return the number of each row's stratum among the fitted ones.

    A stratum that the fit lacks gives -1 if `unseen` is "average" or "nan", and otherwise an error.
    """
    levels = stratum_levels(fit, rows)
    fitted_levels = pd.MultiIndex.from_arrays(list(fit.baseline["levels"].T))
    strata = fitted_levels.get_indexer(pd.MultiIndex.from_arrays(list(levels.T)))

    if (strata < 0).any() and unseen not in ("average", "nan"):
        design = fit.sample.design
        first_unseen = levels[strata.argmin(), 1:]
        names = [
            design.codings[variable].levels[code]
            for variable, code in zip(design.formula.strata, first_unseen)
        ]
        raise InputError(
            f"predict_survival: the fit has no stratum with the levels {quote_items(names)} "
            f"together, and so no baseline hazard for it. {unseen_remedy(unseen)}"
        )
    return strata


def constant_within_strata(
    fit: ModelFit, rows: Rows, first_rows: Ints, strata: Ints
) -> dict[int, Floats]:
    """Return each variable of a fit that is constant within strata, with its value in each.

    `strata` numbers each row's stratum, and `first_rows` has the position of each one's first row.
    """
    formula = fit.sample.design.formula
    if not formula.strata:
        return {}

    constants = {}
    for variable in formula.variables_of(fit.terms):
        values = rows.select_used(rows.values[variable])
        if np.array_equal(values[first_rows][strata], values):
            constants[variable] = values[first_rows]
    return constants


def _read_times(user_times: Any) -> Floats | Ints:
    """Return the user's times as an array, or raise an error unless all are numbers >= 0."""
    times = np.atleast_1d(user_times)
    if times.ndim != 1 or times.dtype.kind not in "iuf" or not (times >= 0).all():
        raise InputError(
            f"times: expected a number of 0 or more, or a list of them, in the unit of the "
            f"response, not {user_times!r}."
        )
    return times


def _linear_predictor(fit: "CoxFit", rows: Rows) -> Floats:
    """Return the linear predictor, from the coefficients that the baseline was estimated with.

    Those are usually the coefficients that leave out any aliased columns. But a baseline that
    stepformula 0.2 saved was estimated with `params` as they stand, whose linear predictor differs
    by a constant in each stratum.
    """
    is_old_baseline = "weights" not in fit.baseline
    if not (is_old_baseline and fit.n_aliased):
        predictor, _ = predict_complete_rows(fit, rows, covariance_root=None)
        return predictor

    products = with_average_levels(fit.sample, fit.column_products, rows)
    predictor = rows.linear_combination(fit.sample.design, products, fit.coefficients)
    offset = rows.get("offset")
    return predictor if offset is None else predictor + offset


def _curves(fit: "CoxFit", strata: Ints, predictor: Floats, times: Floats) -> Floats:
    """Return S(t | x), of shape (n_rows, n_times), for rows in these fitted strata.

    Hazards are summed as logarithms, because the predictor is not centred, and so H and exp(x b)
    may be out of a float's range even though their product is not.
    """
    baseline = fit.baseline
    distinct_strata, row_strata = np.unique(strata, return_inverse=True)
    starts = np.searchsorted(baseline["strata"], distinct_strata)
    ends = np.searchsorted(baseline["strata"], distinct_strata + 1)

    log_cumulative = np.empty((len(distinct_strata), len(times)))
    for stratum, steps in enumerate(map(slice, starts, ends)):
        log_totals = np.logaddexp.accumulate(np.append(-np.inf, baseline["log_hazards"][steps]))
        n_steps_so_far = np.searchsorted(baseline["times"][steps], times, side="right")
        log_cumulative[stratum] = log_totals[n_steps_so_far]

    with np.errstate(over="ignore"):
        return np.exp(-np.exp(log_cumulative[row_strata] + predictor[:, None]))


def _average_curves(fit: "CoxFit", rows: Rows, times: Floats) -> Floats:
    """Return the survival of rows whose strata the fit lacks, with shape (n_rows, n_times).

    A row's curve is the mean of its curves in the nearest fitted strata, weighted by their total
    weights. The nearest strata share the most levels with the row, counting the variables of the
    strata and any other factor that is constant within strata.
    """
    baseline = fit.baseline
    if "weights" not in baseline:
        raise UnavailableError(
            "unseen='average' needs the sizes of the strata, which a result that stepformula 0.2 "
            "saved without its rows lacks. Run the search again, or pass unseen='nan'."
        )

    constants = baseline["constants"]  # by variable, its one value in each stratum
    factors = [variable for variable in constants if variable in fit.sample.design.codings]
    levels_by_stratum = np.column_stack(
        [baseline["levels"], *(constants[variable] for variable in factors)]
    )
    levels_by_row = np.column_stack(
        [
            stratum_levels(fit, rows),
            *(rows.select_used(rows.values[variable]) for variable in factors),
        ]
    )

    curves = np.zeros((len(rows), len(times)))
    for levels in np.unique(levels_by_row, axis=0):
        group = np.flatnonzero((levels_by_row == levels).all(axis=1))
        n_shared = (levels_by_stratum == levels).sum(axis=1)
        nearest = np.flatnonzero(n_shared == n_shared.max())
        shares = baseline["weights"][nearest] / baseline["weights"][nearest].sum()
        for stratum, share in zip(nearest.tolist(), shares):
            moved_rows = _move_to_stratum(rows.subset(group), stratum, constants)
            predictor = _linear_predictor(fit, moved_rows)
            curves[group] += share * _curves(fit, np.full(len(group), stratum), predictor, times)
    return curves


def _move_to_stratum(rows: Rows, stratum: int, constants: dict[int, Floats]) -> Rows:
    """Return the rows with a stratum's values of the variables that are constant within strata.

    A slope that differs by stratum, as in age:site, must go with that stratum's own baseline.
    """
    values = dict(rows.values)
    for variable, by_stratum in constants.items():
        values[variable] = np.broadcast_to(by_stratum[stratum], rows.values[variable].shape)
    return replace(rows, values=values)
