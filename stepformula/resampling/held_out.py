"""The error of fitted models on rows that they did not see."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.models.model import Parameters
from stepformula.models.prediction.aliased_columns import Aliasing, blocks_with_margins
from stepformula.models.prediction.unseen_levels import with_average_levels
from stepformula.search.problem import Problem

_CELLS = 2**24  # of the predictors that are held at once


class HeldOut(NamedTuple):
    errors: Floats  # by step: the weighted mean squared error or deviance
    weight: float
    nobs: float


def without_aliased(sample: Sample, terms: list[int], model: Parameters) -> Parameters:
    """A model that was fitted to a sample, with the aliased columns left out that `predict` would.

    The search has left out others: those that came last in its own order and coding.
    """
    aliasing = Aliasing(sample, terms)
    if not aliasing.exists(rank=len(model.columns)):
        return model
    recoding = aliasing.recoding(sample.reduction.uncentred(model.columns))
    return Parameters(aliasing.columns, model.coefficients @ recoding.T, model.ancillary)


def predictors(
    training: Sample, terms: Iterable[int], models: list[Parameters], rows: Rows
) -> Floats:
    """The linear predictors by model, equation and row, without the offset.

    The models were fitted to `training`, and are all within these terms.
    """
    design = training.design
    blocks = list(dict.fromkeys([(), *blocks_with_margins(design, terms)]))
    pieces = with_average_levels(training, [design.block_product(block) for block in blocks], rows)
    coefficients = np.zeros((len(models), len(models[0].coefficients), design.width))
    for spread, model in zip(coefficients, models):
        spread[:, model.columns] = model.coefficients
    coefficients = coefficients[:, :, [j for block in blocks for j in design.blocks[block]]]
    return rows.combination(design, pieces, coefficients)


def held_out(
    problem: Problem,
    terms: list[int],
    models: list[Parameters],
    rows: Rows,
    beside: tuple[Rows, Rows] | None = None,
) -> HeldOut:
    """The errors on some rows of models that were fitted to `problem`, all within these terms.

    Where the loss is no sum over rows, `beside` is the training rows with and without these. The
    loss is then the difference between those two (Verweij and van Houwelingen 1993).
    """

    def losses(part: Rows) -> Floats:
        found: list[float] = []
        together = max(_CELLS // len(part), 1)
        for some in (models[at : at + together] for at in range(0, len(models), together)):
            values = predictors(problem.sample, terms, some, part)
            ancillary = [model.ancillary for model in some]
            found.extend(
                problem.model.held_out_losses(problem.sample.design, part, values, ancillary)
            )
        return np.array(found)

    with np.errstate(all="ignore"):
        total = losses(rows) if beside is None else losses(beside[0]) - losses(beside[1])
    weight = problem.model.total_weight(rows)
    return HeldOut(
        np.where(np.isnan(total), np.inf, total / weight), float(weight), rows.totals()[0]
    )
