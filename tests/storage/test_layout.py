"""The classes still match the format. If not, see docs/pickle-format.md for how to migrate."""

import dataclasses
import inspect
import pickle
from functools import cached_property

import pytest

import stepformula as sf
from stepformula import storage
from stepformula.core.engine import FitStatus
from stepformula.formula import transforms
from stepformula.storage import layout
from stepformula.storage.writer import Writer
from tests.storage import make_stored
from tests.storage.cases import assert_same, new_rows, reloaded, run


@pytest.mark.parametrize("name", [n for n, record in layout.RECORDS.items() if record.constructed])
def test_a_class_has_the_fields_of_its_record(name):
    record = layout.RECORDS[name]
    fields = {*record.fields.split(), *layout.LEFT_OUT.get(name, "").split()}
    assert set(inspect.signature(record.kind()).parameters) == fields
    if dataclasses.is_dataclass(record.kind()):
        assert {field.name for field in dataclasses.fields(record.kind())} == fields


def _state(value):
    kind = type(value)
    return {n for n in vars(value) if not isinstance(getattr(kind, n, None), cached_property)}


def test_no_result_has_an_attribute_that_loading_loses(monkeypatch):
    results = []
    with monkeypatch.context() as patch:
        patch.setattr(pickle, "dumps", results.append)
        make_stored.on_hald()
    for result in results:
        assert _state(reloaded(result)) == _state(result)
    public = [getattr(sf, name) for name in sf.__all__ if name.endswith("Results")]
    assert set(public) <= {type(result) for result in results}


def test_whatever_a_transform_learns_has_a_record():
    learned = {k for k in vars(transforms).values() if dataclasses.is_dataclass(k)}
    assert learned <= {record.kind() for record in layout.RECORDS.values()}


def test_the_codes_of_the_notes_are_fixed():
    names = ["NONE", "SEPARATED", "ALIASED", "TOLERANCE", "INFLATION", "SATURATED", "DIVERGED"]
    assert [FitStatus[name] for name in names] == list(range(7))


def test_a_class_without_a_record_is_refused():
    result = run("factors")
    with pytest.raises(TypeError, match="Scope is not in"):
        Writer(result).write(result._problem.scope)


def test_a_newer_format_asks_for_an_upgrade(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(layout, "VERSION", layout.VERSION + 1)
        patch.setattr(sf, "__version__", "9.1")
        saved = pickle.dumps(run("factors"))
    with pytest.raises(sf.StepFormulaError, match=r"saved by stepformula 9\.1 in format.*Upgrade"):
        pickle.loads(saved)


def test_migrations_run_in_order(monkeypatch):
    """The state is given the names of two imagined earlier formats."""
    result = run("factors")
    _, (version, state) = storage.reduce_result(result)
    _, _, fields = state["result"]
    fields["trail"] = fields.pop("path")
    state["result"] = "record", "outcome", fields

    def rename_record(name, fields):
        return "step results" if name == "outcome" else name, fields

    def rename_field(name, fields):
        if name == "step results":
            fields["path"] = fields.pop("trail")
        return name, fields

    monkeypatch.setattr(layout, "VERSION", version + 2)
    monkeypatch.setattr(layout, "MIGRATIONS", {version: rename_record, version + 1: rename_field})
    assert_same(storage.restore(version, state), result, new_rows())


def test_every_earlier_format_has_a_migration():
    assert sorted(layout.MIGRATIONS) == list(range(1, layout.VERSION))
