"""R's functions that make factors and set their contrasts."""

from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from stepformula.errors import listing
from stepformula.formula import limits
from stepformula.formula.centring import Statistic
from stepformula.formula.columns import read_factor
from stepformula.formula.decoding import as_text
from stepformula.formula.unlisted import UnlistedLevels


def is_boxed(values: Any) -> bool:
    """Whether this is what patsy's C() returns: a column with its contrast and levels."""
    return type(values).__module__ == "patsy.categorical"


def unboxed(values: Any, index: pd.Index | None = None) -> Any:
    """The result of C() as a categorical column, ordered if it has polynomial contrasts."""
    if not is_boxed(values):
        return values
    from patsy import Poly

    found = _categorical(values.data, values.levels)
    return pd.Series(found.as_ordered() if values.contrast is Poly else found, index)


def _categorical(
    values: Any, levels: Any = None, stray: str = "levels= does not list"
) -> pd.Categorical:
    """A column under its own levels, or under the given ones, which must include them."""
    found = read_factor(pd.Series(unboxed(values)), "a factor")
    names = found.levels.names if levels is None else list(levels)
    places = {spelled(name): at for at, name in enumerate(names)}
    table = [places.get(spelled(name), -1) for name in found.levels.names]
    codes = found.codes if levels is None else np.array([*table, -1])[found.codes]
    unlisted = (codes < 0) & (found.codes >= 0)
    if unlisted.any():
        shown = listing(found.levels.names[code] for code in np.unique(found.codes[unlisted]))
        raise UnlistedLevels(f"the data has {shown}, which {stray}", unlisted)
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object, tupleize_cols=False))


def spelled(level: Any) -> str:
    """A level as R prints it."""
    if isinstance(level, bool | np.bool_):
        return "TRUE" if level else "FALSE"
    return f"{level:.15g}" if isinstance(level, float) else str(as_text(level))


def relabelled(codes: Any, labels: Any, count: int) -> pd.Categorical:
    """A factor of `count` levels under new labels. Levels that get the same label are merged."""
    if isinstance(labels, str):
        labels = [labels] if count == 1 else [f"{labels}{at + 1}" for at in range(count)]
    if len(labels) != count:
        raise ValueError(f"there are {count} levels but {len(labels)} labels")
    merged, names = pd.factorize(np.array(list(labels), dtype=object))
    return pd.Categorical.from_codes(np.append(merged, -1)[codes], pd.Index(names, dtype=object))


def with_polynomial_contrasts(values: Any) -> Any:
    """A factor coded as R codes an ordered one."""
    from patsy.builtins import C, Poly

    return C(values, Poly)


def factor(x: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Any:
    """A factor with its levels in the given order, and perhaps renamed."""
    found = _categorical(x, levels)
    if labels is not None:
        found = relabelled(found.codes, labels, len(found.categories))
    return with_polynomial_contrasts(found) if ordered else found


def learn_levels(counts: Any, x: Any) -> Statistic:
    """A factor's levels in the fit, for a call that gives them labels or numbers by place."""
    return Statistic(_categorical(x).remove_unused_categories().categories.tolist())


def under_levels(x: Any, levels: list[Any]) -> pd.Categorical:
    """A column as a factor with the levels that were learned."""
    return _categorical(x, levels, "the fit never saw")


def interaction(*factors: Any, sep: str = ".", lex_order: bool = False, drop: bool = False) -> Any:
    """One factor of all combinations. Unused ones are dropped later, whatever `drop` says."""
    parts = [_categorical(values) for values in factors]
    slowest_first = parts if lex_order else parts[::-1]
    sizes = [len(part.categories) for part in slowest_first]
    gaps = np.any([part.codes < 0 for part in parts], axis=0)
    cells = np.column_stack([part.codes for part in slowest_first])[~gaps]
    if prod(sizes) <= limits.LEVELS:  # all of them, so that chunks agree on their order
        combinations = np.array(list(product(*map(range, sizes))), dtype=np.intp)
        places = np.ravel_multi_index(tuple(cells.T), sizes) if len(cells) else cells[:, 0]
    else:
        combinations, places = np.unique(cells, axis=0, return_inverse=True)
    texts = [list(map(spelled, part.categories)) for part in slowest_first]
    words = ([own[code] for own, code in zip(texts, cell)] for cell in combinations)
    names = [sep.join(cell if lex_order else cell[::-1]) for cell in words]
    if len(set(names)) < len(names):
        raise ValueError(f"two combinations get one name. Choose another sep= than {sep!r}")
    codes = np.full(len(gaps), -1)
    codes[~gaps] = places.ravel()
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))


@dataclass(frozen=True)
class _Contrast:
    """One of patsy's contrasts with R's arguments, which are checked once the levels are known."""

    name: str
    size: int | None = None  # the number of levels that it was written for
    base: str | int | None = None  # the reference level: its text, or its place counting from 1

    def _patsys(self, levels: list[Any]) -> Any:
        import patsy

        if self.size not in (None, len(levels)):
            raise ValueError(f"it was written for {self.size} levels")
        if self.base is None:
            return getattr(patsy, self.name)()
        known = list(map(spelled, levels)) if isinstance(self.base, str) else None
        if self.base not in (known or range(1, len(levels) + 1)):
            raise ValueError(f"the reference level {self.base!r} is not among them")
        return patsy.Treatment(levels[known.index(str(self.base)) if known else int(self.base) - 1])

    def code_with_intercept(self, levels: list[Any]) -> Any:
        return self._patsys(levels).code_with_intercept(levels)

    def code_without_intercept(self, levels: list[Any]) -> Any:
        return self._patsys(levels).code_without_intercept(levels)


def contrast(name: str, n: int, base: int | None = None) -> Any:
    """A call such as contr.sum(3) or contr.treatment(3, base=2); `name` is patsy's."""
    if base is not None and name != "Treatment":
        raise ValueError("only contr.treatment() takes a base")
    return _Contrast(name, int(n), base)


def relevel(x: Any, ref: str | int) -> Any:
    """A factor with another reference level: its text, or its place counting from 1."""
    from patsy.builtins import C

    return C(x, _Contrast("Treatment", base=ref))
