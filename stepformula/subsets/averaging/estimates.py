"""The estimates of several models, averaged by weight (Burnham and Anderson 2002, chapter 4).

With weights w, an estimate is sum(w b) and its standard error sqrt(sum(w (se² + (b - mean)²))).
The full average takes b = se = 0 where a model lacks the coefficient. The conditional average is
over the models that have it, with their weights scaled to add up to 1.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.data.sample import Sample
from stepformula.errors import quote_items
from stepformula.models.fits.model_fit import ModelFit
from stepformula.search.problem import Problem


class Averages(NamedTuple):
    """What is kept of the fits. The names of the fields are in users' files."""

    estimates: pd.DataFrame  # by parameter: params and bse, full and conditional
    coefficients: Floats  # those of each model in turn, for prediction
    ancillary: Floats  # by model and parameter
    doubts: list[str]  # sentences on the coefficients that differ in kind between models


def average_fits(problem: Problem, fits: Iterable[ModelFit], keys: Floats) -> Averages:
    """`keys` are the models' criteria, to which the weights exp(-key / 2) belong."""
    labels: dict[Any, Any] = {}  # by a place that sorts by equation, term and column
    found: dict[Any, list[tuple[float, ...]]] = defaultdict(list)
    codings: dict[int | None, set[tuple[str, ...]]] = defaultdict(set)
    coefficients, ancillary, models, aliased = [], [], [], set[str]()
    order: dict[str, tuple[int, int]] = {}
    equations, skipped = (
        len(problem.model.equations(problem.sample.design)),
        problem.model.absorbs_intercept,
    )
    for row, fit in enumerate(fits):
        by_term: dict[int | None, list[str]] = defaultdict(list)
        for term, _, names in fit.subterms:
            by_term[term] += names
            for name in names:
                order.setdefault(name, (-1 if term is None else term, len(order)))
        for term, names in by_term.items():
            codings[term].add(tuple(names))
        aliased.update(compress(fit.names[skipped:], ~fit.estimable_columns[skipped:]))
        others = getattr(fit, "ancillary", np.empty(0))
        places = [(e, order[name], name) for e in range(equations) for name in fit.names[skipped:]]
        places += [(equations, (0, at), "") for at in range(len(others))]
        for place, label, *figures in zip(places, fit.labels.tolist(), fit.estimates, fit.errors):
            found[place].append((row, *figures))
            labels[place] = label if place[2] else max(label, labels.get(place, ""), key=len)
        coefficients.append(fit.coefficients.ravel())
        ancillary.append(others)
        models.append(fit.terms)
    recoded = {name for each in codings.values() if len(each) > 1 for own in each for name in own}
    places, void = sorted(found), recoded | aliased
    table = np.reshape([_averaged(np.array(found[place]), keys) for place in places], (-1, 4))
    table[[place[2] in void for place in places]] = np.nan
    columns = ["params", "bse", "conditional_params", "conditional_bse"]
    estimates = pd.DataFrame(table, pd.Index([labels[place] for place in places]), columns)
    doubts = _doubts(
        problem.sample, models, sorted(recoded, key=order.__getitem__), sorted(aliased)
    )
    return Averages(estimates, np.concatenate(coefficients), np.array(ancillary), doubts)


def weights_of(keys: Floats) -> Floats:
    """Akaike's weights, which add up to 1. Perfect fits share all the weight."""
    weights = np.exp(-differences(keys) / 2)
    return weights / weights.sum()


def differences(keys: Floats) -> Floats:
    """How far each model is behind the best."""
    with np.errstate(invalid="ignore"):
        return np.where(keys == keys.min(), 0.0, keys - keys.min())


def _averaged(found: Floats, keys: Floats) -> list[float]:
    """One parameter's two averages and errors, from rows of model, estimate and error."""
    rows, estimates, errors = found[:, 0].astype(np.intp), found[:, 1], found[:, 2]
    own, every = weights_of(keys[rows]), weights_of(keys)
    mean = float(own @ estimates)
    variance = own @ (errors**2 + (estimates - mean) ** 2)
    present, absent = every[rows].sum(), np.delete(every, rows).sum()
    full_variance = present * (variance + absent * mean**2)
    return [present * mean, np.sqrt(full_variance), mean, np.sqrt(variance)]


def _doubts(
    sample: Sample, models: list[list[int]], recoded: list[str], aliased: list[str]
) -> list[str]:
    doubts = []
    if recoded:
        doubts.append(
            f"The averages of {quote_items(recoded)} are NaN, as their terms are coded "
            "differently in different models. Keep the intercept and hierarchy=True to give them "
            "one coding."
        )
    if aliased:
        doubts.append(
            f"The averages of {quote_items(aliased)} are NaN, as they are aliased in some models. "
            "Exclude a term, or pass alternatives= or max_vif=."
        )
    if changed := _changed_by(sample, models):
        labels = sample.term_columns.labels
        others = quote_items(labels[term] for term in sorted(set().union(*changed.values())))
        doubts.append(
            f"The coefficients of {quote_items(labels[term] for term in changed)} mean one thing "
            f"with {others} and another without, so their averages mix different effects. Compare "
            "predictions instead, or force or exclude those terms."
        )
    return doubts


def _changed_by(sample: Sample, models: list[list[int]]) -> dict[int, set[int]]:
    """For each term, the others that use all of its data and are in only some of its models."""
    formula, terms = sample.design.formula, sorted(set().union(*models))
    uses = {
        term: {
            c
            for v in formula.terms[term]
            for c in formula.variables[v].mentioned_columns or [str(v)]
        }
        for term in terms
    }
    changed = {}
    for term in terms:
        if wider := {other for other in terms if other != term and uses[term] <= uses[other]}:
            beside = [wider.intersection(model) for model in models if term in model]
            if varying := set.union(*beside) - set.intersection(*beside):
                changed[term] = varying
    return changed
