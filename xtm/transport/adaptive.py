"""The parts that the adaptive method fits, one after another, on top of its base."""

import math

import numpy as np

from xtm.geometry.pooling import Pools
from xtm.transport import parameters as named
from xtm.transport import refine
from xtm.transport.chain import Chain
from xtm.transport.habits import estimate_habits
from xtm.transport.likelihoods import Anomalies, cells_per_block, regression_cost
from xtm.transport.subsets import (
    FINAL_COST,
    search_over,
    some_fields,
)
from xtm.transport.trainer import Block, Search, Trainer
from xtm.transport.training import Training

KERNEL_FIELDS = 5  # fewer cannot show a nonlinearity
_KERNEL_TRIAL_FIELDS = 100
_LOCAL_VALUES = 60_000
_FADE_RANK = 20
# What a part must gain, in nats a value, to be worth its noise and its time.
_WORTH_REFINING, _WORTH_A_KERNEL = 0.004, 0.002


def fade_scale(chain: Chain) -> float:
    """The ℓ / ℓ₀ at which the local model is half on."""
    return float(chain.scale[chain.by_rank[min(_FADE_RANK, len(chain) // 5)]])


def train_adaptive(
    trainer: Trainer, chain: Chain, anomalies: np.ndarray, centered: bool, pools: Pools
) -> tuple[Training, np.ndarray | None]:
    """The training fields under the fitted parts, and the habits."""

    def after_refinement() -> tuple[Training, np.ndarray | None, float]:
        values, fade = trainer.tensors(), fade_scale(chain)
        training = Training.of(chain, anomalies, centered, values, fade, trainer.workers)
        training, habits = _train_local(trainer, training, pools)
        return training, habits, _train_regressions(trainer, training)

    linear_gain = _train_refinement(trainer, chain, anomalies, centered)
    base = dict(trainer.estimates)
    training, habits, nonlinear_gain = after_refinement()
    if 0 < linear_gain < nonlinear_gain < math.inf:
        # The ridge's noise would blur a strong nonlinearity, and the kernel has a linear part.
        trainer.estimates = {**base, "refine": named.OFF}
        training, habits, _ = after_refinement()
    return training, habits


def _train_refinement(
    trainer: Trainer, chain: Chain, anomalies: np.ndarray, centered: bool
) -> float:
    count, neighbors = len(anomalies), chain.neighbors.shape[1]
    if count < refine.FEWEST_FIELDS:
        trainer.estimates["refine"] = named.OFF
        return 0.0
    known, values = chain.to_rows(anomalies), trainer.tensors()

    def block(rows: np.ndarray, weight: np.ndarray) -> Block:
        return Anomalies.of(chain, known, rows, centered, weight).refinement(values)[2]

    cells = FINAL_COST / 6 / (neighbors * (neighbors + count))
    size = cells_per_block(count, neighbors, kernel=False)
    search = search_over(chain, cells, count - centered, size, block)
    off = {**trainer.values(named.REFINE), "refine": named.OFF}
    gain = trainer.train_if_worth(_WORTH_REFINING, named.REFINE, search, off, curvature=0.01)
    if gain:
        # The local model explains part of what the ridge finds, so less is better on new fields.
        trainer.estimates["refine"] -= 1
    return gain


def _train_local(
    trainer: Trainer, training: Training, pools: Pools
) -> tuple[Training, np.ndarray | None]:
    """The local model, then the habits that it leaves, then the local model again."""
    chain, count = training.neighborhood.chain, training.count

    def search(training: Training) -> Search:
        return search_over(
            chain, _LOCAL_VALUES / count, count, 2**15 // count + 1, training.innovations
        )

    chance = len(named.LOCAL) / min(_LOCAL_VALUES, len(chain) * count)  # Akaike's allowance
    off = dict.fromkeys(named.LOCAL, 0.0)
    kept = trainer.train_if_worth(chance, named.LOCAL, search(training), off, curvature=0.5)
    habits = estimate_habits(training, trainer.tensors(), pools)
    training = training.with_habits(habits)
    if kept and habits is not None:
        trainer.train(named.LOCAL, [search(training)], curvature=0.5)
    return training, habits


def _train_regressions(trainer: Trainer, training: Training) -> float:
    some, values = some_fields(training.count, _KERNEL_TRIAL_FIELDS), trainer.tensors()
    count = len(some)
    search = search_over(
        training.neighborhood.chain,
        min(FINAL_COST / 4 / regression_cost(count), 3000),
        count - training.centered,
        cells_per_block(count),
        lambda rows, weight: training.residuals(rows, values, weight).of_fields(some),
    )
    names = (*named.REGRESSION, *named.NOISE, "variance")
    off = {**trainer.values(named.KERNEL), **named.NO_KERNEL}
    if count < KERNEL_FIELDS and trainer.fixed.keys().isdisjoint(off):
        trainer.train(names, [search], held=off)
        return 0.0
    start = named.sharp_start(trainer.space)
    return trainer.train_if_worth(_WORTH_A_KERNEL, names, search, off, start)
