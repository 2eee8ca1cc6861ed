"""Long runs. Their segments are made as short as they can be, 16 steps."""

import weakref

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from helpers import changing_runs, correlation, fit, kinds, weather_runs
from xtm.layers.contract import inverse
from xtm.model import segments
from xtm.model.joint import Joint
from xtm.seeds import entropy_from, stream


@pytest.fixture(scope="module", autouse=True)
def short_segments():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(segments, "_VALUES", 1)
        yield


@pytest.fixture(scope="module", params=["one variable", "several"])
def source(request):
    if request.param == "several":
        ds = weather_runs(np.arange(150), members=3)
        first, second = ds
        ds["third"] = (
            ds[second].roll(time=1) + ds[first].roll(time=-1) + ds[first].roll(time=70) / 2
        )
        model = fit(ds, time="time")
    else:
        da, forcing = changing_runs()
        model = fit(da, time="time", forcing=forcing)
    assert "dynamics" in kinds(model)
    return model, model.sample(2, rng=3)


@given(
    steps=st.integers(5, 200),
    runs=st.integers(1, 2),
    scheduler=st.sampled_from(["threads", "synchronous"]),
)
def test_chunks_along_time_have_the_values_of_an_eager_draw(source, steps, runs, scheduler):
    model, eager = source
    lazy = model.sample(2, rng=3, chunks={"realization": runs, "time": steps})
    assert lazy.chunksizes["time"][0] == min(steps, eager.sizes["time"])
    xr.testing.assert_identical(lazy.compute(scheduler=scheduler), eager)


def test_the_segments_are_one_run_of_their_innovations(source):
    last = source[0]._model
    steps = last.period(None, None).steps
    sampler, entropy, anomalies = segments.sampler_for(last, steps), entropy_from(3), []
    found = sampler.on_grid(entropy, 0, 1)[0]
    for k, model in enumerate(sampler.models):
        parts = [steps[start : start + 16] for start in range(0, len(steps), 16)]
        drawn = [model.joint.sample(stream(entropy, 0, j, k), own) for j, own in enumerate(parts)]
        anomalies.append(model.anomalies_of(np.vstack(drawn), model.driven(anomalies, steps)))
        expected = model.cells.spread(inverse(model.margins, anomalies[-1], steps))
        np.testing.assert_allclose(found[:, sampler.columns[k]], expected, atol=1e-9)


def test_writing_draws_each_step_once(source, tmp_path, monkeypatch):
    (model, eager), drawn, sample = source, [], Joint.sample
    monkeypatch.setattr(Joint, "sample", lambda *args: drawn.append(len(args[2])) or sample(*args))
    model.sample(2, rng=3, chunks={"realization": 1, "time": 10}).to_netcdf(tmp_path / "runs.nc")
    assert sum(drawn) == 2 * eager.sizes["time"] * len(model._whole.models)
    load = xr.load_dataset if isinstance(eager, xr.Dataset) else xr.load_dataarray
    xr.testing.assert_equal(load(tmp_path / "runs.nc"), eager)


def test_runs_and_segments_do_not_repeat_each_other(source):
    drawn = source[0].sample(20, rng=0)
    values = (drawn if isinstance(drawn, xr.DataArray) else drawn["third"]).values
    changes = np.diff(values - values.mean(axis=0), axis=1)
    assert abs(correlation(changes[:, 48:], changes[:, :-48])) < 0.05
    assert abs(correlation(changes[1:], changes[:-1])) < 0.1


def test_one_draw_costs_a_few_fields(model, monkeypatch):
    drawn, sample = [], Joint.sample
    monkeypatch.setattr(Joint, "sample", lambda *args: drawn.append(len(args[2])) or sample(*args))
    model.sample(1, rng=0)
    assert drawn == [16]


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("use", ["to_netcdf", "to_zarr", "mean"])
def test_chunks_are_let_go_as_they_are_used(source, size, use, tmp_path, monkeypatch):
    results, alive, continued = [], [], segments.SegmentedSampler.continued

    def counted(sampler, entropy, place, result):
        results.append(weakref.ref(result.base))
        alive.append(sum(own() is not None for own in results))
        return continued(sampler, entropy, place, result)

    monkeypatch.setattr(segments.SegmentedSampler, "continued", counted)
    steps = source[1].sizes["time"] // 25
    lazy = source[0].sample(size, rng=0, chunks={"realization": 1, "time": steps})
    with dask.config.set(scheduler="synchronous"):
        if use == "mean":
            lazy.mean("time").compute()
        else:
            getattr(lazy, use)(
                tmp_path / "runs", **{"consolidated": False} if use == "to_zarr" else {}
            )
    assert len(alive) >= 25 * size
    assert max(alive) <= 3


@pytest.mark.parametrize("steps", [0, -5, 1.5])
def test_a_size_that_is_none_is_refused(source, steps):
    with pytest.raises(ValueError, match="chunks= takes"):
        source[0].sample(1, chunks={"time": steps})
