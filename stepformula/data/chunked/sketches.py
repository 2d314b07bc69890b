"""Fitting stateful transforms, such as ``center(x)`` or ``poly(x, 3)``, to data read in chunks.

A stateful transform has parameters that depend on all rows, but no chunk sees all rows. So each
chunk replaces its column by a *sketch*: a few weighted points that give the same parameters.

- A transform that needs only the range of the column, such as ``cut``, keeps the two extremes.
- A transform that needs moments keeps a Gauss quadrature rule. The rule with m points has the same
  moments as the column up to degree 2 m - 1 (Golub and Welsch 1969). For example, a column with
  equal numbers of -1, 0 and 1 has the two points ±sqrt(2/3), with half of the weight each: these
  have its count, mean, variance and third moment.
- A transform that needs a factor's levels keeps the distinct values.

Two sketches are merged by sketching the union of their points. At the end of the pass, the
transform is fitted to the merged sketch as if that were the data. A transform that needs
quantiles cannot be sketched, and is refused.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import eigh_tridiagonal

from stepformula.core.arrays import Bools, Floats
from stepformula.errors import InputError, quote_items
from stepformula.formula.evaluate.evaluation import TransformState
from stepformula.formula.evaluate.transform_calls import UnfittedTransform, fit_transform
from stepformula.formula.formula import Formula
from stepformula.formula.transforms.centring import Centring, is_flag
from stepformula.formula.transforms.polynomials import Polynomials, Products, compute_recurrence
from stepformula.formula.transforms.restricted_splines import has_given_knots

# The two values of `Sketch.degree` that do not stand for a Gauss rule.
_EXTREMES = 0
_DISTINCT_VALUES = -1

_SPLINE_TRANSFORMS = ("bs", "ns", "cr", "cc")
_CENTRING_TRANSFORMS = ("center", "standardize", "scale")


@dataclass(frozen=True)
class Sketch:
    """A call of a transform, with its column replaced by a few points that give the same fit.

    Attributes
    ----------
    origin
        The value that has been subtracted from the points, with one entry for each column of a
        matrix. Without it, a large mean would round away the differences between the points.
    points : shape (n_points,) or (n_points, n_columns)
        The values that replace the rows. A factor's distinct values are a Series.
    weights : shape (n_points,)
        The frequencies of the points, which need not be whole numbers.
    degree
        The degree of the polynomials that the points can fit. They keep the moments up to
        ``2 * degree + 1``. It may also be `_EXTREMES` or `_DISTINCT_VALUES`.
    args, kwargs
        The call's arguments after the column.
    """

    origin: float | Floats
    points: Floats | pd.Series
    weights: Floats
    degree: int
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


# The key of both is the index of a variable in the formula, and that of the transform within it.
Sketches = dict[tuple[int, int], Sketch]
TransformArguments = dict[tuple[int, int], tuple[Any, ...]]  # those other than the column


def _get_argument(call: UnfittedTransform, position: int, name: str, default: object = None) -> Any:
    """Return an argument of the call, whether it was given by position or by name."""
    if len(call.arguments) > position:
        return call.arguments[position]
    return call.kwargs.get(name, default)


def is_fully_specified(call: UnfittedTransform) -> bool:
    """Return whether the call's arguments fix all parameters, so that any one chunk can fit it."""
    if call.kind == "poly":
        return bool(_get_argument(call, 2, "raw"))
    if call.kind == "rcs":
        return has_given_knots(call.arguments, call.kwargs)
    bounds = [call.kwargs.get(name) for name in ("lower_bound", "upper_bound")]
    has_boundary = call.kwargs.get("Boundary_knots") is not None or None not in bounds
    return has_boundary and _is_spline_with_given_knots(call)


def _is_spline_with_given_knots(call: UnfittedTransform) -> bool:
    """Return whether the call is a spline that needs at most the range of the data."""
    # A constraint that is given by name, such as "center", is computed from all rows.
    if call.kind not in _SPLINE_TRANSFORMS or isinstance(call.kwargs.get("constraints"), str):
        return False
    return _get_argument(call, 2, "knots") is not None


def _find_sketch_degree(call: UnfittedTransform) -> int | None:
    """Return the `Sketch.degree` that a numeric transform needs, or None if it needs all rows."""
    if call.kind == "poly":
        return int(_get_argument(call, 1, "degree", default=1))
    if np.ndim(call.arguments[0]) != 1:
        return None
    if call.kind in (*_CENTRING_TRANSFORMS, "mean", "sd", "var"):
        return 1
    if call.kind in ("min", "max", "cut", "pd.cut") or _is_spline_with_given_knots(call):
        return _EXTREMES
    return None


def _can_shift_origin(call: UnfittedTransform) -> bool:
    """Return whether the transform can be fitted to shifted points, and then be shifted back."""
    if call.kind not in _CENTRING_TRANSFORMS:
        return call.kind in ("poly", "sd", "var")
    # A centre that the user gives as a number refers to the unshifted values. So does the spread of
    # R's scale(x, center=False, scale=True), which is taken about zero.
    center = _get_argument(call, 1, "center", default=True)
    is_r_scale = "scale" in call.kwargs
    return center is True if is_r_scale else is_flag(center)


def sketch_column(call: UnfittedTransform, keep: Bools, frequencies: Floats | None) -> Sketch:
    """Sketch one chunk's column for a transform, or raise an error if it cannot be sketched.

    Parameters
    ----------
    call
        The call of the transform, with the chunk's column as its first argument.
    keep : shape (n_rows,)
        Which rows of the chunk are used in the fit.
    frequencies : shape (n_rows,)
        The frequency weights, or None if every row counts once.
    """
    weights, args = call.training_data(keep, frequencies)
    if call.kind == "factor.levels":
        distinct = args[0].drop_duplicates()
        return Sketch(
            origin=0.0,
            points=distinct,
            weights=np.ones(len(distinct)),
            degree=_DISTINCT_VALUES,
            args=(),
            kwargs={},
        )

    try:
        degree = _find_sketch_degree(call)
        if degree is not None:
            x = np.asarray(args[0], dtype=float)
            origin = x[0].copy() if len(x) and _can_shift_origin(call) else 0.0
            points, point_weights = _compress_points(x - origin, weights, degree)
            return Sketch(origin, points, point_weights, degree, args[1:], call.kwargs)
    except (TypeError, ValueError, IndexError):
        # The arguments are wrong. Fitting the transform raises an error that says how.
        fit_transform(call.variable, call.position, weights, args, call.kwargs)
    raise _needs_all_rows_error(call)


def _needs_all_rows_error(call: UnfittedTransform) -> InputError:
    """Return the error for a transform that cannot be sketched, with a remedy that suits it."""
    if call.kind in ("median", "quantile", "pd.qcut"):
        remedy = "Write the quantiles out as numbers"
    elif call.kind == "rcs":
        remedy = "Give the knots in place of their number, as in rcs(x, c(1, 2, 4))"
    elif call.kind not in _SPLINE_TRANSFORMS:
        remedy = "Make its columns beforehand, in each chunk"
    elif isinstance(call.kwargs.get("constraints"), str):
        remedy = "Use ns() with knots=[...], which needs no constraint"
    else:
        remedy = "Give knots=[...] in place of df="
    return InputError(
        f"{call.variable.label!r} cannot be learned in chunks, as it needs all rows at once. "
        f"{remedy}, or pass a DataFrame in memory."
    )


def _compress_points(x: Floats, weights: Floats, degree: int) -> tuple[Floats, Floats]:
    """Replace weighted values by their extremes, or by the Gauss rule of ``degree + 1`` points.

    The rule's points are the eigenvalues of the Jacobi matrix, which is tridiagonal and holds the
    recurrence coefficients a and b of the polynomials that are orthonormal on the values. A point's
    weight is the total weight, ``b[0] ** 2``, times the squared first entry of its eigenvector.

    Parameters
    ----------
    x : shape (n,) or (n, n_columns)
        The values. Each column of a matrix gets its own rule.
    weights : shape (n,)
        Their frequencies.
    degree
        The moments are kept up to ``2 * degree + 1``. `_EXTREMES` keeps only the range.

    Returns
    -------
    points, weights
        As in `Sketch`.
    """
    if not len(x):
        return x, weights
    if x.ndim == 2:
        return _join_rules([_compress_points(column, weights, degree) for column in x.T])
    if degree == _EXTREMES:
        return np.array([x.min(), x.max()]), np.ones(2)

    distinct, codes = np.unique(x, return_inverse=True)
    if len(distinct) <= degree + 1:
        return distinct, np.bincount(codes, weights)

    a, b = compute_recurrence(x, weights, degree)
    eigenvalues, eigenvectors = eigh_tridiagonal(a - a[0], b[1:])  # a[0] is the mean
    return eigenvalues + a[0], (b[0] * eigenvectors[0]) ** 2


def _join_rules(rules: list[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Join the (points, weights) of several columns into a matrix with one weight for each row.

    Each rule divides the total weight into consecutive intervals, one for each point. The result
    has a row for each piece between the ends of any rule's intervals. So each column keeps its own
    distribution, though the joint distribution is not that of the data.
    """
    total_weight = rules[0][1].sum()
    ends_by_rule = [np.append(np.cumsum(weights)[:-1], total_weight) for _, weights in rules]
    all_ends = np.unique(np.concatenate(ends_by_rule))
    columns = [
        points[np.searchsorted(ends[:-1], all_ends)]
        for (points, _), ends in zip(rules, ends_by_rule)
    ]
    return np.column_stack(columns), np.diff(all_ends, prepend=0.0)


def merge_transform_arguments(
    formula: Formula, first: TransformArguments, second: TransformArguments
) -> TransformArguments:
    """Merge the transforms' other arguments from two sets of chunks, which must be equal."""
    for key in first.keys() & second.keys():
        if not all(map(np.array_equal, first[key], second[key])):
            variable_index, _ = key
            raise InputError(
                f"{formula.variables[variable_index].label!r} has settings that are computed from "
                "the rows, and so differ between chunks. Give them as numbers."
            )
    return first | second


def merge_sketches(first: Sketches, second: Sketches) -> Sketches:
    """Merge the sketches of two sets of chunks, transform by transform."""
    merged = first | second
    for key in first.keys() & second.keys():
        merged[key] = _merge_pair(first[key], second[key])
    return merged


def _merge_pair(first: Sketch, second: Sketch) -> Sketch:
    """Return the sketch of the union of two sketches' points."""
    # The result takes the origin of the first, and an empty sketch has no useful origin.
    if not len(first.weights) and len(second.weights):
        first, second = second, first

    if first.degree == _DISTINCT_VALUES:
        values: pd.Series = first.points
        if len(second.points):
            values = pd.concat([values, second.points])
        return replace(first, points=values.drop_duplicates(), weights=np.ones(values.nunique()))

    all_points = np.concatenate([first.points, second.points + (second.origin - first.origin)])
    all_weights = np.append(first.weights, second.weights)
    points, weights = _compress_points(all_points, all_weights, first.degree)
    return replace(first, points=points, weights=weights)


def describe_unfitted_transforms(formula: Formula, variable_indices: Iterable[int]) -> str:
    """Return the reason that these variables' transforms need another pass, for error messages."""
    labels = dict.fromkeys(formula.variables[index].label for index in variable_indices)
    return f"{quote_items(labels)} must first learn from all rows"


def fit_sketched_transforms(
    formula: Formula, state: TransformState, sketches: Sketches
) -> TransformState:
    """Fit each transform to its sketch of all chunks, and return `state` with those fits added.

    `state` holds the transforms that earlier passes fitted, and is not modified.
    """
    state = {variable_index: dict(transforms) for variable_index, transforms in state.items()}
    for (variable_index, transform_index), sketch in sketches.items():
        variable = formula.variables[variable_index]
        args = (sketch.points, *sketch.args)
        fitted = fit_transform(variable, transform_index, sketch.weights, args, sketch.kwargs)
        _restore_origin(fitted, sketch)
        state.setdefault(variable_index, {})[transform_index] = fitted
    return state


def _restore_origin(fitted: object, sketch: Sketch) -> None:
    """Shift, in place, a transform that was fitted to a sketch back to the origin of the data."""
    column_fits = fitted.bases if isinstance(fitted, Products) else [fitted]
    for column_fit, origin in zip(column_fits, np.ravel(sketch.origin)):
        if isinstance(column_fit, Polynomials):
            column_fit.a = column_fit.a + origin
        elif isinstance(column_fit, Centring):
            center = sketch.args[0] if sketch.args else sketch.kwargs.get("center", True)
            column_fit.mean = np.asarray(column_fit.mean + origin * bool(center))
