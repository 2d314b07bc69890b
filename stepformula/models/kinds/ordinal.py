"""The proportional-odds model, for a response of ordered classes (McCullagh 1980).

    logit P(class <= j) = cutpoint_j - (offset + X b)    for each class j but the last

The cutpoints take the place of an intercept. The signs are those of R's polr, so a positive slope
favours the higher classes. A fit's `params` are the slopes and then the cutpoints.

The likelihood is in `core/likelihoods/ordinal.py`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import expit

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import EngineFit
from stepformula.core.likelihoods.ordinal import OrdinalLikelihood, class_probabilities
from stepformula.core.newton.engine import NewtonEngine
from stepformula.criteria.compare_models import Criteria
from stepformula.data.response import RawResponse, Response
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.display.formats import truncate_text
from stepformula.errors import InputError, quote_items
from stepformula.formula.values.levels import FactorValues
from stepformula.models.categorical_model import CategoricalModel
from stepformula.models.fits.categorical_fit import CategoricalFit
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.model import Parameters
from stepformula.models.responses.categorical import response_classes

if TYPE_CHECKING:
    from statsmodels.base.wrapper import ResultsWrapper


@dataclass(frozen=True)
class OrdinalModel(CategoricalModel):
    """The proportional-odds model."""

    title = "an ordinal model"
    response_type = "ordinal"
    absorbs_intercept = True
    likelihood_class = OrdinalLikelihood
    max_classes = 1000

    def read_response(self, raw: RawResponse) -> Response:
        """Return the response as codes of classes. Raise an error for text that has no order."""
        response = super().read_response(raw)
        classes = response.levels or []

        is_text = any(isinstance(name, str | bytes) for name in classes)
        is_undeclared = isinstance(raw.values, FactorValues) and raw.values.levels.declared is None
        if is_text and (is_undeclared or raw.unordered):
            table_columns = raw.formula.variables[raw.formula.response].columns
            column = next(iter(table_columns), "y")
            raise InputError(
                f"{raw.subject} has the classes {quote_items(classes)}, which have no order. List "
                f"them from lowest to highest, as in data[{column!r}] = "
                f"pd.Categorical(data[{column!r}], [{quote_items(classes)}], ordered=True), or "
                "pass family='multinomial'."
            )
        return response

    def criteria(self, sample: Sample) -> Criteria:
        """Return criteria that allow n - 1 slopes beside the K - 1 cutpoints of K classes."""
        nobs = sample.reduction.nobs
        n_cutpoints = len(self.present_codes(sample)) - 1
        return Criteria(nobs=nobs, penalty_nobs=nobs, max_parameters=nobs - 1 + n_cutpoints)

    def parameters(self, sample: Sample, engine: NewtonEngine) -> Parameters:
        """Return the estimates of a search's current model, which `engine` holds, for all classes.

        A fold or a resample may lack a class that held-out rows have. Cutpoints are added for it.
        """
        fitted = super().parameters(sample, engine)
        n_classes = len(response_classes(sample.design))
        present = self.present_codes(sample)
        if len(present) == n_classes:
            return fitted
        cutpoints = _insert_cutpoints(fitted.ancillary, present, n_classes, sample.reduction.nobs)
        return fitted._replace(ancillary=cutpoints)

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        return OrdinalFit(self, sample, terms, search_fit)


def _insert_cutpoints(cutpoints: Floats, present: Ints, n_classes: int, nobs: float) -> Floats:
    """Return cutpoints for all classes, which give each absent class a small probability.

    An absent class between two others gets a width of at most 2 / nobs. The logistic density is
    at most 1/4, so its probability is at most 1 / (2 nobs). An absent class at either end starts
    log(2 nobs) beyond the outermost cutpoint.

    Parameters
    ----------
    cutpoints : shape (n_present - 1,)
        The fitted cutpoints, between the classes that are present.
    present : shape (n_present,)
        The codes of those classes, in ascending order.
    n_classes, nobs
        The number of all classes, and of the observations that were fitted.

    Returns
    -------
    ndarray, shape (n_classes - 1,)
    """
    end_gap = np.log(2 * nobs)
    padded = np.concatenate([cutpoints[:1] - end_gap, cutpoints, cutpoints[-1:] + end_gap])

    # The cutpoint above class j is padded[places[j]], where places[j] counts the classes up to j
    # that are present.
    lower_classes = np.arange(n_classes - 1)
    places = np.searchsorted(present, lower_classes, "right")

    # An absent class repeats the place of the class below it, so repeats are moved apart.
    n_earlier_repeats = lower_classes - np.searchsorted(places, places)
    width = min(2 / nobs, np.diff(padded).min() / n_classes)
    return padded[places] + width * n_earlier_repeats


class OrdinalFit(CategoricalFit):
    """The fit of a proportional-odds model. Its ancillary parameters are the cutpoints."""

    standardised_unit = ", as log odds ratios"

    @cached_property
    def labels(self) -> pd.Index:
        """The names of the slopes, and then of the cutpoints, such as "low/high"."""
        cutpoint_labels = [f"{lower}/{upper}" for lower, upper in pairwise(self.classes)]
        return pd.Index([*self.column_names[1:], *cutpoint_labels])

    @property
    def thresholds(self) -> pd.Series:
        """The cutpoints."""
        n_slopes = len(self.column_names) - 1
        return self.params.iloc[n_slopes:]

    def probabilities(self, predictor: Floats) -> Floats:
        return class_probabilities(predictor, self.ancillary)

    def probability_gradients(self, columns: Floats, predictor: Floats) -> Iterator[Floats]:
        """Yield g'S for each class, with g the gradient of its probability and SS' the covariance.

        `columns` has shape (n_columns, n_rows), with the constant first. With eta the linear
        `predictor` and f the logistic density, a small change in the estimates gives

            d P(class <= j) = f(cutpoint_j - eta) (d cutpoint_j - d eta).

        A class's probability is the difference of two such cumulative probabilities.
        """
        n_slopes = len(columns) - 1
        slope_root, cutpoint_root = np.split(self.covariance_root, [n_slopes])
        predictor_change = columns[1:].T @ slope_root

        change_below = np.zeros_like(predictor_change)
        for cutpoint, cutpoint_change in zip(self.ancillary, cutpoint_root):
            density = expit(cutpoint - predictor) * expit(predictor - cutpoint)
            cumulative_change = density[:, None] * (cutpoint_change - predictor_change)
            yield cumulative_change - change_below
            change_below = cumulative_change
        yield -change_below  # the last class's cumulative probability is always 1

    def summary_lines(self) -> tuple[dict[str, str], dict[str, str]]:
        return self.summary_lines_for("Proportional odds")

    def response_notes(self) -> list[str]:
        """Return a note on the order of the classes."""
        order = truncate_text(" < ".join(map(str, self.classes)))
        return [f"The classes are {order}. A positive slope favours the higher."]

    def to_statsmodels(self, rows: Rows) -> ResultsWrapper:
        """Return this fit as a result of statsmodels' OrderedModel on these rows."""
        from stepformula.models.statsmodels import likelihood_results

        return likelihood_results.build_ordinal_results(self, rows)

    def statsmodels_attributes(self) -> set[str]:
        """Return the names of that statsmodels result's attributes, without building it."""
        from stepformula.models.statsmodels import likelihood_results

        return set(dir(likelihood_results.OrderedResults)) - {"summary2"}
