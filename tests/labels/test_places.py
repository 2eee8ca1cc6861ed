"""Positions as models write them."""

import numpy as np
import pyproj
import pytest
import xarray as xr

import xtm
from helpers import gaussian_fields, months, quick_fit, runs
from xtm.labels.place.coordinates import locate


@pytest.fixture(scope="module")
def plain(fields):
    return quick_fit(fields)


def as_wrf(da, drift=0.0):
    """Positions along Time, in float32, that differ by a step of that type."""
    da = da.rename(lat="south_north", lon="west_east", time="Time")
    steps = xr.DataArray(np.arange(da.sizes["Time"]), dims="Time")
    coords = {}
    for name, dim in (("XLAT", "south_north"), ("XLONG", "west_east")):
        exact = (da[dim] + drift * steps).variable.set_dims(da.sizes).astype("float32")
        noise = (
            np.random.default_rng(0).integers(-1, 2, exact.shape)
            * (steps > 0).values[:, None, None]
        )
        coords[name] = (exact + noise * np.spacing(exact.values) + 180) % 360 - 180
    return da.drop_vars(["south_north", "west_east"]).assign_coords(coords)


def test_wrf_positions_along_time(fields, plain):
    da = as_wrf(fields.rename(member="time"))
    model = quick_fit(da)
    np.testing.assert_allclose(model.sample(2, rng=0), plain.sample(2, rng=0), atol=1e-6)
    np.testing.assert_allclose(model.log_prob(da[3:]), plain.log_prob(fields[3:]), atol=1e-5)
    run = as_wrf(runs(months(2), members=1)[0])
    assert quick_fit(run, time="Time").sample(1)["XLAT"].dims == ("south_north", "west_east")


@pytest.mark.parametrize("options", [{}, {"dim": "Time"}, {"time": "Time"}])
def test_a_grid_that_moves_is_refused(fields, options):
    with pytest.raises(ValueError, match="grid moves along 'Time', by up to 11 km.*Regrid"):
        quick_fit(as_wrf(fields.rename(member="time"), drift=0.01), **options)


def test_the_faces_of_a_cube_are_space(fields):
    tiles = fields.coarsen(lat=3).construct(lat=("tile", "y"))
    assert quick_fit(tiles).sample(1).shape == (1, 2, 3, 7)


def test_radians_without_units(fields, plain):
    cells = fields.stack(nCells=["lat", "lon"]).reset_index("nCells")
    angles = {f"{n}Cell": np.radians(cells[n].variable).copy() for n in ("lat", "lon")}
    da = cells.drop_vars(["lat", "lon"]).assign_coords(angles)
    with pytest.warns(UserWarning, match="are read as radians"):
        model = quick_fit(da)
    np.testing.assert_allclose(model.log_prob(da), plain.log_prob(fields), atol=1e-5)
    np.testing.assert_allclose(model.log_prob(fields), plain.log_prob(fields), atol=1e-5)
    assert model.sample(1)["latCell"].units == "radians"


def test_small_angles_that_may_be_degrees():
    assert locate(gaussian_fields(lat=[0, 0.25, 0.5], lon=[1, 1.1])).y.max() == 0.5
    with pytest.warns(UserWarning, match="radians. They are read as degrees"):
        assert locate(gaussian_fields(lat=np.linspace(0, 1, 8), lon=[1, 2])).y.max() == 1


def mapped(da, attrs, **names):
    da = da.rename(names or {"lat": "y", "lon": "x"})
    return da.assign_coords(crs=xr.DataArray(0, attrs=attrs))


@pytest.mark.parametrize(
    "arrange",
    [
        lambda da: mapped(da, {"grid_mapping_name": "latitude_longitude"}),
        lambda da: mapped(da, {"spatial_ref": pyproj.CRS(4326).to_wkt()}),
        lambda da: da.rename(lat="y", lon="x").assign_attrs(crs="EPSG:4326"),
    ],
)
def test_a_geographic_crs(fields, plain, arrange):
    model = quick_fit(arrange(fields))
    np.testing.assert_array_equal(model.sample(2, rng=0), plain.sample(2, rng=0))
    np.testing.assert_array_equal(plain.log_prob(arrange(fields)), model.log_prob(fields))


def test_a_rotated_pole_without_latitudes():
    pole = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
    attrs = {"grid_mapping_name": "rotated_latitude_longitude", **pole}
    da = mapped(gaussian_fields(lat=[0, 5], lon=[0, 5]), attrs, lat="rlat", lon="rlon")
    samples = quick_fit(da).sample(1)
    np.testing.assert_allclose(samples["lat"][:, 0], [50, 55])
    np.testing.assert_allclose(samples["lon"][:, 0], [10, 10])


def healpix(values, **attrs):
    crs = xr.DataArray(0, attrs={"grid_mapping_name": "healpix", **attrs})
    return xr.DataArray(values, {"crs": crs}, ("member", "cell"))


def test_healpix():
    values = np.random.default_rng(0).standard_normal((9, 48))
    nested = healpix(values, healpix_nside=2, healpix_order="nest")
    ring = healpix(values, refinement_level=1, indexing_scheme="ring")
    # Both from the formulas of Górski et al. (2005).
    for da, sine in ((nested, 1 / 3), (ring, 11 / 12)):
        first = locate(da)
        assert (first.x[0], first.y[0]) == pytest.approx((45, np.degrees(np.arcsin(sine))))
    model = quick_fit(nested)
    by_ring = np.lexsort(
        [locate(nested).x.values.round(6) % 360, -locate(nested).y.values.round(6)]
    )
    np.testing.assert_allclose(
        model.log_prob(ring.copy(data=values[:, by_ring])), model.log_prob(nested)
    )
    part = nested.assign_coords(cell=np.arange(48))[:, 20:]
    np.testing.assert_array_equal(locate(part).y, locate(nested).y[20:])
    with pytest.raises(ValueError, match="48 cells.*number them"):
        locate(nested[:, 20:])
    with pytest.raises(ValueError, match="needs healpix_nside"):
        locate(healpix(values, healpix_nside=2))


def test_another_projection(fields, tmp_path):
    metres = fields.assign_coords(lat=5e6 + 1e3 * np.arange(6), lon=5e5 + 1e3 * np.arange(7))
    zone = pyproj.CRS(32632).to_cf()
    quick_fit(mapped(metres, zone)).save(tmp_path / "model.nc")
    model = xtm.load(tmp_path / "model.nc")
    assert "on a plane" in repr(model)
    expected = model.log_prob(mapped(metres, zone))
    spelt = {key: value for key, value in zone.items() if key != "crs_wkt"}
    for same in (spelt, {"spatial_ref": pyproj.CRS(32632).to_wkt("WKT1_GDAL")}):
        np.testing.assert_array_equal(model.log_prob(mapped(metres, same)), expected)
    for other in (pyproj.CRS(32633).to_cf(), {"spatial_ref": pyproj.CRS(32732).to_wkt()}):
        with pytest.raises(ValueError, match="another projection"):
            model.condition(mapped(metres, other)[0])


def test_a_plane_in_other_lengths(fields):
    def in_units(units, factor):
        axes = {d: (d, factor * fields[d].values, {"units": units}) for d in ("lat", "lon")}
        return fields.assign_coords(axes).rename(lat="y", lon="x")

    model = quick_fit(in_units("km", 1), xy=("x", "y"))
    np.testing.assert_array_equal(
        model.log_prob(in_units("m", 1e3)), model.log_prob(in_units("km", 1))
    )


def test_another_level(fields):
    def at(name, level, units):
        return fields.assign_coords({name: xr.DataArray(level, attrs={"units": units})})

    model = quick_fit(at("plev", 5e4, "Pa"))
    for same in (at("plev", 500.0, "hPa"), at("level", 500, "millibars")):
        np.testing.assert_array_equal(model.log_prob(same), model.log_prob(fields))
    several = xr.concat([at("plev", level, "Pa") for level in (5e4, 85e3)], "plev")
    for other in (at("plev", 85e3, "Pa"), at("level", 850, "hPa"), several):
        with pytest.raises(ValueError, match="= 850.*fitted at plev = 50000 Pa.*drop_vars"):
            model.log_prob(other)
    with pytest.warns(UserWarning, match="cannot be compared"):
        model.log_prob(at("height", 2.0, "m"))
    with pytest.warns(UserWarning, match="height = 1.5 m.*taken as the same"):
        quick_fit(at("height", 2.0, "m")).log_prob(at("height", 1.5, "m"))


GRIDS = {
    "tenths": (40.1 + 0.1 * np.arange(9), 349.7 + 0.1 * np.arange(11)),
    "CESM's": (np.linspace(-90, 90, 192)[100:109], 1.25 * np.arange(11)),
    "no simple fractions": (np.pi * np.arange(9), np.e * np.arange(-5, 6)),
}


@pytest.mark.parametrize("grid", GRIDS)
def test_float32_and_float64_are_one_grid(grid):
    double = gaussian_fields(lat=GRIDS[grid][0], lon=GRIDS[grid][1], range_km=300.0)
    single = double.assign_coords({d: double[d].astype("float32") for d in ("lat", "lon")})
    eastward = single.assign_coords(lon=single["lon"].astype(float) % 360)
    expected = quick_fit(double).sample(2, rng=0)
    for da in (single, eastward):
        np.testing.assert_array_equal(da.tm.ordering(), double.tm.ordering())
        np.testing.assert_allclose(quick_fit(da).sample(2, rng=0), expected, atol=1e-8)


def test_a_grid_too_fine_for_float32_is_kept():
    da = gaussian_fields().assign_coords(lat=5e6 + 0.1 * np.arange(6), lon=0.1 * np.arange(7))
    assert da.tm.ordering(xy=("lon", "lat"))["distance"].min() == pytest.approx(0.1)


def test_a_table_of_stations_that_lacks_a_row(fields):
    stations = fields.stack(station=["lat", "lon"]).reset_index("station")
    table = stations.rename("t").to_dataframe(dim_order=["member", "station"]).iloc[1:]
    ds = table.to_xarray()
    expected = quick_fit(stations[:, 1:]).sample(2, rng=0)
    for da, where in ((ds.set_coords(["lat", "lon"])["t"], {}), (ds["t"], ds[["lat", "lon"]])):
        samples = quick_fit(da, missing="drop", **where).sample(2, rng=0)
        np.testing.assert_array_equal(samples["lat"], stations["lat"])
        np.testing.assert_allclose(samples[:, 1:], expected)


def test_a_projection_beside_the_position_of_its_centre(fields):
    da = mapped(fields, pyproj.CRS(32632).to_cf()).assign_coords(lat=45.0, lon=9.0)
    assert "y: 6, x: 7 on a plane" in repr(quick_fit(da))
