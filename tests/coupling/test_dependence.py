"""Variables vary together as they were simulated to, and in no other way."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import xtm
from helpers import (
    correlation,
    fit,
    gaussian_fields,
    in_short_pieces,
    layer,
    months,
    on_plane,
    quick_fit,
    rain,
    runs,
    weather,
    weather_runs,
)
from xtm.layers.steps import Steps

WIDE = {"lat": np.arange(-20, 21, 4), "lon": np.arange(0, 60, 4), "range_km": 700.0}


def link(ds, one="t", other="p"):
    return xr.corr(ds[one], ds[other], next(iter(ds[one].dims)))


def test_a_link_is_recovered_and_each_variable_keeps_its_spread():
    drawn = fit(weather(30)).sample(500, rng=0)
    assert float(link(drawn).mean()) == pytest.approx(0.8, abs=0.06)
    sd = drawn.std("realization").mean()
    assert [float(sd["t"]), float(sd["p"])] == pytest.approx([3, 8], rel=0.15)


@pytest.mark.parametrize("size", [3, 10, 60])
def test_independent_variables_stay_independent(size):
    one, other = (gaussian_fields(size, seed=k, **WIDE) for k in range(2))
    found = link(fit(xr.Dataset({"t": one, "p": other})).sample(800, rng=0))
    assert float(np.sqrt((found**2).mean())) < 0.04 + 0.25 / np.sqrt(size)


def test_the_link_may_change_its_sign_across_the_map():
    p, own = (gaussian_fields(40, seed=k, **WIDE) for k in range(2))
    truth = 0.8 * np.sin((p["lon"] - 28) / 20)
    real = xr.Dataset({"p": p, "t": p * truth + own * np.sqrt(1 - truth**2)})
    drawn = fit(real).sample(500, rng=0)
    errors = [float(np.sqrt(((link(x) - truth) ** 2).mean())) for x in (drawn, real)]
    assert errors[0] < errors[1]


def test_a_wind_follows_the_gradient_of_pressure():
    noise = np.random.default_rng(0).standard_normal((2, 20, 14, 14))
    p, own = (on_plane(gaussian_filter(x, (0, k, k))) for x, k in zip(noise, (2, 0.7), strict=True))
    slope = p.differentiate("x")
    real = xr.Dataset({"v": slope / slope.std() + 0.5 * own / own.std(), "p": p})
    drawn = fit(real.rename(time="member"), xy=("x", "y")).sample(200, rng=0)
    assert correlation(drawn["v"], drawn["p"].differentiate("x")) == pytest.approx(0.89, abs=0.06)


def test_a_rough_driver_leaves_a_smooth_quantity_smooth(tmp_path):
    noise = np.random.default_rng(0).standard_normal((3, 30, 14, 14))
    broad, own = (
        on_plane(gaussian_filter(x, (0, 1.5, 1.5))).rename(time="member") for x in noise[:2]
    )
    real = xr.Dataset({"a": broad + 0.06 * noise[2], "b": broad + 0.3 * own + 9})
    options = {"xy": ("x", "y"), "bounds": {"b": (0, None)}}  # so that it is drawn last
    fit(real, **options).save(tmp_path / "model.nc")
    drawn = xtm.load(tmp_path / "model.nc").sample(100, rng=0)
    assert correlation(drawn["a"], drawn["b"]) > 0.85
    assert float(drawn["b"].diff("x", 3).std() / real["b"].diff("x", 3).std()) < 1.6


def test_the_order_of_the_variables_changes_nothing():
    ds = weather(8)
    one, other = (fit(ds[names]).sample(3, rng=0) for names in (["t", "p"], ["p", "t"]))
    xr.testing.assert_identical(one, other)
    assert [*one, *other] == ["t", "p", "p", "t"]


def test_a_bounded_variable_keeps_its_zeros_and_its_link():
    real = xr.Dataset({"pr": rain(60), "t": gaussian_fields(60, seed=1) - gaussian_fields(60)})
    drawn = fit(real, bounds={"pr": (0, None)}).sample(500, rng=0)
    assert float(drawn["pr"].min()) == 0 > float(drawn["t"].min())
    for statistic in (lambda x: x["pr"] == 0, lambda x: link(x, other="pr")):
        assert float(statistic(drawn).mean()) == pytest.approx(
            float(statistic(real).mean()), abs=0.06
        )


def test_runs_keep_their_link_at_each_lag_and_each_its_memory():
    real = weather_runs(np.arange(150))
    real["t"] = real["t"] + 0.6 * real["p"].roll(time=1)
    drawn = fit(real, time="time", forcing=real["time"] * 1.0).sample(10, rng=0)
    for one, other, lag in (
        ("t", "p", 0),
        ("t", "p", 1),
        ("t", "p", -1),
        ("t", "t", 1),
        ("p", "p", 1),
    ):
        ours, theirs = (correlation(x[one], x[other].shift(time=lag)) for x in (drawn, real))
        assert ours == pytest.approx(theirs, abs=0.05)


def test_the_default_forcing_comes_from_the_variable_with_the_trend():
    time = np.arange(1900, 1980)
    warming = xr.DataArray(np.linspace(0, 2, 80) ** 2, dims="time")
    real = xr.Dataset({"p": runs(time) - warming / 4, "t": runs(time, seed=1) + warming})
    model = fit(real.isel(time=slice(70)), time="time")
    assert correlation(model.forcing.to_dataarray(), warming[:70]) > 0.98
    with pytest.warns(UserWarning, match="In t: (Training did not cover 10|The forcing)"):
        assert np.isfinite(model.log_prob(real)).all()


def test_the_joint_score_gains_what_the_link_is_worth():
    train, new = weather(40), weather(30, seed=1)
    apart = sum(fit(train[name]).log_prob(new[name]) for name in train)
    assert float((fit(train).log_prob(new) - apart).mean()) > 0.15 * new["t"][0].size


def test_the_density_is_that_of_the_normal_scores_and_their_jacobian():
    ds = weather(21).isel(lat=slice(2), lon=slice(3))
    model, field = fit(ds.isel(member=slice(20))), ds.isel(member=20).to_dataarray()
    nudges = xr.DataArray(1e-5 * np.eye(12).reshape(12, *field.shape), dims=("k", *field.dims))

    def z(fields):
        return (
            model.to_normal(fields.to_dataset("variable"))
            .to_dataarray()
            .transpose(..., *field.dims)
        )

    slopes = (z(field + nudges) - z(field - nudges)).values.reshape(12, 12) / 2e-5
    expected = np.linalg.slogdet(slopes)[1] - float((z(field) ** 2 + np.log(2 * np.pi)).sum()) / 2
    assert model._model.drivers
    assert float(model.log_prob(ds.isel(member=20))) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_the_link_may_change_its_sign_with_the_season_and_the_verdict_sees_that():
    p, own = (runs(months(20), members=2, seed=k) for k in range(2))
    truth = 0.6 * np.cos(2 * np.pi * (p["time"].dt.month - 1) / 12)
    real = xr.Dataset({"p": p, "t": p * truth + own * np.sqrt(1 - truth**2)})
    model = fit(real, time="time")
    drawn = model.sample(10, rng=0)
    for month, expected in ((0, 0.6), (3, 0.0), (6, -0.6)):
        assert correlation(*(drawn[x][:, month::12] for x in "pt")) == pytest.approx(
            expected, abs=0.1
        )
    for fields, standing in ((real, 0), (real.assign(t=own), 2)):
        assert (
            model.evaluate(fields, size=40)["joint_standing"].sel(joint_check="seasonal links")
            == standing
        )


@pytest.mark.parametrize("fields", [128, 40])
def test_the_link_of_a_long_record_is_fitted_on_every_season(fields):
    for years in range(20, 400, 7):
        month = np.arange(12 * years) % 12
        phases = np.column_stack([(month + 0.5) / 12, 0 * month])
        rows = Steps(np.arange(len(month)), phases, phases[:, :0]).segments(fields)
        assert len(set(month[rows])) == 12
        assert abs(np.exp(2j * np.pi * phases[rows, 0]).mean()) < 0.25


def test_a_run_of_a_few_fields_is_refused():
    with pytest.raises(ValueError, match="8 fields in all"):
        fit(weather_runs(np.arange(5), members=1), time="time")


def test_variables_that_often_rest_on_a_bound_keep_their_link():
    one, own = (gaussian_fields(1100, seed=k) for k in range(2))
    real = (xr.Dataset({"t": one, "p": 0.9 * one + 0.19**0.5 * own}) - 0.7).clip(min=0) ** 1.5
    train = real.isel(member=slice(100))
    drawn = fit(train, bounds=(0, None)).sample(5000, rng=0)
    assert float(link(drawn).mean()) == pytest.approx(float(link(real).mean()), abs=0.07)
    for name in real:
        assert float(drawn[name].mean() / train[name].mean()) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_bounded_variables_get_no_link_where_they_have_none():
    one, own = (gaussian_fields(150, seed=k, **WIDE) for k in range(2))
    slope = 0.9 * (one["lon"] < 38)
    real = (xr.Dataset({"t": one, "p": one * slope + own * np.sqrt(1 - slope**2)}) - 0.4).clip(0)
    found = link(fit(real, bounds=(0, None)).sample(5000, rng=0))
    assert float(found.sel(lon=slice(30)).mean()) > 0.72
    assert float(found.sel(lon=slice(46, None)).mean()) == pytest.approx(0, abs=0.1)


@pytest.mark.slow
def test_linked_bounded_runs_are_fitted_in_pieces_too():
    real = weather_runs(np.arange(150), members=2).clip(min=0.3)
    with in_short_pieces():
        drawn = fit(real, time="time", bounds=(0.3, None)).sample(10, rng=0)
    found, expected = (correlation(x["t"], x["p"]) for x in (drawn, real))
    assert found == pytest.approx(expected, abs=0.07)


def parts_and_total(count):
    parts = [gaussian_fields(200, seed=k, lat=[0, 4, 8], lon=[0, 4, 8]) for k in range(count)]
    return xr.concat([*parts, sum(parts)], "part")


@pytest.mark.slow
def test_a_total_follows_each_of_its_five_parts():
    drawn = fit(parts_and_total(5), levels="part").sample(1000, rng=0)
    links = xr.corr(drawn.isel(part=slice(5)), drawn.isel(part=5), "realization")
    np.testing.assert_allclose(links.mean(["lat", "lon"]), 5**-0.5, atol=0.12)


def test_parts_that_are_drawn_after_their_total_add_up_to_it():
    drawn = fit(parts_and_total(7)[::-1], levels="part").sample(300, rng=0)
    total, parts = drawn.isel(part=0), drawn.isel(part=slice(1, None))
    assert (total - parts.sum("part")).std() < 0.1 * total.std()


def test_a_total_of_too_many_parts_is_named():
    with pytest.warns(UserWarning, match="more than 8 other.*leave it out"):
        quick_fit(parts_and_total(9), levels="part")


def test_a_level_with_a_mask_is_drawn_after_a_whole_one():
    ds = weather(10)
    da = xr.concat([ds["p"].where(ds["lon"] < 180), ds["p"] + ds["t"]], "level")
    da = da.assign_coords(level=[1000, 925])
    up, down = (fit(x, levels="level").sample(2, rng=0) for x in (da, da[::-1]))
    xr.testing.assert_identical(up, down.sortby("level", ascending=False))


@pytest.mark.slow
def test_a_total_that_is_nearly_conserved_does_not_follow_the_driver(tmp_path):
    p, own = (
        gaussian_fields(200, seed=k, **WIDE | {"range_km": km}) for k, km in enumerate((700, 300))
    )
    size = np.exp(-((p["lat"] / 12) ** 2)) + 0 * p["lon"]

    def mean(x):
        return x.weighted(np.cos(np.radians(p["lat"]))).mean(["lat", "lon"])

    t = size * (p + own - 0.9 * mean(size * (p + own)) / mean(size))
    fit(xr.Dataset({"t": t, "p": p})).save(tmp_path / "model.nc")
    model = xtm.load(tmp_path / "model.nc")
    assert mean(model.sample(2000, rng=0)["t"]).std() < 1.2 * mean(t).std()
    coupling, steps = layer(model, "coupling"), Steps.independent(1)
    x, y = np.random.default_rng(0).standard_normal((2, 1, size.size))
    assert np.sum(coupling.drive([x], steps).driven * y) == pytest.approx(
        np.sum(x * coupling.drive_transposed(y, steps)[0])
    )


@pytest.mark.parametrize(("members", "cells"), [(3, 1), (3, 2), (2, 2)])
def test_linked_variables_at_very_few_places(members, cells):
    ds = weather(members, link=0.95).isel(lat=[0], lon=slice(cells))
    drawn = fit(ds, "member").sample(200, rng=0)
    ratio = drawn.std("realization") / ds.std("member", ddof=1)
    assert ((ratio.to_dataarray() > 0.3) & (ratio.to_dataarray() < 5)).all()
