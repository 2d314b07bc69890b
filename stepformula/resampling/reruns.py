"""What all repeated searches share: opening the data, coefficients, and a GLM's troubles."""

from collections import Counter
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import Engine, FitStatus
from stepformula.core.least_squares import LeastSquares
from stepformula.core.newton import NewtonEngine
from stepformula.data.moments import Moments
from stepformula.data.partitions import is_dask
from stepformula.data.streams import is_stream
from stepformula.errors import InputError, listing
from stepformula.formula import frames
from stepformula.options import Options
from stepformula.problem import Problem
from stepformula.search.record import Path
from stepformula.search.stepwise import Search

OPTIONS = [option.name for option in fields(Options) if option.init and option.name != "trace"]

_TROUBLES: dict[int, str] = {
    FitStatus.SEPARATED: "the response is separated",
    FitStatus.DIVERGED: "a fit does not converge",
}


def in_memory(data: Any, what: str) -> pd.DataFrame:
    """Refuse data without rows before any time goes into reading it."""
    if is_dask(data):
        kind = "a Dask DataFrame"
    elif isinstance(data, Moments):
        kind = "Moments"
    elif is_stream(data):
        kind = "a source of chunks"
    else:
        return frames.as_frame(data)
    raise InputError(
        f"{what} needs the rows in memory to resample them, but the data is {kind}. Pass a "
        "DataFrame, or hold some rows out for step(..., validation=)."
    )


def coefficients(problem: Problem, engine: Engine) -> tuple[Ints, Floats]:
    """Independent columns of the design that span an engine's model, and their coefficients."""
    if isinstance(engine, LeastSquares):
        return problem.standardised.coefficients(engine)
    assert isinstance(engine, NewtonEngine)
    (columns, estimate), (centres, spreads) = engine.estimate(), problem.scaling
    slopes = estimate.coefficients / spreads[columns]
    if problem.design.formula.intercept:
        slopes[0] -= centres[columns] @ slopes
    return np.array(columns, dtype=np.intp), slopes


def coefficients_along(problem: Problem, path: Path) -> Floats:
    """A row for each step, over the design's columns; NaN where a fit does not converge."""
    found = np.zeros((len(path.steps) + 1, problem.design.width))
    search = Search(problem.scope, problem.engine(), problem.criteria, path.start)
    for row, step in zip(found, [None, *path.steps]):
        if step is not None:
            with np.errstate(all="ignore"):
                search.apply_move(search.score_moves(np.array([step.term]), step.adding, "aic"))
        columns, values = coefficients(problem, search.engine)
        row[columns] = np.nan if search.fit.note == FitStatus.DIVERGED else values
    return found


class Troubles:
    """Counts the searches of a GLM that met separation or divergence, for one warning in all."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._searches: Counter[int] = Counter()
        self._terms: dict[int, Counter[int]] = {note: Counter() for note in _TROUBLES}

    def __bool__(self) -> bool:
        return bool(self._searches)

    def look(self, path: Path) -> None:
        for note in _TROUBLES if self._problem.family is not None else ():
            # At fault are the terms that bring it as they enter, or cure it as they leave.
            guilty: set[int] = set()
            for scored in path.rounds:
                if (scored.before.note == note) != scored.adding:
                    blamed = ((scored.scores.note == note) == scored.adding) & (
                        scored.scores.df > 0
                    )
                    guilty.update(scored.terms[blamed].tolist())
            if guilty or any(fit.note == note for fit in path.fits):
                self._searches[note] += 1
                self._terms[note].update(sorted(guilty))

    def report(self, total: int, unit: str) -> list[str]:
        """A sentence for each kind."""
        sentences = []
        for note, count in sorted(self._searches.items()):
            labels = [self._problem.scope.labels[t] for t, _ in self._terms[note].most_common()]
            cause = f", with {listing(labels)}" if labels else ""
            sentences.append(f"In {count:,} of {total:,} {unit} {_TROUBLES[note]}{cause}.")
        return sentences
