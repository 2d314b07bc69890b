"""Signs, groups, alternatives and the extended BIC, against a search that refits every model."""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import comb, expit

import stepformula as sf
from stepformula import StepFormulaError, Stepper, step

TERMS = ["x0", "x1", "x2", "x3", "x4", "x5", "g"]
FORMULA = "y ~ " + " + ".join(TERMS)


def sample(seed, binary=False, rows=150):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, 6)) + rng.normal(size=(rows, 1))
    data = pd.DataFrame(x, columns=TERMS[:6]).assign(g=rng.choice(list("abc"), rows))
    signal = x @ rng.normal(0, 0.5, 6) + 0.7 * (data.g == "b")
    noisy = signal + rng.normal(size=rows)
    return data.assign(y=1.0 * (rng.random(rows) < expit(signal)) if binary else noisy)


@cache
def fitter(seed, binary):
    """Return a function that fits any terms to a sample. The tests share its fits."""
    data = sample(seed, binary)

    @cache
    def fit(terms):
        formula = "y ~ " + " + ".join(["1", *sorted(terms)])
        family = sm.families.Binomial()
        return (smf.glm(formula, data, family=family) if binary else smf.ols(formula, data)).fit()

    return fit


def by_refitting(fit, direction, signs, together):
    """The textbook search by AIC, over the moves that the constraints allow."""

    def offenders(terms):
        params = fit(terms).params
        return [t for t, s in signs.items() if t in terms and params[t] * int(s + "1") < 0]

    moves = [frozenset(together), *(frozenset([t]) for t in TERMS if t not in together)]
    model, path = frozenset(TERMS if direction == "backward" else []), []
    while wrong := offenders(model):
        model -= {min(wrong, key=lambda t: fit(model).llf - fit(model - {t}).llf)}
    while True:
        path.append(model)
        near = [model - m for m in moves if m <= model and direction != "forward"]
        near += [model | m for m in moves if not m <= model and direction != "backward"]
        best = min([model, *(m for m in near if not offenders(m))], key=lambda m: fit(m).aic)
        if best == model:
            return path
        model = best


@pytest.mark.parametrize("direction", ["forward", "backward", "both"])
@pytest.mark.parametrize(("seed", "binary"), [(0, False), (1, False), (2, False), (3, True)])
def test_the_path_is_that_of_refitting(seed, binary, direction):
    data, signs = sample(seed, binary), {"x0": "+", "x1": "-", "x2": "+"}
    family = "binomial" if binary else None
    options = {"direction": direction, "signs": signs, "together": [["x3", "x4"]]}
    result = step(FORMULA, data, family=family, **options)
    path = [frozenset(result.at_step(k).selected) for k in range(len(result.history))]
    assert path == by_refitting(fitter(seed, binary), direction, signs, ["x3", "x4"])
    loaded = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(loaded.candidates, result.candidates)
    pd.testing.assert_series_equal(loaded.status, result.status)


def test_the_tables_say_what_held_a_term_out():
    data = sample(0).eval("y = y + 3 * x0")
    for direction in ("forward", "backward", "both"):
        result = step(FORMULA, data, signs={"x0": "-"}, direction=direction)
        assert result.status["x0"] == "wrong sign"
    assert set(result.candidates.query("term == 'x0'").note) == {"wrong sign"}
    assert result.add1().note["x0"] == "wrong sign"
    assert "within the constraints" in result.stop_reason
    with pytest.raises(StepFormulaError, match="Cannot add 'x0'.*signs="):
        Stepper(FORMULA, data, signs={"x0": "-"}).add("x0")


@pytest.mark.parametrize("formula", ["y ~ x0 + g", "y ~ x0 * g"])
def test_a_sign_for_one_level(formula):
    data = sample(0).eval("y = y + 3 * (g == 'b')")
    assert "g" in step(formula, data, signs={"g[T.b]": "+"}, direction="backward").selected
    assert step(formula, data, signs={"g[T.b]": -1}, direction="backward").selected in ([], ["x0"])


def test_a_forced_term_gets_its_sign_from_another_or_is_refused():
    data = sample(0).eval("x1 = x0 + 0.3 * x1").eval("y = 3 * x1 - x0 + 0.1 * y")
    assert smf.ols("y ~ x0", data).fit().params["x0"] > 0
    result = step("y ~ force(x0) + x1 + x2", data, signs={"x0": "-"})
    assert "x1" in result.selected and result.params["x0"] < 0
    with pytest.raises(StepFormulaError, match="signs: 'x0'.*force"):
        step("y ~ force(x0) + g", data, signs={"x0": "-"})


def test_a_group_is_one_move():
    data, options = sample(0).eval("y = y + 3 * x3"), {"together": [["x3", "g"]]}
    first = step(FORMULA, data, **options).history.iloc[1]
    assert (first.term, first.df) == ("x3 + g", 3)
    assert_allclose(first.f_value, smf.ols("y ~ x3 + g", data).fit().fvalue)
    assert "x3" not in step(FORMULA, data, max_terms=1, **options).selected
    assert step(FORMULA, data, force="g", **options).status["x3"] == "forced"
    gappy = data.assign(x3=np.nan)
    assert step(FORMULA, gappy, exclude="g", **options).status["x3"] == "excluded"
    stepper = Stepper(FORMULA, data, **options)
    assert stepper.add("g").term == "x3 + g" and stepper.selected == ["x3", "g"]
    assert stepper.drop("x3 + g").df == 3 and stepper.undo() and stepper.selected == ["x3", "g"]
    shares = sf.stability(FORMULA, sample(1), 20, random_state=0, **options).inclusion
    assert shares["x3"] == shares["g"]


FORMS = ["age", "log(age)", "bs(age, df=4)"]


def ages(seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.uniform(1, 60, 300), "noise": rng.normal(size=300)})
    data["z"] = data.age / 10 + rng.normal(size=300)
    return data.assign(y=np.log(data.age) + 2 * data.z + rng.normal(0, 0.3, 300))


@pytest.mark.parametrize("rule", [{"criterion": "bic"}, {"p_remove": 0.01}, {"f_enter": 8}])
@pytest.mark.parametrize("options", [{"start": "age"}, {}, {"direction": "backward"}])
def test_the_best_alternative_is_found_and_never_two(rule, options):
    formula = f"y ~ {' + '.join(FORMS)} + z + noise"
    result = step(formula, ages(), alternatives=[FORMS], **rule, **options)
    assert result.selected == ["log(age)", "z"]
    for k in range(len(result.history)):
        assert len(set(result.at_step(k).selected) & set(FORMS)) <= 1
    assert result.status["age"] == "alternative"
    assert "alternative" in result.add1().note["age"]


def test_only_a_two_way_search_swaps_and_never_halfway():
    options = {"alternatives": FORMS[:2], "start": "age + z", "criterion": "bic"}
    formula = "y ~ age + log(age) + z"
    history = step(formula, ages(), **options).history
    assert (history.action + " " + history.term).tolist()[1:] == ["drop age", "add log(age)"]
    for more in ({"direction": "forward"}, {"max_steps": 1}):
        assert step(formula, ages(), **options | more).selected == ["age", "z"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("force(x0) + exclude(x1)", {"together": [["x0", "x1"]]}, "forced 'x0'.*excluded 'x1'"),
        ("force(x0 + x1)", {"alternatives": [["x0", "x1"]]}, "one of 'x0', 'x1', but force"),
        ("x0 * x1", {"alternatives": [["x0", "x0:x1"]]}, "'x0', 'x0:x1', but hierarchy"),
        ("x0 + x1", dict.fromkeys(["alternatives", "together"], "x0 + x1"), "but together"),
        ("x0 * x1 * x2", {"together": [["x0", "x0:x1:x2"]]}, "hierarchy 'x0:x1', 'x0:x2'"),
        ("x0 + x1", {"alternatives": [["x0", "x1"]], "start": "x0 + x1"}, "start has 'x0', 'x1'"),
        ("x0 + x1", {"together": [["x0"]]}, "two or more"),
        ("x0 + x1", {"together": [["x0", "x11"]]}, "together: 'x11'.*'x1'"),
        ("x0 + g", {"signs": {"g": "+"}}, r"2 coefficients.*g\[T.b\]"),
        ("x0 + g", {"signs": {"x0": "up"}}, r"'\+' or '-'"),
        ("x0 + g", {"signs": ["x0"]}, "expected a dict"),
        ("x0 + g", {"signs": {"x00": "+"}}, "Did you mean 'x0'"),
        ("exclude(x0) + g", {"signs": {"x0": "+"}}, "'x0' a sign, but it is excluded"),
        ("x0:x1", {"signs": {"x0:x1": "+", "x1:x0": "-"}}, "both signs"),
        ("x0", {"max_vif": 5, "tolerance": 0.2}, "one or the other"),
        ("x0", {"max_vif": 0.5}, "above 1"),
        ("x0", {"gamma": 0.5}, "criterion='ebic'"),
    ],
)
def test_a_contradiction_names_both_sides(formula, options, message):
    with pytest.raises(StepFormulaError, match=message):
        step(f"y ~ {formula}", sample(0), **options)


@pytest.mark.parametrize("gamma", [None, 0.5, 0])
@pytest.mark.parametrize("binary", [False, True])
def test_the_extended_bic_is_chen_and_chens(gamma, binary):
    data, family = sample(3, binary), "binomial" if binary else None
    result = step(FORMULA, data, force="x0", criterion="ebic", gamma=gamma, family=family)
    assert len(result.history) > 1
    for k, found in enumerate(result.history.ebic):
        terms = frozenset(result.at_step(k).selected)
        fit, extra = fitter(3, binary)(terms), 2 * np.log(comb(6, len(terms) - 1))
        bic = fit.bic_llf if binary else fit.bic
        assert_allclose(found, bic + extra * (1 if gamma is None else gamma))
    assert_allclose(result.candidates.query("chosen").score, result.history.ebic[1:])


def test_the_extended_bic_stops_on_wide_data_where_others_warn():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(150, 3000))).add_prefix("x")
    data["y"] = data.x1 + data.x50 - data.x700 + rng.normal(size=150)
    assert step("y ~ .", data, criterion="ebic").selected == ["x1", "x50", "x700"]
    with pytest.warns(sf.StepFormulaWarning, match="max_terms.*ebic"):
        step("y ~ .", data.iloc[:40, -400:])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        step("y ~ .", data.iloc[:40, -400:], max_terms=30)


def test_signs_are_not_judged_beside_a_term_that_repeats_others():
    data = sample(0).assign(total=lambda d: d.x0 + d.x1)
    data["y"] += 9 * data.x0 + 3 * data.x1  # the solution of least norm makes x1 negative
    result = step("y ~ x0 + x1 + total", data, direction="backward", signs={"x1": "-"})
    assert result.selected == ["x0"]


@pytest.mark.parametrize("direction", ["backward", "both"])
def test_max_terms_holds_where_every_removal_turns_a_sign(direction):
    data = sample(0).eval("y = x0 * (x1 + 4) - x0 + x2 / 9").eval("x1 = x1 + 4")
    options = {"signs": {"x0": "-"}, "start": "full", "direction": direction}
    assert len(step("y ~ x0 * x1", data, **options).selected) == 3
    assert set(step("y ~ x0 * x1", data, max_terms=2, **options).selected) <= {"x1"}
    with pytest.raises(StepFormulaError, match="within max_terms"):
        step("y ~ force(x0) + x1 + x0:x1", data, max_terms=2, **options)


def test_a_sum_is_not_taken_for_several_alternatives():
    with pytest.raises(StepFormulaError, match="is several terms.*together="):
        step(FORMULA, sample(0), alternatives=[["x0 + x1", "x2"]])
