"""The function `step`, which goes from a formula and data to a selected, fitted model.

`step` checks its options, reads the formula and the data into a `Problem`, runs a stepwise search
on that, and returns the search's path and final fit as a `StepResults`.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any, Never

from stepformula.calls.first_argument import read_first_argument
from stepformula.calls.search_runner import SearchRunner
from stepformula.options import Options, validate_options
from stepformula.resampling.arguments import refuse_imputations
from stepformula.resampling.cross_validation.choose_step import (
    ChoiceOptions,
    choose_by_cross_validation,
    choose_by_validation,
)
from stepformula.results.step_results import StepResults
from stepformula.search.build_problem import build_problem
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
    reml: bool | None = None,
    reduce_random: bool = Options.reduce_random,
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

    A term is an item on the right of the formula, such as a column, a factor or an interaction.
    The search begins at a first model. At each step it adds or removes the term that is best by
    the `criterion`, and it stops when no such move is worth making.

    Parameters
    ----------
    formula : str or fitted model
        The response and all the terms to select from, such as ``"y ~ a * b + log(c)"``. A dot
        stands for all other columns. Terms inside ``force(...)`` are always in the model, and
        terms inside ``exclude(...)`` never are. A random term such as ``(1 | g)`` makes a mixed
        model, and is in every model. A formula is code: never take one from a stranger.

        You may instead pass a statsmodels fit or a `StepResults`. The search then starts from that
        model, and uses its rows, family, weights, offsets and covariance.
    data : DataFrame or other table, Moments, Imputations, function or Dask DataFrame
        The data, which is never changed. To read it in chunks, pass a function that returns a
        fresh iterator of DataFrames on each call. With `Imputations`, each move is tested on the
        pooled fit. With a fitted model, `data` is optional, and only supplies columns that the
        model's own table lacks.
    scope : str or dict, optional
        The range of models to search, as in R's ``step``. Give the largest model, such as
        ``"~ . + a"`` or ``"~ .^2"``, or a dict with the smallest as "lower" and the largest as
        "upper". With a scope, `formula` is the first model, and a dot stands for its terms.
    direction : {"both", "forward", "backward"}
        Which moves the search may make. "forward" only adds terms, and "backward" only removes
        them. The default, "both", may do either, so a term that entered early can leave later.
    criterion : {"aic", "aicc", "bic", "ebic", "cp", "adjr2", "f", "p"} or float, optional
        How moves are judged. The first six are AIC, AIC corrected for small samples, BIC, the
        extended BIC for wide data, Mallows' Cp and adjusted R². A number c stands for
        -2 log-likelihood plus c for each coefficient. With any of these, the search makes the best
        move for as long as that improves the criterion. With "f" or "p", it compares each move's
        F statistic or p-value with the thresholds below.

        The default is "aic". It becomes "f" if you give an F threshold. Otherwise it becomes "p"
        if you give a p threshold, a `test`, a quasi family, "firth" or `Imputations`.
    k : float, optional
        The penalty for each coefficient, as in R: 2 gives AIC, and log(n) gives BIC. ``k=4`` is
        the same as ``criterion=4``.
    f_enter, f_remove : float, optional
        A term enters if its F statistic is above `f_enter`, and leaves if it is below `f_remove`.
        By default `f_enter` is 4, and `f_remove` equals `f_enter`. `f_remove` may not exceed
        `f_enter`, so an `f_remove` above 4 that is given alone raises `f_enter` to match.
    p_enter, p_remove : float, optional
        A term enters if its p-value is below `p_enter`, and leaves if it is above `p_remove`. The
        defaults are 0.05 and 0.10. `p_enter` may not exceed `p_remove`, so if you give only one,
        the other is adjusted where necessary: ``p_enter=0.2`` also sets `p_remove` to 0.2.
    force, exclude : str or list of str, optional
        `force` names terms that are in every model, and `exclude` terms that are in none. Give a
        term, a list of terms, or a formula such as ``"~ a + b"``.
    start : "empty", "full", str or list of str, optional
        The first model. "empty" has only the intercept and the forced terms, and "full" has every
        term that is not excluded. You may also give terms, as for `force`. The default is "full"
        for a backward search, and otherwise "empty". With a fitted model or a `scope`, the default
        is the model that `formula` gives.
    hierarchy : bool
        If True, the default, an interaction such as ``a:b`` may be in the model only together with
        the terms that it contains, here ``a`` and ``b``.
    weights : str or array, optional
        Precision weights, which are inversely proportional to each row's variance, as a column's
        name or an array. For a binomial response they are the numbers of trials. Rows of weight 0
        do not count as observations.
    freq_weights : str or array, optional
        How many times each row was observed. The result is the same as from repeating the rows.
    subset : str or array, optional
        The rows to use: a condition such as ``"age > 30"``, or True or False for each row.
    max_terms : int, optional
        The most terms that the model may have, counting the forced ones. If the first model has
        more, the search removes the weakest.
    max_steps : int, optional
        The most moves that the search may make.
    tolerance : float, optional
        A limit on collinearity. A term may not enter if its 1 - R² on the model's terms is at most
        `tolerance`, or if it would raise a variance inflation factor above 1 / `tolerance`. By
        default a term is refused only if the model explains it up to rounding error.
    max_vif : float, optional
        The largest variance inflation factor that any term may have, as the result's `vif()`
        reports it. For a term of several columns that is the generalised factor. ``max_vif=5`` is
        the same as ``tolerance=0.2``, so give only one of them.
    signs : dict, optional
        The signs that coefficients must have, such as ``{"price": "-"}``. Each key is a term of
        one column or a coefficient's name, and each value is "+" or "-".
    together : list of lists of str, optional
        Groups of terms. The terms of a group enter and leave the model in one move.
    alternatives : list of lists of str, optional
        Groups of terms. A model may have at most one term of each group. A search in both
        directions may swap one for another.
    gamma : float, optional
        The weight that ``criterion="ebic"`` gives to the number of possible models of each size.
        The default is 1, and 0 gives the ordinary BIC.
    scale : float, optional
        The error variance for Mallows' Cp. The default is the full model's residual mean square.
    engine : {"auto", "sweep", "qr"}
        The numerical method that updates a least-squares fit at each move. "sweep" applies the
        sweep operator to the correlation matrix. "qr" updates a QR factorisation, which loses
        less accuracy on nearly collinear columns. The default, "auto", uses "sweep" where that is
        accurate enough, and "qr" otherwise. There is rarely a reason to set it.
    missing : {"drop", "raise", "indicator"}, optional
        What to do with rows that have a missing value in the response or in any term that is not
        excluded. "drop" leaves them out of every model, and "raise" makes them an error.
        "indicator" keeps those that have a response: a factor gains a level for its missing values,
        and a number gains a 0/1 column. That suits prediction, but biases the coefficients. The
        default is "drop", but "raise" for a fitted model, whose rows would otherwise change.
    trace : bool or function
        True prints a table of the candidate moves at each step. A function is instead called with
        an `Event` for each thing that happens in the search.
    progress : bool, optional
        True always shows a progress bar, and False never does. By default a bar appears during
        long work in a terminal or a notebook.
    eval_env : int, dict or patsy.EvalEnvironment
        Where to find your own functions and variables that the formula uses. The default, 0, looks
        where `step` is called, 1 looks in the caller of that function, and so on. A dict or an
        ``EvalEnvironment`` gives the names directly.
    family : str or statsmodels family, optional
        The kind of model. The default is a linear model. The GLMs are "binomial", "poisson",
        "gamma", "gaussian", "inverse.gaussian", "quasibinomial" and "quasipoisson", and a link can
        be named as in ``"binomial(probit)"``. The other kinds are "negbin", "ordinal",
        "multinomial", "cox" and "firth", which is Firth's penalised logistic regression. A
        response ``Surv(...)`` implies "cox".
    ties : {"efron", "breslow"}, optional
        How a Cox model treats tied event times. The default is "efron".
    reml : bool, optional
        Whether a linear mixed model's coefficients, variances and F tests are by REML, which is the
        default, or by maximum likelihood. Information criteria always use maximum likelihood.
    reduce_random : bool
        Whether to drop a mixed model's random effects that the data does not support, before the
        search. They are tested by likelihood ratios at 0.10, in the model with all the fixed terms.
    test : {"lr", "wald", "score"} or a pair of them, optional
        The test in a search by p-values: the likelihood-ratio test, which is the default, or the
        Wald or score test. A pair gives the test for entry and then the test for removal. For a
        linear mixed model "wald" is Satterthwaite's F test, and is the default.
    cov_type : {"HC0", "HC1", "HC2", "HC3", "cluster"}, optional
        The kind of robust standard errors to report, named as in statsmodels. A search by tests
        then also selects by robust Wald tests.
    cov_kwds : dict, optional
        The settings of ``cov_type="cluster"``. "groups" gives each row's cluster, as a column's
        name or an array. "use_correction" and "df_correction" are as in statsmodels.
    choose : {"cv", "cv1se"}, optional
        Which step of the search to keep. The default is the last. "cv" keeps the step with the
        least cross-validated error, and "cv1se" the simplest within one standard error of that.
    cv, groups, random_state : optional
        The folds for `choose`, as in `cross_validate`. `cv` gives their number, by default ten, or
        the splits themselves. Rows with the same value in `groups` stay in the same fold.
        `random_state` seeds the random assignment to folds.
    validation : DataFrame or other table, optional
        Held-out rows. The step of the search with the least error on them is kept.

    Returns
    -------
    StepResults
        The selected model with its estimates, and the history of the search.

    Examples
    --------
    >>> from stepformula import datasets, step
    >>> result = step("y ~ force(COD) + exclude(DAY) + BOD + TKN + TS + TVS", datasets.oxygen(),
    ...               direction="forward", f_enter=2.0)
    >>> result.selected
    ['COD', 'TS']
    """
    # This must come first, while the only local variables are the arguments.
    keywords = dict(locals())
    for name in ("formula", "data", "scope", "unknown"):
        del keywords[name]

    step_choice = ChoiceOptions(
        **{option.name: keywords.pop(option.name) for option in fields(ChoiceOptions)}
    )
    missing_given = missing is not None
    # Unknown keywords are accepted only so that the error can suggest the right one.
    options = validate_options("step", keywords | unknown)
    formula, data, options = read_first_argument(formula, data, scope, options, missing_given)

    if choose is not None:
        return choose_by_cross_validation(formula, data, options, step_choice)
    if validation is not None:
        refuse_imputations(data, "validation=")
        return choose_by_validation(formula, data, options, validation)

    problem = build_problem(formula, data, options)
    path = SearchRunner(problem, options).run_to_end()
    return StepResults(problem, path)
