"""The callbacks that a user has registered with Dask see the passes of a search."""

import io

import pytest

from stepformula import all_subsets, datasets, step

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
diagnostics = pytest.importorskip("dask.diagnostics")


@pytest.mark.parametrize("scheduler", ["sync", "threads"])
@pytest.mark.parametrize(("search", "family"), [(step, None), (step, "gamma"), (all_subsets, None)])
def test_progress_bar_and_profiler(search, family, scheduler, capsys):
    frame = dd.from_pandas(datasets.hald(), npartitions=3)
    shown = io.StringIO()
    with (
        dask.config.set(scheduler=scheduler),
        diagnostics.ProgressBar(out=shown, dt=0.001),
        diagnostics.Profiler() as profiler,
    ):
        search("y ~ x1 + x2", frame, family=family, progress=True)
    assert "100% Completed" in shown.getvalue()
    assert any("summarise" in str(task.key) for task in profiler.results)
    assert "3/3" in capsys.readouterr().err
    assert not dask.callbacks.Callback.active
