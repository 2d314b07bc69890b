"""Random draws of observations, of which a row with a frequency weight holds several."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.errors import InputError
from stepformula.formula.rows import Rows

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
    """A bootstrap resample: rows with their frequencies, or rows with new clusters."""

    chosen: Ints
    counts: Floats | None = None
    clusters: Ints | None = None

    def of(self, rows: Rows) -> Rows:
        """A cluster that is drawn twice is two clusters, so its rows have to be copied."""
        drawn = rows.subset(self.chosen, self.counts)
        if self.clusters is None:
            return drawn
        given = rows.response, rows.offset, rows.weights, rows.counts
        response, offset, weights, counts = (None if v is None else drawn.used(v) for v in given)
        values = {variable: drawn.used(v) for variable, v in rows.values.items()}
        extras = {name: drawn.used(v) for name, v in rows.extras.items()}
        extras["clusters"] = self.clusters
        frame = rows.frame.take(drawn.positions)
        return Rows(frame, values, None, response, offset, weights, counts, extras)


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


def _owners(rows: Rows) -> Ints | None:
    """Each observation's row, if they are few enough to list."""
    counts = rows.get("counts")
    if counts is None:
        return np.arange(len(rows))
    if counts.sum() > max(_LISTED, 2 * len(rows)):
        return None
    return np.repeat(np.arange(len(rows)), counts.astype(np.intp))


def _frequencies(rows: Rows) -> Ints:
    return rows.used(np.asarray(rows.counts)).astype(np.int64)


def resamples(rows: Rows, count: int, rng: np.random.Generator) -> Iterator[Resample]:
    """Each is as many observations as there are, or as many clusters, drawn with replacement."""
    if "clusters" in rows.extras:
        yield from _of_clusters(pd.factorize(rows.used(rows.extras["clusters"]))[0], count, rng)
        return
    owners = _owners(rows)
    for _ in range(count):
        if owners is None:
            counts = _frequencies(rows)
            yield Resample(*Draw.of(rng.multinomial(counts.sum(), counts / counts.sum())))
        else:
            drawn = owners[rng.integers(len(owners), size=len(owners))]
            yield Resample(*Draw.of(np.bincount(drawn, minlength=len(rows))))


def _of_clusters(codes: Ints, count: int, rng: np.random.Generator) -> Iterator[Resample]:
    order, sizes = codes.argsort(kind="stable"), np.bincount(codes)
    ends = sizes.cumsum()
    for _ in range(count):
        drawn = rng.integers(len(sizes), size=len(sizes))
        labels = np.repeat(np.arange(len(sizes)), sizes[drawn])
        shifts = ends[drawn] - sizes[drawn].cumsum()
        yield Resample(order[np.arange(len(labels)) + shifts[labels]], None, labels)


def dealt(rows: Rows, count: int, rng: np.random.Generator) -> list[Draw]:
    """The observations, shuffled and dealt into folds."""
    owners = _owners(rows)
    if owners is None:
        shares = rng.multinomial(_frequencies(rows), np.full(count, 1 / count))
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
