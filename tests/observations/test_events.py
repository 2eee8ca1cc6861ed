"""Draws given inequalities are like the free draws that happen to meet them."""

import numpy as np
import pytest
import xarray as xr

from helpers import fit, gaussian_fields, quick_fit, rain, runs, temperatures, weather
from xtm.cli import main

GRID = {"lat": [0, 4, 8, 12], "lon": [0, 4, 8, 12, 16]}


@pytest.fixture(scope="module")
def warm():
    return quick_fit(gaussian_fields(30, **GRID))


@pytest.fixture(scope="module")
def wet():
    return fit(rain(40, **GRID), bounds=(0, None))


@pytest.fixture(scope="module")
def region():
    weights = xr.zeros_like(gaussian_fields(1, **GRID)[0]).drop_attrs()
    weights[:2, :3] = 1 / 6
    return weights


def assert_alike(drawn, kept):
    """In each cell's mean and sd, within the noise of both."""
    means, sds = ([f(x.values, axis=0) for x in (drawn, kept)] for f in (np.mean, np.std))
    noise = sds[1] * np.sqrt(1 / len(drawn) + 1 / len(kept))
    assert np.sqrt(np.mean(((means[0] - means[1]) / noise) ** 2)) < 2
    assert np.mean(sds[0] / sds[1]) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("name", ["warm", "wet"])
def test_an_event_is_as_by_rejection(request, name, region):
    model = request.getfixturevalue(name)
    free = model.sample(15_000, rng=1)
    means = xr.dot(free, region)
    limit = float(means.quantile(0.98))
    drawn = model.condition(above=limit, over=region).sample(300, rng=0)
    excess = xr.dot(drawn, region) - limit
    assert excess.min() > 0
    assert float(excess.mean() / (means - limit)[means > limit].mean()) == pytest.approx(
        1, abs=0.25
    )
    assert_alike(drawn, free[means > limit])


def test_cells_between_two_limits(warm, region):
    free, limit = warm.sample(15_000, rng=1), xr.full_like(region, np.nan)
    limit[0, 0], limit[3, 4] = 0.5, -1.5
    drawn = warm.condition(above=limit, below=limit + 1).sample(200, rng=0)
    for fields in (free, drawn):
        inside = ((fields > limit) & (fields < limit + 1)).sum(["lat", "lon"]) == 2
        free = fields[inside] if fields is free else free
    assert inside.all()
    assert_alike(drawn, free)


def test_an_event_too_rare_to_wait_for(warm, region):
    means = xr.dot(warm.sample(4000, rng=1), region)
    limit = float(means.mean() - 6 * means.std())
    found = xr.dot(warm.condition(below=limit, over=region).sample(100, rng=0), region)
    assert found.max() < limit
    assert float((limit - found).mean() / means.std()) == pytest.approx(0.16, abs=0.05)  # Mills


def test_a_spell_in_a_run_has_its_build_up_and_decay():
    record = runs(np.arange(40), 4, 0.7, lat=[0, 5], lon=[0, 5])
    model = quick_fit(record, time="time", forcing=False)
    weights, free = xr.ones_like(record[0, 25:28]).drop_attrs() / 12, model.sample(6000, rng=1)
    drawn = model.condition(above=1.3, over=weights).sample(200, rng=0)
    assert xr.dot(drawn, weights).min() > 1.3
    assert_alike(drawn, free[xr.dot(free, weights) > 1.3])


def test_limits_go_together_with_observations_and_other_variables():
    ds = weather(30)
    model, weights = quick_fit(ds), xr.ones_like(ds["t"][0]).drop_attrs() / ds["t"][0].size
    event = model.condition(above={"t": 284.0}, over=weights)
    assert event.sample(20, rng=0)["p"].mean() > 1005
    drawn = event.condition(ds["t"][0, :1]).sample(20, rng=0)["t"]
    assert xr.dot(drawn, weights).min() > 284
    np.testing.assert_allclose(drawn[:, :1], [ds["t"][0, :1]] * 20)


def test_rain_below_nothing_is_dry_and_above_nothing_is_wet(wet, region):
    assert not xr.dot(wet.condition(below=0, over=region).sample(10, rng=0), region).any()
    drawn = wet.condition(above=(0 * region).where(region > 0)).sample(10, rng=0)
    assert (drawn[:, :2, :3] > 0).all()


def test_rounded_values_stay_on_their_lattice(region):
    model = fit((2 * gaussian_fields(30, **GRID)).round())
    drawn = model.condition(above=(0 * region + 2).where(region > 0)).sample(20, rng=0)
    assert drawn[:, :2, :3].min() == 3
    assert (drawn == drawn.round()).all()


def test_impossible_conditions(warm, wet, region):
    cells = (0 * region).where(region > 0)
    for message, attempt in {
        "is not less than below=": lambda: warm.condition(above=1, below=0, over=region),
        "no field within": lambda: wet.condition(below=-1, over=region),
        "all but never": lambda: warm.condition(above=300, over=region),
        "contradict each other": lambda: warm.condition(below=cells).condition(
            above=1, over=region
        ),
        "the exact observations": lambda: warm.condition(cells).condition(above=1, over=region),
        "no exact density": lambda: warm.condition(above=cells).log_prob(region),
    }.items():
        with pytest.raises(ValueError, match=message):
            attempt()
    with pytest.raises(TypeError, match="limit of a sum"):
        warm.condition(above=1)
    with pytest.raises(TypeError, match="Give the observed values"):
        warm.condition(over=region)
    with pytest.raises(TypeError, match="take the place of observed"):
        warm.condition(cells, above=cells)


def test_on_the_command_line(warm, region, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warm.save("model.nc")
    region.to_netcdf("region.nc")
    limits = "--above 1 --below 1.5 --over region.nc"
    assert not main(f"sample model.nc -n 5 --seed 0 {limits} -o out.nc".split())
    expected = warm.condition(above=1, below=1.5, over=region).sample(5, rng=0)
    np.testing.assert_allclose(xr.load_dataset("out.nc")["tas"], expected)


def test_limits_that_contradict_the_order(region):
    model = quick_fit(temperatures(30, **GRID), ordered=("tmin", "tas", "tmax"))
    with pytest.raises(ValueError, match="contradict the order"):
        model.condition(above={"tmin": 1.0}, below={"tmax": 0.0}, over=region).sample(1, rng=0)
