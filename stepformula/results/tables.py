"""The record of a search as DataFrames."""

from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.core.engine import FitStatus
from stepformula.criteria.definitions import Criteria, Figures
from stepformula.criteria.rule import TESTS, Rule
from stepformula.search.legal_moves import Held, TermSet
from stepformula.search.path import COLLINEAR, Choice, Path, Round
from stepformula.search.problem import Problem
from stepformula.search.variance_inflation import TermInflation

NOTES: dict[int, str] = {
    FitStatus.NONE: "",
    FitStatus.SEPARATED: "separation",
    FitStatus.ALIASED: "collinear: adds no rank",
    FitStatus.TOLERANCE: "collinear: below the tolerance",
    FitStatus.INFLATION: "collinear: inflates another term",
    FitStatus.SATURATED: "no residual degrees of freedom",
    FitStatus.DIVERGED: "did not converge",
    Held.WRONG_SIGN: "wrong sign",
    Held.ALTERNATIVE: "alternative to a term in the model",
}
_NOTE_TEXTS = np.array([NOTES[note] for note in (*FitStatus, *Held)], dtype=object)


def deciding_column(criteria: Criteria, rule: Rule) -> str:
    """The column of the history that the search went by."""
    return rule.column if criteria.ranks_as_reported or rule.by_tests else "criterion"


def history(problem: Problem, path: Path, choice: Choice | None = None) -> pd.DataFrame:
    """One row for the start, and one for each step."""
    criteria, rule, steps, fits = problem.criteria, path.rule, path.steps, path.fits
    loss, rank, constant, llf, dispersion, _ = (
        None if values[0] is None else np.array(values) for values in zip(*fits)
    )
    assert loss is not None and rank is not None
    models, names = (
        Figures(loss, rank, constant, llf, path.sizes - len(problem.scope.forced)),
        criteria.headings,
    )
    df = np.array([0, *(step.df for step in steps)])
    change = np.array([np.nan, *(step.change for step in steps)])
    larger = np.array([0, *(at + step.adding for at, step in enumerate(steps))])
    dispersion = None if dispersion is None else dispersion[larger]
    nobs = int(criteria.nobs) if criteria.nobs % 1 == 0 else criteria.nobs
    with np.errstate(all="ignore"):
        statistic = criteria.statistic(change, df, loss[larger], rank[larger], dispersion)
        log_p = criteria.log_p(statistic, df, rank[larger])
        if own := [at for at, step in enumerate(steps, 1) if step.statistic is not None]:
            chi2 = np.array([steps[at - 1].statistic for at in own])
            statistic[own], log_p[own] = criteria.own_test(chi2, df[own], rank[larger][own])
        table: dict[str, Any] = {
            "step": np.arange(len(fits)),
            "action": ["start", *("add" if step.adding else "drop" for step in steps)],
            "term": ["", *(problem.move_labels[step.term] for step in steps)],
            "df": df,
            names.change: change,
            names.loss: loss,
            "df_resid": nobs - rank + criteria.uncounted,
            names.statistic: statistic,
            "p_value": np.exp(log_p),
        }
        deciding = {} if rule.by_tests else {rule.column: rule.criterion}
        for name, criterion in (criteria.always_shown | deciding).items():
            table[name] = criteria.value(criterion, models)
        if not criteria.ranks_as_reported and not rule.by_tests:
            table["criterion"] = criteria.key(rule.criterion, models)
    if choice is not None and choice.method in ("cv", "cv1se"):
        table |= {"cv_error": choice.errors.copy(), "cv_se": np.array(choice.standard_errors)}
    elif choice is not None:
        table["validation_error"] = choice.errors.copy()
    return pd.DataFrame(table, copy=False)


def candidates(problem: Problem, rounds: list[Round], with_loss: bool = False) -> pd.DataFrame:
    """One row for each move of these rounds."""
    criteria, labels = problem.criteria, np.array(problem.move_labels, dtype=object)
    change_name, loss_name, statistic_name = criteria.headings
    sizes = [len(scored.terms) for scored in rounds]

    def joined(parts: list[Any], dtype: Any = float) -> Any:
        return np.concatenate([np.empty(0, dtype), *parts])

    adding = np.repeat([scored.adding for scored in rounds], sizes)
    with np.errstate(all="ignore"):
        table = {
            "step": np.repeat(np.array([r.step for r in rounds], dtype=int), sizes),
            "action": np.where(adding, "add", "drop"),
            "term": labels[joined([r.terms for r in rounds], int)],
            "df": joined([r.scores.df for r in rounds], int),
            change_name: joined([r.scores.change for r in rounds]),
            loss_name: joined([r.scores.loss for r in rounds]),
            statistic_name: joined([r.statistics(criteria) for r in rounds]),
            "p_value": np.exp(joined([r.log_p(criteria) for r in rounds])),
            "score": joined([r.values(criteria) for r in rounds]),
        }
        if not criteria.ranks_as_reported and any(r.criterion not in TESTS for r in rounds):
            table["criterion"] = joined([_ranked_by(r, criteria) for r in rounds])
    table["chosen"] = joined([np.arange(len(r.terms)) == r.chosen for r in rounds], bool)
    table["note"] = _NOTE_TEXTS[joined([r.scores.status for r in rounds], int)]
    if not (with_loss or criteria.lists_loss):
        del table[loss_name]
    return pd.DataFrame(table)


def _ranked_by(scored: Round, criteria: Criteria) -> Floats:
    if scored.criterion in TESTS:
        return scored.values(criteria)
    return criteria.key(scored.criterion, scored.models())


def moves(problem: Problem, scored: Round | None) -> pd.DataFrame:
    """One round by term, with the loss that each move leads to."""
    table = candidates(problem, [scored] if scored else [], with_loss=True)
    return table.drop(columns=["step", "action", "chosen"]).set_index("term")


def status(
    problem: Problem, terms: list[int], held_out: dict[int, int], additions: list[Round]
) -> pd.Series:
    """Each term's standing beside the model of these terms.

    `held_out` is the path's, and `additions` holds any round of additions to this model.
    """
    scope, model = problem.scope, TermSet(problem, terms)
    states = np.array(
        ["not selected" if span else "collinear" for span in scope.block_ranges], object
    )
    outside, notes = np.setdiff1d(scope.full_model, terms).astype(np.intp), dict(held_out)
    for scored in additions:
        for term, note in zip(scored.terms.tolist(), scored.scores.status.tolist()):
            notes |= dict.fromkeys(model.moved(term), note)
    states[[term for term, note in notes.items() if note == Held.WRONG_SIGN]] = "wrong sign"
    if len(outside):
        scores = problem.sample.least_squares_engine(scope.columns(terms)).score_additions(
            model.groups(outside)
        )
        if problem.sample.tolerance:
            TermInflation(problem.sample).note_moves(model, outside, True, scores)
        states[outside[np.isin(scores.status, COLLINEAR)]] = "collinear"
    if problem.constraints.alternatives:
        states[[term for term in outside.tolist() if model.rivals(term)]] = "alternative"
    states[terms] = "selected"
    states[scope.forced] = "forced"
    states[scope.excluded] = "excluded"
    return pd.Series(states, pd.Index(scope.labels, name="term"), name="status")
