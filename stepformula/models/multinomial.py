"""The multinomial logit model, with the first class as the reference, as in R's multinom."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import EngineFit
from stepformula.core.likelihoods import multinomial
from stepformula.core.newton.engine import NewtonEngine
from stepformula.criteria.definitions import Criteria
from stepformula.data.response import RawResponse, Response
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.formula.design.design import Design
from stepformula.models.class_response import ClassFit, ClassModel, classes_of
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.model import Parameters

_MOST_COEFFICIENTS = 10_000  # in a model, whose information matrix is dense
_BROKEN_IN_MNLOGIT = {"get_distribution", "margeff", "t_test_pairwise"}


@dataclass(frozen=True)
class MultinomialModel(ClassModel):
    """Each other class has an equation for its log odds, and a term moves in all at once."""

    title = "a multinomial model"
    response_type = "nominal"
    most_classes = 50
    takes_class_counts = True

    def read_response(self, raw: RawResponse) -> Response:
        if offsets := [raw.formula.variables[v].label for v in raw.formula.offsets]:
            raise InputError(
                f"offset({offsets[0]}): a multinomial model has an equation for each class, so one "
                "offset has no meaning. Leave it out, or make it a forced term."
            )
        return super().read_response(raw)

    def check_sample(self, sample: Sample) -> None:
        columns = min(sample.design.width, int(sample.reduction.nobs))
        if columns * (others := len(classes_of(sample.design)) - 1) > _MOST_COEFFICIENTS:
            raise InputError(
                f"A multinomial model of {others + 1} classes and {columns:,} columns has "
                f"{columns * others:,} coefficients, and the limit is {_MOST_COEFFICIENTS:,}. "
                "Merge classes, or offer fewer terms."
            )

    def equations(self, design: Design) -> list[str]:
        return [str(name) for name in classes_of(design)[1:]]

    def of_codes(self, codes: Ints, classes: int, rows: Rows) -> Any:
        return multinomial.MultinomialLikelihood(codes, classes, *rows.observations()[1:])

    def criteria(self, sample: Sample) -> Criteria:
        nobs = sample.reduction.nobs
        return Criteria(nobs, nobs, most=nobs * (len(self.present(sample)) - 1))

    def parameters(self, sample: Sample, engine: NewtonEngine) -> Parameters:
        """A class that the sample lacks gets a probability of at most half an observation's."""
        found, classes = super().parameters(sample, engine), len(classes_of(sample.design))
        if len(present := self.present(sample)) == classes:
            return found
        columns = np.union1d(found.columns, [0])
        every = np.zeros((classes, len(columns)))
        every[present[1:, None], np.searchsorted(columns, found.columns)] = found.coefficients
        lacking = np.setdiff1d(np.arange(classes), present)
        every[lacking] = every[present].mean(axis=0)
        every[lacking, 0] -= np.log(2 * sample.reduction.nobs / len(present))
        return Parameters(columns, every[1:] - every[0])

    def fit(self, sample: Sample, terms: list[int], search_fit: EngineFit) -> ModelFit:
        return MultinomialFit(self, sample, terms, search_fit)


class MultinomialFit(ClassFit):
    """Its `params` have a column for each class but the first, as statsmodels' MNLogit's do."""

    standardised_scale = ", as log odds ratios"

    @cached_property
    def labels(self) -> pd.Index:
        return pd.MultiIndex.from_product([self.classes[1:], self.names])

    def shaped(self, values: Floats) -> pd.DataFrame:
        classes = self.classes[1:]
        table = values.reshape(len(classes), len(self.names)).T
        return pd.DataFrame(table, self.names, classes, copy=True)

    def probabilities(self, predictor: Floats) -> Floats:
        return multinomial.class_probabilities(predictor)

    def probability_spreads(self, columns: Floats, predictor: Floats) -> Iterator[Floats]:
        chances = self.probabilities(predictor)[..., None]
        blocks = np.split(self.spread, len(predictor))
        mean = sum(chance * (columns.T @ block) for chance, block in zip(chances[1:], blocks))
        yield -chances[0] * mean
        for chance, block in zip(chances[1:], blocks):
            yield chance * (columns.T @ block - mean)

    def description(self) -> tuple[dict[str, str], dict[str, str]]:
        return self.described("Multinomial logit")

    def notes(self) -> list[str]:
        note = f"Each equation is for the log odds of its class against {self.classes[0]!r}."
        return [note, *super().notes()]

    def twin(self, rows: Rows) -> Any:
        from stepformula.models.statsmodels import likelihood_results

        return likelihood_results.multinomial(self, rows)

    def twin_names(self) -> set[str]:
        from stepformula.models.statsmodels import likelihood_results

        return set(dir(likelihood_results.MultinomialResults)) - _BROKEN_IN_MNLOGIT
