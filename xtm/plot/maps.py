"""Panels of maps on one colour scale."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import cartopy.crs as ccrs
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from xtm.labels.place.coordinates import Positions, locate
from xtm.labels.values import in_units, require_array, table
from xtm.notices import label_of
from xtm.plot.canvas import Canvas, fitting_projection
from xtm.plot.coastlines import coastline_shapes
from xtm.plot.graticule import label_edges

_MOST_PANELS = 100
_DRY, _ABOVE_ZERO = "0.8", 1e-37


def plot_fields(da: xr.DataArray, where: Mapping[str, Any], **options: Any) -> Figure:
    """See ``da.tm.plot``."""
    da = require_array(in_units(da, None, "The input"), "The input")
    positions = locate(da, **where)
    leading = [dim for dim in da.dims if dim not in positions.dims]
    if (count := da.size // positions.x.size) > _MOST_PANELS:
        raise ValueError(
            f"That is {count:,} maps, and at most {_MOST_PANELS} can be drawn. Select a few, as in "
            f".isel({leading[0]}=slice(6))."
        )
    varying = [dim for dim in leading if da.sizes[dim] > 1]
    titles = [
        ", ".join(
            f"{dim} {label_of(da[dim].values[k])}" for dim, k in zip(varying, index, strict=True)
        )
        for index in np.ndindex(*(da.sizes[dim] for dim in varying))
    ]
    fields = table(da, leading)
    layout = {name: options.pop(name) for name in ("ax", "col_wrap", "projection", "coastlines")}
    panels = Panels(positions, fields, **layout)
    panels.fill(range(count), fields, titles, quantity(da.name, da.attrs), **options)
    return panels.figure


def quantity(name: Any, attrs: Mapping[Any, Any]) -> str:
    """The text of a colour bar."""
    text, units = str(attrs.get("long_name", name or "")), str(attrs.get("units", "1"))
    return textwrap.fill(text if units == "1" else f"{text} [{units}]", 45).replace("$", r"\$")


def projection_for(positions: Positions, shown: np.ndarray) -> ccrs.Projection | None:
    """One that suits the cells `shown`, or None on a plane."""
    if positions.planar:
        return None
    shown = shown & positions.placed
    return fitting_projection(*(v.values.ravel()[shown] for v in (positions.x, positions.y)))


class Panels:
    """One axes for each of `fields` (panels, grid), framed on the cells that have values."""

    def __init__(
        self,
        positions: Positions,
        fields: np.ndarray,
        *,
        ax: Any = None,
        col_wrap: int | None = None,
        projection: Any = None,
        coastlines: bool = True,
    ) -> None:
        shown = np.isfinite(fields).any(axis=0) & np.isfinite(positions.points).all(axis=1)
        if not shown.any():
            raise ValueError(
                "Every value is NaN, so there is nothing to draw. Check the selection."
            )
        self.axes: list[Any] = [] if ax is None else list(np.ravel(ax))
        if ax is not None and len(self.axes) != len(fields):
            raise ValueError(
                f"ax= has {len(self.axes)} axes for {len(fields)} maps; give one for each."
            )
        if positions.planar:
            projection = None
        elif ax is not None:
            projection = getattr(self.axes[0], "projection", ccrs.PlateCarree())
        elif projection is None:
            projection = projection_for(positions, shown)
        self.canvas = Canvas(positions, shown, projection)
        self.axes = self.axes or _new_axes(len(fields), col_wrap, self.canvas)
        self.coastlines = coastlines and hasattr(self.axes[0], "projection")

    @property
    def figure(self) -> Figure:
        return self.axes[0].get_figure(root=True)

    def fill(
        self,
        which: Sequence[int],
        fields: np.ndarray,
        titles: Sequence[str],
        label: str,
        location: Literal["right", "bottom"] = "right",
        **style: Any,
    ) -> Colorbar:
        """Draw `fields` in the panels `which`, with one colour bar at their `location`."""
        axes = [self.axes[k] for k in which]
        style, extend = _colors(fields[np.isfinite(fields)], style)
        label += "\n(grey is 0)" if style.get("vmin") is _ABOVE_ZERO else ""
        for ax, field, title in zip(axes, fields, titles, strict=True):
            canvas = self.canvas
            if hasattr(ax, "projection") and ax.projection != canvas.projection:
                canvas = Canvas(canvas.positions, canvas.shown, ax.projection)
            artist = canvas.draw(ax, field, **style)
            if self.coastlines and coastline_shapes():
                ax.add_geometries(
                    coastline_shapes(),
                    ccrs.PlateCarree(),
                    facecolor="none",
                    edgecolor="0.15",
                    linewidth=0.5,
                )
            if hasattr(ax, "projection"):
                label_edges(ax, *self._at_edges(ax))
            ax.set_title(title, fontsize="medium", parse_math=False)
        shape = {
            "location": location,
            "shrink": 0.8,
            "aspect": 25 * (1 if location == "right" else 0.6 * len(axes)),
        }
        bar = axes[0].figure.colorbar(artist, ax=axes, label=label, extend=extend, **shape)
        if isinstance(bar.formatter, ScalarFormatter):
            bar.formatter.set_powerlimits((-2, 5))  # else the zeros of small numbers overprint
        return bar

    def _at_edges(self, ax: Any) -> tuple[bool, bool]:
        """Whether no panel lies to its left, and whether none lies below it."""
        if (place := ax.get_subplotspec()) is None:
            return True, True
        others = (x.get_subplotspec() for x in self.axes)
        below = (
            x and x.colspan == place.colspan and x.rowspan[0] > place.rowspan[0] for x in others
        )
        return place.is_first_col(), not any(below)


def _new_axes(count: int, col_wrap: int | None, canvas: Canvas) -> list[Any]:
    aspect = float(np.clip(canvas.aspect, 0.2, 3))
    if col_wrap is None:  # near a page's shape, with few empty places

        def awkwardness(columns: int) -> float:
            rows = math.ceil(count / columns)
            return (
                abs(math.log(rows * aspect / columns / 0.55)) + 3 * (rows * columns - count) / count
            )

        col_wrap = min(range(1, count + 1), key=awkwardness)
    if col_wrap < 1:
        raise ValueError(f"col_wrap= must be at least 1; got {col_wrap}.")
    columns = min(col_wrap, count)
    rows = math.ceil(count / columns)
    width = min((4.5 if count == 1 else 3.0) / math.sqrt(aspect), 14 / columns)
    size = columns * width + 1.8, max(rows * (width * aspect + 0.35) + 0.35, 2.6)
    figure = plt.figure(figsize=size, layout="compressed")
    return [
        figure.add_subplot(rows, columns, k + 1, projection=canvas.projection) for k in range(count)
    ]


def _colors(values: np.ndarray, style: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
    """A scale that outliers do not flatten; it diverges about zero if the values straddle that."""
    if "norm" in style or not values.size:
        return dict(style), "neither"
    low, high = (
        np.quantile(values, [0.005, 0.995]) if values.size > 400 else (values.min(), values.max())
    )
    if low == high:
        low, high = values.min(), values.max()
    scale: dict[str, Any] = {"cmap": "viridis", "vmin": low, "vmax": high}
    if 0 <= low < 0.01 * high:  # an amount, such as rain: little is pale, and none is grey
        scale = {"cmap": "YlGnBu", "vmin": 0, "vmax": high}
        if style.get("vmin") is None and values.min() == 0 and np.mean(values == 0) > 0.005:
            cmap = plt.get_cmap(style.get("cmap") or "YlGnBu").with_extremes(under=_DRY)
            style = {**style, "cmap": cmap, "vmin": _ABOVE_ZERO}
    if min(-low, high) > 0.2 * max(-low, high):
        scale = {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    scale |= {name: value for name, value in style.items() if value is not None}
    ends = bool(values.min() < scale["vmin"]) + 2 * bool(values.max() > scale["vmax"])
    return scale, ("neither", "min", "max", "both")[ends]
