"""The two exact methods of searching subsets, behind one interface, and the choice between them.

`LeastSquaresMethod` scores many models at once, but only for least squares with no constraint but
hierarchy. `GeneralMethod` fits one model at a time, and serves likelihoods and constraints. Each
sets up the search of its own folder, runs it against the clock, and returns a `ModelList`.

Both take a `Problem`, which holds the data (its `sample`), the kind of model and the constraints,
and a `ModelSpace`, which holds the terms to choose from. A term is *free* if the search may put it
in or leave it out, and its *margins* are the terms that it contains, as `a:b` contains `a`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple, cast

import numpy as np

from stepformula.core.engine import FitStatus
from stepformula.core.mixed.engine import MixedEngine
from stepformula.core.newton.engine import NewtonEngine
from stepformula.core.threads import one_blas_thread
from stepformula.data.sample import Sample
from stepformula.errors import format_count, quote_items, warn
from stepformula.search.problem import Problem
from stepformula.search.variance_inflation import TermInflation
from stepformula.subsets.clock import OutOfTime, SearchClock
from stepformula.subsets.general.best_models import BestModels, RankedModel
from stepformula.subsets.general.branch_and_bound import GeneralSearch
from stepformula.subsets.general.fits import LeastSquaresFitter, SubsetFitter
from stepformula.subsets.general.likelihood_fits import LikelihoodFitter
from stepformula.subsets.general.mixed_fits import MixedSubsetFitter
from stepformula.subsets.general.signs import build_sign_constraints
from stepformula.subsets.least_squares.best_models import BestSoFar
from stepformula.subsets.least_squares.branch_and_bound import LeastSquaresSearch
from stepformula.subsets.least_squares.compiling import Kernel
from stepformula.subsets.least_squares.enumeration import enumerate_models
from stepformula.subsets.least_squares.ordering import sort_models
from stepformula.subsets.model_list import ModelList
from stepformula.subsets.penalties import (
    criterion_key,
    each_term_adds_one_rank,
    largest_rank,
    log_criterion,
    tie_unit,
)
from stepformula.subsets.space import ModelBatch, ModelSpace
from stepformula.subsets.term_constraints import TermConstraints

MAX_MODELS = 100_000  # the most that `within` may return, and that an average may fit
UNLIMITED = 2**62  # an `nbest` that keeps every model, and still fits in a machine integer


class SearchGoal(NamedTuple):
    """Which models a search is to find."""

    criterion: str | float | None  # None for the best models of each size
    nbest: int  # how many: of each size, or in all if there is a criterion
    max_rank: int  # the most parameters that a model may have
    within: float | None = None  # keep only the models whose criterion is this near the best


def make_model_space(sample: Sample) -> ModelSpace:
    """Return a sample's terms, columns and hierarchy in the form that the searches take."""
    scope = sample.search_term_columns
    # Each term has one or more ranges of columns, which are joined into one list.
    columns = [[column for block in blocks for column in block] for blocks in scope.block_ranges]
    free = [term for term in scope.full_model if scope.is_free[term]]
    return ModelSpace(sample.standardised, columns, scope.margins, scope.forced, free)


def choose_method(
    problem: Problem, criterion: str | float | None = None, single_model_rank: int | None = None
) -> "SubsetMethod":
    """Return the quickest method that is exact for this problem and criterion.

    `single_model_rank` is the user's cap on the rank, if there is one and only one model is wanted.
    """
    space = make_model_space(problem.sample)
    is_constrained = problem.constraints or problem.sample.tolerance
    if is_constrained or not problem.model.loss_is_sum_of_squares:
        return GeneralMethod(problem, space)
    if criterion == "ebic" and not _ebic_can_count_rank(problem, space, single_model_rank):
        return GeneralMethod(problem, space)
    return LeastSquaresMethod(problem, space)


def _ebic_can_count_rank(
    problem: Problem, space: ModelSpace, single_model_rank: int | None
) -> bool:
    """Return whether the extended BIC, which counts terms, may count the rank in their place.

    The least-squares search needs that, and it holds if each term adds 1 to the rank.

    It also holds if some terms may add nothing, provided that only the best model is wanted, its
    rank is under half the full model's, and each term has at most one column and no free margins.
    The penalty grows with the number of terms in a model so small, so the best has no such term.
    """
    if each_term_adds_one_rank(space):
        return True
    free = set(space.free)
    terms_are_simple = all(
        len(space.columns[term]) <= 1 and free.isdisjoint(space.margins[term]) for term in free
    )
    if not terms_are_simple or single_model_rank is None:
        return False
    return 2 * single_model_rank < problem.sample.full_fit.rank


class SubsetMethod(ABC):
    """A way to list or to search the legal subsets of one problem's terms.

    Attributes
    ----------
    max_listed_terms
        `all_subsets` lists at most 2 to this power models.
    term_constraints
        Which sets of terms are legal.
    exact
        False if the last search did not finish within its time limit.
    """

    max_listed_terms: int

    def __init__(self, problem: Problem, space: ModelSpace) -> None:
        self.problem = problem
        self.space = space
        self.term_constraints = TermConstraints(
            space, problem.constraints.together, problem.constraints.alternatives
        )
        self.exact = True

    @abstractmethod
    def smallest_rank(self) -> int:
        """Return the rank of the model that has only the forced terms."""

    @abstractmethod
    def list_all(self, clock: SearchClock) -> ModelList:
        """Return every legal model, by size and then best first."""

    @abstractmethod
    def find_best(self, goal: SearchGoal, clock: SearchClock, threads: int) -> ModelList:
        """Return the models that the goal asks for, in order.

        With `within` there are two searches: one for the best model, which sets the limit on the
        criterion, and one for all the models under that limit.
        """


class LeastSquaresMethod(SubsetMethod):
    """The method of `subsets.least_squares`, for least squares with no constraint but hierarchy."""

    max_listed_terms = 22

    def smallest_rank(self) -> int:
        forced_model = self.space.pack_terms(self.space.forced)
        return int(self.space.fit(forced_model[None]).rank[0])

    def list_all(self, clock: SearchClock) -> ModelList:
        max_rank = largest_rank(self.problem)
        batches = []
        for batch in enumerate_models(self.space, self.space.forced, self.space.free):
            batches.append(batch.take(batch.rank <= max_rank))
            clock.count(len(batch.rank))
        return ModelList.from_batch(sort_models(ModelBatch.concatenate(batches)))

    def find_best(self, goal: SearchGoal, clock: SearchClock, threads: int) -> ModelList:
        """Return the models that the goal asks for, by branch and bound on up to `threads` threads.

        The scores of `log_criterion` are an information criterion over n, so `within` is divided
        by n too. If time runs out, the best models so far are returned and `exact` is false.
        """
        kernel = Kernel(clock, self._warn_that_numba_is_missing)
        ranking = None if goal.criterion is None else log_criterion(self.problem, goal.criterion)

        def search(best: BestSoFar) -> ModelBatch:
            self.exact = False
            with suppress(OutOfTime):
                LeastSquaresSearch(best, threads, clock, kernel).run()
                self.exact = True
            return best.refit_best()

        nbest = goal.nbest if goal.within is None else 1
        models = search(BestSoFar(self.space, nbest, goal.max_rank, ranking))
        if goal.within is not None and ranking is not None:
            best_score = ranking.score(models).item(0)
            max_score = best_score + goal.within / self.problem.criteria.nobs
            near_best = BestSoFar(
                self.space,
                goal.nbest,
                goal.max_rank,
                ranking,
                max_score=max_score,
                max_models=MAX_MODELS,
            )
            near_best.offer(models)
            models = search(near_best)
        return ModelList.from_batch(models)

    def _warn_that_numba_is_missing(self) -> None:
        """Warn that a long search would be far quicker with numba."""
        warn(
            f"Without numba, best_subsets() on {len(self.space.free):,} free terms runs some "
            "hundreds of times slower. Install it with 'pip install numba', or install "
            "stepformula with its 'fast' extra."
        )


class GeneralMethod(SubsetMethod):
    """The method of `subsets.general`, for any likelihood and any constraints.

    That search measures a model by its *size*, the number of its independent columns. The rank
    also counts the parameters that every model has, and a coefficient for each equation.
    """

    max_listed_terms = 20

    def __init__(self, problem: Problem, space: ModelSpace) -> None:
        super().__init__(problem, space)
        self.fitter: SubsetFitter
        if problem.model.loss_is_sum_of_squares:
            self.fitter = LeastSquaresFitter(space)
        elif problem.model.has_random_terms:
            self.fitter = MixedSubsetFitter(
                cast(MixedEngine, problem.engine()), problem.criteria.nobs
            )
        else:
            engine = cast(NewtonEngine, problem.engine())
            self.fitter = LikelihoodFitter(engine.objective, space.intercept)

    def smallest_rank(self) -> int:
        size = len(self.space.factorise(self.space.columns_of(self.space.forced)).basis)
        return self.fitter.n_base_parameters + self.fitter.n_equations * size

    def list_all(self, clock: SearchClock) -> ModelList:
        everything = SearchGoal(
            criterion=None, nbest=UNLIMITED, max_rank=largest_rank(self.problem)
        )
        return self.find_best(everything, clock, threads=1)

    def find_best(self, goal: SearchGoal, clock: SearchClock, threads: int) -> ModelList:
        """Return the models that the goal asks for, by branch and bound. `threads` is ignored.

        Models are ranked by a *key*, the criterion in a form where smaller is better. With `within`
        a first search finds the best key, and a second finds all the models that are near it.

        If time runs out, the best models so far are returned and `exact` is false. Models that are
        separated, or whose fits do not converge, give a warning.
        """
        problem = self.problem
        fitter = self.fitter
        size_at_max_rank = (goal.max_rank - fitter.n_base_parameters) // fitter.n_equations
        max_size = min(size_at_max_rank, problem.sample.design.width)
        key = criterion_key(problem, fitter, goal.criterion)
        signs = build_sign_constraints(problem, self.space)
        find_inflated = None
        if problem.sample.tolerance:
            find_inflated = TermInflation(problem.sample).terms_over_limit
        tree = GeneralSearch(self.space, self.term_constraints, fitter, key, signs, find_inflated)
        unit = tie_unit(problem)

        def search(best: BestModels) -> list[RankedModel]:
            self.exact = False
            with one_blas_thread(), suppress(OutOfTime):  # many small matrix products
                tree.search(best, clock.check)
                self.exact = True
            return best.entries()

        nbest = goal.nbest if goal.within is None else 1
        ranked = search(BestModels(nbest, max_size, by_size=goal.criterion is None, unit=unit))
        if goal.within is not None and ranked:
            near_best = BestModels(
                goal.nbest,
                max_size,
                by_size=False,
                max_key=ranked[0].key + goal.within,
                max_models=MAX_MODELS,
                unit=unit,
            )
            near_best.offer(ranked[0])
            ranked = search(near_best)

        models = self._to_model_list(ranked)
        self._warn_of_separation(models)
        self._warn_of_divergence(list(tree.diverged))
        return models

    def _to_model_list(self, ranked: list[RankedModel]) -> ModelList:
        """Return the search's models as arrays."""
        has_term = np.zeros((len(ranked), self.space.n_terms), bool)
        for row, model in zip(has_term, ranked):
            row[list(model.terms)] = True
        sizes = np.array([model.size for model in ranked], int)
        statistics = np.array([model.fit_statistics for model in ranked])
        loss, llf, dispersion = statistics.reshape(-1, 3).T  # the shape holds even with no models
        models = ModelList(
            members=np.packbits(has_term, axis=1),
            rank=self.fitter.n_base_parameters + self.fitter.n_equations * sizes,
            loss=loss.copy(),
            has_constant=np.array([model.has_constant for model in ranked], bool),
        )
        if self.problem.model.loss_is_sum_of_squares:
            return models
        status = np.array([model.status for model in ranked], np.int8)
        return models._replace(llf=llf.copy(), dispersion=dispersion.copy(), status=status)

    def _warn_of_separation(self, models: ModelList) -> None:
        """Warn if the response is separated in any of these models."""
        if rows := np.flatnonzero(models.status == FitStatus.SEPARATED).tolist():
            smallest = self._describe_smallest(map(models.terms, rows))
            message = (
                f"The response is separated in {format_count(len(rows), 'model')} of the table, of "
                f"which the smallest has {smallest}. Their "
                "coefficients and standard errors run off to infinity, though the deviance is "
                "sound. Exclude the term at fault, or if it is a factor merge its levels."
            )
            if remedy := self.problem.model.separation_remedy(self.problem.sample):
                message += f" {remedy} That needs step(), as its models cannot be ranked."
            warn(message)

    def _warn_of_divergence(self, diverged: list[Iterable[int]]) -> None:
        """Warn of the models, each given by its terms, whose fits did not converge."""
        if diverged:
            warn(
                f"The fit does not converge for {format_count(len(diverged), 'model')}, of which "
                f"the smallest has {self._describe_smallest(diverged)}. The table leaves them out. "
                "Try another link, or force or exclude a term."
            )

    def _describe_smallest(self, models: Iterable[Iterable[int]]) -> str:
        """Return the quoted labels of the model with the fewest terms, for a message."""
        terms = min(map(sorted, models), key=len)
        if not terms:
            return "no terms"
        return quote_items(self.problem.scope.labels[term] for term in terms)
