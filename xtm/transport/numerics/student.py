"""Student's t ⇄ the standard normal, from the nearer tail so that extreme scores survive."""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from xtm.system.compiled import compiled

_FAR = 35.0  # normal scores beyond this have tail areas that underflow
_TABULATED, _KNOTS = 5.0, 2048


def log_density(t: np.ndarray, dof: float) -> np.ndarray:
    if math.isinf(dof):
        return -(t**2 + math.log(2 * math.pi)) / 2
    constant = -special.betaln(0.5, dof / 2) - math.log(dof) / 2
    return constant - (dof + 1) / 2 * np.log1p(t**2 / dof)


def draw(generator: np.random.Generator, dof: float, shape: tuple[int, int]) -> np.ndarray:
    return generator.standard_normal(shape) if math.isinf(dof) else generator.standard_t(dof, shape)


def draw_polar(generator: np.random.Generator, dof: float, shape: tuple[int, int]) -> np.ndarray:
    """As `draw`, several times as fast and to seven digits: a radius and an angle (Bailey 1994)."""
    words = generator.bit_generator.random_raw(math.prod(shape)).astype("<u8", copy=False)
    radius, angle = words.view("<u4").reshape(2, *shape).astype(np.float32)
    radius += 0.5
    radius *= 2.0**-32
    np.log(radius, out=radius)
    radius *= -2.0 if math.isinf(dof) else -2 / dof
    if not math.isinf(dof):
        np.expm1(radius, out=radius)
        radius *= dof
    angle *= 2 * math.pi * 2.0**-32
    return np.multiply(np.sqrt(radius, out=radius), np.cos(angle, out=angle), dtype=float)


def to_normal(t: np.ndarray, dof: float) -> np.ndarray:
    if math.isinf(dof):
        return t
    z = -special.ndtri(special.stdtr(dof, -abs(t)))
    if (far := z > _FAR).any():
        z[far] = np.sqrt(_FAR**2 + dof * (np.log1p(t[far] ** 2 / dof) - _edge(dof)))
    return np.copysign(z, t)


def from_normal(z: np.ndarray, dof: float) -> np.ndarray:
    if math.isinf(dof):
        return z
    t = np.sinh(_interpolated(*_tabulated(dof), np.ravel(z))).reshape(z.shape)
    if (beyond := abs(z) > _TABULATED).any():
        t[beyond] = _upper_quantile(np.minimum(abs(z[beyond]), _FAR), dof)
    if (far := abs(z) > _FAR).any():
        t[far] = np.sqrt(dof * np.expm1((z[far] ** 2 - _FAR**2) / dof + _edge(dof)))
    return np.copysign(t, z)


@lru_cache(64)
def _tabulated(dof: float) -> tuple[np.ndarray, np.ndarray]:
    """asinh t at even steps of z, and its slope. The exact quantile costs many times as much."""
    z = np.linspace(0, _TABULATED, _KNOTS + 1)
    t = _upper_quantile(z, dof)
    for _ in range(2):  # Newton's method, as older releases of scipy give ten digits
        slopes = np.exp(log_density(z, np.inf) - log_density(t, dof))
        t = t + slopes * (z - to_normal(t, dof))
    return np.arcsinh(t), slopes / np.hypot(1, t) * _TABULATED / _KNOTS


@compiled(nogil=True)
def _interpolated(values: np.ndarray, slopes: np.ndarray, z: np.ndarray) -> np.ndarray:
    """At |z|, by cubic Hermite pieces, which are good to round-off."""
    found = np.empty(len(z))
    for j in range(len(z)):
        place = min(abs(z[j]), _TABULATED) * (_KNOTS / _TABULATED)
        k = int(place) if place < _KNOTS else _KNOTS - 1
        x, rise, left, right = place - k, values[k + 1] - values[k], slopes[k], slopes[k + 1]
        bend = 3 * rise - 2 * left - right + x * (left + right - 2 * rise)
        found[j] = values[k] + x * (left + x * bend)
    return found


def _upper_quantile(z: np.ndarray, dof: float) -> np.ndarray:
    return abs(special.stdtrit(dof, special.ndtr(-z)))


def _edge(dof: float) -> float:
    """Past `_FAR`, z² grows as dof · log(1 + t² / dof); this is that logarithm at the join."""
    return float(np.log1p(_upper_quantile(np.array(_FAR), dof) ** 2 / dof))
