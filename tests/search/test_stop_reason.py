"""Searches that meet an edge end cleanly, with the path so far and the reason."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from stepformula import datasets, step
from stepformula.criteria.rule import Rule
from stepformula.stepper import Stepper
from tests.simulated import ENGINES, mixed, normal, path

pytestmark = pytest.mark.parametrize("engine", ENGINES)
CRITERIA = ("aic", "aicc", "bic", "cp", "adjr2", "f", "p", 3.0)


def test_nothing_enters(engine):
    data = normal(40, 3)
    result = step("y ~ .", data, f_enter=50, engine=engine)
    assert (result.selected, result.formula, len(result.history)) == ([], "y ~ 1", 1)
    assert "F > 50" in result.stop_reason
    assert result.params["Intercept"] == pytest.approx(data.y.mean())
    assert result.candidates.term.tolist() == ["x1", "x2", "x3"]


@pytest.mark.parametrize("formula", ["y ~ .", "y ~ 0 + ."])
def test_everything_leaves(engine, formula):
    data = normal(40, 3)
    result = step(formula, data, direction="backward", f_remove=50, engine=engine)
    assert sorted(path(result)) == ["-x1", "-x2", "-x3"]
    assert result.stop_reason == "Every free term is out of the model."
    centre = 0 if "0" in formula else data.y.mean()
    assert result.ssr == pytest.approx(((data.y - centre) ** 2).sum())
    assert result.predict(data).tolist() == pytest.approx([centre] * 40)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ force(x1) + exclude(x2)"])
def test_no_free_terms(engine, formula):
    result = step(formula, normal(20, 2), engine=engine)
    assert "no free terms" in result.stop_reason
    assert result.candidates.empty and result.add1().empty and result.drop1().empty


@pytest.mark.parametrize("direction", ["both", "forward", "backward"])
@pytest.mark.parametrize("criterion", ["aic", "aicc", "bic", "adjr2", "f", "p"])
def test_perfect_fit(engine, direction, criterion):
    data = normal(30, 5).eval("y = 1 + 2 * x2 - 3 * x4")
    result = step("y ~ .", data, direction=direction, criterion=criterion, engine=engine)
    assert result.selected == ["x2", "x4"]
    assert result.stop_reason == "The fit is perfect."
    assert result.params.tolist() == pytest.approx([1, 2, -3], rel=1e-13)
    assert result.ssr == result.history.ssr.iloc[-1] == 0


def test_a_nearly_perfect_fit_keeps_its_digits(engine):
    data = normal(50, 4)
    noise = data.y + 3 * data.x3
    data["y"] = data.x1 + 1e-9 * noise
    result = step("y ~ .", data, criterion="bic", engine=engine)
    assert result.selected == ["x1", "x3"]
    expected = 1e-18 * smf.ols("noise ~ x1 + x3", data.assign(noise=noise)).fit().ssr
    assert result.history.ssr.iloc[-1] == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize("options", [{}, {"f_enter": 0.0}, {"p_enter": 1.0}])
@pytest.mark.filterwarnings("ignore:The search ran on")
def test_forward_with_more_columns_than_rows(engine, options):
    data = normal(8, 30)
    result = step("y ~ .", data, direction="forward", engine=engine, **options)
    assert result.df_resid == 1
    assert result.stop_reason == "No residual degree of freedom is left for another term."
    assert result.history.cp.isna().all()
    assert result.ssr == pytest.approx(smf.ols(result.formula, data).fit().ssr, rel=1e-5, abs=0)
    first = data.corr().y.drop("y").abs().idxmax()
    assert path(result)[0] == f"+{first}"


def test_aicc_leaves_a_start_where_it_is_undefined(engine):
    result = step("y ~ .", normal(8, 6), direction="backward", criterion="aicc", engine=engine)
    assert np.isinf(result.history.aicc[0]) and np.isfinite(result.history.aicc[1])


@pytest.mark.parametrize("direction", ["both", "forward", "backward"])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_constant_and_duplicated_candidates(engine, direction, criterion):
    data = normal(60, 2).eval("y = y + x1 + x2")
    data = data.assign(flat=0.1, twin=data.x1, scaled=3 - 7 * data.x2, one="level")
    result = step("y ~ .", data, direction=direction, criterion=criterion, engine=engine)
    assert result.selected == ["x1", "x2"]
    assert set(result.status[["flat", "twin", "scaled", "one"]]) == {"collinear"}


def test_an_aliased_sum_is_dropped_first(engine):
    data = normal(60, 3).eval("y = y + x1 - x2 + x3").eval("total = x1 + x2")
    result = step("y ~ .", data, direction="backward", engine=engine)
    assert path(result) == ["-total"]
    assert result.history.df[1] == result.history.ss_change[1] == 0


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_empty_cells(engine):
    data = mixed().query("not (a == 'r' and b == 'v')")
    data = data.assign(y=data.y + 4 * ((data.a == "q") & (data.b == "v")))
    result = step("y ~ a * b", data, engine=engine)
    assert result.history.set_index("term").df["a:b"] == 1
    fresh = smf.ols("y ~ a * b", data).fit()
    assert result.df_resid == fresh.df_resid
    assert result.params.tolist() == pytest.approx(fresh.params.tolist(), abs=1e-9)


def test_a_cycle_ends_the_search(engine):
    # The options refuse thresholds in this order, so the search is given them directly.
    search = Stepper("y ~ x3", datasets.hald(), engine=engine)._search
    record = search.run(Rule("both", "f", enter=4.0, remove=5.0))
    assert [move.adding for move in record.steps] == [True, False]
    assert "already met" in record.stop_reason


def test_caps(engine):
    hald = datasets.hald()
    result = step("y ~ .", hald, max_steps=1, engine=engine)
    assert (path(result), result.stop_reason) == (["+x4"], "max_steps=1 was reached.")
    result = step("y ~ .", hald, max_terms=2, engine=engine)
    assert (result.selected, result.stop_reason) == (["x1", "x4"], "max_terms=2 was reached.")
    result = step("y ~ .", hald, direction="backward", max_terms=1, engine=engine)
    assert path(result) == ["-x3", "-x4", "-x1"]


@pytest.mark.parametrize("criterion", CRITERIA)
def test_ties_go_to_the_first_term(engine, criterion):
    half = normal(20, 2).eval("y = y + x1 + x2")
    mirrored = half.rename(columns={"x1": "x2", "x2": "x1"})
    data = pd.concat([half, mirrored])
    for first, second in (("x1", "x2"), ("x2", "x1")):
        formula = f"y ~ {first} + {second}"
        assert path(step(formula, data, criterion=criterion, engine=engine))[0] == f"+{first}"
        capped = {"direction": "backward", "max_terms": 1, "criterion": criterion}
        assert path(step(formula, data, engine=engine, **capped)) == [f"-{first}"]


def test_p_values_that_underflow_are_still_ranked(engine):
    data = normal(20_000, 2).eval("y = 0.1 * y + x1 + 1.2 * x2")
    result = step("y ~ .", data, criterion="p", engine=engine)
    assert (result.candidates.query("step == 1").p_value == 0).all()
    assert path(result) == ["+x2", "+x1"]
