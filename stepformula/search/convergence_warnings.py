"""Warnings that name the terms that separate the response, or keep a fit from converging.

A search may fit hundreds of models, and one term can spoil many of them. So no single fit warns.
`ConvergenceWarnings` reads the status of the fits afterwards, and names each term at fault once.
It finds them in the search's *rounds*, each the scored additions to a model or removals from it.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from stepformula.core.engine import FitStatus
from stepformula.criteria.rule import Rule
from stepformula.errors import quote_items, warn
from stepformula.search.path import Path, Round
from stepformula.search.scoring import score_moves
from stepformula.search.stepwise import Search

# By the status of a fit: the warning for one search, with a place for the terms at fault.
_WARNINGS: dict[int, str] = {
    FitStatus.SEPARATED: (
        "With {} the response is separated: some fitted means reach the edge of their range, so "
        "coefficients and standard errors run off to infinity, though the deviance is sound. "
        "Exclude the term, or if it is a factor merge the levels at fault."
    ),
    FitStatus.DIVERGED: (
        "With {} added or dropped the fit does not converge, and no move is made on such a fit's "
        "figures. {advice}"
    ),
    FitStatus.NOT_POOLABLE: (
        "With {} the model has a coefficient that only some imputed tables can estimate, as when a "
        "cell is empty in the others. Such fits cannot be pooled, so the term is passed over. "
        "Merge its rare levels, or exclude it."
    ),
}
# The same in brief, for a summary of many searches.
_SUMMARIES: dict[int, str] = {
    FitStatus.SEPARATED: "the response is separated",
    FitStatus.DIVERGED: "a fit does not converge",
}


class ConvergenceWarnings:
    """Collects the terms at fault in one search or in many. An empty instance is falsy.

    For one search, call `inspect_start`, then `inspect_rounds` as it runs, and `warn`. For the many
    searches of a resampling method, call `run_and_inspect` for each, and then `summarise`.

    Attributes
    ----------
    separation_remedy
        If some fit was separated, a sentence that names a kind of model which would not be. It is
        empty if there is none.
    """

    def __init__(self) -> None:
        # By status: how many searches had it, and how often each term's label was at fault.
        self._n_searches: Counter[int] = Counter()
        self._terms_at_fault: dict[int, Counter[str]] = {status: Counter() for status in _WARNINGS}
        self._statuses_in_search: set[int] = set()  # those counted for the current search
        self._already_warned: set[tuple[int, str]] = set()  # pairs of a status and a label
        self.separation_remedy = ""
        self._divergence_advice = ""

    def __bool__(self) -> bool:
        return bool(self._n_searches)

    def inspect_start(self, search: Search) -> None:
        """Begin a new search by inspecting the fit of its starting model.

        If that fit is separated or diverged, the terms at fault are those whose removal cures it.
        If no one removal does, all the terms are.
        """
        self._statuses_in_search = set()
        status = search.fit.status
        if status == FitStatus.NONE:
            return

        terms = np.array(search.term_set.terms, dtype=np.intp)
        if not len(terms):
            if search.fit.rank > 0:
                self._record(search, status, ["Intercept"])
            return

        removals = score_moves(search, terms, adding=False, criterion="aic", defer_signs=True)
        cures = removals.scores.status != status
        at_fault = terms[cures] if cures.any() else terms
        labels = search.term_set.term_columns.labels
        self._record(search, status, [labels[term] for term in at_fault])

    def inspect_rounds(self, search: Search, rounds: Iterable[Round]) -> None:
        """Inspect some rounds of a search for moves that bring on separation or divergence."""
        labels = search.term_set.term_columns.labels
        for moves in rounds:
            if not moves.scores.status.any():  # all are FitStatus.NONE
                continue
            # A fault that the model had before the move is not that move's.
            for status in _WARNINGS.keys() - {moves.before.status}:
                # Without an intercept some links have no empty model, which is no term's fault.
                is_at_fault = (moves.scores.status == status) & (moves.ranks_after() > 0)
                self._record(search, status, [labels[term] for term in moves.terms[is_at_fault]])

    def run_and_inspect(self, search: Search, rule: Rule) -> Path:
        """Run a search to its end, inspect its start and all its rounds, and return its path."""
        self.inspect_start(search)
        path = search.run(rule)
        self.inspect_rounds(search, path.rounds)
        return path

    def merge(self, other: "ConvergenceWarnings") -> None:
        """Add the counts that were collected from other searches, as by another process."""
        self._n_searches.update(other._n_searches)
        self.separation_remedy = self.separation_remedy or other.separation_remedy
        for status, labels in other._terms_at_fault.items():
            self._terms_at_fault[status].update(labels)

    def _record(self, search: Search, status: int, labels: list[str]) -> None:
        """Count these terms as at fault, and count the current search once for the status."""
        self._terms_at_fault[status].update(labels)
        if labels and status not in self._statuses_in_search:
            self._statuses_in_search.add(status)
            self._n_searches[status] += 1
            problem = search.problem
            self._divergence_advice = problem.model.divergence_advice
            if status == FitStatus.SEPARATED:
                self.separation_remedy = problem.model.separation_remedy(problem.sample)

    def warn(self) -> None:
        """Issue one warning for the terms at fault that no earlier warning has named."""
        sentences = []
        for status, template in _WARNINGS.items():
            at_fault = self._terms_at_fault[status]
            new = [label for label in at_fault if (status, label) not in self._already_warned]
            if new:
                self._already_warned.update((status, label) for label in new)
                sentences.append(template.format(quote_items(new), advice=self._divergence_advice))
                if status == FitStatus.SEPARATED and self.separation_remedy:
                    sentences.append(self.separation_remedy)
        if sentences:
            warn(" ".join(sentences))

    def summarise(self, total: int, unit: str) -> list[str]:
        """Return a sentence for each status met, with how many of `total` searches met it.

        `unit` is what the searches were run on, such as "folds" or "resamples".
        """
        sentences = []
        for status, count in sorted(self._n_searches.items()):
            labels = quote_items(label for label, _ in self._terms_at_fault[status].most_common())
            sentences.append(
                f"In {count:,} of {total:,} {unit} {_SUMMARIES[status]}, with {labels}."
            )
        return sentences
