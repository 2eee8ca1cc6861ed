"""The forced response in the user's units: the mean of infinitely many samples."""

import numpy as np

from xtm.emulator.samples import Along, labelled
from xtm.labels.variables.layout import Fields
from xtm.layers.steps import Steps
from xtm.model.moments import anomalies_of
from xtm.model.multivariate import Multivariate
from xtm.model.sampler import Sampler
from xtm.notices import option
from xtm.system.memory import require_memory

_VALUES = 2**20  # at a time


def forced(whole: Multivariate, steps: Steps, along: Along) -> Fields:
    sampler, paths = Sampler(whole.last, steps), along.paths
    shape = *along.path_sizes.values(), len(steps), sampler.columns[-1].stop
    require_memory(
        float(np.prod(shape)) * sampler.dtype.itemsize,
        "Holding the forced response",
        f"Give a shorter {option('time')}, or fewer paths at once.",
    )
    means, length = np.empty(shape, sampler.dtype), max(_VALUES // sampler.sites, 1)
    quantities = [*zip(sampler.models, anomalies_of(whole.last), strict=True)]
    for path, result in enumerate(means.reshape(-1, *shape[-2:])):
        own = steps if paths is None else paths.steps_of(path)
        for rows in (slice(start, start + length) for start in range(0, len(own), length)):
            for k, (model, anomalies) in enumerate(quantities):
                sampler.lay_out(k, anomalies.mean_through(model, own[rows]), result[rows])
    more = {"statistic": "the forced response, which is the mean of all samples"}
    return labelled(whole, sampler, means, along, {}, more)
