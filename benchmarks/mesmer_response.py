"""Write MESMER's forced response at a level, for each case in a folder.

It runs in MESMER's own environment, which has no xtm. As in its tutorial, each cell is regressed
on the smoothed global mean and on what the smoothing leaves, and the second is 0 in the response.
"""

import sys
from pathlib import Path

import mesmer
import numpy as np
import xarray as xr

for path in Path(sys.argv[1]).glob("*.nc"):
    case = xr.load_dataset(path)
    regression = mesmer.stats.LinearRegression()
    predictors = xr.Dataset({"trend": case["trend"], "variability": case["world"] - case["trend"]})
    regression.fit(predictors, case["tas"], "time")
    level = xr.Dataset({"trend": ("time", [case.attrs["level"]]), "variability": ("time", [0.0])})
    np.save(path.with_suffix(".npy"), regression.predict(level)["prediction"].values.ravel())
