"""Branch and bound for any loss, under any constraints.

No model fits better than a model that contains it. So a branch, the models that hold some fixed
terms and any of some free ones, has the loss of its largest model as a floor and the size of its
fixed terms as a least size. It is cut if no size can then beat the leaders. Otherwise its free
terms are sorted by the cost of deleting them, dearest first, and child i drops term i and fixes
those before it (Furnival and Wilson 1974; Lawless and Singhal 1978 for likelihoods).

Any model may give a floor, but only those that meet the constraints are recorded. A model's
*size* here is the number of its independent columns, the intercept apart.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import FitStatus
from stepformula.core.subsets import floors
from stepformula.core.subsets.fits import Fitted, Fitter
from stepformula.core.subsets.leaders import Entry, Leaders
from stepformula.core.subsets.links import Choice, Links, Terms
from stepformula.core.subsets.space import Space

# A criterion, smallest first, from losses, sizes, whether a constant is spanned (None if that is
# not known), and the fewest and the most terms that the models may have. It grows with the loss.
Key = Callable[[Any, Any, bool | None, Any, Any], Any]


class Signs(NamedTuple):
    """The signs that coefficients must have."""

    by_column: Floats  # 1, -1 or 0, by column and equation
    complete: bool  # whether that says all, for a model that has no aliased column
    hold: Callable[[Terms], bool]  # the slow test, for any model


class _Branch(NamedTuple):
    choice: Choice
    size: int  # of the fixed terms
    floor: float
    near: Fitted | None  # the fit to start from


@dataclass
class Tree:
    """`inflated` gives those terms of a model whose variance inflation is above the limit."""

    space: Space
    links: Links
    fitter: Fitter
    key: Key
    signs: Signs | None = None
    inflated: Callable[[Terms], list[int]] | None = None
    diverged: set[Terms] = field(default_factory=set)  # the wanted models that had no fit

    def search(self, leaders: Leaders, check: Callable[[int], None]) -> None:
        """Fill the leaders. `check` is told of each model that is fitted, and may raise."""
        self._leaders, self._check, self._offered = (
            leaders,
            check,
            {frozenset(e.terms) for e in leaders.entries()},
        )
        self._widest = max(map(len, self.space.columns), default=0) or 1
        whole = self.links.whole
        with np.errstate(all="ignore"):
            smallest = self.fitter.fit(self._basis(whole.fixed))
            self._offer(whole.fixed, smallest)
            self._smallest = smallest
            waiting = [_Branch(whole, len(smallest.columns), -np.inf, self._seed())]
            while waiting:
                waiting += self._visit(*waiting.pop())

    def _basis(self, terms: Iterable[int]) -> list[int]:
        columns = self.space.columns_of(self.space.ordered(terms))
        return (columns if self.space.independent else self.space.span(columns).basis).tolist()

    def _width(self, terms: Iterable[int]) -> int:
        return sum([len(self.space.columns[term]) for term in terms])

    def _size(self, terms: Terms) -> int:
        return self._width(terms) if self.space.independent else len(self._basis(terms))

    def _fit(self, terms: Terms, near: Fitted | None, hopeless: Any = None) -> Fitted | None:
        """Fit a model and offer it, unless it is proven hopeless first."""
        columns = self._basis(terms)
        if near is None or near.note == FitStatus.DIVERGED:
            fit: Fitted | None = self.fitter.fit(columns)
        else:
            fit = near if set(columns) == set(near.columns) else near.nearby(columns, hopeless)
        if fit is not None:
            self._offer(terms, fit)
        self._check(1)
        return fit

    def _offer(self, terms: Terms, fit: Fitted) -> None:
        leaders, size, count = self._leaders, len(fit.columns), len(terms)
        if size > leaders.largest or terms in self._offered or self.links.clashing(terms):
            return
        if fit.note == FitStatus.DIVERGED:
            self.diverged.add(terms)
            return
        key = float(self.key(fit.loss, size, fit.constant, count, count))
        if key <= leaders.bar[size] and not self._inflated(terms) and self._signed(terms, fit):
            self._offered.add(terms)
            model = count, tuple(sorted(terms)), fit.constant, fit.note, fit.figures()
            leaders.offer(Entry(key, size, *model))

    def _signed(self, terms: Terms, fit: Fitted) -> bool:
        """Whether a model has the right signs."""
        if self.signs is None:
            return True
        aliased = len(fit.columns) < self._width(terms)
        if not aliased and floors.wrong_signs(fit, self.signs.by_column):
            return False
        return (self.signs.complete and not aliased) or self.signs.hold(terms)

    def _inflated(self, terms: Terms) -> bool:
        """Whether the limit on variance inflation refuses a model."""
        return self.inflated is not None and bool(self.inflated(terms))

    @cached_property
    def _shared_columns(self) -> dict[int, list[int]]:
        """For each column that several terms may own, those terms."""
        owners: dict[int, list[int]] = {}
        for term, columns in enumerate(self.space.columns):
            for column in columns:
                owners.setdefault(column, []).append(term)
        return {column: terms for column, terms in owners.items() if len(terms) > 1}

    def _all_inflated(self, choice: Choice) -> bool:
        """Whether the limit on variance inflation is sure to refuse all of these models.

        A further term raises the factors, unless it takes columns over, as `x` does from `x:g`.
        """
        if not self._inflated(choice.fixed):
            return False
        return all(
            choice.fixed.isdisjoint(owners) or choice.free.isdisjoint(owners)
            for owners in self._shared_columns.values()
        )

    def _bounds_anything(self, terms: Terms) -> bool:
        """Whether a model that may be too large to list is still worth fitting."""
        return self._width(terms) <= max(self.fitter.reliable, self._leaders.largest)

    def _seed(self) -> Fitted | None:
        """Offer a model of most sizes, by elimination if that can be done. Returns the largest."""
        choice, fit, first = self.links.whole, None, None
        while choice.free and self._bounds_anything(terms := choice.fixed | choice.free):
            fit = self._fit(terms, fit)
            assert fit is not None
            first = first or fit
            if fit.covariance is None:
                break
            wrong = set(floors.wrong_signs(fit, self.signs.by_column) if self.signs else ())
            order, clashing = self._order(choice, fit), self.links.clashing(terms)
            faulty = [
                t for t in order if t in clashing or wrong.intersection(self.space.columns[t])
            ]
            choice = self.links.without_term(choice, (faulty or order)[-1])
        if choice.free:
            choice = self.links.whole
            for term in self._order(choice, None):
                if term in choice.free and self._size(choice.fixed) < self._leaders.largest:
                    choice = self.links.with_term(choice, term)
                    self._fit(choice.fixed, None)
        return first

    @cached_property
    def _alone(self) -> dict[int, float]:
        """Each free term's loss when it joins the smallest model."""
        fixed, losses = self.links.whole.fixed, {}
        for term in sorted(self.links.whole.free):
            fit = self._fit(fixed | self.links.needs[term], self._smallest)
            losses[term] = np.inf if fit is None else round(fit.loss, 7)
        return losses

    def _order(self, choice: Choice, fit: Fitted | None) -> list[int]:
        """The free terms, dearest first. A term with rivals counts for what they do together."""
        free, links, columns = sorted(choice.free), self.links, self.space.columns
        costs = None
        if fit is not None:
            groups = ((links.needed_by[t] | links.bars[t]) & choice.free for t in free)
            costs = floors.deletion_costs(fit, [[c for t in g for c in columns[t]] for g in groups])
        if costs is None:
            return sorted(free, key=self._alone.__getitem__)
        return [free[at] for at in np.argsort(np.negative(costs), kind="stable").tolist()]

    def _top(self, choice: Choice, low: int, high: int, losses: Any) -> int:
        """The largest size from `low` to `high` at which these floors leave hope, or -1.

        `losses` is one floor, or one for each size.
        """
        leaders, (fixed, free) = self._leaders, choice
        if (stop := min(high, leaders.largest) + 1) <= low:
            return -1
        sizes, losses = np.arange(low, stop), losses[: stop - low] if np.ndim(losses) else losses
        fewest = len(fixed) - (low - sizes) // self._widest
        most: Any = len(fixed) + len(free)
        if not self.space.may_repeat:
            most = np.minimum(most, len(fixed) + sizes - low)
        keys = self.key(losses, sizes, None, np.minimum(fewest, most), most)
        for at in np.flatnonzero(~(keys > leaders.bar[low:stop])).tolist()[::-1]:
            if not keys[at] >= leaders.tied[low + at]:
                return low + at
            first = sorted([*fixed, *sorted(free)[: fewest[at] - len(fixed)]])
            if (low + at, fewest[at], tuple(first)) < leaders.last(low + at)[1:4]:
                return low + at
        return -1

    def _visit(self, choice: Choice, low: int, floor: float, near: Fitted | None) -> list[_Branch]:
        """Fit a branch's largest model if it must be, and return its children."""
        high = low + self._width(choice.free)
        if (top := self._top(choice, low, high, floor)) < 0 or self._all_inflated(choice):
            return []
        if top == low:
            choice = self._idle_only(choice, low)
            high = low
        terms, fit = choice.fixed | choice.free, None
        if not choice.free or self._bounds_anything(terms):
            fit = self._fit(terms, near, lambda loss: self._top(choice, low, top, loss) < 0)
            if fit is None or not choice.free:
                return []
        guide = fit
        if fit is not None and fit.note != FitStatus.DIVERGED:
            losses: Any = (floor := max(floor, fit.loss))
            if len(fit.columns) == self._width(terms):  # no column is aliased
                if self.signs and self.fitter.convex:
                    guide = floors.signed_fit(fit, self.signs.by_column)
                    losses = floor = max(floor, guide.loss)
                free = self.space.columns_of(choice.free).tolist() if high > low else []
                if free and (by_size := floors.floors_by_deletions(fit, free)) is not None:
                    losses = np.maximum(by_size[::-1], floor)
            top = self._top(choice, low, min(top, len(fit.columns)), losses)
        return self._children(choice, low, top, floor, fit or near, guide) if top >= 0 else []

    def _idle_only(self, choice: Choice, size: int) -> Choice:
        """Those of the models that are no larger than the fixed terms alone."""
        if not self.space.may_repeat:
            return Choice(choice.fixed, frozenset())
        space, others = self.space, self.space.columns_of(choice.free)
        span = space.span(space.columns_of(space.ordered(choice.fixed)), others)
        useful = set(space.owners_of(choice.free)[space.residuals(span, others) > 0].tolist())
        idle = (term for term in choice.free if self.links.needs[term].isdisjoint(useful))
        return Choice(choice.fixed, frozenset(idle))

    def _children(
        self, rest: Choice, low: int, top: int, floor: float, near: Fitted | None, guide: Any
    ) -> list[_Branch]:
        """Each drops one term and fixes the dearer ones. The last, and smallest, is taken first."""
        children = []
        for term in self._order(rest, guide):
            if term in rest.free:
                children.append(_Branch(self.links.without_term(rest, term), low, floor, near))
                rest = self.links.with_term(rest, term)
                if (low := self._size(rest.fixed)) > top:
                    return children
        if guide is None or self.links.has_rivals:  # this last model has not been fitted yet
            children.append(_Branch(rest, low, floor, near))
        return children
