"""Simulated ensembles whose distribution is known."""

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from xtm.datasets.examples import LAT_ATTRS, LON_ATTRS
from xtm.geometry.ordering import maximin
from xtm.geometry.space import on_sphere
from xtm.seeds import Seed


def lr900(size: int = 300, *, rng: Seed = None) -> xr.DataArray:
    """The paper's Gaussian test case: covariance exp(−d / 0.3) on a 30 × 30 unit square.

    Returns (replicate: size, y: 30, x: 30). Fit it with ``xy=("x", "y")``.
    """
    return _unit_square(size, rng, sine=0.0)


def nr900(size: int = 300, *, rng: Seed = None) -> xr.DataArray:
    """The paper's nonlinear test case: `lr900` plus a sine of each cell's two nearest neighbours.

    Returns (replicate: size, y: 30, x: 30). Fit it with ``xy=("x", "y")``.
    """
    return _unit_square(size, rng, sine=2.0)


def _unit_square(size: int, rng: Seed, sine: float) -> xr.DataArray:
    axis = np.linspace(0, 1, 30)
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    ordering = maximin(points, 2)
    ordered = points[ordering.order]
    factor = np.linalg.cholesky(np.exp(-cdist(ordered, ordered) / 0.3))
    sd = np.diag(factor)
    weights = np.eye(len(sd)) - sd[:, None] * np.linalg.inv(factor)
    fields = sd * np.random.default_rng(rng).standard_normal((size, len(sd)))
    for cell in range(1, len(sd)):
        two = ordering.neighbors[cell, :cell]
        fields[:, cell] += fields[:, :cell] @ weights[cell, :cell]
        fields[:, cell] += sine * np.sin(4 * fields[:, two] @ weights[cell, two])
    return xr.DataArray(
        fields[:, ordering.rank].reshape(size, 30, 30),
        dims=("replicate", "y", "x"),
        coords={"y": axis, "x": axis},
        name="field",
    )


def skewed_ensemble(
    size: int = 98, *, shape: tuple[int, int] = (74, 37), rng: Seed = None
) -> xr.DataArray:
    """Right-skewed fields on a grid over the Americas, with a mean and spread that vary.

    Parameters
    ----------
    size : int
        The number of fields.
    shape : (int, int)
        The numbers of latitudes and longitudes.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    DataArray, (replicate: size, lat, lon)
    """
    lat, lon = np.linspace(-30, 40, shape[0]), np.linspace(250, 295, shape[1])
    grid_lat, grid_lon = np.meshgrid(lat, lon, indexing="ij")
    points = on_sphere(grid_lat.ravel(), grid_lon.ravel())
    generator = np.random.default_rng(rng)
    waves = 400
    normal = np.empty((size, len(points)))
    for field in normal:
        # Cosines with t-distributed wave vectors sum to a Matérn field, here with ν = 3/2.
        vectors = generator.standard_normal((3, waves)) / np.sqrt(generator.chisquare(3, waves) / 3)
        phases = points @ vectors / 1000 + generator.uniform(0, 2 * np.pi, waves)
        field[:] = np.sqrt(2 / waves) * np.cos(phases).sum(axis=1)
    tropics = np.exp(-(((grid_lat - 8) / 15) ** 2))
    return xr.DataArray(
        4 * tropics + (2 + 2 * tropics) * np.expm1(0.4 * normal.reshape(size, *shape)),
        dims=("replicate", "lat", "lon"),
        coords={
            "replicate": np.arange(size),
            "lat": ("lat", lat, LAT_ATTRS),
            "lon": ("lon", lon, LON_ATTRS),
        },
        name="simulated",
        attrs={"long_name": "simulated skewed field", "units": "1"},
    )
