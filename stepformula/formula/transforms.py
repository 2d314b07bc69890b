"""Stateful transforms: functions that learn from the rows of a fit, and keep it for `predict`.

A transform's `kind` is one of the names here, or a user's class of patsy's kind. What it learned
is a dataclass of plain values, whose `apply` takes the arguments of the original call.
"""

from dataclasses import dataclass
from math import comb, prod
from numbers import Real
from typing import Any, Protocol

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.formula import bins, centring, factors, limits, polynomials, splines
from stepformula.formula.restricted_splines import RestrictedSplines, rcs


class Learned(Protocol):
    def apply(self, /, *args: Any, **kwargs: Any) -> Any: ...


@dataclass
class Memorised:
    """Any other stateful transform of patsy's kind, as its class and its attributes."""

    kind: Any
    attributes: dict[str, Any]

    def apply(self, /, *args: Any, **kwargs: Any) -> Floats:
        instance = object.__new__(_stateful_class(self.kind))
        vars(instance).update(self.attributes)
        return np.asarray(instance.transform(*args, **kwargs))


def _stateful_class(kind: Any) -> Any:
    import patsy

    return getattr(patsy, kind).__patsy_stateful_transform__ if isinstance(kind, str) else kind


_OWN: dict[Any, Any] = {
    "center": centring.center,
    "standardize": centring.standardize,
    "scale": centring.scale,
    "poly": polynomials.poly,
    "bs": splines.bs,
    "ns": splines.ns,
    "rcs": rcs,
    "cut": bins.learn_cut,
    "pd.cut": bins.learn_pandas_cut,
    "pd.qcut": bins.learn_pandas_qcut,
    "factor.levels": factors.learn_levels,
    **centring.STATISTICS,
}
# A kind with a dot is never called by that name, and takes other values than numbers too.
NAMES = (*(name for name in _OWN if "." not in name), "cr", "cc", "te")
# Every class of what is learned, by the name that it has in saved results.
LEARNED: dict[str, Any] = {
    "centring": centring.Centring,
    "statistic": centring.Statistic,
    "polynomials": polynomials.Polynomials,
    "powers": polynomials.Powers,
    "products": polynomials.Products,
    "splines": splines.Splines,
    "natural splines": splines.NaturalSplines,
    "restricted splines": RestrictedSplines,
    "bins": bins.Bins,
    "pandas bins": bins.PandasBins,
    "memorised": Memorised,
}


def learn(kind: Any, counts: Floats, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Learned:
    """Learn from a call's arguments on the rows in use, whose frequencies are `counts`."""
    if isinstance(kind, str) and args[0].dtype.kind != "f" and "." not in kind:
        raise TypeError("it needs numbers")
    if not len(counts):
        raise ValueError("its column has no value in the rows used")
    if kind in _OWN:
        return _OWN[kind](counts, *args, **kwargs)
    if counts.sum() > limits.REPEATED_ROWS:
        raise ValueError("the frequency weights are too large to repeat the rows; use bs or poly")
    repeats = counts.astype(np.intp)
    args = tuple(a.repeat(repeats, axis=0) if is_rows(a, len(counts)) else a for a in args)
    instance = _stateful_class(kind)()
    instance.memorize_chunk(*args, **kwargs)
    instance.memorize_finish()
    return Memorised(kind, dict(vars(instance)))


def check_size(kind: Any, args: tuple[Any, ...], kwargs: dict[str, Any], label: str) -> None:
    """Refuse a basis that is too wide, from its arguments alone."""
    if kind == "te":
        sizes: list[Any] = [prod(np.shape(a)[1] if np.ndim(a) == 2 else 1 for a in args)]
    elif kind == "rcs":
        settings = [*args[1:], *kwargs.values()]
        sizes = [0, *(a if isinstance(a, Real) else np.size(a) for a in settings)]
    elif kind in ("poly", "bs", "ns", "cr", "cc"):
        given = [*args[1 : 4 if kind == "bs" else 2], kwargs.get("df"), kwargs.get("degree")]
        numbers = [a for a in given if isinstance(a, int | float | np.integer)]
        sizes = [np.size(kwargs.get("knots", 0)), *numbers]
        if kind == "poly" and args[0].ndim == 2 and 1 <= max(sizes) <= limits.BASIS:
            sizes = [comb(args[0].shape[1] + int(max(sizes)), int(max(sizes))) - 1]
    else:
        return
    limits.check_basis(max(sizes), label)


def is_rows(argument: Any, count: int) -> bool:
    """Whether an argument has a value for each row."""
    return getattr(argument, "shape", ())[:1] == (count,)


def row_arguments(kind: Any, args: tuple[Any, ...], count: int) -> list[int]:
    """The positions of a call's columns. A list of knots may be as long by chance."""
    return [at for at, a in enumerate(args[:1] if kind in _OWN else args) if is_rows(a, count)]
