"""Dask DataFrames, on the local schedulers and on a cluster of processes."""

import os

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from stepformula import StepFormulaError, Stepper, all_subsets, step
from tests.data.cases import assert_same, assert_same_glm, awkward, outcomes, split

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")

DATA = awkward()
FORMULA = "y ~ x * C(g, Sum) + poly(z, 2) + h + flag + standardize(far)"


def partitioned(chunks):
    return dd.from_delayed([dask.delayed(c) for c in chunks], meta=chunks[-1], verify_meta=False)


@pytest.fixture(scope="module")
def cluster():
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    # Even without a dashboard, the scheduler serves its health pages on this address.
    pages = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=2, processes=True, scheduler_kwargs=pages, silence_logs=50, **settings
    ) as started:
        yield started


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as connected:
        yield connected


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
@pytest.mark.parametrize("partitions", [1, 6])
def test_local_schedulers(scheduler, partitions, capsys):
    frame = dd.from_pandas(DATA, npartitions=partitions)
    with dask.config.set(scheduler=scheduler):
        found = step(FORMULA, frame, weights="w", freq_weights="n", progress=True)
    assert_same(found, step(FORMULA, DATA, weights="w", freq_weights="n"))
    assert f"{partitions}/{partitions}" in capsys.readouterr().err


@pytest.mark.parametrize(("scheduler", "threads"), [("synchronous", 2), ("threads", 1)])
def test_blas_is_held_back_while_workers_share_the_cores(scheduler, threads):
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def watched(values):
        seen.update(blas_threads())
        return values

    seen = set()
    with threadpool_limits(2, "blas"), dask.config.set(scheduler=scheduler):
        step("y ~ watched(z)", dd.from_pandas(DATA, npartitions=2))
        assert (seen, blas_threads()) == ({threads}, {2})


def test_entry_points_on_a_filtered_frame():
    frame, rows = dd.from_pandas(DATA, npartitions=6), DATA[250:]
    frame = frame.map_partitions(lambda part: part[part.index >= 250])  # some are left empty
    assert Stepper("y ~ .", frame).step().term == Stepper("y ~ .", rows).step().term
    pd.testing.assert_frame_equal(
        *(all_subsets("y ~ x * g + z", data).table for data in (frame, rows)), rtol=1e-9
    )
    with pytest.raises(StepFormulaError, match="needs the rows.*Dask DataFrame"):
        _ = step("y ~ x", frame).fittedvalues


def test_files_and_unknown_categories(tmp_path):
    dd.from_pandas(DATA, npartitions=5).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path).astype({"g": "category"})
    assert_same(step("y ~ x * g", frame), step("y ~ x * g", DATA))


def test_refusals():
    frame = dd.from_pandas(DATA, npartitions=3)
    noisy = frame.map_partitions(lambda part: part.assign(z=np.random.default_rng().random()))
    for formula, data, options, message in [
        ("y ~ x", frame, {"weights": frame.w}, "must be the name of a column"),
        ("y ~ x", frame, {"family": "ordinal"}, "needs the rows in memory"),
        ("y ~ x", frame.y, {}, "not a Dask Series"),
        ("y ~ x", frame[frame.z > 99], {}, "no rows left"),
        ("y ~ center(z)", noisy, {}, "other values.*persist"),
    ]:
        with pytest.raises(StepFormulaError, match=message):
            step(formula, data, **options)


@pytest.mark.slow
def test_on_a_cluster(client, capsys):
    def halved(values):
        return values / 2

    chunks = [DATA[:0], *split(DATA, 60)]
    chunks[3] = chunks[3].astype({"k": float})
    formula = f"{FORMULA} + halved(u) + C(k)"
    found = step(formula, partitioned(chunks), weights="w", progress=True)
    expected = step(formula, pd.concat(chunks[1:]), weights="w")
    assert_same(found, expected)
    pd.testing.assert_series_equal(found.predict(DATA), expected.predict(DATA), rtol=1e-9)
    assert "11/11" in capsys.readouterr().err
    with pytest.raises(StepFormulaError, match="not computed from each row alone.*partition"):
        step("y ~ I(z - z.mean())", partitioned(chunks))


@pytest.mark.slow
def test_no_rows_reach_the_client(client, monkeypatch):
    def generated(seed):
        values = np.random.default_rng(seed).normal(size=(50_000, 3))
        return pd.DataFrame({"x": values[:, 0], "z": values[:, 1], "y": values @ [1, 0, 1]})

    def witnessed(values):
        assert os.getpid() != here, "rows were evaluated on the client"
        return values

    here, received, gather = os.getpid(), [], distributed.Client._gather_remote

    async def measured(self, *args, **kwargs):
        response = await gather(self, *args, **kwargs)
        received.append(len(distributed.protocol.pickle.dumps(response)))
        return response

    monkeypatch.setattr(distributed.Client, "_gather_remote", measured)
    frame = dd.from_map(generated, range(8), meta=generated(0)[:0])
    assert step("y ~ witnessed(x) + z", frame, criterion="bic").selected == ["witnessed(x)"]
    assert 0 < sum(received) < 10_000  # the rows are 9.6 MB


@pytest.mark.slow
def test_a_lost_worker(client, tmp_path):
    chunks, mark = split(DATA, 50), str(tmp_path / "lost")

    def load(at):
        if at == 7 and not os.path.exists(mark):
            with open(mark, "w") as file:
                file.write(str(os.getpid()))
            os._exit(1)
        return chunks[at]

    before = set(client.run(os.getpid).values())
    frame = dd.from_map(load, range(len(chunks)), meta=DATA[:0])
    assert_same(step(FORMULA, frame, weights="w"), step(FORMULA, DATA, weights="w"))
    lost = int((tmp_path / "lost").read_text())
    assert lost in before
    assert lost not in client.run(os.getpid).values()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["quasipoisson", "negbin"])
def test_a_glm_on_threads(family):
    rows, formula = outcomes(), "count ~ z + g + offset(log(exposure))"
    found = step(formula, dd.from_pandas(rows, npartitions=2), family=family)
    assert_same_glm(found, step(formula, rows, family=family))


@pytest.mark.slow
def test_a_worker_lost_in_mid_search(client, tmp_path):
    rows, armed, mark = outcomes(), str(tmp_path / "armed"), str(tmp_path / "lost")
    chunks = split(rows, 300)

    def load(at):
        assert os.getpid() != here, "rows were read on the client"
        if at == 1 and os.path.exists(armed) and not os.path.exists(mark):
            with open(mark, "w") as file:
                file.write(str(os.getpid()))
            os._exit(1)
        return chunks[at]

    client.wait_for_workers(2)
    here, before = os.getpid(), set(client.run(os.getpid).values())
    frame = dd.from_map(load, range(len(chunks)), meta=rows[:0])
    formula, options = "answer ~ x + z + u", {"family": "binomial", "direction": "forward"}
    stepper = Stepper(formula, frame, **options)
    assert stepper.step() is not None
    (tmp_path / "armed").touch()
    assert list(stepper)
    assert_same_glm(stepper.result(), step(formula, rows, **options))
    lost = int((tmp_path / "lost").read_text())
    assert lost in before
    assert lost not in client.run(os.getpid).values()
