from itertools import pairwise

import numpy as np
import pytest

from helpers import gaussian_fields, months, quick_fit, rain, runs


def image(figure, title):
    return next(ax for ax in figure.axes if ax.get_title() == title).images[0].get_array()


def test_the_page_shows_a_bias_and_too_small_an_sd(model):
    figure = model.plot.evaluation(2 * gaussian_fields(200, seed=1) + 3)
    assert np.ma.median(image(figure, "bias: samples − real")) == pytest.approx(-3, rel=0.3)
    assert np.ma.median(image(figure, "sd: samples ÷ real")) == pytest.approx(0.5, rel=0.3)
    real, emulated = (image(figure, f"{kind} pattern 1") for kind in ("real", "emulated"))
    assert np.ma.median(real / emulated) == pytest.approx(2, rel=0.4)
    assert model.plot.evaluation().subfigs[0].texts[0].get_text() == model.evaluate().verdict
    assert "Do not trust the means" in figure.subfigs[0].texts[0].get_text()


def test_the_page_on_a_plane_and_of_runs():
    plane = gaussian_fields().rename(lat="y", lon="x")
    for model in (quick_fit(plane, xy=("x", "y")), quick_fit(runs(months(2)), time="time")):
        figure = model.plot.evaluation(size=20)
        assert "training fields" in figure.subfigs[0].texts[0].get_text()
        figure.canvas.draw()


def test_one_point_correlation(model):
    real = gaussian_fields(50, seed=1)
    shown = image(model.plot.correlation(real, lat=-12, lon=-165), "real, 50 fields")
    expected = np.corrcoef(real.values.reshape(50, -1).T)[6]
    np.testing.assert_allclose(np.unique(shown.compressed()), np.sort(expected), atol=1e-6)
    with pytest.raises(ValueError, match="not on the model's map"):
        model.plot.correlation(lat=60, lon=0)
    with pytest.raises(TypeError, match="lat= and lon=, not x="):
        model.plot.correlation(x=1, y=2)


def test_a_regional_series_over_the_plume(model):
    da = runs(months(4), members=2)
    ax = quick_fit(da, time="time").plot.plume(lat=slice(2, 4), lon=slice(179, -174)).axes[0]
    expected = da.sel(lat=3, lon=[180, 185]).mean("lon")
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines[1:]], expected, atol=5e-3)
    assert len(ax.collections) == 2
    with pytest.raises(ValueError, match="needs a model of runs"):
        model.plot.plume()


def test_the_colour_bars_of_a_conditional_stay_apart(model, fields):
    figure = model.plot.conditional(fields[0, :3])
    figure.canvas.draw()
    first, second = (ax.get_tightbbox() for ax in figure.axes[4:])
    assert not first.overlaps(second)
    assert not any(first.overlaps(ax.bbox) or second.overlaps(ax.bbox) for ax in figure.axes[:4])


def test_maps_have_latitudes_and_longitudes(fields):
    figure = fields[0].tm.plot()
    figure.canvas.draw()
    ax = figure.axes[0]
    assert "180°" in [label.get_text() for label in ax.get_xticklabels()]
    assert "10°N" in [label.get_text() for label in ax.get_yticklabels()]


def test_dry_does_not_look_like_drizzle():
    drawn = rain()[0].tm.plot().axes[0].images[0]
    dry, drizzle = drawn.to_rgba(np.float32([0, 1e-14]))
    assert abs(dry - drizzle).max() > 0.15


def test_the_ticks_of_small_numbers_do_not_overprint():
    da = 1e-5 * rain()
    figure = quick_fit(da, bounds=(0, None)).plot.conditional(da[0].where(da["lat"] < 0))
    figure.canvas.draw()
    bars = [ax for ax in figure.axes if ax.get_label() == "<colorbar>"]
    assert bars
    for ax in bars:
        boxes = [x.get_window_extent() for x in ax.get_xticklabels() if x.get_text()]
        assert not any(a.overlaps(b) for a, b in pairwise(boxes))
