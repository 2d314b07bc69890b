"""The result of a search: the path that it took, and the model that it ended at."""

from dataclasses import replace
from numbers import Integral
from typing import Any

import pandas as pd

from stepformula.criteria.rule import Rule
from stepformula.data.memory.intake import editable_copy
from stepformula.display.formats import truncate_text
from stepformula.errors import InputError, UnavailableError, did_you_mean
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.prediction.predict import predicted, rows_to_predict
from stepformula.options import check_choice
from stepformula.results import records, tables
from stepformula.results.anova import anova
from stepformula.results.outcome import Outcome
from stepformula.results.printing import brief
from stepformula.results.variance_inflation import variance_inflation
from stepformula.search.fit_warnings import warn_of_near_aliasing
from stepformula.search.path import Choice, Path
from stepformula.search.problem import Problem
from stepformula.search.stepwise import Search
from stepformula.storage import Storable

# What statsmodels sets on a result itself, so that its class does not show it.
_SET_ON_TWINS = {"model", "k_constant", "normalized_cov_params", "cov_kwds"}
# These would store or change the statsmodels result, where the user means ours.
_NOT_PASSED_ON = {"initialize", "load", "save"}


class _Figure:
    """An attribute of the fit, under statsmodels' name for it."""

    def __init__(self, doc: str) -> None:
        self.__doc__ = doc

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, result: "StepResults | None", owner: type | None = None) -> Any:
        return self if result is None else result._of_kind(self._name)


class StepResults(Storable, stored_as="step results"):
    """A selected model: how the search got there, and its fit under statsmodels' names.

    `step`, `Stepper.result` and the subset searches return these. An attribute that is not
    listed here is looked up on `to_statsmodels()`.

    Examples
    --------
    >>> from stepformula import datasets, step
    >>> result = step("y ~ .", datasets.hald(), f_enter=4, f_remove=2)
    >>> result.selected
    ['x1', 'x2']
    >>> result.params.round(3).to_dict()
    {'Intercept': 52.577, 'x1': 1.468, 'x2': 0.662}
    """

    params = _Figure("The coefficients, labelled as statsmodels labels them.")
    bse = _Figure("The coefficients' standard errors.")
    tvalues = _Figure("The coefficients over their standard errors.")
    pvalues = _Figure("Two-sided p-values, which ignore the selection.")
    cov_type = _Figure("The kind of standard errors: 'nonrobust', 'HC0' to 'HC3' or 'cluster'.")
    nobs = _Figure("The number of observations: rows, or the sum of the frequency weights.")
    df_model = _Figure("The model's rank, less one for a constant.")
    df_resid = _Figure("The observations less the model's rank.")
    scale = _Figure("The residual mean square, or a GLM's dispersion.")
    llf = _Figure("The log-likelihood.")
    aic = _Figure("-2 llf + 2 rank.")
    bic = _Figure("-2 llf + log(nobs) rank.")
    fittedvalues = _Figure("The fitted means of the rows used, with any offset.")
    resid = _Figure("The response less the fitted values.")
    ssr = _Figure("The weighted residual sum of squares.")
    ess = _Figure("The explained sum of squares.")
    centered_tss = _Figure("The response's sum of squares about its mean.")
    uncentered_tss = _Figure("The response's sum of squares about zero.")
    mse_model = _Figure("ess over df_model.")
    mse_resid = _Figure("ssr over df_resid.")
    mse_total = _Figure("The total sum of squares over its degrees of freedom.")
    rsquared = _Figure("R-squared; uncentred if the model spans no constant.")
    rsquared_adj = _Figure("R-squared adjusted for the degrees of freedom.")
    fvalue = _Figure("The F ratio of the whole model.")
    f_pvalue = _Figure("The p-value of fvalue, which ignores the selection.")
    deviance = _Figure("A GLM's deviance.")
    null_deviance = _Figure("A GLM's deviance with the constant and the offset alone.")
    pearson_chi2 = _Figure("A GLM's Pearson statistic.")
    converged = _Figure("Whether a GLM's fit converged to finite coefficients.")
    theta = _Figure("A negative binomial model's theta; infinite at the Poisson limit.")
    thresholds = _Figure("An ordinal model's cutpoints.")
    concordance = _Figure("A Cox model's share of comparable pairs that it orders rightly.")
    n_events = _Figure("The number of events in a Cox model's rows.")
    hazard_ratios = _Figure("A Cox model's coefficients, exponentiated.")
    press = _Figure("The sum of squared leave-one-out errors, with the terms held fixed.")

    def __init__(self, problem: Problem, path: Path, choice: Choice | None = None) -> None:
        self._problem, self._path, self._outcome = problem, path, Outcome(problem, path, choice)

    @property
    def _fit(self) -> ModelFit:
        return self._outcome.fit

    @property
    def selected(self) -> list[str]:
        """The model's terms in formula order, forced ones too, without the intercept."""
        return [self._problem.scope.labels[term] for term in self._outcome.terms]

    @property
    def formula(self) -> str:
        """The model as a plain patsy formula."""
        return self._problem.format_formula(self._outcome.terms)

    @property
    def status(self) -> pd.Series:
        """By term: forced, selected, not selected, excluded, collinear, wrong sign, alternative."""
        return self._outcome.status.copy()

    @property
    def standardized_params(self) -> pd.Series:
        """Each slope times its column's standard deviation, over the response's if linear.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).standardized_params.round(3).to_dict()
        {'x1': 0.574, 'x2': 0.685}
        """
        return self._fit.standardised()

    @property
    def stop_reason(self) -> str:
        """Why the search ended at this model, as a sentence."""
        return self._outcome.stop_reason

    @property
    def chosen_step(self) -> int:
        """The step whose model this is: the last, unless validation kept an earlier one."""
        return self._outcome.step

    @property
    def history(self) -> pd.DataFrame:
        """One row a step; row 0 is the start."""
        return editable_copy(self._outcome.history)

    @property
    def candidates(self) -> pd.DataFrame:
        """Every move that was scored, under the number of the step that it competed for."""
        return editable_copy(self._outcome.candidates)

    def add1(self) -> pd.DataFrame:
        """What each legal addition would do to this model.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).add1().f_value.round(3).to_dict()
        {'x3': 1.832, 'x4': 1.863}
        """
        return self._moves(adding=True)

    def drop1(self) -> pd.DataFrame:
        """What each legal removal would do to this model.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).drop1().f_value.round(1).to_dict()
        {'x1': 146.5, 'x2': 208.6}
        """
        return self._moves(adding=False)

    def _moves(self, adding: bool) -> pd.DataFrame:
        search = Search(self._problem, self._outcome.terms)
        return tables.moves(
            self._problem, search.score_legal_moves(adding, self._path.rule.criterion)
        )

    def at_step(self, k: int) -> "StepResults":
        """The result as it stood after `k` steps. Negative numbers count from the end.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).at_step(2).selected
        ['x1', 'x4']
        """
        last = len(self._path.steps)
        if isinstance(k, bool) or not isinstance(k, Integral) or not -last - 1 <= k <= last:
            raise InputError(f"at_step: expected a step from 0 to {last}, not {k!r}.")
        k %= last + 1
        reason = f"This is step {k} of a search that took {last}."
        path = self._path if k == last else self._path.until(k, reason)
        figures = self._outcome.figures if k == self.chosen_step else {}
        return self._of(Outcome(self._problem, path, None, figures))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the coefficients, which ignore the selection.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).conf_int().loc["x1"].round(2).tolist()
        [1.2, 1.74]
        """
        return self._fit.conf_int(alpha)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).cov_params().shape
        (3, 3)
        """
        return self._fit.cov_params()

    def predict(
        self, new: Any = None, *, which: str | None = None, unseen: str = "raise", exog: Any = None
    ) -> Any:
        """The model's values on new rows; NaN for a row that is incomplete.

        Parameters
        ----------
        new : DataFrame, dict or any other table, optional
            Needs only the columns of the selected terms and the offset. By default, the
            rows of the fit.
        which : {"mean", "linear", "class", "risk"}, optional
            By default the mean, which for ordinal and multinomial models is a table with each
            class's probability; "class" gives the likeliest. "linear" is the linear predictor.
            That is a Cox model's default, and "risk" its exponential.
        unseen : {"raise", "average", "nan"}
            What a level that the fit never saw gives: an error, NaN, or the average of the linear
            predictors for the fitted levels, weighted by their shares of the fit's rows.
        exog
            statsmodels' name for `new`.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> result = step("y ~ .", datasets.hald(), f_enter=4)
        >>> result.predict({"x1": [7, 1], "x2": [26, 29]}).round(2).tolist()
        [80.07, 73.25]
        """
        which = self._fit.scales[0] if which is None else which
        check_choice("which", which, self._fit.scales)
        rows = rows_to_predict(self._fit, _either(new, exog), unseen, "predict()")
        index, predictor, _ = predicted(self._fit, rows)
        return self._fit.predictions(index, predictor, which)

    def predict_survival(
        self, new: Any = None, times: Any = None, *, unseen: str = "raise"
    ) -> pd.DataFrame:
        """A Cox model's probabilities of surviving beyond some times; NaN for an incomplete row.

        Parameters
        ----------
        new : DataFrame, dict or any other table, optional
            As for `predict`, with the columns of the strata too.
        times : number or list of numbers, optional
            By default, every time at which the fit saw an event.
        unseen : {"raise", "average", "nan"}
            As for `predict`. The average for an unseen stratum is that of the fitted strata's
            curves.

        Returns
        -------
        DataFrame
            A row for each row of `new`, and a column for each time.

        Examples
        --------
        >>> from stepformula import step
        >>> data = {"t": [2, 3, 5, 7, 8, 9], "dead": [1, 1, 0, 1, 1, 0], "x": [3, 1, 2, 2, 0, 1]}
        >>> result = step("Surv(t, dead) ~ force(x)", data)
        >>> result.predict_survival({"x": [0, 3]}, [2, 7]).shape
        (2, 2)
        """
        return self._of_kind("predict_survival")(new, times, unseen)

    def get_prediction(
        self, new: Any = None, weights: Any = None, *, unseen: str = "raise", exog: Any = None
    ) -> Any:
        """Predictions with standard errors and intervals, as statsmodels' prediction results.

        An ordinal or multinomial model has a line for each row and class.

        Parameters
        ----------
        new : DataFrame, dict or any other table, optional
            As for `predict`.
        weights : number, str or array, optional
            For a linear model: the precision weights of the new observations, or their column
            in `new`. By default 1, and for the rows of the fit their own.
        unseen : {"raise", "average", "nan"}
            As for `predict`. An interval is then for the average over the fitted levels, and does
            not allow for how far the new level may be from that.
        exog
            statsmodels' name for `new`.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> result = step("y ~ .", datasets.hald(), f_enter=4)
        >>> result.get_prediction({"x1": [7], "x2": [26]}).conf_int(obs=True).round(1).tolist()
        [[74.1, 86.1]]
        """
        rows = rows_to_predict(self._fit, _either(new, exog), unseen, "get_prediction()")
        return self._fit.prediction_results(rows, weights)

    def anova(self, typ: int | str = 1) -> pd.DataFrame:
        """The analysis of variance by term, or for a GLM the analysis of deviance.

        Parameters
        ----------
        typ : {1, 2, 3}
            Test each term after those above it (1), after all that do not contain it (2), or
            after all others (3).

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).anova().sum_sq.round(1).to_dict()
        {'x1': 1450.1, 'x2': 1207.8, 'Residual': 57.9}
        """
        return anova(self._fit, typ)

    def vif(self) -> pd.Series:
        """Each term's variance inflation factor, generalised for a term of several columns.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).vif().round(2).to_dict()
        {'x1': 1.06, 'x2': 1.06}
        """
        return variance_inflation(self._fit)

    def summary(self, alpha: float = 0.05) -> Any:
        """The fit, the coefficients, the steps and notes, as a statsmodels `Summary`.

        Print it, or use its `as_text`, `as_html`, `as_latex` or `as_csv`.

        Parameters
        ----------
        alpha : float
            The confidence intervals are at level 1 - alpha.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> summary = step("y ~ .", datasets.hald(), f_enter=4).summary()
        >>> summary.tables[1].data[2]
        ['x1', '1.4683', '0.1213', '12.105', '2.7e-07', '1.1980', '1.7386']
        """
        from stepformula.results.summary import summarise

        return summarise(self._outcome, alpha)

    def to_statsmodels(self) -> Any:
        """The model as the result of its counterpart in statsmodels, on the same rows.

        It is built on first use and then kept.

        Examples
        --------
        >>> from statsmodels.stats.anova import anova_lm
        >>> from stepformula import datasets, step
        >>> result = step("y ~ .", datasets.hald(), f_enter=4)
        >>> table = anova_lm(result.at_step(1).to_statsmodels(), result.at_step(2).to_statsmodels())
        >>> table["F"].round(1).tolist()
        [nan, 108.2]
        """
        return self._statsmodels_for("to_statsmodels()")

    def _statsmodels_for(self, what: str) -> Any:
        if "_statsmodels" not in self.__dict__:
            built = self._fit.twin(self._problem.sample.require_rows(what))
            built.model.data.model_spec.result = self
            self.__dict__.setdefault("_statsmodels", built)  # threads that race get the same one
        return self.__dict__["_statsmodels"]

    def _passed_on(self) -> set[str]:
        """The names that are looked up on `to_statsmodels()`."""
        names = self._fit.twin_names()
        return {name for name in names and names | _SET_ON_TWINS if name[0] != "_"} - _NOT_PASSED_ON

    def remove_data(self) -> None:
        """Forget the rows, as statsmodels' method does, so that a pickle is small.

        The tables, the coefficients, the summary and predictions for new rows remain. What needs
        the rows, such as `resid` and `to_statsmodels()`, is then an error.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> result = step("y ~ .", datasets.hald(), f_enter=4)
        >>> result.remove_data()
        >>> result.predict({"x1": [7], "x2": [26]}).round(2).tolist()
        [80.07]
        """
        self._outcome = self._outcome.without_rows()
        self._problem, self._path = self._outcome.problem, self._outcome.path
        self.__dict__.pop("_statsmodels", None)

    def selective_inference(self, alpha: float = 0.05, scale: float | None = None) -> pd.DataFrame:
        """P-values and intervals that allow for the search, for a linear model.

        Parameters
        ----------
        alpha : float
            The intervals cover with probability 1 - alpha, given the terms that were selected.
        scale : float, optional
            The error variance, if it is known. By default it is the `scale` of `step`. Without
            either, the tests allow for an unknown variance.

        Returns
        -------
        DataFrame
            By coefficient: coef, p_value, ci_lower, ci_upper and naive_p_value.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> result = step("y ~ .", datasets.hald())
        >>> result.selective_inference().p_value.round(3).to_dict()
        {'Intercept': 0.004, 'x1': 0.001, 'x2': 0.109, 'x4': 0.83}
        """
        from stepformula.selective import selective_inference

        return selective_inference(
            self._problem, self._fit, self._path, self._outcome.choice, alpha, scale
        )

    def selective_anova(self, scale: float | None = None) -> pd.DataFrame:
        """A test of each selected term as a whole that allows for the search, for a linear model.

        A term is tested after all the others that do not contain it, as in `anova(typ=2)`.

        Parameters
        ----------
        scale : float, optional
            The error variance, if it is known, as in `selective_inference`.

        Returns
        -------
        DataFrame
            By term: df, sum_sq, p_value and naive_p_value.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> result = step("y ~ poly(x1, 2) + x2 + x3 + x4", datasets.hald(), f_enter=4)
        >>> result.selective_anova().df.to_dict()
        {'poly(x1, 2)': 2, 'x4': 1}
        """
        from stepformula.selective import selective_anova

        return selective_anova(self._problem, self._fit, self._path, self._outcome.choice, scale)

    def plot_history(self, ax: Any = None) -> Any:
        """Draw the criterion at each step, on `ax` or on new matplotlib axes, and return them.

        If `choose` or `validation` picked the step, the held-out error is drawn instead.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> ax = step("y ~ .", datasets.hald()).plot_history()
        >>> ax.has_data()
        True
        """
        from stepformula.plots import path

        if self._outcome.choice is not None:
            measure = self._problem.model.held_out_error_name
            return path.plot_held_out_errors(self._outcome.history, measure, self.chosen_step, ax)
        rule = self._path.rule
        column = tables.deciding_column(self._problem.criteria, rule)
        return path.plot_history(self._outcome.history, column, rule, self.chosen_step, ax)

    def plot_coefficients(self, ax: Any = None) -> Any:
        """Draw the coefficients at each step, on `ax` or on new matplotlib axes, and return them.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> ax = step("y ~ .", datasets.hald()).plot_coefficients()
        >>> ax.has_data()
        True
        """
        from stepformula.plots import path

        table, variables = (
            self._outcome.standardised_coefficients(),
            self._problem.sample.design.formula.variables,
        )
        table = table.rename(columns={v.code: v.label for v in variables if v.source is None})
        return path.plot_coefficients(table, self._fit.standardised_scale, self.chosen_step, ax)

    def _of_kind(self, name: str) -> Any:
        """An attribute of the fit, or an error if this kind of model lacks it."""
        fit = self._fit
        if not hasattr(type(fit), name) and name not in vars(fit):
            advice = fit.instead.get(name, fit.instead[""])
            raise UnavailableError(f"{name} does not apply to {fit.model.title}; {advice}.")
        return getattr(fit, name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or hasattr(type(self), name):
            # Python also comes here when a property raises, and has discarded that error.
            return object.__getattribute__(self, name)
        if name in self._fit.own_names:
            return getattr(self._fit, name)
        offered = self._passed_on()
        if name in offered:
            return getattr(self._statsmodels_for(name), name)
        own = [known for known in dir(type(self)) if not known.startswith("_")]
        hint = did_you_mean(name, [*own, *sorted(offered)])
        if name in ("coef", "coef_", "coefficients"):
            hint = " Did you mean 'params'?"
        if name in ("save", "load"):
            hint = " Use pickle to store a result."
        raise AttributeError(f"StepResults has no attribute {name!r}.{hint}")

    def __dir__(self) -> list[str]:
        offered = () if self._problem.sample.rows is None else self._passed_on()
        return sorted({*super().__dir__(), *self._fit.own_names, *offered})

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<StepResults: {truncate_text(self.formula)}>"

    def __str__(self) -> str:
        return brief(self._outcome)

    def _record(self) -> dict[str, Any]:
        return records.outcome_record(self._outcome)

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> "StepResults":
        return cls._of(records.read_outcome(record))

    @classmethod
    def _of(cls, outcome: Outcome) -> "StepResults":
        result = cls(outcome.problem, outcome.path)
        result._outcome = outcome
        return result


def _either(new: Any, exog: Any) -> Any:
    if new is not None and exog is not None:
        raise InputError("exog is another name for new. Give the new rows once.")
    return exog if new is None else new


def outcome_of(result: StepResults) -> Outcome:
    """The problem, the terms and the fit behind a result."""
    return result._outcome


def fitted(problem: Problem, terms: list[int], rule: Rule, reason: str) -> StepResults:
    """The result for a model that was found some other way than by steps."""
    search = Search(problem, terms)
    warn_of_near_aliasing(problem.sample, terms)
    return StepResults(problem, replace(search.path(rule), stop_reason=reason, stepwise=False))
