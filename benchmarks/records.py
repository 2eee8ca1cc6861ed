"""Simulated runs that are laid out as the CESM-LE archive is, and too long to hold in memory."""

import dask.array
import numpy as np
import xarray as xr
from scipy import fft

_CHUNK = 576  # steps


def _anomalies(shape, steps, seed):
    """Of unit variance. Larger waves last longer, and all drift east."""
    generator = np.random.default_rng(seed)
    north, east = np.meshgrid(fft.fftfreq(shape[0]), fft.rfftfreq(shape[1]), indexing="ij")
    waves = np.hypot(north * shape[0] * 2, east * shape[1])
    size = (1 + (waves / 4) ** 2) ** -1.1
    size *= np.prod(shape) / np.sqrt(4 * np.sum(size**2))
    memory = (0.3 + 0.55 / (1 + (waves / 3) ** 2)) * np.exp(-2j * np.pi * east)
    state = np.zeros(size.shape, complex)
    for step in range(-30, steps):
        new = generator.standard_normal((*size.shape, 2)).view(complex)[..., 0]
        state = memory * state + np.sqrt(1 - abs(memory) ** 2) * new
        if step >= 0:
            yield fft.irfft2(size * state, shape)


def write_runs(path, members, steps, shape, frequency="MS"):
    """Temperatures with seasons in their mean and spread, a skew, a trend, and both pole rows."""
    time = xr.date_range("1920-01-01", periods=steps, freq=frequency, calendar="noleap")
    lat, lon = np.linspace(-90, 90, shape[0]), np.linspace(0, 360, shape[1], endpoint=False)
    coords = {"member_id": 1 + np.arange(members), "time": time, "lat": lat, "lon": lon}
    empty = dask.array.zeros((members, steps, *shape), dtype="f4", chunks=(1, _CHUNK, *shape))
    ds = xr.DataArray(empty, coords, attrs={"units": "K"}).to_dataset(name="TREFHT")
    ds.to_zarr(path, compute=False, zarr_format=2)
    north = np.sin(np.radians(lat))[:, None]
    for member in range(members):
        anomalies = _anomalies(shape, steps, member)
        for start in range(0, steps, _CHUNK):
            dates = time[start : start + _CHUNK]
            fields = np.empty((1, len(dates), *shape), "f4")
            for field, date, x in zip(fields[0], dates, anomalies, strict=False):
                winter = north * np.cos(2 * np.pi * date.dayofyr / 365)
                warming = (1 + north**2) * ((date.year - 1920) / 86) ** 2
                weather = (1 + north**2) * np.exp(winter / 3) * (x - 0.08 * north * x**2)
                field[:] = 300 - 45 * north**2 - 15 * winter + warming + weather
                field[[0, -1]] = field[[0, -1], :1]
            region = {
                "member_id": slice(member, member + 1),
                "time": slice(start, start + len(dates)),
            }
            xr.Dataset({"TREFHT": (ds["TREFHT"].dims, fields)}).to_zarr(path, region=region)
    return path
