"""Format 1 had a fixed place for each stage. This reads those as a list of layers."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xtm.layers.contract import require
from xtm.model.stored import StoredLayer
from xtm.transport.methods import checked, parts_allowed

_RIDGE_FIELDS = 8  # from fewer there was no ridge, whatever the parameters say
_OPTIONAL = {
    "bounds": "warp",
    "lags": "partial_autocorrelation",
    "swing": "swing",
    "has_habits": "habits",
}


def layers(about: Mapping[str, Any], arrays: Mapping[Any, xr.Variable]) -> Iterator[StoredLayer]:
    for key, name in _OPTIONAL.items():
        require(bool(about[key]) == (name in arrays), f"{key!r} does not agree with {name!r}")

    def same(*names: str) -> dict[str, xr.Variable]:
        return {name: arrays[name] for name in names}

    if about["bounds"]:
        (low, high), (values, latent) = about["bounds"], arrays["warp"]
        bounds = {
            "low": -math.inf if low is None else low,
            "high": math.inf if high is None else high,
        }
        yield StoredLayer("warp", bounds, {"values": values, "latent": latent})

    fields = len(arrays["anomalies"])
    source = "given" if not about["record"]["standardized"] else "cells" if fields > 1 else "map"
    settings = {"source": source, "inflation": about["inflation"], "design": about["design"]}
    yield StoredLayer("climatology", settings, same("mean", "log_sd"))

    if about["lags"]:
        partial = arrays["partial_autocorrelation"]
        require(len(partial) == about["lags"], "'partial_autocorrelation' has the wrong lags")
        yield StoredLayer("autoregression", {}, {"partial": partial})

    if about["swing"]:
        (weights, pattern), partial = (
            arrays["swing"],
            xr.Variable(("lag",), np.array(about["swing"])),
        )
        yield StoredLayer(
            "area_mean", {}, {"weights": weights, "pattern": pattern, "partial": partial}
        )

    method, taper_scale = about["method"], about["fade"]
    require((taper_scale is None) == (method != "adaptive"), "its scales are invalid")
    parts = parts_allowed(method, checked(method, about["parameters"]))
    settings = {key: about[key] for key in ("method", "parameters", "centered", "unit")}
    settings["parts"] = [part for part in parts if part != "ridge" or fields >= _RIDGE_FIELDS]
    settings["taper_scale"] = 1.0 if taper_scale is None else taper_scale
    settings |= {"variates": "numpy", "fields": fields}
    of_map = same("points", "order", "neighbors", "anomalies")
    if about["has_habits"]:
        of_map["spatial_effects"] = xr.DataArray(arrays["habits"]).rename(habit="effect").variable
    yield StoredLayer("transport_map", settings, of_map)
