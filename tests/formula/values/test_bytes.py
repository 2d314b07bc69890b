"""A table of bytes, as read_sas gives, is read as the same table of text."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from patsy import Treatment

from stepformula import StepFormulaError, StepFormulaWarning, cross_validate, step
from stepformula.formula.values.columns import read_factor
from tests.formula.cases import GAP, assert_same_fit, full, ols, sample

TEXT = sample().assign(a=sample().a.replace("r", "é"))
BYTES = TEXT.assign(a=TEXT.a.str.encode("utf-8"), b=TEXT.b.str.encode("utf-8"))
CODES = {b"p": 1.0, b"q": 0.0, "é".encode(): 0.0}


def as_arrow(data):
    return pytest.importorskip("pyarrow").table(data)


CONTAINERS = {
    "objects": lambda: BYTES,
    "latin-1": lambda: BYTES.assign(a=TEXT.a.str.encode("latin-1")),
    "half text": lambda: pd.concat([BYTES[:40], TEXT[40:]]),
    "categorical": lambda: BYTES.astype({"a": "category", "b": "category"}),
    "numpy": lambda: {name: np.array(values.tolist()) for name, values in BYTES.items()},
    "polars": lambda: pytest.importorskip("polars").DataFrame(BYTES.to_dict("list")),
    "arrow": lambda: as_arrow(BYTES),
    "arrow-backed": lambda: as_arrow(BYTES).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_gives_the_fit_of_the_text(container):
    data = CONTAINERS[container]()
    formula = "y ~ C(a, Treatment('q')) + b + I(a != 'é'):x + I(a %in% c('p', 'é')):z"
    result = full(formula, data, subset="b == 'u' | x > 2")
    expected = full(formula, TEXT, subset="b == 'u' | x > 2")
    assert_same_fit(result, expected)
    assert_allclose(result.predict(TEXT), expected.predict(TEXT))
    assert_allclose(expected.predict(data), expected.predict(TEXT))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [object, "category"])
def test_chunks_of_bytes_and_of_text_agree(kind):
    chunks = [part.astype({"a": kind}) for part in (BYTES[:40], TEXT[40:])]
    formula = "y ~ a + as.numeric(factor(a)):x + paste0(a, b):z"
    assert_same_fit(full(formula, chunks), full(formula, TEXT))
    binomial = full("b ~ a + x", chunks, family="binomial")
    assert_same_fit(binomial, full("b ~ a + x", TEXT, family="binomial"))


def test_the_events_of_a_cox_model():
    dead = [letter.encode() for letter in "YNYNYYNY"]
    data = {"t": np.arange(1, 9), "x": [3, 1, 2, 5, 4, 1, 0, 2], "dead": dead}
    assert full("Surv(t, dead != 'N') ~ x", data).params["x"] == pytest.approx(0.316636, abs=1e-6)


def test_classes_strata_clusters_and_groups():
    mixed = CONTAINERS["half text"]()
    assert full("a ~ x", BYTES, family="multinomial").predict(TEXT).columns.tolist() == [*"épq"]
    cox = "Surv(y, k > 1) ~ x + strata(a)"
    assert_same_fit(full(cox, mixed), full(cox, TEXT))
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "a"}}
    assert_same_fit(full("y ~ x", mixed, **clustered), full("y ~ x", TEXT, **clustered))
    found, expected = (
        cross_validate("y ~ x", data, 3, groups="a", random_state=0) for data in (mixed, TEXT)
    )
    pd.testing.assert_frame_equal(found.folds, expected.folds)


@pytest.mark.parametrize(
    "term",
    [
        "I(a == b'p')",
        "I(a == first)",
        "I(BYTES.a == 'p')",
        "a.isin([b'p'])",
        "a.map(CODES)",
        "a.map({b'p': 1}).fillna(0)",
        "I(a.str.decode('utf-8') == 'p')",
        "a.map(lambda cell: cell.decode() == 'p')",
        "by_literal(a)",
        "by_table(a)",
        "by_text(a)",
    ],
)
def test_formulas_that_were_written_for_bytes_keep_their_meaning(term):
    names = {
        "first": b"p",
        "BYTES": BYTES,
        "CODES": CODES,
        "by_literal": lambda values: values == b"p",
        "by_table": lambda values: values.map(CODES),
        "by_text": lambda values: values == "p",
    }
    result = step(f"y ~ force({term})", BYTES, eval_env=names)
    assert_same_fit(result, ols("y ~ I(a == 'p')", TEXT), names=False)


def test_a_reference_level_may_be_bytes():
    second = Treatment(b"q")  # noqa: F841
    expected = ols("y ~ C(a, Treatment('q'))", TEXT)
    for term in ("C(a, Treatment(b'q'))", "C(a, second)", "relevel(a, b'q')"):
        result = pickle.loads(pickle.dumps(full(f"y ~ {term}", BYTES)))
        assert_same_fit(result, expected, names=False)
        assert_allclose(result.predict(TEXT), expected.fittedvalues)


def test_levels_that_were_saved_as_bytes_match_text():
    factor = read_factor(pd.Series(["q", "p", None]), "a")
    assert factor.codes_in([b"q", b"p"]).tolist() == [0, 1, -1]


def test_bytes_in_no_encoding_stay_different_levels():
    data = TEXT.assign(a=TEXT.a.map({"p": b"a\x81", "q": b"b\x8d\xff", "é": b"c\xff"}))
    assert_same_fit(full("y ~ a", data), ols("y ~ a", TEXT), names=False)


def test_bytes_get_the_checks_of_text():
    with pytest.warns(StepFormulaWarning, match="'a' has '', which counts as a level"):
        full("y ~ a", BYTES.assign(a=BYTES.a.mask(GAP, b"")))
    with pytest.raises(StepFormulaError, match="compares the number 1 with text"):
        full("y ~ I(a == 1)", BYTES)
