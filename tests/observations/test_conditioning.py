"""What conditioning does before the observed values are laid over its draws, and what it costs."""

import numpy as np
import pytest
import xarray as xr

from helpers import drawn_given, fit, gaussian_fields, runs, snowy_runs
from xtm.geometry import locations
from xtm.observations import observations
from xtm.transport.map import TransportMap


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
    assert abs(drawn - observed).max() < 1e-10
    assert drawn.std("realization").where(observed.isnull()).min() > 0.2


def test_the_layers_themselves_return_the_observed_run(snow):
    da, model = snow
    observed = da[0, [2, 3, 7]].where(da["lon"] < 10)
    observed[1, 0, 0] = 0
    drawn = drawn_given(model, observed, time=da["time"][:10])
    assert abs(drawn - observed).max() < 1e-9
    assert drawn.std("realization")[[0, 5, 9]].min() > 0.1


def test_an_observation_after_a_gap_is_met_and_owes_nothing_to_the_steps_before():
    da = runs(np.arange(100), lag_one=0.9, lat=[0], lon=[0, 40])
    model, time = fit(da, time="time", standardize=False), [0, 1, 2, 10, 11]
    observed = xr.full_like(da[0], 3.0).isel(time=[2, 10], lon=[0])
    drawn = drawn_given(model, observed, 50, time=time)
    assert abs(drawn - observed).max() < 1e-9
    assert drawn.sel(time=11, lon=0).mean() == pytest.approx(2.7, abs=0.3)


def test_an_observation_far_out_in_the_tail_is_met_and_leaves_a_proper_density():
    da = gaussian_fields(20, lat=[0], lon=[0, 5]).squeeze("lat")
    model, observed = fit(da), xr.full_like(da[0, :1], 9.0)
    assert abs(drawn_given(model, observed) - observed).max() < 1e-9
    values = np.linspace(-30, 30, 3001)
    probe = xr.DataArray(np.stack([values, values], axis=1), da[0].coords, da.dims)
    density = np.exp(model.condition(observed).log_prob(probe))
    assert np.trapezoid(density, values) == pytest.approx(1, abs=2e-3)


def test_one_zero_fits_one_base_and_each_pattern_is_built_once(snow, calls):
    da, model = snow
    observed = da[0, :4] + 0.1
    observed[0, 0], observed[1:3, 1], observed[3, :, 0] = np.nan, np.nan, np.nan
    observed[1, 0, 0] = 0
    bases, maps = calls(observations, "fit_whitening"), calls(TransportMap, "given")
    given = model.condition(observed)
    for steps in (4, 6):
        given.sample(1, time=da["time"][:steps])
    assert (len(bases), len(maps)) == (1, 3)


def test_the_models_grid_is_indexed_once_for_all_inputs(fields, calls):
    model = fit(fields)
    trees = calls(locations, "KDTree")
    for k in range(3):
        model.condition(fields[0, k])
    assert len(trees) == 1
