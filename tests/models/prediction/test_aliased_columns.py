"""Predictions and summaries of models that have aliased columns."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from stepformula import StepFormulaWarning, all_subsets, cross_validate, step
from tests.formula.cases import full

# The only farm is the only ruin.
HOUSES = pd.DataFrame(
    {
        "year": range(1950, 2011, 10),
        "zone": ["farm", *["town"] * 3, *["village"] * 3],
        "state": ["ruin", *["good", "ok"] * 3],
        "y": [10.4, 11.5, 11.3, 12, 11.8, 12.2, 12.4],
    }
)
NEW = pd.DataFrame({"year": 1980, "zone": ["farm", "town", "town"], "state": ["ok", "ruin", "ok"]})
FROM_R = [10.95, 11.966667]  # predict(lm(y ~ year + zone + state)) for the first two rows


def undetermined(rows):
    return pytest.warns(StepFormulaWarning, match=f"does not determine {rows}")


@pytest.mark.parametrize("terms", ["zone + state", "C(zone, Sum) + C(state, Poly)"])
@pytest.mark.parametrize("origin", [0, 1980, -1e7])
def test_aliased_columns_are_left_out_as_in_r(terms, origin):
    data, new = (frame.assign(year=frame.year - origin) for frame in (HOUSES, NEW))
    result = full(f"y ~ year + {terms}", data)
    for _ in range(2):
        with undetermined(r"2 rows \(0, 1\)"):
            assert_allclose(result.predict(new)[:2], FROM_R, 1e-6)
        result.remove_data()


def test_params_stay_those_of_least_norm():
    expected = sm.OLS.from_formula("y ~ year + zone + state", HOUSES).fit()
    assert_allclose(full("y ~ year + zone + state", HOUSES).params, expected.params)


def collinear(rows=80):
    """`total` is the sum of u and v, except in the last five rows."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["u", "v", "total"]) + 5
    data.loc[: rows - 6, "total"] = data.u + data.v
    y = data.u - data.v + rng.normal(size=rows)
    return data.assign(y=y, grade=np.digitize(y, [-1, 1]), time=np.exp(y), dead=1)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", None),
        ("I(y > 0)", "binomial"),
        ("grade", "ordinal"),
        ("grade", "multinomial"),
        ("Surv(time, dead)", None),
    ],
)
def test_every_kind_predicts_as_the_model_without_the_aliased_column(response, family):
    data = collinear().assign(total=lambda frame: frame.total * 1000 + 77)
    fitted, new = data[:-5], data[-7:]
    result = full(f"{response} ~ u + v + total", fitted, family=family)
    smaller = full(f"{response} ~ u + v", fitted, family=family)
    with undetermined("5 rows"):
        found = result.get_prediction(new).summary_frame()
    expected = smaller.get_prediction(new).summary_frame()
    if response.startswith("Surv"):  # only differences between rows have a meaning
        found, expected = (table["mean"].diff() for table in (found, expected))
        with undetermined("5 rows"):
            assert_allclose(result.predict_survival(new, 1), smaller.predict_survival(new, 1), 1e-6)
    assert_allclose(found, expected, 1e-5)


def test_averaged_models_leave_them_out_too_and_warn_once():
    with pytest.warns(StepFormulaWarning, match="aliased in some models"):
        averaged = all_subsets("y ~ year + force(zone + state)", HOUSES).average()
    # With the column of 'ruin' left out, a ruin is priced as a good house.
    with pytest.warns(StepFormulaWarning, match="does not determine 1 row") as caught:
        ruin, good = averaged.predict({"year": 1980, "zone": "town", "state": ["ruin", "good"]})
    assert ruin == pytest.approx(good) and len(caught) == 1


def test_an_aliased_margin_of_an_interaction_does_not_bring_back_the_zero():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"unit": np.arange(40) // 10, "x": rng.normal(size=40)})
    data = data.assign(site=np.where(data.unit < 2, "a", "b"), y=data.x * data.unit + data.unit)
    new = pd.DataFrame({"unit": [0], "site": "b", "x": 1.0})
    found = []
    for shift in (0, 2000):
        result = full("y ~ C(unit) + x * site", data.assign(x=data.x + shift))
        with undetermined("1 row"):
            found.append(result.predict(new.assign(x=new.x + shift)))
    assert_allclose(*found)


@pytest.mark.filterwarnings("ignore:predict. the fit does not determine")
def test_a_dependency_that_differs_by_stratum_leaves_the_curves_as_they_are():
    data = collinear()[:-5].assign(site=np.arange(75) % 3)
    data["born"] = 10 * data.site - data.u
    result = full("Surv(time, dead) ~ u + born + strata(site)", data)
    smaller = full("Surv(time, dead) ~ u + strata(site)", data)
    assert_allclose(result.predict_survival(data, 1), smaller.predict_survival(data, 1), 1e-6)


def test_the_summary_has_no_test_of_what_cannot_be_estimated():
    result = full("y ~ year + zone + state", HOUSES)
    lines = {name: cells for name, *cells in result.summary().tables[1].data[1:]}
    tested = [name for name, cells in lines.items() if cells[1:] != ["not estimable", *[""] * 4]]
    assert tested == ["state[T.ok]", "year"]
    assert str(result).count("not estimable") == 4


@pytest.mark.parametrize(
    ("response", "family", "marked"),
    [("grade", "multinomial", 6), ("grade", "ordinal", 3), ("Surv(time, dead)", None, 6)],
)
def test_every_table_of_every_kind_is_marked(response, family, marked):
    summary = full(f"{response} ~ u + v + total", collinear()[:-5], family=family).summary()
    assert sum(table.as_text().count("not estimable") for table in summary.tables) == marked


@pytest.mark.slow
def test_an_aliased_model_with_an_absorbed_factor_needs_no_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"firm": np.arange(800) % 200, "x": rng.normal(1000, 1, 800)})
    data["site"] = np.where(data.firm % 2, "a", "b")
    data["y"] = (data.x - 1000) * (data.site == "a") + rng.normal(size=800)
    result = full("y ~ force(C(firm)) + x * site", data)
    expected = sm.OLS.from_formula("y ~ C(firm) + x + I(x * (site == 'b'))", data).fit()
    summary = str(result.summary())
    result.remove_data()
    assert_allclose(result.predict(data), expected.fittedvalues, atol=1e-6)
    assert str(result.summary()) == summary
    with undetermined("1 row"):
        result.predict(data[:1].assign(site="a"))


@pytest.mark.parametrize("shift", [0, 2000])
def test_a_margin_that_is_only_spanned_does_not_bring_back_the_zero(shift):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"unit": np.arange(50) // 10, "x": rng.normal(size=50)})
    data["site"] = np.where(data.unit < 2, "a", "b")
    data["y"] = data.unit + 3 * data.x * (data.site == "b") + rng.normal(size=50) / 10
    fitted, new = data[:40], data[40:]
    centred = f"I((x - {fitted.x.mean()}) * (site == 'b'))"
    refit = sm.OLS.from_formula(f"y ~ C(unit) + x + {centred}", fitted).fit()
    expected = sum(refit.predict(new.assign(unit=unit)) for unit in range(4)) / 4

    data = data.assign(x=data.x + shift)
    formula, options = "y ~ x * site + C(unit)", {"start": "x + C(unit)", "direction": "forward"}
    result = step(formula, data[:40], **options)
    assert result.selected == ["x", "x:site", "C(unit)"]
    with undetermined("10 rows"):
        assert_allclose(result.predict(data[40:], unseen="average"), expected)
    validated = cross_validate(formula, data, [(range(40), range(40, 50))], **options)
    assert validated.score == pytest.approx(((new.y - expected) ** 2).mean())


def test_an_absorbed_factor_spans_a_margin_as_its_columns_would():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"firm": np.arange(800) % 200, "x": rng.normal(1000, 1, 800)})
    data["site"] = np.where(data.firm % 2, "a", "b")
    data["y"] = (data.x - 1000) * (data.site == "a") + rng.normal(size=800)
    absorbed, plain = (step(f"y ~ x * site + force(C(firm{c}))", data) for c in ("", ", Sum"))
    assert_allclose(absorbed.predict(data), plain.fittedvalues, atol=1e-6)
    assert "full_reduction" not in vars(absorbed._problem.sample.absorption)
    for new in (data[:1].assign(site="a"), data[:1].assign(firm=-1)):
        with undetermined("1 row"):
            found, expected = (fit.predict(new, unseen="average") for fit in (absorbed, plain))
        assert_allclose(found, expected, atol=1e-6)
