"""Naming the terms that separate a response or keep a fit from converging."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from stepformula.core.engine import FitStatus
from stepformula.criteria.rule import Rule
from stepformula.errors import quote_items, warn
from stepformula.search.path import Path, Round
from stepformula.search.stepwise import Search

_FINDINGS: dict[int, str] = {
    FitStatus.SEPARATED: "the response is separated",
    FitStatus.DIVERGED: "a fit does not converge",
}
_MEANINGS: dict[int, str] = {
    FitStatus.SEPARATED: (
        "With {} the response is separated: some fitted means reach the edge of their range, so "
        "coefficients and standard errors run off to infinity, though the deviance is sound. "
        "Exclude the term, or if it is a factor merge the levels at fault."
    ),
    FitStatus.DIVERGED: (
        "With {} added or dropped the fit does not converge, and no move is made on such a fit's "
        "figures. Try another link, or force or exclude the term."
    ),
}


class ConvergenceWarnings:
    """Collects the terms at fault in one search or in many, so as to name each once."""

    def __init__(self) -> None:
        self._searches: Counter[int] = Counter()  # by status
        self._terms: dict[int, Counter[str]] = {status: Counter() for status in _MEANINGS}
        self._named: set[tuple[int, str]] = set()
        self._met: set[int] = set()  # the statuses that the current search has met

    def __bool__(self) -> bool:
        return bool(self._searches)

    def begin(self, search: Search) -> None:
        """Look at a search's first model. At fault are the terms whose removal cures it, or all."""
        self._met = set()
        if not (status := search.fit.status):
            return
        labels, terms = (
            search.model.term_columns.labels,
            np.array(search.model.terms, dtype=np.intp),
        )
        if not len(terms):
            self._blame(status, ["Intercept"] * bool(search.fit.rank))
            return
        cured = search.score_moves(terms, False, "aic", signs=False).scores.status != status
        self._blame(status, [labels[term] for term in (terms[cured] if cured.any() else terms)])

    def look(self, search: Search, rounds: Iterable[Round]) -> None:
        """Look at some of its rounds. At fault are the terms whose move brings the trouble."""
        labels = search.model.term_columns.labels
        for scored in (scored for scored in rounds if scored.scores.status.any()):
            for status in _MEANINGS.keys() - {scored.before.status}:
                # Without an intercept some links have no empty model, which is no term's fault.
                troubled = (scored.scores.status == status) & (scored.ranks() > 0)
                self._blame(status, [labels[term] for term in scored.terms[troubled]])

    def run(self, search: Search, rule: Rule) -> Path:
        """Run a search to its end, and look at all of it."""
        self.begin(search)
        path = search.run(rule)
        self.look(search, path.rounds)
        return path

    def merge(self, other: "ConvergenceWarnings") -> None:
        """Take in what was collected from other searches."""
        self._searches.update(other._searches)
        for status, terms in other._terms.items():
            self._terms[status].update(terms)

    def _blame(self, status: int, labels: list[str]) -> None:
        self._terms[status].update(labels)
        if labels and status not in self._met:
            self._met.add(status)
            self._searches[status] += 1

    def warn(self) -> None:
        """Give one warning for the terms of a single search that have not been named yet."""
        sentences = []
        for status, meaning in _MEANINGS.items():
            if new := [term for term in self._terms[status] if (status, term) not in self._named]:
                self._named.update((status, term) for term in new)
                sentences.append(meaning.format(quote_items(new)))
        if sentences:
            warn(" ".join(sentences))

    def sentences(self, total: int, unit: str) -> list[str]:
        """For each kind of trouble, in how many of so many searches it was met."""
        return [
            f"In {count:,} of {total:,} {unit} {_FINDINGS[status]}, with "
            f"{quote_items(label for label, _ in self._terms[status].most_common())}."
            for status, count in sorted(self._searches.items())
        ]
