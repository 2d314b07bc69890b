"""The error of fitted models on rows that they did not see."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.formula.design import Block
from stepformula.formula.rows import Rows
from stepformula.models.model import Parameters
from stepformula.problem import Problem

_CELLS = 2**24  # of the predictors that are held at once


class HeldOut(NamedTuple):
    errors: Floats  # by step: the weighted mean squared error or deviance
    weight: float
    nobs: float


def stand_ins(
    problem: Problem, terms: Iterable[int], test: Rows, train: Callable[[], Rows]
) -> dict[int, Floats]:
    """New contrasts for factors with a level that was held out whole.

    Such a level is coded as the average training row, so its prediction is the average of
    those for the other levels, whichever contrast and reference level the formula has.
    """
    design, found = problem.design, {}
    factors = [v for v in design.formula.variables_of(terms) if v in design.codings]
    rows = train() if factors else test
    for v in factors:
        contrast = design.codings[v].reduced
        shares = np.bincount(rows.used(rows.values[v]), rows.combined_weights, len(contrast))
        if not shares[test.used(test.values[v])].all():
            found[v] = np.where(shares[:, None] > 0, contrast, shares @ contrast / shares.sum())
    return found


def predictors(
    problem: Problem,
    terms: Iterable[int],
    models: list[Parameters],
    rows: Rows,
    contrasts: dict[int, Floats],
) -> Floats:
    """By model, equation and row, without the offset. The models are all within these terms."""
    design = problem.design
    blocks: list[Block] = [(), *(block for term in terms for block in design.term_blocks[term])]
    blocks = list(dict.fromkeys(blocks))
    pieces = [tuple((v, contrasts.get(v, m)) for v, m in design.piece(block)) for block in blocks]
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
    contrasts: dict[int, Floats],
    beside: tuple[Rows, Rows] | None = None,
) -> HeldOut:
    """The errors of some fitted models, all within these terms.

    Where the loss is no sum over rows, `beside` is the training rows with and without these. The
    loss is then the difference between those two (Verweij and van Houwelingen 1993).
    """

    def losses(part: Rows) -> Floats:
        found: list[float] = []
        together = max(_CELLS // len(part), 1)
        for some in (models[at : at + together] for at in range(0, len(models), together)):
            values = predictors(problem, terms, some, part, contrasts)
            ancillary = [model.ancillary for model in some]
            found.extend(problem.model.held_out_losses(problem.design, part, values, ancillary))
        return np.array(found)

    with np.errstate(all="ignore"):
        total = losses(rows) if beside is None else losses(beside[0]) - losses(beside[1])
    weight = problem.model.total_weight(rows)
    return HeldOut(
        np.where(np.isnan(total), np.inf, total / weight), float(weight), rows.totals()[0]
    )
