"""A statsmodels fit keeps its table by reference, and a search from it must notice an edit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, Stepper, all_subsets, cross_validate, step
from tests.calls.test_from_fitted_model import engine as engine

POISSON = sm.families.Poisson()
KINDS = {
    "ols": lambda right, data: smf.ols(f"y ~ {right}", data).fit(),
    "wls": lambda right, data: smf.wls(f"y ~ {right}", data, weights=data.w).fit(),
    "glm": lambda right, data: smf.glm(f"y ~ {right}", data, family=POISSON).fit(),
    "logit": lambda right, data: smf.logit(f"event ~ {right}", data).fit(disp=0),
    "negbin": lambda right, data: smf.negativebinomial(f"y ~ {right}", data).fit(disp=0),
    "mnlogit": lambda right, data: smf.mnlogit(f"grade ~ {right}", data).fit(disp=0),
}


def table(rows=120):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["x", "z", "shift"])
    data["g"] = rng.choice(list("abc"), rows)
    data["w"] = rng.uniform(1, 2, rows)
    data["firm"] = np.arange(rows) % 12
    data["y"] = rng.negative_binomial(2, 2 / (2 + np.exp(1 + data.x / 2))).astype(float)
    return data.assign(event=1 * (data.y > 2), grade=data.y.clip(0, 2))


@pytest.mark.parametrize("kind", KINDS)
def test_a_rescaled_column_is_refused(engine, kind):
    data = table()
    fit = KINDS[kind]("x + z + g", data)
    data["z"] *= 100
    with pytest.raises(StepFormulaError, match="'z' cannot be carried.*table has changed"):
        step(fit)


@pytest.mark.parametrize(
    ("right", "column", "edit"),
    [
        ("x + z", "z", lambda data: data.z + 1),
        ("x + z", "z", lambda data: data.z + data.x),
        ("x + center(z)", "z", lambda data: data.z + 1),
        ("x + bs(z, df=4)", "z", lambda data: data.z * 2),
        ("x + g", "g", lambda data: data.g.map({"a": "b", "b": "a", "c": "c"})),
        ("x + g", "g", lambda data: data.g.str.upper()),
    ],
)
@pytest.mark.filterwarnings("ignore:Data has categories outside")
def test_an_edit_that_keeps_the_span_is_refused(engine, right, column, edit):
    data = table()
    fit = KINDS["ols"](right, data)
    data[column] = edit(data)
    with pytest.raises(StepFormulaError, match="table has changed"):
        step(fit)


@pytest.mark.parametrize("column", ["z", "y"])
def test_one_cell_of_many_is_refused(engine, column):
    data = table(20_000)
    fit = KINDS["ols"]("x + z", data)
    data.loc[12_346, column] += 1e-7
    for entry_point in (step, Stepper, all_subsets, cross_validate):
        with pytest.raises(StepFormulaError, match=f"'{column}' cannot be carried"):
            entry_point(fit)


def test_trials_that_keep_their_proportions_are_refused():
    data = table().assign(failures=3.0)
    fit = smf.glm("y + failures ~ x", data, family=sm.families.Binomial()).fit()
    data[["y", "failures"]] *= 2
    with pytest.raises(StepFormulaError, match="the response"):
        step(fit)


SHARING = {
    "irls": lambda data: smf.glm("y ~ x", data, family=POISSON, offset=data["shift"]).fit(),
    "newton": lambda data: smf.glm("y ~ x", data, offset=data["shift"]).fit(method="newton"),
    "poisson": lambda data: smf.poisson("y ~ x", data, offset=data["shift"]).fit(disp=0),
    "weights": lambda data: smf.glm("y ~ x", data, var_weights=data.w).fit(),
    "clusters": lambda data: smf.ols("y ~ x", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.firm.to_numpy()}
    ),
}


@pytest.mark.parametrize("name", SHARING)
def test_an_edit_in_place_of_offsets_weights_or_clusters_is_refused(name):
    data = table()
    fit = SHARING[name](data)
    assert_allclose(step(fit, max_steps=0).bse, fit.bse, 1e-5)
    for column in ("shift", "w", "firm"):
        data.loc[0, column] = 3
    with pytest.raises(StepFormulaError, match="the (offset|weights|clusters) cannot be carried"):
        step(fit)


def test_what_is_no_edit_of_the_fitted_values_is_accepted(engine):
    data = table().astype({"w": "float32", "x": "float32"})
    if engine == "patsy":  # formulaic cannot drop rows from a repeated index
        data = data.set_axis(np.arange(len(data)) // 2)
    data.iloc[3, data.columns.get_loc("y")] = np.nan
    data.iloc[8, data.columns.get_loc("g")] = None
    fit = smf.ols("np.log(w) ~ np.exp(x) + y + g", data).fit()
    data.iloc[3, data.columns.get_loc("x")] = 50
    data["z"] = 0.0
    assert_allclose(step(fit, max_steps=0).ssr, fit.ssr, 1e-5)
