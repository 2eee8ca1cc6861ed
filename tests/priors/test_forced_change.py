"""Observations get the priors' change beyond the forcing that they have seen."""

import numpy as np
import pytest
import xarray as xr

import xtm
from helpers import fit, months, quick_fit, runs
from xtm.cli import main

YEARS, SEEN = np.arange(1960, 2100), slice(50)
WARMING = xr.DataArray((np.maximum(YEARS - 1970, 0) / 65) ** 2, {"time": YEARS}, name="gmt")
COARSE, FINE = {"lat": [0, 6, 12], "lon": [0, 6, 12]}, {"lat": [2, 6, 10], "lon": [3, 6, 9, 11]}


def climate(seed, gradient=0.1, members=1, grid=COARSE):
    """It warms by 1 + `gradient` × latitude for each degree of `WARMING`."""
    noise = runs(YEARS, members, 0.3, seed, **grid)
    return noise + WARMING * (1 + gradient * noise["lat"])


def change(model):
    return (model.forced([0], 4.0) - model.forced([0], 0.0)).squeeze(drop=True)


@pytest.fixture(scope="module")
def prior():
    """Its spread doubles too, and its forcing has another baseline."""
    da = climate(1, members=3) + runs(YEARS, 3, 0.3, 1, **COARSE) * WARMING / 4
    return fit(da + 280, time="time", forcing=WARMING + 14)


@pytest.fixture(scope="module")
def observed():
    return climate(0, grid=FINE)[0, SEEN].assign_attrs(units="degC")


@pytest.fixture(scope="module")
def carried(observed, prior):
    return fit(observed, time="time", forcing=WARMING, prior=prior)


def test_the_change_is_the_priors_and_the_means_are_the_datas(carried, observed):
    assert abs(change(carried) / (4 + 0.4 * observed["lat"]) - 1).mean() < 0.12
    np.testing.assert_allclose(carried.forced().mean("time"), observed.mean("time"), atol=0.1)
    then, now = (carried.sample(300, rng=0, time=[0], forcing=x).std("realization") for x in (4, 0))
    assert 1.4 < float((then / now).mean()) < 2.3


def test_a_response_that_the_data_contradict_is_not_borrowed(prior):
    da = climate(2, -0.2, 4)[:, :100]
    with pytest.warns(UserWarning, match=r"only \d% of the change.*mean, 0.5\d+, as a constant"):
        models = [fit(da, time="time", forcing=WARMING, prior=x) for x in (None, prior)]
    with pytest.warns(UserWarning, match="outside the fitted range") as said:
        alone, misled = (float(abs(change(x) - (4 - 0.8 * da["lat"])).mean()) for x in models)
    assert len(said) == 2
    assert misled < alone + 0.2  # the prior is off by 7


def test_priors_that_disagree_widen_the_intervals(observed):
    still = observed - WARMING * (1 + 0.1 * observed["lat"])
    priors = {x: fit(climate(3, x), time="time", forcing=WARMING) for x in (0, 0.1, 0.2)}

    def north(gradients):
        model = fit(still, time="time", forcing=0, prior=[priors[x] for x in gradients] * 3)
        return model.estimate(lambda x: x[:, :, -1].mean(), 40, rng=0, time=[0], forcing=4)

    alike, apart = north([0.1, 0.1]), north([0, 0.2])
    assert float(apart["value"]) == pytest.approx(8, abs=0.8)
    assert apart.high - apart.low > 2 * (alike.high - alike.low)


def test_the_chance_in_a_priors_own_change_widens_the_intervals():
    """Its 20 + 20 independent years of sd 1 tell a cell's change to within 0.32."""
    period = xr.DataArray(np.repeat([0.0, 1.0], 20), {"time": YEARS[:40]})
    prior = fit(runs(YEARS[:40], 1, 0, 4, **COARSE) + 0.2 * period, time="time", forcing=period)
    model = fit(runs(YEARS, 1, 0, 5, **COARSE), time="time", forcing=0, prior=prior)
    changes = [
        np.diff([x.sample(1, rng=0, time=[0], forcing=f).values for f in (0, 1)], axis=0)
        for x in model.alternatives(40, rng=0)
    ]
    assert 0.2 < np.sqrt(np.var(changes, axis=0).mean()) < 0.45


def test_rain_changes_by_a_ratio_whatever_its_units():
    def rain(seed, units, members=1):
        latent = runs(YEARS, members, 0, seed, range_km=300.0, **COARSE)
        return ((latent + 1).clip(min=0) ** 1.5).rename("pr").assign_attrs(units=units)

    wetter = 1e-5 * rain(1, "kg m-2 s-1", 4) * (1 + WARMING / 8)
    prior = fit(wetter, time="time", forcing=WARMING, bounds=(0, None))
    record = 3 * rain(0, "mm/day")
    model = fit(record, time="time", forcing=0, bounds=(0, None), prior=prior)
    drawn = model.sample(20, rng=0, forcing=4)
    assert drawn.min() == 0
    ratio = float(prior.forced([0], 4).mean() / prior.forced([0], 0).mean())
    assert ratio > 1.25
    assert float(drawn.mean() / record.mean()) == pytest.approx(ratio, abs=0.05)
    with (
        pytest.warns(UserWarning, match="cannot be converted.*bounds="),
        pytest.raises(ValueError, match="constant, and no prior lends a response"),
    ):
        fit(record + 1 + runs(YEARS, 1, **COARSE).values, time="time", forcing=0, prior=prior)


def test_cells_that_get_no_change_are_named(prior):
    record = runs(YEARS[SEEN], 1, lat=[0, 6], lon=[0, 6, 60])
    with (
        pytest.warns(UserWarning, match=r"does not cover 2 of 6 cells, at \(lat 0, lon 60"),
        pytest.warns(UserWarning, match="no prior lends a response in 2 cells"),
    ):
        model = fit(record, time="time", forcing=14, prior=prior)
    found = model.forced([0], 18) - model.forced([0], 14)
    np.testing.assert_allclose(found.sel(lat=0).squeeze(), [4, 4, 0], atol=0.6)


def test_another_forcing_or_time_step_lends_the_rest(observed, prior):
    with pytest.warns(UserWarning, match=r"no forced response, as it follows \['gmt'\].*\['co2'\]"):
        model = fit(observed, time="time", forcing=WARMING.rename("co2"), prior=prior)
    assert "memory" in repr(model).partition("it lends")[2]
    assert "forced response" not in repr(model)
    with pytest.warns(UserWarning, match="steps of 1, and the data of 5. It lends no memory"):
        model = fit(observed[::5], time="time", forcing=WARMING[::5], prior=prior)
    assert "memory" not in repr(model).partition("it lends")[2]


@pytest.fixture(scope="module")
def still():
    return runs(YEARS[:20], 1, **COARSE)


def lent(da, forcing=WARMING, **options):
    return quick_fit(da, time="time", forcing=forcing, **options)


def test_a_warming_in_degrees_is_not_taken_for_a_temperature(still):
    prior = lent(climate(1) + WARMING**2, WARMING.assign_attrs(units="K"))
    model = fit(still, time="time", forcing=xr.DataArray(0, attrs={"units": "degC"}), prior=prior)
    np.testing.assert_allclose(change(model), change(prior), rtol=0.05)


def test_priors_of_other_forcings_or_of_little_forcing_do_not_dilute(still):
    good, short = lent(climate(1)), lent(runs(YEARS[:40], 1, seed=2, **COARSE))
    others = lent(climate(2), (40 * WARMING).rename("co2")), lent(climate(2), None)
    with (
        pytest.warns(UserWarning, match=r"Prior 3 .* and an earlier prior follow \['co2', 'gmt"),
        pytest.warns(UserWarning, match=r"Prior 4 .* follows \['area_mean"),
    ):
        model = fit(still, time="time", forcing=0, prior=[good, short, *others])
    np.testing.assert_allclose(change(model), change(good), rtol=0.05)
    with (
        pytest.warns(UserWarning, match="has a forcing of 0 to 3.94, and the data of 400 to 400"),
        pytest.raises(ValueError, match="no prior lends a response"),
    ):
        fit(still, time="time", forcing=400, prior=good)


def test_unstated_units_must_be_of_a_size(observed):
    prior = lent((climate(1) / 86400).drop_attrs())
    with pytest.warns(UserWarning, match="no forced response, as it is in unknown units"):
        fit(observed, time="time", forcing=WARMING, prior=prior)


def test_seasons_that_may_not_match_get_a_warning():
    da = runs(months(12), 1, lat=[0, 6], lon=[0, 6])
    da["time"] = da.indexes["time"].shift(15, "D")
    trend = xr.DataArray(np.arange(144) / 144, {"time": da["time"]}, name="gmt")
    monthly, january = (lent((da + 3 * trend)[:, ::k], trend[::k]) for k in (1, 12))
    for data, prior, words in (
        (da[:, 6::12], monthly, "averaged over all its steps of the year"),
        (da[:, 6::12], january, "in another month than the data"),
        (da[:, :36], january, "same response to all of the data's"),
    ):
        with pytest.warns(UserWarning, match=f"{words}|lends no memory") as said:
            fit(data, time="time", forcing=0, prior=prior)
        assert any(words in str(x.message) for x in said)


def test_a_mean_that_rests_on_a_bound_gets_a_warning():
    ice = (1.4 - 0.1 * climate(1) - climate(1)["lat"] / 12).clip(0, 1)
    prior = lent(ice, bounds=(0, 1), method="adaptive")
    with pytest.warns(UserWarning, match="all but rests on a bound"):
        fit(ice[:, :80], time="time", forcing=0, bounds=(0, 1), prior=prior)


def test_the_file_stands_alone_and_names_its_prior(observed, prior, carried, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prior.save("ipsl.nc")
    observed.to_dataset(name="tas").assign(gmt=WARMING).to_netcdf("observed.nc")
    command = "fit observed.nc --var tas --time time --forcing-var gmt --prior ipsl.nc -o model.nc"
    assert not main(command.split())
    (tmp_path / "ipsl.nc").unlink()
    model = xtm.load("model.nc")
    assert "it lends forced response" in repr(model)
    assert "from 420 fields of 9 cells; ipsl.nc" in repr(model)
    np.testing.assert_allclose(change(model), change(carried), atol=1e-3)
