import os
import signal

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import xtm
from helpers import fit
from xtm.transport.numerics import workers
from xtm.transport.training import estimator

pytestmark = [
    pytest.mark.xdist_group("cluster"),
    pytest.mark.filterwarnings("ignore:Port|Sending large"),
]


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def da():
    return xtm.datasets.skewed_ensemble(8, shape=(36, 20), rng=0)


def assert_same_fit(first, second):
    assert first.parameters == pytest.approx(second.parameters, rel=1e-5, abs=1e-7)
    np.testing.assert_allclose(first.sample(2, rng=0), second.sample(2, rng=0), atol=1e-4)


@pytest.mark.parametrize("method", ["adaptive", "shrink"])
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
