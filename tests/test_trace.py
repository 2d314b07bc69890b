"""The options `trace` and `progress`: events, printed tables and the progress bar."""

import pytest

from stepformula import datasets, step
from stepformula.display.progress import Progress


def test_events_follow_the_published_hald_search():
    events = []
    step("y ~ .", datasets.hald(), f_enter=4, f_remove=2, trace=events.append)
    outline = [(e.kind, e.term) if e.term else e.kind for e in events if e.kind != "candidate"]
    idle = ["backward", "nothing_dropped"]
    assert outline == [
        *["start", "forward", ("added", "x4")],
        *[*idle, "forward", ("added", "x1")],
        *[*idle, "forward", ("added", "x2")],
        *["backward", ("dropped", "x4")],
        *["forward", *idle, "finished"],
    ]
    first = [e.f_value for e in events if e.kind == "candidate" and e.step == 1]
    assert first == pytest.approx([12.60, 21.96, 4.403, 22.80], rel=5e-4)
    assert events[-1].selected == ("x1", "x2")


def test_a_collinear_candidate_is_an_event():
    events = []
    step("y ~ x1 + twin", datasets.hald().eval("twin = x1"), trace=events.append)
    assert [e.term for e in events if e.kind == "collinear"] == ["twin"]


@pytest.mark.parametrize("criterion", ["aic", "adjr2", "cp", "f", "p", 2.5])
def test_tables_put_the_move_made_first(criterion, capsys):
    result = step("y ~ .", datasets.hald(), criterion=criterion, trace=True)
    start, *tables = capsys.readouterr().out.split("\n\n")
    assert start.startswith("Start: y ~ 1")
    assert [table.splitlines()[1].split()[1] for table in tables[:-1]] == [*result.history.term[1:]]
    assert tables[-1].endswith(f"Stop: {result.stop_reason}\n")


def test_progress_is_shown_on_request_only(capsys):
    step("y ~ .", datasets.hald())
    assert capsys.readouterr() == ("", "")
    step("y ~ .", datasets.hald(), progress=True)
    assert "3 steps" in capsys.readouterr().err


def test_work_that_is_sure_to_be_long_shows_its_bar_before_it_starts(capsys):
    for operations, shown in ((1e3, False), (1e13, True)):
        with Progress.if_long(True, "Factorising", operations):
            assert ("Factorising" in capsys.readouterr().err) == shown
