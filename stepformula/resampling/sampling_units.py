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
_MIN_SHARE_OF_EVENTS = 0.1


class SamplingUnits(NamedTuple):
    """The units that a bootstrap draws. Each array has an entry for each row in use.

    Attributes
    ----------
    codes
        The row's unit, numbered in order of appearance.
    drawn_whole
        Whether that unit is drawn whole. If not, the unit is this row alone, and the row's
        observations are drawn one by one.
    contains_stratum
        Whether the unit is drawn whole and holds all of the row's stratum, so that a copy of the
        unit makes a new stratum.
    """

    codes: Ints
    drawn_whole: Bools
    contains_stratum: Bools


def find_sampling_units(rows: Rows) -> SamplingUnits | None:
    """Return the units of a bootstrap, or None if every observation is drawn alone.

    A unit is a cluster, a small stratum, or else a single row. Clusters that share a small stratum
    form one unit.
    """
    clusters = _group_codes(rows, "clusters")
    strata = _group_codes(rows, "strata")
    # A matched row is one in a small stratum.
    is_matched = np.zeros(len(rows), bool) if strata is None else _in_small_stratum(rows, strata)
    if clusters is None and not is_matched.any():
        return None

    codes = np.arange(len(rows)) if clusters is None else clusters
    if strata is not None and is_matched.any():
        codes = _merge_by_stratum(codes, strata, is_matched)
        if clusters is not None:
            _check_overlap(codes, clusters, strata)

    drawn_whole = is_matched if clusters is None else np.ones(len(rows), bool)
    contains_stratum = np.zeros(len(rows), bool)
    if strata is not None:
        units_in_stratum = pd.Series(codes).groupby(strata).nunique().to_numpy()
        contains_stratum = drawn_whole & (units_in_stratum[strata] == 1)
    return SamplingUnits(codes, drawn_whole, contains_stratum)


def _group_codes(rows: Rows, name: str) -> Ints | None:
    """Return each row's cluster or stratum, numbered in order of appearance, if there are any."""
    return pd.factorize(rows.select_used(rows.extras[name]))[0] if name in rows.extras else None


def _in_small_stratum(rows: Rows, strata: Ints) -> Bools:
    """Return whether each row is in a stratum that is small enough to be drawn whole.

    A stratum is small if it has exactly one event, or no more observations than there are strata.
    But no stratum counts as small if there is only one, or if the small ones hold few events.
    """
    is_event, _, _, counts = rows.likelihood_arrays()
    sizes = np.bincount(strata, counts)
    events = np.bincount(strata, is_event if counts is None else is_event * counts)
    n_strata = len(sizes)

    is_small = (sizes <= n_strata) | (events == 1)
    if n_strata == 1 or events[is_small].sum() < _MIN_SHARE_OF_EVENTS * events.sum():
        return np.zeros(len(rows), bool)
    return is_small[strata]


def _merge_by_stratum(groups: Ints, strata: Ints, is_matched: Bools) -> Ints:
    """Return each row's group, once the groups that share a small stratum have been merged.

    The groups and the strata are the nodes of a graph, in which each row of a small stratum joins
    its group to its stratum. The merged groups are the connected components.
    """
    n_groups = groups.max() + 1
    n_nodes = n_groups + strata.max() + 1
    edges = (groups[is_matched], n_groups + strata[is_matched])
    graph = sparse.coo_matrix((np.ones(is_matched.sum()), edges), shape=(n_nodes, n_nodes))
    _, components = connected_components(graph, directed=False)
    return pd.factorize(components[groups])[0]


def _check_overlap(units: Ints, clusters: Ints, strata: Ints) -> None:
    """Raise an error if clusters and small strata chain most of the rows into one unit."""
    sizes = np.bincount(units)
    in_largest = units == sizes.argmax()
    # A chain has more than one cluster and more than one stratum.
    is_chain = np.ptp(clusters[in_largest]) > 0 and np.ptp(strata[in_largest]) > 0
    has_most_rows = 2 * sizes.max() > len(units)
    if is_chain and has_most_rows:
        raise InputError(
            "cov_kwds: the bootstrap draws both clusters and small strata whole, but here they "
            f"overlap so that {sizes.max():,} of the {len(units):,} rows hang together. Leave out "
            "cov_type='cluster' to draw the strata alone, or use cross_validate()."
        )
