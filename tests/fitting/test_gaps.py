"""Learning from records with gaps, and filling them."""

import re

import numpy as np
import pytest
import xarray as xr

import xtm
from helpers import fit, gaussian_fields, months, quick_fit, rain, runs, weather_runs

GRID = {"lat": np.arange(0.0, 30, 3), "lon": np.arange(0.0, 30, 3)}


def gappy(da, share=0.3):
    return da.where(np.random.default_rng(0).random(da.shape) > share)


def coverage(filled, truth, hidden):
    low, high = filled.fillna(0).quantile([0.05, 0.95], "realization", method="weibull")
    return float(((low <= truth) & (truth <= high)).where(hidden).mean())


@pytest.fixture(scope="module")
def cloudy():
    truth = 280 + 3 * gaussian_fields(40, **GRID)
    seen = gappy(truth)
    seen[:, 0, 0], seen[1:, 5, 5], seen[0, 5, 5] = np.nan, np.nan, truth[0, 5, 5]
    return truth, seen, fit(seen, missing="fill")


def test_it_learns_nearly_as_much_as_from_whole_fields(cloudy):
    truth = cloudy[0]
    new, model = 280 + 3 * gaussian_fields(100, seed=1, **GRID), fit(gappy(truth), missing="fill")
    assert float((fit(truth).log_prob(new) - model.log_prob(new)).mean()) / 100 < 0.05


def test_samples_are_whole_but_for_a_cell_never_seen(cloudy):
    drawn = cloudy[2].sample(50, rng=0)
    assert np.argwhere(drawn.isnull().any("realization").values).tolist() == [[0, 0]]
    assert 2 < drawn[:, 5, 5].std() < 5
    assert "31% of the values were missing" in repr(cloudy[2])
    assert "31% of their values were gaps" in " ".join(cloudy[2].evaluate(size=20).verdict.split())


def test_fill_keeps_what_was_seen_and_is_honest_about_the_rest(cloudy):
    truth, seen, model = cloudy
    filled, hidden = model.fill(seen, 40, rng=0), seen.isnull() & seen.notnull().any("member")
    assert abs(filled - seen).max() == 0
    assert float(np.sqrt(((filled.mean("realization") - truth) ** 2).where(hidden).mean())) < 1.6
    assert coverage(filled, truth, hidden) == pytest.approx(0.9, abs=0.04)


def test_fill_keeps_the_layout_and_is_the_same_lazily_and_after_saving(cloudy, tmp_path):
    _, seen, model = cloudy
    seen = seen[:4].assign_coords(member=[*"abcd"]).transpose("lon", "member", "lat")
    filled = model.fill(seen, 3, rng=0)
    assert filled.dims == ("realization", *seen.dims)
    assert [*filled["member"].values] == [*"abcd"]
    model.save(tmp_path / "model.nc")
    lazy = xtm.load(tmp_path / "model.nc").fill(seen, 3, rng=0, chunks=1)
    assert lazy.chunks
    xr.testing.assert_allclose(lazy, filled)
    assert model.fill(seen, 20, rng=0, error=0.5).std("realization").min() > 0.1
    with pytest.raises(ValueError, match="Choose another name"):
        model.fill(seen, 1, dim="member")


def test_the_error_for_gaps_names_the_remedy(fields):
    with pytest.raises(ValueError, match='missing="fill"'):
        fit(gappy(fields))


def test_whole_fields_give_the_usual_model_and_an_empty_one_is_left_out(fields, model):
    padded = xr.concat([fields, np.nan * fields[:1]], "member")
    xr.testing.assert_allclose(fit(padded, missing="fill").sample(2, rng=0), model.sample(2, rng=0))


def test_constant_land_stays_constant(fields):
    da = fields.where(fields["lon"] < 183, 0.0)
    drawn = quick_fit(gappy(da), missing="fill").sample(5, rng=0)
    xr.testing.assert_equal((drawn == 0).all("realization"), (da == 0).all("member"))


def test_gaps_in_rain_keep_its_dry_share():
    truth = rain(60)
    seen = gappy(truth)
    model = fit(seen, missing="fill", bounds=(0, None))
    for drawn in (model.sample(300, rng=0), model.fill(seen, 5, rng=0).where(seen.isnull())):
        assert drawn.min() == 0
        dry = float((drawn == 0).sum() / drawn.count())
        assert dry == pytest.approx(float((truth == 0).mean()), abs=0.05)


def test_a_run_is_filled_from_both_sides_also_where_a_step_is_missing():
    truth = runs(months(12), 1, 0.9, lat=[0, 5], lon=[0, 5, 10])[0]
    truth += 5 * np.cos(2 * np.pi * truth["time"].dt.month / 12)
    seen = gappy(truth, 0.2)
    seen[5::10] = np.nan
    filled = fit(seen, time="time", missing="fill").fill(seen, 40, rng=0)
    assert filled.sizes == {"realization": 40, **truth.sizes}
    error = (filled.mean("realization") - truth)[5::10]
    assert float(np.sqrt((error**2).mean())) < 0.42  # the step before alone would leave 0.44
    assert coverage(filled, truth, seen.isnull()) == pytest.approx(0.9, abs=0.07)


def test_a_season_that_a_cell_never_shows_is_borrowed_with_a_warning():
    truth = runs(months(10), 1)[0]
    truth += (20 + truth["lat"] / 5) * np.cos(2 * np.pi * truth["time"].dt.month / 12)
    seen = truth.copy()
    seen[~truth["time"].dt.month.isin([6, 7, 8]), 2, 3] = np.nan
    with pytest.warns(UserWarning, match=r"In 1 cell the record lacks whole seasons.*lon 180"):
        model = fit(seen, time="time", missing="fill")
    error = (model.sample(10, rng=0).mean("realization") - truth)[:, 2, 3]
    assert abs(error.groupby("time.month").mean()).max() < 2


def test_held_out_fields_may_have_gaps_too(cloudy):
    new = gappy(280 + 3 * gaussian_fields(12, seed=1, **GRID), 0.1)
    new[:, 0, 0] = np.nan
    verdict = " ".join(cloudy[2].evaluate(new, size=20).verdict.split())
    assert re.search(r"12 held-out fields. [\d.]+% of their values were gaps", verdict)


@pytest.mark.slow
def test_one_variable_fills_the_steps_that_another_lacks():
    truth = weather_runs(np.arange(40)).isel(lat=slice(3), lon=slice(3))
    seen = truth.assign(t=truth["t"].where(truth["time"] % 8 < 4))
    filled = fit(seen, time="time", missing="fill").fill(seen, 20, rng=0)
    assert abs(filled["p"] - truth["p"]).max() == 0
    error = (filled["t"].mean("realization") - truth["t"]).where(seen["t"].isnull())
    assert float(error.std()) < 0.75


def test_runs_with_forcings_of_their_own_keep_their_padding():
    da = runs(np.arange(30), 2, lat=[0, 5], lon=[0, 5]).assign_coords(member=["a", "b"])
    forcing = da["time"] * da["member"].copy(data=[1.0, 2.0])
    forcing[20:, 0] = np.nan
    seen = gappy(da, 0.1).where(forcing.notnull())
    model = quick_fit(seen, time="time", forcing=forcing.rename("gmt"), missing="fill")
    for chunks in (None, 1):
        filled = model.fill(seen, 2, rng=0, chunks=chunks)
        assert (filled.notnull() == forcing.notnull()).all()


@pytest.mark.slow
def test_the_patterns_of_a_cloudy_record_do_not_hand_its_own_draws_back(monkeypatch):
    truth = gaussian_fields(
        10, lat=np.arange(0, 32, 2), lon=np.arange(0, 32, 2), range_km=2000.0, seed=2
    )
    hidden = gaussian_fields(10, truth["lat"], truth["lon"], seed=3) > -0.3
    seen = truth.where(~hidden)

    def error():
        filled = fit(seen, missing="fill").fill(seen, 30, rng=0).mean("realization")
        return float(((filled - truth) ** 2).where(hidden).mean()) ** 0.5

    ours = error()
    monkeypatch.setattr("xtm.fitting.dependence.fit_modes", lambda *_: (None, []))
    assert ours < 1.04 * error()
