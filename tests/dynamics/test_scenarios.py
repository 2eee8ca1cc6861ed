"""Runs that follow different forcings, over different years."""

import numpy as np
import pytest
import xarray as xr

import xtm
from helpers import fit, quick_fit, runs
from xtm.cli import main

YEARS = xr.date_range("1950", periods=120, freq="YS")
NAMES = ["historical", "ssp126", "ssp585", "ssp585 again"]
RISE = xr.DataArray(np.clip(np.arange(120) - 60, 0, None) / 60, {"time": YEARS})


def scenario(name):
    forcing = (np.arange(120) / 200 + RISE * (4 if "585" in name else 1)).rename("gmt")
    return forcing[:60] if name == "historical" else forcing[55:]


def response(forcing, lat):
    return 280 + forcing * (1.5 + lat / 20)


def joined(arrays, dim="member"):
    return xr.concat(arrays, xr.DataArray(NAMES[: len(arrays)], dims=dim, name=dim), join="outer")


@pytest.fixture(scope="module")
def each():
    noise = 0.3 * runs(YEARS, members=4)
    found = [noise[k] + response(scenario(name), noise["lat"]) for k, name in enumerate(NAMES)]
    return [run.rename("tas") for run in found]


@pytest.fixture(scope="module")
def forcing():
    return joined([scenario(name) for name in NAMES[:3]])


@pytest.fixture(scope="module")
def model(each, forcing, tmp_path_factory):
    path = tmp_path_factory.mktemp("scenarios") / "model.nc"
    fit(joined(each[:3]), "member", time="time", forcing=forcing).save(path)
    return xtm.load(path)


def test_each_run_follows_its_own_scenario(model, each, forcing):
    xr.testing.assert_allclose(model.forcing["gmt"], forcing)
    for name in ("ssp126", "ssp585"):
        drawn = model.sample(50, rng=0, forcing=model.forcing.sel(member=name))
        assert drawn.indexes["time"].equals(YEARS[55:])
        error = drawn.mean("realization") - response(scenario(name), drawn["lat"])
        assert np.sqrt((error**2).mean()) < 0.12
    assert 0.85 < model.evaluate(each[3], forcing=scenario("ssp585"), size=60)["coverage"] < 0.95


def test_without_a_forcing_only_the_times_that_all_share_are_drawn(model):
    assert model.sample(1, time=slice("1950", "2009")).sizes["time"] == 60
    with pytest.raises(ValueError, match=r"different forcings, as at 2011.*isel\(member=0\)"):
        model.sample(1)
    with pytest.raises(ValueError, match="select one scenario"):
        model.condition(model.sample(1, time=YEARS[:1])[0]).sample(1, forcing=model.forcing)


def test_runs_are_scored_under_their_own_scenarios(model, each, forcing):
    together, given = joined(each[:3]), [scenario(name) for name in NAMES]
    apart = [float(model.log_prob(x, forcing=f)) for x, f in zip(each[:3], given, strict=False)]
    np.testing.assert_allclose(model.log_prob(together), apart)
    np.testing.assert_allclose(model.log_prob(together, forcing=forcing[::-1]), apart)
    np.testing.assert_allclose(model.log_prob(together.sel(member="ssp585")), apart[2])
    back = model.from_normal(model.to_normal(together))
    np.testing.assert_allclose(back, together, rtol=1e-9)
    with pytest.raises(ValueError, match="different forcings"):
        model.log_prob(each[3])
    with pytest.raises(ValueError, match="Give it each of theirs"):
        model.log_prob(joined(each), forcing=forcing)
    with pytest.raises(ValueError, match="3 entries along 'member', for 4"):
        model.log_prob(joined(each), forcing=forcing.drop_vars("member"))


def test_the_training_runs_are_judged_under_their_own_scenarios(model):
    scores = model.evaluate(size=40)
    assert 0.86 < scores["coverage"] < 0.95
    assert "Do not trust" not in scores.verdict
    bands = model.plot.plume(size=20).axes[0].collections[::2]
    low, high = (max(path.vertices[:, 1].max() for path in band.get_paths()) for band in bands)
    assert high - low == pytest.approx(4.5, abs=0.6)


def test_scenarios_may_have_unequal_numbers_of_members(each, forcing, model):
    rows = [xr.concat(members, "member") for members in ([each[0]], [each[1]], each[2:])]
    rows = [row.assign_coords(member=np.arange(row.sizes["member"])) for row in rows]
    by_scenario = forcing.rename(member="scenario")
    grid = quick_fit(
        joined(rows, "scenario"), ["scenario", "member"], time="time", forcing=by_scenario
    )
    labelled = joined(each).assign_coords(scenario=("member", [*NAMES[:3], "ssp585"]))
    flat = quick_fit(labelled, "member", time="time", forcing=by_scenario)
    drawn = [m.sample(2, rng=0, forcing=scenario("ssp126")) for m in (grid, flat)]
    np.testing.assert_allclose(*drawn)
    assert grid.evaluate(size=20)["crps"] == flat.evaluate(size=20)["crps"]


def test_a_run_that_its_forcing_does_not_cover_is_an_error(each, forcing):
    with pytest.raises(ValueError, match="does not cover 5 of the times, first 2065"):
        quick_fit(joined(each[:3]), time="time", forcing=forcing.where(forcing["time"] < YEARS[-5]))


def test_runs_that_diverge_without_their_forcing_get_a_warning(each):
    with pytest.warns(UserWarning, match="diverge.*forcing="):
        quick_fit(joined(each[1:3]).drop_vars("member"), time="time")


def test_later_years_can_be_judged_after_a_fit_with_the_default_forcing(tmp_path):
    time = xr.date_range("1950", periods=12 * 50, freq="MS")
    noise = 0.3 * runs(time, members=1)[0]
    cycle = 5 * np.cos(2 * np.pi * noise["time"].dt.month / 12)
    real = noise + cycle + response(noise["time"].dt.year / 25, noise["lat"])
    quick_fit(real[:480], time="time").save(tmp_path / "model.nc")
    model = xtm.load(tmp_path / "model.nc")
    with pytest.warns(UserWarning, match="own smoothed area mean|outside the fitted") as caught:
        scores = [model.evaluate(later, size=60) for later in (real[480:], real[-12:])]
    assert "own smoothed area mean" in str(caught[0].message)
    assert all(0.8 < each["coverage"] < 0.97 for each in scores)
    with pytest.raises(ValueError, match="does not cover"):
        model.sample(1, time=time[480:])


@pytest.mark.parametrize("way", ["a file each", "one file", "in the runs' files"])
def test_each_file_may_have_its_forcing(each, forcing, tmp_path, monkeypatch, way):
    monkeypatch.chdir(tmp_path)
    for k, name in enumerate(NAMES[:3]):
        xr.merge([each[k], scenario(name)]).assign_attrs(experiment_id=name).to_netcdf(f"run{k}.nc")
        scenario(name).to_netcdf(f"forcing{k}.nc")
    forcing[::-1].to_netcdf("all.nc")
    flags = {
        "a file each": " ".join(f"--forcing forcing{k}.nc" for k in range(3)),
        "one file": "--forcing all.nc",
        "in the runs' files": "--forcing-var gmt",
    }[way]
    inputs = f"run0.nc run1.nc run2.nc --var tas {flags}"
    assert not main(f"fit {inputs} --time time --method gaussian -q -o model.nc".split())
    np.testing.assert_allclose(xtm.load("model.nc").forcing["gmt"], forcing)
    assert not main(f"evaluate model.nc {inputs} -n 20".split())
    assert not main(
        ["sample", "model.nc", "-n", "2", "--forcing", "forcing1.nc", "-q", "-o", "new.nc"]
    )
    assert xr.load_dataset("new.nc").sizes["time"] == 65


def test_a_forcing_whose_names_match_no_file_is_an_error(
    each, forcing, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    for k in range(3):
        each[k].to_netcdf(f"run{k}.nc")
    forcing.to_netcdf("all.nc")
    inputs = ["run0.nc", "run1.nc", "run2.nc", "--time", "time", "--forcing", "all.nc"]
    assert main(["fit", *inputs, "-o", "model.nc"])
    assert "says which one it follows" in capsys.readouterr().err


def test_runs_and_forcing_in_different_orders_are_an_error(model, each, forcing):
    def unindexed(x):
        return x.assign_coords(scenario=x["member"].variable).drop_vars("member")

    with pytest.raises(ValueError, match="Put them in one order"):
        model.log_prob(unindexed(joined(each[:3]))[::-1], forcing=unindexed(forcing))


def test_an_annual_forcing_of_like_members_draws_its_months():
    time = xr.date_range("2000", periods=120, freq="MS")
    annual = xr.DataArray(np.arange(10.0), {"time": time[::12]}, name="gmt")
    forcing = joined([annual, 2 * annual])
    model = quick_fit(runs(time, members=2), time="time", forcing=forcing)
    twice = xr.concat([annual[3:5]] * 2, "member")
    assert model.sample(1, forcing=twice).indexes["time"].equals(time[36:60])


def test_a_default_forcing_that_comes_to_rest_on_a_bound_gets_a_warning():
    ice = (runs(YEARS, members=2) + xr.DataArray(np.linspace(8, -5, 120), dims="time")).clip(0)
    with pytest.warns(UserWarning, match="comes to rest on a bound"):
        quick_fit(ice, time="time", bounds=(0, None))
