"""A record holds all of a result, and none of its classes. See docs/pickle-format.md."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest

import stepformula as sf
from stepformula import storage
from stepformula.core.engine import FitStatus
from stepformula.storage import migrations
from stepformula.storage.writer import StateWriter
from tests.simulated import mixed
from tests.storage import cases, make_stored
from tests.storage.cases import assert_same, new_rows, reloaded, run

# The checksums guard memory that is shared with the user, and a loaded result shares none.
NOT_STORED = {"checksums", "column_products"}


def _lost(before, after, where=""):
    """The fields, at any depth, whose values loading has changed."""
    if type(before) is not type(after) and not isinstance(before, float | int):
        return [where]
    if dataclasses.is_dataclass(before) or hasattr(before, "_fields"):
        names = getattr(before, "_fields", None) or [f.name for f in dataclasses.fields(before)]
        pairs = [(n, getattr(before, n), getattr(after, n)) for n in set(names) - NOT_STORED]
    elif isinstance(before, dict):
        pairs = [(key, value, after.get(key)) for key, value in before.items()]
    elif isinstance(before, list | tuple) and len(before) == len(after):
        pairs = [(at, *pair) for at, pair in enumerate(zip(before, after))]
    elif isinstance(before, np.ndarray | str | int | float | frozenset | list | None):
        return [] if repr(before) == repr(after) or np.array_equal(before, after) else [where]
    else:
        return []
    return [lost for name, *pair in pairs for lost in _lost(*pair, f"{where}.{name}")]


@pytest.mark.parametrize("case", ["factors", "splines", "counts", "collinear", "logistic"])
def test_no_field_is_lost(case):
    result = run(case)
    assert _lost(result._outcome, reloaded(result)._outcome) == []
    assert _lost(result._outcome, run("empty")._outcome) != []


def test_every_class_of_result_is_among_the_stored_pickles():
    stored = {type(pickle.loads(saved)) for saved in make_stored.on_hald().values()}
    assert {getattr(sf, name) for name in sf.__all__ if name.endswith("Results")} <= stored


def test_the_codes_of_the_statuses_are_fixed():
    names = ["NONE", "SEPARATED", "ALIASED", "TOLERANCE", "INFLATION", "SATURATED", "DIVERGED"]
    assert [FitStatus[name] for name in names] == list(range(7))


def test_a_class_of_ours_cannot_get_into_a_record():
    with pytest.raises(TypeError, match="not a TermColumns"):
        StateWriter().write({"scope": run("factors")._problem.sample.term_columns})


def test_a_newer_format_asks_for_an_upgrade(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(migrations, "VERSION", migrations.VERSION + 1)
        patch.setattr(storage, "RELEASE", "9.1")
        saved = pickle.dumps(run("factors"))
    with pytest.raises(sf.StepFormulaError, match=r"saved by stepformula 9\.1 in format.*Upgrade"):
        pickle.loads(saved)


def test_migrations_run_in_order(monkeypatch):
    """The record is given the names of two imagined earlier formats."""
    result, version = run("factors"), migrations.VERSION
    record = result._record()
    record |= {"record": "outcome", "trail": record.pop("path")}
    steps = {
        version: lambda old: old | {"record": "step results", "track": old["trail"]},
        version + 1: lambda old: old | {"path": old["track"]},
    }
    monkeypatch.setattr(migrations, "VERSION", version + 2)
    monkeypatch.setattr(migrations, "UPGRADE_FROM", steps)
    assert_same(
        storage.restore(version, {"result": StateWriter().write(record)}), result, new_rows()
    )


def test_every_earlier_format_has_a_migration():
    assert sorted(migrations.UPGRADE_FROM) == list(range(1, migrations.VERSION))


@pytest.mark.parametrize("case", cases.CASES)
def test_a_result_without_its_rows_keeps_its_figures(case):
    whole = run(case)
    new = new_rows()
    summary = str(whole.summary())
    predictions = whole.predict(new)
    standard_errors = whole.get_prediction(new).se_mean

    result = run(case)
    result.remove_data()
    for small in (result, reloaded(result), result.at_step(-1)):
        assert str(small.summary()) == summary
        for name in ("history", "candidates"):
            pd.testing.assert_frame_equal(getattr(small, name), getattr(whole, name))
        pd.testing.assert_series_equal(small.predict(new), predictions)
        np.testing.assert_allclose(small.get_prediction(new).se_mean, standard_errors)
        for use in (lambda r: r.resid, lambda r: r.predict(), lambda r: r.to_statsmodels()):
            with pytest.raises(sf.StepFormulaError, match=r"needs the rows.*remove_data"):
                use(small)


def test_removing_the_rows_makes_a_pickle_small_and_spares_other_results():
    data = mixed(50_000)
    result = sf.step("y ~ . + I(x1 * outside)", data, eval_env={"outside": data.x2.to_numpy() ** 2})
    earlier = result.at_step(1)
    assert len(pickle.dumps(result)) > 2_000_000
    result.remove_data()
    assert len(pickle.dumps(result)) < 30_000
    assert len(earlier.resid) == len(data)


def test_the_warning_of_a_term_across_rows_outlives_the_rows():
    result = sf.step("y ~ I(x1 - x1.mean())", mixed(50))
    result.remove_data()
    with pytest.warns(sf.StepFormulaWarning, match="depends on the other rows"):
        reloaded(result).predict(mixed(5))
