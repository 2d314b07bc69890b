"""Branch and bound for the best subsets of terms, for any likelihood and under any constraints.

A model's *loss* is its deviance or its residual sum of squares. A *branch* is the set of models
that have all of some *fixed* terms and any of some *free* terms.

No model fits better than one that contains it, so the loss of a branch's largest model bounds the
whole branch. The branch is pruned if, with that loss, no size that it holds could be among the
best. Otherwise its free terms are sorted by the cost of deleting them, most costly first, and child
i drops term i and fixes those before it (Furnival and Wilson 1974; Lawless and Singhal 1978 for
likelihoods).

For example, to find the best model of each size from the terms a, b and c, where deleting a costs
most and deleting c least:

    branch            largest model    loss
    a, b, c free      a b c            10
      drop c          a b              12     the best of size 2
      drop b          a c              20     size 1 is still open, so go on
        drop c        a                25     the best of size 1
      drop a          b c              50     pruned

The last branch also holds the models b and c. Their losses are at least 50, which cannot beat 25,
so they are never fitted. (The empty model is fitted at the start.) The most costly deletion heads
the largest branch and is visited last, when the cutoffs are tightest.

Any model may give a bound, but only those that meet the constraints are recorded. A model's *size*
here is its number of independent columns, without the intercept.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import FitStatus
from stepformula.subsets.general.best_models import BestModels, RankedModel
from stepformula.subsets.general.fits import PruningTest, SubsetFit, SubsetFitter
from stepformula.subsets.general.lower_bounds import (
    bound_by_deletions,
    deletion_costs,
    find_wrong_signs,
    fit_under_signs,
)
from stepformula.subsets.space import ModelSpace
from stepformula.subsets.term_constraints import ModelRange, ModelTerms, TermConstraints

# key(loss, size, spans_constant, min_terms, max_terms) is the criterion, for numbers or for arrays.
# Smaller is better, and it grows with the loss. Given a range for the number of terms, or None for
# whether a constant is spanned, it returns the smallest value that is possible.
CriterionKey = Callable[[Any, Any, bool | None, Any, Any], Any]

# Losses are rounded before terms are sorted by them, so that noise breaks no tie.
_LOSS_DECIMALS = 7


class SignConstraints(NamedTuple):
    """The signs that coefficients are required to have."""

    by_column: Floats  # 1, -1 or 0 for either sign, by column and equation
    complete: bool  # whether `by_column` covers every constraint, in a model with no aliased column
    are_met_by: Callable[[ModelTerms], bool]  # the slow test, which is right for any model


class _PendingBranch(NamedTuple):
    """A branch that is waiting for a visit, with what is known from its parent."""

    models: ModelRange
    min_size: int  # the size of the fixed terms
    lower_bound: float  # on the loss of all its models
    warm_start: SubsetFit | None  # the fit from which to start its own


@dataclass
class GeneralSearch:
    """The branch-and-bound search for one problem.

    Attributes
    ----------
    space, constraints
        The terms with their columns, and which sets of them are legal.
    fitter, key
        What fits a model, and the criterion that ranks the fits.
    signs
        The required signs of coefficients, if any.
    find_inflated
        Returns those of a model's terms whose variance inflation is above the user's limit. It is
        None if there is no limit.
    diverged
        The legal models that the search left out because their fits did not converge.
    """

    space: ModelSpace
    constraints: TermConstraints
    fitter: SubsetFitter
    key: CriterionKey
    signs: SignConstraints | None = None
    find_inflated: Callable[[ModelTerms], list[int]] | None = None
    diverged: set[ModelTerms] = field(default_factory=set)

    def search(self, best: BestModels, check: Callable[[int], None]) -> None:
        """Fill `best` with the best models.

        `check` is called with 1 after each model, and may raise an error to stop the search.
        """
        self._best = best
        self._check = check
        self._offered = {frozenset(entry.terms) for entry in best.entries()}
        self._max_term_width = max(map(len, self.space.columns), default=0) or 1
        all_models = self.constraints.all_models

        with np.errstate(all="ignore"):
            self._smallest_fit = self.fitter.fit(self._independent_columns(all_models.fixed))
            self._offer(all_models.fixed, self._smallest_fit)
            largest_fit = self._offer_starting_models()

            min_size = len(self._smallest_fit.columns)
            pending = [_PendingBranch(all_models, min_size, -np.inf, largest_fit)]
            while pending:
                pending += self._visit(pending.pop())

    # Bounding and branching

    def _visit(self, branch: _PendingBranch) -> list[_PendingBranch]:
        """Bound a branch, and return its children: none if it is pruned or finished.

        Three bounds are tried in turn, each sharper and slower than the last: that of the parent,
        that of an unfinished fit of the largest model, and those of the finished fit. Each may
        lower `open_size`, the largest size at which the branch could still hold one of the best.
        """
        # 1. The parent's bound.
        models, min_size, lower_bound, warm_start = branch
        max_size = min_size + self._width(models.free)
        open_size = self._largest_open_size(models, min_size, max_size, lower_bound)
        if open_size < 0 or self._are_all_inflated(models):
            return []
        if open_size == min_size:  # there is no room for another column
            models = self._keep_redundant_terms(models)
            max_size = min_size

        # 2. Fit the largest model, and give up as soon as the unfinished fit prunes the branch.
        def can_prune(loss: float) -> bool:
            return self._largest_open_size(models, min_size, open_size, loss) < 0

        terms = models.fixed | models.free
        fit = None
        if not models.free or self._is_worth_fitting(terms):
            fit = self._fit_and_offer(terms, warm_start, can_prune)
            if fit is None or not models.free:
                return []

        # 3. The finished fit's loss, raised by any constraints on signs and by the least cost of
        # the deletions that reach each size.
        ordering_fit = fit  # the fit whose deletion costs order the children
        if fit is not None and fit.status != FitStatus.DIVERGED:
            lower_bound = max(lower_bound, fit.loss)
            bounds: Floats | float = lower_bound
            if len(fit.columns) == self._width(terms):  # no column is aliased
                if self.signs and self.fitter.convex:
                    ordering_fit = fit_under_signs(fit, self.signs.by_column)
                    bounds = lower_bound = max(lower_bound, ordering_fit.loss)
                if max_size > min_size:
                    free_columns = self.space.columns_of(models.free).tolist()
                    by_deletions = bound_by_deletions(fit, free_columns)
                    if by_deletions is not None:  # reversed, it is in order of size
                        bounds = np.maximum(by_deletions[::-1], lower_bound)
            max_size = min(open_size, len(fit.columns))
            open_size = self._largest_open_size(models, min_size, max_size, bounds)
            if open_size < 0:
                return []

        return self._split(
            models, min_size, open_size, lower_bound, fit or warm_start, ordering_fit
        )

    def _split(
        self,
        models: ModelRange,
        min_size: int,
        open_size: int,
        lower_bound: float,
        warm_start: SubsetFit | None,
        ordering_fit: SubsetFit | None,
    ) -> list[_PendingBranch]:
        """Return a branch's children, each of which drops one term and fixes the more costly ones.

        The smallest child is last, and so is visited first. Children whose fixed terms alone are
        larger than `open_size` are left out.
        """
        children = []
        for term in self._most_costly_first(models, ordering_fit):
            if term in models.free:
                without_term = self.constraints.without_term(models, term)
                children.append(_PendingBranch(without_term, min_size, lower_bound, warm_start))
                models = self.constraints.with_term(models, term)
                min_size = self._size(models.fixed)
                if min_size > open_size:
                    return children

        # One model remains. It is the branch's largest, unless alternatives have excluded a term.
        if ordering_fit is None or self.constraints.has_alternatives:
            children.append(_PendingBranch(models, min_size, lower_bound, warm_start))
        return children

    def _largest_open_size(
        self, models: ModelRange, min_size: int, max_size: int, bounds: Floats | float
    ) -> int:
        """Return the largest size at which one of the models could be among the best, or -1.

        Parameters
        ----------
        models
            The models of a branch.
        min_size, max_size
            The size of its fixed terms, and the largest size to consider.
        bounds
            A lower bound on the loss: one for all sizes, or one for each size from `min_size` up.
        """
        best = self._best
        fixed, free = models
        stop = min(max_size, best.max_size) + 1
        if stop <= min_size:
            return -1
        sizes = np.arange(min_size, stop)
        if isinstance(bounds, np.ndarray):
            bounds = bounds[: stop - min_size]

        # The criterion may depend on the number of terms, so find its range at each size.
        min_terms = len(fixed) - (min_size - sizes) // self._max_term_width  # rounds up
        max_terms: Ints | int = len(fixed) + len(free)
        if not self.space.may_have_redundant_terms:
            max_terms = np.minimum(max_terms, len(fixed) + sizes - min_size)
        spans_constant = None  # not known
        keys = self.key(bounds, sizes, spans_constant, np.minimum(min_terms, max_terms), max_terms)

        # The comparisons are negated so that a key of NaN leaves its size open.
        is_open = ~(keys > best.cutoff[min_size:stop])
        for i in np.flatnonzero(is_open).tolist()[::-1]:
            size = min_size + i
            if not keys[i] >= best.tied[size]:
                return size
            # At best the branch ties, so try the set of terms that would do best in a tie.
            earliest_terms = sorted([*fixed, *sorted(free)[: min_terms[i] - len(fixed)]])
            best_case = size, min_terms[i], tuple(earliest_terms)
            worst = best.worst(size)
            if best_case < (worst.size, worst.n_terms, worst.terms):
                return size
        return -1

    def _keep_redundant_terms(self, models: ModelRange) -> ModelRange:
        """Return the branch with only those free terms that add no rank to its fixed terms."""
        space = self.space
        if not space.may_have_redundant_terms:
            return ModelRange(models.fixed, frozenset())
        free_columns = space.columns_of(models.free)
        span = space.factorise(space.columns_of(space.margins_first(models.fixed)), free_columns)
        adds_rank = space.residual_ss(span, free_columns) > 0
        useful_terms = set(space.owners_of(models.free)[adds_rank].tolist())
        requires = self.constraints.requires
        redundant = (term for term in models.free if requires[term].isdisjoint(useful_terms))
        return ModelRange(models.fixed, frozenset(redundant))

    # The order of the terms, and the first cutoffs

    def _most_costly_first(self, models: ModelRange, fit: SubsetFit | None) -> list[int]:
        """Sort the free terms by the cost of deleting them from `fit`, most costly first.

        A term is costed together with the terms that require it and with its alternatives. Without
        a usable fit, the terms that fit best on their own come first.
        """
        free = sorted(models.free)
        costs = None
        if fit is not None:
            constraints = self.constraints
            term_columns = self.space.columns
            groups = []
            for term in free:
                related = (constraints.required_by[term] | constraints.excludes[term]) & models.free
                groups.append([column for other in related for column in term_columns[other]])
            costs = deletion_costs(fit, groups)
        if costs is None:
            return sorted(free, key=self._single_term_losses.__getitem__)
        return [free[i] for i in np.argsort(np.negative(costs), kind="stable").tolist()]

    @cached_property
    def _single_term_losses(self) -> dict[int, float]:
        """The loss when each free term, with those that it requires, joins the smallest model."""
        fixed, free = self.constraints.all_models
        losses = {}
        for term in sorted(free):
            fit = self._fit_and_offer(fixed | self.constraints.requires[term], self._smallest_fit)
            losses[term] = np.inf if fit is None else round(fit.loss, _LOSS_DECIMALS)
        return losses

    def _offer_starting_models(self) -> SubsetFit | None:
        """Offer a good model of most sizes, and return the fit of all terms if it was made.

        The models come from backward elimination. If that cannot be finished, the terms are also
        added one by one in order of their fit on their own.
        """
        models = self.constraints.all_models
        fit = largest_fit = None
        while models.free and self._is_worth_fitting(models.fixed | models.free):
            fit = self._fit_and_offer(models.fixed | models.free, fit)
            assert fit is not None
            largest_fit = largest_fit or fit
            if fit.covariance is None:
                break
            models = self.constraints.without_term(models, self._choose_elimination(models, fit))

        if models.free:
            models = self.constraints.all_models
            for term in self._most_costly_first(models, fit=None):
                if term in models.free and self._size(models.fixed) < self._best.max_size:
                    models = self.constraints.with_term(models, term)
                    self._fit_and_offer(models.fixed, warm_start=None)
        return largest_fit

    def _choose_elimination(self, models: ModelRange, fit: SubsetFit) -> int:
        """Return the cheapest free term to delete, preferring one that breaks a constraint."""
        wrong_columns = set(find_wrong_signs(fit, self.signs.by_column) if self.signs else ())
        conflicts = self.constraints.find_conflicts(models.fixed | models.free)
        order = self._most_costly_first(models, fit)
        violators = [
            term
            for term in order
            if term in conflicts or wrong_columns.intersection(self.space.columns[term])
        ]
        return (violators or order)[-1]

    # Fitting and recording one model

    def _width(self, terms: Iterable[int]) -> int:
        """Return the number of columns that the terms have, aliased or not."""
        return sum([len(self.space.columns[term]) for term in terms])

    def _size(self, terms: ModelTerms) -> int:
        """Return the number of independent columns that the terms have."""
        return (
            self._width(terms) if self.space.independent else len(self._independent_columns(terms))
        )

    def _independent_columns(self, terms: Iterable[int]) -> list[int]:
        """Return the columns of the terms, without any that is aliased with earlier ones."""
        columns = self.space.columns_of(self.space.margins_first(terms))
        return (columns if self.space.independent else self.space.factorise(columns).basis).tolist()

    def _is_worth_fitting(self, terms: ModelTerms) -> bool:
        """Return whether a model is small enough to be listed, or to give a useful bound."""
        return self._width(terms) <= max(self.fitter.max_useful_columns, self._best.max_size)

    def _fit_and_offer(
        self, terms: ModelTerms, warm_start: SubsetFit | None, can_prune: PruningTest | None = None
    ) -> SubsetFit | None:
        """Fit a model and offer it to the best, or return None if `can_prune` ends the fit."""
        columns = self._independent_columns(terms)
        fit: SubsetFit | None
        if warm_start is None or warm_start.status == FitStatus.DIVERGED:
            fit = self.fitter.fit(columns)
        elif set(columns) == set(warm_start.columns):
            fit = warm_start
        else:
            fit = warm_start.refit(columns, can_prune)
        if fit is not None:
            self._offer(terms, fit)
        self._check(1)
        return fit

    def _offer(self, terms: ModelTerms, fit: SubsetFit) -> None:
        """Record a fitted model if it is new, is within the cutoff and meets every constraint."""
        best = self._best
        size = len(fit.columns)
        if size > best.max_size or terms in self._offered or self.constraints.find_conflicts(terms):
            return
        if fit.status == FitStatus.DIVERGED:
            self.diverged.add(terms)
            return

        # `key` takes the least and the greatest number of terms, which are equal for one model.
        n_terms = len(terms)
        key = float(self.key(fit.loss, size, fit.has_constant, n_terms, n_terms))
        if (
            key <= best.cutoff[size]
            and not self._is_inflated(terms)
            and self._has_required_signs(terms, fit)
        ):
            self._offered.add(terms)
            in_order = tuple(sorted(terms))
            statistics = fit.fit_statistics()
            best.offer(
                RankedModel(key, size, n_terms, in_order, fit.has_constant, fit.status, statistics)
            )

    # Constraints on signs and on variance inflation

    def _has_required_signs(self, terms: ModelTerms, fit: SubsetFit) -> bool:
        """Return whether a model meets the constraints on signs, by the quick test if possible."""
        if self.signs is None:
            return True
        has_aliased = len(fit.columns) < self._width(terms)
        if not has_aliased:
            if find_wrong_signs(fit, self.signs.by_column):
                return False
            if self.signs.complete:
                return True
        return self.signs.are_met_by(terms)

    def _is_inflated(self, terms: ModelTerms) -> bool:
        """Return whether a model breaks the limit on variance inflation."""
        return self.find_inflated is not None and bool(self.find_inflated(terms))

    def _are_all_inflated(self, models: ModelRange) -> bool:
        """Return whether all of these models are sure to break the limit on variance inflation.

        Adding a term raises the inflation factors, unless the term takes over columns from another,
        as `x` does from `x:g`.
        """
        if not self._is_inflated(models.fixed):
            return False
        return all(
            models.fixed.isdisjoint(owners) or models.free.isdisjoint(owners)
            for owners in self._owners_of_shared_columns.values()
        )

    @cached_property
    def _owners_of_shared_columns(self) -> dict[int, list[int]]:
        """For each column that several terms own, those terms."""
        owners: dict[int, list[int]] = {}
        for term, columns in enumerate(self.space.columns):
            for column in columns:
                owners.setdefault(column, []).append(term)
        return {column: terms for column, terms in owners.items() if len(terms) > 1}
