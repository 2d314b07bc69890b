"""The catalogue of stateful transforms, and the function that fits any of them.

A stateful transform, such as `center(x)` or `bs(x, df=4)`, estimates something from the rows of a
fit (a mean, knots) and reuses it in `predict`. Its *kind* is its name, or a user's class that
follows patsy's protocol for stateful transforms. Fitting it gives a dataclass of plain values,
whose `apply` takes the arguments of the original call.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb, prod
from numbers import Real
from typing import Any, Protocol, TypeAlias

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.formula import limits
from stepformula.formula.r_compat import factors
from stepformula.formula.transforms import bins, centring, polynomials, splines
from stepformula.formula.transforms.restricted_splines import RestrictedSplines, rcs

TransformKind: TypeAlias = Any  # the name of a built-in transform, or a user's class
Arguments = tuple[Any, ...]  # the positional arguments of a call in the user's formula
Keywords = dict[str, Any]  # the keyword arguments of such a call


class FittedTransform(Protocol):
    """A fitted transform."""

    def apply(self, /, *args: Any, **kwargs: Any) -> Any:
        """Transform the arguments of the call in the formula, which may hold new rows."""


@dataclass
class PatsyTransform:
    """A fitted transform that patsy or the user implements.

    Attributes
    ----------
    kind
        The name of patsy's transform, or the user's class.
    attributes
        The attributes of the fitted instance.
    """

    kind: TransformKind
    attributes: dict[str, object]

    def apply(self, /, *args: Any, **kwargs: Any) -> Floats:
        """Rebuild the fitted instance, and transform the arguments with it."""
        instance: Any = object.__new__(_transform_class(self.kind))
        vars(instance).update(self.attributes)
        return np.asarray(instance.transform(*args, **kwargs))


def _transform_class(kind: TransformKind) -> type:
    """Return the class that implements a transform of patsy's or of the user's."""
    import patsy

    return getattr(patsy, kind).__patsy_stateful_transform__ if isinstance(kind, str) else kind


# The transforms implemented in this package, each called as fitter(counts, *args, **kwargs).
_FITTERS: dict[TransformKind, Callable[..., FittedTransform]] = {
    "center": centring.center,
    "standardize": centring.standardize,
    "scale": centring.scale,
    "poly": polynomials.poly,
    "bs": splines.bs,
    "ns": splines.ns,
    "rcs": rcs,
    "cut": bins.learn_cut,
    "pd.cut": bins.fit_pandas_cut,
    "pd.qcut": bins.fit_pandas_qcut,
    "factor.levels": factors.fit_levels,
    **centring.STATISTICS,
}
# The transforms that a formula can call by name. The last three are patsy's splines. The kinds
# with a dot are left out: the parser recognises pandas' functions under any name, and itself
# inserts "factor.levels", which stores the order of a factor's levels.
TRANSFORM_NAMES = (*(name for name in _FITTERS if "." not in name), "cr", "cc", "te")
# Every class of fitted transform. The keys are in saved results, and must keep their spelling.
FITTED_CLASSES: dict[str, type] = {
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
    "memorised": PatsyTransform,
}


def fit(kind: TransformKind, counts: Floats, args: Arguments, kwargs: Keywords) -> FittedTransform:
    """Fit a transform to a call's arguments in the rows in use, with frequency weights `counts`."""
    if kind in TRANSFORM_NAMES and args[0].dtype.kind != "f":
        raise TypeError("it needs numbers")
    if not len(counts):
        raise ValueError("its column has no value in the rows used")
    if kind in _FITTERS:
        return _FITTERS[kind](counts, *args, **kwargs)

    # patsy's protocol has no weights, so each row is repeated as often as it counts.
    if counts.sum() > limits.MAX_REPEATED_ROWS:
        raise ValueError("the frequency weights are too large to repeat the rows; use bs or poly")
    repeats = counts.astype(np.intp)
    args = tuple(arg.repeat(repeats, axis=0) if has_rows(arg, len(counts)) else arg for arg in args)
    instance = _transform_class(kind)()
    instance.memorize_chunk(*args, **kwargs)
    instance.memorize_finish()
    return PatsyTransform(kind, dict(vars(instance)))


def check_basis_size(kind: TransformKind, args: Arguments, kwargs: Keywords, label: str) -> None:
    """Raise an error if a call's arguments ask for a basis with too many columns.

    The width is estimated before anything is computed, as the largest of the degree, the degrees
    of freedom and the number of knots. `label` is the variable's, for the message.
    """
    sizes: list[Any]
    if kind == "te":  # a tensor product of bases
        sizes = [prod(np.shape(arg)[1] if np.ndim(arg) == 2 else 1 for arg in args)]
    elif kind == "rcs":  # takes the number of knots, or the knots
        settings = [*args[1:], *kwargs.values()]
        sizes = [0, *(value if isinstance(value, Real) else np.size(value) for value in settings)]
    elif kind in ("poly", "bs", "ns", "cr", "cc"):
        # After the column, bs() takes df, knots and degree. The others take df or the degree.
        positional = args[1:4] if kind == "bs" else args[1:2]
        settings = [*positional, kwargs.get("df"), kwargs.get("degree")]
        numbers = [value for value in settings if isinstance(value, int | float | np.integer)]
        sizes = [np.size(kwargs.get("knots", 0)), *numbers]
        if kind == "poly" and args[0].ndim == 2 and 1 <= max(sizes) <= limits.MAX_BASIS_COLUMNS:
            degree = int(max(sizes))
            sizes = [comb(args[0].shape[1] + degree, degree) - 1]  # monomials, less the constant
    else:
        return
    limits.check_basis(max(sizes), label)


def has_rows(argument: object, n_rows: int) -> bool:
    """Return whether an argument is an array with a value for each row."""
    return getattr(argument, "shape", ())[:1] == (n_rows,)


def find_column_arguments(kind: TransformKind, args: Arguments, n_rows: int) -> list[int]:
    """Return the positions of the columns among a call's arguments.

    A transform of this package has only one, although its knots may be as many as the rows.
    """
    candidates = args[:1] if kind in _FITTERS else args
    return [position for position, arg in enumerate(candidates) if has_rows(arg, n_rows)]
