"""`Stepper`: moves by the rule and by hand, undoing them, and refusing illegal ones."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from stepformula import Stepper, datasets, step
from tests.simulated import ENGINES, mixed, path


@pytest.mark.parametrize("engine", ENGINES)
def test_published_deletions(engine, request):
    """NAG's g02df example."""
    data = pd.read_csv(request.path.parent / "reference" / "data" / "deletion.csv")
    stepper = Stepper("y ~ .", data, start="full", engine=engine)

    def check(ssr, df, params=None, bse=None):
        result = stepper.result()
        assert (result.ssr, result.df_resid) == (pytest.approx(ssr, rel=5e-5), df)
        assert result.history.ssr.iloc[-1] == pytest.approx(ssr, rel=5e-5)
        if params:
            assert result.params.tolist() == pytest.approx(params, rel=5e-5)
            assert result.bse.tolist() == pytest.approx(bse, rel=5e-5)

    check(0.084066, 7)
    stepper.drop("x1")
    check(0.21239, 8, [3.6372, 0.61264, -0.60154, 0.16709], [0.15083, 0.028007, 0.42335, 0.078656])
    stepper.drop("x4")
    check(0.33220, 9, [3.5974, 0.62088, 0.24247], [0.17647, 0.032706, 0.17235])
    stepper.add("x1")
    stepper.add("x4")
    check(0.084066, 7)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["sweep", "qr"])
def test_ten_thousand_random_moves_do_not_drift(engine):
    data, rng = mixed(80), np.random.default_rng(0)
    data["x3"] = data.x2 + 0.02 * data.x3
    terms = ["x1", "x2", "x3", "a", "b"]
    stepper = Stepper("y ~ .", data, engine=engine)
    for term in rng.choice(terms, 10_000).tolist():
        (stepper.drop if term in stepper.selected else stepper.add)(term)
    result = stepper.result()
    ssr = smf.ols(result.formula, data).fit().ssr
    assert result.history.ssr.iloc[-1] == pytest.approx(ssr, rel=1e-9)
    for term, row in pd.concat([stepper.add1(), stepper.drop1()]).iterrows():
        formula = " + ".join(["y ~ 1", *(set(result.selected) ^ {term})])
        assert row.ssr == pytest.approx(smf.ols(formula, data).fit().ssr, rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"f_enter": 4, "f_remove": 2}, {"direction": "backward"}])
def test_iterating_is_step(options):
    stepper = Stepper("y ~ .", datasets.hald(), **options)
    moves, whole = list(stepper), step("y ~ .", datasets.hald(), **options)
    assert stepper.step() is None
    pd.testing.assert_frame_equal(stepper.result().candidates, whole.candidates)
    table = pd.DataFrame(moves)
    pd.testing.assert_frame_equal(table, whole.history[table.columns][1:].reset_index(drop=True))


def test_thresholds_change_for_one_call():
    stepper = Stepper(
        "y ~ .", datasets.oxygen(), force="COD", exclude="DAY", direction="forward", f_enter=2
    )
    assert stepper.step().term == "TS"
    assert stepper.step() is None
    move = stepper.step(f_enter=1.0)
    assert (move.term, round(move.f_value, 2)) == ("TKN", 1.59)
    assert stepper.step(direction="backward").term == "TKN"
    assert stepper.step(p_enter=0.3).term == "TKN"


def test_a_result_is_not_altered_by_later_moves():
    data = datasets.hald()
    stepper = Stepper("y ~ .", data)
    stepper.step()
    early = stepper.result()
    stepper.undo()
    stepper.add("x2")
    list(stepper)
    assert (path(early), early.candidates.chosen.sum()) == (["+x4"], 1)
    assert early.params.tolist() == pytest.approx(smf.ols("y ~ x4", data).fit().params.tolist())


def test_undo_restores_the_search():
    stepper = Stepper("y ~ .", datasets.hald(), f_enter=4)
    moves = list(stepper)
    assert [stepper.undo() for _ in moves] == moves[::-1]
    with pytest.raises(ValueError, match="at its start"):
        stepper.undo()
    assert [move.term for move in stepper] == ["x4", "x1", "x2", "x4"]


def test_the_search_may_return_to_a_model_left_by_hand():
    stepper = Stepper("y ~ .", datasets.hald(), f_enter=4)
    stepper.step()
    stepper.drop("x4")
    assert [move.term for move in stepper] == ["x4", "x1", "x2", "x4"]


@pytest.mark.parametrize(
    ("verb", "term", "reason"),
    [
        ("add", "x1", "already in the model"),
        ("drop", "x3", "not in the model"),
        ("drop", "x2", "forced"),
        ("add", "x3", "excluded"),
        ("add", "b:a", "'b' must enter first"),
        ("drop", "a", "'a:x1' must leave first"),
        ("add", "twin", "collinear"),
        ("add", "x9", "not a term"),
        ("add", "b + twin", "expected one term"),
    ],
)
def test_an_illegal_move_changes_nothing(verb, term, reason):
    formula = "y ~ a * x1 + a * b + force(x2) + exclude(x3) + twin"
    stepper = Stepper(formula, mixed().eval("twin = 2 * x2"), start="a:x1")
    before = stepper.add1(), stepper.result().history
    with pytest.raises(ValueError, match=reason):
        getattr(stepper, verb)(term)
    pd.testing.assert_frame_equal(stepper.add1(), before[0])
    pd.testing.assert_frame_equal(stepper.result().history, before[1])
