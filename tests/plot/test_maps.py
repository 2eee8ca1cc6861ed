import io
import threading
import zipfile

import cartopy
import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from cartopy.io import shapereader

from helpers import fit, months, runs
from xtm.plot import coastlines


def smooth(lat, lon):
    return np.cos(np.radians(lat)) * np.sin(np.radians(lon)) + np.sin(np.radians(lat))


def regular(lat, lon):
    grid = xr.Dataset(coords={"lat": lat, "lon": lon})
    return smooth(grid["lat"], grid["lon"])


def unstructured():
    generator = np.random.default_rng(0)
    lat, lon = (
        np.degrees(np.arcsin(generator.uniform(-1, 1, 20000))),
        generator.uniform(0, 360, 20000),
    )
    return xr.DataArray(smooth(lat, lon), {"lat": ("cell", lat), "lon": ("cell", lon)}, ("cell",))


def rotated():
    x, y = np.meshgrid(np.arange(-20.0, 21), np.arange(-20.0, 21))
    lon, lat = ccrs.PlateCarree().transform_points(ccrs.RotatedPole(0, 5), x, y)[..., :2].T
    return xr.DataArray(
        smooth(lat, lon), {"lat": (("x", "y"), lat), "lon": (("x", "y"), lon)}, ("x", "y")
    )


GRIDS = {
    "pacific": (
        regular(np.arange(-20, 21, 2), [*range(-180, -130, 2), *range(150, 180, 2)]),
        ccrs.PlateCarree,
    ),
    "globe": (regular(np.arange(90, -91, -2), np.arange(0, 360, 2)), ccrs.Robinson),
    "cap": (regular(np.arange(-90, -59, 2), np.arange(0, 360, 2)), ccrs.SouthPolarStereo),
    "rotated over the pole": (rotated(), ccrs.NorthPolarStereo),
    "unstructured": (unstructured(), ccrs.Robinson),
}


@pytest.mark.parametrize("name", GRIDS)
def test_each_pixel_shows_the_value_at_its_place(name):
    da, projection = GRIDS[name]
    ax = da.tm.plot().axes[0]
    assert isinstance(ax.projection, projection)
    image, (left, right, bottom, top) = ax.images[0].get_array(), ax.images[0].get_extent()
    x, y = np.meshgrid(
        np.linspace(left, right, image.shape[1]), np.linspace(bottom, top, image.shape[0])
    )
    lon, lat = np.moveaxis(ccrs.PlateCarree().transform_points(ax.projection, x, y)[..., :2], 2, 0)
    assert image.count() > 0.45 * image.size
    assert (
        np.nanmax(
            abs(image.filled(np.nan) - smooth(*np.where(np.isfinite(lat), [lat, lon], np.nan)))
        )
        < 0.07
    )


def test_panels_share_one_scale_with_units(fields):
    figure = fields[:3].tm.plot()
    figure.savefig(io.BytesIO())
    *maps, bar = figure.axes
    assert [ax.get_title() for ax in maps] == ["member 0", "member 1", "member 2"]
    ((low, high),) = {ax.images[0].get_clim() for ax in maps}
    assert (low, maps[0].images[0].cmap.name) == (-high, "RdBu_r")
    assert bar.get_ylabel() == "air temperature [K]"
    assert (280 + fields[0]).tm.plot().axes[0].images[0].cmap.name == "viridis"


def test_stations_are_dots_and_axes_can_be_given():
    ax = plt.axes(projection=ccrs.Mollweide())
    assert unstructured()[:20].tm.plot(ax=ax, coastlines=False) is ax.figure
    assert len(ax.collections[0].get_offsets()) == 20


def test_too_many_or_empty_maps(model, fields):
    with pytest.raises(ValueError, match="500 maps.*isel"):
        model.sample(500).tm.plot()
    with pytest.raises(ValueError, match="nothing to draw"):
        (fields * np.nan).tm.plot()


def test_the_models_views(model, fields):
    scores, plot = model.evaluate(fields), model.plot
    assert [ax.get_title() for ax in plot.fields(fields, size=2, anomalies=True).axes[:4]] == [
        "real 1",
        "real 2",
        "emulated 1",
        "emulated 2",
    ]
    assert [ax.get_title() for ax in plot.conditional(fields[0, :3]).axes[:4]] == [
        "observed",
        "mean",
        "one draw",
        "spread",
    ]
    assert [bar.get_height() for bar in plot.calibration(scores).axes[0].patches] == list(
        scores["rank_histogram"]
    )
    np.testing.assert_array_equal(
        plot.variogram(fields).axes[0].lines[0].get_ydata(), scores["variogram"][0]
    )
    real = plot.return_levels(scores, tail="lower").axes[2].lines[1].get_ydata()
    np.testing.assert_array_equal(real, scores["return_level"].sel(tail="lower", extent="map")[0])
    with pytest.raises(ValueError, match='"upper" or "lower"'):
        plot.return_levels(scores, tail="wet")
    assert plot.ordering().axes[0].images[0].get_array().max() == 42
    ax = plt.subplots()[1]
    assert plot.training(ax=ax) is ax.figure
    assert all((np.diff(line.get_ydata()) <= 0).all() for line in ax.lines)
    assert ax.lines


def test_views_of_runs():
    da = runs(months(3))
    plot = fit(da, time="time", method="gaussian").plot
    assert len(plot.fields(da).axes) == 7
    assert "2000-06" in plot.conditional(da[0, 5, :2]).axes[0].get_title()


@pytest.fixture
def empty_cache(server, tmp_path, monkeypatch):
    source = shapereader.NEShpDownloader.default_downloader()
    source.url_template = server.url + "/coast.zip"
    monkeypatch.setitem(cartopy.config["downloaders"], ("shapefiles", "natural_earth"), source)
    for key in ("pre_existing_data_dir", "data_dir"):
        monkeypatch.setitem(cartopy.config, key, tmp_path / "cache")
    coastlines.coastline_shapes.cache_clear()
    yield server
    coastlines.coastline_shapes.cache_clear()


def test_coastlines_are_downloaded_once(empty_cache, one_coastline):
    with zipfile.ZipFile(empty_cache.folder / "coast.zip", "w") as archive:
        for path in one_coastline.rglob("ne_*"):
            archive.write(path, path.name)
    for _ in range(2):
        coastlines.coastline_shapes.cache_clear()
        assert len(coastlines.coastline_shapes()) == 1
    assert empty_cache.requested == ["/coast.zip"]


@pytest.mark.parametrize("fault", ["absent", "not a zip", "hangs"])
def test_without_coastlines_there_is_one_warning(empty_cache, fields, fault, monkeypatch):
    released = threading.Event()
    if fault == "not a zip":
        (empty_cache.folder / "coast.zip").write_text("<html>")
    if fault == "hangs":
        monkeypatch.setattr(coastlines, "TIME_LIMIT", 0.2)
        empty_cache.fault = lambda path: released.wait(20) and 503
    with pytest.warns(UserWarning, match="without coastlines") as caught:
        figures = [fields[:2].tm.plot() for _ in range(2)]
    released.set()
    figures[1].savefig(io.BytesIO())
    assert len(caught) == len(empty_cache.requested) == 1


@pytest.mark.parametrize("kept", [0, 100, 120])
def test_a_coastline_file_that_is_cut_short_is_replaced(empty_cache, one_coastline, tmp_path, kept):
    with zipfile.ZipFile(empty_cache.folder / "coast.zip", "w") as archive:
        for path in one_coastline.rglob("ne_*"):
            archive.write(path, path.name)
    coastlines.coastline_shapes()
    cached = next(tmp_path.glob("cache/**/*.shp"))
    cached.write_bytes(cached.read_bytes()[:kept])
    coastlines.coastline_shapes.cache_clear()
    assert len(coastlines.coastline_shapes()) == 1
    assert len(empty_cache.requested) == 2
