"""What each stage of the adaptive method earns: fit again without it, and compare."""

import math
from contextlib import ExitStack
from unittest import mock

import numpy as np

import xtm
from benchmarks.common import FIGURES, fit, heading, opened, row
from xtm.fitting import calibration, dependence, margins
from xtm.transport import posterior
from xtm.transport.adaptive import local_model
from xtm.transport.adaptive.local_features import EFFECTS
from xtm.transport.methods import parameter_names
from xtm.transport.training import adaptive, record
from xtm.transport.training import fit as training


def zeros(*prefixes):
    return {name: 0.0 for name in parameter_names("adaptive") if name.startswith(prefixes)}


def no_effects(fields, *_):
    return np.zeros((len(fields.graph), EFFECTS)), np.zeros(0)


# For each stage, the parameters that leave it out, or else patches that do.
WITHOUT = {
    "nothing": {},
    "warp": [mock.patch.object(margins, "choose_warp", return_value=None)],
    "cells' shapes": [mock.patch.object(margins, "fit_shape", return_value=None)],
    "mixture base": zeros("long_share", "nugget", "stretch", "tilt"),
    "ridge": {"refine": -100.0},
    "local scale": zeros("scale_"),
    "local shift": zeros("shift_", "lean_"),
    "heavy tails": zeros("tail"),
    "spatial effects": [mock.patch.object(adaptive, "estimate_effects", no_effects)],
    "kernel": {"theta_sigma1": -100.0, "sigma0_sq": 0.0},
    "noise prior": {"c_d": 1e-3},
    "noise level": zeros("noise"),
    "modes": [mock.patch.object(dependence, "fit_modes", return_value=(None, []))],
    "amplitude": [mock.patch.object(dependence, "fit_amplitude", return_value=None)],
    "calibration": [mock.patch.object(calibration, "matched_quantiles", lambda fit: fit)],
    "ceiling": [
        mock.patch.object(local_model, "_LOG_CEILING", math.log(1e3)),
        mock.patch.object(posterior.Posterior, "prepare", return_value=None),  # compiled with it
    ],
    "taper": [mock.patch.object(m, "taper_scale", return_value=1e3) for m in (record, training)],
    "compression": [mock.patch.object(posterior, "_UNCOMPRESSED_SD", 1e6)],
}


def data_sets():
    """The fields, how many train, where the held-out ones start, and options."""
    simulated = {"xy": ("x", "y"), "standardize": False}
    height = opened("hgt_djf.nc", "z")
    return {
        "CESM-LE, n = 10": (xtm.datasets.cesm_le_americas(), 10, 50, {}),
        "CanESM2, n = 10": (opened("canesm2_le_*.nc", "tasmax"), 10, 10, {}),
        "Maurer, n = 30": (opened("maurer_us_annual.nc", "totalpr")[:, ::2, ::2], 30, 30, {}),
        "winter height, n = 10": (height.squeeze(drop=True)[:, :-1], 10, 10, {}),
        "NR900, n = 50": (xtm.datasets.nr900(150, rng=0), 50, 50, simulated),
    }


def look(z):
    """Of standardized fields: roughness, tails, and how much whole fields differ in amplitude."""
    steps = np.concatenate([np.diff(z, axis=axis).ravel() for axis in (1, 2)])
    rms = np.sqrt(np.nanmean(z**2, axis=(1, 2)))
    return np.array([np.nanstd(steps), np.nanquantile(abs(z), 0.9999), rms.std() / rms.mean()])


def measure(how, da, size, held_out, options):
    """The held-out score a cell, the samples' `look` over the real fields', and one sample."""
    patches = [] if isinstance(how, dict) else how
    with ExitStack() as stack:
        for patch in patches:
            stack.enter_context(patch)
        model = fit(da[:size], parameters=None if patches else how, **options)
        samples = model.sample(400, rng=0)
        score = float(model.log_prob(da[held_out:]).mean()) / int(da[0].count())
    mean, sd = da.values.mean(axis=0), da.values.std(axis=0)
    return score, look((samples.values - mean) / sd) / look((da.values - mean) / sd), samples[0]


def main():
    sets, whole, pictures = data_sets(), {}, []
    heading("Score a cell; roughness, tails and amplitude ÷ real", "without", *sets)
    for stage, how in WITHOUT.items():
        entries = []
        for name, case in sets.items():
            score, ratios, sample = measure(how, *case)
            change = score - whole.setdefault(name, score)
            shown = f"{score:.3f}" if stage == "nothing" else f"{change:+.3f}"
            entries.append(f"{shown}; " + " ".join(f"{x:.2f}" for x in ratios))
            if name.startswith("CESM"):
                pictures.append(sample)
        row(stage, *entries)

    real = sets["CESM-LE, n = 10"][0]
    fields = real[: 1 + len(pictures)].copy(data=[real[50], *pictures])
    anomalies = (fields - real.mean("replicate")) / real.std("replicate")
    anomalies.attrs = {"long_name": "standardized log precipitation"}
    figure = anomalies.rename(None).tm.plot(col_wrap=8, vmin=-3, vmax=3, cmap="BrBG")
    for ax, title in zip(figure.axes, ["real", *(f"without\n{x}" for x in WITHOUT)], strict=False):
        ax.set_title(title)
    figure.savefig(FIGURES / "stages.png", dpi=75)


if __name__ == "__main__":
    main()
