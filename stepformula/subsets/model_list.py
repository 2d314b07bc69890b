"""The models that a subset search found, as arrays, from which criteria and tables are made.

A search can return millions of models. So each is kept only as its set of terms and the few numbers
that criteria need, and is fitted in full only if the user asks for it. `ssr` is a residual sum of
squares. The `problem` that the methods take holds the data, the terms' labels and the criteria.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.engine import EngineFit
from stepformula.criteria.compare_models import LeastSquaresCriteria, ModelStatistics
from stepformula.criteria.rule import Rule
from stepformula.search.problem import Problem
from stepformula.subsets.general.best_models import tie_tolerance
from stepformula.subsets.least_squares.ordering import count_terms, sort_models, tie_keys
from stepformula.subsets.penalties import largest_rank, log_criterion, tie_unit
from stepformula.subsets.space import ModelBatch

# The key of each field of `ModelList` in a stored record. The keys are in users' files.
_STORED_KEYS = {
    "members": "members",
    "rank": "rank",
    "loss": "ssr",
    "has_constant": "constant",
    "llf": "llf",
    "dispersion": "dispersion",
    "status": "note",
}
# The rule for ties is slow, so it is applied only to the models whose criterion, on the scale of
# log(ssr), is within this of the best. That is far more than rounding error.
_NEAR_BEST = 1e-3


class ModelList(NamedTuple):
    """Arrays with one row for each model. The last three are None for least squares."""

    members: Ints  # a bit for each term, as `np.packbits` packs them
    rank: Ints  # the number of estimated parameters
    loss: Floats  # the deviance, or for least squares the ssr as a share of the total
    has_constant: Bools  # whether the columns span a constant
    llf: Floats | None = None  # the log-likelihood
    dispersion: Floats | None = None
    status: Ints | None = None  # a `FitStatus`

    @classmethod
    def from_batch(cls, batch: ModelBatch) -> "ModelList":
        """Make a list of the models that the least-squares search found."""
        return cls(batch.members, batch.rank, batch.ssr, batch.has_constant)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "ModelList":
        """Make a list from a stored record, which may have other keys too."""
        return cls(**{field: record[key] for field, key in _STORED_KEYS.items() if key in record})

    def to_record(self) -> dict[str, Any]:
        """Return the arrays under the keys by which they are stored."""
        return {key: getattr(self, field) for field, key in _STORED_KEYS.items()}

    @property
    def n_models(self) -> int:
        """The number of models."""
        return len(self.rank)

    def terms(self, row: int) -> list[int]:
        """Return the terms of the model in this row."""
        return np.flatnonzero(np.unpackbits(self.members[row])).tolist()

    def statistics(self, problem: Problem) -> ModelStatistics:
        """Return what the criteria are computed from, with any ssr in the response's own units."""
        loss = self.loss
        criteria = problem.criteria
        if isinstance(criteria, LeastSquaresCriteria):
            intercept = problem.sample.design.formula.intercept
            total = criteria.centred_tss if intercept else criteria.uncentred_tss
            # The null model leaves the total itself, so that its R-squared is exactly 0.
            is_null_model = self.rank == int(intercept)
            loss = np.where(is_null_model, 1.0, np.minimum(loss, 1.0)) * total
        n_free_terms = count_terms(self.members) - len(problem.scope.forced)
        return ModelStatistics(loss, self.rank, self.has_constant, self.llf, n_free_terms)

    def engine_fits(self, problem: Problem) -> list[EngineFit]:
        """Return each model's loss, rank and so on as one tuple, for `Problem.fit`."""
        loss = self.statistics(problem).loss
        fields = loss, self.rank, self.has_constant, self.llf, self.dispersion, self.status
        columns = [field.tolist() for field in fields if field is not None]
        return list(map(EngineFit, *columns))

    def criterion_keys(
        self, problem: Problem, criterion: str | float, extra_parameters: int = 0
    ) -> Floats:
        """Return the number by which the criterion ranks each model; smaller is better.

        `extra_parameters` is added to every model's count, as when the variance counts as one.
        """
        statistics = self.statistics(problem)._replace(rank=self.rank + extra_parameters)
        with np.errstate(all="ignore"):
            return problem.criteria.ranking_key(criterion, statistics)

    def best_row(self, problem: Problem, criterion: str | float) -> int | None:
        """Return the row of the best model, or None if all are too large for the criterion.

        Ties are broken as in a search by that criterion, so that both give the same model: fewest
        parameters, then fewest terms, then the terms that come first in the formula.
        """
        rows = np.flatnonzero(self.rank <= largest_rank(problem, criterion))
        if not len(rows):
            return None
        # The form in which the least-squares search sorts models. A list does not keep the rounding
        # error that each ssr gathered in that search, so it is taken as 0.
        batch = ModelBatch.without_inherited_error(
            self.members, self.rank, self.loss, self.has_constant
        )

        # Break ties as the least-squares search does. That compares models by ssr and rank, which
        # is not enough for the extended BIC, whose penalty depends on the number of terms.
        if problem.model.loss_is_sum_of_squares and criterion != "ebic":
            on_log_scale = log_criterion(problem, criterion)
            values = on_log_scale.score(batch.take(rows))
            rows = rows[values <= values.min() + _NEAR_BEST]
            best_members = sort_models(batch.take(rows), on_log_scale).members[0]
            is_best = (self.members[rows] == best_members).all(axis=1)
            return int(rows[is_best.argmax()])

        # Otherwise break them as the general search does, whose tolerance depends on the weights.
        values = self.criterion_keys(problem, criterion)[rows]
        tolerance = tie_tolerance(values.min(), tie_unit(problem))
        tied = rows[values <= values.min() + tolerance]
        return int(tied[np.lexsort(tie_keys(batch.take(tied)))[0]])

    def to_frame(
        self, problem: Problem, extra_criteria: Iterable[str | float] = ()
    ) -> pd.DataFrame:
        """Return the table that users see, with a row for each model.

        The columns are the terms, the numbers of terms and of parameters, the loss, any
        log-likelihood, this kind of model's usual criteria, `extra_criteria` and AICc.
        """
        criteria = problem.criteria
        statistics = self.statistics(problem)
        columns = {
            "terms": _label_tuples(self.members, problem.scope.labels),
            "n_terms": count_terms(self.members),
            "n_params": self.rank,
            criteria.headings.loss: statistics.loss,
        }
        if self.llf is not None and not np.isnan(self.llf).all():
            columns["llf"] = self.llf

        criterion_of_column: dict[str, str | float] = dict(criteria.default_columns)
        for criterion in extra_criteria:
            criterion_of_column[Rule.for_criterion(criterion).history_column] = criterion
        criterion_of_column.setdefault("aicc", "aicc")
        with np.errstate(all="ignore"):
            for name, criterion in criterion_of_column.items():
                columns[name] = criteria.reported_value(criterion, statistics)
        return pd.DataFrame(columns)


def _label_tuples(members: Ints, labels: list[str]) -> NDArray[np.object_]:
    """Return an array with each model's tuple of term labels.

    A loop over millions of models would be slow. But each byte of `members` stands for eight terms
    and has only 256 values, so a tuple is made once for each value, and numpy concatenates them.
    """
    tuples = np.empty(len(members), object)
    tuples.fill(())
    for index, byte_of_model in enumerate(members.T):
        eight_labels = labels[8 * index : 8 * index + 8]
        tuple_of_byte = np.empty(256, object)
        for byte in np.flatnonzero(np.bincount(byte_of_model)).tolist():
            present = [label for bit, label in enumerate(eight_labels) if byte & (128 >> bit)]
            tuple_of_byte[byte] = tuple(present)
        tuples += tuple_of_byte[byte_of_model]
    return tuples
