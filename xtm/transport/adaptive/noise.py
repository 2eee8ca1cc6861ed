"""How the adaptive method changes the noise of the published regression."""

from typing import NamedTuple

from torch import Tensor

_SD_DOF = (15, 2)  # the degrees of freedom of the pooled sd: at least, and for each field


class NoiseLevel(NamedTuple):
    """The noise is τ times exp[(1 − ρ²)(noise + noise_slope log ρ)], with ρ² = τ² / variance."""

    variance: Tensor
    noise: Tensor
    noise_slope: Tensor

    def gain(self, tau: Tensor) -> Tensor:
        relative = tau / self.variance.sqrt()
        # The first cells, which the base cannot predict, keep the variance of the anomalies.
        explained = (1 - relative**2).clamp(min=0)
        return (explained * (self.noise + self.noise_slope * relative.log())).exp()


def with_sd_error(dof: float, fields: int) -> tuple[float, float]:
    """Fewer degrees of freedom for the predictive t, and a factor for d² that keeps its variance.

    The sd was estimated too. Its errors, which training cannot see, thicken the tails.
    """
    fewer = 1 / (1 / dof + 1 / (_SD_DOF[0] + _SD_DOF[1] * (fields - 1)))
    return fewer, (1 - 2 / fewer) / (1 - 2 / dof)
