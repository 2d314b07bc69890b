"""The contrast matrices that turn a factor's levels into columns. patsy supplies them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.errors import InputError, listing
from stepformula.formula.levels import Levels

MANY_LEVELS = 200


@dataclass(frozen=True)
class Coding:
    """A row for each level: `reduced` beside a constant, `full` in its place."""

    levels: list[Any]
    reduced: Floats
    reduced_suffixes: list[str]
    full: Floats | None  # None for the identity
    full_suffixes: list[str]
    fixed: bool = False  # a matrix of the user's, which patsy takes for both
    reference: int | None = None  # the level left out, if `of_indicators` made this

    @classmethod
    def of_indicators(cls, levels: list[Any], reference: int) -> "Coding":
        """Treatment contrasts, as patsy makes them but without its copies of the matrix."""
        others = np.delete(np.arange(len(levels)), reference)
        matrix = np.zeros((len(levels), len(others)))
        matrix[others, np.arange(len(others))] = 1.0
        names = [level if isinstance(level, str) else repr(level) for level in levels]
        suffixes = [f"[T.{names[at]}]" for at in others.tolist()]
        return cls(
            levels, matrix, suffixes, None, [f"[{name}]" for name in names], False, reference
        )

    def matrix(self, full: bool) -> Floats:
        if not full:
            return self.reduced
        return np.eye(len(self.levels)) if self.full is None else self.full

    def expressed(self, matrix: Floats) -> Floats:
        """The coefficients A for which [1 | reduced] @ A is the given matrix."""
        basis = np.column_stack([np.ones(len(self.levels)), self.reduced])
        return np.linalg.solve(basis, matrix)


def code_levels(levels: Levels, label: str) -> Coding:
    """The matrices of a factor's contrast. `label` names the factor in errors."""
    from patsy import PatsyError, Treatment
    from patsy.contrasts import code_contrast_matrix

    names = levels.names
    if len(names) == 1:
        return Coding(names, np.empty((1, 0)), [], None, [f"[{names[0]}]"])
    try:
        contrast = _for_levels_used(levels)
        if (reference := _reference_among_many(contrast, names)) is not None:
            return Coding.of_indicators(names, reference)
        reduced, full = (
            code_contrast_matrix(constant, names, contrast, default=Treatment)
            for constant in (False, True)
        )
    except (PatsyError, AttributeError, IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"{label!r}: the contrast does not fit the levels in the rows used, which are "
            f"{listing(names)}: {error}."
        ) from error
    matrix = np.asarray(reduced.matrix, dtype=float)
    if levels.declared is not None and len(matrix) == len(levels.declared) > len(names):
        matrix = matrix[[levels.declared.index(name) for name in names]]
    if len(matrix) != len(names):
        raise InputError(
            f"{label!r}: the contrast has {len(matrix)} rows, but the rows used have "
            f"{len(names)} levels: {listing(names)}."
        )
    fixed = full.matrix.shape == reduced.matrix.shape
    identity = fixed or np.array_equal(full.matrix, np.eye(len(names)))
    return Coding(
        names,
        matrix,
        list(reduced.column_suffixes),
        None if identity else np.asarray(full.matrix, dtype=float),
        list(full.column_suffixes),
        fixed,
    )


def _reference_among_many(contrast: Any, names: list[Any]) -> int | None:
    """The position of the reference level, if these are treatment contrasts of many levels."""
    from patsy import Treatment

    if len(names) < MANY_LEVELS:
        return None
    if contrast is None or contrast is Treatment:
        return 0
    if type(contrast) is Treatment and contrast.reference in (None, *names):
        return 0 if contrast.reference is None else names.index(contrast.reference)
    return None


def _for_levels_used(levels: Levels) -> Any:
    """The contrast, whose positions and scores keep their levels when unused ones are dropped."""
    from patsy import Poly, Sum, Treatment

    contrast, declared = levels.contrast, levels.declared or levels.names
    if type(contrast) is Treatment and isinstance(contrast.reference, int):
        return Treatment(_level_at(contrast.reference, levels, "reference level"))
    if type(contrast) is Sum and isinstance(contrast.omit, int):
        return Sum(_level_at(contrast.omit, levels, "omitted level"))
    if type(contrast) is Poly and np.shape(contrast.scores) == (len(declared),):
        scores = dict(zip(declared, contrast.scores))
        return Poly([scores[name] for name in levels.names])
    return contrast


def _level_at(given: int, levels: Levels, role: str) -> Any:
    """The level that a whole number stands for in patsy: itself, or else the one at that place."""
    declared = levels.declared or levels.names
    numbers = all(isinstance(name, int | float) for name in declared)
    if numbers and given not in declared and min(declared) < given < max(declared):
        raise ValueError(f"the {role} {given!r} is not among them")
    level = given if given in declared else declared[given]
    if level not in levels.names:
        raise ValueError(f"the {role} {level!r} is not among them")
    return level
