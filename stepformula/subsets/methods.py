"""The two ways to search a problem's subsets, behind one interface.

Plain least squares has its own, which lists and bounds many models at once. Likelihoods and
constraints take the general tree, which fits one model at a time.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.engine import FitStatus
from stepformula.core.threads import one_blas_thread
from stepformula.data.sample import Sample
from stepformula.errors import format_count, quote_items, warn
from stepformula.search.problem import Problem
from stepformula.search.variance_inflation import TermInflation
from stepformula.subsets.clock import OutOfTime, SearchClock
from stepformula.subsets.general.best_models import BestModels
from stepformula.subsets.general.branch_and_bound import GeneralSearch
from stepformula.subsets.general.fits import LeastSquaresFitter, SubsetFitter
from stepformula.subsets.general.likelihood_fits import LikelihoodFitter
from stepformula.subsets.general.signs import sign_rule
from stepformula.subsets.least_squares.best_models import BestSoFar
from stepformula.subsets.least_squares.branch_and_bound import LeastSquaresSearch
from stepformula.subsets.least_squares.compiling import Kernel
from stepformula.subsets.least_squares.enumeration import enumerate_models
from stepformula.subsets.least_squares.ordering import sort_models
from stepformula.subsets.listing import Listing
from stepformula.subsets.penalties import (
    key_of,
    key_unit,
    largest_rank,
    penalty_of,
    terms_follow_rank,
)
from stepformula.subsets.space import ModelBatch, ModelSpace
from stepformula.subsets.term_constraints import TermConstraints

MOST_WITHIN = 100_000  # models that `within` may return


class Wanted(NamedTuple):
    """Which models a search is for."""

    criterion: str | float | None  # None for the best of each size
    nbest: int
    largest: int  # rank
    within: float | None = None


def space_of(sample: Sample) -> ModelSpace:
    """A problem's terms and columns, as the core takes them."""
    scope = sample.search_term_columns
    columns = [[column for block in blocks for column in block] for blocks in scope.block_ranges]
    free = [term for term in scope.full_model if scope.is_free[term]]
    return ModelSpace(sample.standardised, columns, scope.margins, scope.forced, free)


def method_for(
    problem: Problem, criterion: str | float | None = None, one_up_to: int | None = None
) -> "Method":
    """The quickest exact method. `one_up_to` is the largest rank, if only one model is wanted."""
    space = space_of(problem.sample)
    plain = problem.model.loss_is_sum_of_squares and not (
        problem.constraints or problem.sample.tolerance
    )
    if plain and criterion == "ebic" and not terms_follow_rank(space):
        # They still do in the best model, if it is small: a redundant term would only add to its
        # penalty, which falls again only in models that have nearly all terms.
        free = set(space.free)
        simple = all(len(space.columns[t]) <= 1 and free.isdisjoint(space.margins[t]) for t in free)
        plain = simple and one_up_to is not None and 2 * one_up_to < problem.sample.full_fit.rank
    return LeastSquaresMethod(problem, space) if plain else GeneralMethod(problem, space)


class Method(ABC):
    most_terms: int  # free of each other, whose models can all be listed

    def __init__(self, problem: Problem, space: ModelSpace) -> None:
        self.problem, self.space = problem, space
        self.links = TermConstraints(
            space, problem.constraints.together, problem.constraints.alternatives
        )
        self.exact = True  # until a search runs out of time

    @property
    @abstractmethod
    def smallest(self) -> int:
        """The rank of the forced terms."""

    @abstractmethod
    def every(self, clock: SearchClock) -> Listing:
        """All models, by size and then best first."""

    @abstractmethod
    def best(self, wanted: Wanted, clock: SearchClock, threads: int) -> Listing:
        """The models that are wanted, in order. `within` takes a second search, after the best."""


class LeastSquaresMethod(Method):
    most_terms = 22

    @property
    def smallest(self) -> int:
        return int(self.space.fit(self.space.pack_terms(self.space.forced)[None]).rank[0])

    def every(self, clock: SearchClock) -> Listing:
        batches, largest = [], largest_rank(self.problem)
        for models in enumerate_models(self.space, self.space.forced, self.space.free):
            batches.append(models.take(models.rank <= largest))
            clock.count(len(models.rank))
        return Listing(*sort_models(ModelBatch.concatenate(batches))[:4])

    def best(self, wanted: Wanted, clock: SearchClock, threads: int) -> Listing:
        (criterion, nbest, largest, within), kernel = wanted, Kernel(clock, self._warn_of_slowness)
        penalty = None if criterion is None else penalty_of(self.problem, criterion)

        def winners(records: BestSoFar) -> ModelBatch:
            self.exact = False
            with suppress(OutOfTime):
                LeastSquaresSearch(records, threads, clock, kernel).run()
                self.exact = True
            return records.refit_best()

        found = winners(BestSoFar(self.space, nbest if within is None else 1, largest, penalty))
        if within is not None and penalty is not None:
            ceiling = penalty.score(found).item(0) + within / self.problem.criteria.nobs
            records = BestSoFar(self.space, nbest, largest, penalty, ceiling, MOST_WITHIN)
            records.offer(found)
            found = winners(records)
        return Listing(*found[:4])

    def _warn_of_slowness(self) -> None:
        warn(
            f"Without numba, best_subsets() on {len(self.space.free):,} free terms runs some "
            "hundreds of times slower. Install it with 'pip install numba', or install "
            "stepformula with its 'fast' extra."
        )


class GeneralMethod(Method):
    most_terms = 20

    def __init__(self, problem: Problem, space: ModelSpace) -> None:
        super().__init__(problem, space)
        self.fitter: SubsetFitter = LeastSquaresFitter(space)
        if not problem.model.loss_is_sum_of_squares:
            engine: Any = problem.engine()
            self.fitter = LikelihoodFitter(engine.objective, space.intercept)

    @property
    def smallest(self) -> int:
        size = len(self.space.factorise(self.space.columns_of(self.space.forced)).basis)
        return self.fitter.n_base_parameters + self.fitter.equations * size

    def every(self, clock: SearchClock) -> Listing:
        return self.best(Wanted(None, 2**62, largest_rank(self.problem)), clock, 1)

    def best(self, wanted: Wanted, clock: SearchClock, threads: int) -> Listing:
        (criterion, nbest, largest, within), problem, fitter = wanted, self.problem, self.fitter
        size = min(
            (largest - fitter.n_base_parameters) // fitter.equations, problem.sample.design.width
        )
        key, signs = key_of(problem, fitter, criterion), sign_rule(problem, self.space)
        inflated = TermInflation(problem.sample).inflated if problem.sample.tolerance else None
        tree = GeneralSearch(self.space, self.links, fitter, key, signs, inflated)

        def search(leaders: BestModels) -> BestModels:
            self.exact = False
            with one_blas_thread(), suppress(OutOfTime):  # the products are many and small
                tree.search(leaders, clock.check)
                self.exact = True
            return leaders

        unit = key_unit(problem)
        leaders = search(
            BestModels(nbest if within is None else 1, size, criterion is None, unit=unit)
        )
        if within is not None and (first := leaders.entries()):
            leaders = BestModels(nbest, size, False, first[0].key + within, MOST_WITHIN, unit)
            leaders.offer(first[0])
            search(leaders)
        found = self._listing(leaders)
        self._warn_of_trouble(found, tree.diverged)
        return found

    def _listing(self, leaders: BestModels) -> Listing:
        entries, fitter = leaders.entries(), self.fitter
        inside = np.zeros((len(entries), self.space.n_terms), bool)
        for row, entry in zip(inside, entries):
            row[list(entry.terms)] = True
        rank = fitter.n_base_parameters + fitter.equations * np.array(
            [entry.size for entry in entries], int
        )
        loss, llf, dispersion = np.array([entry.figures for entry in entries]).reshape(-1, 3).T
        constant = np.array([entry.constant for entry in entries], bool)
        found = Listing(np.packbits(inside, axis=1), rank, loss.copy(), constant)
        if self.problem.model.loss_is_sum_of_squares:
            return found
        note = np.array([entry.status for entry in entries], np.int8)
        return found._replace(llf=llf.copy(), dispersion=dispersion.copy(), note=note)

    def _warn_of_trouble(self, found: Listing, diverged: Iterable[Iterable[int]]) -> None:
        if rows := np.flatnonzero(found.note == FitStatus.SEPARATED).tolist():
            warn(
                f"The response is separated in {format_count(len(rows), 'model')} of the table, of "
                f"which the smallest has {self._smallest_of(map(found.terms, rows))}. Their "
                "coefficients and standard errors run off to infinity, though the deviance is "
                "sound. Exclude the term at fault, or if it is a factor merge its levels."
            )
        if diverged := list(diverged):
            warn(
                f"The fit does not converge for {format_count(len(diverged), 'model')}, of which "
                f"the smallest has {self._smallest_of(diverged)}. The table leaves them out. Try "
                "another link, or force or exclude a term."
            )

    def _smallest_of(self, models: Iterable[Iterable[int]]) -> str:
        terms = min(map(sorted, models), key=len)
        return (
            quote_items(self.problem.scope.labels[term] for term in terms) if terms else "no terms"
        )
