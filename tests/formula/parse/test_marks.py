"""The dot, the marks, and terms matched as terms."""

import pytest

from stepformula import StepFormulaError, StepFormulaWarning, step
from tests.formula.cases import assert_same_fit, full, ols, sample


def having(result, status):
    return result.status.index[result.status == status].tolist()


@pytest.mark.parametrize(
    ("dotted", "written"),
    [
        ("y ~ .", "y ~ x + z + k + a + b + w"),
        ("y ~ . - k - w", "y ~ x + z + a + b"),
        ("y ~ . - 1", "y ~ 0 + x + z + k + a + b + w"),
        ("y ~ .**2", "y ~ (x + z + k + a + b + w)**2"),
        ("y ~ (. - k - w - b)^2 - z:x", "y ~ x + z + a + x:a + z:a"),
        ("y ~ b * (. - b - k - w)", "y ~ b * (x + z + a)"),
        ("log(y) ~ .", "np.log(y) ~ x + z + k + a + b + w"),
        ("I(y / w) ~ .", "I(y / w) ~ x + z + k + a + b"),
        ("y ~ . + offset(log(w))", "I(y - np.log(w)) ~ x + z + k + a + b"),
    ],
)
def test_the_dot_is_the_other_columns(dotted, written):
    assert_same_fit(full(dotted, sample()), ols(written, sample()))


def test_the_dot_leaves_out_the_weights():
    data = sample()
    assert full("y ~ .", data, weights="w", freq_weights="k").selected == ["x", "z", "a", "b"]
    assert "w" not in full("y ~ .", data, weights=data.w[::-1]).status


@pytest.mark.parametrize("response", ["data.y", "data['y']", "target", "log(target)"])
def test_the_dot_leaves_out_a_response_that_is_reached_from_outside(response):
    data = sample()
    result = step(f"{response} ~ .", data, eval_env={"data": data, "target": data.y})
    assert list(result.status.index) == ["x", "z", "k", "a", "b", "w"]


def test_the_dot_warns_of_a_saved_index():
    data = sample().reset_index(names="Unnamed: 0")
    with pytest.warns(StepFormulaWarning, match="saved index"):
        step("y ~ .", data)
    assert "Unnamed: 0" not in step("y ~ . - `Unnamed: 0`", data).status


@pytest.mark.parametrize(
    ("formula", "forced", "excluded"),
    [
        ("y ~ force(b) + .", ["b"], []),
        ("y ~ . + force(b) + exclude(z)", ["b"], ["z"]),
        ("y ~ exclude(.) + force(k)", ["k"], ["x", "z", "a", "b", "w"]),
        ("y ~ force(.) + exclude(z + a)", ["x", "k", "b", "w"], ["z", "a"]),
        ("y ~ force(k + log(w)) + exclude(I(z^2)) + z", ["k", "log(w)"], ["I(z ** 2)"]),
        ("y ~ k * b + force(b:k) + z", ["k", "b", "k:b"], []),
        ("y ~ force(k * b) + z", ["k", "b", "k:b"], []),
        ("y ~ force(k) * b + z", ["k"], []),
        ("y ~ exclude(z) * a + x", [], ["z", "z:a"]),
    ],
)
def test_marks_and_arguments_are_the_same(formula, forced, excluded):
    data = sample()
    marked = step(formula, data)
    assert (having(marked, "forced"), having(marked, "excluded")) == (forced, excluded)
    assert_same_fit(marked, ols(marked.formula, data))
    plain = formula.replace("force", "").replace("exclude", "")
    for spell in (list, " + ".join):
        given = step(plain, data, force=spell(forced), exclude=spell(excluded))
        assert given.status.equals(marked.status)


def test_without_hierarchy_a_mark_reaches_its_own_term_alone():
    result = step("y ~ k * b + z * a", sample(), force="k:b", exclude="z", hierarchy=False)
    assert (having(result, "forced"), having(result, "excluded")) == (["k:b"], ["z"])
    assert "z:a" in result.selected


def test_removing_a_margin_does_not_block_the_interaction():
    assert step("y ~ z * a - z", sample()).selected == ["a", "z:a"]


@pytest.mark.parametrize(
    ("given", "label"),
    [
        ("x1", "x1"),
        ("x10", "x10"),
        ("b : a", "a:b"),
        ("np.log(x1)", "log(x1)"),
        ("I(x1^2)", "I(x1 ** 2)"),
        ("C(k)", "factor(k)"),
    ],
)
def test_terms_are_matched_as_terms(given, label):
    data = sample().rename(columns={"x": "x1", "w": "x10"})
    formula = "y ~ x1 + x10 + a:b + log(x1) + I(x1**2) + factor(k)"
    assert having(step(formula, data, force=given), "forced") == [label]
    assert having(step(formula, data, exclude=[given]), "excluded") == [label]
    assert step(formula, data, start=given, max_steps=0).selected == [label]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ force(x) + z", {"exclude": "x"}, "'x' cannot be both forced and excluded"),
        ("y ~ force(x:a) + x + exclude(a)", {}, "forces the terms that it contains"),
        ("y ~ force(x):a", {}, "around whole terms"),
        ("y ~ x + z", {"force": "xx"}, "force: 'xx' is not a term .* Did you mean 'x'"),
        ("y ~ x + z", {"exclude": "z + k"}, "exclude: 'k' is not a term"),
        ("y ~ x + z", {"force": "x:z"}, "'x:z' is not a term"),
        ("y ~ x + z", {"force": True}, "force: expected a term"),
    ],
)
def test_bad_marks(formula, options, message):
    with pytest.raises(StepFormulaError, match=message):
        step(formula, sample(), **options)
