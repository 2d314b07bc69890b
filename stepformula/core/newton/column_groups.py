"""Ways to gather candidate terms, so that a search can work on several at once.

A *group* is the columns that one move of the search would add to the model or remove from it.
"""

from collections import defaultdict
from collections.abc import Iterator

ColumnGroup = tuple[int, ...]  # the columns that a move adds or removes

# A pool's score statistics add up to at most this share of the best addition's, so that the pool
# is likely to fit worse than that addition. They may always add up to `_MIN_POOL_BUDGET`.
_POOL_SHARE = 0.7
_MIN_POOL_BUDGET = 1.5
_MIN_POOL_SIZE = 3  # a smaller pool saves too few fits to pay for its own


def positions_by_width(groups: list[ColumnGroup]) -> list[list[int]]:
    """Return the positions of the groups, in one list for each number of columns."""
    positions = defaultdict(list)
    for position, group in enumerate(groups):
        positions[len(group)].append(position)
    return list(positions.values())


def batch_groups(groups: list[ColumnGroup], limit: int) -> Iterator[list[ColumnGroup]]:
    """Yield runs of consecutive groups that have about `limit` columns together."""
    first = width = 0
    for stop, group in enumerate(groups, 1):
        width += len(group)
        if width >= limit or stop == len(groups):
            yield groups[first:stop]
            first = stop
            width = 0


def pool_weak_additions(scores: dict[ColumnGroup, float], limit: int) -> list[list[ColumnGroup]]:
    """Gather weak additions into pools that would probably fit worse than the best addition.

    The deviance with a whole pool added is a lower bound on that with any one member added, so
    one fit can rule out all the members.

    Parameters
    ----------
    scores
        The score statistic of each addition.
    limit
        The most columns in a pool.
    """
    budget = max(_POOL_SHARE * max(scores.values(), default=0.0), _MIN_POOL_BUDGET)
    all_pools: list[list[ColumnGroup]] = [[]]
    total = 0.0
    width = 0
    for group in sorted(scores, key=scores.__getitem__):
        total += scores[group]
        width += len(group)
        if total > budget or width > limit:
            all_pools.append([])
            total = scores[group]
            width = len(group)
        all_pools[-1].append(group)
    return [pool for pool in all_pools if len(pool) >= _MIN_POOL_SIZE]
