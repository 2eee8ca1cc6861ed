"""Cells as points: (cells, 3) in km on the sphere, or (cells, 2) on a plane.

Chord length rises with great-circle distance, so Euclidean searches on these points are exact
across the dateline and the poles.
"""

import numpy as np

EARTH_RADIUS = 6371.0


def on_sphere(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """Points (cells, 3) in km, from degrees."""
    phi, lam = np.radians(lat), np.radians(np.mod(lon, 360.0))
    return EARTH_RADIUS * np.stack(
        [np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1
    )


def is_planar(points: np.ndarray) -> bool:
    return points.shape[-1] == 2


def surface_distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Great-circle km between paired points, or plain distance on a plane."""
    chord = np.linalg.norm(first - second, axis=-1)
    if is_planar(first):
        return chord
    return 2 * EARTH_RADIUS * np.arctan2(chord, np.linalg.norm(first + second, axis=-1))


def compass(points: np.ndarray) -> np.ndarray:
    """Unit vectors (cells, axes, axes) pointing east, north and up, or along x and y."""
    if is_planar(points):
        return np.tile(np.eye(2), (len(points), 1, 1))
    lon, up = np.arctan2(points[:, 1], points[:, 0]), points / EARTH_RADIUS
    east = np.stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)], axis=-1)
    return np.stack([east, np.cross(up, east), up], axis=1)


def local_offsets(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Where `others` (cells, k, axes) lie along each point's compass."""
    return (others - points[:, None]) @ compass(points).swapaxes(1, 2)


def extent(points: np.ndarray) -> float:
    """The diagonal of the points' bounding box, or 1 for a single location."""
    return float(np.linalg.norm(np.ptp(points, axis=0))) or 1.0
