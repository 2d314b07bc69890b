import numpy as np
import patsy
import pytest

from stepformula import StepFormulaError
from stepformula.formula.formula import read_formula

NAMES = list("abcde")


def read(text):
    columns = {name: name for name in ["y", *NAMES]}
    return read_formula(text, columns, {}, [], force=None, exclude=None, hierarchy=True)


def random_terms(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return str(rng.choice([*NAMES, "np.log(a)", "C(b)", "I(c + d)"]))
    operator = rng.choice(["+", "+", "+", "-", "*", "/", ":", "**"])
    left, right = (random_terms(rng, depth - 1) for _ in range(2))
    if operator == "**":
        return f"({left} + {right} + a + e) ** {rng.integers(1, 4)}"
    left, right = (f"({part})" if rng.random() < 0.5 else part for part in (left, right))
    return f"{left} {operator} {right}"


@pytest.mark.slow
def test_random_formulas_have_patsys_terms_in_patsys_order():
    rng = np.random.default_rng(0)
    for _ in range(500):
        before = rng.choice(["", "", "0 + ", "1 + ", "-1 + "])
        after = rng.choice(["", "", " - 1", " + 0", " + 1", " - 0"])
        text = f"y ~ {before}{random_terms(rng, 3)}{after}"
        expected = patsy.ModelDesc.from_formula(text).rhs_termlist
        for spelling in (text, text.replace("**", "^")):
            formula = read(spelling)
            assert formula.labels == [term.name() for term in expected if term.factors], text
            assert formula.intercept == (patsy.INTERCEPT in expected), text


@pytest.mark.parametrize(
    ("text", "labels", "intercept"),
    [  # as terms() gives them in R 4
        ("y ~ a + b %in% a", ["a", "b:a"], True),
        ("y ~ a %in% (b + c)", ["a:b:c"], True),
        ("y ~ a + -1", ["a"], False),
        ("y ~ a + (b - 1)", ["a", "b"], False),
        ("y ~ (. - b - c - d - e)^2", ["a"], True),
        ("y ~ a +\n    b", ["a", "b"], True),
        ("y ~ a:b + b:a - a", ["a:b"], True),
    ],
)
def test_r_algebra(text, labels, intercept):
    assert (read(text).labels, read(text).intercept) == (labels, intercept)


def test_spellings_of_one_variable_are_one_term():
    assert read("y ~ log(a) + np.log( a ) + log(`a`)").labels == ["log(a)"]
    assert read("y ~ I(a^2) + I(a**2) + I((a)^2) - I(b^2)").labels == ["I(a ** 2)"]
    assert len(read("y ~ I(a - b) + I(b - a) + I(a + b) + I(a - 1) + I(a - 2)").labels) == 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + b", "needs a response"),
        ("~ a", "needs a response"),
        ("y ~ a +", "term is missing"),
        ("y ~ a ~ b", "'~' is not expected"),
        ("y ~ (a + b", "never closed"),
        ("y ~ a + b)", "closes nothing"),
        ("y ~ `a", "quote is never closed"),
        ("y ~ a b", "Join terms with '\\+'"),
        ("y ~ a, b", "not with commas"),
        ("y ~ 'a'", "back-ticks, not in quotes"),
        ("y ~ a^2", r"write I\(x\^2\)"),
        ("y ~ (a + b)^1.5", "whole number"),
        ("y ~ 2 * a", r"arithmetic in I\("),
        ("y ~ -a + b", "nothing to remove"),
        ("y ~ (a + b - 1)^2", "outside the brackets"),
        ("y ~ a + y", "is the response"),
        ("y ~ a + 1 | b", "a random term is in every model"),
        ("y ~ data$a", "without its table"),
        ("y ~ log(.)", "dot stands for terms"),
        ("y ~ lgo(a)", "no function 'lgo'. Did you mean 'log'"),
        ("y ~ log(id)", "'id' is not a column"),
        ("y ~ I(a * T)", "'T' is not a column"),
        ("y ~ total", "Its columns are 'y', 'a'"),
        ("y ~ a:offset(b)", "can only be added"),
        ("y ~ log(force(a))", "whole terms"),
    ],
)
def test_mistakes_are_explained(text, message):
    with pytest.raises(StepFormulaError, match=message):
        read(text)


def test_an_error_points_at_its_place():
    with pytest.raises(ValueError) as caught:
        read("y ~ a + log(bb) + c")
    first, shown, carets = str(caught.value).splitlines()
    assert first == "formula: 'bb' is not a column of the data. Did you mean 'b'?"
    assert shown[carets.index("^") : len(carets)] == "bb"
