"""Find the best subsets of terms for least squares, by branch and bound.

A *branch* is the set of models that have all of some terms and any of some others. It is *pruned*
if even its largest model fits too badly for any of its models to be among the best. To *list* a
branch is to score every one of its models.

A small problem is simply listed in full. Otherwise forward selection supplies models to beat, and
the set of all models is split into branches until each one is pruned, or small enough to list, or
well enough conditioned for the kernel, the compiled inner loop that does nearly all of the work.
"""

import sys
from dataclasses import dataclass

from stepformula.subsets.clock import SearchClock
from stepformula.subsets.least_squares.aliased_branches import (
    KernelRoot,
    LeastSquaresBranch,
    examine_branch,
)
from stepformula.subsets.least_squares.best_models import BestSoFar
from stepformula.subsets.least_squares.compiling import Kernel
from stepformula.subsets.least_squares.enumeration import enumerate_models
from stepformula.subsets.least_squares.greedy import forward_selection
from stepformula.subsets.least_squares.thread_pool import KernelThreadPool
from stepformula.subsets.least_squares.worker import KernelProblem, KernelWorker
from stepformula.subsets.space import ModelBatch
from stepformula.subsets.term_constraints import TermConstraints

FEW_MODELS = 2**12  # listing this many models is quicker than setting up the kernel
_UNCOMPILED_MULTIPLE = 16  # that limit is this many times higher if the kernel is plain Python
_BATCHES_PER_OFFER = 32  # each offer sorts the best models again, so batches are offered together


@dataclass
class LeastSquaresSearch:
    """One search for the best least-squares models.

    Attributes
    ----------
    best
        Says which models are sought, and receives them.
    threads
        The most threads that may share the work.
    clock
        Counts the models scored, and raises `OutOfTime` at the time limit.
    kernel
        The inner loop.
    """

    best: BestSoFar
    threads: int
    clock: SearchClock
    kernel: Kernel

    def run(self) -> None:
        """Fill `best` with the best models, unless the clock stops the search first."""
        best = self.best
        space = best.space
        numba_is_loaded = "numba" in sys.modules
        max_listed = FEW_MODELS * (1 if numba_is_loaded else _UNCOMPILED_MULTIPLE)
        if TermConstraints(space).count_models(max_listed) <= max_listed:
            models = ModelBatch.concatenate(enumerate_models(space, space.forced, space.free))
            best.offer(models)
            self.clock.count(len(models.ssr))
            return

        best.offer(forward_selection(space, best.max_rank))

        # Duplicate terms are left out of the search, and `best` restores their models at the end.
        duplicates = {term for group in best.duplicates.values() for term in group}
        free = [term for term in space.free if term not in duplicates]
        pending = [LeastSquaresBranch(space.forced, free)]
        while pending:
            self.clock.check(1)
            outcome = examine_branch(pending.pop(), best)
            if isinstance(outcome, KernelRoot):
                self._search_with_kernel(outcome)
            elif isinstance(outcome, LeastSquaresBranch):
                self._list_branch(outcome)
            else:
                pending += outcome

    def _list_branch(self, branch: LeastSquaresBranch) -> None:
        """Offer every model of a branch, or those scored so far if the time runs out."""
        best = self.best
        batches = []
        try:
            for models in enumerate_models(best.space, branch.fixed, branch.free, best.max_rank):
                batches.append(models)
                if len(batches) == _BATCHES_PER_OFFER:
                    best.offer(ModelBatch.concatenate(batches))
                    batches.clear()
                self.clock.check(len(models.ssr))
        finally:
            if batches:
                best.offer(ModelBatch.concatenate(batches))

    def _search_with_kernel(self, root: KernelRoot) -> None:
        """Search a well-conditioned branch, on several threads if it is large."""
        self.best.offer(root.model)
        problem = KernelProblem(root, self.best.space)
        pool = KernelThreadPool(
            lambda: KernelWorker(problem, self.best, self.kernel), self.threads, self.kernel
        )
        n_unreported = pool.search(problem.whole_tree(), self.clock.check)
        self.clock.count(n_unreported)
