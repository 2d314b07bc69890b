"""The contrast matrices that turn a factor's levels into columns.

A contrast matrix has a row for each level, which holds the columns' values at that level. A factor
has two. The *reduced* matrix is for use beside a constant, and the *full* one for use without. For
treatment contrasts of the levels u, v, w::

            reduced           full
         [T.v]  [T.w]    [u]  [v]  [w]
    u      0      0       1    0    0
    v      1      0       0    1    0
    w      0      1       0    0    1

patsy supplies the matrices. This module adapts the user's contrast to the levels that occur in the
rows used, and reports a contrast that does not fit them.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from stepformula.core.arrays import Floats
from stepformula.errors import InputError, quote_items
from stepformula.formula.values.levels import Levels
from stepformula.formula.values.missing_indicators import missing_level_label

# From so many levels on, treatment contrasts are built here, to avoid patsy's copies of the matrix.
MANY_LEVELS = 200


@dataclass(frozen=True)
class FactorCoding:
    """A factor's two contrast matrices. Saved results hold the fields under these names.

    Attributes
    ----------
    levels
        The levels, in the order of the matrices' rows.
    reduced
        The matrix for use beside a constant, usually of shape (n_levels, n_levels - 1).
    reduced_suffixes
        What follows the factor's name in the name of each reduced column, such as "[T.v]".
    full
        The matrix for use without a constant, or None if that is the identity.
    full_suffixes
        What follows the factor's name in the name of each full column, such as "[v]".
    fixed
        Whether the user gave a matrix, which patsy takes as both the reduced and the full one.
    reference
        The position of the reference level, if `from_reference_level` made this coding.
    has_missing_level
        Whether the last of the levels stands for missing values, under missing="indicator".
    """

    levels: list[Any]
    reduced: Floats
    reduced_suffixes: list[str]
    full: Floats | None
    full_suffixes: list[str]
    fixed: bool = False
    reference: int | None = None
    has_missing_level: bool = False

    @classmethod
    def from_reference_level(cls, levels: list[Any], reference: int) -> "FactorCoding":
        """Return patsy's treatment contrasts, with the reference level at this position."""
        others = np.delete(np.arange(len(levels)), reference)
        reduced = np.zeros((len(levels), len(others)))
        reduced[others, np.arange(len(others))] = 1.0

        names = [level if isinstance(level, str) else repr(level) for level in levels]
        reduced_suffixes = [f"[T.{names[position]}]" for position in others.tolist()]
        full_suffixes = [f"[{name}]" for name in names]
        return cls(levels, reduced, reduced_suffixes, None, full_suffixes, reference=reference)

    @property
    def observed_levels(self) -> list[Any]:
        """The levels that are values of the factor, without the one for missing values."""
        return self.levels[:-1] if self.has_missing_level else self.levels

    @cached_property
    def is_treatment(self) -> bool:
        """Whether each reduced column indicates one level, so that some level has none."""
        return bool(np.isin(self.reduced, (0, 1)).all() and (self.reduced.sum(axis=0) == 1).all())

    @cached_property
    def reference_position(self) -> int:
        """The position of the reference level of treatment contrasts, or else 0, the first."""
        return int(np.argmin(self.reduced.any(axis=1))) if self.is_treatment else 0

    def with_missing_level(self) -> "FactorCoding":
        """Return this coding with a last level for missing values, which has its own 0/1 column.

        The other levels keep their contrasts, so a polynomial trend, say, is among them alone.
        """
        label = missing_level_label(self.levels)
        return replace(
            self,
            levels=[*self.levels, label],
            reduced=block_diag(self.reduced, 1.0) if self.levels else np.empty((1, 0)),
            reduced_suffixes=[*self.reduced_suffixes, f"[T.{label}]"] if self.levels else [],
            full=None if self.full is None else block_diag(self.full, 1.0),
            full_suffixes=[*self.full_suffixes, f"[{label}]"],
            has_missing_level=True,
        )

    def matrix(self, full: bool) -> Floats:
        """Return the full contrast matrix, or the reduced one."""
        if not full:
            return self.reduced
        return np.eye(len(self.levels)) if self.full is None else self.full

    def coefficients_of(self, contrast: Floats) -> Floats:
        """Return the matrix A for which [1 | reduced] @ A is the given contrast matrix."""
        basis = np.column_stack([np.ones(len(self.levels)), self.reduced])
        return np.linalg.solve(basis, contrast)


def build_factor_coding(levels: Levels, label: str) -> FactorCoding:
    """Build a factor's contrast matrices, for the levels that occur in the rows used.

    Parameters
    ----------
    levels
        The factor's levels, with the contrast that the user asked for. The default is treatment
        contrasts. A factor with only one level gets no reduced columns.
    label
        The factor's name in error messages.
    """
    coding = _code_observed_levels(levels, label)
    return coding.with_missing_level() if levels.n_missing else coding


def _code_observed_levels(levels: Levels, label: str) -> FactorCoding:
    """Return the coding of a factor's levels other than the one for missing values."""
    from patsy import PatsyError, Treatment
    from patsy.contrasts import code_contrast_matrix

    names = levels.names
    if len(names) <= 1:
        return FactorCoding(
            names,
            reduced=np.empty((len(names), 0)),
            reduced_suffixes=[],
            full=None,
            full_suffixes=[f"[{name}]" for name in names],
        )

    try:
        contrast = _adapt_to_used_levels(levels)
        if len(names) >= MANY_LEVELS:
            reference = _find_treatment_reference(contrast, names)
            if reference is not None:
                return FactorCoding.from_reference_level(names, reference)
        # To patsy, `intercept` says whether the columns themselves must span the constant.
        code = partial(code_contrast_matrix, levels=names, contrast=contrast, default=Treatment)
        reduced = code(intercept=False)
        full = code(intercept=True)
    except (PatsyError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"{label!r}: the contrast does not fit the levels in the rows used, which are "
            f"{quote_items(names)}: {error}."
        ) from error

    # The user may have declared levels that no row has, as a categorical column's categories can.
    # A matrix that was written for all of them loses the rows of the unused ones.
    matrix = np.asarray(reduced.matrix, dtype=float)
    if levels.declared is not None and len(matrix) == len(levels.declared) > len(names):
        matrix = matrix[[levels.declared.index(name) for name in names]]
    if len(matrix) != len(names):
        raise InputError(
            f"{label!r}: the contrast has {len(matrix)} rows, but the rows used have "
            f"{len(names)} levels: {quote_items(names)}."
        )

    is_user_matrix = full.matrix.shape == reduced.matrix.shape
    full_is_identity = is_user_matrix or np.array_equal(full.matrix, np.eye(len(names)))
    return FactorCoding(
        names,
        reduced=matrix,
        reduced_suffixes=list(reduced.column_suffixes),
        full=None if full_is_identity else np.asarray(full.matrix, dtype=float),
        full_suffixes=list(full.column_suffixes),
        fixed=is_user_matrix,
    )


def _find_treatment_reference(contrast: Any, names: list[Any]) -> int | None:
    """Return the position of the reference level, or None unless the contrast is Treatment."""
    from patsy import Treatment

    if contrast is None or contrast is Treatment:
        return 0
    if type(contrast) is Treatment and contrast.reference in (None, *names):
        return 0 if contrast.reference is None else names.index(contrast.reference)
    return None


def _adapt_to_used_levels(levels: Levels) -> Any:
    """Return the factor's contrast in a form that keeps its meaning without the unused levels.

    The position in `Treatment(2)` or `Sum(2)`, and the scores in `Poly([1, 2, 4])`, refer to the
    declared levels. They would refer to other levels once the unused ones were dropped.
    """
    from patsy import Poly, Sum, Treatment

    contrast = levels.contrast
    declared = levels.declared or levels.names
    if type(contrast) is Treatment and isinstance(contrast.reference, int):
        return Treatment(_resolve_level(contrast.reference, levels, "reference level"))
    if type(contrast) is Sum and isinstance(contrast.omit, int):
        return Sum(_resolve_level(contrast.omit, levels, "omitted level"))
    if type(contrast) is Poly and np.shape(contrast.scores) == (len(declared),):
        scores = dict(zip(declared, contrast.scores))
        return Poly([scores[name] for name in levels.names])
    return contrast


def _resolve_level(number: int, levels: Levels, role: str) -> Any:
    """Return the level that an integer means to patsy: itself, or else the one at that position.

    An integer within the range of numeric levels is taken for a level even if it is none of them,
    and so is refused. `role` says in the error what the level is for.
    """
    declared = levels.declared or levels.names
    are_numbers = all(isinstance(name, int | float) for name in declared)
    if are_numbers and number not in declared and min(declared) < number < max(declared):
        raise ValueError(f"the {role} {number!r} is not among them")
    level = number if number in declared else declared[number]
    if level not in levels.names:
        raise ValueError(f"the {role} {level!r} is not among them")
    return level
