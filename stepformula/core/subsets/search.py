"""Branch and bound for least squares, from start to finish."""

import sys
from dataclasses import dataclass

from stepformula.core.subsets.branching import Branch, Root, examine
from stepformula.core.subsets.clock import Clock
from stepformula.core.subsets.compiling import Kernel
from stepformula.core.subsets.crew import Crew
from stepformula.core.subsets.enumeration import enumerate_models
from stepformula.core.subsets.greedy import greedy_models
from stepformula.core.subsets.links import Links
from stepformula.core.subsets.records import Records
from stepformula.core.subsets.space import Models
from stepformula.core.subsets.walker import Tree, Walker

FEW_MODELS = 2**12  # so many are listed sooner than the kernel is set up
_UNCOMPILED = 16  # times as many are listed sooner than it runs as plain Python


@dataclass
class BranchAndBound:
    records: Records
    threads: int
    clock: Clock
    kernel: Kernel

    def run(self) -> None:
        """Fill the records, unless the clock stops the search first."""
        records, space = self.records, self.records.space
        few = FEW_MODELS * (1 if "numba" in sys.modules else _UNCOMPILED)
        if Links(space).count(few) <= few:
            models = Models.joined(enumerate_models(space, space.forced, space.free))
            records.offer(models)
            self.clock.count(len(models.ssr))
            return
        records.offer(greedy_models(space, records.largest))
        repeats = {term for twins in records.twins.values() for term in twins}
        waiting = [Branch(space.forced, [term for term in space.free if term not in repeats])]
        while waiting:
            self.clock.check(1)
            outcome = examine(waiting.pop(), records)
            if isinstance(outcome, Root):
                self._walk_from(outcome)
            elif isinstance(outcome, Branch):
                self._list(outcome)
            else:
                waiting += outcome

    def _list(self, branch: Branch) -> None:
        records, batches = self.records, []
        try:
            for models in enumerate_models(records.space, *branch, records.largest):
                batches.append(models)
                if len(batches) == 32:
                    records.offer(Models.joined(batches))
                    batches.clear()
                self.clock.check(len(models.ssr))
        finally:
            if batches:
                records.offer(Models.joined(batches))

    def _walk_from(self, root: Root) -> None:
        self.records.offer(root.model)
        tree = Tree(root, self.records.space)
        crew = Crew(lambda: Walker(tree, self.records, self.kernel), self.threads, self.kernel)
        self.clock.count(crew.finish(tree.first_task(), self.clock.check))
