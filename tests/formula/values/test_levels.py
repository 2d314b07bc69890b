"""The order of levels, and text that is not the factor it seems."""

import numpy as np
import pandas as pd
import pytest

from stepformula import StepFormulaError, StepFormulaWarning
from stepformula.formula.values.levels import Levels, sort_response_levels
from tests.formula.cases import GAP, ROWS, assert_same_fit, full, ols, sample


@pytest.mark.parametrize(
    "in_r",  # levels(factor(...)) in an English locale
    [
        ["no", "Yes"],
        ["No", "yes"],
        ["alive", "DEAD"],
        ["échec", "succès"],
        ["a", "A"],
        ["-", "+"],
        ["<=50K", ">50K"],
    ],
)
def test_a_response_is_sorted_as_in_r(in_r):
    assert sort_response_levels(Levels(sorted(in_r))) == in_r


def test_a_response_keeps_an_order_that_was_declared():
    assert sort_response_levels(Levels(["Yes", "no"], declared=["Yes", "no"])) == ["Yes", "no"]


def with_levels(levels):
    return sample().assign(v=np.resize(np.array(levels, dtype=object), ROWS))


@pytest.mark.parametrize(
    "mark",
    [
        *(
            "-",
            "--",
            "—",
            " – ",
            "..",
            "…",
            "*",
            "N.A.",
            "na",
            "NA",
            "n. a.",
            "n.d.",
            "\\N",
            "(blank)",
        ),
        *("#VALUE!", "#DIV/0!", "#NAME?", "#N/A", "#¡VALOR!", "#NV", "####", "Err:502"),
    ],
)
def test_a_mark_for_a_missing_value_is_named(mark):
    with pytest.warns(StepFormulaWarning, match="looks like a missing value") as caught:
        full("y ~ v", with_levels(["a", "b", mark]))
    assert repr(mark) in str(caught[0].message)


@pytest.mark.parametrize(
    "levels",
    [
        ["-", "+"],
        ["*", "**", "***"],
        ["NA", "EU", "AS"],
        ["Na", "Ca", "Mg"],
        ["ND", "SD", "#1a"],
        ["24-", "25+"],
        ["<25", "25-34", ">34"],
        ["0-", "15-", "45-"],
        ["0", "1", "2", "3+"],
        [f"{number}k" for number in range(50)],
    ],
    ids=lambda levels: levels[0],
)
def test_labels_that_are_neither_gaps_nor_numbers(levels):
    data = with_levels(levels)
    assert_same_fit(full("y ~ v", data), ols("y ~ v", data))


@pytest.mark.parametrize(
    "levels",
    [
        ["12-", "7", "30"],
        ["<0.5", "0.7", "1.9"],
        ["1", "2", "5", "3+"],
        ["4", "5", "-", "-", "-"],
        [f"{number}kg" for number in range(20)],
        [f"{number**2}k" for number in range(20)],
    ],
    ids=lambda levels: levels[0],
)
def test_numbers_with_signs_or_units_are_refused(levels):
    with pytest.raises(StepFormulaError, match="mostly numbers"):
        full("y ~ v", with_levels(levels))


@pytest.mark.parametrize(
    ("contrast", "without"),
    [
        ("Sum(1)", "Sum('p')"),
        ("Sum(-2)", "Sum('r')"),
        ("Treatment(-2)", "Treatment('r')"),
        ("Poly([0, 1, 2, 8, 9])", "Poly([1, 2, 8])"),
    ],
)
def test_a_contrast_counts_the_unused_categories(contrast, without):
    data = sample().assign(v=pd.Categorical(sample().a, ["never", "p", "q", "r", "nor"]))
    expected = ols(f"y ~ C(a, {without})", data)
    for source in (data, [data[:2], data[2:]]):
        assert_same_fit(full(f"y ~ C(v, {contrast})", source), expected, names=False)


def test_a_contrast_counts_a_level_whose_rows_are_dropped():
    data = sample().assign(a=sample().a.mask(GAP, "lost"), y=sample().y.mask(GAP))
    expected = ols("y ~ C(a, Sum('p'))", sample()[~GAP])
    for source in (data, [data[:40], data[40:]]):
        assert_same_fit(full("y ~ C(a, Sum(1))", source), expected, names=False)
