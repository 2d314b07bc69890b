"""A likelihood whose rows are elsewhere.

It is made from the same kind of likelihood on a few specimen rows, from which it keeps every
setting and formula. Whatever those take from the rows is replaced by a sum over all chunks. A
predictor, which would be as long as the table, is stood for by the parameters that give it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.chunked import questions
from stepformula.core.chunked.passes import Pass, Question, ask
from stepformula.core.irls import Optimum
from stepformula.core.likelihoods.barrier import STRENGTHS
from stepformula.core.likelihoods.base import Likelihood
from stepformula.core.objective import Model, Objective, Point, RowSum


class Predictor(NamedTuple):
    """A model's columns and its parameters."""

    model: Model
    parameters: Floats


class Derived(NamedTuple):
    """The derivatives of a model at a point, and which information they have."""

    model: list[int]
    observed: bool
    point: Point


@dataclass
class ChunkedRows:
    """The way to the rows, and what passes have found so far. All engines on them share it."""

    one_pass: Pass
    exact: bool = False  # whether every candidate's coefficients will be asked for
    fits: dict[frozenset[int], tuple[list[int], Optimum]] = field(default_factory=dict)
    latest: dict[tuple[frozenset[int], float], Derived] = field(default_factory=dict)  # by barrier

    def __post_init__(self) -> None:
        sizes, totals = Question(questions.sizes, (), np.maximum), Question(questions.totals)
        self.sizes, sums = ask(self.one_pass, sizes, totals)
        self.nobs, self.weight, total, self.squares, self.saturated_llf = sums.tolist()
        self.average = total / self.weight
        self._sums: dict[Any, float] = {}

    def spread(self) -> float:
        """A GLM's deviance about the mean."""
        return self._sum("spread", Question(questions.spread, (self.average,)))

    def total(self, function: RowSum, predictor: Predictor) -> float:
        """As `Objective.total`. Each is worked out once, whatever the order of the columns."""
        model, parameters = predictor
        count = len(parameters) - len(model)
        place = hash((*parameters[:count].tolist(), *sorted(zip(model, parameters[count:]))))
        name = (function.func, function.args) if isinstance(function, partial) else function
        return self._sum((name, place), Question(Objective.total, (function, model, parameters)))

    def _sum(self, key: Any, question: Question) -> float:
        if key not in self._sums:
            self._sums[key] = ask(self.one_pass, question)[0].item()
        return self._sums[key]


class ChunkedLikelihood(Likelihood):
    """It goes before a GLM's or the negative binomial's class. `pooled` makes one."""

    rows: ChunkedRows
    strength = 0.0  # of the barrier, if it is one
    _barriers: list[Likelihood]

    def starts(self, columns: Any) -> Iterator[Floats]:
        """Fits to a predictor near the data, and to that of the mean. `columns` is the model."""
        rows, count, size = self.rows, self.n_ancillary, len(columns)
        if list(columns) == [0] and self.offset is None and not count:
            yield questions.link_of(self)(np.array([rows.average]))
        extremes = [] if self.offset is None else [self.offset.max(), self.offset.min()]
        for guess in [(0.5, None), (0.0, None), *((0.0, offset) for offset in extremes)]:
            question = Question(questions.normal_equations, (columns, rows.average, *guess))
            (sums,) = ask(rows.one_pass, question)
            if np.isfinite(sums).all():
                products = sums[count:].reshape(size, size + 1)
                gram, right = products[:, :-1], products[:, -1]
                found = np.linalg.lstsq(gram, right, rcond=1e-14)[0] if size else right
                yield np.append(sums[:count] / rows.weight, found)
        yield np.append(np.ones(count), np.zeros(size))

    def barriers(self) -> list[Likelihood]:
        return self._barriers

    def on_boundary(self, predictor: Any) -> bool:
        return bool(self.rows.total(questions.on_boundary, predictor))

    def mean(self, predictor: Any) -> Any:
        """The means are stood for as the predictor is."""
        return predictor

    def pearson(self, mean: Any) -> float:
        """Pearson's chi-squared."""
        return self.rows.total(questions.pearson, mean)

    def loglike(self, mean: Any, scale: float) -> float:
        """The log-likelihood at this dispersion."""
        return self.rows.total(partial(questions.loglike, scale), mean)

    @property
    def spread(self) -> float:
        """The deviance about the mean."""
        return self.rows.spread()


def pooled(specimen: Likelihood, rows: ChunkedRows) -> ChunkedLikelihood:
    """The likelihood of all rows, given that of a few which show the range of the response."""
    kind: Any = type(specimen)
    whole = object.__new__(_chunked_kind(kind))
    vars(whole).update(vars(specimen), rows=rows, nobs=rows.nobs, _barriers=[])
    whole.saturated_llf = rows.saturated_llf
    # One row with all the weight, which has the sum of squares that rounding is judged by.
    whole.prior, whole.response = np.array([rows.weight]), np.sqrt([rows.squares / rows.weight])
    whole.typical_weight = specimen.typical_weight
    if not specimen.fixed_dispersion:
        rows.spread()  # now, for a fit's thread must not wait under a cached property's lock
    if specimen.regular:  # scoring would cost more passes, and is no safer on a concave likelihood
        whole.scoring_steps = 0
    for strength in STRENGTHS * rows.weight / rows.nobs if specimen.barriers() else ():
        whole.barriers().append(_Barrier(whole, strength))
    return whole


@cache
def _chunked_kind(kind: type[Likelihood]) -> Any:
    return type(f"Chunked{kind.__name__}", (ChunkedLikelihood, kind), {})


class _Barrier(ChunkedLikelihood):
    """The settings of a barrier, which is itself made on each batch of rows."""

    def __init__(self, inner: ChunkedLikelihood, strength: float) -> None:
        self._inner, self.rows, self.strength = inner, inner.rows, strength
        self.typical_weight = inner.typical_weight

    def starts(self, columns: Any) -> Iterator[Floats]:
        return self._inner.starts(columns)

    def unit(self, deviance: float) -> float:
        return self._inner.unit(abs(deviance))
