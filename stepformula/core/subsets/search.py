"""Branch and bound from start to finish, stopping when it is told to."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from stepformula.core.subsets.branching import Branch, Root, examine
from stepformula.core.subsets.compiling import compiled_walk, loaded
from stepformula.core.subsets.crew import Crew
from stepformula.core.subsets.enumeration import count_models, enumerate_models
from stepformula.core.subsets.greedy import greedy_models
from stepformula.core.subsets.kernel import walking
from stepformula.core.subsets.records import Records
from stepformula.core.subsets.space import Models
from stepformula.core.subsets.walker import Tree, Walker

FEW_MODELS = 2**12  # so many are listed sooner than the kernel is set up
_UNLOADED = 64  # times as many are listed sooner than numba is loaded
# The kernel's work between two looks at the clock, in entries of a matrix: some milliseconds.
_COMPILED_BUDGET, _PLAIN_BUDGET = 1_000_000, 5_000


class _OutOfTime(Exception):
    pass


@dataclass
class BranchAndBound:
    records: Records
    threads: int
    time_limit: float
    report: Callable[[int], None]  # is told the number of models scored so far
    uncompiled: Callable[[], None]  # is called once if the kernel is needed and numba is missing
    _scored: int = 0
    _started: float = field(default_factory=time.monotonic)
    _walk: Callable[..., None] | None = None

    def run(self) -> bool:
        """Fill the records. Returns whether the search ran to its end."""
        records, space = self.records, self.records.space
        few = FEW_MODELS * (1 if "numba" in sys.modules else _UNLOADED)
        if count_models(space, few) <= few:
            models = Models.joined(enumerate_models(space, space.forced, space.free))
            records.offer(models)
            self.report(len(models.ssr))
            return True
        records.offer(greedy_models(space, records.largest))
        waiting = [Branch(space.forced, space.free)]
        try:
            while waiting:
                self._check(1)
                outcome = examine(waiting.pop(), records)
                if isinstance(outcome, Root):
                    self._walk_from(outcome)
                elif isinstance(outcome, Branch):
                    self._list(outcome)
                else:
                    waiting += outcome
        except _OutOfTime:
            return False
        self.report(self._scored)
        return True

    def _check(self, scored: int) -> None:
        self._scored += scored
        self.report(self._scored)
        if time.monotonic() - self._started > self.time_limit:
            raise _OutOfTime

    def _list(self, branch: Branch) -> None:
        records, batches = self.records, []
        try:
            for models in enumerate_models(records.space, *branch, records.largest):
                batches.append(models)
                if len(batches) == 32:
                    records.offer(Models.joined(batches))
                    batches.clear()
                self._check(len(models.ssr))
        finally:
            if batches:
                records.offer(Models.joined(batches))

    def _walk_from(self, root: Root) -> None:
        self.records.offer(root.model)
        tree = Tree(root, self.records.space)
        walk = self._walk = self._walk or self._load(tree)
        compiled = walk is not walking.walk
        crew = Crew(
            lambda: Walker(tree, self.records, walk),
            self.threads if compiled else 1,
            _COMPILED_BUDGET if compiled else _PLAIN_BUDGET,
        )
        rest = crew.finish(tree.first_task(), self._check)
        self._scored += rest

    def _load(self, tree: Tree) -> Callable[..., None]:
        """The kernel, compiled if it can be. The time limit does not count the time this takes."""
        before = time.monotonic()
        walk = compiled_walk()
        if walk is None:
            self.uncompiled()
            return walking.walk
        walk = loaded(walk, lambda kernel: Walker(tree, self.records, kernel).advance(0))
        self._started += time.monotonic() - before
        return walk
