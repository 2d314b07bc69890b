"""The groups of a mixed model's rows, and the ones that folds and resamples move whole.

A *grouping* is the variables on the right of a random term's bar, and a *group* is one combination
of their levels. One grouping is *nested* in another if each of its groups lies within one of the
other's, as classes lie within schools.

Rows of one group are not independent, so folds and resamples take whole *clusters*: the groups of
the outermost grouping that contains the formula's first. A resample may have several copies of a
cluster. Each copy is a cluster of its own, and so are its copies of any nested groups.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from stepformula.core.arrays import Ints
from stepformula.data.rows import Rows
from stepformula.formula.design.design import Design
from stepformula.formula.parse.terms import Term


def code_groups(design: Design, rows: Rows, grouping: Term) -> Ints:
    """Return the group of each row in use, numbered from 0 in the order of the levels."""
    codes = [rows.select_used(rows.values[variable]) for variable in grouping]
    if grouping in design.nested_groupings:
        codes.append(rows.select_used(rows.extras["clusters"]))
    return _code_combinations(codes)


def _code_combinations(codes: Sequence[Ints]) -> Ints:
    """Return a number for each combination of some codes, with the first changing slowest."""
    combined = np.zeros(len(codes[0]), np.int64)
    for each in codes:
        combined, _ = pd.factorize(combined * (int(each.max()) + 1) + each, sort=True)
    return combined


def assign_clusters(design: Design, rows: Rows) -> None:
    """Give the rows of a mixed model their clusters, and list the groupings that lie in those."""
    groupings = dict.fromkeys(term.grouping for term in design.formula.random_terms)
    codes = {grouping: code_groups(design, rows, grouping) for grouping in groupings}
    first = next(iter(codes.values()))
    containing = [outer for outer in codes.values() if is_nested(first, outer)]
    clusters = min(containing, key=np.max)

    design.nested_groupings = [
        grouping for grouping, inner in codes.items() if is_nested(inner, clusters)
    ]
    rows.extras["clusters"] = np.zeros(len(rows.frame), np.int64)
    rows.extras["clusters"][rows.used_positions()] = clusters


def is_nested(inner: Ints, outer: Ints) -> bool:
    """Return whether the rows of each inner group all have the same outer group."""
    outer_of_group = np.empty(inner.max() + 1, outer.dtype)
    outer_of_group[inner] = outer
    return bool((outer_of_group[inner] == outer).all())
