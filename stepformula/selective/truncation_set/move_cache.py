"""The moves from each model that a retraced search meets, worked out once for each line.

For selective inference, a stepwise search is *retraced* while its response moves along a *line*,
one for each estimate. A *move* adds or removes one term. Its change in the residual sum of squares
(ssr) is a quadratic in the position on the line, which is stored as three coefficients.

To work out a model's moves, an ordinary `Search` is put at that model. It supplies everything that
does not depend on the response: which moves are legal, how they change the rank, which are
collinear, and whether a removal is required. `Projection` supplies the sums of squares.

The results are kept in two tables, of floats and of integers, with a row for each pair of a model
and a line. The `Moves` of a whole batch of searches then takes one look-up in each table.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import MoveColumns, is_ruled_out
from stepformula.core.least_squares.engine import LeastSquaresEngine
from stepformula.criteria.rule import Rule
from stepformula.search import ranking
from stepformula.search.stepwise import Search
from stepformula.selective.truncation_set.lines import Lines
from stepformula.selective.truncation_set.projection import Projection
from stepformula.selective.truncation_set.rank_engine import make_rank_engine
from stepformula.selective.truncation_set.search_batch import Moves

# The cache is emptied when it holds more moves than this, over all models and lines.
_MAX_CACHED_MOVES = 2**23
# If a model has fewer moves than this over all lines, all its lines are worked out at once.
_FEW_MOVES = 500

# A row of the table of quadratics has each move's `ssr_change`, and then this field of `Moves`.
_SSR = -1
# A row of the table of integers has each move's `df`, each move's `has_constant`, and then these.
_RANK = -3
_MUST_REMOVE = -2
_REDUNDANT_TERM = -1


class MoveCache:
    """The models met so far, indexed in the order in which they are met, and the moves from them.

    `on_new_model` is called each time that a model's moves are worked out.

    Attributes
    ----------
    n_moves
        The number of terms, plus one for stopping.
    masks
        For each model, an integer in which bit j is set if the model has term j.
    """

    def __init__(self, lines: Lines, rule: Rule, on_new_model: Callable[[], None]) -> None:
        self._lines = lines
        self._rule = rule
        self._on_new_model = on_new_model
        self._search = Search(lines.problem, [], make_rank_engine(lines.problem))
        self._search_mask = 0  # the model at which `_search` stands

        self.n_moves = len(lines.problem.scope.labels) + 1
        self.masks: list[int] = []
        self._index_of_mask: dict[int, int] = {}

        self._row_of_key: dict[int, int] = {}  # the key is model * n_lines + line
        self._quadratics = np.empty((3, 0, self.n_moves + 1))
        self._integers = np.empty((0, 2 * self.n_moves + 3), np.int32)

    def model_index(self, mask: int) -> int:
        """Return the index of the model with these terms, giving it the next one if it is new."""
        index = self._index_of_mask.setdefault(mask, len(self.masks))
        if index == len(self.masks):
            self.masks.append(mask)
        return index

    def moves(self, models: Ints, lines: Ints) -> Moves:
        """Return the moves of searches at these models on these lines, as new arrays."""
        if len(self._row_of_key) * self.n_moves > _MAX_CACHED_MOVES:
            self._row_of_key.clear()
        keys = (models * self._lines.n_lines + lines).tolist()
        self._compute_missing(keys)

        rows = [self._row_of_key[key] for key in keys]
        quadratics = self._quadratics.take(rows, axis=1)
        integers = self._integers[rows]
        return Moves(
            ssr=quadratics[..., _SSR],
            ssr_change=quadratics[..., :_SSR],
            df=integers[:, : self.n_moves],
            has_constant=integers[:, self.n_moves : _RANK] > 0,
            rank=integers[:, _RANK],
            must_remove=integers[:, _MUST_REMOVE] > 0,
            redundant_term=integers[:, _REDUNDANT_TERM],
        )

    def _compute_missing(self, keys: list[int]) -> None:
        """Fill the tables' rows for those of these keys that have none."""
        n_lines = self._lines.n_lines
        missing_lines: dict[int, list[int]] = {}  # by model
        for key in sorted(set(keys).difference(self._row_of_key)):
            missing_lines.setdefault(key // n_lines, []).append(key % n_lines)

        is_small = n_lines * self.n_moves < _FEW_MOVES
        # In order of their masks, successive models differ by few terms.
        for model in sorted(missing_lines, key=self.masks.__getitem__):
            lines = np.arange(n_lines) if is_small else np.array(missing_lines[model])
            self._compute_moves(model, lines)
            self._on_new_model()

    def _compute_moves(self, model: int, lines: Ints) -> None:
        """Work out the moves from one model on these lines, and store them in new rows.

        The integers are the same on every line, so they are written to one row and then copied.
        A move that is illegal or ruled out keeps a `df` and an `ssr_change` of 0.
        """
        search = self._search
        rule = self._rule
        self._go_to(self.masks[model])
        # The search's engine holds its current fit, whose independent columns are the `basis`.
        basis = list(cast(LeastSquaresEngine, search.engine).basis)
        projection = Projection(self._lines, lines, basis)

        # Store what is known of the model itself.
        quadratics, integer_rows = self._allocate_rows(model, lines)
        integers = integer_rows[0]
        quadratics[..., _SSR] = projection.ssr()
        integers[self.n_moves : _RANK] = search.fit.has_constant
        integers[_RANK] = search.fit.rank
        integers[_MUST_REMOVE] = self._is_too_large()
        integers[_REDUNDANT_TERM] = -1

        # Store the removals and then the additions, if the rule allows any.
        for adding in (False, True):
            if not rule.allows(adding) or (adding and search.term_set.is_full(rule)):
                continue
            scored = search.score_legal_moves(adding, rule.criterion)
            if scored is None:
                continue
            terms = scored.terms
            scores = scored.scores

            # A term that adds nothing to the rank is redundant, and must be removed.
            redundant = None if adding else ranking.first_redundant_removal(scored)
            if redundant is not None:
                integers[_MUST_REMOVE] = True
                integers[_REDUNDANT_TERM] = terms[redundant]
            if scores.has_constant is not None:
                integers[self.n_moves + terms] = scores.has_constant

            sign = 1 if adding else -1
            df = np.where(is_ruled_out(scores.status), 0, scores.df)
            integers[terms] = sign * df
            groups = search.term_set.move_columns(terms)
            sums = self._sums_of_squares(projection, groups, df, adding, len(lines))
            quadratics[..., terms] = -sign * sums
        integer_rows[1:] = integers

    def _go_to(self, mask: int) -> None:
        """Put the search at the model with these terms, making the removals first."""
        search = self._search
        to_remove = self._search_mask & ~mask
        to_add = mask & ~self._search_mask
        for remaining in (to_remove, to_add):
            while remaining:
                term = remaining.bit_length() - 1
                search.toggle(term)
                remaining ^= 1 << term
        self._search_mask = mask
        # The search must not treat a perfect fit specially. A model that happens to fit the
        # observed response perfectly does not fit the other responses on a line.
        search.fit = search.engine.fit()._replace(loss=1.0)

    def _is_too_large(self) -> bool:
        """Return whether `max_terms` or AICc requires a removal, as the search itself decides."""
        search = self._search
        if not search.term_set.is_full(self._rule) and search.fit.rank < search.criteria.max_rank:
            return False
        move = search.choose_move(self._rule, just_added=True)
        search.rounds = []  # the record is not wanted, and would grow
        return move is not None and move.mandatory

    def _sums_of_squares(
        self, projection: Projection, groups: MoveColumns, df: Ints, adding: bool, n_lines: int
    ) -> Floats:
        """Return quadratics (3, n_lines, moves) for what some additions gain or removals lose.

        `df` is the size of each move's change in rank. Moves of one column are done all at once.
        """
        is_single = (groups.single >= 0) & (df == 1)
        single_sums = projection.ss_of_each(groups.single[is_single], adding)
        if single_sums.shape[2] == len(df):
            return single_sums

        sums = np.zeros((3, n_lines, len(df)))
        sums[..., is_single] = single_sums
        for move in np.flatnonzero(~is_single & (df > 0)).tolist():
            columns = groups.columns(move)
            if df[move] == len(columns):
                sums[..., move] = projection.ss_of_group(columns, adding)
            else:
                basis = cast(LeastSquaresEngine, self._search.engine).basis_after(columns, adding)
                sums[..., move] = projection.ss_of_new_basis(basis, adding)
        return sums

    def _allocate_rows(self, model: int, lines: Ints) -> tuple[Floats, Ints]:
        """Assign rows of zeros to this model on these lines, and return views of those rows."""
        start = len(self._row_of_key)
        stop = start + len(lines)
        if stop > len(self._integers):
            self._grow_tables(n_used=start, capacity=2 * stop)

        keys = (model * self._lines.n_lines + lines).tolist()
        self._row_of_key.update(zip(keys, range(start, stop)))
        self._quadratics[:, start:stop] = 0.0
        self._integers[start:stop] = 0
        return self._quadratics[:, start:stop], cast(Ints, self._integers[start:stop])

    def _grow_tables(self, n_used: int, capacity: int) -> None:
        """Give both tables room for `capacity` rows, keeping the first `n_used`."""
        quadratics = np.empty((3, capacity, self._quadratics.shape[2]))
        quadratics[:, :n_used] = self._quadratics[:, :n_used]
        self._quadratics = quadratics

        integers = np.empty((capacity, self._integers.shape[1]), np.int32)
        integers[:n_used] = self._integers[:n_used]
        self._integers = integers
