"""The out-of-sample error of a whole selection."""

from functools import partial
from typing import Any

import numpy as np

from stepformula.calls.build_problem import build_problem
from stepformula.criteria.rule import Rule
from stepformula.errors import InputError, warn
from stepformula.options import check_choice, validate_options
from stepformula.resampling import parallel, repeated_search
from stepformula.resampling.cross_validation.choose_step import METHODS, choice_among, choose_step
from stepformula.resampling.cross_validation.folds import Fold, Keep, by_step, repeats, run_folds
from stepformula.resampling.cross_validation.splits import FOLDS, Splits, read_splits
from stepformula.resampling.results import CrossValidationResults
from stepformula.search import start_model
from stepformula.search.path import Path
from stepformula.search.problem import Problem


def cross_validate(
    formula: Any,
    data: Any = None,
    cv: Any = FOLDS,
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
        formula leaves the column out. The default is the clusters of ``cov_type="cluster"``.
    random_state : int, numpy Generator or RandomState, optional
        Fixes the folds, where `cv` is a number.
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

    Examples
    --------
    >>> from stepformula import cross_validate, datasets
    >>> validated = cross_validate("y ~ .", datasets.hald(), cv=13, f_enter=4)
    >>> round(validated.score, 2)
    11.47
    """
    checked = validate_options("cross_validate", options, repeated_search.OPTIONS)
    formula, data, checked = repeated_search.read_search(
        formula, data, scope, checked, "missing" in options, groups
    )
    jobs = parallel.read_jobs(n_jobs)
    if choose is not None:
        check_choice("choose", choose, METHODS)
    frame = repeated_search.in_memory(data, "cross_validate()")
    problem = build_problem(formula, frame, checked, aside=[groups])
    start = start_model.start_terms(problem, checked.start, checked.rule)
    start_model.check_rule(problem, checked.rule)
    splits = read_splits(
        cv, groups, random_state, problem.sample.require_rows("cross_validate()"), frame
    )
    keep = None if choose is None else _nested(splits, start, choose)
    folds, sentences = run_folds(problem, splits, start, checked.rule, checked.progress, keep, jobs)
    if sentences:
        warn(" ".join(sentences))
    length = max(len(fold.errors) for fold in folds)
    return CrossValidationResults(
        measure=problem.model.held_out_error_name,
        terms=[[problem.scope.labels[term] for term in fold.terms] for fold in folds],
        steps=np.array([len(fold.errors) - 1 for fold in folds]),
        nobs=np.array([fold.nobs for fold in folds]),
        weights=np.array([fold.weight for fold in folds]),
        errors=by_step([fold.errors for fold in folds], length),
        sizes=by_step([fold.sizes for fold in folds], length),
        repeats=repeats(problem.sample, folds),
        kept=_kept(problem, folds, start, checked.rule) if choose is None else None,
    )


def _kept(problem: Problem, folds: list[Fold], start: list[int], rule: Rule) -> int | None:
    """The step that choose="cv1se" keeps on these folds, or None if it cannot choose."""
    try:
        return choice_among(
            problem, folds, start_model.begin(problem, start, rule).run(rule), "cv1se"
        ).step
    except InputError:
        return None


def _nested(splits: Splits, start: list[int], method: str) -> Keep:
    if not splits.partition or len(splits.each) < 3:
        raise InputError(
            f"choose={method!r} lets each fold choose over the other folds, so cv must divide "
            "the rows into three or more. Pass such a number, or a splitter such as KFold."
        )
    return partial(_step_kept, splits, start, method)


def _step_kept(
    splits: Splits, start: list[int], method: str, problem: Problem, fold: int, path: Path
) -> int:
    others = splits.without(fold, problem.sample.require_rows("cross_validate()"))
    return choose_step(problem, others, start, path, method, False)[0].step
