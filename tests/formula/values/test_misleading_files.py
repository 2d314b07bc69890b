"""Files as surveys and spreadsheets write them, whose levels or header are not what they seem."""

import io

import numpy as np
import pandas as pd
import pytest

from stepformula import StepFormulaError, StepFormulaWarning, step
from tests.formula.cases import ROWS, assert_same_fit, full, ols, sample


def with_categories(levels, ordered=False):
    values = np.resize(np.array(levels, dtype=object), ROWS)
    return sample().assign(v=pd.Categorical(values, levels, ordered))


def test_a_number_with_a_value_label_is_refused():
    file = io.BytesIO()
    data = sample().assign(age=np.resize(np.arange(60, 90), ROWS))
    data.to_stata(file, write_index=False, value_labels={"age": {89: "89 or older"}})
    data = pd.read_stata(io.BytesIO(file.getvalue()))
    as_text = data.assign(age=data.age.cat.rename_categories(str))
    for source in (data, as_text, [data[:40], data[40:]]):
        with pytest.raises(StepFormulaError, match="'age' .* mostly numbers.*'89 or older'"):
            full("y ~ age", source)
    assert full("y ~ C(age)", data).df_model == 29


@pytest.mark.parametrize(
    "levels",
    [
        list(range(20)),
        [str(number) for number in range(20)],
        [*map(str, range(1001, 1020)), "Other"],
        [0, 1, 2, "3+"],
        ["Disagree", 2, 3, 4, 5, 6, "Agree"],
        list(pd.interval_range(0, 20)),
        ["None", "Brick", "Don't know"],
        ["-", "+"],
    ],
    ids=lambda levels: str(levels[-1]),
)
def test_categories_that_are_meant(levels):
    data = with_categories(levels)
    assert_same_fit(full("y ~ v", data), ols("y ~ v", data), names=False)


def test_a_stray_full_stop_is_named():
    with pytest.warns(StepFormulaWarning, match=r"a full stop.*'north', 'north\.'"):
        full("y ~ v", with_categories(["north", "north.", "south"]))


@pytest.mark.parametrize("mark", ["?", ""])
@pytest.mark.parametrize(
    ("formula", "family", "role"),
    [
        ("y ~ {}", None, "level"),
        ("{} ~ x", "multinomial", "class"),
        ("Surv(y, k > 1) ~ x + strata({})", None, "stratum"),
    ],
)
def test_a_mark_for_a_missing_value_is_named(formula, family, role, mark):
    data = with_categories(["low", "high", mark])
    sources = [data, data.astype({"v": object})]
    for source in sources if role == "stratum" else [*sources, [data[:40], data[40:]]]:
        if role == "class" and isinstance(source, list):
            source = [part.assign(v=part.v.where(part.v != "low", "high")) for part in source]
            family = "binomial"
        with pytest.warns(StepFormulaWarning, match="looks like a missing value") as caught:
            full(formula.format("v"), source, family=family)
        assert len(caught) == 1
        assert f"has {mark!r}" in str(caught[0].message)
        assert full(formula.format("C(v)"), source, family=family).nobs == ROWS


@pytest.mark.parametrize(
    "answer",
    [
        "Don't know",
        "DON’T KNOW",
        "Refused",
        "8. Do not know",
        "(VOL) Refused",
        "Don't know/Refused",
        "Prefer not to say",
        "No answer",
        "Not applicable",
        "DK",
    ],
)
def test_a_class_that_is_no_answer_is_named(answer):
    data = with_categories(["Poor", "Fair", "Good", answer], ordered=True)
    for family in ("ordinal", "multinomial"):
        with pytest.warns(StepFormulaWarning, match="looks like no answer") as caught:
            full("v ~ x", data, family=family)
        assert repr(answer) in str(caught[0].message)
    assert full("C(v) ~ x", data, family="ordinal").nobs == ROWS
    assert full("v ~ x", data, family="ordinal", subset=data.v != answer).nobs == 60


@pytest.mark.parametrize(
    "classes",
    [
        ["None", "Some", "Marked"],
        ["No", "Never", "Other", "Neither agree nor disagree"],
        ["Accepted", "Refused"],
        ["DK", "FI", "SE"],
        ["Lowest", *range(1, 10), "Highest"],
    ],
    ids=lambda classes: classes[0],
)
def test_classes_that_are_meant(classes):
    assert full("v ~ x", with_categories(classes), family="multinomial").nobs == ROWS


@pytest.mark.parametrize(
    "title",
    [
        "Yield by x in 2024",
        "Yield by x in 2024,,",
        "Results,,\n,,",
        ",,",
        "Report,,2024",
        "Results",
    ],
)
def test_a_title_above_the_header_is_told_of_skiprows(title):
    data = pd.read_csv(io.StringIO(f"{title}\ny,x,z\n1,2,3\n2,3,5\n4,4,4\n"))
    with pytest.raises(StepFormulaError, match="'y' is not a column.*skiprows="):
        full("y ~ x", data)


@pytest.mark.parametrize(
    ("header", "advice"), [("y;x;z", "sep="), (",Y,x", "Did you mean 'Y'"), (",x", "Its columns")]
)
def test_other_headers_are_not_taken_for_a_title(header, advice):
    with pytest.raises(StepFormulaError, match=advice) as caught:
        full("y ~ x", pd.read_csv(io.StringIO(f"{header}\n")))
    assert "skiprows" not in str(caught.value)


@pytest.mark.parametrize(
    "response",
    ["factor(y, levels=['Poor', 'Good', 'Refused'])", "ordered(y)", "cbind(a, b, Refused)"],
)
def test_no_answer_is_named_however_the_classes_are_ordered(response):
    classes = pd.Categorical.from_codes([0, 1, 2] * 4, ["Poor", "Good", "Refused"], ordered=True)
    data = pd.DataFrame({"y": classes, "a": 1, "b": 2, "Refused": 1})
    with pytest.warns(StepFormulaWarning, match="'Refused', which looks like no answer"):
        step(f"{response} ~ 1", data, family="ordinal")


def test_numbers_as_text_categories_beside_no_answer():
    ages = pd.Categorical(["Don't know", *map(str, range(18, 37))] * 3)
    with pytest.warns(StepFormulaWarning, match="mostly numbers.*factor of 20 levels"):
        step("y ~ age", pd.DataFrame({"y": np.sin(np.arange(60)), "age": ages}))
