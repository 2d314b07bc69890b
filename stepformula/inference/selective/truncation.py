"""The positions on each line at which the search ends at the same model.

All lines go through the search together, a step at a time. The stretches that stand at one model
share its factorisation, and each is divided by the move that comes next.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from stepformula.inference.selective.decisions import Decider, Decision, negligible
from stepformula.inference.selective.lines import Lines
from stepformula.inference.selective.quadratics import Interval
from stepformula.progress import Progress
from stepformula.rule import Rule

Terms = frozenset[int]


class _Stretch(NamedTuple):
    """Positions that have taken the same path so far."""

    low: float
    high: float
    met: tuple[Terms, ...]  # the models before this one


# By model, then by line and by whether the last move was an addition.
_Front = dict[Terms, dict[tuple[int, bool], list[_Stretch]]]


def truncation_sets(
    lines: Lines, rule: Rule, start: Iterable[int], end: Iterable[int], reaches: Sequence[float]
) -> list[list[Interval]]:
    """For each line, the ordered intervals within its reach that lead from `start` to `end`."""
    decider, target = Decider(lines, rule), frozenset(end)
    found: list[list[Interval]] = [[] for _ in reaches]
    whole = {(line, False): [_Stretch(-reach, reach, ())] for line, reach in enumerate(reaches)}
    front: _Front = {frozenset(start): whole}
    with np.errstate(all="ignore"), Progress(None, "Retracing the search", "models") as bar:
        while front:
            following: _Front = defaultdict(lambda: defaultdict(list))
            for terms in sorted(front, key=sorted):  # neighbours are few updates apart
                if not _can_reach(terms, target, rule):
                    continue
                for line, stretch, term in _next_moves(decider, rule, terms, front[terms]):
                    if term is not None:
                        added = rule.by_tests and term not in terms
                        following[terms ^ {term}][line, added].append(stretch)
                    elif terms == target:
                        found[line].append(stretch[:2])
                bar.advance()
            front = following
    return [_joined(intervals) for intervals in found]


def _can_reach(terms: Terms, target: Terms, rule: Rule) -> bool:
    if rule.direction == "forward":
        return terms <= target
    return rule.direction == "both" or terms >= target


def _next_moves(
    decider: Decider, rule: Rule, terms: Terms, waiting: dict[tuple[int, bool], list[_Stretch]]
) -> Iterator[tuple[int, _Stretch, int | None]]:
    """Each part of the stretches at a model, with its line and the term that moves, if any."""
    decider.visit(terms)
    for (line, just_added), stretches in waiting.items():
        moving = []
        for stretch in stretches:
            if terms in stretch.met or len(stretch.met) == rule.max_steps:
                yield line, stretch, None
            else:
                moving.append(stretch)
        if not moving:
            continue
        decider.follow(line)
        runs = _joined(stretch[:2] for stretch in moving)
        made = [decision for run in runs for decision in decider.decisions(run, just_added)]
        made = _merged(sorted(made, key=attrgetter("low")))
        for low, high, met in moving:
            for decision in made[bisect_right(made, low, key=attrgetter("high")) :]:
                if decision.low >= high:
                    break
                part = _Stretch(max(low, decision.low), min(high, decision.high), (*met, terms))
                yield line, part, decision.term


def _merged(decisions: list[Decision]) -> list[Decision]:
    """Ordered decisions, with neighbours that make the same move as one."""
    merged = decisions[:1]
    for decision in decisions[1:]:
        last = merged[-1]
        if decision.term == last.term and negligible(last.high, decision.low):
            merged[-1] = last._replace(high=decision.high)
        else:
            merged.append(decision)
    return merged


def _joined(intervals: Iterable[Interval]) -> list[Interval]:
    """In order, with those that touch as one."""
    return [run[:2] for run in _merged([Decision(*pair, None) for pair in sorted(intervals)])]
