"""The multinomial logit model, for a response of classes that have no order.

    log(P(class j) / P(class 0)) = X b_j    for each class j but the first

The first class is the reference, as in R's multinom. Each other class has an equation, and a term
enters or leaves all equations at once. The model takes no offset.

A fit's `params` have a column for each equation, as those of statsmodels' MNLogit do. The
likelihood is in `core/likelihoods/multinomial.py` (Agresti 2013, Categorical Data Analysis, 8.1).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.core.engine import EngineFit
from stepformula.core.likelihoods.multinomial import MultinomialLikelihood, class_probabilities
from stepformula.core.newton.engine import NewtonEngine
from stepformula.criteria.compare_models import Criteria
from stepformula.data.response import RawResponse, Response
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.formula.design.design import Design
from stepformula.models.categorical_model import CategoricalModel
from stepformula.models.fits.categorical_fit import CategoricalFit
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.model import Parameters, RowEvents
from stepformula.models.responses.categorical import class_codes, response_classes

if TYPE_CHECKING:
    from statsmodels.base.wrapper import ResultsWrapper

_MAX_COEFFICIENTS = 10_000  # the information matrix is dense, and has the square of this number
# Attributes that fail on statsmodels' own MNLogit results, and so are not offered.
_BROKEN_IN_MNLOGIT = {"get_distribution", "margeff", "t_test_pairwise"}


@dataclass(frozen=True)
class MultinomialModel(CategoricalModel):
    """The multinomial logit model."""

    title = "a multinomial model"
    response_type = "nominal"
    likelihood_class = MultinomialLikelihood
    max_classes = 50

    def read_response(self, raw: RawResponse) -> Response:
        """Return the response as codes of classes. Raise an error if the formula has an offset."""
        formula = raw.formula
        if formula.offsets:
            label = formula.variables[formula.offsets[0]].label
            raise InputError(
                f"offset({label}): a multinomial model has an equation for each class, so one "
                "offset has no meaning. Leave it out, or make it a forced term."
            )
        return super().read_response(raw)

    def check_sample(self, sample: Sample) -> None:
        """Raise an error if the largest model would have too many coefficients to fit."""
        n_columns = min(sample.design.width, int(sample.reduction.nobs))
        n_classes = len(response_classes(sample.design))
        n_coefficients = n_columns * (n_classes - 1)
        if n_coefficients > _MAX_COEFFICIENTS:
            raise InputError(
                f"A multinomial model of {n_classes} classes and {n_columns:,} columns has "
                f"{n_coefficients:,} coefficients, and the limit is {_MAX_COEFFICIENTS:,}. "
                "Merge classes, or offer fewer terms."
            )

    def equation_names(self, design: Design) -> list[str]:
        """Return the names of the equations, which are those of all classes but the first."""
        return [str(name) for name in response_classes(design)[1:]]

    def row_events(self, design: Design, rows: Rows) -> RowEvents:
        """Return, for each class but the reference, whether each row is of that class."""
        codes = np.arange(1, len(response_classes(design)))
        return RowEvents((class_codes(rows) == codes[:, None]).astype(float))

    def criteria(self, sample: Sample) -> Criteria:
        """Return criteria that allow each equation a coefficient for each observation."""
        nobs = sample.reduction.nobs
        n_equations = len(self.present_codes(sample)) - 1
        return Criteria(nobs=nobs, penalty_nobs=nobs, max_parameters=nobs * n_equations)

    def parameters(self, sample: Sample, engine: NewtonEngine) -> Parameters:
        """Return the estimates of a search's current model, which `engine` holds, for all classes.

        A fold or a resample of n observations may lack a class that held-out rows have. That class
        gets a probability of at most 1 / (2 n): its linear predictor is the mean of those of the K
        classes that are present, less log(2 n / K).
        """
        fitted = super().parameters(sample, engine)
        n_classes = len(response_classes(sample.design))
        present = self.present_codes(sample)
        if len(present) == n_classes:
            return fitted

        # A row for every class. That of the fit's reference, the first class present, stays 0.
        columns = np.union1d(fitted.columns, [0])  # column 0 is the constant
        by_class = np.zeros((n_classes, len(columns)))
        fitted_positions = np.searchsorted(columns, fitted.columns)
        by_class[present[1:, None], fitted_positions] = fitted.coefficients

        absent = np.setdiff1d(np.arange(n_classes), present)
        by_class[absent] = by_class[present].mean(axis=0)
        by_class[absent, 0] -= np.log(2 * sample.reduction.nobs / len(present))

        # Class 0 is the reference again, even if it is absent.
        return Parameters(columns, by_class[1:] - by_class[0])

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        return MultinomialFit(self, sample, terms, search_fit)


class MultinomialFit(CategoricalFit):
    """The fit of a multinomial logit model."""

    standardised_unit = ", as log odds ratios"

    @cached_property
    def labels(self) -> pd.Index:
        """The class and the column of each estimate."""
        return pd.MultiIndex.from_product([self.classes[1:], self.column_names])

    def with_labels(self, values: Floats) -> pd.DataFrame:
        """Return a value for each estimate as a table, with a column for each equation."""
        equations = self.classes[1:]
        table = values.reshape(len(equations), len(self.column_names)).T
        return pd.DataFrame(table, self.column_names, equations, copy=True)

    def probabilities(self, predictor: Floats) -> Floats:
        return class_probabilities(predictor)

    def probability_gradients(self, columns: Floats, predictor: Floats) -> Iterator[Floats]:
        """Yield g'S for each class, with g the gradient of its probability and SS' the covariance.

        `columns` has shape (n_columns, n_rows), and `predictor` has a row eta_j for each class j
        but the first, whose eta_0 is 0. A small change in the estimates gives

            d p_j = p_j (d eta_j - the sum over k of p_k d eta_k).
        """
        probabilities = self.probabilities(predictor)[..., None]
        equation_roots = np.split(self.covariance_root, len(predictor))
        equations = list(zip(probabilities[1:], equation_roots))

        # Each equation's d eta is a large array, so it is formed twice rather than kept.
        mean_change = sum(probability * (columns.T @ root) for probability, root in equations)
        yield -probabilities[0] * mean_change
        for probability, root in equations:
            yield probability * (columns.T @ root - mean_change)

    def summary_lines(self) -> tuple[dict[str, str], dict[str, str]]:
        return self.summary_lines_for("Multinomial logit")

    def response_notes(self) -> list[str]:
        """Return a note on the reference class."""
        return [f"Each equation is for the log odds of its class against {self.classes[0]!r}."]

    def to_statsmodels(self, rows: Rows) -> ResultsWrapper:
        """Return this fit as a result of statsmodels' MNLogit on these rows."""
        from stepformula.models.statsmodels import likelihood_results

        return likelihood_results.build_multinomial_results(self, rows)

    def statsmodels_attributes(self) -> set[str]:
        """Return the names of that statsmodels result's attributes, without building it."""
        from stepformula.models.statsmodels import likelihood_results

        return set(dir(likelihood_results.MultinomialResults)) - _BROKEN_IN_MNLOGIT
