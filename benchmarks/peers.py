"""Time batram and GPBoost on the work that xtm is timed on. Neither is a dependency."""

import time

import numpy as np

from xtm.geometry.ordering import maximin
from xtm.geometry.space import EARTH_RADIUS
from xtm.labels.coordinates import locate


def timed(work):
    """Seconds taken, and the result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def batram(train, test):
    """ShrinkTM with its notebook's settings. It is handed xtm's ordering, which is not timed."""
    import torch
    from batram.legmods import Data
    from batram.shrinkmods import EstimableShrinkTM

    points = locate(train).points
    ordering = maximin(points, 30)

    def ordered(fields):
        return torch.tensor(fields.values.reshape(len(fields), -1)[:, ordering.order]).float()

    data = Data.new(
        torch.tensor(points[ordering.order] / EARTH_RADIUS).float(),
        ordered(train),
        torch.tensor(ordering.neighbors).long(),
    )
    model = EstimableShrinkTM(data, parametric_kernel="exponential", param_nu=0.5, param_ls=0.6)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200)
    options = {"batch_size": 900, "optimizer": optimizer, "scheduler": schedule, "silent": True}
    result = {"fit": timed(lambda: model.fit(200, 0.01, **options))[0]}
    if test is not None:
        with torch.no_grad():
            result["score"], scores = timed(lambda: [float(model.score(f)) for f in ordered(test)])
            result["draw"] = timed(lambda: model.cond_sample(num_samples=100))[0]
        result["log_score"] = float(np.mean(scores))
    return result


def gpboost(field):
    """A Vecchia Gaussian process with 30 neighbours and an exponential covariance."""
    from gpboost import GPModel

    points, first = np.unique(locate(field).points.round(6), axis=0, return_index=True)

    def fit():
        GPModel(
            gp_coords=points / EARTH_RADIUS,
            cov_function="exponential",
            gp_approx="vecchia",
            num_neighbors=30,
        ).fit(y=field.values.ravel()[first].astype(float))

    return {"fit": timed(fit)[0]}
