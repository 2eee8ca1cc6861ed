import numpy as np
import pytest
import xarray as xr

from helpers import METHODS, fit, gaussian_fields
from xtm.layers.steps import Steps
from xtm.tables.table import Table

WIDE = {"lat": np.arange(-30, 30, 3), "lon": np.arange(0, 60, 3), "range_km": 400.0}


@pytest.mark.parametrize("method", ["adaptive", "shrink", "gaussian"])
@pytest.mark.parametrize("size", [2, 3, 10])
@pytest.mark.slow
def test_intervals_from_few_members_hold_new_values(size, method):
    da = gaussian_fields(size + 30, **WIDE)
    da = 280 + da["lat"] + (1 + da["lon"] / 60) * da
    assert (
        0.85
        < fit(da.isel(member=slice(size)), method=method).evaluate(
            da.isel(member=slice(size, None))
        )["coverage"]
        < 0.95
    )


@pytest.mark.filterwarnings("ignore:Samples of this model")
@pytest.mark.parametrize("method", METHODS)
def test_one_field_warns_and_has_one_mean(method):
    field = 50 + 4 * gaussian_fields(1, **WIDE)[0]
    with pytest.warns(UserWarning, match="One field.*standardize="):
        samples = fit(field, method=method).sample(200, rng=0)
    assert float(samples.mean()) == pytest.approx(50, abs=1.5)
    if method in ("adaptive", "gaussian"):  # the others regress on the one field, and recall it
        assert abs(xr.corr(samples.mean("realization"), field)) < 0.3


@pytest.mark.parametrize("size", [10, 40])
def test_a_desert_keeps_its_own_spread(size):
    da = gaussian_fields(size, **WIDE)
    sd = xr.where(da["lon"] < 27, 0.01, 1.0) * xr.ones_like(da["lat"])
    ratio = fit(da * sd).sample(300, rng=0).std("realization") / sd
    assert 0.8 < ratio.median() < 1.25
    assert ratio.sel(lon=24).median() < 2


def test_a_lone_calm_cell_keeps_its_spread_given_enough_fields():
    da = gaussian_fields(40, **WIDE)
    da[:, 9, 9] *= 0.02
    assert fit(da).sample(300, rng=0)[:, 9, 9].std() < 0.04


def test_known_moments_equal_standardizing_by_hand(fields):
    mean, sd = 10 + fields["lat"], 2 + xr.zeros_like(fields[0]) + fields["lon"] / 100
    raw = fields * sd + mean
    known, by_hand = fit(raw, standardize=(mean, sd[::-1].T)), fit(fields, standardize=False)
    np.testing.assert_allclose(
        known.sample(3, rng=0), by_hand.sample(3, rng=0) * sd + mean, atol=1e-5
    )
    np.testing.assert_allclose(
        known.log_prob(raw), by_hand.log_prob(fields) - np.log(sd).sum(), atol=1e-4
    )


def test_standardize_returns_anomalies_in_the_inputs_layout(fields):
    da = (300 + 5 * fields).assign_coords(member=list("abcdefgh")).transpose("lon", "member", "lat")
    da[0, :, 0], da[1, :, 1] = np.nan, 7.0
    anomalies = da.tm.standardize()
    assert anomalies.dims == da.dims
    assert list(anomalies["member"]) == list("abcdefgh")
    assert np.isnan(anomalies[0, :, 0]).all()
    assert (anomalies[1, :, 1] == 0).all()
    assert abs(anomalies.mean("member")).max() < 1e-12
    assert float(anomalies.var("member", ddof=1).sum()) == pytest.approx(40)


def test_a_tie_by_rounding_does_not_freeze_a_cell():
    da = (3 * gaussian_fields(2, **WIDE)).round().astype(int)
    assert (da[0] == da[1]).sum() > 10
    assert fit(da).sample(50, rng=0).std("realization").min() > 0.5


def test_new_fields_are_wider_than_the_few_that_the_sd_hugs():
    da = gaussian_fields(2, **WIDE)
    climatology, table = fit(da)._model.layers[0], da.values.reshape(2, -1)
    steps = Steps.independent(2)
    new = climatology.forward(table, steps)[0]
    own = climatology.standardize(Table.of(table), steps).whole
    assert 1.03 < own.std() / new.std() < 1.15
