"""Waves, oscillations and slow variance are recovered, nothing is invented, and all is stable."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

from helpers import correlation, fit, kinds, layer, months, on_plane, runs
from xtm.dynamics import stability, vector_fit
from xtm.dynamics.stencil import Stencil
from xtm.dynamics.vector import VectorAutoregression
from xtm.geometry.pooling import Pools
from xtm.layers.projection import Projection
from xtm.layers.steps import Steps

PLANE = {"time": "time", "xy": ("x", "y"), "standardize": False}


def smooth_noise(steps, shape=(8, 16), width=1.0, seed=0):
    noise = np.random.default_rng(seed).standard_normal((steps, *shape))
    noise = gaussian_filter(noise, (0, width, width), mode="wrap") + 0.03 * noise
    return noise / noise.std()


def advected(steps, speed, memory=0.9, **options):
    values = smooth_noise(steps, **options)
    for step in range(1, steps):
        carried = np.roll(values[step - 1], speed, axis=1)
        values[step] = memory * carried + np.sqrt(1 - memory**2) * values[step]
    return on_plane(values)


def later(da, steps, cells):
    """The correlation with the value so many steps later, and so many cells along x."""
    return correlation(da, da.shift(time=-steps, x=-cells))


@pytest.mark.parametrize("speed", [1, -3])
def test_weather_travels_at_its_speed(speed):
    real = advected(600, speed)
    drawn = fit(real, **PLANE).sample(6, rng=0)
    for lag, shift in ((1, speed), (1, -speed), (1, 0), (2, 2 * speed)):
        assert later(drawn, lag, shift) == pytest.approx(later(real, lag, shift), abs=0.1)
    assert float(drawn.std()) == pytest.approx(float(real.std()), rel=0.1)
    assert float(drawn.diff("x").std()) == pytest.approx(float(real.diff("x").std()), rel=0.1)


@pytest.mark.slow
def test_a_smooth_wave_keeps_its_memory():
    """Its slopes predict so well that a plain fit amplifies ripples."""
    noise = np.random.default_rng(0).standard_normal((260, 20, 48))
    values = gaussian_filter(noise, (0, 3, 3), mode="wrap")
    for step in range(1, len(values)):
        values[step] += 0.9 * np.roll(values[step - 1], 2, axis=1)
    real = on_plane(values[60:, :, :30] / values.std())
    drawn = fit(real, **PLANE).sample(4, rng=0)
    for shift in (0, 2):
        assert later(drawn, 1, shift) == pytest.approx(later(real, 1, shift), abs=0.07)
    assert float(drawn.std()) == pytest.approx(float(real.std()), rel=0.12)


@pytest.fixture(scope="module")
def swinging():
    """One pattern swings with a period of 12 steps, amid noise that has no memory."""
    index = np.random.default_rng(1).standard_normal(900)
    for step in range(2, len(index)):
        index[step] += 1.9 * np.cos(np.pi / 6) * index[step - 1] - 0.95**2 * index[step - 2]
    pattern = np.cos(np.linspace(0, np.pi, 10)) * np.ones((6, 1))
    values = (index[100:] / index.std())[:, None, None] * pattern
    real = on_plane(values + 0.3 * smooth_noise(800, (6, 10)))
    return real, fit(real, **PLANE)


def seesaw(da):
    return da.isel(x=slice(3)).mean(["x", "y"]) - da.isel(x=slice(-3, None)).mean(["x", "y"])


def test_an_oscillation_keeps_its_period(swinging):
    real, drawn = seesaw(swinging[0]), seesaw(swinging[1].sample(10, rng=0))
    for lag in (3, 6, 12):
        found, expected = (correlation(x, x.shift(time=lag)) for x in (drawn, real))
        assert found == pytest.approx(expected, abs=0.1)
    assert correlation(drawn, drawn.shift(time=6)) < -0.5


def test_runs_start_from_the_stationary_state(swinging):
    drawn = swinging[1].sample(1500, rng=0, time=np.arange(70))
    for series in (seesaw(drawn), drawn.isel(x=0, y=0), drawn.diff("x").isel(x=4, y=3)):
        sd = series.std("realization")
        np.testing.assert_allclose(sd, sd[-20:].mean(), rtol=0.12)
    first, last = (correlation(*seesaw(drawn).isel(time=k).T) for k in ([0, 6], [60, 66]))
    assert first == pytest.approx(last, abs=0.1)


def test_runs_are_not_copies(swinging):
    real, drawn = seesaw(swinging[0]), seesaw(swinging[1].sample(40, rng=0))
    with_real, with_another = (xr.corr(drawn[1:], x, "time") for x in (real, drawn[0]))
    assert abs(with_real.mean()) < 0.05
    assert with_real.std() < 1.5 * with_another.std()


def test_each_spell_starts_afresh_and_remembers_within_itself():
    winters = np.arange(900) + 60 * (np.arange(900) // 30)
    real = advected(900, 1, shape=(6, 8)).assign_coords(time=winters)
    drawn = fit(real, **PLANE).sample(20, rng=0).assign_coords(time=np.arange(900))
    last, first, second = (drawn.values[:, k::30][:, :29] for k in (29, 30, 31))
    assert abs(np.mean(np.roll(last, 1, axis=-1) * first)) < 0.06
    assert np.mean(first[..., :-1] * second[..., 1:]) == pytest.approx(0.9, abs=0.12)
    assert first.std() == pytest.approx(float(real.std()), rel=0.07)


@pytest.mark.parametrize(("years", "range_km"), [(2, 50.0), (10, 3000.0), (60, 800.0)])
def test_nothing_is_invented_in_white_noise(years, range_km):
    model = fit(runs(months(years), 1, lag_one=0.0, range_km=range_km), time="time")
    assert not any(kind.startswith("varying") for kind in kinds(model))
    drawn = model.sample(160, rng=0)
    drawn -= drawn.mean("realization")
    assert float(drawn.std()) == pytest.approx(1, abs=0.1)
    for series in (drawn, drawn.mean(["lat", "lon"])):
        assert max(abs(correlation(series, series.shift(time=k))) for k in (1, 2, 6)) < 0.08


@pytest.mark.parametrize("steps", [12, 20])
def test_a_run_of_fewer_steps_than_neighbours_is_not_drawn_too_wide(steps):
    drawn = fit(runs(np.arange(steps), 1, lag_one=0.0, range_km=50.0), time="time").sample(
        50, rng=0
    )
    assert float(drawn.std("realization").mean()) == pytest.approx(1, abs=0.15)


def test_a_short_record_gets_no_modes_but_its_cells_follow_their_neighbours():
    model = fit(advected(22, 1), **PLANE)
    assert layer(model, "dynamics").vector is None
    drawn = model.sample(20, rng=0)
    assert later(drawn, 1, 1) > later(drawn, 1, -1) + 0.3


def test_a_random_walk_gives_runs_that_stay_bounded():
    real = on_plane(smooth_noise(150, (5, 6)).cumsum(axis=0))
    drawn = fit(real, **PLANE).sample(4, rng=0, time=np.arange(5000))
    assert drawn[:, -2000:].std() < 2 * np.sqrt((real**2).mean())


def test_an_explosive_stencil_is_damped_where_it_explodes():
    points = np.stack(np.meshgrid(np.arange(30.0), np.arange(30.0)), axis=-1).reshape(-1, 2)
    own, none = np.where(points[:, 0] < 4, 1.05, 0.8)[None], np.empty((900, 0), np.float32)
    stencil = Stencil(own, own[0], none.astype(np.int32), none, none)
    pools = Pools(points, np.random.default_rng(0).permutation(900))
    damped = stability.stabilized(stencil, Projection.empty(900), pools).own[0]
    assert damped.max() < 1
    assert damped[points[:, 0] > 22].min() > 0.79


def test_an_explosive_autoregression_is_damped():
    turn = 1.02 * np.array([[[0.8, -0.6], [0.6, 0.8]]])
    steps = Steps(np.arange(200), np.zeros((200, 2)), np.zeros((200, 0)))
    amplitudes = np.column_stack([f(0.6435 * np.arange(200)) for f in (np.cos, np.sin)])
    damped = vector_fit.stabilized(VectorAutoregression(turn, (2,), 0), amplitudes, steps)
    assert 0.95 < abs(np.linalg.eigvals(damped.coefficients[0])).max() < 1


@pytest.mark.slow
def test_the_verdict_and_the_plots_see_what_does_not_travel():
    real = advected(400, 1)
    model = fit(real, **PLANE)
    right, wrong = (model.evaluate(advected(400, speed, seed=1), size=40) for speed in (1, -1))
    assert not right["standing"].sel(check=["travel of anomalies", "spectrum"]).any()
    assert "Do not trust the travel of anomalies" in wrong.verdict
    white = model.evaluate(on_plane(smooth_noise(400, seed=1)), size=40)
    assert white["spectrum_ratio"].sel(period=2) < 0.7
    assert "Do not trust the spectrum" in white.verdict

    left, right = model.plot.hovmoller(steps=50).axes[:2]
    shown, emulated = (ax.collections[0].get_array() for ax in (left, right))
    np.testing.assert_allclose(shown, real[:50].mean("y"), atol=0.02)
    assert np.corrcoef(emulated[:-1, :-1].ravel(), emulated[1:, 1:].ravel())[0, 1] > 0.7
    emulated, real = (line.get_ydata() for line in model.plot.spectrum(size=20).axes[0].lines)
    assert real[0] > 20 * real[-1]
    assert abs(np.log(emulated / real)).mean() < 0.5
    with pytest.raises(ValueError, match="8 steps in a row"):
        model.plot.spectrum(advected(5, 1))
    with pytest.raises(ValueError, match="along="):
        model.plot.hovmoller(along="lat")


def test_a_regridded_record_keeps_its_memory_and_its_size():
    """Its 288 cells hold only 20 patterns."""
    coarse = runs(np.arange(500), 1, 0.8, lat=np.arange(4) * 5, lon=np.arange(5) * 5)[0]
    da = coarse.interp(lat=np.linspace(0, 15, 16), lon=np.linspace(0, 20, 18))
    drawn = fit(da, time="time", forcing=False).sample(4, rng=0)
    assert correlation(drawn[:, 1:], drawn[:, :-1]) == pytest.approx(0.8, abs=0.06)
    assert float(drawn.std() / da.std()) == pytest.approx(1, abs=0.15)


def test_samples_that_forget_too_soon_get_a_warning(monkeypatch):
    monkeypatch.setattr("xtm.fitting.dependence.fit_dynamics", lambda *_: None)
    with pytest.warns(UserWarning, match="forget too soon.*training runs at 0.[78]"):
        fit(runs(np.arange(200), 1, 0.8, lat=[0, 5], lon=[0, 5]), time="time", forcing=False)
