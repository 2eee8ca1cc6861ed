"""The same field, in any layout, gives the same model."""

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xtm
from helpers import fit, gaussian_fields


def curvilinear(da):
    lat, lon = xr.broadcast(da["lat"], da["lon"])
    coords = {"TLAT": (("y", "x"), lat.values), "TLONG": (("y", "x"), lon.values)}
    return da.drop_vars(["lat", "lon"]).rename(lat="y", lon="x").assign_coords(coords)


def rotated(da):
    da = curvilinear(da).rename(y="rlat", x="rlon", TLAT="a", TLONG="b")
    da["a"].attrs["standard_name"], da["b"].attrs["units"] = "latitude", "degrees_east"
    return da.assign_coords(rlat=np.arange(6.0), rlon=np.arange(7.0))


def stations(da):
    cells = da.stack(station=["lat", "lon"]).reset_index("station")
    return cells.isel(station=np.random.default_rng(0).permutation(42))


def radians(da):
    cells = stations(da)
    coords = {f"c{n}": np.radians(cells[n].variable) for n in ("lat", "lon")}
    for variable in coords.values():
        variable.attrs["units"] = "radian"
    return cells.drop_vars(["lat", "lon"]).assign_coords(coords)


def carried_along(da):
    da = curvilinear(da)
    if "member" not in da.dims:
        return da
    return da.assign_coords({n: da[n].variable.set_dims(da.sizes) for n in ("TLAT", "TLONG")})


LAYOUTS = {
    "regular": lambda da: da,
    "transposed": lambda da: da.transpose("lon", ..., "lat"),
    "descending": lambda da: da.isel(lat=slice(None, None, -1)),
    "±180": lambda da: da.assign_coords(lon=(da["lon"] + 180) % 360 - 180).sortby("lon"),
    "below −180": lambda da: da.assign_coords(lon=da["lon"] - 360),
    "capitals": lambda da: da.rename(lat="Latitude", lon="LON"),
    "curvilinear": curvilinear,
    "rotated": rotated,
    "stacked": lambda da: da.stack(cell=["lon", "lat"]),
    "stations": stations,
    "radians": radians,
    "positions along member": carried_along,
}


def with_masks(da):
    da = da.copy()
    da[:, :2, :2], da[:, 4, 5] = np.nan, 2.5
    return da


@pytest.fixture(scope="module", params=[False, True], ids=["whole", "masked"])
def baseline(request, fields):
    da = with_masks(fields) if request.param else fields
    return da, fit(da)


@pytest.mark.parametrize("lazy", [False, True], ids=["numpy", "dask"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_mask_and_dask(baseline, layout, lazy, tmp_path):
    (da, plain), arrange = baseline, LAYOUTS[layout]
    arranged = arrange(da).chunk(3) if lazy else arrange(da)
    untouched = arranged.copy(deep=True)
    model = fit(arranged)
    samples, expected = (
        model.sample(3, rng=0),
        arrange(plain.sample(3, rng=0)).transpose("realization", ...),
    )
    assert (samples.dims, samples.name, samples.units) == (expected.dims, "tas", "K")
    xr.testing.assert_allclose(samples, expected, atol=1e-5)
    np.testing.assert_array_equal(samples.isnull()[0], arrange(da[0]).isnull())
    np.testing.assert_allclose(model.log_prob(da), plain.log_prob(arranged), atol=1e-4)
    observed = da[0].where(da["lat"] > 0)
    conditioned = model.condition(arrange(observed)).sample(1, rng=0)[0]
    np.testing.assert_array_equal(
        conditioned.where(arrange(observed).notnull().variable), arrange(observed)
    )
    model.save(tmp_path / "model.nc")
    xr.testing.assert_identical(xtm.load(tmp_path / "model.nc").sample(3, rng=0), samples)
    xr.testing.assert_identical(arranged, untouched)


@given(exponent=st.integers(-9, 9), offset=st.sampled_from([0.0, 273.15, -1e4]))
def test_units_change_samples_by_just_that(baseline, exponent, offset):
    (da, plain), factor = baseline, 10.0**exponent
    model = fit((da + offset) * factor)
    np.testing.assert_allclose(
        model.sample(2, rng=0) / factor - offset, plain.sample(2, rng=0), atol=1e-4
    )
    cells = int((da.std("member", skipna=False) > 0).sum())
    np.testing.assert_allclose(
        model.log_prob((da + offset) * factor) + cells * np.log(factor),
        plain.log_prob(da),
        atol=1e-2,
    )


@given(rows=st.permutations(range(6)), columns=st.permutations(range(7)), turns=st.integers(-1, 1))
def test_any_order_of_cells_gives_the_same_samples(fields, model, rows, columns, turns):
    def shuffled(da):
        return da.isel(lat=list(rows), lon=list(columns)).pipe(
            lambda x: x.assign_coords(lon=x["lon"] + 360 * turns)
        )

    xr.testing.assert_allclose(
        fit(shuffled(fields)).sample(2, rng=0), shuffled(model.sample(2, rng=0))
    )


def test_constant_cells_stay_constant_and_inform_nobody(fields):
    constant, masked = with_masks(fields), with_masks(fields)
    masked[:, 4, 5] = np.nan
    samples = fit(constant).sample(3, rng=0)
    assert (samples[:, 4, 5] == 2.5).all()
    xr.testing.assert_equal(samples.where(masked[0].notnull()), fit(masked).sample(3, rng=0))


def test_dask_input_is_read_once(fields, model):
    computed = []

    def counting(graph, keys, **_):
        computed.append(keys)
        return dask.get(graph, keys)

    with dask.config.set(scheduler=counting):
        fit(fields.chunk(2))
        model.log_prob(fields.chunk(2))
    assert len(computed) == 2


@pytest.fixture(scope="module")
def globe():
    return gaussian_fields(
        10, lat=np.linspace(-90, 90, 7), lon=np.arange(0, 361, 45), range_km=5000.0
    )


def test_poles_and_a_repeated_column_are_one_location(globe):
    model = fit(globe)
    samples = model.sample(3, rng=0)
    np.testing.assert_array_equal(samples[..., 0], samples[..., -1])
    assert np.ptp(samples.values[:, [0, -1]], axis=2).max() == 0
    assert "42 modelled" in repr(model)
    np.testing.assert_allclose(model.log_prob(globe[:, ::-1, :-1]), model.log_prob(globe))
    assert globe.tm.ordering().max() == 41


def test_wind_at_a_pole_keeps_its_direction(globe):
    wind, angle = globe.copy(), np.radians(globe["lon"].values)
    u, v = np.random.default_rng(0).standard_normal((2, 10, 1))
    wind[:, -1] = u * np.cos(angle) + v * np.sin(angle)
    model = fit(wind)
    pole = model.sample(300, rng=0)[:, -1]
    assert 0.5 < pole.std("lon").mean() / wind[:, -1].std("lon").mean() < 1.5
    np.testing.assert_allclose(model.log_prob(wind[:, ::-1, ::-1]), model.log_prob(wind), rtol=1e-9)


def test_two_stations_at_one_site_keep_their_difference():
    da = stations(gaussian_fields(30))
    twin = da[:, :1] + 0.3 * np.random.default_rng(1).standard_normal((30, 1))
    da = xr.concat([da, twin], "station").assign_coords(station=[f"s{k}" for k in range(43)])
    model = fit(da)
    samples = model.sample(500, rng=0)
    assert 0.18 < (samples[:, 0] - samples[:, -1]).std() < 0.5
    np.testing.assert_allclose(model.log_prob(da[:, ::-1]), model.log_prob(da))


def test_scalar_coordinates_and_length_one_dimensions_are_kept(fields):
    da = fields.expand_dims(level=[500], axis=2).assign_coords(height=2.0, realization=7)
    model = fit(da)
    samples = model.sample(2, rng=0)
    assert samples.dims == ("realization", "lat", "level", "lon")
    assert (samples["height"], samples["level"], list(samples["realization"])) == (2, 500, [0, 1])
    assert model.log_prob(samples).dims == ("realization",)


@pytest.mark.parametrize("name", ["realization", "cell", "field", "grid", "order"])
def test_any_name_will_do_for_the_members(fields, model, name):
    xr.testing.assert_identical(
        fit(fields.rename(member=name)).sample(2, rng=0), model.sample(2, rng=0)
    )


def test_several_dimensions_are_pooled(fields, model):
    split = fields.coarsen(member=4).construct(member=("a", "b"))
    xr.testing.assert_identical(fit(split, ["a", "b"]).sample(2, rng=0), model.sample(2, rng=0))


@pytest.mark.parametrize(
    ("dtype", "expected"), [("float32", "float32"), ("int16", "float64"), (">f8", "float64")]
)
def test_dtypes(fields, dtype, expected):
    assert fit((100 * fields).astype(dtype)).sample(1).dtype == expected


def test_positions_from_the_dataset_and_on_a_plane(fields, model):
    ds = curvilinear(fields).reset_coords()
    outside = fit(ds["tas"], lat=ds["TLAT"], lon=ds["TLONG"])
    np.testing.assert_array_equal(outside.sample(2, rng=0), model.sample(2, rng=0))
    np.testing.assert_array_equal(outside.log_prob(ds["tas"].T), model.log_prob(fields))
    plane = fields.rename(lat="y", lon="x")
    assert plane.tm.ordering(xy=("x", "y"))["distance"].min() == 5
    assert fit(plane, xy=("x", "y")).condition(plane[0, :2]).sample(1)[0, 0, 0] == plane[0, 0, 0]
