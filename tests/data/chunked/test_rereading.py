"""GLMs on chunks, held to the fits of the same rows in memory and to statsmodels."""

import pickle
import threading
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from stepformula import (
    Moments,
    StepFormulaError,
    StepFormulaWarning,
    Stepper,
    all_subsets,
    best_subsets,
    step,
)
from tests.data.cases import assert_same_glm, outcomes, split

DATA = outcomes()
TERMS = "x * g + z + u + far"


class Counted:
    """A source that counts its passes."""

    def __init__(self, frame, size=400):
        self.chunks, self.passes = split(frame, size), 0

    def __call__(self):
        self.passes += 1
        yield from self.chunks


def both(formula, frame=DATA, size=400, warning=None, **options):
    """The results from chunks and from memory, which must give the same warnings.

    `warning` is text that one of the search's warnings must have.
    """
    results, messages = [], []
    for data in (split(frame, size), frame):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results.append(step(formula, data, **options))
            ours = [str(each.message) for each in caught if each.category is StepFormulaWarning]
            assert warning is None or any(warning in message for message in ours)
            results[-1].summary()
        messages.append(sorted(str(each.message) for each in caught))
    remedy = " For finite estimates, use family='firth'."  # which is not one for chunks
    assert messages[0] == [message.removesuffix(remedy) for message in messages[1]]
    return results


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("event", "binomial", {}),
        ("event", "binomial", {"direction": "backward", "criterion": "bic", "weights": "n"}),
        ("event", "binomial(probit)", {"freq_weights": "n", "test": ("score", "wald")}),
        ("event", "binomial(cloglog)", {"subset": "z > -1", "direction": "forward"}),
        ("answer", "binomial", {"start": "full", "test": ("wald", "score")}),
        ("I(event == 1)", "binomial", {"signs": {"z": "-", "u": "+"}, "max_terms": 3}),
        ("cbind(hits, misses)", "binomial", {"together": [["z", "u"]], "criterion": "ebic"}),
        ("hits + misses", "quasibinomial", {"alternatives": [["z", "u"]]}),
        ("count", "poisson", {"weights": "w", "force": "far"}),
        ("count", "quasipoisson", {"criterion": "aic", "direction": "backward"}),
        ("count", "negbin", {"weights": "w"}),
        ("count", "negbin", {"direction": "backward", "test": "wald"}),
        ("hits", "negbin", {"direction": "forward"}),
        ("amount", "gamma(log)", {"weights": "w", "freq_weights": "n"}),
        ("amount", "gamma", {"direction": "backward", "criterion": "p"}),
        ("amount", "inverse.gaussian(log)", {"direction": "forward", "max_steps": 2}),
        ("y", "gaussian", {"direction": "backward"}),
        ("count", sm.families.Tweedie(var_power=1.5), {"criterion": "p", "max_steps": 2}),
    ],
)
def test_as_in_memory(response, family, options):
    terms = TERMS if options.keys() <= {"force", "weights"} else "x + g + z + u"
    assert_same_glm(*both(f"{response} ~ {terms}", family=family, **options))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_offsets_transforms_and_no_intercept(family):
    formula = "count ~ 0 + h + poly(z, 2) + center(x) + C(k, Sum) + offset(log(exposure))"
    assert_same_glm(*both(formula, family=family, direction="backward"))


@pytest.mark.slow
def test_against_statsmodels():
    found = step("count ~ x + z + u + h", split(DATA, 70), family="poisson", criterion="bic")
    rows = DATA.dropna(subset="x")
    refit = smf.glm(found.formula, rows, family=sm.families.Poisson()).fit(tol=1e-12)
    for name in ("params", "bse", "llf", "deviance", "null_deviance", "pearson_chi2"):
        np.testing.assert_allclose(getattr(found, name), getattr(refit, name), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("answer", "binomial"),
        ("C(event)", "binomial"),
        ("cbind(hits, misses)", "binomial"),
        ("count", "poisson"),
        ("count", "negbin"),
    ],
)
def test_chunks_that_show_little_of_the_response(response, family):
    frame = DATA[:60].sort_values(["event", "count"]).reset_index(drop=True)
    frame.loc[:11, ["hits", "misses", "count"]] = 0
    frame.loc[12:23, "x"] = np.nan
    assert_same_glm(*both(f"{response} ~ x + h", frame, 12, family=family, direction="backward"))


def test_a_categorical_response_keeps_its_order():
    frame = DATA.assign(answer=pd.Categorical(DATA.answer, ["Yes", "no"]))
    found, expected = both("answer ~ z", frame, family="binomial")
    assert_same_glm(found, expected)
    assert "The event is answer = 'no'" in str(found.summary())


@pytest.mark.slow
def test_aliased_columns():
    frame = DATA.assign(twin=2 * DATA.z, same=DATA.g.replace({"a": "b"}), one=1.0)
    for options in ({}, {"start": "full"}, {"start": "full", "test": "wald"}):
        formula = "event ~ z + twin + g + same + one + x"
        assert_same_glm(*both(formula, frame, family="binomial", **options))


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["both", "backward"])
@pytest.mark.parametrize(("response", "family"), [("event", "binomial"), ("count", "poisson")])
def test_separation_is_reported(response, family, direction):
    frame = DATA.assign(rare=(DATA[response] == 0) & (DATA.u > 1))
    formula, options = f"{response} ~ z + u + rare", {"family": family, "direction": direction}
    warning = "With 'rare' the response is separated"
    found, expected = both(formula, frame, 400, warning, **options)
    for name in ("history", "candidates"):
        pd.testing.assert_frame_equal(getattr(found, name), getattr(expected, name), atol=1e-6)
    assert not found.converged


@pytest.mark.slow
def test_an_optimum_on_the_boundary():
    frame = pd.DataFrame({"x": np.arange(12.0), "y": [0, 0, 0, 0, 0, 1, 0, 3, 5, 4, 9, 8]})
    found, expected = both("y ~ x", frame, 8, family="poisson(identity)", force="x")
    np.testing.assert_allclose(found.params, expected.params, atol=1e-7)
    assert abs(found.params["Intercept"]) < 1e-7


@pytest.mark.slow
def test_a_warning_on_the_response_is_given_once():
    frame = DATA.assign(count=DATA["count"] / 2, share=DATA.hits / 20)
    for response, family in [
        ("count", "negbin"),
        ("share", "binomial"),
        ("cbind(count, hits)", "binomial"),
    ]:
        with pytest.warns(StepFormulaWarning, match="fractions|proportions") as caught:
            step(f"{response} ~ z", split(frame, 200), family=family)
        assert len(caught) == 1


def test_a_removal_is_rescored_once_its_aliases_have_left():
    frame = DATA.assign(same=DATA.g.replace({"a": "b"})).dropna()
    stepper = Stepper("event ~ g + same", frame, family="binomial", start="full")
    assert stepper.drop1().df["g"] == 1
    stepper.drop("same")
    refit = smf.glm("event ~ g", frame, family=sm.families.Binomial()).fit()
    assert stepper.drop1().deviance["g"] == pytest.approx(refit.null_deviance)


@pytest.mark.slow
def test_a_stepper():
    found, expected = (
        Stepper(f"event ~ {TERMS}", data, family="binomial") for data in (split(DATA, 400), DATA)
    )
    for act in (Stepper.step, lambda s: s.add("far"), Stepper.step, Stepper.undo):
        assert act(found).term == act(expected).term
        pd.testing.assert_frame_equal(found.add1(), expected.add1(), atol=1e-7)
        pd.testing.assert_frame_equal(found.drop1(), expected.drop1(), atol=1e-7)
    assert_same_glm(found.result(), expected.result())


@pytest.mark.slow
def test_a_validation_set_and_refits():
    found, expected = both("count ~ x * h + z + u", family="poisson", validation=outcomes(seed=1))
    assert_same_glm(found, expected)
    for typ in (1, 3):
        pd.testing.assert_frame_equal(found.anova(typ), expected.anova(typ), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "negbin"])
def test_a_result_outlives_its_source(family, tmp_path):
    path, formula = tmp_path / "rows.csv", "count ~ x + z + u + h"
    options = {"family": family, "signs": {"u": "+"}}
    DATA.to_csv(path, index=False)
    found = step(formula, lambda: pd.read_csv(path, chunksize=400), **options)
    path.unlink()
    stored, expected = pickle.dumps(found), step(formula, DATA, **options)
    assert len(stored) < 20_000
    assert_same_glm(found, expected)
    assert_same_glm(opened := pickle.loads(stored), expected)
    with pytest.raises(StepFormulaError, match="needs the rows.*chunks"):
        opened.anova()
    with pytest.raises(StepFormulaError, match="needs the rows.*chunks"):
        _ = found.resid


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["forward", "backward", "both"])
def test_the_candidates_of_a_step_share_their_passes(direction):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(4000, 24))).add_prefix("x")
    frame["y"] = rng.logistic(size=len(frame)) < frame.iloc[:, :8].sum(axis=1) / 2
    source = Counted(frame, 4000)
    result = step("y ~ .", source, family="binomial", direction=direction, criterion="bic")
    assert len(result.selected) == 8
    assert source.passes <= 10 + 5 * len(result.history)


@pytest.mark.slow
def test_memory_is_that_of_a_chunk():
    def peak(count):
        def chunks():
            for seed in range(count):
                values = np.random.default_rng(seed).normal(size=(10_000, 3))
                yield {"x": values[:, 0], "z": values[:, 1], "y": values @ [1, 0, 1] > 0}

        tracemalloc.start()
        step("y ~ x + z", chunks, family="binomial", direction="forward", max_steps=1)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(1)  # so that the imports are done
    assert peak(8) < 1.2 * peak(2)


def test_a_source_that_can_be_read_once_is_refused_unread():
    iterator = iter(chunks := split(DATA, 200))
    for data in (iterator, lambda: iterator):
        with pytest.raises(StepFormulaError, match="only once.*Pass a function that returns"):
            step("event ~ z", data, family="binomial")
    assert next(iterator) is chunks[0]


@pytest.mark.parametrize("late", [2, 9])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows[1:], "599 rows, not 600"),
        (lambda rows: rows.assign(z=rows.z + 1e-9), "other values"),
        (lambda rows: rows.assign(x=rows.x.fillna(0)), "other values"),
        (lambda rows: rows.assign(h=rows.h.replace("p", "new")), "other values"),
        (lambda rows: rows.assign(z="text"), "has changed.*another type"),
        (lambda rows: rows.drop(columns="z"), "has changed.*lacks 'z'"),
    ],
)
def test_every_pass_must_give_the_same_rows(change, message, late):
    def chunks():
        passes.append(None)
        yield change(DATA) if len(passes) == late else DATA.sample(frac=1, random_state=len(passes))

    passes, before = [], set(threading.enumerate())
    with pytest.raises(StepFormulaError, match=message):
        step("event ~ x + z + h", chunks, family="binomial")
    for thread in set(threading.enumerate()) - before:
        thread.join(5)
        assert not thread.is_alive()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(amount, event) ~ z", {}, "Cox model needs the rows in memory"),
        ("k ~ z", {"family": "ordinal"}, "ordinal.* needs the rows in memory"),
        ("g ~ z", {"family": "multinomial"}, "multinomial.* needs the rows in memory"),
        ("event ~ z", {"family": "binomial", "cov_type": "HC0"}, "robust errors need the rows"),
        ("event ~ z", {"family": "binomial", "choose": "cv"}, "needs the rows in memory"),
        ("g ~ z", {"family": "binomial"}, "has 4 levels"),
        ("answer ~ z", {"family": "poisson"}, "is text or categorical"),
        ("y ~ z", {"family": "poisson"}, "outside the range.*chunk 1"),
        ("answer ~ z", {"family": "binomial", "subset": "event == 1"}, "is constant"),
        ("event ~ z", {"family": "binomial", "subset": "event == 1"}, "is constant"),
        ("cbind(0 * k, 0 * n) ~ z", {"family": "binomial"}, "no trials in any row"),
        ("event ~ z", {"family": "binomial", "subset": "z > 99"}, "selects none"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(StepFormulaError, match=message):
        step(formula, split(DATA, 200), **options)


@pytest.mark.parametrize("search", [all_subsets, best_subsets])
def test_subsets_are_refused_unread(search):
    with pytest.raises(StepFormulaError, match="subsets of a GLM need the rows in memory"):
        search("event ~ z + u", source := Counted(DATA), family="binomial")
    assert not source.passes


def test_moments_are_refused():
    with pytest.raises(StepFormulaError, match="GLM needs the rows.*Moments"):
        step("event ~ z", Moments.from_frame(DATA[["event", "z"]]), family="binomial")
