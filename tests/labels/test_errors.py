"""Each fault gets a message that names its cause and a remedy."""

import numpy as np
import pytest
import xarray as xr

import xtm
from helpers import changed, fit, gaussian_fields


def outer_joined(da):
    nudged = da[4:].assign_coords(lat=da["lat"] + 1e-6)
    return xr.concat([da[:4], nudged], "member", join="outer")


def huge(da):
    axis = np.linspace(0, 80, 1000)
    values = np.broadcast_to(np.float32(1), (10**6, 1000, 1000))
    return xr.DataArray(values, {"lat": axis, "lon": axis}, da.dims)


INPUTS = {
    r'1 cell of 42 missing.*\(lat -7, lon 175\).*member=3.*missing="drop"': lambda da: changed(
        da, (3, 1, 2), np.nan
    ),
    r"1 field of 8 wholly missing.*member=2.*dropna": lambda da: changed(da, 2, np.nan),
    r"'lat' has 6 pairs.*round-off.*override": outer_joined,
    r"1e\+20.*undecoded fill value.*where": lambda da: changed(da, (slice(None), 0, 0), 1e20),
    r"-9999.*undecoded fill value": lambda da: changed(da, (0, 0, 0), -9999),
    r"still packed.*mask_and_scale": lambda da: da.assign_attrs(scale_factor=0.01),
    r"1 infinite value.*bounds=": lambda da: changed(da, (0, 0, 0), -np.inf),
    r"member=1; member=5.*given twice": lambda da: changed(da, 5, da[1]),
    r"Every value is NaN": lambda da: da * np.nan,
    r"Every cell is constant": lambda da: da * 0 + da["lat"],
    r"is empty": lambda da: da[:0],
    r"not real numbers": lambda da: da > 0,
    r"holds no fields": lambda da: da.to_dataset().drop_vars("tas"),
    r"not ndarray": lambda da: da.values,
    r"'level' is left over.*isel\(level=0\).*dim=": lambda da: da.expand_dims(level=2, axis=1),
    r"'depth' holds vertical": lambda da: da.rename(member="depth"),
    r"no latitude among.*rlat.*lat=": lambda da: da.rename(lat="rlat", lon="rlon"),
    r"could be latitude: \['lat', 'nav_lat'\].*lat=": lambda da: da.assign_coords(
        nav_lat=da["lat"]
    ),
    r"beyond 90°.*swapped": lambda da: da.rename(lat="lon", lon="lat"),
    r"values but no position": lambda da: da.assign_coords(lat=[np.nan, 1, 2, 3, 4, 5]),
    r"needs about [\d,.]+ GB.*coarser grid": huge,
}


@pytest.mark.parametrize("message", INPUTS)
def test_faulty_input(fields, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xtm.fit(INPUTS[message](fields), progress=False)


OPTIONS = {
    "unknown; choose one of": {"method": "best"},
    "no parameter 'smooth'.*'smoothness'": {"parameters": {"smooth": 1}},
    "'range' must be positive": {"parameters": {"range": -1}},
    "'tilt' must be between": {"parameters": {"tilt": 1e3}},
    "leaves out the ridge.*'refine_depth'": {"parameters": {"refine": -100, "refine_depth": 1}},
    "must be a number": {"parameters": {"range": "far"}},
    "'run' is not a dimension": {"dim": "run"},
    "'lat' is a spatial dimension": {"dim": "lat"},
    "named twice": {"dim": "member", "time": "member"},
    'takes "raise", "drop" or "fill"': {"missing": "ignore"},
    "at least 1": {"neighbors": 0},
    "whole number": {"neighbors": 2.5},
    "low below high": {"bounds": (1, 0)},
    r"takes \(low, high\)": {"bounds": 0},
    "Leave standardize= at True": {"bounds": (0, None), "standardize": False},
    "takes True, False, or a pair": {"standardize": "yes"},
    "a negative sd in 42 cells": {"standardize": (0, -1)},
    "an sd of 0 where the fields vary": {"standardize": (0, 0)},
    "needs a time dimension": {"forcing": xr.DataArray([1.0])},
    "device='abacus' cannot be used": {"device": "abacus"},
    "takes a dask.distributed.Client": {"client": "here"},
    "not among the coordinates": {"lat": "y"},
    "not both": {"lat": "lat", "xy": ("lon", "lat")},
}


@pytest.mark.parametrize("message", OPTIONS)
def test_faulty_options(fields, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(fields, **OPTIONS[message])


USES = {
    "another grid: 42 cells of 42": lambda m, da: m.log_prob(da.assign_coords(lat=da["lat"] + 1)),
    "another grid.*Regrid": lambda m, da: m.condition(da[0].assign_coords(lon=da["lon"] + 10)),
    "no value.*for 7 cells.*condition": lambda m, da: m.log_prob(da[:, 1:]),
    "no value.*for 1 cell": lambda m, da: m.to_normal(changed(da, (0, 0, 0), np.nan)),
    "units 'degC'.*fitted in 'K'": lambda m, da: m.log_prob(da.assign_attrs(units="degC")),
    "takes one field.*member": lambda m, da: m.condition(da),
    "infinite value": lambda m, da: m.condition(changed(da[0], (0, 0), np.inf)),
    "different values for one cell": lambda m, da: m.condition(
        da[0, 0, :2].assign_coords(lon=[165, 165])
    ),
    "too far out": lambda m, da: m.from_normal(da * 1e6),
    "size must be at least 1": lambda m, da: m.sample(0),
    "size must be a whole number": lambda m, da: m.sample(2.0),
    "rng= takes": lambda m, da: m.sample(1, rng=-1),
    "chunks= takes": lambda m, da: m.sample(1, chunks={"member": 1}),
    "name of the grid": lambda m, da: m.sample(1, dim="lat"),
    "need a model of runs": lambda m, da: m.sample(1, time=[1, 2]),
    "needs about.*chunks=": lambda m, da: m.sample(10**12),
}


@pytest.mark.parametrize("message", USES)
def test_faulty_use(fields, model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        USES[message](model, fields)


def test_missing_drop_masks_the_cell(fields):
    model = fit(changed(fields, (3, 1, 2), np.nan), missing="drop")
    assert np.argwhere(model.sample(1)[0].isnull().values).tolist() == [[1, 2]]
    assert np.isfinite(model.log_prob(fields)).all()
    assert "1 dropped for gaps" in repr(model)


def test_a_stray_duplicate_among_many_is_counted_once():
    da = gaussian_fields(25)
    with pytest.warns(UserWarning, match="given twice"):
        model = fit(xr.concat([da, da[:1]], "member"))
    assert model.parameters == fit(da).parameters


def test_new_values_in_a_constant_cell_are_not_ignored_in_silence(fields):
    model = fit(changed(fields, (slice(None), 0, 0), 1.0))
    with pytest.warns(UserWarning, match="1 cell that were constant"):
        model.log_prob(fields)


def test_anomalies_that_are_not_warn(fields):
    with pytest.warns(UserWarning, match="given as anomalies"):
        fit(fields + 280, standardize=False, method="gaussian")
