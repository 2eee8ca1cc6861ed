"""Maximize a likelihood that is a sum over blocks of cells."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from xtm.transport.kriging import FactorizationError
from xtm.transport.optimize import minimize
from xtm.transport.parameters import Parameter, Values, as_tensors
from xtm.transport.workers import Workers

_WALL = 0.05  # stiffness, in nats a value


class Block(Protocol):
    """Some cells' data. `weight` (cells,) says how many cells each one stands for."""

    @property
    def weight(self) -> Tensor: ...

    def log_likelihood(self, values: Values) -> Tensor: ...


@dataclass(frozen=True)
class Search:
    """One search. It stops when under `tolerance` nats a value are left to gain."""

    blocks: Sequence[Block]
    values: int  # cells × fields that the blocks stand for
    tolerance: float


def stratified(cells: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About `count` positions in the maximin order, and how many each stands for.

    The first cells are few but alone show the large scales, so they are taken more densely.
    """
    if count >= 0.8 * cells:
        return np.arange(cells), np.ones(cells)
    edges = np.unique(np.ceil(cells * np.linspace(0, 1, count + 1) ** 1.7).astype(int))
    return (edges[:-1] + edges[1:] - 1) // 2, np.diff(edges).astype(float)


@dataclass
class Trainer:
    """Estimates the parameters in `space` that are not `fixed`, a group at a time."""

    method: str
    space: Mapping[str, Parameter]
    fixed: Mapping[str, float]
    device: torch.device
    workers: Workers = field(default_factory=Workers)
    report: Callable[[], object] = lambda: None
    estimates: dict[str, float] = field(default_factory=dict)
    curve: list[tuple[int, float]] = field(default_factory=list)  # (search, loss a value)
    converged: bool = True

    def values(self, names: Iterable[str]) -> dict[str, float]:
        known = {**self.estimates, **self.fixed}
        return {name: known.get(name, self.space[name].start) for name in names}

    def tensors(self) -> Values:
        """The current value of every parameter."""
        return as_tensors(self.method, self.values(self.space), self.device)

    def train(
        self,
        names: Sequence[str],
        searches: Iterable[Search],
        starts: Sequence[Mapping[str, float]] = ({},),
        curvature: float = 0.05,
        held: Mapping[str, float] | None = None,
    ) -> float:
        """Run the searches in turn, each from the last one's estimate and Hessian; return the loss.

        The first search is run from each of `starts`, which override the current values, and the
        best result goes on. The parameters in `held` take those values and are not searched.
        """
        current = {**self.values(names), **(held or {}), **self.fixed}
        current = {name: current[name] for name in names}
        free = {n: self.space[n] for n in names if n not in self.fixed and n not in (held or {})}
        problem = _Problem(self.method, free, {n: v for n, v in current.items() if n not in free})
        origins = [
            (np.array([p.encode(at[n]) for n, p in free.items()]), np.eye(len(free)) / curvature)
            for at in ({**current, **start} for start in starts)
        ]
        for search in searches:
            blocks = self.workers.hold(search.blocks)
            optima = (
                minimize(self._objective(problem, blocks, search), *origin, search.tolerance)
                for origin in origins
            )
            optimum = min(optima, key=lambda found: found.loss)
            origins = [(optimum.x, optimum.inverse_hessian)]
        if not np.isfinite(optimum.loss):
            raise ValueError(
                f"The likelihood cannot be computed at {current}. Fix fewer values with "
                "parameters=, or choose a shorter range or a lower smoothness."
            )
        self.converged &= optimum.converged
        decoded = problem.decode(torch.as_tensor(optimum.x, device=self.device))
        self.estimates.update({name: float(decoded[name]) for name in current})
        return optimum.loss

    def train_if_worth(
        self,
        gain: float,
        names: Sequence[str],
        search: Search,
        off: Mapping[str, float],
        start: Mapping[str, float] | None = None,
        curvature: float = 0.05,
    ) -> float:
        """Train, but settle for the values `off` unless the rest gain so many nats a value.

        Returns the gain that is kept: 0 if off, and infinite for a part in which the user has
        fixed a value, since that is always kept.
        """
        before = dict(self.estimates)
        search = replace(search, blocks=self.workers.hold(search.blocks))
        if not self.fixed.keys().isdisjoint(off):
            self.train(names, [search], [start or {}], curvature)
            return np.inf
        loss = self.train(names, [search], held=off)
        plain, converged, self.estimates = self.estimates, self.converged, before
        found = loss - self.train(names, [search], [start or {}], curvature)
        if found >= gain:
            return found
        self.estimates, self.converged = plain, converged
        return 0.0

    def _objective(
        self, problem: "_Problem", held: list[Block], search: Search
    ) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        number = self.curve[-1][0] + 1 if self.curve else 0
        start, low, high = (
            np.array(
                [[p.encode(v) for v in (p.start, p.low, p.high)] for p in problem.free.values()]
            )
            .reshape(-1, 3)
            .T
        )
        precision = np.array([p.prior**-2 for p in problem.free.values()]) / search.values

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            total = np.sum(list(self.workers.map(_loss_and_gradient, held, problem, x)), axis=0)
            self.report()
            if not np.isfinite(total).all():
                return np.inf, np.zeros_like(x)
            excess = x - np.clip(x, low, high)
            penalty = precision @ (x - start) ** 2 / 2 + _WALL * excess @ excess / 2
            loss = total[0] / search.values + penalty
            self.curve.append((number, loss))
            return loss, total[1:] / search.values + precision * (x - start) + _WALL * excess

        return objective


class _Problem:
    def __init__(
        self, method: str, free: Mapping[str, Parameter], held: Mapping[str, float]
    ) -> None:
        self.method, self.free, self.held = method, free, held

    def decode(self, x: Tensor) -> Values:
        free = {name: p.decode(v) for (name, p), v in zip(self.free.items(), x, strict=True)}
        return {**as_tensors(self.method, self.held, x.device), **free}


def _loss_and_gradient(block: Block, problem: _Problem, x: np.ndarray) -> np.ndarray:
    """The loss followed by its gradient; infinite where a factorization fails."""
    # Grad mode belongs to the thread, which may be a worker's or inside the user's no_grad.
    with torch.inference_mode(False), torch.enable_grad():
        point = torch.tensor(x, device=block.weight.device, requires_grad=True)
        try:
            loss = -(block.weight * block.log_likelihood(problem.decode(point))).sum()
        except FactorizationError:
            return np.full(len(x) + 1, np.inf)
        gradient = torch.autograd.grad(loss, point)[0] if loss.requires_grad else point.detach() * 0
    return torch.cat([loss.detach()[None], gradient]).cpu().numpy()
