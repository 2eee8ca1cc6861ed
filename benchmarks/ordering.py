"""Should several variables be ordered by their correlation, as the paper suggests?

All sites form one field under the published linear map. Its order and neighbours come from place,
or from the distance (1 − |correlation|)^½. xtm's own joint model is beside them.
"""

import numpy as np
import torch
import xarray as xr
from scipy.spatial.distance import cdist

from benchmarks.common import fit, heading, row
from benchmarks.joint import CASES, quantities, splits
from xtm.geometry.space import on_sphere

NEIGHBORS, SHAPE, DRAWS = 30, 2 + 1 / 16, 600
TAPERS = (1000.0, 4000.0)  # km; the better held-out score is shown, which flatters that order


def farthest_first(distance):
    order, nearest = [0], distance[0].copy()
    lengths = [nearest.max()]
    for _ in distance[1:]:
        nearest[order[-1]] = -1
        order.append(int(nearest.argmax()))
        lengths.append(nearest[order[-1]])
        np.minimum(nearest, distance[order[-1]], out=nearest)
    return np.array(order), np.maximum(lengths, 1e-3 * lengths[0]) / lengths[0]


class LinearMap:
    """Of `fields` (n, sites), with a normal-inverse-gamma prior on each site's regression."""

    def __init__(self, fields, order, lengths, distance):
        self.order, self.near = order, np.full((len(order), NEIGHBORS), len(order))
        for rank, site in enumerate(order):
            found = order[np.argsort(distance[site, order[:rank]], kind="stable")[:NEIGHBORS]]
            self.near[site, : len(found)] = found
        self.x, self.y = self.read(fields), torch.tensor(fields.T)[..., None]
        self.depth = torch.tensor(np.log(lengths)[np.argsort(order)])
        self.theta = torch.tensor([0.0, 1.0, -1.0, -1.0], dtype=torch.float64, requires_grad=True)
        search = torch.optim.LBFGS([self.theta], max_iter=20, line_search_fn="strong_wolfe")

        def closure():
            search.zero_grad()
            (loss := self.update()).backward()
            return loss

        search.step(closure)
        with torch.no_grad():
            self.update()

    def read(self, fields):
        return torch.tensor(np.pad(fields, ((0, 0), (0, 1)))[:, self.near].swapaxes(0, 1))

    def update(self):
        """The posterior; returns the negative log marginal likelihood. Centring costs a field."""
        level, power, decay, size = self.theta.clamp(-12, 6)
        noise, count = torch.exp(level + power * self.depth), self.y.shape[1] - 1
        precision = noise[:, None] * torch.exp(
            decay.clamp(max=1).exp() * torch.arange(NEIGHBORS) - size
        )
        precision = precision.clamp(1e-6, 1e12)
        self.root = torch.linalg.cholesky(self.x.mT @ self.x + torch.diag_embed(precision))
        self.slopes = torch.cholesky_solve(moments := self.x.mT @ self.y, self.root)
        prior, self.shape = noise * (SHAPE - 1), SHAPE + count / 2
        self.rate = prior + ((self.y**2).sum((1, 2)) - (moments * self.slopes).sum((1, 2))) / 2
        volume = self.root.diagonal(0, 1, 2).log().sum(1) - precision.log().sum(1) / 2
        return (volume + self.shape * self.rate.log() - SHAPE * prior.log()).mean() / count

    def predict(self, x, sites=slice(None)):
        leverage = (torch.linalg.solve_triangular(self.root[sites], x.mT, upper=False) ** 2).sum(-2)
        variance = self.rate[sites, None] / self.shape * (1 + 1 / self.y.shape[1] + leverage)
        return (x @ self.slopes[sites])[..., 0], variance.sqrt()

    def score(self, fields):
        student = torch.distributions.StudentT(2 * self.shape, *self.predict(self.read(fields)))
        return float(student.log_prob(torch.tensor(fields.T)).mean())

    def sample(self):
        drawn = np.random.default_rng(0).standard_t(2 * self.shape, (len(self.order) + 1, DRAWS))
        drawn[-1] = 0
        for site in self.order:
            mean, sd = self.predict(torch.tensor(drawn[self.near[site]].T), site)
            drawn[site] = mean.numpy() + sd.numpy() * drawn[site]
        return drawn[:-1].T


def trial(train, rest, options):
    """For each model, its score a value and its samples."""
    parts = quantities(train)
    there = parts[0][0].notnull().values
    lat, lon = (x.values[there] for x in xr.broadcast(*(train[d] for d in parts[0].dims[1:])))

    def table(arrays):
        return np.hstack([da.values[:, there] for da in arrays]).astype(float)

    mean, z = table(parts).mean(axis=0), table([da.tm.standardize("field") for da in parts])
    sd, new = table(parts).std(axis=0) / z.std(axis=0), table(quantities(rest))

    def judged(*ordering):
        model, ds = LinearMap(z, *ordering), xr.full_like(train.isel(field=[0] * DRAWS), np.nan)
        columns = np.split(mean + sd * model.sample(), len(parts), axis=1)
        for da, values in zip(quantities(ds), columns, strict=True):
            da.values[:, there] = values
        return model.score((new - mean) / sd) - np.log(sd).mean(), ds

    km = cdist(*[on_sphere(lat, lon)] * 2).astype(np.float32)
    (order, lengths), count = farthest_first(km), len(parts)
    order, km = (
        np.concatenate([order + k * len(km) for k in range(count)]),
        np.tile(km, [count] * 2),
    )
    found, correlation = [], abs(np.corrcoef(z.T)).astype(np.float32)
    for taper in TAPERS:
        distance = np.sqrt(np.maximum(1 - correlation * np.exp(-km / taper), 0))
        found.append(judged(*farthest_first(distance), distance))
    model = fit(train, "field", **options)
    return [
        judged(order, np.tile(lengths, count), km),
        max(found, key=lambda result: result[0]),
        (float(model.log_prob(rest).mean()) / len(sd), model.sample(DRAWS, rng=0, dim="field")),
    ]


def main():
    heading("Order", "data", "linear map, by place", "by correlation", "xtm")
    for title, (load, n, options, pairs) in CASES.items():
        if "bounds" not in options:
            found = []
            for train, rest in [*splits(load(), n)][:2]:
                for score, drawn in trial(train, rest, options):
                    gaps = (
                        xr.corr(*p(drawn), "field") - xr.corr(*p(rest), "field")
                        for p in pairs.values()
                    )
                    found.append([score, np.mean([np.sqrt((gap**2).mean()) for gap in gaps])])
            row(title, *("{:.2f}; {:.2f}".format(*np.mean(found[k::3], axis=0)) for k in range(3)))


if __name__ == "__main__":
    main()
