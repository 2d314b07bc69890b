"""`cross_validate`: the error on new rows of a whole selection, and not just of its last model.

Each fold repeats the search on its training rows, so the rows that score a model never helped to
select it. With `choose`, the choice of a step is repeated too, by a nested cross-validation.
"""

from functools import partial
from typing import Any

import numpy as np

from stepformula.criteria.rule import Rule
from stepformula.errors import InputError, warn
from stepformula.options import check_choice, validate_options
from stepformula.resampling.arguments import (
    RESAMPLING_OPTIONS,
    read_search_arguments,
    require_table,
)
from stepformula.resampling.cross_validation.choose_step import (
    CHOICE_METHODS,
    choose_from_folds,
    cross_validate_path,
)
from stepformula.resampling.cross_validation.cross_validation_results import CrossValidationResults
from stepformula.resampling.cross_validation.folds import FoldOutcome, StepChooser, run_folds
from stepformula.resampling.cross_validation.pooling import count_repeats, stack_by_step
from stepformula.resampling.cross_validation.splits import DEFAULT_N_FOLDS, Splits, read_splits
from stepformula.resampling.parallel import read_n_jobs
from stepformula.search import start_model
from stepformula.search.build_problem import build_problem
from stepformula.search.path import Path
from stepformula.search.problem import Problem


def cross_validate(
    formula: Any,
    data: Any = None,
    cv: Any = DEFAULT_N_FOLDS,
    *,
    scope: Any = None,
    groups: Any = None,
    random_state: Any = None,
    choose: str | None = None,
    n_jobs: int | None = None,
    **options: Any,
) -> CrossValidationResults:
    """Estimate a selection's error on new rows, by repeating all of it inside each fold.

    Parameters
    ----------
    formula, data, scope
        As for `step`: a formula and a table in memory, or a statsmodels fit to start from.
    cv : int, splitter or iterable of (train, test) pairs
        A number of random folds, or an object with scikit-learn's ``split(X, y, groups)``.
        Positions count all rows of the data, incomplete ones too.
    groups : str or array, optional
        A label for each row. Rows with the same label are held out together, and a dot in the
        formula leaves the column out. The default is the clusters of ``cov_type="cluster"``, or
        the groups of a mixed model.
    random_state : int, numpy Generator or RandomState, optional
        Makes the folds repeatable, where `cv` is a number.
    choose : {"cv", "cv1se"}, optional
        Score a selection that chooses its step as `step` does. Each fold chooses by
        cross-validation over the other folds, so its own rows have no say.
    n_jobs : int, optional
        The number of processes, or -1 for one on each core. The result is the same for any.
    **options
        As for `step`, without `trace` and `validation`.

    Returns
    -------
    CrossValidationResults
        The error with its standard error, and tables of it by fold and by step.

    Examples
    --------
    >>> from stepformula import cross_validate, datasets
    >>> validated = cross_validate("y ~ .", datasets.hald(), cv=13, f_enter=4)
    >>> round(validated.score, 2)
    11.47
    """
    checked = validate_options("cross_validate", options, RESAMPLING_OPTIONS)
    formula, data, checked = read_search_arguments(
        formula,
        data,
        scope,
        checked,
        missing_given=options.get("missing") is not None,
        groups=groups,
    )
    n_jobs = read_n_jobs(n_jobs)
    if choose is not None:
        check_choice("choose", choose, CHOICE_METHODS)

    frame = require_table(data, "cross_validate()")
    problem = build_problem(formula, frame, checked, row_arguments=[groups])
    rule = checked.rule
    start = start_model.read_start_terms(problem, checked.start, rule)
    start_model.check_rule(problem, rule)

    rows = problem.sample.require_rows("cross_validate()")
    splits = read_splits(cv, groups, random_state, rows, frame)
    chooser = None if choose is None else _make_nested_chooser(splits, start, choose)
    folds, warning = run_folds(
        problem, splits, start, rule, progress=checked.progress, chooser=chooser, n_jobs=n_jobs
    )
    if warning:
        warn(warning)

    # The plot marks the step that the one-standard-error rule would keep.
    one_se_step = _find_one_se_step(problem, folds, start, rule) if choose is None else None
    return _tabulate(problem, folds, one_se_step)


def _tabulate(
    problem: Problem, folds: list[FoldOutcome], one_se_step: int | None
) -> CrossValidationResults:
    """Return the results of these folds, with a column for each model of the longest search."""
    n_models = max(len(fold.errors) for fold in folds)
    nobs = [fold.nobs for fold in folds]
    return CrossValidationResults(
        measure=problem.model.held_out_error_name,
        terms=[[problem.scope.labels[term] for term in fold.terms] for fold in folds],
        steps=np.array([len(fold.errors) - 1 for fold in folds]),
        nobs=np.array(nobs),
        weights=np.array([fold.weight for fold in folds]),
        errors=stack_by_step([fold.errors for fold in folds], n_models),
        sizes=stack_by_step([fold.n_terms for fold in folds], n_models),
        repeats=count_repeats(nobs, problem.sample.reduction.nobs),
        kept=one_se_step,
    )


def _find_one_se_step(
    problem: Problem, folds: list[FoldOutcome], start: list[int], rule: Rule
) -> int | None:
    """Return the step that choose="cv1se" keeps on these folds, or None if it cannot choose."""
    try:
        path = start_model.start_search(problem, start, rule).run(rule)
        return choose_from_folds(problem, folds, path, "cv1se").step
    except InputError:
        return None


def _make_nested_chooser(splits: Splits, start: list[int], method: str) -> StepChooser:
    """Return the function by which each fold chooses its step, using only the other folds."""
    if not splits.is_partition or len(splits.folds) < 3:
        raise InputError(
            f"choose={method!r} lets each fold choose over the other folds, so cv must divide "
            "the rows into three or more. Pass such a number, or a splitter such as KFold."
        )
    return partial(_choose_over_other_folds, splits, start, method)


def _choose_over_other_folds(
    splits: Splits, start: list[int], method: str, problem: Problem, fold: int, path: Path
) -> int:
    """Return the step of one fold's path that a cross-validation of its training rows chooses."""
    inner_splits = splits.without_fold(fold, problem.sample.require_rows("cross_validate()"))
    inner_folds, _ = cross_validate_path(problem, inner_splits, start, path, progress=False)
    return choose_from_folds(problem, inner_folds, path, method).step
