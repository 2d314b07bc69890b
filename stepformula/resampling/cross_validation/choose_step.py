"""The options `choose` and `validation` of `step`, which keep the model that predicts best.

The search runs to its end on all the rows, as usual. The model at each step of its path is then
given an error on held-out rows, and the result describes the step that is chosen by those errors.

With `validation`, the error is measured on a table that the user held out. With `choose`, each fold
makes a search of its own, and the folds' mean error after k steps stands for that of step k.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stepformula.calls.search_runner import SearchRunner
from stepformula.core.arrays import Floats
from stepformula.data.memory import to_pandas
from stepformula.errors import InputError, format_count, warn
from stepformula.models.prediction.held_out_rows import HeldOutTable
from stepformula.options import Options, check_choice
from stepformula.resampling.arguments import require_table
from stepformula.resampling.cross_validation.folds import FoldOutcome, run_folds
from stepformula.resampling.cross_validation.pooling import (
    count_repeats,
    pool_errors,
    stack_by_step,
)
from stepformula.resampling.cross_validation.splits import DEFAULT_N_FOLDS, Splits, read_splits
from stepformula.resampling.cross_validation.validation_rows import (
    read_validation_rows,
    read_validation_weights,
)
from stepformula.resampling.held_out import score_path
from stepformula.results.step_results import StepResults
from stepformula.search.build_problem import build_problem
from stepformula.search.path import ChosenStep, Path
from stepformula.search.problem import Problem

CHOICE_METHODS = ("cv", "cv1se")


@dataclass(frozen=True)
class ChoiceOptions:
    """The options of `step` that choose a step by held-out error. Each is None if not given.

    Attributes
    ----------
    choose
        "cv" for the least cross-validated error, or "cv1se" for the one-standard-error rule.
    cv, groups, random_state
        How to make the folds for `choose`.
    validation
        A table of held-out rows, to be used in place of folds.
    """

    choose: str | None
    cv: Any
    groups: Any
    random_state: Any
    validation: Any

    def __post_init__(self) -> None:
        """Raise an error if the options contradict each other, or if one has no effect."""
        if self.choose is not None and self.validation is not None:
            raise InputError(
                "choose and validation are two ways to pick a step: validation= needs no "
                "choose=. Give one or the other."
            )
        if self.choose is not None:
            check_choice("choose", self.choose, CHOICE_METHODS)
            return
        for name in ("cv", "groups", "random_state"):
            if getattr(self, name) is not None:
                raise InputError(
                    f"{name} has no effect without choose='cv' or choose='cv1se'. Add one of "
                    f"them, or leave {name} out."
                )


def choose_by_cross_validation(
    formula: str, data: Any, options: Options, choice_options: ChoiceOptions
) -> StepResults:
    """Run `step`'s search, and return the result at the step that cross-validation chooses.

    The folds are read before the search, so that a mistake in `cv` costs no time. Warnings about
    the fit concern the chosen model, and not the last one on the path.
    """
    method = choice_options.choose
    assert method is not None
    caller = f"choose={method!r}"
    frame = require_table(data, caller)
    problem = build_problem(formula, frame, options, row_arguments=[choice_options.groups])

    cv = DEFAULT_N_FOLDS if choice_options.cv is None else choice_options.cv
    rows = problem.sample.require_rows(caller)
    splits = read_splits(cv, choice_options.groups, choice_options.random_state, rows, frame)
    if method == "cv1se" and len(splits.folds) < 2:
        raise InputError(f"{caller} needs two or more splits for a standard error; cv gave one.")

    runner = SearchRunner(problem, options)
    path = runner.run_to_end(keeps_last_step=False)
    folds, warning = cross_validate_path(
        problem, splits, runner.start_terms, path, options.progress
    )
    choice = choose_from_folds(problem, folds, path, method)

    runner.warn_of_unreliable_fit(path.until(choice.step, reason=""))
    # If fits failed in the search on all the rows, the user has been warned already.
    if warning and not runner.convergence_warnings:
        warn(warning)
    return StepResults(problem, path, choice)


def choose_by_validation(formula: str, data: Any, options: Options, validation: Any) -> StepResults:
    """Run `step`'s search, and return the result at the step that predicts `validation` best."""
    frame = to_pandas.as_frame(validation, "validation")
    weights = read_validation_weights("weights", options, data, frame)
    counts = read_validation_weights("freq_weights", options, data, frame)

    problem = build_problem(formula, data, options)
    runner = SearchRunner(problem, options)
    path = runner.run_to_end(keeps_last_step=False)

    table = HeldOutTable("validation", frame, weights, counts)
    rows = read_validation_rows(problem, path.visited_terms, table)
    errors = score_path(problem, path, rows).errors
    step = _find_simplest_step(path, errors, max_error=errors.min())
    runner.warn_of_unreliable_fit(path.until(step, reason=""))

    reason = (
        f"Step {step} is kept: it has the least error on {format_count(len(rows), 'held-out row')}."
    )
    choice = ChosenStep("validation", step, errors, standard_errors=None, reason=reason)
    return StepResults(problem, path, choice)


def cross_validate_path(
    problem: Problem, splits: Splits, start: list[int], path: Path, progress: bool | None
) -> tuple[list[FoldOutcome], str]:
    """Repeat a path's search in each fold, for no more steps than it took.

    Return each fold's outcome, and the text of a warning about failed fits, or "" if none failed.
    """
    rule = replace(path.rule, max_steps=len(path.steps))
    return run_folds(problem, splits, start, rule, progress=progress)


def choose_from_folds(
    problem: Problem, folds: list[FoldOutcome], path: Path, method: str
) -> ChosenStep:
    """Return the step of a path to keep, given the errors of the folds' own searches.

    The method "cv" keeps the step with the least mean error. "cv1se" keeps the simplest model
    whose error exceeds that least error by no more than its standard error.
    """
    errors, standard_errors = pool_errors(
        errors=stack_by_step([fold.errors for fold in folds], len(path.fits)),
        weights=np.array([fold.weight for fold in folds]),
        repeats=count_repeats([fold.nobs for fold in folds], problem.sample.reduction.nobs),
    )
    step = _find_simplest_step(path, errors, max_error=errors.min())
    least = f"the least error in {len(folds):,}-fold cross-validation"
    if method == "cv1se":
        step = _find_simplest_step(path, errors, max_error=errors[step] + standard_errors[step])
        reason = f"Step {step} is kept: it is the simplest within one standard error of {least}."
    else:
        reason = f"Step {step} is kept: it has {least}."
    return ChosenStep(method, step, errors, standard_errors, reason)


def _find_simplest_step(path: Path, errors: Floats, max_error: float) -> int:
    """Return the step with the fewest coefficients, of those whose error is at most `max_error`.

    A tie goes to the smaller error, and then to the earlier step.
    """
    if not np.isfinite(max_error):
        raise InputError(
            "No step can be chosen, as the held-out error of each is infinite: its model does "
            "not converge or predicts outside the family's range. Try another link."
        )
    steps = np.flatnonzero(errors <= max_error).tolist()
    return min(steps, key=lambda step: (path.fits[step].rank, errors[step]))
