"""Which priors can serve, and what is said of those that cannot."""

import numpy as np
import pytest

import xtm
from helpers import FIXTURES, fit, gaussian_fields, on_levels, quick_fit, rain, runs, weather
from xtm.geometry.regridding import Regridding


@pytest.fixture(scope="module")
def prior():
    return quick_fit(gaussian_fields(40, seed=5))


def test_regridding_keeps_cells_and_stays_between_them():
    points = np.dstack(np.meshgrid(np.arange(6.0), np.arange(6.0))).reshape(-1, 2)
    places = np.array([[2, 3], [2.5, 2.5], [-1, 0], [9, 9]])
    found = Regridding.of(points, places)(points[None, :, 0])[0]
    np.testing.assert_allclose(found, [2, 2.5, 0.2, np.nan], atol=0.2)
    assert found[0] == pytest.approx(2)


def test_what_is_no_prior(prior):
    da = gaussian_fields(5)
    with pytest.raises(TypeError, match="takes a fitted model.*got DataArray.*xtm.load"):
        fit(da, prior=da)
    with pytest.raises(ValueError, match="published methods cannot borrow"):
        fit(da, prior=prior, method="shrink")
    with pytest.raises(ValueError, match="Prior 2 of 2 .*covers none of the cells"):
        fit(da, prior=[prior, quick_fit(gaussian_fields(lon=[0, 5, 10]))])
    with pytest.raises(ValueError, match="constant, so no response"):
        fit(runs(np.arange(20)), time="time", forcing=0)


def test_what_a_prior_lacks_is_said(prior):
    with pytest.warns(UserWarning, match=r"In p: The prior lends nothing.*it has \['t'\]"):
        model = fit(weather(5), prior=quick_fit(weather(30, 1)["t"]))
    assert repr(model).count("it lends nothing") == 1
    with pytest.warns(UserWarning, match="of independent fields, and lends no memory"):
        fit(runs(np.arange(10), 1), time="time", forcing=False, prior=prior)
    with pytest.warns(UserWarning, match="is of 'tas' in K, and the data are of 'pr' in m s-1"):
        fit(rain(6), bounds=(0, None), prior=prior)


def test_a_level_finds_its_own():
    prior = quick_fit(on_levels(30, 1), levels="level")
    model = fit(on_levels(5)["t"].sel(level=[850]), levels="level", prior=prior)
    assert model._model.record.borrowed["large patterns"][0] > 0


def test_a_file_of_format_2_serves():
    prior = xtm.load(FIXTURES / "format2_long.nc")
    model = fit(prior.sample(1, rng=0)[0, :30], time="time", forcing=0, prior=prior)
    ours, theirs = (x.forced([0], 1) - x.forced([0], 0) for x in (model, prior))
    assert theirs.max() > 0.5
    np.testing.assert_allclose(ours, theirs, atol=0.02)
