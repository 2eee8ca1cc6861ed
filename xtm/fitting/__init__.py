"""From xarray to a fitted Emulator: which layers are fitted, and in what order."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xtm.labels import Coordinate, Dims, Forcing

if TYPE_CHECKING:
    from xtm.emulator import Emulator

Limits = tuple[float | None, float | None]
Chains = Sequence[Hashable] | Sequence[Sequence[Hashable]]
Known = bool | tuple[xr.DataArray | xr.Dataset | float, xr.DataArray | xr.Dataset | float]


def fit(
    da: xr.DataArray | xr.Dataset | xr.DataTree,
    dim: Dims = None,
    *,
    method: Literal["adaptive", "shrink", "simple", "gaussian"] = "adaptive",
    standardize: Known | Mapping[Any, Known] = True,
    parameters: Mapping[str, Any] | None = None,
    lat: Coordinate | None = None,
    lon: Coordinate | None = None,
    xy: tuple[Coordinate, Coordinate] | None = None,
    missing: Literal["raise", "drop", "fill"] = "raise",
    bounds: Limits | Mapping[Any, Limits | None] | None = None,
    ordered: Chains | None = None,
    levels: Dims = None,
    time: Hashable | None = None,
    forcing: Forcing | Literal[False] | None = None,
    prior: "Emulator | Sequence[Emulator] | None" = None,
    texture: bool = False,
    neighbors: int = 30,
    device: Any = "cpu",
    progress: bool = True,
    client: Any = None,
) -> "Emulator":
    """Learn the distribution of a spatial field from a few examples of it.

    The variables of a Dataset are fitted jointly, and the model takes and returns Datasets. What
    is not a field, such as cell bounds or a mask, is carried along. The input may be of dask or
    lazily opened, and larger than memory: it is read once, and then worked on in pieces.

    The children of a DataTree are scenarios, and need `time`. One that is named ``historical``
    precedes the others. Steps that several runs share, before they branch, count once.

    Parameters
    ----------
    dim : name or list of names, optional
        The replicate dimension, or several to pool. By default, the only one longer than 1
        besides space, `levels` and `time`. With none, the array is one field, or one run.
    method : {"adaptive", "shrink", "simple", "gaussian"}
        The last three are the published ShrinkTM, SimpleTM and Matérn models.
    standardize : bool or (mean, sd)
        True estimates each cell's mean and sd. False says that the fields are anomalies already.
        A pair of numbers or DataArrays gives known values. A mapping gives
        any of these by variable.
    parameters : mapping, optional
        Hyperparameters to hold fixed, such as ``{"smoothness": 0.5}``. A part of the model with
        a fixed value is always kept, however few the fields.
    lat, lon : name or DataArray, optional
        The cells' positions, where they cannot be detected.
    xy : pair of names or DataArrays, optional
        Positions on a plane.
    missing : {"raise", "drop", "fill"}
        What to do about cells that are NaN in only some fields: refuse them, leave them out, or
        learn from the values that they have. A cell that is always NaN stays masked.
    bounds : (low, high), or a mapping of them by variable, optional
        Physical limits that values may sit on, such as ``(0, None)`` for precipitation.
    ordered : sequence of names, or a sequence of such, optional
        Variables that never decrease from one to the next, such as ``("tmin", "tas", "tmax")``.
        That then holds in every draw. A few training values that break it are swapped.
    levels : name or list of names, optional
        Dimensions along which the fields are unlike each other, and are modelled jointly:
        pressure, depth, category. Each level has its own mask, mean and spread.
    time : name, optional
        A dimension to model, with forced response, seasons and persistence, rather than pool.
    forcing : DataArray, Dataset, DataTree, Series or DataFrame along time, or False, optional
        Predictors of the forced response, such as smoothed global mean temperature. By default,
        the trend of the area mean, of the variable in which it is clearest. With the runs'
        dimension too, each run follows its own scenario; NaN pads the shorter ones. False gives a
        model that is stationary apart from its cycles, and draws any period.
    prior : Emulator or list of them, optional
        Models of related data, on any grid that covers this one. They lend what the data leave
        open: patterns, shapes, tails, memory, links and the forced response. The data decide how
        much, and the means stay their own. With a prior, the `forcing` may be constant.
    texture : bool
        Whether to learn fronts, bands and sharp edges too, with a small neural flow. It needs a
        grid with two spatial dimensions, and a few minutes for each variable and level.
    neighbors : int
        How many nearby cells each cell is regressed on.
    device : str or torch.device
    progress : bool
        Whether to show a progress bar.
    client : dask.distributed.Client, optional
        A cluster, whose workers read a long record, keep it, and send back summaries.

    Returns
    -------
    Emulator

    Examples
    --------
    >>> import xtm
    >>> da = xtm.datasets.skewed_ensemble(5, shape=(12, 8), rng=0)
    >>> da.tm.fit(progress=False).sample(100, rng=0).sizes
    Frozen({'realization': 100, 'lat': 12, 'lon': 8})
    """
    from xtm.fitting.pipeline import run
    from xtm.fitting.request import Request

    request = Request.checked(
        dim=dim,
        method=method,
        standardize=standardize,
        parameters=parameters,
        where={"lat": lat, "lon": lon, "xy": xy},
        missing=missing,
        bounds=bounds,
        ordered=ordered,
        levels=levels,
        time=time,
        forcing=forcing,
        prior=prior,
        texture=texture,
        neighbors=neighbors,
        device=device,
        progress=progress,
        client=client,
    )
    return run(da, request)
