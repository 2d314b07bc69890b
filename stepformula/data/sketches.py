"""Fitting stateful transforms to chunks, by a few weighted points in place of the rows.

A transform needs either a column's extremes, or its moments up to some degree. The Gauss rule
with m points has the same moments as the column up to degree 2 m - 1 (Golub and Welsch 1969), so
the transform learns the same from those points. Two sketches merge by sketching their union.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import eigh_tridiagonal

from stepformula.core.arrays import Bools, Floats
from stepformula.errors import InputError
from stepformula.formula.centring import Centring, is_flag
from stepformula.formula.evaluation import Knowledge
from stepformula.formula.formula import Formula
from stepformula.formula.polynomials import Polynomials, Products, recurrence
from stepformula.formula.restricted_splines import has_given_knots
from stepformula.formula.stateful import UnfittedTransform, fit_transform

_LEVELS = -1  # in place of an order, for a sketch that holds the distinct values
_SPLINES = ("bs", "ns", "cr", "cc")
_CENTRING = ("center", "standardize", "scale")


@dataclass(frozen=True)
class Sketch:
    """A transform's call, with its rows replaced by points from which it learns the same."""

    origin: Any  # of the points: a large mean would round away the gaps between them
    points: Any
    counts: Floats
    order: int
    args: tuple[Any, ...]  # after the rows
    kwargs: dict[str, Any]


# By variable and by transform within it.
Sketches = dict[tuple[int, int], Sketch]
Settings = dict[tuple[int, int], tuple[Any, ...]]  # a call's arguments other than the rows


def _argument(call: UnfittedTransform, position: int, name: str, default: Any = None) -> Any:
    return call.given[position] if len(call.given) > position else call.kwargs.get(name, default)


def is_given(call: UnfittedTransform) -> bool:
    """Whether the call leaves nothing to learn, so that any one chunk can fit it."""
    if call.kind == "poly":
        return bool(_argument(call, 2, "raw"))
    if call.kind == "rcs":
        return has_given_knots(call.given, call.kwargs)
    bounds = [call.kwargs.get(name) for name in ("lower_bound", "upper_bound")]
    bounded = call.kwargs.get("Boundary_knots") is not None or None not in bounds
    return bounded and _has_knots(call)


def _has_knots(call: UnfittedTransform) -> bool:
    if call.kind not in _SPLINES or isinstance(call.kwargs.get("constraints"), str):
        return False
    return _argument(call, 2, "knots") is not None


def _order(call: UnfittedTransform) -> int | None:
    """The degree of the moments that a transform needs: 0 for the range, None for all rows."""
    if call.kind == "poly":
        return int(_argument(call, 1, "degree", 1))
    if np.ndim(call.given[0]) != 1:
        return None
    if call.kind in (*_CENTRING, "mean", "sd", "var"):
        return 1
    return 0 if call.kind in ("min", "max", "cut", "pd.cut") or _has_knots(call) else None


def _can_shift(call: UnfittedTransform) -> bool:
    """Whether what is learned from shifted points can be shifted back."""
    if call.kind not in _CENTRING:
        return call.kind in ("poly", "sd", "var")
    center = _argument(call, 1, "center", True)
    return center is True if "scale" in call.kwargs else is_flag(center)


def sketch_of(call: UnfittedTransform, keep: Bools, frequencies: Floats | None) -> Sketch:
    """One chunk's share of what a transform learns from, on the rows to keep."""
    counts, args = call.sample(keep, frequencies)
    if call.kind == "factor.levels":
        distinct = args[0].drop_duplicates()
        return Sketch(0.0, distinct, np.ones(len(distinct)), _LEVELS, (), {})
    try:
        order = _order(call)
        if order is not None:
            x = np.asarray(args[0], dtype=float)
            origin = x[0].copy() if len(x) and _can_shift(call) else 0.0
            return Sketch(origin, *_points(x - origin, counts, order), order, args[1:], call.kwargs)
    except (TypeError, ValueError, IndexError):
        fit_transform(call.variable, call.number, counts, args, call.kwargs)  # says what is wrong
    if call.kind in ("median", "quantile", "pd.qcut"):
        remedy = "Write the quantiles out as numbers"
    elif call.kind == "rcs":
        remedy = "Give the knots in place of their number, as in rcs(x, c(1, 2, 4))"
    elif call.kind not in _SPLINES:
        remedy = "Make its columns beforehand, in each chunk"
    elif isinstance(call.kwargs.get("constraints"), str):
        remedy = "Use ns() with knots=[...], which needs no constraint"
    else:
        remedy = "Give knots=[...] in place of df="
    raise InputError(
        f"{call.variable.label!r} cannot be learned in chunks, as it needs all rows at once. "
        f"{remedy}, or pass a DataFrame in memory."
    )


def _points(x: Floats, counts: Floats, order: int) -> tuple[Floats, Floats]:
    """The extremes, or the Gauss rule that has the same moments up to 2 * order + 1."""
    if not len(x):
        return x, counts
    if x.ndim == 2:
        return _side_by_side([_points(column, counts, order) for column in x.T])
    if order == 0:
        return np.array([x.min(), x.max()]), np.ones(2)
    distinct, which = np.unique(x, return_inverse=True)
    if len(distinct) <= order + 1:
        return distinct, np.bincount(which, counts)
    a, b = recurrence(x, counts, order)
    points, vectors = eigh_tridiagonal(a - a[0], b[1:])
    return points + a[0], (b[0] * vectors[0]) ** 2


def _side_by_side(rules: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Rows with common weights, in which each column has its own rule's points and weights."""
    total = rules[0][1].sum()
    ends = [np.append(np.cumsum(weights)[:-1], total) for _, weights in rules]
    cuts = np.unique(np.concatenate(ends))
    columns = [points[np.searchsorted(own[:-1], cuts)] for (points, _), own in zip(rules, ends)]
    return np.column_stack(columns), np.diff(cuts, prepend=0.0)


def merge_settings(formula: Formula, first: Settings, second: Settings) -> Settings:
    """The transforms' other arguments in two parts of the data, which must be the same."""
    for key in first.keys() & second.keys():
        if not all(np.array_equal(one, two) for one, two in zip(first[key], second[key])):
            raise InputError(
                f"{formula.variables[key[0]].label!r} has settings that are computed from the "
                "rows, and so differ between chunks. Give them as numbers."
            )
    return first | second


def merge_sketches(first: Sketches, second: Sketches) -> Sketches:
    """The sketches of two parts of the data together."""
    merged = first | second
    for key in first.keys() & second.keys():
        one, two = sorted((first[key], second[key]), key=lambda sketch: not len(sketch.counts))
        if one.order == _LEVELS:
            both = pd.concat([one.points, two.points]) if len(two.points) else one.points
            points, counts = both.drop_duplicates(), np.ones(both.nunique())
        else:
            points = np.concatenate([one.points, two.points + (two.origin - one.origin)])
            points, counts = _points(points, np.append(one.counts, two.counts), one.order)
        merged[key] = replace(one, points=points, counts=counts)
    return merged


def taught(formula: Formula, knowledge: Knowledge, sketches: Sketches) -> Knowledge:
    """What the transforms have learned so far, with what the sketches of all chunks add."""
    knowledge = {number: dict(learned) for number, learned in knowledge.items()}
    for (number, transform), sketch in sketches.items():
        variable, args = formula.variables[number], (sketch.points, *sketch.args)
        learned = fit_transform(variable, transform, sketch.counts, args, sketch.kwargs)
        knowledge.setdefault(number, {})[transform] = learned
        parts = learned.bases if isinstance(learned, Products) else [learned]
        for part, origin in zip(parts, np.ravel(sketch.origin)):
            if isinstance(part, Polynomials):
                part.a = part.a + origin
            elif isinstance(part, Centring):
                centres = sketch.args[0] if sketch.args else sketch.kwargs.get("center", True)
                part.mean = np.asarray(part.mean + origin * bool(centres))
    return knowledge
