"""A Cox model's survival curves: S(t | x) = exp(-H(t) exp(x b)), with H the stratum's baseline."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.data.memory.new_data import unseen_remedy
from stepformula.data.rows import Rows
from stepformula.errors import InputError, UnavailableError, quote_items
from stepformula.models.prediction.predict import on_rows, prediction_index
from stepformula.models.prediction.unseen_levels import with_average_levels
from stepformula.models.survival_response import matched_times

_MOST_CELLS = 200_000_000  # in a table of survival probabilities


def survival_table(fit: Any, rows: Rows, times: Any, unseen: str) -> pd.DataFrame:
    """The probability that each row survives beyond each time, under a `CoxFit`.

    `unseen` says what becomes of a row whose stratum the fit lacks: an error, NaN, or the average
    of its curves in the fitted strata.
    """
    index, complete = prediction_index(rows)
    event_times = np.unique(fit.baseline["times"])
    labels = pd.Index(event_times if times is None else _checked_times(times), name="time")
    if len(index) * len(labels) > _MOST_CELLS:
        raise InputError(
            f"predict_survival: {len(index):,} rows by {len(labels):,} times is too large a "
            f"table; the limit is {_MOST_CELLS:,} cells. Give fewer times= or fewer rows."
        )
    table = np.full((len(index), len(labels)), np.nan)
    if len(rows):
        at = matched_times(labels.to_numpy(float), event_times, fit.sample)
        strata = fitted_strata(fit, rows, unseen)
        known = strata >= 0
        predictor = _predictor(fit, rows)[known]
        table[complete[known]] = _curves(fit.baseline, strata[known], predictor, at)
        if unseen == "average" and not known.all():
            table[complete[~known]] = _average_curves(fit, rows.subset(np.flatnonzero(~known)), at)
    return pd.DataFrame(table, index, labels)


def stratum_levels(fit: Any, rows: Rows) -> Ints:
    """For each row, a 0 and then its level of each variable of the strata."""
    codes = [rows.used(rows.values[v]) for v in fit.sample.design.formula.strata]
    return np.column_stack([np.zeros(len(rows), np.intp), *codes])


def fitted_strata(fit: Any, rows: Rows, unseen: str | None) -> Ints:
    """Each row's place among the fitted strata; -1 for another stratum, if `unseen` allows one."""
    design = fit.sample.design
    levels = stratum_levels(fit, rows)
    known = pd.MultiIndex.from_arrays(list(fit.baseline["levels"].T))
    places = known.get_indexer(pd.MultiIndex.from_arrays(list(levels.T)))
    if (places < 0).any() and unseen not in ("average", "nan"):
        codes = zip(design.formula.strata, levels[places.argmin(), 1:])
        raise InputError(
            "predict_survival: the fit has no stratum with the levels "
            f"{quote_items(design.codings[v].levels[code] for v, code in codes)} together, and so "
            f"no baseline hazard for it. {unseen_remedy(unseen)}"
        )
    return places


def _predictor(fit: Any, rows: Rows) -> Floats:
    """The linear predictor, from the coefficients that the baseline was estimated with.

    A baseline without "weights" was saved in format 2, and belongs to `params` as they stand. Those
    differ from the coefficients without aliased columns by a constant in each stratum.
    """
    if "weights" in fit.baseline or not fit.aliased:
        return on_rows(fit, rows, None)[0]
    pieces = with_average_levels(fit.sample, fit.pieces, rows)
    predictor = rows.combination(fit.sample.design, pieces, fit.coefficients)
    offset = rows.get("offset")
    return predictor if offset is None else predictor + offset


def _curves(baseline: dict[str, Any], strata: Ints, predictor: Floats, times: Floats) -> Floats:
    """By row and time, the survival of rows in these fitted strata."""
    distinct, places = np.unique(strata, return_inverse=True)
    starts = np.searchsorted(baseline["strata"], distinct)
    ends = np.searchsorted(baseline["strata"], distinct + 1)
    log_hazards = np.empty((len(distinct), len(times)))
    for cumulative, steps in zip(log_hazards, map(slice, starts, ends)):
        totals = np.logaddexp.accumulate(np.append(-np.inf, baseline["log_hazards"][steps]))
        cumulative[:] = totals[np.searchsorted(baseline["times"][steps], times, "right")]
    with np.errstate(over="ignore"):
        return np.exp(-np.exp(log_hazards[places] + predictor[:, None]))


def _average_curves(fit: Any, rows: Rows, times: Floats) -> Floats:
    """The survival of rows whose strata the fit lacks, as a mean over the nearest fitted strata.

    The nearest are those that have the most of a row's levels. Each counts by its weight.
    """
    baseline = fit.baseline
    if "weights" not in baseline:
        raise UnavailableError(
            "unseen='average' needs the sizes of the strata, which a result that stepformula 0.2 "
            "saved without its rows lacks. Run the search again, or pass unseen='nan'."
        )
    constants = baseline["constants"]
    factors = [v for v in constants if v in fit.sample.design.codings]
    of_strata = np.column_stack([baseline["levels"], *(constants[v] for v in factors)])
    of_rows = np.column_stack(
        [stratum_levels(fit, rows), *(rows.used(rows.values[v]) for v in factors)]
    )
    curves = np.zeros((len(rows), len(times)))
    for pattern in np.unique(of_rows, axis=0):
        alike = np.flatnonzero((of_rows == pattern).all(axis=1))
        shared = (of_strata == pattern).sum(axis=1)
        nearest = np.flatnonzero(shared == shared.max())
        shares = baseline["weights"][nearest] / baseline["weights"][nearest].sum()
        for stratum, share in zip(nearest.tolist(), shares):
            predictor = _predictor(fit, _moved_to(stratum, constants, rows.subset(alike)))
            strata = np.full(len(alike), stratum)
            curves[alike] += share * _curves(baseline, strata, predictor, times)
    return curves


def constant_within_strata(fit: Any, rows: Rows, firsts: Ints, strata: Ints) -> dict[int, Floats]:
    """Each variable of a fit that is constant within strata, with its value in each stratum.

    `strata` numbers each row's stratum, and `firsts` has the place of each stratum's first row.
    """
    formula = fit.sample.design.formula
    constants = {}
    for variable in formula.variables_of(fit.terms) if formula.strata else ():
        values = rows.used(rows.values[variable])
        if np.array_equal(values[firsts][strata], values):
            constants[variable] = values[firsts]
    return constants


def _moved_to(stratum: int, constants: dict[int, Floats], rows: Rows) -> Rows:
    """The rows, with a fitted stratum's values of the variables that are constant within strata.

    A slope that differs by stratum, as in age:site, must go with that stratum's own baseline.
    """
    values = dict(rows.values)
    for variable, by_stratum in constants.items():
        values[variable] = np.broadcast_to(by_stratum[stratum], rows.values[variable].shape)
    return replace(rows, values=values)


def _checked_times(given: Any) -> Any:
    times = np.atleast_1d(given)
    if times.ndim != 1 or times.dtype.kind not in "iuf" or not (times >= 0).all():
        raise InputError(
            f"times: expected a number of 0 or more, or a list of them, in the unit of the "
            f"response, not {given!r}."
        )
    return times
