"""The contrast matrices that turn a factor's levels into columns. patsy supplies them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.errors import InputError, listing
from stepformula.formula.levels import Levels


@dataclass(frozen=True)
class Coding:
    """A row for each level: `reduced` beside a constant, `full` in its place."""

    levels: list[Any]
    reduced: Floats
    reduced_suffixes: list[str]
    full: Floats | None  # None for the identity
    full_suffixes: list[str]
    fixed: bool = False  # a matrix of the user's, which patsy takes for both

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
        reduced, full = (
            code_contrast_matrix(constant, names, _for_levels_used(levels), default=Treatment)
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
