"""What the fits of all kinds of model have in common: named coefficients and their errors."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import special

from stepformula.core.arrays import Bools, Floats, Ints, column_norms
from stepformula.core.engine import EngineFit
from stepformula.core.least_squares.aliasing import find_dependencies
from stepformula.criteria.definitions import Figures
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.display.formats import format_number, format_p_value
from stepformula.errors import InputError, UnavailableError
from stepformula.models.prediction.aliased_columns import Aliasing, absent_margins
from stepformula.options import check_number


class ModelFit(ABC):
    """Some terms, fitted in patsy's coding. Everything is computed when first asked for.

    A result shows a fit's attributes under the same names, which are statsmodels'.
    """

    use_t = False  # the kind's own choice, unless the search started from a fit with another
    instead: ClassVar[dict[str, str]]  # advice by figure that this kind lacks; "" for any other
    # The cached properties that need the rows, and are kept, by these names, when those go.
    from_rows: ClassVar[tuple[str, ...]] = ("coefficients", "spread")
    standardised_scale: ClassVar[str] = ", on the link's scale"
    scales: ClassVar[tuple[str, ...]] = ("mean", "linear")  # of `predict`, its default first
    own_names: ClassVar[tuple[str, ...]] = ()  # further attributes that a result passes on

    def __init__(self, model: Any, sample: Sample, terms: list[int], search_fit: EngineFit) -> None:
        """`model` is the `Model` that made this fit, and `search_fit` has the engine's figures."""
        self.model = model
        self.sample = sample
        self.terms = terms
        self.search_fit = search_fit
        self.subterms = sample.design.subterms(terms)
        self.pieces = [subterm.product for subterm in self.subterms]
        self.names = [name for subterm in self.subterms for name in subterm.names]
        self.nobs = float(sample.reduction.nobs)
        self.df_resid = self.nobs - search_fit.rank
        if model.testing.use_t is not None:
            self.use_t = model.testing.use_t

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t tests, and the denominator's in F tests."""
        return self.model.testing.test_df(self.sample.n_clusters) or self.df_resid

    @property
    @abstractmethod
    def coefficients(self) -> Floats:
        """The coefficients of the columns in `names`."""

    @property
    @abstractmethod
    def spread(self) -> Floats:
        """S such that the covariance of the `estimates` is SS'."""

    @property
    def estimates(self) -> Floats:
        """The entries of `params`, which have the `labels`."""
        return self.coefficients

    @property
    @abstractmethod
    def scale(self) -> float:
        """The residual variance or the dispersion."""

    @property
    @abstractmethod
    def llf(self) -> float:
        """The log-likelihood."""

    @abstractmethod
    def description(self) -> tuple[dict[str, str], dict[str, str]]:
        """The two sides of the summary's first table: what the model is, and how well it fits."""

    def counts(self) -> dict[str, str]:
        """The summary's lines on observations and degrees of freedom."""
        return {
            "No. Observations": f"{self.nobs:.0f}",
            "Df Residuals": f"{self.df_resid:.0f}",
            "Df Model": f"{self.df_model:.0f}",
        }

    def notes(self) -> list[str]:
        """What the summary should say of this fit, below its tables."""
        return []

    def criterion_lines(self) -> dict[str, float]:
        """The summary's lines on the likelihood and the information criteria."""
        return {"Log-Likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}

    def further_tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        """Tables of text, by title, that the summary shows after the coefficients."""
        return {}

    def coding_note(self, subject: str) -> list[str]:
        """The note on which of two levels is coded 1, if the response has levels."""
        design = self.sample.design
        if design.response_levels is None:
            return []
        other, event = (repr(v) if isinstance(v, str) else str(v) for v in design.response_levels)
        label = design.formula.variables[design.formula.response].label
        return [f"{subject} {label} = {event}, as against {other}."]

    def intercept_line(self) -> dict[str, tuple[int, float]]:
        """The intercept's df and change in loss, if a type 3 analysis shows them."""
        return {}

    def anova_table(self, table: pd.DataFrame, kind: int) -> pd.DataFrame:
        """An analysis of deviance of this type, in the form usual for this kind of model."""
        return table

    def prediction_results(self, rows: Rows, weights: Any) -> Any:
        """Predictions with their standard errors, in statsmodels' object for them."""
        raise UnavailableError(f"get_prediction() does not apply to {self.model.title}.")

    def twin(self, rows: Rows) -> Any:
        """This fit as a statsmodels result on these rows."""
        raise UnavailableError(f"statsmodels has no counterpart of {self.model.title}.")

    def twin_names(self) -> set[str]:
        """The attributes that the twin will have, found without building it."""
        return set()

    def mean(self, predictor: Floats) -> Floats:
        """From the linear predictor, offset included, to the scale of the response."""
        return predictor

    def factor(self) -> Floats:
        """A factor of this model's columns and the response."""
        design, reduction = self.sample.design, self.sample.reduction
        positions = design.column_positions(self.pieces)
        if positions is not None:
            return reduction.uncentred(np.append(positions, -1))
        whole = reduction.uncentred()
        return np.column_stack([whole[:, :-1] @ design.recoding_matrix(self.pieces), whole[:, -1]])

    @cached_property
    def independent(self) -> Ints:
        """Independent columns of the design that span this model."""
        basis = self.sample.least_squares_engine(self.sample.term_columns.columns(self.terms)).basis
        return np.array([0] * self.sample.design.formula.intercept + basis, dtype=np.intp)

    @property
    def aliased(self) -> int:
        """How many of the model's columns repeat the others."""
        return len(self.names) - self.search_fit.rank

    @cached_property
    def aliasing(self) -> Aliasing | None:
        """How predictions leave out the aliased columns; None if there are none to leave out."""
        if self.aliased or absent_margins(self.sample.design, self.terms):
            return Aliasing(self.sample, self.terms)
        return None

    @cached_property
    def without_aliased(self) -> Floats:
        """The map from `coefficients` to those of the columns of `aliasing`."""
        assert self.aliasing is not None
        return self.aliasing.recoding(self.factor()[:, :-1])

    @cached_property
    def estimable_columns(self) -> Bools:
        """Whether the data determines the coefficient of each column in `names`."""
        if not self.aliased:
            return np.ones(len(self.names), bool)
        design = self.sample.design
        intercept = design.formula.intercept
        pieces = self.pieces if intercept else [(), *self.pieces]
        reduction = self.sample.reduction.recode_with_zeros(design.recoding_matrix(pieces))
        slopes = np.arange(1, len(reduction.origin) - 1)
        return find_dependencies(reduction, intercept, slopes).estimable[0 if intercept else 1 :]

    @property
    def estimable(self) -> Bools:
        """Whether the data determines each of the `estimates`.

        Cutpoints stand for the constant that an ordinal model absorbs, and share its fate.
        """
        absorbed = self.model.absorbs_intercept
        equations = len(self.model.equations(self.sample.design))
        coefficients = np.tile(self.estimable_columns[int(absorbed) :], equations)
        others = len(self.estimates) - len(coefficients)
        return np.append(coefficients, np.full(others, not absorbed or self.estimable_columns[0]))

    def basis(self) -> Floats | None:
        """A factor of independent columns with the same span, if the model's own are dependent."""
        return self.sample.reduction.uncentred(self.independent) if self.aliased else None

    @property
    def df_model(self) -> float:
        return float(self.search_fit.rank - self.search_fit.has_constant)

    @property
    def cov_type(self) -> str:
        return self.model.testing.cov_type or "nonrobust"

    @property
    def response_spread(self) -> float:
        """The standard deviation that a standardised coefficient is measured in."""
        return 1.0

    def standardised(self) -> pd.Series:
        """Each slope times its column's standard deviation, over the response's if it has one."""
        # Below its first row, the factor is one of the centred columns.
        spreads = column_norms(self.factor()[1:, :-1]) / abs(self.sample.reduction.factor[0, 0])
        design, slopes = self.sample.design, np.atleast_2d(self.coefficients * spreads)
        first, equations = int(design.formula.intercept), self.model.equations(design)
        names = [f"{e}: {name}" if e else name for e in equations for name in self.names[first:]]
        return pd.Series(slopes[:, first:].ravel() / self.response_spread, names)

    @cached_property
    def labels(self) -> pd.Index:
        return pd.Index(self.names[self.model.absorbs_intercept :])

    @cached_property
    def errors(self) -> Floats:
        return np.hypot.reduce(self.spread, axis=1, initial=0.0)

    def shaped(self, values: Floats) -> Any:
        """A value for each estimate, labelled as statsmodels labels them."""
        return pd.Series(values, self.labels, copy=True)

    def predictions(self, index: pd.Index, predictor: Floats, which: str) -> Any:
        """What `predict` returns for these values of the linear predictor."""
        return pd.Series(self.mean(predictor) if which == "mean" else predictor, index, copy=True)

    @property
    def params(self) -> pd.Series:
        return self.shaped(self.estimates)

    @property
    def bse(self) -> pd.Series:
        return self.shaped(self.errors)

    @property
    def _ratios(self) -> Floats:
        with np.errstate(all="ignore"):
            return self.estimates / self.errors

    @property
    def _p_values(self) -> Floats:
        lower = -np.abs(self._ratios)
        return 2 * (
            special.stdtr(self.df_resid_inference, lower) if self.use_t else special.ndtr(lower)
        )

    @property
    def tvalues(self) -> pd.Series:
        return self.shaped(self._ratios)

    @property
    def pvalues(self) -> pd.Series:
        return self.shaped(self._p_values)

    def quantile(self, alpha: Any) -> float:
        """How many standard errors a two-sided interval reaches."""
        if not 0 < check_number("alpha", alpha) < 1:
            raise InputError(
                f"alpha: expected a number between 0 and 1, such as 0.05, not {alpha}."
            )
        tail = alpha / 2
        return -float(
            special.stdtrit(self.df_resid_inference, tail) if self.use_t else special.ndtri(tail)
        )

    def conf_int(self, alpha: float) -> pd.DataFrame:
        reach = self.quantile(alpha) * self.errors
        return pd.DataFrame({0: self.estimates - reach, 1: self.estimates + reach}, self.labels)

    def coefficient_table(self, alpha: float) -> pd.DataFrame:
        """The summary's table of coefficients, as text."""
        (lower, upper), test = self.conf_int(alpha).to_numpy().T, "t" if self.use_t else "z"
        columns = {
            "coef": map(format_number, self.estimates),
            "std err": map(format_number, self.errors),
            test: (format_number(value, 3) for value in self._ratios),
            f"P>|{test}|": map(format_p_value, self._p_values),
            f"[{alpha / 2:g}": map(format_number, lower),
            f"{1 - alpha / 2:g}]": map(format_number, upper),
        }
        names = [": ".join(map(str, n)) if isinstance(n, tuple) else n for n in self.labels]
        table = pd.DataFrame({name: list(cells) for name, cells in columns.items()}, names)
        return self.with_inestimable_marked(table)

    def with_inestimable_marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of text by estimate, with no errors or tests for those that are not estimable."""
        if self.aliased:
            inestimable = np.flatnonzero(~self.estimable)
            table.iloc[inestimable, 1] = "not estimable"
            table.iloc[inestimable, 2:] = ""
        return table

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self.spread @ self.spread.T, self.labels, self.labels)

    @property
    def aic(self) -> float:
        return self._penalised("aic")

    @property
    def bic(self) -> float:
        return self._penalised("bic")

    def _penalised(self, criterion: str) -> float:
        penalty = self.model.criteria(self.sample).penalty(
            criterion, Figures(0, self.search_fit.rank)
        )
        return float(-2 * self.llf + penalty)

    @cached_property
    def predictor(self) -> Floats:
        """The linear predictor of the rows used, with the offset."""
        rows = self.sample.require_table_rows("A value for each row")
        predictor = rows.combination(self.sample.design, self.pieces, self.coefficients)
        offset = rows.get("offset")
        return predictor if offset is None else predictor + offset

    @property
    def fittedvalues(self) -> pd.Series:
        index = self.sample.require_table_rows("fittedvalues").index
        return self.predictions(index, self.predictor, self.scales[0])

    @property
    def resid(self) -> pd.Series:
        return self.sample.require_rows("resid").get("response") - self.fittedvalues
