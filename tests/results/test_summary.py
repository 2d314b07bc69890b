"""The tables and notes of `summary()`, and its export formats."""

import csv
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from statsmodels.iolib.summary import Summary

from stepformula import Moments, StepFormulaWarning, datasets, step
from tests.results.cases import (
    CASES,
    LINEAR,
    pair,
    same,
    sample,
    whole,
    with_empty_cell,
    without_rows,
)

NAME, LEVEL = "<b>x</b> & $y_1$, 5%", "\\input{z}^~#\n<i>"


def words(result):
    return " ".join(str(result.summary()).split())


@pytest.mark.parametrize("name", CASES)
def test_the_numbers_are_those_of_statsmodels(name):
    ours, theirs = pair(name)
    summary = ours.summary(alpha=0.1)
    assert isinstance(summary, Summary)
    header, *rows = summary.tables[1].data
    assert header[-2:] == ["[0.05", "0.95]"]
    assert [row[0] for row in rows] == theirs.params.index.tolist()
    shown = np.array([row[1:] for row in rows], dtype=float)
    expected = np.column_stack([theirs.params, theirs.bse, theirs.tvalues, theirs.conf_int(0.1)])
    same(np.delete(shown, 3, axis=1), expected, 6e-4)
    assert shown[:, 3] == pytest.approx(theirs.pvalues.to_numpy(), abs=6e-4)
    top = {row[at]: row[at + 1] for row in summary.tables[0].data for at in (0, 2)}
    figures = {"AIC:": "aic", "Log-Likelihood:": "llf", "Df Residuals:": "df_resid"}
    figures |= {"F-statistic:": "fvalue"} if name in LINEAR else {"Deviance:": "deviance"}
    for label, figure in figures.items():
        same(float(top[label]), getattr(theirs, figure), 6e-4)


def test_the_steps_are_the_published_ones():
    rows = step("y ~ .", datasets.hald(), f_enter=4).summary().tables[2].data[2:]
    assert [(row[1], row[2], row[4]) for row in rows] == [
        ("add", "x4", "22.80"),
        ("add", "x1", "108.22"),
        ("add", "x2", "5.026"),
        ("drop", "x4", "1.863"),
    ]


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex", "as_csv"])
def test_every_form_holds_the_notes(form):
    data = sample().assign(twin=lambda d: 2 * d.z)
    data.loc[["row 1", "row 2"], "x"] = np.nan
    data.loc["row 5", "w"] = 0
    result = step("y ~ force(z) + x + twin + exclude(t)", data, weights="w")
    text = " ".join(getattr(result.summary(), form)().replace("&#x27;", "'").split())
    for part in (
        "WLS",
        "Forced: 'z'.",
        "Excluded: 't'.",
        "Collinear: 'twin'.",
        "Rows dropped: 2 of 90, for missing values in 'x' (2).",
        "Rows of weight 0, which do not count: 1.",
        result.stop_reason,
        "ignore the selection",
        "inference()",
    ):
        assert part in text


def test_it_needs_no_rows():
    result = step("y ~ x * a + z", sample(), weights="w")
    assert str(without_rows(result).summary()) == str(result.summary())
    columns = sample()[["y", "x", "z", "u"]]
    from_moments = step("y ~ .", Moments.from_frame(columns))
    assert str(from_moments.summary()) == str(step("y ~ .", columns).summary())
    assert result._repr_html_() == result.summary().as_html()


@pytest.mark.parametrize(
    "levels, event", [([0, 1], "1"), ([False, True], "True"), (["no", "yes"], "'yes'")]
)
def test_the_event_is_named(levels, event):
    data = sample().assign(hit=lambda d: np.array(levels)[d.hit])
    text = words(step("hit ~ x", data, family="binomial"))
    assert f"The event is hit = {event}" in text and "selective_inference" not in text


def test_doubtful_fits_are_flagged():
    assert "1 aliased column" in words(whole("y ~ a * b", with_empty_cell()))
    with pytest.warns(StepFormulaWarning, match="separated"):
        result = step("I(x > 0) ~ u + I(2 * x)", sample(), family="binomial")
    assert "the response is separated" in words(result)


def test_degenerate_models_have_a_summary():
    data = sample()
    assert "(no coefficients)" in words(step("y ~ 0 + x", data, max_steps=0))
    assert len(step("y ~ x", data, max_steps=0).summary().tables) == 2
    assert "R-squared: 1.000" in words(step("y ~ x + z", data.assign(y=data.x * 2)))
    assert "(uncentred)" in words(pair("no intercept")[0])


def odd_result():
    data = sample()
    data = data.assign(a=data.a.replace("q", LEVEL), **{NAME: data.x, f"{NAME}!": data.y})
    return step(f"`{NAME}!` ~ `{NAME}` + force(a)", data)


@pytest.mark.parametrize("bridged", [False, True])
def test_names_and_levels_are_escaped(bridged):
    result = odd_result().to_statsmodels() if bridged else odd_result()
    summary = result.summary()
    page = ElementTree.fromstring(f"<div>{summary._repr_html_()}</div>")
    tags = {element.tag for element in page.iter()}
    assert tags <= {"div", "table", "caption", "tr", "th", "td", "p", "br", "span"}
    assert f'Q("{NAME}")' in ["".join(cell.itertext()) for cell in page.iter("th")]

    latex = summary._repr_latex_()
    assert r"\textless{}b\textgreater{}x\textless{}/b\textgreater{} \& \$y\_1\$, 5\%" in latex
    assert not re.search(r"(?<!\\)[#$%_^~<>|]|\\input", latex)
    for body in re.findall(r"\\toprule\n(.*?)\\bottomrule", latex, re.DOTALL):
        assert len({row.count(" & ") for row in body.splitlines() if row != r"\midrule"}) == 1


def test_a_level_is_escaped_in_text_and_csv():
    data = sample()
    summary = whole("y ~ a", data.assign(a=data.a.replace("r", 'z,"\n<i>'))).summary()
    assert 'a[T.z,"\\n<i>]' in str(summary) and "&lt;i&gt;" in summary.as_html()
    rows = list(csv.reader(summary.tables[1].as_csv().splitlines(keepends=True)))
    assert rows == summary.tables[1].data


def test_long_names_wrap_and_lose_nothing():
    name = "_".join(["household_income_per_person"] * 6)
    text = str(step(f"y ~ {name}", sample().rename(columns={"x": name})).summary())
    assert max(map(len, text.splitlines())) <= 120
    lines = text.splitlines()
    first = next(at for at, line in enumerate(lines) if line.startswith("household"))
    assert "".join(line.split()[0] for line in lines[first : first + 4]).startswith(name)


def test_a_long_path_shows_its_ends():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 121))).add_prefix("v")
    result = step("v0 ~ .", data, direction="forward", f_enter=0)
    steps = [row[0] for row in result.summary().tables[2].data[1:]]
    assert steps == [*map(str, range(21)), "...", *map(str, range(101, 121))]
    assert "(80 more)" in words(result) and "All 120 steps are in history" in words(result)


@pytest.mark.parametrize("alpha", [0, 1, 95, "0.05"])
def test_a_bad_level_is_refused(alpha):
    with pytest.raises(ValueError, match="alpha"):
        pair("numeric")[0].summary(alpha)
