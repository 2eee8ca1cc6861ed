"""Maximize a likelihood that is a sum over blocks of cells."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from xtm.notices import option
from xtm.system.progress import Progress
from xtm.transport.methods import Parts
from xtm.transport.numerics.kriging import FactorizationError
from xtm.transport.numerics.workers import Workers
from xtm.transport.training.optimize import Minimizer, Objective
from xtm.transport.training.search_space import Parameter

_WALL = 0.05  # stiffness, in nats a value


class Block(Protocol):
    """Some cells' data, which give a log likelihood (cells,)."""

    def log_likelihood(self, parts: Parts) -> Tensor: ...


@dataclass(frozen=True)
class Search:
    """One search. It stops when under `tolerance` nats a value are left to gain.

    `blocks` are held by the workers, each with how many cells each of its own stands for.
    """

    blocks: Sequence[Any]
    values: int  # cells × fields that the blocks stand for
    tolerance: float


@dataclass(frozen=True)
class Options:
    """How to train a map."""

    method: str
    fixed: Mapping[str, float]
    device: torch.device
    workers: Workers = field(default_factory=Workers)
    progress: Progress = field(default_factory=Progress)


@dataclass(frozen=True)
class Estimate:
    """The parts that are present so far, and a value for each of the method's hyperparameters."""

    method: str
    present: tuple[str, ...]
    values: Mapping[str, float]
    device: torch.device
    loss: float = np.inf
    converged: bool = True
    inverse_hessian: np.ndarray | None = None

    @property
    def parts(self) -> Parts:
        return Parts.of(self.method, self.present, self.values, self.device)

    def adding(self, *parts: str) -> "Estimate":
        return replace(self, present=(*self.present, *parts))

    def at(self, values: Mapping[str, float]) -> "Estimate":
        return replace(self, values={**self.values, **values})


@dataclass(frozen=True)
class Estimator:
    """Improves an `Estimate`, a group of hyperparameters at a time; fixed ones never move.

    Each search's tolerance is multiplied by the `slack`.
    """

    options: Options
    space: Mapping[str, Parameter]
    minimize: Minimizer
    curve: list[tuple[int, float]] = field(default_factory=list)  # (search, loss a value)
    slack: float = 1.0

    def first(self, *parts: str) -> Estimate:
        starts = {name: parameter.start for name, parameter in self.space.items()}
        return Estimate(self.options.method, parts, starts, self.options.device).at(
            self.options.fixed
        )

    def improve(
        self,
        estimate: Estimate,
        names: Sequence[str],
        searches: Iterable[Search],
        starts: Sequence[Mapping[str, float]] = ({},),
        curvature: float | None = 0.05,
    ) -> Estimate:
        """Search for `names`: each search starts from the last one's optimum and Hessian.

        The first is run from each of `starts`, which override `estimate`, and the best goes on.
        It assumes `curvature`, or with None goes on with that of the estimate's last search.
        """
        free = {name: self.space[name] for name in names if name not in self.options.fixed}
        inverse = estimate.inverse_hessian if curvature is None else np.eye(len(free)) / curvature
        assert inverse is not None
        origins = [
            (np.array([p.encode(at[n]) for n, p in free.items()]), inverse)
            for at in (estimate.at(start).values for start in starts)
        ]
        problem = _Problem(estimate, free)
        for search in searches:
            tolerance = self.slack * search.tolerance
            optima = (
                self.minimize(self._objective(problem, search), *origin, tolerance)
                for origin in origins
            )
            optimum = min(optima, key=lambda found: found.loss)
            origins = [(optimum.x, optimum.inverse_hessian)]
        if not np.isfinite(optimum.loss):
            raise ValueError(
                "The likelihood cannot be computed at "
                f"{ {n: estimate.values[n] for n in names} }. Fix fewer values with "
                f"{option('parameters')}, or choose a shorter range or a lower smoothness."
            )
        found = problem.decode(torch.as_tensor(optimum.x, device=estimate.device))
        return replace(
            estimate.at({name: float(value) for name, value in found.items()}),
            loss=optimum.loss,
            converged=estimate.converged and optimum.converged,
            inverse_hessian=optimum.inverse_hessian,
        )

    def _objective(self, problem: "_Problem", search: Search) -> Objective:
        number, free = self.curve[-1][0] + 1 if self.curve else 0, problem.free.values()
        encoded = [[p.encode(value) for value in (p.start, p.low, p.high)] for p in free]
        start, low, high = np.reshape(encoded, (-1, 3)).T
        precision = np.array([p.prior**-2 for p in free]) / search.values
        firmness = np.array([p.firmness for p in free])

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            terms = self.options.workers.map(_loss_and_gradient, search.blocks, problem, x)
            total = np.sum(list(terms), axis=0)
            self.options.progress.tick()
            if not np.isfinite(total).all():
                return np.inf, np.zeros_like(x)
            excess = x - np.clip(x, low, high)
            push = _WALL * np.where(excess > 0, firmness, 1) * excess
            penalty = precision @ (x - start) ** 2 / 2 + push @ excess / 2
            loss = total[0] / search.values + penalty
            self.curve.append((number, loss))
            return loss, total[1:] / search.values + precision * (x - start) + push

        return objective


@dataclass(frozen=True)
class _Problem:
    estimate: Estimate
    free: Mapping[str, Parameter]

    def decode(self, x: Tensor) -> dict[str, Any]:
        return {name: p.decode(v) for (name, p), v in zip(self.free.items(), x, strict=True)}


def _loss_and_gradient(held: tuple[Block, Tensor], problem: _Problem, x: np.ndarray) -> np.ndarray:
    """The loss followed by its gradient; infinite where a factorization fails."""
    block, weight = held
    # Grad mode belongs to the thread, which may be a worker's or inside the user's no_grad.
    with torch.inference_mode(False), torch.enable_grad():
        point = torch.tensor(x, device=weight.device, requires_grad=True)
        try:
            parts = problem.estimate.at(problem.decode(point)).parts
            loss = -(weight * block.log_likelihood(parts)).sum()
        except FactorizationError:
            return np.full(len(x) + 1, np.inf)
        gradient = torch.autograd.grad(loss, point)[0] if loss.requires_grad else point.detach() * 0
    return torch.cat([loss.detach()[None], gradient]).cpu().numpy()
