"""Keeping the step of a path that does best out of sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.calls.build_problem import build_problem
from stepformula.calls.search_runner import WatchedSearch
from stepformula.core.arrays import Floats
from stepformula.data.class_counts import is_counted, split_held_out
from stepformula.data.memory import intake
from stepformula.data.memory.new_data import NewRows, read_new
from stepformula.data.memory.row_arguments import is_name, read_weights, source_column
from stepformula.data.response import RawResponse
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError, format_count, quote_items, warn
from stepformula.formula.values.table_columns import column_labels
from stepformula.models.prediction.predict import check_rowwise
from stepformula.models.prediction.unseen_levels import fill_with_means
from stepformula.options import Options, check_choice
from stepformula.resampling import repeated_search
from stepformula.resampling.cross_validation.folds import Fold, by_step, pooled, repeats, run_folds
from stepformula.resampling.cross_validation.splits import FOLDS, Splits, read_splits
from stepformula.resampling.held_out import held_out
from stepformula.results.step_results import StepResults
from stepformula.search.path import Choice, Path
from stepformula.search.problem import Problem

METHODS = ("cv", "cv1se")


@dataclass(frozen=True)
class Choosing:
    """The options of `step` that choose by out-of-sample error, checked."""

    choose: str | None
    cv: Any
    groups: Any
    random_state: Any
    validation: Any

    def __post_init__(self) -> None:
        if self.choose is not None and self.validation is not None:
            raise InputError(
                "choose and validation are two ways to pick a step: validation= needs no "
                "choose=. Give one or the other."
            )
        if self.choose is not None:
            check_choice("choose", self.choose, METHODS)
            return
        for name in ("cv", "groups", "random_state"):
            if getattr(self, name) is not None:
                raise InputError(
                    f"{name} has no effect without choose='cv' or choose='cv1se'. Add one of "
                    f"them, or leave {name} out."
                )


def by_cross_validation(formula: str, data: Any, options: Options, how: Choosing) -> StepResults:
    what = f"choose={how.choose!r}"
    frame = repeated_search.in_memory(data, what)
    problem = build_problem(formula, frame, options, aside=[how.groups])
    cv = FOLDS if how.cv is None else how.cv
    splits = read_splits(cv, how.groups, how.random_state, problem.sample.require_rows(what), frame)
    if how.choose == "cv1se" and len(splits.each) < 2:
        raise InputError(f"{what} needs two or more splits for a standard error; cv gave one.")
    watched = WatchedSearch(problem, options)
    path = watched.finish(keeps_last=False)
    choice, sentences = choose_step(
        problem, splits, watched.start, path, how.choose, options.progress
    )
    watched.warn_of_doubts(path.until(choice.step, ""))
    if sentences and not watched.warnings:  # or else the search on all rows has given the warning
        warn(" ".join(sentences))
    return StepResults(problem, path, choice)


def choose_step(
    problem: Problem,
    splits: Splits,
    start: list[int],
    path: Path,
    method: Any,
    progress: bool | None,
) -> tuple[Choice, list[str]]:
    """Each fold makes its own search, and its step k stands for step k of the path."""
    rule = replace(path.rule, max_steps=len(path.steps))
    folds, sentences = run_folds(problem, splits, start, rule, progress)
    return choice_among(problem, folds, path, method), sentences


def choice_among(problem: Problem, folds: list[Fold], path: Path, method: str) -> Choice:
    """The step of a path to keep, given the errors of the folds' own searches."""
    table = by_step([fold.errors for fold in folds], len(path.fits))
    errors, spreads = pooled(
        table, np.array([fold.weight for fold in folds]), repeats(problem.sample, folds)
    )
    kept = _simplest(path, errors, errors.min())
    why = f"the least error in {len(folds):,}-fold cross-validation"
    if method == "cv1se":
        kept = _simplest(path, errors, errors[kept] + spreads[kept])
        reason = f"Step {kept} is kept: it is the simplest within one standard error of {why}."
    else:
        reason = f"Step {kept} is kept: it has {why}."
    return Choice(method, kept, errors, spreads, reason)


def by_validation(formula: str, data: Any, options: Options, validation: Any) -> StepResults:
    frame = intake.as_frame(validation, "validation")
    weights = [_weights(name, options, data, frame) for name in ("weights", "freq_weights")]
    problem = build_problem(formula, data, options)
    watched = WatchedSearch(problem, options)
    path = watched.finish(keeps_last=False)
    met = path.met
    rows = _validation_rows(problem, met, frame, *weights)
    errors = held_out(problem, met, repeated_search.parameters_along(problem, path), rows).errors
    kept = _simplest(path, errors, errors.min())
    watched.warn_of_doubts(path.until(kept, ""))
    reason = (
        f"Step {kept} is kept: it has the least error on {format_count(len(rows), 'held-out row')}."
    )
    return StepResults(problem, path, Choice("validation", kept, errors, None, reason))


def _simplest(path: Path, errors: Floats, limit: float) -> int:
    """Of the steps with no more error than the limit, the one with the fewest coefficients."""
    if not np.isfinite(limit):
        raise InputError(
            "No step can be chosen, as the held-out error of each is infinite: its model does "
            "not converge or predicts outside the family's range. Try another link."
        )
    ranks = [fit.rank for fit in path.fits]
    return min(np.flatnonzero(errors <= limit).tolist(), key=lambda k: (ranks[k], errors[k]))


def _weights(argument: str, options: Options, data: Any, frame: pd.DataFrame) -> Floats | None:
    """The held-out rows' weights, from the column that holds those of the data."""
    given = getattr(options, argument)
    if given is None:
        return None
    names = [str(given)] if is_name(given) else []
    if isinstance(data, pd.DataFrame):
        names = source_column(given, data, column_labels(data.columns))
    if not names:
        raise InputError(
            f"validation: its rows need {argument} too. Put them in a column of both tables, "
            f"and give its name as {argument}=."
        )
    if names[0] not in column_labels(frame.columns, "validation"):
        raise InputError(f"validation: it lacks the column {names[0]!r}, for its {argument}.")
    return read_weights(names[0], frame, f"validation: {argument}")


def _validation_rows(
    problem: Problem,
    terms: list[int],
    frame: pd.DataFrame,
    weights: Floats | None,
    counts: Floats | None,
) -> Rows:
    """Those that every model of the path can be scored on."""
    if counts is not None and (counts % 1).any():
        raise InputError("validation: its freq_weights must be whole counts.")
    offered = np.ones(len(frame), bool)
    for values in (weights, counts):
        offered &= True if values is None else values > 0
    frame, design = frame[offered], problem.sample.design
    variables = design.formula.variables_of(terms)
    rows: Rows = _read_validation(problem.sample, frame, variables)
    check_rowwise(
        problem.sample, [*variables, *design.formula.offsets, design.formula.response], "validation"
    )
    if len(rows) < 0.9 * len(frame):
        warn(
            f"validation: {len(frame) - len(rows):,} of {len(frame):,} rows are left out for "
            "missing values in the response or in terms of the path."
        )
    if design.response_levels is None:
        raw = RawResponse(
            design.formula, np.asarray(rows.response), rows.positions, "validation: the response"
        )
        response = problem.model.read_response(raw)
        rows = replace(rows, response=response.values, extras=rows.extras | dict(response.extras))
        fitted = {} if problem.sample.rows is None else problem.sample.rows.extras
        if "coding" in fitted and fitted["coding"][0] != rows.extras["coding"][0]:
            raise InputError(
                f"validation: its response has no events, or is coded otherwise than the data's, "
                f"where an event is {fitted['coding'][0]}. Give both tables the same codes."
            )
        if response.informative is not None:
            rows = rows.subset(np.flatnonzero(rows.used(response.informative)))
    weights, counts = (None if values is None else values[offered] for values in (weights, counts))
    rows = replace(rows, weights=weights, counts=counts)
    if is_counted(design.formula, problem.model):
        rows = split_held_out(design, rows)
    problem.model.check_held_out(design, rows)
    return rows


def _read_validation(sample: Sample, frame: pd.DataFrame, variables: list[int]) -> NewRows:
    """The complete validation rows, in which an unseen level stands for the average level."""
    rows = None
    if len(frame):
        design = sample.design
        rows = read_new(design, frame, variables, "validation", response=True, unseen="average")
    if not rows:
        raise InputError("validation: it has no complete row of positive weight to score on.")
    for variable, unseen in rows.unseen.items():
        if unseen.sum() == len(rows):
            label = sample.design.formula.variables[variable].label
            raise InputError(
                f"validation: {label!r} has {quote_items(rows.unseen_levels[label], 5)} and no "
                "level that the fit saw, so these rows cannot show whether it helps. Code it as "
                "in the data, or exclude its terms."
            )
    if rows.unseen:
        fill_with_means(sample, rows)
        warn(
            f"validation: {rows.describe_unseen()}, which the fit never saw. The prediction for "
            f"{format_count(rows.has_unseen.sum(), 'row')} is the average over the fitted levels, "
            "as with predict(unseen='average'). Recode those rows if that is not what you mean."
        )
    return rows
