"""Anomalies ⇄ innovations, which are what the steps before do not predict."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from xtm.dynamics.stencil import Stencil
from xtm.dynamics.vector import EDGES, VectorAutoregression
from xtm.layers.contract import Linear, Saved, require
from xtm.layers.projection import Projection
from xtm.layers.steps import Steps
from xtm.notices import counted
from xtm.system.products import product
from xtm.tables.piece import Piece

_BY_SOURCE = Saved(("cell", "source"), np.float32)


@dataclass(frozen=True)
class Dynamics(Linear):
    """(b − P â − (I − P W) S r) / sd, with amplitudes a = W b, the rest r = b − P a, and W P = I.

    The modes evolve together, by a `VectorAutoregression` â. The rest follows a `Stencil` S.
    Neither drives the other, so the whole is stable if each is. Either may be absent.

    Attributes
    ----------
    sd : (3, cells)
        With no step before, with one, and with more.
    projection
        W and P.
    """

    kind = "dynamics"

    sd: Annotated[np.ndarray, Saved(("history", "cell"))]
    projection: Projection | None = None
    coefficients: Annotated[np.ndarray | None, Saved(("order", "mode", "term"))] = None
    widths: tuple[int, ...] = ()
    seasonal: int = 0
    own: Annotated[np.ndarray | None, Saved(("lag", "cell"))] = None
    backcast: Annotated[np.ndarray | None, Saved(("cell",))] = None
    sources: Annotated[np.ndarray | None, Saved(("cell", "source"), np.int32)] = None
    source_weights: Annotated[np.ndarray | None, _BY_SOURCE] = None
    source_shares: Annotated[np.ndarray | None, _BY_SOURCE] = None

    @classmethod
    def of(
        cls,
        modes: Projection,
        vector: VectorAutoregression | None,
        stencil: Stencil | None,
    ) -> "Dynamics":
        """With an sd of 1."""
        parts: dict = {}
        if vector is not None:
            parts |= {"projection": modes, **vars(vector)}
        if stencil is not None:
            parts |= {"own": stencil.own, "backcast": stencil.backcast}
        if stencil is not None and stencil.sources.size:
            tables = stencil.sources, stencil.weights, stencil.shares
            parts |= zip(("sources", "source_weights", "source_shares"), tables, strict=True)
        return cls(np.ones((3, modes.patterns.shape[1])), **parts)

    @cached_property
    def vector(self) -> VectorAutoregression | None:
        if self.coefficients is None:
            return None
        return VectorAutoregression(self.coefficients, self.widths, self.seasonal)

    @cached_property
    def stencil(self) -> Stencil | None:
        if self.own is None or self.backcast is None:
            return None
        none = np.empty((len(self.backcast), 0), np.float32)
        if self.sources is None or self.source_weights is None or self.source_shares is None:
            return Stencil(self.own, self.backcast, none.astype(np.int32), none, none)
        return Stencil(
            self.own, self.backcast, self.sources, self.source_weights, self.source_shares
        )

    @cached_property
    def modes(self) -> Projection:
        return self.projection or Projection.empty(self.sd.shape[1])

    @property
    def memory(self) -> int:
        return max(part.memory for part in (self.vector, self.stencil) if part is not None)

    def forward(self, values: np.ndarray, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        errors = self.errors(Piece(values, slice(None)), steps)
        return errors, -np.log(self.sd)[np.minimum(steps.history, 2)]

    def errors(self, piece: Piece, steps: Steps) -> np.ndarray:
        """As from `forward`, of the piece's own rows. The `steps` are those of its table."""
        steps, values, start = steps.of(piece), piece.values, piece.own.start
        history, amplitudes = steps.history[start:], self.modes.weights(values)
        expected = np.zeros((len(history), values.shape[1]))
        if (stencil := self.stencil) is not None and history.any():
            first = max(start - stencil.memory, 0)
            rest = product(-amplitudes[first:], self.modes.patterns, plus=values[first:])
            expected = stencil.predicted(rest, history, np.arange(start - first, len(rest)))
        if (vector := self.vector) is not None and history.any():
            modes = vector.predicted(vector.terms(amplitudes, steps)[start:], history)
            expected = product(
                modes - self.modes.weights(expected), self.modes.patterns, plus=expected
            )
        errors = np.subtract(values[start:], expected, out=expected)
        return np.divide(errors, self.sd[np.minimum(history, 2)], out=errors)

    def inverse(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        return self.resumed(values, steps, None)[0]

    def resumed(self, values: np.ndarray, steps: Steps, past: Any) -> tuple[np.ndarray, Any]:
        """The `past` is the last amplitudes, and the last of the rest."""
        amplitudes, rest = self.modes.split(values * self.sd[np.minimum(steps.history, 2)])
        old_amplitudes, old_rest = past or (amplitudes[:0], rest[:0])
        if (stencil := self.stencil) is not None:
            whole = np.vstack([old_rest, rest]) if past else rest
            stencil.drive(whole, np.pad(steps.history, (len(old_rest), 0)), self.modes)
            rest, old_rest = whole[len(old_rest) :], whole[-stencil.memory :].copy()
        if (vector := self.vector) is not None:
            known = len(old_amplitudes)
            padded = steps[np.pad(np.arange(len(steps)), (known, 0))] if known else steps
            whole = vector.driven_by(np.vstack([old_amplitudes, amplitudes]), padded, known)
            rest = product(whole[known:], self.modes.patterns, plus=rest)
            old_amplitudes = whole[-vector.memory :]
        return rest, (old_amplitudes, old_rest)

    def transposed(self, values: np.ndarray, steps: Steps) -> np.ndarray:
        rest, patterns = np.array(values, order="C"), self.modes.patterns
        if self.stencil is not None:
            self.stencil.drive_transposed(rest, steps.history, self.modes)
        if self.vector is not None:
            amplitudes = self.vector.transposed(product(values, patterns.T), steps)
            rest += self.modes.weights.transposed(amplitudes - product(rest, patterns.T))
        rest *= self.sd[np.minimum(steps.history, 2)]
        return rest

    def summary(self) -> dict[str, str]:
        skill = np.sqrt(max(1 - np.median(self.sd[1]) ** 2, 0))
        parts = [f"a typical cell correlates at {skill:.2f} with its one-step forecast"]
        if (vector := self.vector) is not None:
            rank, memory = vector.widths[0], counted(vector.memory, "step")
            parts.append(
                f"the map's mean remembers {memory}"
                if rank == 1
                else f"{rank} large patterns evolve together, and remember {memory}"
            )
        if (stencil := self.stencil) is not None:
            also = ", and follows its neighbours" * bool(stencil.sources.size)
            parts.append(f"each cell remembers {counted(stencil.memory, 'step')}{also}")
        return {"persistence": "; ".join(parts)}

    def check(self) -> None:
        rank, vector, stencil = len(self.modes), self.vector, self.stencil
        require(len(self.sd) == 3 and (self.sd > 0).all(), "the innovations' sd is invalid")
        require(vector or stencil, "its dynamics are empty")
        self.modes.check()
        require(bool(rank) == (vector is not None), "its modes have no dynamics")
        if vector is not None:
            widths = self.widths
            fits = 0 < len(widths) < len(EDGES) and widths[0] == rank
            fits &= all(0 <= width <= rank for width in (*widths, self.seasonal))
            shape = len(widths), rank, sum(widths) + 2 * self.seasonal
            require(fits and vector.coefficients.shape == shape, "its modes have the wrong terms")
        if stencil is not None and (sources := stencil.sources).size:
            same = sources.shape == stencil.weights.shape == stencil.shares.shape
            inside = sources.min() >= 0 and sources.max() < 2 * len(sources)
            require(same and inside, "'sources' does not index cells and patches")
