"""The sets of rows that a bootstrap has to draw whole: clusters, and small strata.

A Cox model compares rows only within a stratum. If the rows of a matched set were drawn one by one,
a case could meet its own copy or lose its controls, and the estimates would be biased away from 0.
So a small stratum is drawn whole, and each copy of it is a stratum of its own. A few large strata
are fixed features of the study, and their rows are drawn one by one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stepformula.core.arrays import Bools, Ints
from stepformula.data.rows import Rows
from stepformula.errors import InputError

# Small strata that hold less than this share of the events cannot bias the estimates noticeably.
_LEAST_SHARE = 0.1


class Units(NamedTuple):
    """What is drawn, by row in use."""

    codes: Ints  # the row's unit, numbered in order of appearance
    whole: Bools  # whether its unit is drawn whole; if not, its observations are drawn one by one
    own_stratum: Bools  # whether its stratum lies within its unit, and is copied with it


def sampling_units(rows: Rows) -> Units | None:
    """The units of a bootstrap, or None if every observation is drawn alone."""
    clusters = _codes(rows, "clusters")
    strata = _codes(rows, "strata")
    matched = np.zeros(len(rows), bool) if strata is None else _in_small_stratum(rows, strata)
    if clusters is None and not matched.any():
        return None
    codes = np.arange(len(rows)) if clusters is None else clusters
    if strata is not None and matched.any():
        codes = _joined(codes, strata, matched)
        if clusters is not None:
            _check_overlap(codes, clusters, strata)
    whole = matched if clusters is None else np.ones(len(rows), bool)
    own_stratum = np.zeros(len(rows), bool)
    if strata is not None:
        units_in_stratum = pd.Series(codes).groupby(strata).nunique().to_numpy()
        own_stratum = whole & (units_in_stratum[strata] == 1)
    return Units(codes, whole, own_stratum)


def _codes(rows: Rows, name: str) -> Ints | None:
    """The clusters or strata of the rows in use, numbered in order of appearance."""
    return pd.factorize(rows.used(rows.extras[name]))[0] if name in rows.extras else None


def _in_small_stratum(rows: Rows, strata: Ints) -> Bools:
    """Whether each row's stratum has one event, or no more observations than there are strata."""
    event, _, _, counts = rows.observations()
    sizes = np.bincount(strata, counts)
    events = np.bincount(strata, event if counts is None else event * counts)
    small = (sizes <= len(sizes)) | (events == 1)
    if len(sizes) == 1 or events[small].sum() < _LEAST_SHARE * events.sum():
        return np.zeros(len(rows), bool)
    return small[strata]


def _joined(groups: Ints, strata: Ints, matched: Bools) -> Ints:
    """Codes for groups of rows, once those that share a matched set have been merged."""
    count = groups.max() + 1
    size = count + strata.max() + 1
    ends = groups[matched], count + strata[matched]
    links = sparse.coo_matrix((np.ones(matched.sum()), ends), shape=(size, size))
    components = connected_components(links, directed=False)[1]
    return pd.factorize(components[groups])[0]


def _check_overlap(units: Ints, clusters: Ints, strata: Ints) -> None:
    """Refuse clusters and matched sets that chain most of the rows into one unit."""
    sizes = np.bincount(units)
    largest = units == sizes.argmax()
    chained = np.ptp(clusters[largest]) > 0 and np.ptp(strata[largest]) > 0
    if chained and 2 * sizes.max() > len(units):
        raise InputError(
            "cov_kwds: the bootstrap draws both clusters and small strata whole, but here they "
            f"overlap so that {sizes.max():,} of the {len(units):,} rows hang together. Leave out "
            "cov_type='cluster' to draw the strata alone, or use cross_validate()."
        )
