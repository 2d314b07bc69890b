"""The best least-squares models found so far, and the cutoffs that they set for the search.

The search updates the inverse of X'X, so its residual sums of squares (ssr) are slightly inexact.
Beyond the `nbest` models sought, a few spare ones that are within rounding of them are therefore
kept, and a fresh fit decides among them at the end. Scores are rounded to a grid and ties are
broken by a fixed rule. That makes the order total, so the models kept do not depend on the order in
which they arrive, nor on the number of threads.
"""

import threading
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.subsets.general.best_models import TooManyModels
from stepformula.subsets.least_squares.kernel.recording import RESIDUAL_ROUNDING
from stepformula.subsets.least_squares.ordering import (
    LogCriterion,
    positions_in_group,
    sort_models,
    tie_keys,
)
from stepformula.subsets.least_squares.redundant_terms import (
    find_duplicates,
    find_equivalent_models,
)
from stepformula.subsets.space import ModelBatch, ModelSpace

SLACK = 1 + 1e-8  # a cutoff is this multiple of the ssr to beat, to allow for the search's error
_N_SPARE = 16  # the most models that are kept beyond `nbest`
_GRID = 2.0**-39  # scores that round to the same multiple of this are tied
_HALF_CELL = 0.501  # half of that spacing, and a little more for rounding
_NO_CUTOFF = 2.0  # above every ssr, since no model leaves more than the total, which is 1


class Cutoffs(NamedTuple):
    """What a model must achieve to be kept.

    `ssr` and `tied` are indexed by whether the model spans a constant, and then by its rank.
    """

    ssr: Floats  # the largest ssr that is kept; negative for a rank that is not sought
    tied: Floats  # a model with an ssr from here up to `ssr` must also win the tie with `last`
    last: Ints  # by rank: the terms of the worst model kept, as packed bits


class BestSoFar:
    """The best models offered so far. Several threads may offer models at once.

    Parameters
    ----------
    space
        The terms and their columns.
    nbest
        The number of models sought: of each rank, or in all if there is a `criterion`.
    max_rank
        The largest rank that is kept.
    criterion
        The criterion by which models of different ranks compete, if they do.
    max_score
        The largest score under that criterion that is kept.
    max_models
        Keeping more models than this raises `TooManyModels`.

    Attributes
    ----------
    models
        The models kept, spare ones included, with the inexact ssr that the search gave them.
    cutoffs
        The current cutoffs. They are replaced and never changed, so reading them needs no lock.
    duplicates
        The terms that duplicate an earlier one, which the search may skip.
    """

    def __init__(
        self,
        space: ModelSpace,
        nbest: int,
        max_rank: int,
        criterion: LogCriterion | None,
        max_score: float = np.inf,
        max_models: float = np.inf,
    ) -> None:
        self.space = space
        self.nbest = nbest
        self.max_rank = max_rank
        self.criterion = criterion
        self.duplicates = find_duplicates(space)
        self._max_score = max_score + 2 * _GRID
        self._max_models = max_models if nbest > max_models else np.inf
        self._lock = threading.Lock()

        # Models compete within a group: one for each rank, or with a criterion one for all.
        n_ranks = space.matrix.shape[1] + 1
        self._group_of_rank = np.arange(n_ranks) if criterion is None else np.zeros(n_ranks, int)
        self._scoring = criterion or LogCriterion(
            addend=np.zeros(n_ranks), offset=np.zeros((2, n_ranks))
        )

        no_members = space.pack_terms([])[None][:0]
        self.models = ModelBatch.without_inherited_error(
            no_members, np.empty(0, int), np.empty(0), has_constant=True
        )
        self.cutoffs = self._compute_cutoffs(
            self.models, grid_scores=np.empty(0), positions=np.empty(0, int)
        )

    def offer(self, models: ModelBatch) -> None:
        """Merge a batch of models with those kept, and tighten the cutoffs."""
        candidates = self._within_cutoffs(models)
        if not len(candidates.ssr):
            return
        with self._lock:
            models = ModelBatch.concatenate([self.models, candidates])
            models = models.take(_distinct_rows(models.members))

            grid_scores = np.round(self._scoring.score(models) / _GRID)
            order = np.lexsort([*tie_keys(models), grid_scores, self._group_of_rank[models.rank]])
            positions = positions_in_group(self._group_of_rank[models.rank[order]])
            is_kept = positions < self.nbest + _N_SPARE
            rows = order[is_kept]
            models = models.take(rows)

            self.cutoffs = self._compute_cutoffs(models, grid_scores[rows], positions[is_kept])
            self.models = self._within_cutoffs(models)
            if len(self.models.rank) > self._max_models:
                raise TooManyModels

    def _within_cutoffs(self, models: ModelBatch) -> ModelBatch:
        """Return those of the models whose ssr is within the cutoff for their rank."""
        cutoffs = self.cutoffs.ssr[models.has_constant.astype(np.intp), models.rank]
        return models.take(models.ssr <= cutoffs)

    def _compute_cutoffs(self, models: ModelBatch, grid_scores: Floats, positions: Ints) -> Cutoffs:
        """Return the cutoffs that the kept models set.

        Parameters
        ----------
        models
            The models kept.
        grid_scores
            Their scores, as whole multiples of the grid's spacing.
        positions
            Each model's position in its group, from 0 for the best.
        """
        n_ranks = len(self._group_of_rank)
        ranks = np.arange(n_ranks)
        grid_scores = np.append(grid_scores, np.inf)  # so that row -1, for no model, sets no limit

        def rows_at(position: int) -> Ints:
            """Return for each rank the row of the model at this position in its group, or -1."""
            rows = np.flatnonzero(positions == position)
            row_of_group = np.full(n_ranks, -1)
            row_of_group[self._group_of_rank[models.rank[rows]]] = rows
            return row_of_group[self._group_of_rank]

        # A model must come within rounding of the `nbest`-th best.
        score_to_beat = grid_scores[rows_at(self.nbest - 1)]
        scores = np.minimum((score_to_beat + 0.5) * _GRID, self._max_score)
        ssr = np.minimum(self._scoring.ssr_at(scores), _NO_CUTOFF)
        ssr = ssr * SLACK + RESIDUAL_ROUNDING * np.sqrt(np.maximum(ssr, 0.0))

        # Once the spare places are full too, it must also beat the worst model kept. With the same
        # grid score as that model, a larger rank loses and an equal rank goes to the rule for ties.
        tied = np.full(ssr.shape, np.inf)
        last = np.zeros((n_ranks, models.members.shape[1]), np.uint8)
        worst_rows = rows_at(self.nbest + _N_SPARE - 1)
        if (worst_rows >= 0).any():
            tie_start = self._scoring.ssr_at((grid_scores[worst_rows] - _HALF_CELL) * _GRID)
            tie_end = self._scoring.ssr_at((grid_scores[worst_rows] + _HALF_CELL) * _GRID)
            worst_rank = np.where(worst_rows >= 0, models.rank[worst_rows], n_ranks)
            below_tie = np.nextafter(tie_start, -1.0)
            ssr = np.minimum(ssr, np.where(ranks > worst_rank, below_tie, tie_end))
            tied = np.where(ranks == worst_rank, tie_start, np.inf)
            last = models.members[worst_rows]

        ssr[:, self.max_rank + 1 :] = -1.0
        return Cutoffs(ssr, tied, last)

    def refit_best(self) -> ModelBatch:
        """Fit the kept models afresh, and return the best of them in order."""
        space = self.space
        best = self._select_best(space.fit(self.models.members))

        # The search may skip a term that adds nothing or duplicates an earlier one. A model with
        # such a term fits as well as the equivalent one without it, and loses the tie. So restore
        # the skipped models by adding or swapping such terms in the best, until none is new.
        seen = {members.tobytes() for members in best.members}
        expanded: set[bytes] = set()
        while self.nbest > 1 and space.may_have_redundant_terms:
            new_models = []
            for members in best.members:
                if members.tobytes() in expanded:
                    continue
                expanded.add(members.tobytes())
                for equivalent in find_equivalent_models(space, self.duplicates, members):
                    if equivalent.tobytes() not in seen:
                        seen.add(equivalent.tobytes())
                        new_models.append(equivalent)
            if not new_models:
                break
            best = self._select_best(
                ModelBatch.concatenate([best, space.fit(np.array(new_models))])
            )
        return best

    def _select_best(self, models: ModelBatch) -> ModelBatch:
        """Return the first `nbest` eligible models of each group, in order."""
        is_eligible = (models.rank <= self.max_rank) & (
            self._scoring.score(models) <= self._max_score
        )
        if is_eligible.sum() > self._max_models:
            raise TooManyModels
        models = sort_models(models.take(is_eligible), self.criterion)
        return models.take(positions_in_group(self._group_of_rank[models.rank]) < self.nbest)


def _distinct_rows(members: Ints) -> Ints:
    """Return the index of the first occurrence of each distinct row."""
    if not members.shape[1]:
        return np.arange(1)
    rows_as_bytes = np.ascontiguousarray(members).view(f"V{members.shape[1]}")[:, 0]
    return np.unique(rows_as_bytes, return_index=True)[1]
