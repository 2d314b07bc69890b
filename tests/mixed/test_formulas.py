"""Reading random terms, and the answers to ones that cannot be fitted."""

import numpy as np
import pandas as pd
import pytest

from stepformula import StepFormulaWarning, step
from stepformula.errors import InputError
from tests.mixed.cases import fit_whole, pupils

DATA = pupils()


@pytest.mark.parametrize(
    ("written", "expanded"),
    [
        ("(1|school)", "(1 | school)"),
        ("(a | school)", "(1 + a | school)"),
        ("(a - 1 | school)", "(0 + a | school)"),
        ("(a + b || school)", "(1 | school) + (0 + a | school) + (0 + b | school)"),
        ("(1 | school/room/f)", "(1 | school) + (1 | school:room) + (1 | school:room:f)"),
        ("(1 | school:room) + (1 | room:school)", "(1 | school:room)"),
        ("(1 + (a > 0) | school)", "(1 + (a > 0) | school)"),
        ("(-1 + I(a > 0) | school)", "(0 + I(a > 0) | school)"),
        ("(b + I(a > 0) | school)", "(1 + b + I(a > 0) | school)"),
        ("(1 | b > 0)", "(1 | (b > 0))"),
    ],
)
def test_random_terms_expand_as_in_lme4(written, expanded):
    result = fit_whole(f"y ~ {written} + a", DATA)
    assert result.formula == f"y ~ a + {expanded}"
    assert fit_whole(result.formula, DATA).llf == result.llf


def test_a_dot_leaves_out_the_grouping_columns_but_not_the_slopes():
    result = fit_whole("y ~ . + (a | school:room)", DATA.drop(columns=["count", "event"]))
    assert result.selected == ["a", "b", "c", "f"]


@pytest.mark.parametrize("term", ["(a > 0 | b > 0)", "(a|b)", "I((a > 0) | (b > 0))"])
def test_a_logical_or_and_a_column_with_a_bar_are_still_terms(term):
    data = DATA.assign(**{"a|b": DATA.a})
    assert fit_whole(f"y ~ {term}", data).df_model == 1


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("a + 1 | school", "in brackets of its own"),
        ("a * (1 | school)", "in brackets of its own"),
        ("a + force((1 | school))", "is in every model"),
        ("(0 | school)", "has no effects"),
        ("( | school)", "needs both its sides"),
        ("(1 | 1)", "the groups go here"),
        ("(. | school)", "a dot cannot be inside"),
        ("(1 + offset(a) + b | school)", "offset.. cannot be inside"),
        ("(1 | skool)", "Did you mean 'school'"),
        ("(y | school)", "is the response"),
        ("(1 | one)", "only one group"),
        ("(1 | row)", "a group for each of the 240 rows"),
        ("(a | pair)", "240 random effects for 240 observations"),
        ("(one | school)", "slope that is constant"),
        ("(a + I(2 * a) | school)", "collinear with its other slopes"),
    ],
)
def test_a_random_term_that_cannot_be_fitted_is_refused(right, message):
    data = DATA.assign(one=1, row=np.arange(240), pair=np.arange(240) // 2)
    with pytest.raises(InputError, match=message):
        step(f"y ~ {right}", data)


def test_a_group_for_each_row_suits_counts_but_not_single_events():
    data = DATA.assign(row=np.arange(240))
    assert len(fit_whole("count ~ (1 | row)", data, family="poisson").random_effects) == 240
    with pytest.raises(InputError, match="a single trial"):
        step("event ~ (1 | row)", data, family="binomial")


def test_a_response_that_is_constant_within_groups():
    data = DATA.assign(z=DATA.groupby("school").y.transform("mean"))
    with pytest.raises(InputError, match="constant within its groups"):
        step("z ~ a + (1 | school)", data)
    with pytest.warns(StepFormulaWarning, match="no group has both outcomes"):
        step("(z > 0) ~ (1 | school)", data, family="binomial")


def test_a_fixed_term_that_spans_the_groups_is_warned_of():
    data = DATA.assign(name=DATA.school.str.upper())
    with pytest.warns(StepFormulaWarning, match="in a model with 'name'"):
        step("y ~ a + name + (1 | school)", data)


def test_a_term_that_leaves_no_residual_is_passed_over():
    with pytest.warns(StepFormulaWarning, match="leaves no residual variance"):
        assert step("z ~ a + (1 | school)", DATA.assign(z=2 * DATA.a)).selected == []


@pytest.mark.parametrize(("missing", "nobs"), [("drop", 232), ("indicator", 235)])
def test_a_row_without_a_group_is_dropped(missing, nobs):
    data = DATA.assign(school=DATA.school.mask(DATA.index < 5), a=DATA.a.mask(DATA.index > 236))
    result = fit_whole("y ~ a + (1 | school)", data, missing=missing)
    assert result.nobs == nobs
    assert result.llf == pytest.approx(
        fit_whole("y ~ a + (1 | school)", data[5:], missing=missing).llf
    )
    assert "'school' (5)" in str(result.summary())
    assert "would use them" not in str(result.summary())
    with pytest.raises(InputError, match="'school' .5."):
        step("y ~ a + (1 | school)", data, missing="raise")


def test_a_group_that_looks_like_a_missing_value_is_warned_of():
    with pytest.warns(StepFormulaWarning, match="counts as a group"):
        step("y ~ (1 | school)", DATA.assign(school=DATA.school.mask(DATA.index < 5, "")))


@pytest.mark.parametrize("dtype", [bool, int])
def test_a_bar_between_two_flags_is_warned_of(dtype):
    data = DATA.assign(p=DATA.a > 0, q=DATA.b > 0).astype({"p": dtype, "q": dtype})
    with pytest.warns(StepFormulaWarning, match="If you meant a logical 'or'"):
        step("y ~ c + (p | q)", data)


@pytest.mark.parametrize(
    "term",
    ["(I(a > 0) | school)", "(a > 0 || room)", "(room | I(a > 0))", "(I(a > 0) | room/count)"],
)
def test_an_or_with_a_column_of_groups_is_warned_of(term):
    with pytest.warns(StepFormulaWarning, match=r"For a random slope, write \(1 \+ "):
        step(f"y ~ b + {term}", DATA)


def test_a_polars_column_with_a_bar_is_a_term():
    table = pytest.importorskip("polars").DataFrame({"y": DATA.y.values, "a|b": DATA.a.values})
    assert fit_whole("y ~ (a|b)", table).aic == pytest.approx(fit_whole("y ~ a", DATA).aic)


@pytest.mark.parametrize("random", ["(1 | school/copy)", "(1 | school) + (a | school)"])
def test_two_intercepts_for_the_same_groups_are_warned_of(random):
    with pytest.warns(StepFormulaWarning, match="only the sum of their variances"):
        step(f"y ~ {random}", DATA.assign(copy=DATA.school))


@pytest.mark.parametrize("random", ["(a|school)", "(log(a + 9) || school)", "(1 | school/room)"])
def test_a_scope_may_repeat_the_random_terms_as_they_were_written(random):
    first = fit_whole(f"y ~ b + {random}", DATA)
    assert "f" in step(first, DATA, scope=f"~ b + f + {random}").selected


@pytest.mark.parametrize(
    ("column", "formula", "options", "advice"),
    [
        ("a", "y ~ a + (1 | school)", {}, "if the aim is to predict.$"),
        ("a", "event ~ a", {"family": "firth"}, "if the aim is to predict.$"),
        ("school", "y ~ a + (1 | school)", {}, "without its group"),
        ("school", "y ~ a + (1 | school)", {"missing": "indicator"}, "without its group"),
    ],
)
def test_the_advice_on_dropped_rows_is_what_would_work(column, formula, options, advice):
    data = DATA.assign(**{column: DATA[column].mask(DATA.index < 60)})
    with pytest.warns(StepFormulaWarning, match=advice):
        step(formula, data, **options)


def test_crossed_factors_past_the_limit_are_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers([9000, 5100, 100], size=(60_000, 3)), columns=[*"ghy"])
    with pytest.raises(InputError, match=r"'\(1 \| h\)' is crossed .* The limit is 5,000"):
        step("y ~ (1 | g) + (1 | h)", data)


@pytest.mark.parametrize("family", ["gamma", "negbin", "quasipoisson", "firth", "binomial(log)"])
def test_other_families_have_no_random_terms(family):
    with pytest.raises(InputError, match="cannot have random terms"):
        step("event ~ a + (1 | school)", DATA, family=family)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a", {"reml": False}, "reml is for a linear mixed model"),
        ("y ~ a", {"reduce_random": True}, "reduce_random is for"),
        ("count ~ a + (1 | school)", {"family": "poisson", "reml": True}, "reml is for"),
        ("y ~ a + (1 | school)", {"reml": "yes"}, "reml: expected True or False"),
        ("y ~ a + (1 | school)", {"test": "lr", "f_enter": 4}, "Satterthwaite's F"),
        ("y ~ a + (1 | school)", {"test": ("lr", "wald")}, "Give one test"),
        ("y ~ a + (1 | school)", {"force": "~ (1 | school)"}, "force: a random term"),
        ("y ~ a + (a | school)", {"exclude": "(1 + a | school)"}, "exclude: a random term"),
        ("y ~ a + (1 | school)", {"start": "~ a + (1 | room)"}, "that the formula lacks"),
        ("y ~ a + (1 | school)", {"scope": "~ . + (1 | room)"}, "the first model lacks"),
    ],
)
def test_an_option_that_does_not_apply_is_refused(formula, options, message):
    with pytest.raises(InputError, match=message):
        step(formula, DATA, **options)
