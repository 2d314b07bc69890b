"""Teaching stateful transforms from chunks, by a few weighted points in place of the rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.errors import InputError
from stepformula.formula import transforms
from stepformula.formula.evaluation import Knowledge, teach
from stepformula.formula.expressions import UnfittedTransform
from stepformula.formula.formula import Formula


@dataclass(frozen=True)
class Sketch:
    """A transform's call, with its rows replaced by points that teach it the same."""

    origin: float  # of the points: a large mean would round away the gaps between them
    points: Floats
    counts: Floats
    order: int
    args: tuple[Any, ...]  # after the rows
    kwargs: dict[str, Any]


# By variable and by transform within it.
Sketches = dict[tuple[int, int], Sketch]
Settings = dict[tuple[int, int], tuple[Any, ...]]  # a call's arguments other than the rows


def is_given(kind: Any, lesson: UnfittedTransform) -> bool:
    """Whether the call leaves nothing to learn, so that any one chunk can teach it."""
    if kind == "poly":
        return bool(lesson.given[2] if len(lesson.given) > 2 else lesson.kwargs.get("raw"))
    settings = (lesson.kwargs.get(name) for name in ("knots", "lower_bound", "upper_bound"))
    fixed = kind in ("bs", "cr", "cc") and all(value is not None for value in settings)
    return fixed and not isinstance(lesson.kwargs.get("constraints"), str)


def sketch_of(
    formula: Formula, number: int, lesson: UnfittedTransform, args: tuple[Any, ...], counts: Floats
) -> Sketch:
    """`args` are the lesson's arguments on the rows in use, and `counts` their frequencies."""
    variable = formula.variables[number]
    kind = variable.stateful[lesson.number]
    try:
        order = transforms.sketch_order(kind, args, lesson.kwargs)
        if order is not None:
            x = np.asarray(args[0], dtype=float)
            origin = float(x[0]) if order else 0.0
            points = transforms.sketch(x - origin, counts, order)
            return Sketch(origin, *points, order, args[1:], lesson.kwargs)
    except (TypeError, ValueError, IndexError):
        teach(formula, {}, number, lesson.number, counts, args, lesson.kwargs)  # says what is wrong
    if kind not in ("bs", "cr", "cc"):
        remedy = "Make its columns beforehand, in each chunk"
    elif isinstance(lesson.kwargs.get("constraints"), str):
        remedy = "Use bs() with knots=[...], which needs no constraint"
    else:
        remedy = "Give knots=[...] in place of df="
    raise InputError(
        f"{variable.label!r} cannot be learned in chunks, as it needs all rows at once. {remedy}, "
        "or pass a DataFrame in memory."
    )


def merge_settings(formula: Formula, first: Settings, second: Settings) -> Settings:
    for key in first.keys() & second.keys():
        if not all(np.array_equal(one, two) for one, two in zip(first[key], second[key])):
            raise InputError(
                f"{formula.variables[key[0]].label!r} has settings that are computed from the "
                "rows, and so differ between chunks. Give them as numbers."
            )
    return first | second


def merge_sketches(first: Sketches, second: Sketches) -> Sketches:
    merged = first | second
    for key in first.keys() & second.keys():
        one, two = first[key], second[key]
        points = np.append(one.points, two.points + (two.origin - one.origin))
        points, counts = transforms.sketch(points, np.append(one.counts, two.counts), one.order)
        merged[key] = replace(one, points=points, counts=counts)
    return merged


def taught(formula: Formula, knowledge: Knowledge, sketches: Sketches) -> Knowledge:
    """The knowledge so far, with what the sketches of all chunks add."""
    knowledge = {number: dict(learned) for number, learned in knowledge.items()}
    for (number, transform), sketch in sketches.items():
        args = (sketch.points, *sketch.args)
        teach(formula, knowledge, number, transform, sketch.counts, args, sketch.kwargs)
        learned = knowledge[number][transform]
        if isinstance(learned, transforms.Polynomials):
            learned.a = learned.a + sketch.origin
        elif isinstance(learned, transforms.Centring):
            centres = sketch.args[0] if sketch.args else sketch.kwargs.get("center", True)
            learned.mean = np.asarray(learned.mean + sketch.origin * bool(centres))
    return knowledge
