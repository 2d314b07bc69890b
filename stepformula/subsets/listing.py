"""The models that a subset search found, as arrays, and their table."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.engine import EngineFit
from stepformula.criteria.definitions import Figures, LeastSquaresCriteria
from stepformula.criteria.rule import Rule
from stepformula.search.problem import Problem
from stepformula.subsets.general.best_models import tie_tolerance
from stepformula.subsets.least_squares.ordering import count_terms, sort_models, tie_keys
from stepformula.subsets.penalties import key_unit, largest_rank, penalty_of
from stepformula.subsets.space import ModelBatch


class Listing(NamedTuple):
    """A row a model. The names of the fields are in users' files."""

    members: Ints  # a bit for each term, as `np.packbits` packs them
    rank: Ints
    ssr: Floats  # as a share of the total; for a likelihood, the deviance
    constant: Bools  # whether the columns span a constant
    llf: Floats | None = None  # these three are for a likelihood
    dispersion: Floats | None = None
    note: Ints | None = None

    def terms(self, row: int) -> list[int]:
        """The terms of one model."""
        return np.flatnonzero(np.unpackbits(self.members[row])).tolist()

    def figures(self, problem: Problem) -> Figures:
        """What the criteria are computed from."""
        loss, criteria = self.ssr, problem.criteria
        if isinstance(criteria, LeastSquaresCriteria):
            intercept = problem.sample.design.formula.intercept
            total = criteria.centred_total if intercept else criteria.raw_total
            # The model of no columns leaves the total itself, so that its R-squared is exactly 0.
            loss = np.where(self.rank == intercept, 1.0, np.minimum(loss, 1.0)) * total
        size = count_terms(self.members) - len(problem.scope.forced)
        return Figures(loss, self.rank, self.constant, self.llf, size)

    def fits(self, problem: Problem) -> list[EngineFit]:
        """Each model as an engine would describe it."""
        parts = self.figures(problem).loss, self.rank, self.constant, *self[4:]
        return list(map(EngineFit, *(part.tolist() for part in parts if part is not None)))

    def keys(self, problem: Problem, criterion: str | float, extra: int = 0) -> Floats:
        """What the models are ranked by, smallest first, if each has `extra` more parameters."""
        figures = self.figures(problem)._replace(rank=self.rank + extra)
        with np.errstate(all="ignore"):
            return problem.criteria.key(criterion, figures)

    def best_row(self, problem: Problem, criterion: str | float) -> int | None:
        """The row of the best model, or None if all are too large for the criterion."""
        rows = np.flatnonzero(self.rank <= largest_rank(problem, criterion))
        if not len(rows):
            return None
        models = ModelBatch.without_inherited_error(*self[:4])
        if problem.model.loss_is_sum_of_squares and criterion != "ebic":
            penalty = penalty_of(problem, criterion)
            scores = penalty.score(models.take(rows))
            rows = rows[scores <= scores.min() + 1e-3]
            winner = sort_models(models.take(rows), penalty).members[0]
            return int(rows[(self.members[rows] == winner).all(axis=1).argmax()])
        keys = self.keys(problem, criterion)[rows]
        rows = rows[keys <= keys.min() + tie_tolerance(keys.min(), key_unit(problem))]
        return int(rows[np.lexsort(tie_keys(models.take(rows)))[0]])

    def table(self, problem: Problem, *wanted: str | float | None) -> pd.DataFrame:
        """The usual figures of this kind of model, and any criteria that are wanted besides."""
        criteria, figures = problem.criteria, self.figures(problem)
        columns = {
            "terms": _tuples(self.members, problem.scope.labels),
            "n_terms": count_terms(self.members),
            "n_params": self.rank,
            criteria.headings.loss: figures.loss,
        }
        if self.llf is not None and not np.isnan(self.llf).all():
            columns["llf"] = self.llf
        shown: dict[str, str | float] = dict(criteria.always_shown)
        shown |= {Rule("both", each).column: each for each in wanted if each is not None}
        with np.errstate(all="ignore"):
            columns |= {name: criteria.value(each, figures) for name, each in shown.items()}
        return pd.DataFrame(columns)


def _tuples(members: Ints, labels: list[str]) -> Any:
    """Each model's labels, joined from those of each byte of its bits."""
    joined = np.empty(len(members), object)
    joined.fill(())
    for at, column in enumerate(members.T):
        names, pieces = labels[8 * at : 8 * at + 8], np.empty(256, object)
        for byte in np.flatnonzero(np.bincount(column)).tolist():
            pieces[byte] = tuple([name for bit, name in enumerate(names) if byte & (128 >> bit)])
        joined += pieces[column]
    return joined
