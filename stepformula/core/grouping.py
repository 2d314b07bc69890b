"""Ways to gather the groups of columns that moves add or remove, to work on several at once."""

from collections import defaultdict
from collections.abc import Iterator

Group = tuple[int, ...]  # the columns that a move adds or removes


def by_width(groups: list[Group]) -> list[list[int]]:
    """The numbers of the groups, in lists of groups of equal size."""
    numbers = defaultdict(list)
    for number, group in enumerate(groups):
        numbers[len(group)].append(number)
    return list(numbers.values())


def batches(groups: list[Group], limit: int) -> Iterator[list[Group]]:
    """Runs of groups that have about `limit` columns together."""
    first = width = 0
    for number, group in enumerate(groups, 1):
        width += len(group)
        if width >= limit or number == len(groups):
            yield groups[first:number]
            first, width = number, 0


def pools(scores: dict[Group, float], limit: int) -> list[list[Group]]:
    """Sets of weak additions that, by their score statistics, would together lose to the best.

    One fit of such a set bounds all of its members. A set has at most `limit` columns.
    """
    found: list[list[Group]] = [[]]
    total, width, most = 0.0, 0, max(0.7 * max(scores.values(), default=0.0), 1.5)
    for group in sorted(scores, key=scores.__getitem__):
        total, width = total + scores[group], width + len(group)
        if total > most or width > limit:
            found.append([])
            total, width = scores[group], len(group)
        found[-1].append(group)
    return [pool for pool in found if len(pool) >= 3]
