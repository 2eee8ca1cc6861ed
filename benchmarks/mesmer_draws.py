"""Print the seconds that MESMER takes to draw 100 runs like the one in a file.

It runs in MESMER's own environment, which has no xtm.
"""

import sys
import time

import mesmer
import numpy as np
import xarray as xr

run = xr.load_dataarray(sys.argv[1]).stack(cell=["lat", "lon"], create_index=False).astype(float)
run = run.assign_coords(time=np.arange(run.sizes["time"]))
trend = mesmer.stats.LinearRegression()
predictors = xr.Dataset({"year": run["time"].astype(float)})
trend.fit(predictors, run, "time")
left = trend.residuals(predictors, run)
memory = mesmer.stats.fit_auto_regression(left, "time", lags=1)
# The radius does not change the cost of drawing, so it is not searched for.
distances = mesmer.geospatial.geodist_exact(run["lon"], run["lat"])
localizer = mesmer.stats.gaspari_cohn_correlation_matrices(distances, [3000])[3000]
covariance = mesmer.stats.adjust_covariance_ar1(localizer * np.cov(left.T), memory["coeffs"])


def draw():
    start, sizes = time.perf_counter(), {"time": run["time"], "realisation": 100}
    noise = mesmer.stats.draw_auto_regression_correlated(
        memory, covariance, seed=0, buffer=20, **sizes
    )
    _ = noise + trend.predict(predictors)["prediction"]
    return time.perf_counter() - start


print(np.median([draw() for _ in range(3)]))
