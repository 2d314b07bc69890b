"""Every random draw of the resampling methods: bootstrap resamples, and folds.

What is drawn is observations, and a row with a frequency weight of 3 holds three of them. A draw is
recorded as indices of rows with new frequencies, so that the data need not be copied. An index
counts only the rows in use, that is, those not dropped for missing values or by `subset`.
"""

from collections.abc import Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.data.rows import CONSTANT_GROUPS, Rows
from stepformula.errors import InputError
from stepformula.resampling.sampling_units import SamplingUnits, find_sampling_units

# Up to so many observations are drawn one by one, so that a seed gives what it would give on a
# table of repeated rows. Beyond that, the count of each row is drawn from a multinomial.
_MAX_LISTED_OBSERVATIONS = 200_000


class Draw(NamedTuple):
    """Some of the observations, such as those of one fold."""

    indices: Ints  # of the rows
    counts: Floats | None = None  # their new frequencies, or None if they keep their own

    @classmethod
    def from_counts(cls, counts: Floats) -> "Draw":
        """Return the draw that has so many observations of each row in use, which may be 0."""
        indices = counts.nonzero()[0]
        return cls(indices, counts[indices].astype(float))

    def take_from(self, rows: Rows) -> Rows:
        """Return the drawn rows, with their new frequencies."""
        return rows.subset(self.indices, self.counts)


class Resample(NamedTuple):
    """A bootstrap resample.

    Attributes
    ----------
    indices
        The rows that were drawn. A row of a cluster or matched set is listed once for each copy.
    counts
        The frequency of each listed row, or None if all are 1.
    group_codes
        If clusters or matched sets were drawn: each listed row's new cluster, stratum and so on,
        by the names of those arrays in `Rows.extras`. Each copy of a group has a code of its own.
    """

    indices: Ints
    counts: Floats | None = None
    group_codes: dict[str, Ints] | None = None

    def take_from(self, rows: Rows) -> Rows:
        """Return the resample's rows. They are copied only if they need new group codes."""
        if self.group_codes is None:
            return rows.subset(self.indices, self.counts)

        drawn = rows.subset(self.indices)

        def take(values: Floats | None) -> Floats | None:
            return None if values is None else drawn.select_used(values)

        # The extras are any further arrays with a value for each row, such as survival times.
        extras = {name: drawn.select_used(values) for name, values in rows.extras.items()}
        return Rows(
            frame=rows.frame.take(drawn.positions),
            values={
                variable: drawn.select_used(values) for variable, values in rows.values.items()
            },
            response=take(rows.response),
            offset=take(rows.offset),
            weights=take(rows.weights),
            counts=self.counts,
            extras=extras | self.group_codes,
        )


def read_random_state(random_state: Any) -> np.random.Generator:
    """Return the generator of random numbers that the option `random_state` stands for."""
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))

    is_integer = isinstance(random_state, Integral) and not isinstance(random_state, bool)
    is_numpy_source = isinstance(random_state, np.random.Generator | np.random.SeedSequence)
    if random_state is None or is_numpy_source or (is_integer and random_state >= 0):
        return np.random.default_rng(random_state)
    raise InputError(
        "random_state: expected a whole number, 0 or more, or a numpy Generator or RandomState, "
        f"not {random_state!r}."
    )


def draw_resamples(rows: Rows, n_resamples: int, rng: np.random.Generator) -> Iterator[Resample]:
    """Yield bootstrap resamples, each drawn only when it is asked for.

    Each draws, with replacement, as many observations, clusters or matched sets as there are.
    """
    units = find_sampling_units(rows)
    counts = rows.get("counts")
    if units is None:
        for times_drawn in _draw_with_replacement(counts, len(rows), n_resamples, rng):
            draw = Draw.from_counts(times_drawn)
            yield Resample(draw.indices, draw.counts)
        return

    # A unit is a cluster or matched set, which is drawn whole and has a frequency of 1, or else a
    # single row, which has its own frequency.
    frequencies = np.ones(units.codes.max() + 1)
    if counts is not None:
        single = ~units.drawn_whole
        frequencies[units.codes[single]] = counts[single]
    for times_drawn in _draw_with_replacement(frequencies, len(frequencies), n_resamples, rng):
        yield _copy_units(rows, units, times_drawn[units.codes])


def deal_observations(rows: Rows, n_folds: int, rng: np.random.Generator) -> list[Draw]:
    """Shuffle the observations and deal them into folds, and return the folds."""
    counts = rows.get("counts")
    observations = _list_observations(counts, len(rows))
    if observations is None:
        probabilities = np.full(n_folds, 1 / n_folds)
        counts_by_fold = rng.multinomial(np.asarray(counts, np.int64), probabilities).T
        return [Draw.from_counts(fold) for fold in counts_by_fold if fold.any()]

    shuffled = rng.permutation(observations)
    folds = (shuffled[fold::n_folds] for fold in range(n_folds))
    if rows.counts is None:
        return [Draw(np.sort(fold)) for fold in folds]
    return [Draw(*np.unique(fold, return_counts=True)) for fold in folds]


def deal_groups(groups: Ints, n_folds: int, rng: np.random.Generator) -> list[Draw]:
    """Shuffle the groups and deal them into folds. `groups` has each row's, numbered from 0."""
    fold_of_group = rng.permutation(groups.max() + 1) % n_folds
    fold_of_row = fold_of_group[groups]
    rows_by_fold = fold_of_row.argsort(kind="stable")
    fold_ends = np.bincount(fold_of_row).cumsum()
    return [Draw(indices) for indices in np.split(rows_by_fold, fold_ends[:-1])]


def _list_observations(counts: Floats | None, n_items: int) -> Ints | None:
    """Return each row's or unit's index, repeated `counts` times, or None if that is too long."""
    if counts is None:
        return np.arange(n_items)
    if counts.sum() > max(_MAX_LISTED_OBSERVATIONS, 2 * n_items):
        return None
    return np.repeat(np.arange(n_items), counts.astype(np.intp))


def _draw_with_replacement(
    counts: Floats | None, n_items: int, n_resamples: int, rng: np.random.Generator
) -> Iterator[Ints]:
    """Yield, for each resample, how often it draws each row or unit, given their frequencies."""
    observations = _list_observations(counts, n_items)
    for _ in range(n_resamples):
        if observations is not None:
            drawn = observations[rng.integers(len(observations), size=len(observations))]
            yield np.bincount(drawn, minlength=n_items)
        else:
            assert counts is not None
            yield rng.multinomial(int(counts.sum()), counts / counts.sum())


def _copy_units(rows: Rows, units: SamplingUnits, times_drawn: Ints) -> Resample:
    """Return the resample in which each row's unit was drawn so many times.

    A unit that is drawn whole has its rows listed once for each draw, and each copy is a new
    cluster or stratum. Any other row is listed at most once, with its draws as its frequency.
    """
    n_copies = np.where(units.drawn_whole, times_drawn, np.minimum(times_drawn, 1))
    indices = np.repeat(np.arange(len(rows)), n_copies)
    first_copy = n_copies.cumsum() - n_copies  # where each row is first listed
    copy_number = np.arange(len(indices)) - np.repeat(first_copy, n_copies)

    counts = rows.get("counts")
    if not units.drawn_whole.all():
        own_counts = 1.0 if counts is None else counts
        counts = np.where(units.drawn_whole, own_counts, times_drawn)

    # Copy 0 keeps its codes, so that it can be matched with the original rows. CONSTANT_GROUPS
    # codes the groups within which a Cox model compares rows, which lie inside its strata.
    stratum_copy = np.where(units.contains_stratum[indices], copy_number, 0)
    copy_numbers = {"clusters": copy_number, "strata": stratum_copy, CONSTANT_GROUPS: stratum_copy}
    group_codes = {}
    for name, copies in copy_numbers.items():
        if name in rows.extras:
            codes = rows.select_used(rows.extras[name]).astype(np.int64)
            group_codes[name] = codes[indices] + copies * (codes.max() + 1)
    return Resample(indices, None if counts is None else counts[indices], group_codes)
