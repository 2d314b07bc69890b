"""Showing the random effects that `reduce_random` dropped, in the history and in the summary.

They leave before the search of the fixed terms begins, and so belong to its step 0.
"""

import numpy as np
import pandas as pd

from stepformula.criteria.compare_models import ModelStatistics
from stepformula.data.random_steps import RandomStep
from stepformula.display.formats import format_number, format_p_value
from stepformula.formula.writing import write_random_term
from stepformula.results.tables import criterion_columns
from stepformula.search.path import Path
from stepformula.search.problem import Problem


def list_random_removals(problem: Problem) -> list[RandomStep]:
    """Return the steps by which random effects left, in order."""
    return problem.sample.random_steps[1:]


def describe_random_terms(problem: Problem) -> str:
    """Return sentences on the random terms that were kept and dropped, with a leading space."""
    sample = problem.sample
    kept = [write_random_term(sample.design.formula, term) for term in sample.random_terms]
    dropped = [step.label for step in list_random_removals(problem)]
    text = f" Every model has {' + '.join(kept)}." if kept else ""
    return f"{text} reduce_random dropped {', '.join(dropped)}." if dropped else text


def with_random_removals(history: pd.DataFrame, problem: Problem, path: Path) -> pd.DataFrame:
    """Return a history that starts with all the random terms, and has a row for each removal.

    Those rows are of the model with all the fixed terms. If the search started from another model,
    that follows as a second start.
    """
    steps = problem.sample.random_steps
    if not steps:
        return history

    criteria = problem.criteria
    scope = problem.scope
    deviance = np.array([step.deviance for step in steps])
    rank = np.array([step.n_coefficients + step.n_variance_parameters for step in steps])
    n_free_terms = np.full(len(steps), len(scope.full_model) - len(scope.forced))
    models = ModelStatistics(deviance, rank, llf=-deviance / 2, n_free_terms=n_free_terms)
    with np.errstate(all="ignore"):
        random_rows = pd.DataFrame(
            {
                "step": 0,
                "action": ["start"] + ["drop"] * (len(steps) - 1),
                "term": [step.label for step in steps],
                "df": [step.df for step in steps],
                criteria.headings.change: np.append(np.nan, np.maximum(np.diff(deviance), 0.0)),
                criteria.headings.loss: deviance,
                "df_resid": int(criteria.nobs) - steps[0].n_coefficients,
                "statistic": [step.statistic for step in steps],
                "p_value": [step.p_value for step in steps],
                **criterion_columns(criteria, path.rule, models),
            }
        )

    fixed_rows = history.iloc[1:] if path.start == scope.full_model else history
    columns = list(history)
    if "statistic" not in columns:  # the fixed terms have F tests
        columns.insert(columns.index(criteria.headings.statistic), "statistic")
    joined = pd.concat([random_rows, fixed_rows], ignore_index=True)
    return joined.reindex(columns=columns).astype(history.dtypes)


def tabulate_random_removals(problem: Problem) -> pd.DataFrame:
    """Return the summary's table of the random effects that left, as text."""
    removals = list_random_removals(problem)
    columns = {
        "df": [str(step.df) for step in removals],
        "chi2": [format_number(step.statistic, 2) for step in removals],
        "p": [format_p_value(step.p_value) for step in removals],
    }
    return pd.DataFrame(columns, index=[step.label for step in removals])
