"""How a fit to random controls misjudges the trial's expected events, and its own precision.

With E(θ) the expected events and v = Var(E) / E², the two errors are a = log(Ê / E) and
b = log(v̂ / v). Parameters are on axes on which one control's information is the identity. With
the controls' mean score ū, their mean Hessian H̄ − 1 and K = E ∇³ℓ, the estimate's error is
ū + H̄ ū + K[ū, ū] / 2, and the observed information is 1 − H̄ − K ū.
"""

import functools
from typing import NamedTuple

import numpy as np

from .._family.curve import Curve
from .._simulation.scenario import Censoring
from .quadrature import (
    NoEvents,
    at_outcomes,
    control_grid,
    hessians_along,
    outcomes,
    per_unit_of_hazard,
)


class Misjudgement(NamedTuple):
    """The cumulants of a and b, as multiples of the power of v with which each shrinks."""

    bias: float  # E a / v
    third: float  # κ₃(a) / v²
    slope: float  # Cov(a, b) / v
    spread: float  # Var(b) / v

    def cumulants(self, v: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        along = np.array([1.0, self.slope])
        # The information 1 / v̂ is taken to be unbiased, as it is for an exponential curve.
        mean = v * np.array([self.bias, self.spread / 2])
        second = v * np.array([along, [self.slope, self.spread]])
        return mean, second, v**2 * self.third * np.einsum("i,j,k", along, along, along)


class OneControl(NamedTuple):
    """A control's outcomes, with the derivatives of the log-likelihood along the `axes`."""

    axes: np.ndarray
    undetermined: np.ndarray
    probability: np.ndarray
    scores: np.ndarray
    hessians: np.ndarray
    mixed: np.ndarray  # E[∇²ℓ ⊗ ∇ℓ]
    cubed: np.ndarray  # E[∇ℓ ⊗ ∇ℓ ⊗ ∇ℓ]

    @property
    def covariance(self) -> np.ndarray:
        return self.axes.T @ self.axes

    def misjudgement(self, gradient: np.ndarray, hessian: np.ndarray) -> Misjudgement:
        """From the derivatives of E along the axes, divided by E."""
        size = np.linalg.norm(gradient)
        if size == 0:
            return Misjudgement(0.0, 0.0, 0.0, 0.0)
        unit, bend = gradient / size, (hessian - np.outer(gradient, gradient)) / size
        # Bartlett's identity
        third = -self.cubed - sum(np.moveaxis(self.mixed, 2, axis) for axis in range(3))
        bias = unit @ np.einsum("ijj", self.mixed + third / 2) + np.trace(bend) / 2
        skew = (self.cubed + 6 * self.mixed + 3 * third) @ unit @ unit @ unit
        on_b = self.scores @ (2 * bend @ unit + third @ unit @ unit) + 1
        on_b += self.hessians.reshape(len(on_b), -1) @ np.outer(unit, unit).ravel()
        return Misjudgement(
            bias / size,
            (skew + 3 * unit @ bend @ unit) / size,
            self.probability @ (on_b * (self.scores @ unit)) / size,
            self.probability @ on_b**2 / size**2,
        )


@functools.lru_cache(maxsize=8)
def one_control(curve: Curve, censoring: Censoring) -> OneControl:
    grid = control_grid(curve, censoring)
    seen = outcomes(grid)
    if not seen.probability @ seen.event > 0:
        raise NoEvents("The controls would have no events. Follow them for longer.")
    of_log_hazard = per_unit_of_hazard(grid, grid.gradient)
    cells = len(of_log_hazard)
    information = of_log_hazard.T * seen.probability[:cells] @ of_log_hazard
    # On a common scale, or the cut-off would drop real directions.
    scale = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    directions, real = vectors.T / scale, values > 1e-11
    axes = directions[real] / np.sqrt(values[real, None])
    flat = directions[~real] / np.linalg.norm(directions[~real], axis=1, keepdims=True)

    of_log_hazard, second = of_log_hazard @ axes.T, hessians_along(curve, grid.time, axes)
    scores, hessians = -seen.gradient @ axes.T, -at_outcomes(second)
    scores[:cells] += of_log_hazard
    hessians[:cells] += per_unit_of_hazard(grid, second) - _squares(of_log_hazard)
    weighted = scores * seen.probability[:, None]
    mixed, cubed = (np.tensordot(x, weighted, (0, 0)) for x in (hessians, _squares(scores)))
    return OneControl(axes, flat, seen.probability, scores, hessians, mixed, cubed)


def _squares(rows: np.ndarray) -> np.ndarray:
    return rows[:, :, None] * rows[:, None, :]
