"""The accessors ``da.tm``, ``ds.tm`` and ``tree.tm``. They hold no state, and import little."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xtm import fitting
from xtm.fitting import Chains, Known, Limits
from xtm.labels import Coordinate, Dims, Forcing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from xtm.emulator import Emulator


@xr.register_datatree_accessor("tm")
@xr.register_dataset_accessor("tm")
class DatasetAccessor:
    """Emulate the variables of a Dataset, or of a DataTree of scenarios, jointly. See `fit`."""

    def __init__(self, da: Any) -> None:
        self._da = da

    def fit(
        self,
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
        return fitting.fit(
            self._da,
            dim,
            method=method,
            standardize=standardize,
            parameters=parameters,
            lat=lat,
            lon=lon,
            xy=xy,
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

    fit.__doc__ = fitting.fit.__doc__


@xr.register_dataarray_accessor("tm")
class Accessor(DatasetAccessor):
    """Emulate a DataArray of fields. See `fit`."""

    def standardize(
        self,
        dim: Dims = None,
        *,
        lat: Coordinate | None = None,
        lon: Coordinate | None = None,
        xy: tuple[Coordinate, Coordinate] | None = None,
        missing: Literal["raise", "drop"] = "raise",
    ) -> xr.DataArray:
        """The anomalies that `fit` would learn from: (value − mean) / pooled sd in each cell.

        Constant cells get 0 and masked ones NaN. The arguments are those of `fit`.
        """
        from xtm.fitting.anomalies import standardized

        return standardized(self._da, dim, {"lat": lat, "lon": lon, "xy": xy}, missing)

    def ordering(
        self,
        *,
        lat: Coordinate | None = None,
        lon: Coordinate | None = None,
        xy: tuple[Coordinate, Coordinate] | None = None,
    ) -> xr.DataArray:
        """Each cell's rank in the maximin order, from 0.

        The coordinate ``distance`` is the distance to the nearest earlier cell, in km on the
        sphere. Cells at one location share a rank, and cells that are always NaN get NaN.
        """
        from xtm.labels.ordering import ranks

        return ranks(self._da, {"lat": lat, "lon": lon, "xy": xy})

    def plot(
        self,
        *,
        ax: "Axes | None" = None,
        col_wrap: int | None = None,
        projection: Any = None,
        coastlines: bool = True,
        lat: Coordinate | None = None,
        lon: Coordinate | None = None,
        xy: tuple[Coordinate, Coordinate] | None = None,
        **style: Any,
    ) -> "Figure":
        """Draw one map for each field, with a shared colour bar.

        Parameters
        ----------
        ax : Axes, or one for each field, optional
            Where to draw. Give cartopy GeoAxes for a map of the sphere.
        col_wrap : int, optional
            Panels in a row.
        projection : cartopy.crs.Projection, optional
            By default, one that suits the region.
        coastlines : bool
        lat, lon, xy
            As for `fit`.
        **style
            ``cmap``, ``vmin``, ``vmax``, ``norm`` and other options for matplotlib.
        """
        from xtm.plot.maps import plot_fields

        where = {"lat": lat, "lon": lon, "xy": xy}
        layout: dict[str, Any] = {
            "col_wrap": col_wrap,
            "projection": projection,
            "coastlines": coastlines,
        }
        return plot_fields(self._da, where, ax=ax, **layout, **style)
