"""The fit holds on data that it was not made for, changes smoothly with them, or else warns."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

from benchmarks import sweep
from helpers import fit, gaussian_fields, rain, runs, showers, weather
from xtm.fitting import stages
from xtm.margins.climatology import Climatology
from xtm.transport.training.optimize import minimize


def test_a_few_cases_of_the_sweep_are_as_good_as_their_training_values():
    cases = [*map(sweep.simulated, range(5))]
    assert {case.design for case in cases} == set(sweep.DESIGNS)
    results = [*map(sweep.measured, cases)]
    assert not any(result.is_wild for result in results)
    assert sweep.error_ratio(results) < 1.2


@pytest.mark.parametrize(
    ("data", "options"),
    [(gaussian_fields(3), {}), (rain(12), {"bounds": (0, None)}), (weather(7), {})],
)
def test_the_order_of_the_members_does_not_matter(data, options):
    order = np.roll(np.arange(data.sizes["member"])[::-1], 1)
    one, other = (fit(x, **options).sample(3, rng=0) for x in (data, data.isel(member=order)))
    xr.testing.assert_allclose(one, other, rtol=1e-4, atol=0)


def test_days_that_are_dry_everywhere_are_learned_without_a_jump_at_any_count():
    da = showers(100)
    for count in (60, 99, 100):
        drawn = fit(da[:count], bounds=(0, None)).sample(2000, rng=0)
        ours, real = (float((x.max(["lat", "lon"]) == 0).mean()) for x in (drawn, da[:count]))
        assert ours == pytest.approx(real, abs=0.08)


def test_short_runs_with_memory_keep_their_spread_at_every_length():
    da = runs(np.arange(25), lag_one=0.8)
    for steps in (5, 23, 24, 25):
        drawn = fit(da[:, :steps], time="time").sample(60, rng=0)
        assert 0.8 < float(drawn.std() / da[:, :steps].std()) < 1.35


def test_fields_that_are_rough_or_calm_as_a_whole_are_drawn_so():
    da = gaussian_fields(400) * np.exp(np.random.default_rng(1).normal(0, 0.4, (400, 1, 1)))
    drawn = fit(da).sample(2000, rng=0)
    ours, real = (np.log(x.diff("lon").std(["lat", "lon"])).std() for x in (drawn, da))
    assert float(ours / real) == pytest.approx(1, abs=0.15)
    assert float(drawn.std() / da.std()) == pytest.approx(1, abs=0.1)


def widen_fits(factor, monkeypatch):
    def spoil(fit):
        wide = replace(fit.climatology, inflation=factor)
        return fit.with_layers(*(wide if isinstance(x, Climatology) else x for x in fit.layers))

    spoiled = [*stages.DEPENDENCE]
    spoiled.insert(-1, stages.Stage(spoil))
    monkeypatch.setattr("xtm.fitting.pipeline.DEPENDENCE", spoiled)


@pytest.mark.parametrize(("factor", "words"), [(4, r"about [34]\.\d times"), (0.2, "about 0.2 t")])
@pytest.mark.parametrize("time", [None, "time"])
def test_a_wild_fit_warns(factor, words, time, monkeypatch):
    widen_fits(factor, monkeypatch)
    with pytest.warns(UserWarning, match=f"Samples of this model are {words}"):
        fit(runs(np.arange(20)) if time else gaussian_fields(20), time=time)


@pytest.mark.parametrize(
    ("data", "options"), [(gaussian_fields(), {}), (rain(), {"bounds": (0, None)})]
)
def test_a_draw_that_overflows_late_in_a_fit_is_warned_of(data, options, monkeypatch):
    def noise(self, generator, size):
        return np.full((len(self.points), size), np.inf)

    monkeypatch.setattr("xtm.transport.map.TransportMap.noise", noise)
    with np.errstate(invalid="ignore"), pytest.warns(UserWarning, match="grow without limit"):
        fit(data, **options)


def test_a_search_goes_on_from_a_hessian_that_round_off_has_spoiled():
    found = minimize(
        lambda x: (x @ x / 2, x), np.ones(2), np.ones((2, 2)) - 1e-12 * np.eye(2), 1e-9
    )
    assert found.converged
    assert abs(found.x).max() < 1e-4


def test_a_fit_warns_if_its_draws_often_pass_the_usual_steps_of_rounded_data(monkeypatch):
    widen_fits(1.5, monkeypatch)
    with pytest.warns(UserWarning, match="98% of them run from -2 to 2, .* from -1 to 1"):
        fit((0.55 * gaussian_fields(60)).round())


@pytest.mark.parametrize("count", [4, 7])
def test_few_fields_show_a_cells_own_slopes(count):
    """Cells change their sign at random, as no covariance of distance alone can have it."""
    da = gaussian_fields(60, lat=np.arange(0, 24, 2), lon=np.arange(0, 24, 2), range_km=4000.0)
    da *= np.random.default_rng(0).choice([-1, 1], da.shape[1:])
    with_ridge, without = (
        fit(da[:count], parameters=x).log_prob(da[20:]).mean() for x in (None, {"refine": -100})
    )
    assert float(with_ridge - without) / da[0].size > 0.03
