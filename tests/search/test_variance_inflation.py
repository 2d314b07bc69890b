"""`max_vif` bounds the factors that `vif()` reports, however a term's columns are coded."""

from itertools import combinations

import numpy as np
import pandas as pd
import patsy
import pytest

from stepformula import Stepper, all_subsets, best_subsets, stability, step

WHOLE = {"start": "full", "max_steps": 0}
CODINGS = ["g", "C(g, Treatment('b'))", "C(g, Sum)", "C(g, Helmert)", "C(g, Poly)"]


def rare_reference():
    g = np.array(["a"] + ["b"] * 15 + ["c"] * 15)
    return pd.DataFrame({"g": g, "y": (g == "c") + np.arange(31) % 3 / 10})


def correlated():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(150, 3)) + rng.normal(size=(150, 1)), columns=[*"abc"])
    data["g"] = pd.cut(data.a + rng.normal(size=150), [-9, -1, 0.5, 9], labels=[*"abc"])
    data["h"] = rng.choice([*"uv"], 150)
    data["y"] = data.a + data.b + (data.g == "c") + 3 * rng.normal(size=150)
    data["k"] = pd.qcut(data.y, 3, labels=False)
    return data


def generalised_factors(terms, data):
    """Fox and Monette's formula, on patsy's columns."""
    matrix = patsy.dmatrix(" + ".join(terms), data)
    correlation = np.atleast_2d(np.corrcoef(np.asarray(matrix)[:, 1:].T))
    factors = {}
    for term in terms:
        own = np.zeros(matrix.shape[1], bool)
        own[matrix.design_info.term_name_slices[term]] = True
        parts = [correlation[np.ix_(part, part)] for part in (own[1:], ~own[1:])]
        factors[term] = np.prod([np.linalg.det(p) for p in parts]) / np.linalg.det(correlation)
    return factors


@pytest.mark.parametrize("factor", CODINGS)
@pytest.mark.parametrize("limit", [{"max_vif": 5}, {"tolerance": 0.2}])
def test_a_factor_alone_is_never_inflated(factor, limit):
    data, formula = rare_reference(), f"y ~ {factor}"
    for options in {}, {"direction": "backward"}, {"force": factor}:
        assert step(formula, data, **limit, **options).vif().to_dict() == {factor: pytest.approx(1)}
    assert best_subsets(formula, data, criterion="aic", **limit).best().selected == [factor]


def test_resamples_keep_the_factor():
    found = stability("y ~ g", rare_reference(), n_resamples=10, max_vif=5, random_state=0)
    assert found.inclusion["g"] == 1


@pytest.mark.parametrize("wide", [*CODINGS[:3], "bs(a, df=4)", "poly(a, 3, raw=True)"])
@pytest.mark.parametrize(
    ("left", "family"),
    [("y", None), ("k", "poisson"), ("k", "multinomial"), ("Surv(exp(y / 9), h == 'u')", "cox")],
)
def test_the_limit_is_met_exactly_at_the_largest_factor(left, family, wide):
    data, formula = correlated(), f"{left} ~ b + {wide} + c"
    largest = step(formula, data, family=family, **WHOLE).vif().max()
    for direction in "forward", "backward":
        options = {"family": family, "direction": direction, "k": 0}
        assert len(step(formula, data, max_vif=largest * 1.001, **options).selected) == 3
        result = step(formula, data, max_vif=largest * 0.999, **options)
        assert sorted(result.status) == ["collinear", "selected", "selected"]
    step(formula, data, family=family, force=["b", wide, "c"], max_vif=largest * 1.001)
    with pytest.raises(ValueError, match="^force: .* at max_vif="):
        step(formula, data, family=family, force=["b", wide, "c"], max_vif=largest * 0.999)


@pytest.mark.slow
@pytest.mark.parametrize("hierarchy", [True, False])
@pytest.mark.parametrize("limit", [1.5, 2.5, 6])
def test_subsets_and_moves_match_the_formula(limit, hierarchy):
    data, terms = correlated(), ["a", "b", "g", "h", "b:h", "g:h"]
    formula, options = f"y ~ {' + '.join(terms)}", {"hierarchy": hierarchy, "max_vif": limit}
    legal = set(all_subsets(formula, data, hierarchy=hierarchy).table.terms)
    allowed = {m for m in legal if not m or max(generalised_factors(m, data).values()) <= limit}
    assert set(all_subsets(formula, data, **options).table.terms) == allowed
    for model in allowed.intersection(combinations(terms, 3)):
        stepper = Stepper(formula, data, start=list(model), **options)
        assert stepper.result().vif().to_dict() == pytest.approx(generalised_factors(model, data))
        for term, move in pd.concat([stepper.add1(), stepper.drop1()]).iterrows():
            after = tuple(t for t in terms if (t in model) != (t == term))
            if "no rank" not in move.note:
                assert (move.note == "") == (after in allowed)


@pytest.mark.parametrize("factor", CODINGS)
def test_an_empty_cell_does_not_keep_an_interaction_out(factor):
    data = correlated().query("not (g == 'a' and h == 'u')")
    result = step(f"y ~ {factor} * h", data, k=0, tolerance=1e-6)
    assert len(result.selected) == 3
    assert result.vif().max() < 1e6
