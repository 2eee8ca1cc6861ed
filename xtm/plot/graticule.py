"""Latitudes and longitudes along the edges of maps."""

from typing import Any

import cartopy.crs as ccrs
import numpy as np
from cartopy.mpl.ticker import LatitudeFormatter, LongitudeFormatter
from matplotlib.ticker import MaxNLocator

_DEGREES = (0.1, 0.5, 1, 2, 5, 10, 15, 30, 90)
_STEPS = [1, 1.5, 2, 3, 5, 6, 10]


def label_edges(ax: Any, left: bool, bottom: bool) -> None:
    """Of GeoAxes whose limits are set."""
    if not isinstance(ax.projection, ccrs.PlateCarree):
        _label_lines(ax, left, bottom)
        return
    # Plain ticks are quicker than grid lines, and the layout makes room for them.
    limits = ax.get_xlim(), ax.get_ylim()
    center = ccrs.PlateCarree().transform_point(0, 0, ax.projection)[0]
    wide = np.ptp(limits[0]) > 0.8 * np.ptp(limits[1])
    lon, lat = (
        [t for t in MaxNLocator(count, steps=_STEPS).tick_values(*ends) if ends[0] <= t <= ends[1]]
        for ends, count in ((np.add(limits[0], center), 3 + wide), (limits[1], 4))
    )
    ax.set_xticks(np.subtract(lon, center))
    ax.set_yticks(lat)
    ax.xaxis.set_major_formatter(LongitudeFormatter(number_format=".4g"))
    ax.yaxis.set_major_formatter(LatitudeFormatter(number_format=".4g"))
    ax.tick_params(labelsize="small", length=2, labelleft=left, labelbottom=bottom)


def _label_lines(ax: Any, left: bool, bottom: bool) -> None:
    # Lines about a quarter of the map apart. These projections are in metres.
    width, height = (np.ptp(ends) / 111e3 / 4 for ends in (ax.get_xlim(), ax.get_ylim()))
    lon, lat = (min(_DEGREES, key=lambda step: abs(np.log(step / x))) for x in (width, height))
    style = {"size": "x-small"}
    lines = ax.gridlines(
        draw_labels={"left": "y" * left or False, "bottom": "x" * bottom or False},
        xlocs=np.arange(-180, 180, lon),
        ylocs=np.arange(-90 + lat, 90, lat),
        color="0.3",
        alpha=0.3,
        linewidth=0.4,
        x_inline=False,
        y_inline=isinstance(ax.projection, ccrs.Stereographic),
        rotate_labels=False,
    )
    lines.xlabel_style = lines.ylabel_style = style
