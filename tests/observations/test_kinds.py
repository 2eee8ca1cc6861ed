"""Each kind of observation, against the dense answer for a Gaussian field that is known exactly."""

import numpy as np
import pytest
import xarray as xr

from helpers import chords, fit, gaussian_fields, runs, showers, weather_runs
from xtm.observations.surrogate import Surrogate

GRID = {"lat": np.arange(20.0, 50, 5), "lon": np.arange(165.0, 195, 5)}
FIELDS = gaussian_fields(8, **GRID)
TRUTH, COVARIANCE = gaussian_fields(1, seed=5, **GRID)[0], np.exp(-chords(FIELDS) / 1500)
BASIS = xr.DataArray(np.eye(36).reshape(36, 6, 6), GRID, ("cell", "lat", "lon"))
AREA = np.cos(np.radians(TRUTH["lat"])) * xr.ones_like(TRUTH).drop_attrs(deep=False)
LAT = xr.DataArray([22.0, 31, 44, 37.5, 25], dims="station")
LON = xr.DataArray([166.0, 179, 183, 170, 188], dims="station")
SD = xr.DataArray([0.1, 0.3, 0.0, 1.0, 0.5], dims="station")
REGIONS = xr.concat([AREA.where(AREA["lat"] < 33), AREA.where(AREA["lon"] > 172)], "region")
REGIONS = (REGIONS / REGIONS.sum(["lat", "lon"])).assign_coords(region=["south", "east"])
DIPOLE = REGIONS.fillna(0).diff("region")[0]


def stations(da):
    return da.interp(lat=LAT, lon=LON)


def blocks(da, size=3):
    return (da * AREA).coarsen(lat=size, lon=size).sum() / AREA.coarsen(lat=size, lon=size).sum()


def sums(weights):
    return lambda da: (da * weights).sum(["lat", "lon"])


KINDS = {
    "cells": [(lambda da: da.isel(lat=[1, 4]), {})],
    "noisy cells": [(lambda da: da.isel(lat=[1, 4]), {"error": 0.5})],
    "stations": [(stations, {"error": 0})],
    "noisy stations": [(stations, {"error": SD})],
    "coarse": [(blocks, {"over": "cells"})],
    "noisy coarse": [(blocks, {"over": "cells", "error": 0.4})],
    "regions": [(sums(REGIONS), {"over": REGIONS})],
    "a difference": [(sums(DIPOLE), {"over": DIPOLE})],
    "chained": [
        (blocks, {"over": "cells"}),
        (stations, {"error": 0.3}),
        (lambda da: da.isel(lat=[0], lon=[0, 5]), {}),
        (lambda da: da.isel(lat=[0]), {"error": 0.2}),
    ],
}


@pytest.fixture(scope="module")
def exact_model():
    parameters = {"variance": 1.0, "range": 1500.0, "smoothness": 0.5}
    return fit(FIELDS, method="gaussian", standardize=False, neighbors=36, parameters=parameters)


def dense(covariance, rows, values, errors):
    gain = np.linalg.solve(rows @ covariance @ rows.T + np.diag(errors**2), rows @ covariance).T
    return gain @ values, covariance - gain @ rows @ covariance


@pytest.mark.parametrize(
    ("kind", "iterates"), [*((x, False) for x in KINDS), ("noisy coarse", True), ("chained", True)]
)
def test_draws_have_the_exact_mean_and_covariance(exact_model, kind, iterates, monkeypatch):
    if iterates:
        monkeypatch.setattr("xtm.observations.system._DIRECT_VALUES", (0, 0))
    given, parts = exact_model, []
    for observe, options in KINDS[kind]:
        given = given.condition(observe(TRUTH), **options)
        values = np.ravel(observe(TRUTH))
        errors = np.broadcast_to(options.get("error", 0.0), values.shape)
        parts.append((observe(BASIS).values.reshape(36, -1).T, values, errors))
    rows, values, errors = map(np.concatenate, zip(*parts, strict=True))
    mean, covariance = dense(COVARIANCE, rows, values, errors)
    drawn = given.sample(4000, rng=0).values.reshape(4000, -1)
    np.testing.assert_allclose(drawn.mean(axis=0), mean, atol=0.06)
    np.testing.assert_allclose(np.cov(drawn.T), covariance, atol=0.09)
    assert abs(drawn @ rows.T - values)[:, errors == 0].max(initial=0) < 1e-10


def test_fill_draws_each_field_given_its_own_values(exact_model):
    gappy = FIELDS[:3].where(np.random.default_rng(0).random((3, 6, 6)) < 0.4)
    gappy[2] = np.nan
    filled = exact_model.fill(gappy, 3000, rng=0).values.reshape(3000, 3, -1)
    for drawn, values in zip(filled.swapaxes(0, 1), gappy.values.reshape(3, -1), strict=True):
        seen = ~np.isnan(values)
        mean, covariance = dense(COVARIANCE, np.eye(36)[seen], values[seen], np.zeros(seen.sum()))
        np.testing.assert_allclose(drawn.mean(axis=0), mean, atol=0.07)
        np.testing.assert_allclose(np.cov(drawn.T), covariance, atol=0.12)


def test_in_a_run_observations_reach_both_ways_in_time():
    da = runs(np.arange(300), lag_one=0.8, lat=[0], lon=[0, 5, 10])
    model, time = fit(da, time="time", standardize=False, method="gaussian"), np.arange(6)
    observed = xr.full_like(da[0], 2.0).isel(time=[2, 5], lon=[0])
    drawn = model.condition(observed, error=0.3).sample(2000, rng=0, time=time).values
    covariance = np.kron(0.8 ** abs(time[:, None] - time), np.exp(-chords(da) / 1500))
    mean, left = dense(covariance, np.eye(18)[[6, 15]], np.full(2, 2.0), np.full(2, 0.3))
    np.testing.assert_allclose(drawn.mean(axis=0).ravel(), mean, atol=0.2)
    np.testing.assert_allclose(np.cov(drawn.reshape(2000, -1).T), left, atol=0.15)


def test_the_surrogate_of_coupled_runs_has_its_transpose():
    ds = weather_runs(np.arange(60)).isel(lat=slice(3), lon=slice(3))
    ds["t"] += ds["p"].shift(time=1, fill_value=0)
    whole = fit(ds, time="time")._whole
    surrogate, generator = Surrogate.of(whole.models), np.random.default_rng(0)
    steps = whole.last.period(None, None).steps[:7].repeated(2)
    z, b = (surrogate.noise(generator, len(steps)) for _ in range(2))
    forth, back = np.vdot(b, surrogate.color(z, steps)), np.vdot(z, surrogate.transposed(b, steps))
    assert forth == pytest.approx(back, rel=1e-6)


@pytest.fixture(scope="module")
def rainy():
    da = showers(80, **GRID) / 4
    da = da.where(da["lat"] > 30, da * (da > 0.4))
    return da[60:], fit(da[:60], bounds=(0, None))


@pytest.mark.parametrize(
    ("observe", "options"), [(blocks, {"over": "cells"}), (stations, {"error": 0})]
)
def test_bounded_draws_meet_sums_and_stay_in_bounds(rainy, observe, options):
    new, model = rainy
    assert (observe(new[:8]) == 0).any()
    for field in new[:8]:
        drawn = model.condition(observe(field), **options).sample(5, rng=0)
        assert drawn.min() >= 0
        assert abs(observe(drawn) - observe(field)).max() < 1e-9


def test_an_exact_mean_leaves_dry_cells_dry(rainy):
    model, weights = rainy[1], AREA / AREA.sum()
    exact, nearly = (model.condition(0.1, over=weights, error=x).sample(200, 0) for x in (0, 1e-3))
    assert float((exact == 0).mean()) == pytest.approx(float((nearly == 0).mean()), abs=0.02)


def test_as_many_exact_gauges_as_cells_are_met(rainy):
    (new, model), generator = rainy, np.random.default_rng(0)
    places = {d: xr.DataArray(generator.uniform(x[0], x[-1], 40)) for d, x in GRID.items()}
    for field in new[np.argsort(-new.mean(["lat", "lon"]).values)[:3]]:
        drawn = model.condition(field.interp(places), error=0).sample(3, rng=0)
        assert abs((drawn - field).interp(places)).max() < 1e-5


@pytest.mark.parametrize("observe", [lambda da: da, blocks])
def test_huge_errors_tell_nothing(rainy, observe):
    (new, model), over = rainy, "cells" if observe is blocks else None
    drawn = model.condition(observe(new[0]), error=1e4, over=over).sample(500, rng=0)
    free = model.sample(1000, rng=0)
    for measure in (np.mean, lambda x: np.mean(x == 0), lambda x: (x > 0).mean("lon").std()):
        assert float(measure(drawn)) == pytest.approx(float(measure(free)), rel=0.15)


def test_draws_that_stray_from_noisy_observations_are_pointed_out(exact_model):
    given = exact_model.condition(TRUTH[0, :1], error=0.1).condition(TRUTH[0, :1] + 1, error=0.1)
    with pytest.warns(UserWarning, match="more than 3 times their error="):
        given.sample(1, rng=0)


def test_a_noisy_value_may_lie_just_past_a_bound(rainy):
    new, model = rainy
    gauge = stations(new[0])[1:2] * 0
    drawn = stations(model.condition(gauge - 0.02, error=0.02).sample(100, rng=0))[:, 1]
    assert 0 <= drawn.min() <= drawn.mean() < 0.03
    for error in (0, 0.02):
        with pytest.raises(ValueError, match=r"no field within bounds=\(0, inf\)"):
            model.condition(gauge - 1, error=error)


@pytest.mark.parametrize("errors", [-1, 1.2, 2, 4])
def test_a_noisy_gauge_reweights_the_draws_by_its_likelihood(rainy, errors):
    """Where most days are dry, a small reading is more likely an error than rain."""
    (new, model), cell = rainy, {"lat": [3], "lon": [2]}
    free = model.sample(8000, rng=1).isel(cell).values.ravel()
    error = free.std() / 2
    weights = np.exp(-((free / error - errors) ** 2) / 2)
    given = model.condition(0 * new[0].isel(cell) + errors * error, error=error)
    drawn = float(given.sample(1000, rng=0).isel(cell).mean())
    assert drawn == pytest.approx(np.average(free, weights=weights), abs=0.2 * error)


def test_lazy_draws_are_the_same(exact_model):
    given = exact_model.condition(blocks(TRUTH), over="cells").condition(stations(TRUTH), error=SD)
    drawn = given.sample(130, rng=0)
    xr.testing.assert_identical(given.sample(130, rng=0, chunks=50), drawn)
    xr.testing.assert_identical(given.sample(2, rng=0), drawn[:2])
    assert drawn.attrs["xtm_observed_values"] == 9


def test_each_variable_has_its_own_kind_of_observation():
    ds = weather_runs(np.arange(30))
    model, new = fit(ds, time="time"), weather_runs(np.arange(3), 1, seed=4).isel(member=0)
    weights = xr.ones_like(new["t"][0].drop_vars("time")).drop_attrs(deep=False) / 42
    observed = xr.Dataset({"t": new["t"].mean(["lat", "lon"]), "p": new["p"]})
    given = model.condition(observed, error={"p": 0.2}, over={"t": weights})
    drawn = given.sample(20, rng=0, time=np.arange(3))
    assert abs(drawn["t"].mean(["lat", "lon"]) - observed["t"]).max() < 1e-10
    assert 0.1 < float(drawn["p"].std("realization").mean()) < 0.2
    with pytest.raises(ValueError, match="error= names 'q'"):
        model.condition(observed, error={"q": 1})


FAULTS = {
    "1 point of 5 outside the model's map, at .lat 60": (
        stations(TRUTH).assign_coords(lat=LAT.where(LAT != 22, 60)),
        {"error": 1},
    ),
    "stations between cells with error=": (stations(TRUTH), {}),
    "error= is negative": (stations(TRUTH), {"error": SD - 0.2}),
    "error= has units 'm'": (stations(TRUTH), {"error": SD.assign_attrs(units="m")}),
    "error= has the dimension 'station'": (TRUTH, {"error": SD}),
    "error= takes the sd": (TRUTH, {"error": "small"}),
    "has units 'm'": (blocks(TRUTH).assign_attrs(units="m"), {"over": "cells"}),
    "has units 'Pa'": (sums(REGIONS)(TRUTH).assign_attrs(units="Pa"), {"over": REGIONS}),
    "has units 'hPa'": (
        xr.DataArray(1.0, attrs={"units": "hPa"}),
        {"over": (AREA[:, 0] / AREA.sum()).drop_vars("lon").assign_attrs(units="degrees_north")},
    ),
    'over= takes "cells"': (blocks(TRUTH), {"over": "blocks"}),
    "no coarser": (TRUTH.interp(lat=np.arange(20, 45, 2)), {"over": "cells"}),
    "4 coarse cells of 4 wholly or partly outside": (
        blocks(TRUTH).assign_coords(lon=[10, 25]),
        {"over": "cells"},
    ),
    "over= has the dimension 'region'": (xr.DataArray(1.0), {"over": REGIONS}),
    "0 or NaN in every cell": (xr.DataArray(1.0), {"over": 0 * DIPOLE}),
    "different values for one cell": (
        TRUTH.isel(lat=xr.DataArray([0, 0]), lon=xr.DataArray([1, 1])) + xr.DataArray([0, 1]),
        {"error": 0},
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(exact_model, message):
    observed, options = FAULTS[message]
    with pytest.raises((ValueError, TypeError), match=message):
        exact_model.condition(observed, **options)


def test_exact_observations_may_repeat_one_another_but_not_contradict(exact_model):
    given, whole = exact_model.condition(blocks(TRUTH), over="cells"), AREA / AREA.sum()
    drawn = given.condition(sums(whole)(TRUTH), over=whole).sample(50, rng=0)
    assert abs(blocks(drawn) - blocks(TRUTH)).max() < 1e-10
    assert drawn.std("realization").min() > 0.2
    single = whole.astype("float32")
    rounded = given.condition(sums(single)(TRUTH).astype("float32"), over=single).sample(50, rng=0)
    assert abs(rounded - drawn).max() < 0.05
    with pytest.raises(ValueError, match="contradict each other"):
        given.condition(sums(whole)(TRUTH) + 0.01, over=whole)
    with pytest.raises(ValueError, match=r"contradict each other.*\(lat 20, lon 165\)"):
        exact_model.condition(TRUTH[0, :1]).condition(TRUTH[0, :1] + 1)


def test_improbable_observations_are_pointed_out(exact_model):
    with pytest.warns(UserWarning, match="Wildly improbable.*from the model's mean"):
        exact_model.condition(stations(TRUTH) + 273, error=0.5)
    zigzag = 4 * (-1.0) ** xr.DataArray(np.arange(6), dims="lon") + 0 * TRUTH
    with pytest.warns(UserWarning, match="Wildly improbable.*given the other observations"):
        exact_model.condition(zigzag)


def test_sums_and_errors_have_no_density(exact_model):
    with pytest.raises(ValueError, match="no exact density given observations with errors"):
        exact_model.condition(blocks(TRUTH), over="cells").log_prob(TRUTH)
