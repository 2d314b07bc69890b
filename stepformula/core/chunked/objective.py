"""An objective whose every look at the rows is a pass over chunks.

A pass costs far more to read than to compute, so each one does what the next is likely to need.
The information always comes with the gradient, and a step's pace with the point that it leads to.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.chunked import questions
from stepformula.core.chunked.likelihood import ChunkedLikelihood, Derived, Predictor
from stepformula.core.chunked.passes import Question, ask, together
from stepformula.core.columns import Border
from stepformula.core.objective import Item, Model, Objective, Point, Result, RowSum

_MOST_FITS = 512  # that share a pass
_MOST_NUMBERS = 2**23  # in their information matrices together: 64 MB


class ChunkedObjective(Objective):
    """It has no design. Its `columns` and `predictor` are understood only by its likelihood."""

    likelihood: ChunkedLikelihood

    def __init__(self, likelihood: ChunkedLikelihood) -> None:
        self.likelihood, self.rows = likelihood, likelihood.rows

    def under(self, likelihood: Any) -> Objective:
        return ChunkedObjective(likelihood)

    def each(
        self, function: Callable[[Item], Result], items: Sequence[Item], size: int
    ) -> list[Result]:
        most = min(max(_MOST_NUMBERS // (size + 1) ** 2, 1), _MOST_FITS)
        batches = (items[at : at + most] for at in range(0, len(items), most))
        return [r for batch in batches for r in together(self.rows.one_pass, function, batch)]

    def columns(self, model: Model) -> Any:
        return model

    def predictor(self, model: Model, parameters: Floats) -> Any:
        return Predictor(model, parameters)

    def total(self, function: RowSum, model: Model, parameters: Floats) -> float:
        return self.rows.total(function, Predictor(model, parameters))

    def size(self, group: tuple[int, ...]) -> float:
        """Of several columns, only a bound."""
        return float(np.linalg.norm(self.rows.sizes[list(group)]))

    def evaluate(
        self,
        model: Model,
        parameters: Floats,
        observed: bool | None = None,
        origin: Floats | None = None,
        transform: Floats | None = None,
        border: Border | None = None,
    ) -> Point:
        assert origin is None, "bounds are not used on chunks"
        if transform is None and (known := self.latest(model)) is not None:
            serves = observed in (None, known.observed) or self.likelihood.canonical
            if serves and np.array_equal(known.point.parameters, parameters):
                return known.point
        return self._derive(model, parameters, observed, transform)[0]

    def pace(
        self, model: Model, parameters: Floats, step: Floats, limit: float, far: bool
    ) -> float:
        if (ceiling := self.most_pace(model, step)) <= limit:
            return ceiling
        question = Question(Objective.pace, (model, parameters, step, -1.0, far), np.maximum)
        if far:  # the fit is about to end
            return ask(self.rows.one_pass, question)[0].item()
        return self._derive(model, parameters + step, None, None, question)[1].item()

    def latest(self, model: Model) -> Derived | None:
        """The last point at which a model of these columns was evaluated, in this order."""
        if (known := self.rows.latest.get(self._key(model))) is None:
            return None
        return self.part(known, list(model))

    def part(self, known: Derived, model: list[int]) -> Derived:
        """The derivatives of some of the columns, whose fellows must have coefficients of 0."""
        at, (parameters, deviance, gradient, information, _) = (
            self.shared(known.model, model),
            known.point,
        )
        assert information is not None
        point = Point(parameters[at], deviance, gradient[at], information[at[:, None], at])
        return Derived(model, known.observed, point)

    def remember(self, known: Derived) -> None:
        """Keep a point, so that to evaluate it takes no pass."""
        self.rows.latest[self._key(known.model)] = known

    def forget(self, but: Model) -> None:
        """Let go of the points of all models but one."""
        key, latest = self._key(but), self.rows.latest
        self.rows.latest = {key: latest[key]} if key in latest else {}

    def _key(self, model: Model) -> tuple[frozenset[int], float]:
        return frozenset(model), self.likelihood.strength

    def _derive(
        self,
        model: Model,
        parameters: Floats,
        observed: bool | None,
        transform: Floats | None,
        *others: Question,
    ) -> tuple[Any, ...]:
        """A point, and the answers to other questions, from one pass."""
        likelihood, size = self.likelihood, len(parameters)
        observed = not likelihood.scoring_steps if observed is None else observed
        arguments = likelihood.strength, model, parameters, observed, transform
        sums, *answers = ask(
            self.rows.one_pass, Question(questions.derivatives, arguments), *others
        )
        (deviance, own), information = sums[:2].tolist(), sums[2 + size :].reshape(size, size)
        if own > 0 and parameters[0] > 0:  # a batch alone may doubt what all rows make sure
            information[0, 0] = own
        deviance = deviance if deviance < np.inf else np.inf
        point = Point(parameters, deviance, sums[2 : 2 + size], information)
        if transform is None:
            self.remember(Derived(list(model), observed, point))
        return point, *answers
