"""Scenarios that share a historical run, as arrays and as a DataTree."""

import numpy as np
import pytest
import xarray as xr

import xtm
from helpers import quick_fit
from scenarios import YEARS, response, rms, scenario, warming

PAST, FUTURE, RATES = YEARS[:65], YEARS[65:], {"ssp126": 0.01, "ssp585": 0.06}
FORCING = xr.DataTree.from_dict(
    {"historical": warming(PAST).to_dataset()}
    | {name: warming(FUTURE, rate).to_dataset() for name, rate in RATES.items()}
)


def members(years, rate, seed, labels):
    da = scenario(years, rate, seed, members=3)[: len(labels)].assign_coords(member=labels)
    ds = (
        da.assign_attrs(units="K")
        .to_dataset()
        .assign(lat_bnds=(("lat", "bnds"), da["lat"].values[:, None] + [-2.5, 2.5]))
    )
    return ds.assign(time_bnds=(("time", "bnds"), np.c_[years, years + 1]))


@pytest.fixture(scope="module")
def parts():
    return {
        "ssp585": members(FUTURE, 0.06, 2, ["r2", "r1"]),
        "historical": members(PAST, 0, 0, ["r1", "r2", "r3"]),
        "ssp126": members(FUTURE, 0.01, 1, ["r1"]),
    }


def test_a_tree_counts_each_step_once_and_continues_each_member(parts, tmp_path):
    quick_fit(xr.DataTree.from_dict(parts), time="time", forcing=FORCING).save(tmp_path / "m.nc")
    model = xtm.load(tmp_path / "m.nc")
    assert model._model.map.fields == 3 * 65 + 3 * 36
    whole = model.forcing["gmt"].sel(scenario="ssp585", member="r2")
    np.testing.assert_allclose(whole, warming(rate=0.06))
    forced = model.forced(forcing=FORCING)
    assert forced["scenario"].values.tolist() == [*RATES]
    assert rms(forced["tas"].sel(scenario="ssp126") - response(warming(rate=0.01))) < 0.06
    assert "lat_bnds" in forced
    assert 0.85 < model.evaluate(size=20)["coverage"].item() < 0.95


def test_one_scenario_after_its_history_is_one_run(parts):
    one = {name: parts[name].sel(member="r1", drop=True) for name in ("ssp126", "historical")}
    joined = xr.concat([one["historical"]["tas"], one["ssp126"]["tas"]], "time")
    expected = quick_fit(joined, time="time").forced()
    np.testing.assert_allclose(
        quick_fit(xr.DataTree.from_dict(one), time="time").forced()["tas"], expected
    )


def test_runs_that_branch_from_one_another_count_the_shared_steps_once():
    high = scenario(rate=0.06)
    low = xr.concat([high[:65], scenario(FUTURE, 0.01, 1)], "time")
    late = xr.concat([high[:90], scenario(YEARS[90:], 0.06, 2)], "time")
    forcing = xr.concat([warming(rate=rate) for rate in (0.01, 0.06, 0.06, 0.06)], "run")
    model = quick_fit(
        xr.concat([low, high[:65], high, late], "run", join="outer"), time="time", forcing=forcing
    )
    assert model._model.map.fields == 101 + 36 + 11
    assert 0.27 < model.sample(20, rng=0, forcing=warming()).std("realization").mean() < 0.33
    assert 0.85 < model.evaluate(size=20)["coverage"] < 0.96
    with pytest.raises(ValueError, match="a member is given twice"):
        quick_fit(xr.concat([high, high], "run"), time="time")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda ds: ds, {"forcing": None}, "each need their own forcing"),
        (lambda ds: ds, {"time": None, "forcing": None}, 'as in time="time"'),
        (lambda ds: ds.rename(tas="t2m"), {}, "only one of .* has 't"),
        (lambda ds: ds.assign(tas=ds["tas"].assign_attrs(units="degC")), {}, "'degC'"),
        (lambda ds: ds.assign_coords(lon=ds["lon"] + 1), {}, "not on one grid"),
        (lambda ds: xr.DataTree(ds, {"more": xr.DataTree(ds)}), {}, "grandchild"),
        (lambda ds: ds, {"forcing": FORCING.drop_nodes("ssp126")}, "ssp126"),
    ],
)
def test_a_tree_that_cannot_be_fitted_says_why(parts, change, options, message):
    tree = xr.DataTree.from_dict(parts | {"ssp126": change(parts["ssp126"])})
    with pytest.raises(ValueError, match=message):
        quick_fit(tree, **{"time": "time", "forcing": FORCING, **options})
