"""Fit ten fields of CESM-LE, and show what comes of it."""

import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.colors import PowerNorm

import xtm
from xtm.cli.outputs import require_free, write_ensemble
from xtm.notices import option
from xtm.system.files import replacing

_TRAINING, _HELD_OUT, _DRAWS, _SHOWN = 10, 18, 1000, 5


def run(folder: Path, *, force: bool, progress: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    ensemble_path, figure_path = folder / "ensemble.nc", folder / "fields.png"
    for path in (ensemble_path, figure_path):
        require_free(path, force)
    try:
        da, source = xtm.datasets.cesm_le_americas(log=False), "CESM-LE"
    except OSError as error:
        print(f"{error}\nUsing a simulated ensemble instead of CESM-LE.")
        da, source = _simulated_rain(), "simulated"
    model, held_out = da[:_TRAINING].tm.fit(bounds=(0, None), progress=progress), da[-_HELD_OUT:]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*log_score is left out")  # none is shown here
        scores = model.evaluate(held_out)
    print(model)
    print(
        f"Fitted with {option('bounds', (0, None))}, as rain should be. On {_HELD_OUT} held-out "
        f"{source} fields the CRPS is {float(scores['crps']):.2f} mm a day, and 90% intervals "
        f"hold {float(scores['coverage']):.1%} of the values."
    )
    print(scores.attrs["verdict"])
    write_ensemble(model.sample(_DRAWS, rng=0, chunks="auto"), ensemble_path, progress=progress)
    _draw(model, held_out, source, figure_path)
    print(f"Wrote {ensemble_path} and {figure_path}.")


def _simulated_rain() -> xr.DataArray:
    skewed = xtm.datasets.skewed_ensemble(rng=0)
    rain = (skewed - float(skewed.quantile(0.1))).clip(min=0).rename("precipitation")
    return rain.drop_attrs(deep=False).assign_attrs(long_name="precipitation", units="mm/day")


def _draw(model: "xtm.Emulator", held_out: xr.DataArray, source: str, path: Path) -> None:
    matplotlib.use("agg")
    south = held_out[0].where(held_out["lat"] < 5)
    rows = {
        f"{source}, held out": held_out[:_SHOWN],
        "emulated": model.sample(_SHOWN, rng=0),
        "given the first's south": model.condition(south).sample(_SHOWN, rng=0),
    }
    fields = xr.concat([held_out[:_SHOWN].copy(data=row.values) for row in rows.values()], "kind")
    top = float(fields.quantile(0.998))
    figure = fields.tm.plot(col_wrap=_SHOWN, cmap="YlGnBu", norm=PowerNorm(0.4, 0, top))
    titles = [title for title in rows for _ in range(_SHOWN)]
    for ax, title in zip(figure.axes, titles, strict=False):
        ax.set_title(title, fontsize="medium")
    with replacing(path) as draft:
        figure.savefig(draft, dpi=90)
    plt.close(figure)
