"""Engines built from bare arrays."""

import numpy as np

from stepformula.core.engine import MoveColumns
from stepformula.core.least_squares.reduction import Reduction
from stepformula.core.least_squares.standardised import StandardisedReduction
from stepformula.core.newton.engine import NewtonEngine


def design(x):
    """[1 | X] with one column a row."""
    return np.vstack([np.ones(len(x)), np.asarray(x, float).T])


def least_squares(x, y=None, weights=None):
    y = np.random.default_rng(99).normal(size=len(x)) if y is None else y
    rows = np.column_stack([design(x).T, y]) * np.sqrt(1.0 if weights is None else weights[:, None])
    reduction = Reduction(np.linalg.qr(rows, "r"), np.zeros(rows.shape[1]), len(x))
    return StandardisedReduction(reduction, True, "auto").make_engine()


def engine(x, likelihood, columns=(), **options):
    made = NewtonEngine(design(x), likelihood, least_squares(x), True, **options)
    made.add(np.array(columns, dtype=np.intp))
    return made


def groups(*moves):
    single = np.array([move[0] if len(move) == 1 else -1 for move in moves], dtype=np.intp)
    return MoveColumns(
        single, {at: np.array(move) for at, move in enumerate(moves) if len(move) > 1}
    )
