"""The main job: from a formula and data to a selected, fitted model."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, Never

from stepformula.calls.build_problem import build_problem
from stepformula.calls.first_argument import read_origin
from stepformula.calls.search_runner import WatchedSearch
from stepformula.options import Options, validate_options
from stepformula.resampling.cross_validation.choose_step import (
    Choosing,
    by_cross_validation,
    by_validation,
)
from stepformula.results.step_results import StepResults
from stepformula.trace import Event


def step(
    formula: Any,
    data: Any = None,
    *,
    scope: Any = None,
    direction: str = Options.direction,
    criterion: str | float | None = None,
    k: float | None = None,
    f_enter: float | None = None,
    f_remove: float | None = None,
    p_enter: float | None = None,
    p_remove: float | None = None,
    force: Any = None,
    exclude: Any = None,
    start: Any = None,
    hierarchy: bool = Options.hierarchy,
    weights: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    max_terms: int | None = None,
    max_steps: int | None = None,
    tolerance: float | None = None,
    max_vif: float | None = None,
    signs: Mapping[str, str] | None = None,
    together: Any = None,
    alternatives: Any = None,
    gamma: float | None = None,
    scale: float | None = None,
    engine: str = Options.engine,
    missing: str | None = None,
    trace: bool | Callable[[Event], object] = False,
    progress: bool | None = None,
    eval_env: Any = Options.eval_env,
    family: Any = None,
    ties: str | None = None,
    test: str | tuple[str, str] | None = None,
    cov_type: str | None = None,
    cov_kwds: Mapping[str, Any] | None = None,
    choose: str | None = None,
    cv: Any = None,
    groups: Any = None,
    random_state: Any = None,
    validation: Any = None,
    **unknown: Never,
) -> StepResults:
    """Select a model's terms step by step, and fit it.

    Parameters
    ----------
    formula : str or fitted model
        The largest model allowed. ``force(...)`` and ``exclude(...)`` mark terms, and a dot
        stands for all other columns. A formula is code: never take one from a stranger.
        A statsmodels fit or a `StepResults` is the first model, and brings its rows, family,
        weights, offsets and covariance.
    data : DataFrame or other table, Moments, function or Dask DataFrame
        A function must return a fresh iterator of DataFrames. The data is never changed.
        Beside a fitted model it is optional, and only supplies further columns.
    scope : str or dict, optional
        As in R: the largest model, such as ``"~ . + a"`` or ``"~ .^2"``, or a dict of the "lower"
        and the "upper" one. `formula` is then the first model, and a dot stands for its terms.
    direction : {"both", "forward", "backward"}
    criterion : {"aic", "aicc", "bic", "ebic", "cp", "adjr2", "f", "p"} or float, optional
        A number is the penalty for each coefficient. The default is "f" if an F threshold is
        given; "p" if a p threshold or a `test` is, or for a quasi family; and else "aic".
    k : float, optional
        R's name for a criterion that is a number: 2 gives AIC, and log(n) BIC.
    f_enter, f_remove : float, optional
        A term enters if its F exceeds `f_enter` (4), and leaves if it is below `f_remove`
        (the same).
    p_enter, p_remove : float, optional
        A term enters if its p-value is below `p_enter` (0.05), and leaves if it exceeds
        `p_remove` (0.10). A threshold given alone moves the other's default out of its way.
    force, exclude : str or list of str, optional
        Terms that are always in, or never in. A formula such as ``"~ a + b"`` will do.
    start : "empty", "full", str or list of str, optional
        The first model. The default is "full" for a backward search, and else the forced terms.
    hierarchy : bool
        Whether an interaction needs the terms that it contains.
    weights : str or array, optional
        Precision weights, or a binomial response's trials. Rows of weight 0 do not count.
    freq_weights : str or array, optional
        Counts, with the same result as repeating the rows.
    subset : str or array, optional
        The rows to use: a condition such as ``"age > 30"``, or True or False for each row.
    max_terms, max_steps : int, optional
        Caps on the model's terms, forced ones included, and on the number of moves.
    tolerance : float, optional
        Refuse a term whose 1 - R² on the model is at most this, or that would push a variance
        inflation factor past its reciprocal. By default only aliased columns are refused.
    max_vif : float, optional
        The largest value that the result's `vif()` may have for any term, which for a term of
        several columns is the generalised factor. It is another spelling of 1 / `tolerance`.
    signs : dict, optional
        The sign, "+" or "-", that a one-column term or a named coefficient must have.
    together : list of lists of str, optional
        Terms that enter and leave as one move.
    alternatives : list of lists of str, optional
        Terms of which a model has at most one. A two-way search may swap one for another.
    gamma : float, optional
        The weight, by default 1, of the number of possible models in the extended BIC.
    scale : float, optional
        The error variance for Cp, in place of the full model's.
    engine : {"auto", "sweep", "qr"}
    missing : {"drop", "raise"}
        What to do about rows that are incomplete in the terms not excluded. The default is "drop",
        or "raise" for a fitted model, whose rows would change.
    trace : bool or function
        True prints each step's table. A function is called with each `Event`.
    progress : bool, optional
        Show a bar. By default only on long work, in a terminal or a notebook.
    eval_env : int, dict or patsy.EvalEnvironment
        Where the formula's own functions and variables are: so many frames above the caller,
        or in this namespace.
    family : str or statsmodels family, optional
        The kind of model, if not linear. The GLMs are "binomial", "poisson", "gamma", "gaussian",
        "inverse.gaussian", "quasibinomial" and "quasipoisson", with a link as in
        ``"binomial(probit)"``. The others are "negbin", "ordinal", "multinomial" and "cox",
        which a response ``Surv(...)`` implies.
    ties : {"efron", "breslow"}, optional
        How a Cox model treats tied times. The default is "efron".
    test : {"lr", "wald", "score"} or a pair of them, optional
        The test of a search by p-values, or those for entry and for removal. The default is the
        likelihood-ratio test.
    cov_type : {"HC0", "HC1", "HC2", "HC3", "cluster"}, optional
        Give robust standard errors and, in a search by tests, select by robust Wald tests.
    cov_kwds : dict, optional
        For clusters: `groups`, a column's name or an array, and statsmodels' `use_correction`
        and `df_correction`.
    choose : {"cv", "cv1se"}, optional
        Keep the step of the path with the least cross-validated error, or the simplest within
        one standard error of that. By default the last step is kept.
    cv, groups, random_state : optional
        The folds for `choose`, as in `cross_validate`: by default ten random ones.
    validation : DataFrame or other table, optional
        Keep the step of the path with the least error on these held-out rows.

    Returns
    -------
    StepResults

    Examples
    --------
    >>> from stepformula import datasets, step
    >>> result = step("y ~ force(COD) + exclude(DAY) + BOD + TKN + TS + TVS", datasets.oxygen(),
    ...               direction="forward", f_enter=2.0)
    >>> result.selected
    ['COD', 'TS']
    """
    given = dict(locals())
    del (
        given["formula"],
        given["data"],
        given["scope"],
        given["unknown"],
    )  # it is only there for a clear error
    choosing = Choosing(*[given.pop(option.name) for option in fields(Choosing)])
    given["missing"] = Options.missing if missing is None else missing
    options = validate_options("step", given | unknown)
    formula, data, options = read_origin(formula, data, scope, options, missing is not None)
    if choose is not None:
        return by_cross_validation(formula, data, options, choosing)
    if validation is not None:
        return by_validation(formula, data, options, validation)
    problem = build_problem(formula, data, options)
    return StepResults(problem, WatchedSearch(problem, options).finish())
