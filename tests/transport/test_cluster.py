import os
import signal

import dask.array
import numpy as np
import pytest
import xarray as xr
from distributed import Client, get_task_stream

import xtm
from helpers import fit, in_short_pieces, local_cluster, months, runs, weather_runs
from xtm.tables import cluster
from xtm.tables.sources import long_table
from xtm.transport.numerics import workers
from xtm.transport.training import estimator

pytestmark = [
    pytest.mark.xdist_group("cluster"),
    pytest.mark.filterwarnings("ignore:Port|Sending large"),
]


@pytest.fixture(scope="module")
def client():
    with local_cluster() as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def da():
    return xtm.datasets.skewed_ensemble(8, shape=(36, 20), rng=0)


def assert_same_fit(first, second):
    assert first.parameters == pytest.approx(second.parameters, rel=1e-5, abs=1e-7)
    np.testing.assert_allclose(first.sample(2, rng=0), second.sample(2, rng=0), atol=1e-4)


@pytest.mark.parametrize("method", [pytest.param("adaptive", marks=pytest.mark.slow), "shrink"])
def test_cluster_gives_the_same_fit_and_gets_each_block_once(client, da, method, monkeypatch):
    submitted, submit = [], client.submit
    monkeypatch.setattr(
        client, "submit", lambda work, *a, **k: submitted.append((work, a)) or submit(work, *a, **k)
    )
    assert_same_fit(fit(da, method=method, client=client), fit(da, method=method))
    sent = [id(args[0].content) for work, args in submitted if work is workers._unwrap]
    steps = [args[0] for work, args in submitted if work is estimator._loss_and_gradient]
    assert len(set(sent)) == len(sent) < len(steps)
    assert all(hasattr(block, "key") for block in steps)


def test_lazy_samples_on_a_cluster(client, model):
    lazy = model.sample(2500, rng=0, chunks=1000)
    xr.testing.assert_identical(lazy.compute(scheduler=client), model.sample(2500, rng=0))


def test_chunks_along_time_on_a_cluster(client, monkeypatch):
    monkeypatch.setattr("xtm.model.segments._VALUES", 1)
    model = fit(runs(months(6), lat=[0, 5], lon=[0, 5]), time="time")
    lazy = model.sample(3, rng=0, chunks={"realization": 1, "time": 20})
    xr.testing.assert_identical(lazy.compute(scheduler=client), model.sample(3, rng=0))


@pytest.fixture(scope="module")
def record():
    ds = weather_runs(np.arange(150), members=3)
    return ds.assign({name: ds[name].clip(min=ds[name].quantile(0.3).item()) for name in [*ds][1:]})


def long_fit(ds, **options):
    with in_short_pieces():
        return fit(
            ds,
            time="time",
            bounds={name: (ds[name].attrs["low"], None) for name in [*ds][1:]},
            **options,
        )


@pytest.fixture(scope="module")
def fitted_here(record):
    for name in [*record][1:]:
        record[name].attrs["low"] = record[name].min().item()
    return long_fit(record)


def assert_same_runs(first, second):
    xr.testing.assert_allclose(first.sample(1, rng=0), second.sample(1, rng=0), atol=1e-4)


@pytest.mark.slow
def test_the_passes_run_on_the_workers_and_one_that_is_killed_costs_only_time(
    client, record, fitted_here, monkeypatch
):
    here, submitted, calls = os.getpid(), cluster._submitted, []

    def not_here(block):
        assert os.getpid() != here
        return block

    def submit_and_kill(*args):
        calls.append(futures := submitted(*args))
        if len(calls) == 60:
            holder = max((held := client.has_what()), key=lambda address: len(held[address]))
            os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
        return futures

    monkeypatch.setattr(cluster, "_submitted", submit_and_kill)
    before, lazy = set(client.run(os.getpid).values()), record.chunk(time=40, lon=3)
    for da in lazy.values():
        da.variable.data = da.data.map_blocks(not_here, meta=da.data._meta)
    assert_same_runs(long_fit(lazy, client=client), fitted_here)
    assert before != set(client.run(os.getpid).values())


@pytest.mark.parametrize("fields", [(1200,), (3, 400), (2, 2, 300)])
def test_reading_takes_tasks_by_the_chunk_and_not_by_the_field(client, fields):
    values = np.random.default_rng(0).normal(size=(*fields, 3, 4))
    lazy = dask.array.from_array(values, (*[1] * (len(fields) - 1), 250, 3, 4))
    with get_task_stream(client) as tasks:
        table = long_table(lazy, len(fields), 200, values.dtype, client)
    assert 6 <= len(tasks.data) < 120
    np.testing.assert_array_equal(table.whole, values.reshape(1200, 12))


def test_chunks_that_a_default_cluster_holds_are_fitted_here(client, record, fitted_here):
    with dask.config.set(scheduler=client):
        assert_same_runs(long_fit(record.chunk(time=40).persist()), fitted_here)


@pytest.mark.slow
def test_fit_survives_a_killed_worker(client, da, monkeypatch):
    calls, submit, killed = [], client.submit, []

    def submit_or_kill(*args, **kwargs):
        calls.append(args)
        if len(calls) == 10:
            holder = next(address for address, keys in client.has_what().items() if keys)
            killed.append(client.run(os.getpid)[holder])
            os.kill(killed[0], signal.SIGKILL)
        return submit(*args, **kwargs)

    monkeypatch.setattr(client, "submit", submit_or_kill)
    assert_same_fit(fit(da, method="shrink", client=client), fit(da, method="shrink"))
    assert killed[0] not in client.run(os.getpid).values()
