"""Reading the arguments `cv` and `groups` into the rows that each fold trains on and holds out.

`cv` is a number of random folds, a splitter in scikit-learn's style, or pairs of row positions. The
user's *positions* count every row of the table. The *indices* in a `Split` count only the rows in
use, that is, those not dropped for missing values or by `subset`.
"""

from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.data.class_counts import has_split_counts, positions_in_table, table_rows
from stepformula.data.memory.row_arguments import read_groups
from stepformula.data.rows import Rows
from stepformula.errors import InputError, format_count, warn
from stepformula.options import check_count
from stepformula.resampling.draws import Draw, deal_groups, deal_observations, read_random_state

DEFAULT_N_FOLDS = 10


class Split(NamedTuple):
    """The observations that one fold holds out, and those that it trains on."""

    test: Draw
    train: Draw | None = None  # None stands for every observation that is not held out

    def training_draw(self, rows: Rows) -> Draw:
        """Return the observations to train on, out of all these rows."""
        if self.train is not None:
            return self.train
        counts = rows.get("counts")
        if self.test.counts is None or counts is None:
            return Draw(np.delete(np.arange(len(rows)), self.test.indices))
        return Draw.from_counts(counts - _counts_by_row(self.test, rows))

    def training_and_test(self, rows: Rows) -> Rows:
        """Return the training rows and the held-out rows together."""
        if self.train is None:
            return rows
        counts = _counts_by_row(self.train, rows) + _counts_by_row(self.test, rows)
        return Draw.from_counts(counts).take_from(rows)


class Splits(NamedTuple):
    """All the folds of a cross-validation."""

    folds: list[Split]
    is_partition: bool  # whether each fold trains on exactly what the other folds hold out

    def without_fold(self, fold: int, rows: Rows) -> "Splits":
        """Return the other folds of a partition, as splits of this fold's training rows."""
        training_counts = _counts_by_row(self.folds[fold].training_draw(rows), rows)
        tests = [split.test for number, split in enumerate(self.folds) if number != fold]
        inner_folds = [
            Split(test, train=Draw.from_counts(training_counts - _counts_by_row(test, rows)))
            for test in tests
        ]
        return Splits(inner_folds, is_partition=True)


def read_splits(cv: Any, groups: Any, random_state: Any, rows: Rows, frame: pd.DataFrame) -> Splits:
    """Return the folds that the user's arguments ask for.

    Parameters
    ----------
    cv, groups, random_state
        As the user gave them. Without `groups`, the groups are the clusters of a robust covariance
        or of a mixed model.
    rows
        The rows of the problem.
    frame
        The user's whole table, with the rows and columns that are not in use.
    """
    labels = rows.extras.get("clusters")  # each row's group, or None
    deals_observations = isinstance(cv, Real) and groups is None and labels is None
    has_class_counts = has_split_counts(rows)
    if has_class_counts and not deals_observations:
        # A response of counts by class, cbind(a, b, c), has become a row for each class. Groups and
        # positions refer to the user's rows, so split those, and then expand the folds.
        table_splits = read_splits(cv, groups, random_state, table_rows(rows), frame)
        return _expand_to_class_rows(table_splits, rows)

    if groups is not None:
        labels = read_groups(groups, frame, rows.positions, "groups")
    group_codes = None
    if labels is not None:
        labels = _fill_unused(labels, to_fill=pd.isna(labels), rows=rows)
        group_codes, _ = pd.factorize(rows.select_used(labels))

    if isinstance(cv, Real):
        n_folds = check_count("cv", cv, minimum=2)
        return _draw_random_splits(n_folds, group_codes, random_state, rows)

    is_splitter = hasattr(cv, "split")
    # A string has a split method too, and so has a splitter's class.
    if isinstance(cv, str | bytes | type) or not (is_splitter or isinstance(cv, Iterable)):
        raise InputError(
            "cv: expected a number of folds, a splitter such as scikit-learn's KFold(5), or "
            f"pairs of training and test positions, not {cv!r}."
        )
    if random_state is not None:
        raise InputError(
            "random_state has no effect when cv gives the folds itself. Seed the splitter, or "
            "pass a number of folds."
        )
    pairs = _run_splitter(cv, labels, rows, frame) if is_splitter else cv
    return _read_given_splits(pairs, group_codes, rows)


def _counts_by_row(draw: Draw, rows: Rows) -> Floats:
    """Return, for each row in use, how many of its observations are in the draw."""
    counts = draw.take_from(rows).get("counts")
    return np.bincount(draw.indices, counts, minlength=len(rows))


def _expand_to_class_rows(splits: Splits, rows: Rows) -> Splits:
    """Convert splits of the user's rows to splits of `rows`, which has one for each class count."""
    table_index = positions_in_table(rows)

    def expand(draw: Draw) -> Draw:
        times_drawn = np.bincount(draw.indices, minlength=table_index.max() + 1)
        return Draw(np.repeat(np.arange(len(rows)), times_drawn[table_index]))

    folds = [
        Split(expand(test), None if train is None else expand(train))
        for test, train in splits.folds
    ]
    return Splits(folds, splits.is_partition)


def _fill_unused(values: np.ndarray, to_fill: Bools, rows: Rows) -> np.ndarray:
    """Return a copy in which the marked entries have the value of the first row in use.

    Splitters refuse missing values, even in rows that are going to be dropped.
    """
    filled = values.copy()
    filled[to_fill] = rows.select_used(values)[0]
    return filled


def _draw_random_splits(n_folds: int, groups: Ints | None, random_state: Any, rows: Rows) -> Splits:
    """Return random folds of the observations, or of whole groups if there are `groups`."""
    rng = read_random_state(random_state)
    if groups is None:
        nobs, _ = rows.weight_totals()
        _check_n_folds(n_folds, nobs, "observation")
        tests = deal_observations(rows, n_folds, rng)
    else:
        _check_n_folds(n_folds, groups.max() + 1, "group")
        tests = deal_groups(groups, n_folds, rng)
    return Splits([Split(test) for test in tests], is_partition=True)


def _check_n_folds(n_folds: int, n_units: float, unit: str) -> None:
    """Raise an error if there are more folds than observations or groups to hold out."""
    if n_folds <= n_units:
        return
    remedy = f"cv={n_units:.0f} leaves out one at a time" if n_units > 1 else "It takes two or more"
    raise InputError(
        f"cv: {n_folds:,} folds are too many for {format_count(n_units, unit)}. {remedy}."
    )


def _run_splitter(
    splitter: Any, labels: np.ndarray | None, rows: Rows, frame: pd.DataFrame
) -> Iterator[Any]:
    """Yield the pairs of positions from ``splitter.split(X, y, groups)`` on the whole table."""
    is_unused = np.ones(len(frame), bool)
    is_unused[rows.select_used(np.arange(len(frame)))] = False

    # A row that is not in use must not show a stratified splitter a NaN, or a class of its own.
    response = np.asarray(rows.response, dtype=float)
    is_stray = is_unused & ~np.isin(response, rows.select_used(response))
    arguments = [frame, _fill_unused(response, is_stray, rows)]
    if labels is not None:
        arguments.append(labels)

    try:
        yield from splitter.split(*arguments)
    except ValueError as error:
        name = type(splitter).__name__
        raise InputError(f"cv: {name} cannot split these rows. {error}") from error


def _read_given_splits(pairs: Iterable[Any], groups: Ints | None, rows: Rows) -> Splits:
    """Check the user's pairs of training and test positions, and return them as splits.

    Rows that are not in use are dropped from both sides, and a pair that is left with no test row
    is skipped. `groups` has each row's group, and serves only to warn if a split divides one.
    """
    index_by_position = np.full(len(rows.frame), -1)  # -1 for a row that is not in use
    index_by_position[rows.used_positions()] = np.arange(len(rows))

    folds = []
    times_held_out = np.zeros(len(rows), int)
    divides_group = False
    for number, pair in enumerate(pairs):
        train, test = _read_pair(pair, number, index_by_position)
        if not len(test):
            continue
        times_in_train = np.bincount(train, minlength=len(rows))
        times_in_test = np.bincount(test, minlength=len(rows))
        _check_training_rows(times_in_train, times_in_test, number)

        if groups is not None and np.isin(groups[test], groups[train]).any():
            divides_group = True
        times_held_out += times_in_test
        trains_on_the_rest = (times_in_train + times_in_test == 1).all()
        folds.append(Split(Draw(test), None if trains_on_the_rest else Draw(train)))

    if not folds:
        raise InputError(
            "cv: it gave no split with a complete row to test on. A generator of splits can be "
            "used once only: pass a list."
        )
    if divides_group:
        warn(
            "groups: cv puts rows of one group on both sides of a split. To keep groups whole, "
            "pass a number of folds or a splitter such as GroupKFold."
        )
    each_held_out_once = bool((times_held_out == 1).all())
    is_partition = each_held_out_once and all(split.train is None for split in folds)
    return Splits(folds, is_partition)


def _check_training_rows(times_in_train: Ints, times_in_test: Ints, number: int) -> None:
    """Raise an error if split `number` trains on no rows, or on some of its test rows."""
    if not times_in_train.any():
        raise InputError(f"cv: split {number} has no complete rows to train on.")
    n_shared = int(np.count_nonzero(times_in_train * times_in_test))
    if n_shared:
        raise InputError(
            f"cv: split {number} both trains and tests on {format_count(n_shared, 'row')}, so "
            "its error would not be out of sample. Keep the two sets apart."
        )


def _read_pair(pair: Any, number: int, index_by_position: Ints) -> tuple[Ints, Ints]:
    """Return the indices of the training rows and of the test rows in one of the user's pairs."""
    sides = [np.asarray(side) for side in pair] if isinstance(pair, Iterable) else []
    if len(sides) != 2 or any(side.ndim != 1 for side in sides):
        raise InputError(
            f"cv: split {number} is not a pair of training and test positions. For a fold label "
            "on each row, pass the labels as groups= and their number as cv=."
        )
    train, test = (_read_side(side, number, index_by_position) for side in sides)
    return train, test


def _read_side(side: np.ndarray, number: int, index_by_position: Ints) -> Ints:
    """Return the indices of the rows in use that an array of positions, or a mask, picks."""
    n_rows = len(index_by_position)
    is_mask = side.dtype == bool and len(side) == n_rows
    has_positions = not len(side) or (
        side.dtype.kind in "iu" and 0 <= side.min() <= side.max() < n_rows
    )
    if not is_mask and not has_positions:
        raise InputError(
            f"cv: split {number} must hold positions from 0 to {n_rows - 1:,}, as for "
            "data.iloc, or True or False for each row. Index labels will not do."
        )
    indices = index_by_position[side if is_mask else side.astype(np.intp)]
    return indices[indices >= 0]
