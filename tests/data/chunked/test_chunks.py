"""Chunks give the result of the same rows in memory, wherever their bounds fall."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from stepformula import (
    StepFormulaError,
    StepFormulaWarning,
    Stepper,
    all_subsets,
    best_subsets,
    step,
)
from tests.data.cases import assert_same, awkward, split

DATA = awkward()


def csv(text, size, **options):
    return lambda: pd.read_csv(io.StringIO(text), chunksize=size, **options)


@pytest.mark.parametrize("weights", [{}, {"weights": "w", "freq_weights": "n"}])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ .",
        "y ~ x * g + h * flag + I(z**2) + far",
        "y ~ 0 + g + x:g + h",
        "y ~ g:h + C(k):x + offset(u)",
        "y ~ C(g, Sum) * x + C(k, Poly) + C(h, Treatment('q'))",
        "y ~ C(g, Helmert) * C(k, Diff) + C(h, levels=['q', 'p'])",
        "flag ~ x + g + log(z + 2.5)",
        "y ~ center(x) * g + standardize(far) + poly(z, 3)",
        "center(y) ~ scale(I(center(z)**2)) + bs(x, knots=[-1, 0, 1]) + cr(u, knots=[0]):h",
        "y ~ poly(k, 2) + poly(z, 2, raw=True) + I(x.fillna(0)) + I(g == 'c')",
    ],
)
def test_formulas(formula, weights):
    options = {"direction": "backward", "criterion": 0.5, **weights}
    chunks = [DATA[:0], DATA[:1], *split(DATA[1:], 149), pd.DataFrame()]
    found, expected = step(formula, lambda: iter(chunks), **options), step(formula, DATA, **options)
    assert_same(found, expected)
    new = DATA[DATA.w * DATA.n > 0].dropna().query("z > -2.5")
    for result in (found, pickle.loads(pickle.dumps(found))):
        pd.testing.assert_series_equal(
            result.predict(new), expected.predict(new), rtol=1e-9, atol=1e-9
        )


def test_against_statsmodels():
    frame = DATA.dropna().query("w > 0")
    found = step("y ~ force(x * g + center(z))", split(frame, 70), weights="w")
    expected = smf.wls("y ~ x * g + center(z)", frame, weights=frame.w).fit()
    for name in ("params", "bse"):
        pd.testing.assert_series_equal(getattr(found, name), getattr(expected, name), rtol=1e-9)
    assert found.llf == pytest.approx(expected.llf, rel=1e-12)


@pytest.mark.parametrize("seed", range(24))
def test_sorted_rows_with_empty_cells_and_aliases(seed):
    """Sorted, each chunk has its own few levels, and some chunks have fewer rows than columns."""
    rng = np.random.default_rng(seed)
    frame = awkward(240, seed).dropna()
    cells = rng.random((4, 4)) < 0.3
    frame = frame[~cells[pd.factorize(frame.g)[0], frame.k]]
    frame = frame.sort_values(list(rng.permutation(["g", "k", "h"])[:2]))
    frame = frame.assign(both=frame.x + frame.z, same=0.1, nested=frame.g + frame.h)
    formula = [
        "y ~ g * C(k) + x + z + both + same",
        "y ~ x * g * C(k)",
        "y ~ 0 + C(g, Sum) * C(k, Sum) + same",
        "y ~ nested + g + h + x:nested",
    ][seed % 4]
    options = {"start": "full", "engine": ["auto", "qr", "sweep"][seed % 3], "weights": "w"}
    found = step(formula, split(frame, int(rng.integers(7, 60))), **options)
    assert_same(found, step(formula, frame, **options))


@pytest.mark.parametrize(
    "term", ["standardize(t)", "poly(t, 3)", "scale(u, center=False)", "scale(u, False, ddof=1)"]
)
def test_transforms_keep_their_digits_beside_a_large_mean(term):
    frame, formula = DATA.assign(t=1.7e9 + DATA.z), f"y ~ force({term})"
    assert_same(step(formula, split(frame, 50)), step(formula, frame))


def test_nearly_dependent_columns_keep_their_digits():
    x = np.arange(21.0)
    frame = pd.DataFrame({f"x{k}": x**k for k in range(1, 6)})
    frame["y"] = 1 + frame.sum(axis=1)  # NIST's Wampler1, whose coefficients are all 1
    np.testing.assert_allclose(step("y ~ force(.)", split(frame, 8)).params, 1, rtol=1e-8)


def test_more_columns_than_rows():
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 80))).rename(columns={0: "y"})
    assert_same(*(step("y ~ .", data, max_terms=5) for data in (split(frame, 7), frame)))


def test_entry_points_and_tables():
    formula, chunks = "y ~ x * g + z + h", split(DATA, 200)
    assert Stepper(formula, chunks).step().term == Stepper(formula, DATA).step().term
    for search in (all_subsets, best_subsets):
        pd.testing.assert_frame_equal(
            *(search(formula, d).table for d in (chunks, DATA)), rtol=1e-9
        )
    found, expected = step(formula, chunks), step(formula, DATA)
    pd.testing.assert_frame_equal(found.anova(), expected.anova(), rtol=1e-9)
    assert f"{expected.params['x']:.4f}" in str(found.summary())
    with pytest.raises(StepFormulaError, match="resid needs the rows.*chunks"):
        _ = found.resid


def test_the_chunks_are_not_changed():
    chunks = [
        pd.DataFrame({"y": [1.0, 3, 2], "g": g}) for g in ([1, 1, 1], list("aab"), list("bba"))
    ]
    copies = [chunk.copy(deep=True) for chunk in chunks]
    step("y ~ g", chunks)
    for chunk, copy in zip(chunks, copies):
        pd.testing.assert_frame_equal(chunk, copy)


def test_missing_rows_are_judged_on_all_chunks():
    frame = DATA.copy()
    frame.loc[:19, "z"] = np.nan  # all of one chunk, but few of all
    assert_same(step("y ~ z + x", split(frame, 20)), step("y ~ z + x", frame))
    frame.loc[:99, "z"] = np.nan
    with pytest.warns(StepFormulaWarning, match=r"100 of 600 rows.*'z' \(100\)") as caught:
        step("y ~ center(z)", split(frame, 50))
    assert len(caught) == 1
    with pytest.raises(StepFormulaError, match="missing='raise'.* 100 rows"):
        step("y ~ z", split(frame, 50), missing="raise")
    with pytest.raises(StepFormulaError, match="'z' is missing throughout"):
        step("y ~ center(z)", split(frame.assign(z=np.nan), 50))


def test_text_is_judged_on_all_chunks():
    assert_same(step("y ~ x + g", split(DATA[-60:], 2)), step("y ~ x + g", DATA[-60:]))
    with pytest.raises(StepFormulaError, match="600 levels in 600 rows"):
        step("y ~ id", split(DATA.assign(id=[f"r{at}" for at in range(600)]), 200))
    twins = DATA.assign(h=np.where(DATA.index < 300, "p", "P"))
    with pytest.warns(StepFormulaWarning, match="differ only in case"):
        step("y ~ h", split(twins, 300))


def test_a_panel_whose_first_chunk_looks_like_identifiers():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"unit": [f"u{at}" for at in range(510)] * 2, "x": rng.normal(size=1020)})
    frame["y"] = frame.x + rng.normal(size=1020)
    found = step("y ~ force(unit + x)", split(frame, 510))
    within = frame[["x", "y"]] - frame.groupby("unit").transform("mean")
    assert found.params["x"] == pytest.approx(within.x @ within.y / (within.x @ within.x), rel=1e-9)
    with pytest.raises(StepFormulaError, match=r"only once.*C\(unit\)"):
        step("y ~ unit + x", iter(split(frame, 510)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ k + g + flag",
        "y ~ C(k) + I(g.str.upper())",
        "y ~ C(k.astype(str)) + x",
        "y ~ code + center(x)",
        "y ~ C(code) * x",
        "y ~ I(g.isna()) * x",
        "y ~ I(code == '1') + x",
    ],
)
def test_types_guessed_anew_for_each_chunk(formula):
    frame = DATA.astype({"k": "Int64", "flag": "boolean"})
    frame["code"] = np.where(frame.index < 60, "1", frame.h + frame.k.astype(str))
    frame.loc[[100, 101], "code"] = "1"
    frame.loc[300, ["k", "flag"]] = None  # integers become floats, and booleans objects
    frame.loc[30:59, "g"] = None  # text becomes floats
    text = frame.to_csv(index=False)
    whole = pd.read_csv(io.StringIO(text))
    assert len({str(chunk.dtypes.tolist()) for chunk in csv(text, 30)()}) >= 4
    options = {"direction": "backward", "criterion": 0}
    assert_same(step(formula, csv(text, 30), **options), step(formula, whole, **options))


def test_categories_that_differ_between_chunks():
    found = step("y ~ x * g", csv(DATA.to_csv(index=False), 100, dtype={"g": "category"}))
    assert_same(found, step("y ~ x * g", DATA))
    ordered = DATA.assign(g=pd.Categorical(DATA.g, ["d", "unused", "a", "c", "b"]))
    assert_same(step("y ~ x * g", split(ordered, 100)), step("y ~ x * g", ordered))


def later(**columns):
    """Chunks of which the last has other columns."""
    return [*split(DATA[:500], 250), DATA[500:].assign(**columns)]


@pytest.mark.parametrize(
    ("formula", "chunks", "message"),
    [
        ("y ~ z", later(z=["?", *map(str, range(99))]), r"'z' is mostly numbers.*'\?'"),
        ("y ~ log(k)", later(k="?"), r"'k' is not numeric.*chunk 3"),
        ("y ~ z", later(y="?"), r"response 'y' is text.*'\?'.*chunk 3"),
        ("y ~ k", later(k=True), "'k' is numeric in some chunks and a factor in others"),
        ("y ~ C(k)", later(k=["01", "x"] * 50), "'01' have lost their spelling.*dtype="),
        ("y ~ I(k == '01')", later(k=["01", "x"] * 50), "'01' have lost their spelling"),
        ("y ~ z", later(z=np.inf), "'z' has infinite values.*chunk 3"),
        ("y ~ x + z", [DATA, DATA, DATA.drop(columns="z")], "lacks 'z'.*chunk 3"),
        ("y ~ .", later(new=1.0), "chunk 3 has 'new', which the first chunk lacks"),
        ("y ~ bs(z, df=5)", later(), r"'bs\(z, df=5\)' cannot be learned in chunks.*knots="),
        ("y ~ cr(z, df=4, constraints='center')", later(), "cannot be learned in chunks"),
        ("y ~ bs(z, knots=[z.median()])", later(), "settings that are computed from the rows"),
        ("y ~ center(g)", later(), "needs numbers"),
        ("y ~ poly(k, 3)", later(), "less than the number of distinct values"),
        ("y ~ I(z - z.mean())", later(), "not computed from each row alone"),
        ("y ~ I(z.shift(1))", later(), "not computed from each row alone"),
        ("y ~ I(z.cumsum())", split(DATA[:20], 1), "not computed from each row alone"),
        ("y ~ I(z.shift(1))", split(DATA[:20], 2), "not computed from each row alone"),
        ("y ~ I(x.fillna(x.mean()))", later(), "not computed from each row alone"),
        ("y ~ I(x.ffill())", later(), "not computed from each row alone"),
        ("y ~ pd.qcut(z, 3)", later(), "needs all rows at once"),
        ("y ~ center(z / z.max())", later(), "not computed from each row alone"),
    ],
)
def test_refusals(formula, chunks, message):
    with pytest.raises(StepFormulaError, match=message):
        step(formula, chunks)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": DATA.w}, "weights: with chunks it must be the name of a column"),
        ({"freq_weights": np.ones(600)}, "freq_weights: with chunks it must be the name"),
        ({"family": "binomial"}, "only once.*a GLM is fitted by iteration"),
    ],
)
def test_options_are_refused_before_anything_is_read(options, message):
    chunks = iter(split(DATA, 100))
    with pytest.raises(StepFormulaError, match=message):
        step("y ~ x", chunks, **options)
    assert len(list(chunks)) == 6
