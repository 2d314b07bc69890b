"""The tables that describe a search: its history, the moves that it scored, each term's status.

A search keeps its record as arrays, in a `Path`. A *move* adds or removes one term, and a *step* is
a move that was made. A *round* is the scores of all additions to one model, or of all removals from
it. The *loss* is the residual sum of squares or the deviance. docs/results.md explains each column.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import FitStatus
from stepformula.criteria.compare_models import Criteria, ModelStatistics
from stepformula.criteria.rule import TEST_CRITERIA, Rule
from stepformula.display.frames import build_frame
from stepformula.search.legal_moves import ConstraintStatus, TermSet
from stepformula.search.path import COLLINEAR_STATUSES, ChosenStep, Path, Round
from stepformula.search.problem import Problem
from stepformula.search.variance_inflation import TermInflation

# The text in the column "note" for each status of a move.
NOTE_BY_STATUS: dict[int, str] = {
    FitStatus.NONE: "",
    FitStatus.SEPARATED: "separation",
    FitStatus.ALIASED: "collinear: adds no rank",
    FitStatus.TOLERANCE: "collinear: below the tolerance",
    FitStatus.INFLATION: "collinear: inflates another term",
    FitStatus.SATURATED: "no residual degrees of freedom",
    FitStatus.DIVERGED: "did not converge",
    FitStatus.NOT_POOLABLE: "collinear in some imputations",
    ConstraintStatus.WRONG_SIGN: "wrong sign",
    ConstraintStatus.ALTERNATIVE: "alternative to a term in the model",
}
# The same texts as an array, which an array of statuses can index.
_NOTE_TEXTS = np.array([NOTE_BY_STATUS[status] for status in sorted(NOTE_BY_STATUS)], dtype=object)


def deciding_column(criteria: Criteria, rule: Rule) -> str:
    """Return the name of the column of the history by which the search compared moves.

    That is the rule's own column, such as "aic", unless the value that is reported there puts
    models in another order than the search did. The search's value is then in "criterion".
    """
    return rule.history_column if criteria.ranks_as_reported or rule.by_tests else "criterion"


def history_table(problem: Problem, path: Path, choice: ChosenStep | None = None) -> pd.DataFrame:
    """Return the table with a row for the start and one for each step.

    A row has the move, its test, and the loss and criteria of the model after it. If validation
    made a `choice` of step, the row also has that model's held-out error.
    """
    criteria = problem.criteria
    headings = criteria.headings
    steps = path.steps
    fits = path.fits
    n_free_terms = path.sizes - len(problem.scope.forced)
    loss = np.array([fit.loss for fit in fits])
    rank = np.array([fit.rank for fit in fits])
    has_constant = _array_or_none([fit.has_constant for fit in fits])
    llf = _array_or_none([fit.llf for fit in fits])
    models = ModelStatistics(loss, rank, has_constant, llf, n_free_terms)

    # Row 0, the start, has no move.
    df = np.array([0, *(step.df for step in steps)])
    change = np.array([np.nan, *(step.change for step in steps)])
    nobs = int(criteria.nobs) if criteria.nobs % 1 == 0 else criteria.nobs
    with np.errstate(all="ignore"):
        statistic, log_p = _test_steps(criteria, path, models, df, change)
        table: dict[str, ArrayLike] = {
            "step": np.arange(len(fits)),
            "action": ["start", *("add" if step.adding else "drop" for step in steps)],
            "term": ["", *(problem.move_labels[step.term] for step in steps)],
            "df": df,
            headings.change: change,
            headings.loss: loss,
            "df_resid": nobs - rank + criteria.n_uncounted_parameters,
            headings.statistic: statistic,
            **({"df_denom": _step_denominators(path)} if criteria.has_own_denominators else {}),
            "p_value": np.exp(log_p),
            **criterion_columns(criteria, path.rule, models),
        }

    if choice is not None and choice.method in ("cv", "cv1se"):
        table["cv_error"] = choice.errors.copy()
        table["cv_se"] = np.array(choice.standard_errors)
    elif choice is not None:
        table["validation_error"] = choice.errors.copy()
    return build_frame(table)


def _array_or_none(values: list[float | None]) -> Floats | None:
    """Return each model's value of a statistic as an array, or None if the models lack it."""
    return None if values[0] is None else np.array(values)


def _test_steps(
    criteria: Criteria, path: Path, models: ModelStatistics, df: Ints, change: Floats
) -> tuple[Floats, Floats]:
    """Return the test statistic and the log p-value for each row of the history.

    `models`, `df` and `change` also have an entry for each row. A move is tested within the larger
    of its two models, which is the one after an addition and the one before a removal.
    """
    steps = list(enumerate(path.steps, start=1))
    larger = np.array([0, *(row if step.adding else row - 1 for row, step in steps)])
    rank = models.rank[larger]
    dispersion = _array_or_none([fit.dispersion for fit in path.fits])
    if dispersion is not None:
        dispersion = dispersion[larger]
    statistic = criteria.change_statistic(change, df, models.loss[larger], rank, dispersion)
    log_p = criteria.log_p_value(statistic, df, rank)

    # A step that a Wald or score test decided shows that test instead.
    rows = [row for row, step in steps if step.statistic is not None]
    if rows:
        chi2 = np.array([path.steps[row - 1].statistic for row in rows])
        df_denom = _step_denominators(path)[rows] if criteria.has_own_denominators else None
        statistic[rows], log_p[rows] = criteria.wald_or_score_test(
            chi2, df[rows], rank[rows], df_denom
        )
    return statistic, log_p


def _step_denominators(path: Path) -> Floats:
    """Return the denominator degrees of freedom of each step's F test, after NaN for row 0."""
    return np.array([np.nan, *(step.df_denom for step in path.steps)], float)


def criterion_columns(criteria: Criteria, rule: Rule, models: ModelStatistics) -> dict[str, Floats]:
    """Return the history's columns of criteria: the usual ones, and the one that the rule uses."""
    shown: dict[str, str | float] = dict(criteria.table_columns)
    if not rule.by_tests:
        shown[rule.history_column] = rule.criterion
    columns = {
        name: criteria.reported_value(criterion, models) for name, criterion in shown.items()
    }
    if not criteria.ranks_as_reported and not rule.by_tests:
        columns["criterion"] = criteria.ranking_key(rule.criterion, models)
    return columns


def candidates_table(
    problem: Problem, rounds: list[Round], with_loss: bool = False
) -> pd.DataFrame:
    """Return the table with a row for each move that these rounds scored.

    A row has the move, its test and score, whether it was made, and any reason why it could not be.
    `with_loss` adds the loss after the move, for the kinds of model that do not list it anyway.
    """
    criteria = problem.criteria
    headings = criteria.headings
    labels = np.array(problem.move_labels, dtype=object)
    n_moves = [len(scored.terms) for scored in rounds]

    def join(values_of: Callable[[Round], ArrayLike], dtype: type = float) -> NDArray:
        """Return the values of all the rounds as one array, which is empty if there are none."""
        return np.concatenate([np.empty(0, dtype), *map(values_of, rounds)])

    is_addition = np.repeat([scored.adding for scored in rounds], n_moves)
    with np.errstate(all="ignore"):
        table = {
            "step": np.repeat(np.array([scored.step for scored in rounds], dtype=int), n_moves),
            "action": np.where(is_addition, "add", "drop"),
            "term": labels[join(lambda scored: scored.terms, int)],
            "df": join(lambda scored: scored.scores.df, int),
            headings.change: join(lambda scored: scored.scores.change),
            headings.loss: join(lambda scored: scored.scores.loss),
            headings.statistic: join(lambda scored: scored.statistics(criteria)),
        }
        if criteria.has_own_denominators:
            table["df_denom"] = join(lambda scored: np.asarray(scored.scores.df_denom))
        table["p_value"] = np.exp(join(lambda scored: scored.log_p(criteria)))
        table["score"] = join(lambda scored: scored.criterion_values(criteria))
        uses_criterion = any(scored.criterion not in TEST_CRITERIA for scored in rounds)
        if uses_criterion and not criteria.ranks_as_reported:
            table["criterion"] = join(lambda scored: _ranking_values(scored, criteria))
    table["chosen"] = join(lambda scored: np.arange(len(scored.terms)) == scored.chosen, bool)
    table["note"] = _NOTE_TEXTS[join(lambda scored: scored.scores.status, int)]

    if not (with_loss or criteria.candidates_show_loss):
        del table[headings.loss]
    return pd.DataFrame(table)


def _ranking_values(scored: Round, criteria: Criteria) -> Floats:
    """Return the values by which the search ranked a round's moves."""
    if scored.criterion in TEST_CRITERIA:
        return scored.criterion_values(criteria)
    return criteria.ranking_key(scored.criterion, scored.models_after())


def moves_table(problem: Problem, scored: Round | None) -> pd.DataFrame:
    """Return the table of `add1` or `drop1`: one round's moves by term. None gives no rows."""
    table = candidates_table(problem, [scored] if scored else [], with_loss=True)
    return table.drop(columns=["step", "action", "chosen"]).set_index("term")


def status_table(
    problem: Problem, terms: list[int], removed_from_start: dict[int, int], additions: list[Round]
) -> pd.Series:
    """Return whether each term is in a model, and if not, what kept it out.

    Parameters
    ----------
    problem
        The data, the kind of model and the constraints of the search.
    terms
        The terms of the model.
    removed_from_start
        The terms that a constraint removed from the starting model, each with its
        `ConstraintStatus` code.
    additions
        The round of additions to this model, if the search scored one.

    Returns
    -------
    Series
        A word or two for each term. If several apply, the one assigned last below is given.
    """
    scope = problem.scope
    term_set = TermSet(problem, terms)
    outside = np.setdiff1d(scope.full_model, terms).astype(np.intp)

    # A term without columns, such as a factor of one level, is collinear with the constant.
    states = np.array(
        ["not selected" if blocks else "collinear" for blocks in scope.block_ranges], object
    )
    states[_find_wrong_signs(term_set, removed_from_start, additions)] = "wrong sign"
    if len(outside):
        # For any kind of model, adding each term by least squares shows whether it is collinear.
        engine = problem.sample.least_squares_engine(scope.columns(terms))
        scores = engine.score_additions(term_set.move_columns(outside))
        if problem.sample.tolerance:
            inflation = TermInflation(problem.sample)
            inflation.mark_moves_over_limit(term_set, outside, adding=True, scores=scores)
        states[outside[np.isin(scores.status, COLLINEAR_STATUSES)]] = "collinear"
    if problem.constraints.alternatives:
        displaced = [term for term in outside.tolist() if term_set.alternatives_in_model(term)]
        states[displaced] = "alternative"
    states[terms] = "selected"
    states[scope.forced] = "forced"
    states[scope.excluded] = "excluded"
    return pd.Series(states, index=pd.Index(scope.labels, name="term"), name="status")


def _find_wrong_signs(
    term_set: TermSet, removed_from_start: dict[int, int], additions: list[Round]
) -> list[int]:
    """Return the terms that gave a coefficient the wrong sign when they were last tried.

    `term_set` has the model's terms, and the other arguments are those of `status_table`.
    """
    last_status = dict(removed_from_start)
    for scored in additions:
        for term, move_status in zip(scored.terms.tolist(), scored.scores.status.tolist()):
            last_status |= dict.fromkeys(term_set.moving_with(term), move_status)
    return [
        term
        for term, move_status in last_status.items()
        if move_status == ConstraintStatus.WRONG_SIGN
    ]
