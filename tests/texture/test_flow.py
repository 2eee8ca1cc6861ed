"""The flow, with a tiny network."""

from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch
import xarray as xr
from scipy import ndimage

import xtm
from helpers import FIXTURES, correlation, fit, gaussian_fields, quick_fit
from xtm.cli import main
from xtm.texture.matching import Gain
from xtm.texture.muon import orthogonalized

pytestmark = pytest.mark.filterwarnings("ignore:.*Samples of this model are about")


@contextmanager
def tiny(rounds=4):
    with (
        mock.patch.multiple(
            "xtm.texture.matching",
            _ROUND=40,
            _ROUNDS=rounds,
            _WARM_UP=5,
            _RATE=0.01,
            _AVERAGED=10,
        ),
        mock.patch.multiple("xtm.texture.patches", _PATCH=16, _PIXELS=2**11, _FOR_VALIDATION=48),
        mock.patch("xtm.texture.estimate._WIDTHS", (8, 4)),
        mock.patch("xtm.fitting.texture._DRAWS", (32, 200)),
    ):
        yield


@contextmanager
def whatever_it_gains():
    with tiny(1), mock.patch.object(Gain, "is_clear", True):
        yield


def fronts(size, seed=0, shape=(20, 24)):
    """Calm plateaus between straight edges."""
    generator, (y, x) = np.random.default_rng(seed), np.indices(shape)
    angle, along, height = generator.random((3, size, 6, 1, 1))
    across = np.cos(7 * angle) * (x - shape[1] / 2) + np.sin(7 * angle) * (y - shape[0] / 2)
    values = np.sum((2 * height - 1) * np.tanh(2 * (across - 26 * (along - 0.5))), axis=1)
    noise = ndimage.gaussian_filter(generator.standard_normal(values.shape), (0, 1, 1))
    coords = {"lat": np.arange(shape[0]) - 9.5, "lon": np.arange(shape[1]) + 0.5}
    return xr.DataArray(values + 0.3 * noise, coords, ("member", *coords), "tas")


def sharpness(da):
    steps = abs(np.diff(da.values))
    return np.sqrt(np.mean(steps**2)) / steps.mean()


@pytest.fixture(scope="module")
def textured():
    with tiny(10):
        return quick_fit(fronts(60), texture=True)


@pytest.fixture(scope="module")
def both(textured):
    return textured.sample(256, rng=0, texture=False), textured.sample(256, rng=0)


def test_edges_get_sharper(both):
    plain, ours, real = map(sharpness, (*both, fronts(100, 1)))
    assert 1.07 * plain < ours < real


def test_each_cell_keeps_its_distribution_and_regions_their_means(both):
    plain, ours = both
    sd = plain.std("realization")
    assert ((ours - plain) / sd).std() > 0.12
    assert abs((ours - plain).mean("realization") / sd).max() < 0.15
    ratios = ours.std("realization") / sd
    assert ratios.mean() == pytest.approx(1, abs=0.02)
    assert ratios.std() < 0.03
    np.testing.assert_allclose(
        ours.quantile([0.05, 0.5, 0.95]), plain.quantile([0.05, 0.5, 0.95]), atol=0.04
    )
    area = np.cos(np.radians(plain["lat"]))
    for weights in (area, area * plain["lon"]):
        np.testing.assert_allclose(
            *(x.weighted(weights).mean(["lat", "lon"]) for x in both), atol=1e-3
        )


def test_each_draw_keeps_the_amplitudes_of_the_leading_eofs(textured, both):
    root = np.sqrt(np.cos(np.radians(both[0]["lat"])))
    plain, ours = (((x - both[0].mean("realization")) * root).values.reshape(256, -1) for x in both)
    own = textured._model
    own = replace(own, texture=replace(own.texture, patterns=own.texture.patterns[:0]))
    free = xtm.Emulator(replace(textured._whole, models=(own,))).sample(256, rng=0)
    free = ((free - both[0].mean("realization")) * root).values.reshape(256, -1)
    eofs = np.linalg.svd(plain, full_matrices=False)[2][:5].T
    moved, by_splines = (((x - plain) @ eofs).std() for x in (ours, free))
    assert moved < 0.5 * by_splines  # the fit took its EOFs from other draws


@pytest.mark.parametrize("shape", [(6, 20), (20, 6)])
def test_an_update_keeps_its_singular_vectors_and_gets_even_values(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    core = left.T @ orthogonalized(30 * matrix) @ right.T
    np.testing.assert_allclose(core, torch.diag(core.diag().clamp(0.65, 1.2)), atol=1e-4)


def test_training_shows_progress(capsys):
    with whatever_it_gains(), mock.patch("xtm.system.progress.is_watched", return_value=True):
        fronts(20, shape=(16, 18)).tm.fit(texture=True, progress=True)
    assert "Learning texture" in capsys.readouterr().err


def test_the_model_beneath_is_that_of_a_plain_fit(textured, both):
    plain, new = quick_fit(fronts(60)), fronts(2, 1)
    xr.testing.assert_identical(plain.sample(3, rng=0), textured.sample(3, rng=0, texture=False))
    xr.testing.assert_equal(plain.log_prob(new), textured.log_prob(new))
    xr.testing.assert_allclose(textured.from_normal(textured.to_normal(new)), new)
    gappy = new.where(new["lat"] > -9)
    xr.testing.assert_equal(
        plain.fill(gappy, 1, rng=0), textured.fill(gappy, 1, rng=0, texture=False)
    )
    assert "xtm_texture" in both[1].attrs
    assert "texture:" in repr(textured)


def test_draws_depend_on_neither_chunks_nor_tiles(textured, both):
    np.testing.assert_array_equal(textured.sample(20, rng=0, chunks=7), both[1][:20])
    with mock.patch.multiple("xtm.texture.flow", _TILE=8, _HALO=12):
        np.testing.assert_allclose(textured.sample(2, rng=0), both[1][:2], atol=1e-4)


def test_a_full_network_sees_no_further_than_the_halo():
    from xtm.texture import estimate, flow, network

    weights = np.full(network.count_of_weights(estimate._WIDTHS), 0.01, np.float32)
    net = network.Network.of(estimate._WIDTHS, 1.0, weights, torch.device("cpu"))
    state = torch.ones(1, 1, 4, 96, requires_grad=True)
    net(state, torch.ones(1, 3, 4, 96), torch.ones(1), torch.zeros(1, 2))[..., 48:].sum().backward()
    assert 48 - flow._HALO <= state.grad[0, 0, 0].nonzero().min() < 40


def test_it_is_saved_as_arrays(textured, both, tmp_path):
    textured.save(path := tmp_path / "model.nc")
    np.testing.assert_array_equal(xtm.load(path).sample(2, rng=0), both[1][:2])
    for flags, expected in (["--no-texture"], both[0]), ([], both[1]):
        arguments = (
            "sample",
            path,
            "-n",
            2,
            "--seed",
            0,
            "-o",
            tmp_path / "out.nc",
            "--force",
            *flags,
        )
        assert not main([*map(str, arguments)])
        np.testing.assert_array_equal(xr.load_dataset(tmp_path / "out.nc")["tas"], expected[:2])


def test_weights_that_do_not_fit_are_refused(textured, tmp_path):
    own = textured._model
    broken = replace(own, texture=replace(own.texture, widths=(8, 5)))
    xtm.Emulator(replace(textured._whole, models=(broken,))).save(tmp_path / "model.nc")
    with pytest.raises(ValueError, match="do not fit its network"):
        xtm.load(tmp_path / "model.nc")


def test_format_3_keeps_its_textured_draws():
    expected = xr.load_dataset(FIXTURES / "format3_texture_results.nc")["tas"]
    drawn = xtm.load(FIXTURES / "format3_texture.nc").sample(2, rng=0)
    np.testing.assert_allclose(drawn, expected, atol=1e-4)


def test_observed_cells_are_kept_and_are_no_spikes(textured):
    real = fronts(1, 2)[0]
    seen = (real["lat"] % 4 == 0.5) & (real["lon"] % 4 == 0.5)
    given = textured.condition(real.where(seen))
    plain, ours = (given.sample(40, rng=0, texture=flag) for flag in (False, True))
    assert abs(ours - real).where(seen).max() == 0
    change = ours - plain
    beside = change.where(seen.roll(lon=1)).std()
    assert 0 < beside < 0.8 * change.where(seen.roll(lon=2, lat=2)).std()


def test_coarse_means_are_kept_and_their_detail_gets_sharper(textured):
    real = fronts(1, 2)[0]

    def means(da):
        area = np.cos(np.radians(da["lat"])).broadcast_like(real)
        return (da * area).coarsen(lat=4, lon=4).sum() / area.coarsen(lat=4, lon=4).sum()

    given = textured.condition(means(real), over="cells")
    plain, ours = (given.sample(40, rng=0, texture=flag) for flag in (False, True))
    assert abs(means(ours) - means(real)).max() < 1e-4
    assert sharpness(ours) > 1.02 * sharpness(plain)


@pytest.mark.parametrize(
    ("asked", "least", "most"),
    [({"error": 0.02}, 0, 0.05), ({"error": 50}, 0.9, 1.1), ({"above": -6}, 0.9, 1.1)],
)
def test_an_observation_holds_the_texture_back_as_far_as_it_is_tight(
    textured, both, asked, least, most
):
    box = fronts(1, 2)[0, 5:9, 7:11]
    given = (
        textured.condition(box, **asked)
        if "error" in asked
        else textured.condition(above=0 * box + asked["above"])
    )
    plain, ours = (given.sample(100, rng=0, texture=flag) for flag in (False, True))
    change, free = (x[:, 5:9, 7:11].std() for x in (ours - plain, both[1] - both[0]))
    assert 0.9 * least < change / free < 1.1 * most


def test_a_tight_limit_holds_and_gets_no_pile(textured):
    drawn = textured.condition(above=0 * fronts(1)[0, 5:6, 7:8] + 2).sample(100, rng=0)[:, 5, 7]
    assert drawn.min() >= 2
    assert (drawn < 2.001).mean() < 0.05


def test_gaussian_fields_have_none():
    da = gaussian_fields(40, np.arange(12), np.arange(14), range_km=500)
    with tiny(), pytest.warns(UserWarning, match="No texture was learned"):
        model = quick_fit(da, texture=True)
    xr.testing.assert_identical(model.sample(2, rng=0), quick_fit(da).sample(2, rng=0))


def test_the_imputation_of_dry_cells_is_not_taken_for_texture():
    da = gaussian_fields(60, np.arange(12), np.arange(14), range_km=900)
    with tiny(), pytest.warns(UserWarning, match="No texture was learned"):
        quick_fit((da - 0.4).clip(0) ** 2, bounds=(0, None), texture=True)


@pytest.mark.parametrize(
    ("shape", "cause"), [((4, 30), "cells across"), ((8, 9), "too few values")]
)
def test_too_little_data_changes_nothing(shape, cause):
    with pytest.warns(UserWarning, match=f"No texture was learned.*{cause}"):
        assert quick_fit(fronts(5, shape=shape), texture=True)._model.texture is None


def test_a_prior_lends_its_network(textured):
    with tiny(0), pytest.warns(UserWarning, match="No texture was learned"):
        quick_fit(fronts(40, 3), texture=True)
    with tiny(0):
        model = fit(fronts(40, 3), prior=textured, texture=True)
    np.testing.assert_array_equal(model._model.texture.weights, textured._model.texture.weights)
    assert "texture 100%" in repr(model)


def test_training_is_seeded_and_leaves_torch_as_it_was():
    state, da = torch.random.get_rng_state(), fronts(20, shape=(16, 18))
    with whatever_it_gains(), torch.inference_mode():
        one, other = (quick_fit(x, texture=True) for x in (da, da[:, ::-1].transpose(..., "lat")))
    np.testing.assert_array_equal(one._model.texture.weights, other._model.texture.weights)
    assert torch.equal(state, torch.random.get_rng_state())


def test_runs_of_several_variables_with_a_mask_a_bound_and_a_seam():
    slow = ndimage.gaussian_filter1d(fronts(120, shape=(12, 16)).values, 1.0, axis=0)
    coords = {"time": np.arange(120), "lat": np.arange(-55.0, 60, 10), "lon": 22.5 * np.arange(16)}
    da = xr.DataArray(slow, coords).where(lambda x: (x["lat"] > -30) | (x["lon"] > 90))
    ds = xr.Dataset({"t": da, "pr": (da[::-1].assign_coords(time=da["time"]) + 0.3).clip(0)})
    with whatever_it_gains():
        model = quick_fit(ds, time="time", forcing=False, bounds={"pr": (0, None)}, texture=True)
    assert all(x.texture.raster.wraps for x in model._whole.models)
    plain, ours = (model.sample(2, rng=0, texture=flag) for flag in (False, True))
    assert ours.isnull().equals(plain.isnull())
    assert ours["pr"].min() == 0
    assert (ours["pr"] == 0).mean() == pytest.approx(float((plain["pr"] == 0).mean()), abs=0.01)
    memory = [
        correlation(x[:, 1:], x[:, :-1]) for x in (plain["t"], ours["t"], (ours - plain)["t"])
    ]
    assert memory[1] == pytest.approx(memory[0], abs=0.02)
    assert memory[2] > 0.4
    recent = ds.isel(time=slice(3)).where(lambda x: x["lon"] < 200)
    filled = model.fill(recent, 2, rng=0)
    assert abs(filled - recent).to_dataarray().max() == 0


def test_stations_are_refused():
    stations = fronts(4).stack(station=["lat", "lon"]).reset_index("station")
    with pytest.raises(ValueError, match="two spatial dimensions.*stations"):
        quick_fit(stations, texture=True)


def test_a_shuffled_grid_is_refused():
    with pytest.raises(ValueError, match="Sort the grid"):
        quick_fit(fronts(4).isel(lon=np.random.default_rng(0).permutation(24)), texture=True)


def test_only_true_and_false_are_taken(textured):
    with pytest.raises(TypeError, match="True or False"):
        quick_fit(fronts(4), texture="no")
    with pytest.raises(TypeError, match="True or False"):
        textured.sample(1, texture="no")


def test_evaluate_reports_texture(textured):
    plain = xtm.Emulator(textured._whole.plain)
    with mock.patch("xtm.evaluation.chance._RESAMPLES", 20):
        without, ours = (x.evaluate(fronts(30, 1), size=32) for x in (plain, textured))
        of_own = plain.evaluate(plain.sample(30, rng=5), size=32)
    assert (without["texture_ratio"] < ours["texture_ratio"]).all()
    assert "fit with texture=True" in " ".join(without.verdict.split())
    assert "texture" not in of_own.verdict
    np.testing.assert_allclose(of_own["texture_ratio"], 1, atol=0.1)
