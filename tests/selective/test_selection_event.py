"""The truncation sets against reruns of `step`, on a grid and on both sides of every boundary."""

import numpy as np
import pytest

from stepformula import step
from tests.selective.cases import FACTORS, NUMERIC, disagreements, frame, shifts, truncation_sets

GRID = [-900, -40, -9, -5.5, -3.3, -1.7, -0.6, 0, 0.4, 1.5, 3.1, 7, 30, 900]
RULES = [
    {},
    {"criterion": "aicc"},
    {"criterion": "bic"},
    {"criterion": "cp"},
    {"criterion": "adjr2"},
    {"criterion": 1.3},
    {"f_enter": 2.5, "f_remove": 2},
    {"p_enter": 0.15, "p_remove": 0.2},
]


def check(formula, data, options, most=2, circles=(-2.2,)):
    found = [disagreements(formula, data, options, GRID, most)]
    found += [disagreements(formula, data, options, GRID[5:9], 1, centre) for centre in circles]
    assert found[0][1] > 0
    assert [wrong for wrong, _ in found if wrong] == []


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["both", "forward", "backward"])
@pytest.mark.parametrize("rule", RULES, ids=str)
def test_every_rule_with_factors_and_interactions(rule, direction):
    check(FACTORS, frame(RULES.index(rule), rows=90), {**rule, "direction": direction})


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"f_enter": 2},
        {"force": "x4"},
        {"start": "x2 + x3"},
        {"start": "full", "max_terms": 2},
        {"start": "full", "max_terms": 2, "f_enter": 1},
        {"max_terms": 1},
        {"max_steps": 2},
        {"tolerance": 0.7, "criterion": 0.5},
        {"weights": "w"},
        {"freq_weights": "k", "criterion": "bic"},
        {"max_vif": 1.4, "criterion": 0.5},
        {"p_enter": 0.2, "test": "wald"},
        {"engine": "qr"},
    ],
    ids=str,
)
def test_options_for_every_coefficient(options):
    check(NUMERIC, frame(11), options, most=None)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [{}, {"criterion": "adjr2"}, {"p_enter": 0.2}], ids=str)
@pytest.mark.parametrize("formula", ["y ~ 0 + x0 + x1 + a + b", "y ~ x0 + a + b + a:b + x0:a"])
def test_terms_that_share_columns(formula, rule):
    check(formula, frame(11), {**rule, "hierarchy": False})


@pytest.mark.slow
@pytest.mark.parametrize("rule", [{}, {"f_enter": 2}], ids=str)
@pytest.mark.parametrize("direction", ["both", "backward"])
def test_aliased_candidates(rule, direction):
    data = frame(11).assign(copy=lambda d: 3 * d.x0, total=lambda d: d.x1 + d.x2, flat=1.0)
    check("y ~ x0 + x1 + x2 + copy + total + flat + x3", data, {**rule, "direction": direction})


@pytest.mark.slow
@pytest.mark.parametrize("rule", [{}, {"p_enter": 0.2}], ids=str)
@pytest.mark.parametrize("direction", ["both", "backward"])
def test_factors_that_overlap_in_part(rule, direction):
    data = frame(11).assign(g=lambda d: d.b.where(d.a != "q", "q"))
    check(
        "y ~ x0 + x1 + a + g",
        data.assign(y=data.y - 0.5 * (data.a == "r")),
        {**rule, "direction": direction},
    )


def test_more_columns_than_rows():
    data = frame(2, rows=15, columns=25).drop(columns=["a", "b", "w", "k"])
    check("y ~ .", data, {"max_terms": 3}, circles=())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The search ran on")
def test_a_search_that_runs_out_of_rows():
    data = frame(11, rows=8, columns=9).drop(columns=["a", "b", "w", "k"])
    check("y ~ .", data, {"criterion": "aicc"}, circles=())


@pytest.mark.slow
def test_cp_with_a_known_variance():
    check(NUMERIC, frame(11), {"criterion": "cp", "scale": 0.6}, most=None, circles=())


@pytest.mark.slow
def test_a_very_strong_term():
    data = frame(11).assign(y=lambda d: d.y + 1e5 * d.x3)
    check(NUMERIC, data, {}, most=None)


def test_a_search_that_ends_in_a_cycle():
    formula, options = "y ~ x0 + x1 + x2 + a + b + a:b", {"f_enter": 3, "hierarchy": False}
    data = frame(142, rows=14)
    data["y"] += 4.8444 * shifts(step(formula, data, **options), data, options, 1.0)[0]
    assert "came back" in step(formula, data, **options).stop_reason
    assert disagreements(formula, data, options, GRID)[0] == []


def test_one_candidate_is_selected_outside_its_threshold():
    data = frame(11).assign(y=lambda d: d.y + d.x0)
    result = step("y ~ x0", data, criterion="cp", scale=1.0)
    score = result.tvalues["x0"] * np.sqrt(result.scale)
    (_, gap_from), (gap_to, _) = truncation_sets(result, 1.0)[0][1]
    assert [score + gap_from, score + gap_to] == pytest.approx([-np.sqrt(2), np.sqrt(2)])
