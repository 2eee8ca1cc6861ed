"""Awkward time axes work where their meaning is plain, and are refused where it is not."""

from datetime import timedelta

import numpy as np
import pytest
import xarray as xr

from helpers import fit, months, runs

SMALL = {"lat": [0, 5], "lon": [0, 5, 10]}


@pytest.fixture(scope="module")
def da():
    return runs(months(5), members=2, **SMALL)


def draws(da, **options):
    return fit(da, time="time", method="gaussian", **options).sample(2, rng=0)


def test_shuffled_overlapping_and_transposed_times(da):
    order = np.random.default_rng(0).permutation([*range(60), 10, 11])
    xr.testing.assert_identical(
        draws(da.isel(time=order).transpose("lat", "time", "member", "lon")), draws(da).copy()
    )


def test_members_stamped_differently(da):
    late = da[1].assign_coords(time=da.indexes["time"] + timedelta(days=14))
    joined = xr.concat([da[0], late], "member", join="outer")
    assert joined.sizes["time"] == 120
    xr.testing.assert_allclose(draws(joined), draws(da), atol=1e-6)


def test_a_shorter_member(da):
    ragged = xr.concat([da[0], da[1, :40]], "member", join="outer")
    model = fit(ragged, time="time", method="gaussian")
    assert "100 fields" in repr(model)
    assert model.sample(1).notnull().all()
    assert model.log_prob(ragged)[1] == pytest.approx(float(model.log_prob(da[1, :40])))


def test_gaps_break_the_memory_and_unseen_seasons_are_refused():
    summers = runs(months(30), lag_one=0.8, **SMALL)
    summers = summers.sel(time=summers["time"].dt.season == "JJA")
    model = fit(summers, time="time", method="gaussian")
    samples = model.sample(300, rng=0)
    noise = samples - samples.mean("realization")
    assert xr.corr(noise[:, 0].drop_vars("time"), noise[:, 1].drop_vars("time")) > 0.65
    assert abs(xr.corr(noise[:, 2].drop_vars("time"), noise[:, 3].drop_vars("time"))) < 0.15
    with pytest.raises(ValueError, match="season that the model never saw"):
        model.sample(1, time=months(2, "2005"))


def test_undecoded_and_unlabelled_times(da):
    numbers = xr.Variable(
        "time", np.arange(60) * 30.0, {"units": "days since 2000-01-01", "calendar": "360_day"}
    )
    assert draws(da.assign_coords(time=numbers))["time"].dt.calendar == "360_day"
    assert draws(da.drop_vars("time")).sizes["time"] == 60


FAULTS = {
    "repeated in 'time', with different values": lambda da: da.assign_coords(
        time=da["time"].values[[0, *range(59)]]
    ),
    "irregular": lambda da: da.assign_coords(
        time=np.cumsum(np.random.default_rng(0).uniform(1, 3, 60))
    ),
    "numbers or dates": lambda da: da.assign_coords(time=[f"t{k}" for k in range(60)]),
    "are missing": lambda da: da.assign_coords(time=[np.nan, *range(59)]),
    "at least 3 steps": lambda da: da[:, :2],
    "one time a run": lambda da: da[:, :1],
    "member wholly missing": lambda da: da.where(da["member"] == 0),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faulty_times(da, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draws(FAULTS[message](da))


FORCING_FAULTS = {
    "does not cover": lambda f: f[:30],
    "NaN or infinite": lambda f: f.where(f > 3),
    "is constant": lambda f: 0 * f,
    "collinear": lambda f: xr.Dataset({"a": f, "b": 2 * f}),
    "time alone": lambda f: f.expand_dims(lat=2),
    "takes a DataArray": lambda f: f.values,
    "no time coordinate": lambda f: f.drop_vars("time")[:9],
}


@pytest.mark.parametrize("message", FORCING_FAULTS)
def test_faulty_forcing(da, message):
    with pytest.raises((ValueError, TypeError), match=message):
        draws(
            da, forcing=FORCING_FAULTS[message](xr.DataArray(np.arange(60.0), {"time": da["time"]}))
        )
