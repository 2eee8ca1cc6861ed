"""What conditioning does before the observed values are laid over its draws, and what it costs."""

import numpy as np
import pytest
import xarray as xr

import xtm
from helpers import drawn_given, fit, gaussian_fields, rain, real_file, runs, snowy_runs
from xtm.geometry import locations


@pytest.fixture(scope="module")
def snow():
    da = snowy_runs()
    return da, fit(da, time="time", bounds=(0, None))


@pytest.fixture
def calls(monkeypatch):
    """Counts the calls of a module's function, which still does its work."""

    def watch(module, name):
        seen, function = [], getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, **k: seen.append(a) or function(*a, **k))
        return seen

    return watch


def test_the_layers_themselves_return_the_observed_field(model, fields):
    observed = fields[0].where(fields["lon"] < 180)
    drawn = drawn_given(model, observed)
    assert abs(drawn - observed).max() < 0.05
    assert drawn.std("realization").where(observed.isnull()).min() > 0.2


def test_the_layers_themselves_return_the_observed_run(snow):
    da, model = snow
    observed = da[0, [2, 3, 7]].where(da["lon"] < 10)
    observed[1, 0, 0] = 0
    drawn = drawn_given(model, observed, time=da["time"][:10])
    assert (abs(drawn - observed) / da.std()).max() < 0.1
    assert drawn.std("realization")[[0, 5, 9]].min() > 0.1


def test_an_observation_after_a_gap_is_met_and_owes_nothing_to_the_steps_before():
    da = runs(np.arange(100), lag_one=0.9, lat=[0], lon=[0, 40])
    model, time = fit(da, time="time", standardize=False), [0, 1, 2, 10, 11]
    observed = xr.full_like(da[0], 3.0).isel(time=[2, 10], lon=[0])
    drawn = drawn_given(model, observed, 50, time=time)
    assert abs(drawn - observed).max() < 0.05
    assert drawn.sel(time=11, lon=0).mean() == pytest.approx(2.7, abs=0.3)


@pytest.mark.filterwarnings("ignore:Wildly improbable")
def test_an_observation_far_out_in_the_tail_is_met_and_leaves_a_proper_density():
    da = gaussian_fields(20, lat=[0], lon=[0, 5]).squeeze("lat")
    model, observed = fit(da), xr.full_like(da[0, :1], 9.0)
    assert abs(drawn_given(model, observed) - observed).max() < 0.1
    values = np.linspace(-30, 30, 3001)
    probe = xr.DataArray(np.stack([values, values], axis=1), da[0].coords, da.dims)
    density = np.exp(model.condition(observed).log_prob(probe))
    assert np.trapezoid(density, values) == pytest.approx(1, abs=2e-3)


def test_an_observed_zero_is_scored_as_the_draws_are_made():
    """The density of the other cell has the mass and the mean of its wet draws."""
    da = rain(300, lat=[0], lon=[0, 3]).squeeze("lat") * 1e8
    given = fit(da, bounds=(0, None)).condition(0 * da[0, :1])
    values = np.linspace(0.03, 5, 400) ** 2
    probe = xr.DataArray(np.stack([0 * values, values], axis=1), da[0].coords, da.dims)
    density, drawn = np.exp(given.log_prob(probe)), given.sample(3000, rng=0)[:, 1]
    assert np.trapezoid(density, values) == pytest.approx(float((drawn > 0).mean()), abs=0.05)
    assert np.trapezoid(density * values, values) == pytest.approx(float(drawn.mean()), rel=0.35)
    assert float((drawn > 0).mean()) < 0.5 * float((da > 0).mean())


def test_one_observed_cell_leaves_the_map_as_it_was():
    """Each cell's regression is a sine of its neighbours, which another order would lose."""
    da = xtm.datasets.nr900(45, rng=0)
    model, new = fit(da[:40], method="simple", xy=("x", "y"), standardize=False), da[40:]
    for field in new:
        given = model.condition(field[[7], [20]])
        assert abs(given.log_prob(field) - model.log_prob(field)) < 40


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_a_field_with_a_sharp_edge_is_not_drawn_wild():
    """Salinity is 0 on land, and a map of that one field is as far from linear as any."""
    ds = real_file("triangular_grid_*", decode_times=False)
    da = ds["S"].isel(time=0, depth=0, drop=True)
    model = fit(da, lat=ds["clat"], lon=ds["clon"])
    observed = model.sample(1, rng=0)[0].copy(data=da.values)
    observed = observed.where(np.random.default_rng(0).random(da.shape) < 0.5)
    drawn = model.condition(observed).sample(10, rng=0)
    assert np.std(drawn.values.mean(axis=0) - da.values) < 0.25 * da.std()


def test_the_models_grid_is_indexed_once_for_all_inputs(fields, calls):
    model = fit(fields)
    trees = calls(locations, "KDTree")
    for k in range(3):
        model.condition(fields[0, k])
    assert len(trees) == 1
