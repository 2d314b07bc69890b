"""The estimates of several models, averaged by weight (Burnham and Anderson 2002, chapter 4).

A model whose criterion is delta above the best has the Akaike weight w, proportional to
exp(-delta / 2). If the models estimate a parameter as b with standard error se, then

    mean = sum(w b),    standard error = sqrt(sum(w (se² + (b - mean)²))).

The *full* average takes b = se = 0 where a model lacks the parameter. The *conditional* average is
over the models that have it, with their weights scaled to add up to 1.

`keys` are the models' values of the criterion. An *ancillary* parameter is one that multiplies no
column, such as an ordinal model's cutpoint. A multinomial model has several *equations*, each with
its own coefficients, and any other model has one.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.models.fits.model_fit import ModelFit
from stepformula.search.problem import Problem
from stepformula.subsets.averaging.caveats import describe_caveats

_COLUMNS = ["params", "bse", "conditional_params", "conditional_bse"]

# What identifies a parameter in every model, and sorts the table: (equation, (term, order of first
# appearance), column name). Ancillary parameters follow the last equation, and have no column name.
# These are plain tuples because one is made for each parameter of up to 100,000 models.
_Parameter = tuple[int, tuple[int, int], str]


class Averages(NamedTuple):
    """The averaged estimates, and what prediction needs of each model's fit."""

    estimates: pd.DataFrame  # a row for each parameter: params and bse, full and conditional
    coefficients: Floats  # those of all the models, one model after another
    ancillary: Floats  # (models, parameters): those that belong to no column, such as thresholds
    caveats: list[str]  # warnings about averages that are NaN or hard to interpret
    # For mixed models whose rows were removed, each fit's `random_part_record`.
    random_parts: Sequence[dict[str, Any]] = ()

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Averages":
        """Make averages from a stored record."""
        return cls(
            estimates=record["estimates"],
            coefficients=record["coefficients"],
            ancillary=record["ancillary"],
            caveats=record["doubts"],
            random_parts=record.get("random_parts", ()),  # earlier formats lack the key
        )

    def to_record(self) -> dict[str, Any]:
        """Return the fields under the keys by which they are stored in users' files."""
        return {
            "estimates": self.estimates,
            "coefficients": self.coefficients,
            "ancillary": self.ancillary,
            "doubts": self.caveats,
            "random_parts": self.random_parts,
        }


def criterion_deltas(keys: Floats) -> Floats:
    """Return how far each model's criterion is above the best, which may be minus infinity."""
    with np.errstate(invalid="ignore"):
        return np.where(keys == keys.min(), 0.0, keys - keys.min())


def akaike_weights(keys: Floats) -> Floats:
    """Return the weights, adding up to 1, for these criteria. Perfect fits share all the weight."""
    weights = np.exp(-criterion_deltas(keys) / 2)
    return weights / weights.sum()


def average_fits(problem: Problem, fits: Iterable[ModelFit], keys: Floats) -> Averages:
    """Average the estimates of some fits, whose values of the criterion are `keys`.

    The fits are read once and are not kept. A coefficient gets NaN if it is aliased in some model,
    or if its term is coded differently in different models, as its estimates are not comparable.
    """
    collected = _CollectedEstimates(problem)
    for fit in fits:
        collected.add(fit)

    recoded = collected.recoded_columns()
    aliased = sorted(collected.aliased_columns)
    not_comparable = {*recoded, *aliased}
    parameters = sorted(collected.estimates)
    rows = [_average_parameter(np.array(collected.estimates[each]), keys) for each in parameters]
    table = np.reshape(rows, (-1, len(_COLUMNS)))
    is_not_comparable = [name in not_comparable for _, _, name in parameters]
    table[is_not_comparable] = np.nan
    index = pd.Index([collected.labels[parameter] for parameter in parameters])

    return Averages(
        estimates=pd.DataFrame(table, index=index, columns=_COLUMNS),
        coefficients=np.concatenate(collected.coefficients),
        ancillary=np.array(collected.ancillary),
        caveats=describe_caveats(problem.sample, collected.models, recoded, aliased),
    )


class _CollectedEstimates:
    """The estimates of a sequence of fits, gathered by parameter.

    Attributes
    ----------
    estimates
        For each parameter, a (model index, estimate, standard error) from each model that has it.
    labels
        For each parameter, its label in the table: a name, or an equation and a name.
    aliased_columns
        The names of the columns that are not estimable in some model.
    models, coefficients, ancillary
        For each model, its terms, its coefficients and its ancillary parameters.
    """

    def __init__(self, problem: Problem) -> None:
        self.estimates: dict[_Parameter, list[tuple[int, float, float]]] = defaultdict(list)
        self.labels: dict[_Parameter, Any] = {}
        self.aliased_columns: set[str] = set()
        self.models: list[list[int]] = []
        self.coefficients: list[Floats] = []
        self.ancillary: list[Floats] = []

        self._n_equations = len(problem.model.equation_names(problem.sample.design))
        # Cox and ordinal models report no intercept, so their first column is skipped.
        self._first_reported = int(problem.model.absorbs_intercept)
        self._column_order: dict[str, tuple[int, int]] = {}
        # For each term, or None for the intercept, the lists of column names that have coded it.
        self._codings: dict[int | None, set[tuple[str, ...]]] = defaultdict(set)

    def add(self, fit: ModelFit) -> None:
        """Gather the estimates of the next model.

        A coefficient is matched between models by its equation and the name of its column, and an
        ancillary parameter by its position. Models may label an ancillary parameter differently,
        and the longest label is kept.
        """
        self._record_coding(fit)
        names = fit.column_names[self._first_reported :]
        self.aliased_columns.update(compress(names, ~fit.estimable_columns[self._first_reported :]))

        ancillary = getattr(fit, "ancillary", np.empty(0))
        parameters = [
            (equation, self._column_order[name], name)
            for equation in range(self._n_equations)
            for name in names
        ]
        parameters += [(self._n_equations, (0, index), "") for index in range(len(ancillary))]

        model_index = len(self.models)
        labels = fit.labels.tolist()
        for parameter, label, estimate, standard_error in zip(
            parameters, labels, fit.estimates, fit.standard_errors
        ):
            self.estimates[parameter].append((model_index, estimate, standard_error))
            _, _, column_name = parameter
            is_ancillary = not column_name
            if is_ancillary:
                label = max(label, self.labels.get(parameter, ""), key=len)
            self.labels[parameter] = label

        self.models.append(fit.terms)
        self.coefficients.append(fit.coefficients.ravel())
        self.ancillary.append(ancillary)

    def _record_coding(self, fit: ModelFit) -> None:
        """Record which columns code each term of a fit, and give new columns a place in order."""
        names_of_term: dict[int | None, list[str]] = defaultdict(list)
        for term, _, names in fit.subterms:
            names_of_term[term] += names
            term_order = -1 if term is None else term
            for name in names:
                self._column_order.setdefault(name, (term_order, len(self._column_order)))
        for term, names in names_of_term.items():
            self._codings[term].add(tuple(names))

    def recoded_columns(self) -> list[str]:
        """Return, in table order, the columns of the terms that have more than one coding."""
        names: set[str] = set()
        for codings in self._codings.values():
            if len(codings) > 1:
                names.update(*codings)
        return sorted(names, key=self._column_order.__getitem__)


def _average_parameter(by_model: Floats, keys: Floats) -> list[float]:
    """Return one parameter's row of the table, in the order of `_COLUMNS`.

    `by_model` has a row (model index, estimate, standard error) for each model that has the
    parameter, and `keys` has the criteria of all the models. The full average is a mixture of the
    conditional average and an exact 0, which gives its mean and variance.
    """
    models = by_model[:, 0].astype(np.intp)
    estimates = by_model[:, 1]
    standard_errors = by_model[:, 2]

    conditional_weights = akaike_weights(keys[models])
    mean = float(conditional_weights @ estimates)
    variance = conditional_weights @ (standard_errors**2 + (estimates - mean) ** 2)

    weights = akaike_weights(keys)
    weight_with = weights[models].sum()
    weight_without = np.delete(weights, models).sum()
    full_variance = weight_with * (variance + weight_without * mean**2)
    return [weight_with * mean, np.sqrt(full_variance), mean, np.sqrt(variance)]
