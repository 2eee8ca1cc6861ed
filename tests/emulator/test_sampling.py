import inspect
import pickle
import subprocess
import sys

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xtm
from helpers import METHODS, fit, gaussian_fields


@pytest.fixture(scope="module", params=["plain", "conditional"])
def source(request, model, fields):
    source = model if request.param == "plain" else model.condition(fields[0, :2])
    return source, source.sample(2300, rng=5)


@given(
    size=st.integers(1, 2300),
    chunks=st.integers(40, 1500),
    scheduler=st.sampled_from(["threads", "synchronous"]),
)
def test_draw_k_depends_on_the_seed_and_k_alone(source, size, chunks, scheduler):
    lazy = source[0].sample(size, rng=5, chunks=chunks)
    assert lazy.chunks[0][0] == min(size, chunks)
    xr.testing.assert_identical(lazy.compute(scheduler=scheduler), source[1][:size])


def test_lazy_samples_wait_and_hold_the_model_once(source):
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        few, many = (source[0].sample(size, chunks=1000) for size in (1000, 10**6))
    assert len(many.data.dask) == 1 + 1000
    sizes = [len(pickle.dumps(dict(x.data.dask))) for x in (few, many)]
    assert (sizes[1] - sizes[0]) / 1000 < sizes[0] / 20


def test_seeds(model):
    generator = np.random.default_rng(0)
    first, second = (model.sample(2, rng=generator) for _ in range(2))
    assert not np.array_equal(first, second)
    np.testing.assert_array_equal(first, model.sample(2, rng=0))
    unseeded = model.sample(2, chunks=1, dim="member")
    np.testing.assert_array_equal(unseeded, unseeded.compute())
    assert not np.array_equal(unseeded, model.sample(2))


@pytest.mark.filterwarnings("ignore:Samples of this model")
@pytest.mark.parametrize("method", METHODS)
def test_observed_cells_inform_their_neighbors(method):
    da = gaussian_fields(40)
    model, seen = fit(da[:20], method=method), np.indices((6, 7)).sum(axis=0) % 2 == 0
    draws = np.stack([model.condition(f.where(seen)).sample(100, rng=0).values for f in da[20:]])
    assert (draws[..., seen] == da.values[20:, None, seen]).all()
    errors = (draws.mean(axis=1) - da.values[20:])[:, ~seen]
    assert errors.std() < 0.75
    assert 0.7 < draws[..., ~seen].std(axis=1).mean() / errors.std() < 1.4


def test_a_region_stations_and_float32_positions_are_matched(model, fields):
    expected = model.condition(fields[0].where(fields["lon"] > 187)).sample(2, rng=0)
    region = fields[0].sel(lon=slice(187, None)).assign_attrs(units="kelvin")
    nudged = region.assign_coords(lon=(region["lon"] - 360 + 1e-5).astype("float32"))
    for observed in (
        region,
        nudged[::-1].T,
        region.stack(station=["lat", "lon"]).reset_index("station"),
    ):
        xr.testing.assert_identical(model.condition(observed).sample(2, rng=0), expected)
    assert model.condition(fields[0, 2, 3]).sample(1)[0, 2, 3] == fields[0, 2, 3]


def test_conditioning_on_nothing_and_on_everything(model, fields):
    nothing, everything = model.condition(fields[0] * np.nan), model.condition(fields[0])
    xr.testing.assert_identical(nothing.sample(2, rng=0), model.sample(2, rng=0))
    xr.testing.assert_identical(nothing.log_prob(fields), model.log_prob(fields))
    xr.testing.assert_identical(
        model.condition(fields[0, :0]).sample(2, rng=0), model.sample(2, rng=0)
    )
    assert (everything.sample(2) == fields[0]).all()
    assert everything.log_prob(fields[0]) == 0


def test_float64_observations_of_a_float32_model_come_back_exactly(fields):
    model = fit(fields.astype("float32"))
    assert (model.condition(fields[0, :2]).sample(2)[:, :2] == fields[0, :2]).all()
    assert model.condition(fields[0, :2].astype("float32")).sample(1).dtype == "float32"


def test_member_labels_are_never_aligned(fields):
    model = fit(fields.assign_coords(member=range(8)))
    scores = model.log_prob(fields[:3].assign_coords(member=[7, 7, 99]))
    assert list(scores["member"]) == [7, 7, 99]
    np.testing.assert_allclose(scores, model.log_prob(fields)[:3])


def test_the_accessor_shows_and_passes_on_every_option_of_fit(fields, monkeypatch):
    _, *expected = inspect.signature(xtm.fit).parameters.values()
    assert list(inspect.signature(fields.tm.fit).parameters.values()) == expected
    monkeypatch.setattr(xtm.fitting, "fit", lambda da, dim, **options: {"dim": dim, **options})
    options = {parameter.name: object() for parameter in expected}
    assert fields.tm.fit(**options) == options


def test_a_plain_fit_leaves_heavy_modules_unimported():
    code = (
        "import sys, xtm; xtm.datasets.skewed_ensemble(3, shape=(6, 5), rng=0).tm.fit(); "
        "print({'distributed', 'scipy.stats', 'matplotlib'} & {*sys.modules})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_import_is_light():
    code = "import sys, xtm; print({'torch', 'cartopy', 'numba', 'matplotlib'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
