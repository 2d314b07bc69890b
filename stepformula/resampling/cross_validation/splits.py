"""The arguments `cv` and `groups`, as rows to train on and rows to hold out."""

from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.data.class_counts import is_split, places_in_table, table_rows
from stepformula.data.memory.row_arguments import read_groups
from stepformula.data.rows import Rows
from stepformula.errors import InputError, format_count, warn
from stepformula.options import check_count
from stepformula.resampling import draws
from stepformula.resampling.draws import Draw

FOLDS = 10


class Split(NamedTuple):
    test: Draw
    train: Draw | None = None  # None for every observation that is not held out

    def training(self, rows: Rows) -> Draw:
        if self.train is not None:
            return self.train
        counts = rows.get("counts")
        if self.test.counts is None or counts is None:
            return Draw(np.delete(np.arange(len(rows)), self.test.chosen))
        return Draw.of(counts - _spread(self.test, rows))

    def joined(self, rows: Rows) -> Rows:
        """The training rows and the held-out ones together."""
        if self.train is None:
            return rows
        return rows.subset(*Draw.of(_spread(self.train, rows) + _spread(self.test, rows)))


class Splits(NamedTuple):
    each: list[Split]
    partition: bool  # each fold trains on just what the others hold out

    def without(self, fold: int, rows: Rows) -> "Splits":
        """Of a partition: the other folds, as splits of what this one trains on."""
        left = _spread(self.each[fold].training(rows), rows)
        others = [split.test for at, split in enumerate(self.each) if at != fold]
        return Splits([Split(test, Draw.of(left - _spread(test, rows))) for test in others], True)


def _spread(part: Draw, rows: Rows) -> Floats:
    """How many of each row's observations a part holds."""
    counts = rows.subset(*part).get("counts")
    return np.bincount(part.chosen, counts, len(rows))


def read_splits(cv: Any, groups: Any, random_state: Any, rows: Rows, frame: pd.DataFrame) -> Splits:
    """`frame` is the user's whole table, with the rows and columns that are not in use."""
    labels = rows.extras.get("clusters")
    deals_observations = isinstance(cv, Real) and groups is None and labels is None
    if is_split(rows) and not deals_observations:
        return _by_class(read_splits(cv, groups, random_state, table_rows(rows), frame), rows)
    if groups is not None:
        labels = read_groups(groups, frame, rows.positions, "groups")
    labels = None if labels is None else _filled(labels, pd.isna(labels), rows)
    codes = None if labels is None else pd.factorize(rows.used(labels))[0]
    if isinstance(cv, Real):
        return _random_splits(check_count("cv", cv, 2), codes, random_state, rows)
    if isinstance(cv, str | bytes | type) or not (hasattr(cv, "split") or isinstance(cv, Iterable)):
        raise InputError(
            "cv: expected a number of folds, a splitter such as scikit-learn's KFold(5), or "
            f"pairs of training and test positions, not {cv!r}."
        )
    if random_state is not None:
        raise InputError(
            "random_state has no effect when cv gives the folds itself. Seed the splitter, or "
            "pass a number of folds."
        )
    return _given_splits(_pairs(cv, labels, rows, frame), codes, rows)


def _by_class(splits: Splits, rows: Rows) -> Splits:
    """Turn splits of a table of counts by class into splits of its rows of one class each."""
    places = places_in_table(rows)

    def spread(part: Draw) -> Draw:
        times_chosen = np.bincount(part.chosen, minlength=places.max() + 1)
        return Draw(np.repeat(np.arange(len(rows)), times_chosen[places]))

    each = [
        Split(spread(test), None if train is None else spread(train)) for test, train in splits.each
    ]
    return Splits(each, splits.partition)


def _filled(values: Any, absent: Any, rows: Rows) -> Any:
    """Splitters refuse missing values, even in rows that are going to be dropped."""
    values = values.copy()
    values[absent] = rows.used(values)[0]
    return values


def _random_splits(count: int, groups: Ints | None, random_state: Any, rows: Rows) -> Splits:
    rng = draws.generator(random_state)
    most, unit = (
        (rows.totals()[0], "observation") if groups is None else (groups.max() + 1, "group")
    )
    if count > most:
        remedy = f"cv={most:.0f} leaves out one at a time" if most > 1 else "It takes two or more"
        raise InputError(
            f"cv: {count:,} folds are too many for {format_count(most, unit)}. {remedy}."
        )
    if groups is None:
        return Splits([Split(part) for part in draws.dealt(rows, count, rng)], True)
    return Splits([Split(part) for part in draws.dealt_whole(groups, count, rng)], True)


def _pairs(cv: Any, groups: Any, rows: Rows, frame: pd.DataFrame) -> Iterable[Any]:
    if not hasattr(cv, "split"):
        yield from cv
        return
    unused = np.ones(len(frame), bool)
    unused[rows.used(np.arange(len(frame)))] = False
    response = np.asarray(rows.response, dtype=float)
    unknown = unused & ~np.isin(response, rows.used(response))
    arguments = [frame, _filled(response, unknown, rows)] + [groups] * (groups is not None)
    try:
        yield from cv.split(*arguments)
    except ValueError as error:
        raise InputError(f"cv: {type(cv).__name__} cannot split these rows. {error}") from error


def _given_splits(pairs: Iterable[Any], groups: Ints | None, rows: Rows) -> Splits:
    places = np.full(len(rows.frame), -1)  # of the frame's rows among those in use
    places[rows.used(np.arange(len(places)))] = np.arange(len(rows))
    splits, times_held, straddled = [], np.zeros(len(rows), int), False
    for number, pair in enumerate(pairs):
        train, test = _read_pair(pair, number, places)
        if not len(test):
            continue
        trained, held = (np.bincount(part, minlength=len(rows)) for part in (train, test))
        if not len(train):
            raise InputError(f"cv: split {number} has no complete rows to train on.")
        if shared := int(np.count_nonzero(trained * held)):
            raise InputError(
                f"cv: split {number} both trains and tests on {format_count(shared, 'row')}, so "
                "its error would not be out of sample. Keep the two sets apart."
            )
        straddled |= groups is not None and bool(np.isin(groups[test], groups[train]).any())
        times_held += held
        splits.append(Split(Draw(test), None if (trained + held == 1).all() else Draw(train)))
    if not splits:
        raise InputError(
            "cv: it gave no split with a complete row to test on. A generator of splits can be "
            "used once only: pass a list."
        )
    if straddled:
        warn(
            "groups: cv puts rows of one group on both sides of a split. To keep groups whole, "
            "pass a number of folds or a splitter such as GroupKFold."
        )
    plain = all(split.train is None for split in splits)
    return Splits(splits, plain and bool((times_held == 1).all()))


def _read_pair(pair: Any, number: int, places: Ints) -> list[Ints]:
    size = len(places)
    sides = [np.asarray(side) for side in pair] if isinstance(pair, Iterable) else []
    if len(sides) != 2 or any(side.ndim != 1 for side in sides):
        raise InputError(
            f"cv: split {number} is not a pair of training and test positions. For a fold label "
            "on each row, pass the labels as groups= and their number as cv=."
        )
    found = []
    for side in sides:
        mask = side.dtype == bool and len(side) == size
        positions = not len(side) or (
            side.dtype.kind in "iu" and 0 <= side.min() <= side.max() < size
        )
        if not mask and not positions:
            raise InputError(
                f"cv: split {number} must hold positions from 0 to {size - 1:,}, as for "
                "data.iloc, or True or False for each row. Index labels will not do."
            )
        chosen = places[side if mask else side.astype(np.intp)]
        found.append(chosen[chosen >= 0])
    return found
