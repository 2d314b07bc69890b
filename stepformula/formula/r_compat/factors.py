"""R's functions that make factors and set their contrasts, for use in formulas.

A factor is returned as a `pd.Categorical`, in which the code -1 is a missing value. A factor with
a contrast is returned as patsy's C() returns it: in a "box" that holds the data, the contrast and
the levels.
"""

from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from stepformula.errors import quote_items
from stepformula.formula import limits
from stepformula.formula.transforms.centring import Statistic
from stepformula.formula.values.columns import read_factor
from stepformula.formula.values.decoding import as_text
from stepformula.formula.values.unlisted_levels import UnlistedLevels


def is_boxed(values: object) -> bool:
    """Return whether a value is what patsy's C() returns."""
    return type(values).__module__ == "patsy.categorical"


def unbox_factor(values: Any, index: pd.Index | None = None) -> Any:
    """Convert the result of C() to a categorical column, and return other values as they are.

    The column is ordered if it has polynomial contrasts.
    """
    if not is_boxed(values):
        return values
    from patsy import Poly

    categorical = _as_categorical(values.data, values.levels)
    return pd.Series(categorical.as_ordered() if values.contrast is Poly else categorical, index)


def _as_categorical(
    values: Any, levels: Any = None, complaint: str = "levels= does not list"
) -> pd.Categorical:
    """Convert a column to a factor with its own levels, or with `levels`.

    Levels are matched by their text, as in R. A value that `levels` lacks raises an error whose
    message ends with `complaint`.
    """
    column = read_factor(pd.Series(unbox_factor(values)), "a factor")
    names = column.levels.names if levels is None else list(levels)
    code_by_text = {format_level(name): code for code, name in enumerate(names)}
    new_codes = [code_by_text.get(format_level(name), -1) for name in column.levels.names]
    codes = column.codes if levels is None else np.array([*new_codes, -1])[column.codes]

    unlisted = (codes < 0) & (column.codes >= 0)
    if unlisted.any():
        shown = quote_items(column.levels.names[code] for code in np.unique(column.codes[unlisted]))
        raise UnlistedLevels(f"the data has {shown}, which {complaint}", unlisted)
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object, tupleize_cols=False))


def format_level(level: object) -> str:
    """Return a level as R prints it."""
    if isinstance(level, bool | np.bool_):
        return "TRUE" if level else "FALSE"
    return f"{level:.15g}" if isinstance(level, float) else str(as_text(level))


def relabel_levels(codes: Any, labels: Any, count: int) -> pd.Categorical:
    """Give new labels to a factor of `count` levels. Levels with the same label are merged.

    As in R, a single text is a prefix: "L" gives L1, L2 and so on.
    """
    if isinstance(labels, str):
        labels = [labels] if count == 1 else [f"{labels}{index + 1}" for index in range(count)]
    if len(labels) != count:
        raise ValueError(f"there are {count} levels but {len(labels)} labels")
    merged, names = pd.factorize(np.array(list(labels), dtype=object))
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], pd.Index(names, dtype=object))


def with_polynomial_contrasts(values: Any) -> Any:
    """Give a factor polynomial contrasts, as R does for an ordered one."""
    from patsy.builtins import C, Poly

    return C(values, Poly)


def factor(x: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Any:
    """Return a factor with its levels in the given order, and renamed if there are `labels`."""
    categorical = _as_categorical(x, levels)
    if labels is not None:
        categorical = relabel_levels(categorical.codes, labels, len(categorical.categories))
    return with_polynomial_contrasts(categorical) if ordered else categorical


def fit_levels(counts: Any, x: Any) -> Statistic:
    """Record the levels that occur in the fit, for a call that depends on their order.

    An example is as.numeric(factor(g)), which must give new rows the same codes. `counts`, the
    frequency weights that every function that fits a transform is passed, is not needed.
    """
    return Statistic(_as_categorical(x).remove_unused_categories().categories.tolist())


def apply_levels(x: Any, levels: list[Any]) -> pd.Categorical:
    """Convert a column to a factor with the levels that were recorded in the fit."""
    return _as_categorical(x, levels, "the fit never saw")


def interaction(*factors: Any, sep: str = ".", lex_order: bool = False, drop: bool = False) -> Any:
    """Return one factor whose levels are the combinations of the levels of several.

    As in R, the first factor varies fastest, or slowest with `lex_order`, and the names are
    joined by `sep`. A row is missing if any of its factors is. Unused combinations are dropped
    later, whatever `drop` says.
    """
    parts = [_as_categorical(values) for values in factors]
    slowest_first = parts if lex_order else parts[::-1]
    sizes = [len(part.categories) for part in slowest_first]
    is_missing = np.any([part.codes < 0 for part in parts], axis=0)
    cells = np.column_stack([part.codes for part in slowest_first])[~is_missing]

    # List every combination if they are few enough, so that all chunks of a large table get the
    # same levels in the same order. Otherwise list only those that occur.
    if prod(sizes) <= limits.MAX_LEVELS:
        combinations = np.array(list(product(*map(range, sizes))), dtype=np.intp)
        cell_codes = np.ravel_multi_index(tuple(cells.T), sizes) if len(cells) else cells[:, 0]
    else:
        combinations, cell_codes = np.unique(cells, axis=0, return_inverse=True)

    texts = [list(map(format_level, part.categories)) for part in slowest_first]
    cell_texts = ([levels[code] for levels, code in zip(texts, cell)] for cell in combinations)
    names = [sep.join(cell if lex_order else cell[::-1]) for cell in cell_texts]
    if len(set(names)) < len(names):
        raise ValueError(f"two combinations get one name. Choose another sep= than {sep!r}")
    codes = np.full(len(is_missing), -1)
    codes[~is_missing] = cell_codes.ravel()
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))


@dataclass(frozen=True)
class _Contrast:
    """One of patsy's contrasts with R's arguments, which are checked once the levels are known."""

    name: str
    size: int | None = None  # the number of levels that it was written for
    base: str | int | None = None  # the reference level: its text, or its position counting from 1

    def _patsy_contrast(self, levels: list[Any]) -> Any:
        """Check the arguments against the levels, and return patsy's contrast."""
        import patsy

        if self.size not in (None, len(levels)):
            raise ValueError(f"it was written for {self.size} levels")
        if self.base is None:
            return getattr(patsy, self.name)()

        # A base is a level's text, or its position counting from 1.
        choices: list[object] = list(range(1, len(levels) + 1))
        if isinstance(self.base, str):
            choices = list(map(format_level, levels))
        if self.base not in choices:
            raise ValueError(f"the reference level {self.base!r} is not among them")
        return patsy.Treatment(levels[choices.index(self.base)])

    # patsy calls these two methods of a contrast to get its matrices.

    def code_with_intercept(self, levels: list[Any]) -> Any:
        return self._patsy_contrast(levels).code_with_intercept(levels)

    def code_without_intercept(self, levels: list[Any]) -> Any:
        return self._patsy_contrast(levels).code_without_intercept(levels)


def contrast(name: str, n: int, base: int | None = None) -> Any:
    """Return the contrast for a call such as contr.treatment(3, base=2). `name` is patsy's."""
    if base is not None and name != "Treatment":
        raise ValueError("only contr.treatment() takes a base")
    return _Contrast(name, int(n), base)


def relevel(x: Any, ref: str | int) -> Any:
    """Set a factor's reference level, given by its text or its position counting from 1."""
    from patsy.builtins import C

    return C(x, _Contrast("Treatment", base=ref))
