"""The interface between a kind of model, such as linear or Cox, and the rest of the package.

Searches, resampling and results do not test which kind of model they have. They call the methods
of `Model` and read the capabilities that it declares, which its docstring lists.

A search compares models by their *loss*: the residual sum of squares of a linear model, or the
deviance of any other. The data is a `Sample`, and its `Design` says how the formula's terms are
coded as the columns of X.

To add a kind of model, write a module in `kinds/` that subclasses `RowModel` (independent rows with
one linear predictor) or `LikelihoodModel` (any other likelihood), and enter the class in
`families.KINDS`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import Engine, EngineFit
from stepformula.core.pooling.table_fits import TableFitter
from stepformula.criteria.compare_models import Criteria
from stepformula.criteria.rule import Rule
from stepformula.data.response import ResponseReader
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.formula.design.design import Design
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.hypothesis_tests import TestSettings

ResponseType = Literal["numeric", "binary", "ordinal", "nominal", "survival"]


class Parameters(NamedTuple):
    """The estimates of one fitted model, on the scale of the design's own columns.

    Attributes
    ----------
    columns : shape (n_columns,)
        Linearly independent columns of the design that span the model.
    coefficients : shape (n_equations, n_columns)
        The coefficients of those columns, with a row for each linear predictor.
    ancillary : shape (n_ancillary,)
        The parameters that multiply no column, such as an ordinal model's cutpoints.
    predict_random
        For a mixed model, a function that gives what its random effects add to some rows' linear
        predictor.
    """

    columns: Ints
    coefficients: Floats
    ancillary: Floats = np.empty(0)
    predict_random: Callable[[Rows], Floats] | None = None


class RowEvents(NamedTuple):
    """What a report counts in each row, besides the row itself.

    Attributes
    ----------
    events : shape (n_equations, n_rows), or None
        The row's deaths, successes or count, or for each equation whether it has that class.
    trials : shape (n_rows,), or None
        The number of trials of a grouped binomial response.
    """

    events: Floats | None = None
    trials: Floats | None = None


@dataclass(frozen=True)
class Model(ResponseReader, ABC):
    """A kind of model with its settings. It holds no data, and is given a `Sample` to work on.

    A subclass is a frozen dataclass. Its fields are its settings, and are stored with a result
    under their names. It declares its capabilities by overriding the class attributes below, whose
    defaults suit a likelihood of independent rows that are held in memory. The base class
    `ResponseReader` has the attributes that affect how the formula is read.

    Attributes
    ----------
    testing
        The tests that decide entry and removal, and the type of covariance.
    title
        The kind's name in messages, as in "does not apply to a linear model".
    divergence_advice
        The sentence that ends the warning about a term whose fit does not converge.
    held_out_error_name
        What tables and plots call the mean loss on held-out rows.
    response_type
        The type of response, such as "binary", which decides the measures of performance that
        `validate()` reports. A kind that leaves this as None cannot be used with `validate()`.
    own_options
        The options that only this kind accepts. Each is also one of its fields.
    accepts_scale_option
        Whether the option `scale`, a known variance or dispersion, applies.
    defaults_to_tests
        Whether a search that starts from a fit of this kind goes by p-values unless it is given
        a criterion, as suits a model that has no true likelihood.
    default_test
        The test of a search by tests, if the user names none.
    wald_test_name
        What messages call its Wald test, as in "by the Wald test".
    is_penalised
        Whether the estimates maximise a likelihood with a penalty. The tests are then called
        penalised, and the calibration slope on the fitted rows is not 1.
    has_information_criteria
        Whether any two models of a sample compare by their likelihoods. If not, only tests can
        choose between models, and subsets cannot be ranked.
    is_linear
        Whether it is the linear model, with or without random terms, and not a generalised one.
    has_random_terms
        Whether it is a mixed model, whose linear predictor has random effects too.
    fits_from_reduction
        Whether a fit needs only the reduction, a small matrix with the same cross-products as
        [1 | X | y], and not the rows. Such a model can be fitted from `Moments`, and from chunks of
        data that are read once.
    fits_by_rereading_chunks
        Whether it can be fitted to data in chunks, by reading them all again in each iteration.
    can_absorb_factor
        Whether a forced factor of many levels can be removed by centring within its levels,
        instead of being coded as columns.
    loss_is_sum_of_squares
        Whether the loss is the residual sum of squares. Searches of subsets then compare models
        by that sum, and need no likelihood.
    loss_couples_rows
        Whether the loss is not a sum over rows, as when rows share Cox's risk sets. The loss of
        a held-out fold is then the loss of all rows less that of the training rows.
    has_leverage
        Whether each row has a leverage, which the HC2 and HC3 covariances need.
    has_batched_resampling
        Whether the searches of many resamples can run together on stacked cross-products.
    has_selective_inference
        Whether the tests and intervals that condition on the selection apply.
    """

    testing: TestSettings = field(default=TestSettings(), kw_only=True)

    title: ClassVar[str]
    divergence_advice: ClassVar[str] = "Try another link, or force or exclude the term."
    held_out_error_name: ClassVar[str] = "mean deviance"

    own_options: ClassVar[tuple[str, ...]] = ()
    accepts_scale_option: ClassVar[bool] = False
    defaults_to_tests: ClassVar[bool] = False
    default_test: ClassVar[str] = "lr"
    wald_test_name: ClassVar[str] = "Wald"

    is_penalised: ClassVar[bool] = False
    has_information_criteria: ClassVar[bool] = True
    is_linear: ClassVar[bool] = False
    has_random_terms: ClassVar[bool] = False

    fits_from_reduction: ClassVar[bool] = False
    fits_by_rereading_chunks: ClassVar[bool] = False
    can_absorb_factor: ClassVar[bool] = False

    loss_is_sum_of_squares: ClassVar[bool] = False
    loss_couples_rows: ClassVar[bool] = False

    has_leverage: ClassVar[bool] = True
    has_batched_resampling: ClassVar[bool] = False
    has_selective_inference: ClassVar[bool] = False

    @property
    def response_type(self) -> ResponseType | None:
        """The type of response. It is a property because in a GLM it depends on the family."""
        return None

    @property
    def inference_needs_rows(self) -> bool:
        """Whether fitting and testing need the rows, as all but non-robust least squares do."""
        return not self.fits_from_reduction or self.testing.cov_type is not None

    @property
    def description(self) -> str:
        """The kind's name in a report, which for a GLM also tells its family and link."""
        return self.title

    @property
    def effect_ratio(self) -> str | None:
        """The name for the exponential of a coefficient, such as "odds ratio", if it has one."""
        return None

    def row_events(self, design: Design, rows: Rows) -> RowEvents:
        """Return the events in each of these rows, if the response has any to count."""
        return RowEvents()

    def separation_remedy(self, sample: Sample) -> str:
        """Return a sentence that names a model with finite estimates for this sample, or ""."""
        return ""

    def check_sample(self, sample: Sample) -> None:
        """Raise an error if the model cannot be estimated, as when the response is constant."""

    def check_held_out(self, design: Design, rows: Rows, subject: str) -> None:
        """Raise an error, which starts with `subject`, if held-out rows cannot score a model."""

    def check_rule(self, rule: Rule) -> None:
        """Raise an error if this kind of model does not have the rule's criterion."""
        if rule.criterion in ("f", "cp", "adjr2"):
            thresholds = " (f_enter, f_remove)" if rule.criterion == "f" else ""
            raise InputError(
                f"family: criterion={rule.criterion!r}{thresholds} is for least squares and does "
                f"not apply to {self.title}. Use 'aic', 'aicc', 'bic', a penalty, or 'p' with "
                "p_enter and p_remove."
            )

    def check_testing(self) -> None:
        """Raise an error if this kind of model lacks the test or the covariance in `testing`."""
        if self.testing.cov_type in ("HC2", "HC3") and not self.has_leverage:
            raise InputError(
                f"cov_type={self.testing.cov_type!r} needs each row's leverage, which "
                f"{self.title} does not define. Use 'HC0', 'HC1' or 'cluster'."
            )

    def criteria(self, sample: Sample) -> Criteria:
        """Return the information criteria and tests that compare models of this sample."""
        return Criteria(nobs=sample.reduction.nobs, penalty_nobs=sample.reduction.nobs)

    def total_weight(self, rows: Rows) -> float:
        """Return the divisor that turns the total loss on these rows into their mean error."""
        weights = rows.combined_weights
        return float(len(rows) if weights is None else weights.sum())

    def format_formula(self, design: Design, terms: Iterable[int]) -> str:
        """Return the formula of the model with these terms, such as "y ~ a + b"."""
        response = design.formula.variables[design.formula.response].code
        return f"{response} ~ {design.terms_code(terms)}"

    @abstractmethod
    def engine(self, sample: Sample) -> Engine:
        """Return a new engine, whose current model has no terms.

        An engine holds the current model of a search, and computes the loss that adding or
        removing each term would give.
        """

    @abstractmethod
    def table_fitter(self, sample: Sample) -> TableFitter:
        """Return an object that fits any columns to this sample, which is one imputed table."""

    @abstractmethod
    def parameters(self, sample: Sample, engine: Any) -> Parameters:
        """Return the estimates of the current model of an engine that `self.engine` made."""

    @abstractmethod
    def held_out_losses(
        self, design: Design, rows: Rows, linear_predictors: Floats, ancillary: list[Floats]
    ) -> Iterable[float]:
        """Return the total loss of each of several fitted models on the same rows.

        Parameters
        ----------
        design
            The design that the models were fitted with.
        rows
            The rows to score, with their response, offset and weights.
        linear_predictors : shape (n_models, n_equations, n_rows)
            Each model's linear predictors, without the offset.
        ancillary
            Each model's `Parameters.ancillary`.
        """

    @abstractmethod
    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        """Return the full fit of these terms, given the loss and rank that the search found."""
