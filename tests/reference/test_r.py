"""R's step() on lm and glm, as r/step.R recorded it in data/r_step.csv."""

from functools import cache

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy.special import gammaln
from statsmodels.genmod import families

from stepformula import step
from tests.reference import tables
from tests.reference.textbook import Problem, Textbook

RECORD = tables.DATA / "r_step.csv"
ENGINES = ("auto", "sweep", "qr")  # in turn, so that each problem meets all three
LINKS = {
    "logit": families.links.Logit,
    "probit": families.links.Probit,
    "cloglog": families.links.CLogLog,
    "log": families.links.Log,
    "inverse": families.links.InversePower,
    "identity": families.links.Identity,
}

# The runs that end at another model than R's, as (formula, direction, start, criterion).
DIFFERENT = {
    # Without an intercept R scores the removal of b by deleting all its columns, and the constant
    # with them. It then refits, finds the model worse, stops, and keeps that model.
    ("y ~ 0 + b + a + c + x + z", "backward", "full", "bic"),
    ("y ~ 0 + b + a + c + x + z", "both", "full", "bic"),
}
# Once block_id is in, site adds no rank and never enters. R then never offers site:x.
NESTED = "y ~ site + block_id + site:x + plot + z"
HELD_BY_ALIASED_MARGIN = {(NESTED, "forward", "empty", "aic"), (NESTED, "both", "empty", "aic")}

load = cache(tables.load)
RUNS = list(pd.read_csv(RECORD, skiprows=1, keep_default_na=False).itertuples())


def differs(run, cases=DIFFERENT):
    return (run.formula, run.direction, run.start, run.criterion) in cases


def name_of(run):
    return f"{run.Index}-{run.data}-{run.family or 'lm'}-{run.direction}-{run.criterion}"


def family_of(run):
    return getattr(families, run.family.title())(LINKS[run.link]()) if run.family else None


def search(run, **changes):
    # R's dot takes in the column of weights, and ours does not.
    dotted = f" + {run.weights}" if run.weights and run.formula.endswith("~ .") else ""
    options = {name: getattr(run, name) or None for name in ("weights", "freq_weights", "force")}
    options |= {"direction": run.direction, "start": run.start, "criterion": run.criterion}
    return step(run.formula + dotted, load(run.data), family=family_of(run), **options | changes)


def as_term(label):
    return frozenset(label.replace(" ", "").replace("**", "^").split(":"))


def items(field):
    return field.split(";") if field else []


def assert_fit_is_rs(result, run):
    assert set(map(as_term, result.selected)) == set(map(as_term, items(run.selected)))
    assert (result.deviance if run.family else result.ssr) == pytest.approx(run.deviance, rel=1e-8)
    assert result.df_resid == run.df_resid


def aic_offset(run):
    """R's AIC() less ours, where that does not depend on the model."""
    if not run.family or run.link == "identity":
        return 2.0  # R counts the variance
    if run.family in ("gamma", "gaussian"):
        return None
    if run.family == "poisson" or not run.weights:
        return 0.0
    # R has the binomial coefficient of all trials; statsmodels that of one trial, so many times.
    share, trials = load(run.data)["share"], load(run.data)[run.weights]
    return -2 * np.sum(log_choose(trials, trials * share) - trials * log_choose(1, share))


def log_choose(n, k):
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def test_the_record_is_whole():
    linear = sum(not run.family for run in RUNS)
    header = RECORD.read_text().partition("\n")[0]
    assert header.endswith(f": {linear} runs of lm and {len(RUNS) - linear} of glm")
    assert sum(map(differs, RUNS)) == len(DIFFERENT)


@pytest.mark.parametrize(
    "run", [run for run in RUNS if differs(run, HELD_BY_ALIASED_MARGIN)], ids=name_of
)
def test_past_an_aliased_margin_the_fit_is_the_one_that_r_finds_backward(run):
    backward = next(r for r in RUNS if (r.formula, r.direction) == (NESTED, "backward"))
    result = search(run)
    assert (run.selected, result.selected) == ("block_id", ["block_id", "site:x"])
    assert result.ssr == pytest.approx(backward.deviance, rel=1e-8)
    assert result.df_resid == backward.df_resid


@pytest.mark.parametrize(
    "run",
    [run for run in RUNS if not differs(run, DIFFERENT | HELD_BY_ALIASED_MARGIN)],
    ids=name_of,
)
def test_same_as_r(run):
    result = search(run, engine=ENGINES[run.Index % 3])
    assert_fit_is_rs(result, run)
    if (offset := aic_offset(run)) is not None:
        assert result.aic + offset == pytest.approx(run.aic, rel=1e-8)
    # R weighs gamma candidates by the current model's Pearson dispersion, so its order may differ.
    if run.family != "gamma":
        moves = result.history.iloc[1:]
        signs = moves["action"].map({"add": "+", "drop": "-"})
        expected = [(move[0], as_term(move[1:])) for move in items(run.path)]
        assert list(zip(signs, map(as_term, moves["term"]))) == expected


@pytest.mark.parametrize(
    "run",
    [run for run in RUNS if differs(run) or (run.family == "gamma" and run.weights)],
    ids=name_of,
)
def test_where_r_scores_otherwise_the_path_is_that_of_refitting(run):
    described = patsy.ModelDesc.from_formula(run.formula)
    terms = [term.name() for term in described.rhs_termlist if term.factors]
    intercept = patsy.INTERCEPT in described.rhs_termlist
    problem = Problem(load(run.data), described.lhs_termlist[0].name(), terms, intercept)
    problem.weights, problem.family = run.weights or None, family_of(run)
    _, made, _ = Textbook(problem).search(run.direction, run.start, run.criterion)

    result = search(run)
    assert list(result.history["term"][1:]) == [move.term for move in made]
    # R's model fits the same here, and is no better by the criterion.
    theirs = search(run, start=items(run.selected), max_steps=0)
    assert_fit_is_rs(theirs, run)
    ours, rs = (fit.history[run.criterion].iloc[-1] for fit in (result, theirs))
    assert ours < rs - 1e-6 if differs(run) else ours == pytest.approx(rs)
