"""The error of fitted models on rows that they did not see."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.likelihood import likelihood_for
from stepformula.formula.design import Block
from stepformula.formula.rows import Rows, batch_size
from stepformula.problem import Problem
from stepformula.search.record import Path


class HeldOut(NamedTuple):
    errors: Floats  # by step: the weighted mean squared error or deviance
    weight: float
    nobs: float


def terms_met(path: Path) -> list[int]:
    return sorted({*path.start, *(step.term for step in path.steps)})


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


def held_out(
    problem: Problem,
    terms: Iterable[int],
    coefficients: Floats,
    rows: Rows,
    contrasts: dict[int, Floats],
) -> HeldOut:
    """For models within these terms, each a row of coefficients of the design's columns."""
    design = problem.design
    blocks: list[Block] = [(), *(block for term in terms for block in design.term_blocks[term])]
    blocks = list(dict.fromkeys(blocks))
    pieces = [tuple((v, contrasts.get(v, m)) for v, m in design.piece(block)) for block in blocks]
    coefficients = coefficients[:, [j for block in blocks for j in design.blocks[block]]]
    given = [rows.get(name) for name in ("response", "offset", "weights", "counts")]
    losses, size = np.zeros(len(coefficients)), batch_size(max(coefficients.shape))
    with np.errstate(all="ignore"):
        for number, (columns, weights) in enumerate(rows.batches(design, pieces, size)):
            predictors = coefficients @ columns[:-1]
            if problem.family is None:
                squares = (columns[-1] - predictors) ** 2
                losses += squares.sum(axis=1) if weights is None else squares @ weights
            else:
                span = slice(number * size, (number + 1) * size)
                batch: list = [None if values is None else values[span] for values in given]
                likelihood = likelihood_for(problem.family)(problem.family, *batch)
                losses += [likelihood.evaluate(predictor)[0] for predictor in predictors]
    weight = len(rows) if rows.combined_weights is None else rows.combined_weights.sum()
    errors = np.where(np.isnan(losses), np.inf, losses / weight)
    return HeldOut(errors, float(weight), rows.totals()[0])
