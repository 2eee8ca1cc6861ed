"""Time batram, GPBoost and MESMER on the work that xtm is timed on. None is a dependency."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import coarse_run, one_field
from benchmarks.common import opened, standardized_americas, timed
from xtm.geometry.ordering import maximin
from xtm.geometry.space import EARTH_RADIUS
from xtm.labels.place.coordinates import locate


def batram(train, test, epochs=200, batch=900, **where):
    """ShrinkTM with its notebook's settings. It is handed xtm's ordering, which is not timed."""
    import torch
    from batram.legmods import Data
    from batram.shrinkmods import EstimableShrinkTM

    points = locate(train, **where).points
    ordering = maximin(points, 30)

    def ordered(fields):
        return torch.tensor(fields.values.reshape(len(fields), -1)[:, ordering.order]).float()

    data = Data.new(
        torch.tensor(points[ordering.order] / (1 if where else EARTH_RADIUS)).float(),
        ordered(train),
        torch.tensor(ordering.neighbors).long(),
    )
    model = EstimableShrinkTM(data, parametric_kernel="exponential", param_nu=0.5, param_ls=0.6)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    options = {"batch_size": batch, "optimizer": optimizer, "scheduler": schedule, "silent": True}
    result = {"fit": timed(lambda: model.fit(epochs, 0.01, **options))[0]}
    with torch.no_grad():
        result["score"], scores = timed(lambda: [float(model.score(f)) for f in ordered(test)])
        result["draw"] = timed(lambda: model.cond_sample(num_samples=100))[0]
    return result | {"log_score": float(np.mean(scores))}


def batram_on_americas(n):
    z = standardized_americas()
    return batram(z[:n], z[80:])


def gpboost(name):
    """A Vecchia Gaussian process with 30 neighbours and an exponential covariance."""
    from gpboost import GPModel

    field = one_field(name)
    points, first = np.unique(locate(field).points.round(6), axis=0, return_index=True)

    def fit():
        GPModel(
            gp_coords=points / EARTH_RADIUS,
            cov_function="exponential",
            gp_approx="vecchia",
            num_neighbors=30,
        ).fit(y=field.values.ravel()[first].astype(float))

    return {"fit": timed(fit)[0]}


def mesmer(python):
    with tempfile.TemporaryDirectory() as folder:
        coarse_run().drop_encoding().to_netcdf(path := Path(folder, "run.nc"))
        return float(
            subprocess.check_output([python, Path(__file__).with_name("mesmer_draws.py"), path])
        )


if __name__ == "__main__":
    # NR900 was simulated along one maximin order, so scores compare only under the same order.
    da = opened("NR900.nc", "field")
    for n in (10, 50):
        score = batram(da[:n], da[200:220], epochs=400, batch=300, xy=("x", "y"))["log_score"]
        print(f"batram on NR900 in xtm's order, n = {n}: {score:.1f}")
