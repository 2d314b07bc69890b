"""The proportional-odds model, with the signs and cutpoints of R's polr."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import EngineFit
from stepformula.core.likelihoods import ordinal
from stepformula.core.newton.engine import NewtonEngine
from stepformula.criteria.definitions import Criteria
from stepformula.data.response import RawResponse, Response
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.display.formats import truncate_text
from stepformula.errors import InputError, quote_items
from stepformula.formula.values.levels import FactorValues
from stepformula.models.class_response import ClassFit, ClassModel, classes_of
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.model import Parameters


@dataclass(frozen=True)
class OrdinalModel(ClassModel):
    """logit P(class <= j) is cutpoint j less the linear predictor."""

    title = "an ordinal model"
    response_type = "ordinal"
    absorbs_intercept = True
    most_classes = 1000
    takes_class_counts = True

    def read_response(self, raw: RawResponse) -> Response:
        response = super().read_response(raw)
        names = response.levels or []
        undeclared = isinstance(raw.values, FactorValues) and raw.values.levels.declared is None
        if (undeclared or raw.unordered) and any(isinstance(name, str | bytes) for name in names):
            column = (*raw.formula.variables[raw.formula.response].columns, "y")[0]
            raise InputError(
                f"{raw.subject} has the classes {quote_items(names)}, which have no order. List "
                f"them from lowest to highest, as in data[{column!r}] = "
                f"pd.Categorical(data[{column!r}], [{quote_items(names)}], ordered=True), or pass "
                "family='multinomial'."
            )
        return response

    def of_codes(self, codes: Ints, classes: int, rows: Rows) -> Any:
        return ordinal.OrdinalLikelihood(codes, classes, *rows.observations()[1:])

    def criteria(self, sample: Sample) -> Criteria:
        nobs = sample.reduction.nobs
        return Criteria(nobs, nobs, most=nobs - 2 + len(self.present(sample)))

    def parameters(self, sample: Sample, engine: NewtonEngine) -> Parameters:
        """A class that the sample lacks gets a probability of at most half an observation's."""
        found, classes = super().parameters(sample, engine), len(classes_of(sample.design))
        if len(present := self.present(sample)) == classes:
            return found
        own, n = found.ancillary, sample.reduction.nobs
        padded = np.concatenate([own[:1] - np.log(2 * n), own, own[-1:] + np.log(2 * n)])
        places = np.searchsorted(present, np.arange(classes - 1), "right")
        repeats = np.arange(classes - 1) - np.searchsorted(places, places)
        gap = min(2 / n, np.diff(padded).min() / classes)
        return found._replace(ancillary=padded[places] + gap * repeats)

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        return OrdinalFit(self, sample, terms, search_fit)


class OrdinalFit(ClassFit):
    """Its `params` are the slopes and then the cutpoints."""

    standardised_scale = ", as log odds ratios"

    @cached_property
    def labels(self) -> pd.Index:
        return pd.Index([*self.names[1:], *(f"{a}/{b}" for a, b in pairwise(self.classes))])

    @property
    def thresholds(self) -> pd.Series:
        return self.params.iloc[len(self.names) - 1 :]

    def probabilities(self, predictor: Floats) -> Floats:
        return ordinal.class_probabilities(predictor, self.ancillary)

    def probability_spreads(self, columns: Floats, predictor: Floats) -> Iterator[Floats]:
        of_slopes, of_cutpoints = np.split(self.spread, [len(columns) - 1])
        of_predictor = columns[1:].T @ of_slopes
        below = np.zeros_like(of_predictor)
        for cutpoint, own in zip(self.ancillary, of_cutpoints):
            density = expit(cutpoint - predictor) * expit(predictor - cutpoint)
            up_to = density[:, None] * (own - of_predictor)
            yield up_to - below
            below = up_to
        yield -below

    def description(self) -> tuple[dict[str, str], dict[str, str]]:
        return self.described("Proportional odds")

    def notes(self) -> list[str]:
        order = truncate_text(" < ".join(map(str, self.classes)))
        return [f"The classes are {order}. A positive slope favours the higher.", *super().notes()]

    def twin(self, rows: Rows) -> Any:
        from stepformula.models.statsmodels import likelihood_results

        return likelihood_results.ordered(self, rows)

    def twin_names(self) -> set[str]:
        from stepformula.models.statsmodels import likelihood_results

        return set(dir(likelihood_results.OrderedResults)) - {"summary2"}
