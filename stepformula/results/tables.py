"""The record of a search as DataFrames."""

from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.core.engine import FitStatus
from stepformula.models.criteria import Criteria
from stepformula.problem import Problem
from stepformula.search.record import Path, Round
from stepformula.search.rule import TESTS, Rule

NOTES = {
    FitStatus.NONE: "",
    FitStatus.SEPARATED: "separation",
    FitStatus.ALIASED: "collinear: adds no rank",
    FitStatus.TOLERANCE: "collinear: below the tolerance",
    FitStatus.INFLATION: "collinear: inflates another term",
    FitStatus.SATURATED: "no residual degrees of freedom",
    FitStatus.DIVERGED: "did not converge",
}
_NOTE_TEXTS = np.array([NOTES[note] for note in FitStatus], dtype=object)


def column_names(criteria: Criteria) -> tuple[str, str, str]:
    """Of the change in loss, the loss and the test's statistic."""
    if criteria.generalised:
        return "deviance_change", "deviance", "statistic"
    return "ss_change", "ssr", "f_value"


def deciding_column(criteria: Criteria, rule: Rule) -> str:
    """The column of the history that the search went by."""
    return "criterion" if criteria.by_deviance and not rule.by_tests else rule.column


def history(problem: Problem, path: Path) -> pd.DataFrame:
    criteria, steps, fits = problem.criteria, path.steps, path.fits
    change_name, loss_name, statistic_name = column_names(criteria)
    loss, rank, constant = (np.array(values) for values in list(zip(*fits))[:3])
    llf = dispersion = None
    df = np.array([0, *(step.df for step in steps)])
    change = np.array([np.nan, *(step.change for step in steps)])
    larger = np.array([0, *(at + step.adding for at, step in enumerate(steps))])
    if criteria.generalised:
        llf = np.array([fit.llf for fit in fits])
        dispersion = np.array([fit.dispersion for fit in fits])[larger]
    nobs = int(criteria.nobs) if criteria.nobs % 1 == 0 else criteria.nobs
    with np.errstate(all="ignore"):
        statistic = criteria.statistic(change, df, loss[larger], rank[larger], dispersion)
        table: dict[str, Any] = {
            "step": np.arange(len(fits)),
            "action": ["start", *("add" if step.adding else "drop" for step in steps)],
            "term": ["", *(problem.scope.labels[step.term] for step in steps)],
            "df": df,
            change_name: change,
            loss_name: loss,
            "df_resid": nobs - rank,
            statistic_name: statistic,
            "p_value": np.exp(criteria.log_p(statistic, df, rank[larger])),
        }
        shown: dict[str, str | float] = {"aic": "aic", "bic": "bic"}
        if not criteria.generalised:
            table["rsquared"] = criteria.rsquared(loss, constant)
            shown = {"rsquared_adj": "adjr2", "cp": "cp"} | shown
        if not path.rule.by_tests:
            shown[path.rule.column] = path.rule.criterion
        for name, criterion in shown.items():
            table[name] = criteria.value(criterion, loss, rank, llf, constant)
        if criteria.by_deviance and not path.rule.by_tests:
            table["criterion"] = criteria.key(path.rule.criterion, loss, rank)
    return pd.DataFrame(table, copy=False)


def candidates(problem: Problem, rounds: list[Round], with_loss: bool = False) -> pd.DataFrame:
    criteria, labels = problem.criteria, np.array(problem.scope.labels, dtype=object)
    change_name, loss_name, statistic_name = column_names(criteria)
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
        if criteria.by_deviance and any(r.criterion not in TESTS for r in rounds):
            table["criterion"] = joined([_ranked_by(r, criteria) for r in rounds])
    table["chosen"] = joined([np.arange(len(r.terms)) == r.chosen for r in rounds], bool)
    table["note"] = _NOTE_TEXTS[joined([r.scores.note for r in rounds], int)]
    if not (with_loss or criteria.generalised):
        del table[loss_name]
    return pd.DataFrame(table)


def _ranked_by(scored: Round, criteria: Criteria) -> Floats:
    if scored.criterion in TESTS:
        return scored.values(criteria)
    return criteria.key(scored.criterion, *scored.models())


def moves(problem: Problem, scored: Round | None) -> pd.DataFrame:
    """One round by term, with the loss that each move leads to."""
    table = candidates(problem, [scored] if scored else [], with_loss=True)
    return table.drop(columns=["step", "action", "chosen"]).set_index("term")


def status(problem: Problem, path: Path, step: int | None) -> pd.Series:
    scope = problem.scope
    states = np.array(["not selected" if span else "collinear" for span in scope.spans], object)
    states[list(path.collinear(step))] = "collinear"
    states[path.terms(step)] = "selected"
    states[scope.forced] = "forced"
    states[scope.excluded] = "excluded"
    return pd.Series(states, pd.Index(scope.labels, name="term"), name="status")
