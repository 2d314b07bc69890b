"""Random draws of observations, of which a row with a frequency weight holds several."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.data.rows import Rows
from stepformula.errors import InputError
from stepformula.resampling.sampling_units import Units, sampling_units

# Up to so many observations are drawn one by one, and a seed gives what it would give on the
# repeated rows. Beyond that, each row's count is drawn at once.
_LISTED = 200_000


class Draw(NamedTuple):
    """Some of the rows in use, with new frequencies or with their own."""

    chosen: Ints
    counts: Floats | None = None

    @classmethod
    def of(cls, counts: Floats) -> "Draw":
        chosen = counts.nonzero()[0]
        return cls(chosen, counts[chosen].astype(float))


class Resample(NamedTuple):
    """A bootstrap resample: rows with their frequencies, and any new clusters and strata."""

    chosen: Ints
    counts: Floats | None = None
    extras: dict[str, Ints] | None = None  # new codes for the chosen rows, if some are copies

    def of(self, rows: Rows) -> Rows:
        """The resample's rows. A cluster or stratum that is drawn twice needs its rows copied."""
        if self.extras is None:
            return rows.subset(self.chosen, self.counts)
        drawn = rows.subset(self.chosen)
        given = rows.response, rows.offset, rows.weights
        response, offset, weights = (None if v is None else drawn.used(v) for v in given)
        values = {variable: drawn.used(v) for variable, v in rows.values.items()}
        extras = {name: drawn.used(v) for name, v in rows.extras.items()} | self.extras
        frame = rows.frame.take(drawn.positions)
        return Rows(frame, values, None, response, offset, weights, self.counts, extras)


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31 - 1, size=4))
    whole = isinstance(random_state, Integral) and not isinstance(random_state, bool)
    ready = isinstance(random_state, np.random.Generator | np.random.SeedSequence)
    if random_state is None or ready or (whole and random_state >= 0):
        return np.random.default_rng(random_state)
    raise InputError(
        "random_state: expected a whole number, 0 or more, or a numpy Generator or RandomState, "
        f"not {random_state!r}."
    )


def _owners(counts: Floats | None, length: int) -> Ints | None:
    """Each observation's place among `length` rows or units, if they are few enough to list."""
    if counts is None:
        return np.arange(length)
    if counts.sum() > max(_LISTED, 2 * length):
        return None
    return np.repeat(np.arange(length), counts.astype(np.intp))


def resamples(rows: Rows, count: int, rng: np.random.Generator) -> Iterator[Resample]:
    """Each draws with replacement as many observations, clusters or matched sets as there are."""
    units = sampling_units(rows)
    counts = rows.get("counts")
    if units is None:
        for times in _times_drawn(counts, len(rows), count, rng):
            yield Resample(*Draw.of(times))
        return
    frequencies = np.ones(units.codes.max() + 1)
    if counts is not None:
        frequencies[units.codes[~units.whole]] = counts[~units.whole]
    for times in _times_drawn(frequencies, len(frequencies), count, rng):
        yield _copies(rows, units, times[units.codes])


def _times_drawn(
    counts: Floats | None, length: int, resamples: int, rng: np.random.Generator
) -> Iterator[Ints]:
    """For each resample, how often it draws each of `length` things with these frequencies."""
    owners = _owners(counts, length)
    for _ in range(resamples):
        if owners is not None:
            yield np.bincount(owners[rng.integers(len(owners), size=len(owners))], minlength=length)
        else:
            assert counts is not None
            yield rng.multinomial(int(counts.sum()), counts / counts.sum())


def _copies(rows: Rows, units: Units, times: Ints) -> Resample:
    """The resample in which each row's unit was drawn so many times."""
    copies = np.where(units.whole, times, np.minimum(times, 1))
    chosen = np.repeat(np.arange(len(rows)), copies)
    copy_number = np.arange(len(chosen)) - np.repeat(copies.cumsum() - copies, copies)
    counts = rows.get("counts")
    if not units.whole.all():
        counts = np.where(units.whole, 1.0 if counts is None else counts, times)
    # The first copy keeps its codes, so that it can be found among the original rows.
    extras = {}
    of_stratum = copy_number * units.own_stratum[chosen]
    numbers = {"clusters": copy_number, "strata": of_stratum, "absorbed": of_stratum}
    for name, number in numbers.items():
        if name in rows.extras:
            codes = rows.used(rows.extras[name]).astype(np.int64)
            extras[name] = codes[chosen] + number * (codes.max() + 1)
    return Resample(chosen, None if counts is None else counts[chosen], extras)


def dealt(rows: Rows, count: int, rng: np.random.Generator) -> list[Draw]:
    """The observations, shuffled and dealt into folds."""
    counts = rows.get("counts")
    owners = _owners(counts, len(rows))
    if owners is None:
        shares = rng.multinomial(np.asarray(counts, np.int64), np.full(count, 1 / count))
        return [Draw.of(share) for share in shares.T if share.any()]
    shuffled = rng.permutation(owners)
    hands = (shuffled[fold::count] for fold in range(count))
    if rows.counts is None:
        return [Draw(np.sort(hand)) for hand in hands]
    return [Draw(*np.unique(hand, return_counts=True)) for hand in hands]


def dealt_whole(groups: Ints, count: int, rng: np.random.Generator) -> list[Draw]:
    """The groups, which are numbered from 0, shuffled and dealt into folds."""
    folds = (rng.permutation(groups.max() + 1) % count)[groups]
    ends = np.bincount(folds).cumsum()
    return [Draw(chosen) for chosen in np.split(folds.argsort(kind="stable"), ends[:-1])]
