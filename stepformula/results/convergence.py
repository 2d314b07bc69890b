"""Naming the terms that separate a GLM's response or keep its fit from converging."""

import numpy as np

from stepformula.core.engine import FitStatus
from stepformula.errors import listing, warn
from stepformula.search.stepwise import Search

_MEANINGS = {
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


class Watch:
    """Warns of each term once."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._named: set[tuple[int, str]] = set()
        self._found = self._in_model() if search.fit.note else []

    def _in_model(self) -> list[tuple[int, str]]:
        """The terms without which the current model is sound, or else all of them."""
        search, labels = self._search, self._search.model.scope.labels
        terms = np.array(search.model.terms, dtype=np.intp)
        if not len(terms):
            return [(search.fit.note, "Intercept")] * search.fit.rank
        cured = search.score_moves(terms, False, "aic").scores.note != search.fit.note
        return [
            (search.fit.note, labels[term]) for term in (terms[cured] if cured.any() else terms)
        ]

    def look(self) -> None:
        """After a step, at the rounds that it took."""
        labels = self._search.model.scope.labels
        for scored in self._search.rounds[-2:]:
            # Without an intercept some links have no empty model, which is no term's fault.
            for note in _MEANINGS.keys() - {scored.before.note}:
                troubled = (scored.scores.note == note) & (scored.ranks() > 0)
                self._found += [(note, labels[term]) for term in scored.terms[troubled]]

    def warn(self) -> None:
        new = [found for found in dict.fromkeys(self._found) if found not in self._named]
        self._named.update(new)
        self._found = []
        parts = [
            meaning.format(listing(labels))
            for note, meaning in _MEANINGS.items()
            if (labels := [label for kind, label in new if kind == note])
        ]
        if parts:
            warn(" ".join(parts))
