"""How a fit to random controls misjudges the trial's expected events, and its own precision.

With E(θ) the expected events and v(θ) = Var(E) / E² by the expected information, the two errors are
a = log(E(θ̂) / E) and b = log(v(θ̂) / v) + ε, where ε is due to using the observed information.
Parameters are on axes on which one control's information is the identity. With the controls' mean
score ū, their mean Hessian H̄ − 1 and K = E ∇³ℓ, the error of θ̂ is ū + H̄ ū + K[ū, ū] / 2.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from .._models import ParametricReference
from .._references import PublishedCurve
from .._simulation import Censoring, PatientMix
from .quadrature import (
    Grid,
    NoEvents,
    at_outcomes,
    control_grid,
    cumulative_since,
    outcomes,
    per_unit_of_hazard,
)

# Corrections need few digits, and this many times are one compiled block.
_COARSE, _COARSE_FOR_A_KIND = 256, 48
# In standard deviations of one control's estimate.
_STEP = 1e-2


class EstimationError(NamedTuple):
    """The cumulants of (a, b), divided by the power of v with which each shrinks."""

    first: np.ndarray
    second: np.ndarray
    third: np.ndarray

    def cumulants(self, v: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return v * self.first, v * self.second, v**2 * self.third


@dataclasses.dataclass(frozen=True, eq=False)
class OneControl:
    """The estimate's error for one control, along the `axes`."""

    curve: ParametricReference
    grid: Grid
    axes: np.ndarray
    undetermined: np.ndarray
    bias: np.ndarray
    third: np.ndarray
    # The part of the Hessian that the score does not predict, times each outcome's √probability.
    ancillary: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return self.axes.T @ self.axes

    # Most moves are the same at every look of a trial.
    @functools.lru_cache(maxsize=48)  # noqa: B019
    def _moved(self, trial: Grid, move: tuple[float, ...]) -> tuple[np.ndarray, ...]:
        """After this move of the estimate: the trial's Λ and ∇Λ, and a control's information."""
        moved = self.curve.replace(theta=self.curve.theta + np.array(move) @ self.axes)
        cumulative, gradient = moved.cumulative_on_grid(self.grid.time, self.grid.kinds)
        controls = dataclasses.replace(
            self.grid, reference=cumulative, gradient=gradient @ self.axes.T, own=cumulative
        )
        time = trial.time[_coarse_edges(trial)]
        of_trial = cumulative_since(moved, trial.start, time, trial.kinds)
        return *of_trial, np.nan_to_num(_information(controls))

    # A search over sizes asks for the same analyses again and again.
    @functools.lru_cache(maxsize=64)  # noqa: B019
    def estimation_error(self, trial: Grid, analysis: float | None) -> EstimationError:
        probability = outcomes(coarse(trial), analysis).probability

        def logs(move: np.ndarray) -> np.ndarray:
            """log E and log v."""
            cumulative, gradient, information = self._moved(trial, tuple(move))
            expected = probability @ at_outcomes(cumulative)
            slopes = self.axes @ (probability @ at_outcomes(gradient)) / expected
            v = slopes @ np.linalg.lstsq(information, np.nan_to_num(slopes))[0]
            return np.log([expected, v])

        def derivatives(direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            step = _STEP / max(np.linalg.norm(direction), np.abs(direction @ self.axes).max(), 1e-6)
            above, below = logs(step * direction), logs(-step * direction)
            return (above - below) / (2 * step), (above + below - 2 * centre) / step**2

        centre = logs(np.zeros(len(self.axes)))
        slopes, bends = map(np.array, zip(*map(derivatives, np.eye(len(self.axes))), strict=True))
        on_a, on_b = slopes.T
        v = on_a @ on_a
        # curvature[x, y, z] is z's second derivative along the gradients of x and of y.
        along_a, along_b, both = (derivatives(x)[1] for x in (on_a, on_b, on_a + on_b))
        across = (both - along_a - along_b) / 2
        curvature = np.array([[along_a, across], [across, along_b]])
        third = np.einsum("ijk,ix,jy,kz->xyz", self.third, slopes, slopes, slopes, optimize=True)
        noise = np.array([0.0, np.sum((self.ancillary @ on_a @ on_a / v) ** 2)])
        found = EstimationError(
            (self.bias @ slopes + (bends.sum(axis=0) + noise) / 2) / v,
            (slopes.T @ slopes + np.diag(noise)) / v,
            (third + _each_placement(curvature)) / v**2,
        )
        if all(np.isfinite(part).all() for part in found):
            return found
        # The curve is at the edge of its family, where only the first order has a meaning.
        return EstimationError(np.zeros(2), np.diag([1.0, 0.0]), np.zeros((2, 2, 2)))


def _coarse_edges(grid: Grid) -> np.ndarray:
    count = _COARSE if grid.kinds is None else _COARSE_FOR_A_KIND
    return np.unique(np.linspace(0, len(grid.time) - 1, count).round().astype(int))


def coarse(grid: Grid) -> Grid:
    return grid.at(_coarse_edges(grid))


def _information(grid: Grid) -> np.ndarray:
    """One control's expected information, E[δ ∇log λ ∇log λᵀ]."""
    of_log_hazard = per_unit_of_hazard(grid, grid.gradient)
    return of_log_hazard.T * outcomes(grid).probability[: len(of_log_hazard)] @ of_log_hazard


def _each_placement(tensor: np.ndarray) -> np.ndarray:
    """The sum over the three places of the last index."""
    return tensor + np.moveaxis(tensor, 2, 1) + np.moveaxis(tensor, 2, 0)


def _squares(rows: np.ndarray) -> np.ndarray:
    return rows[:, :, None] * rows[:, None, :]


def _hessians(curve: ParametricReference, grid: Grid, axes: np.ndarray) -> np.ndarray:
    """Λ's second derivatives along the axes, by differences, so that nothing is compiled."""
    columns = np.zeros((*grid.own.shape, len(axes), len(axes)))
    for index, axis in enumerate(axes):
        step = 1e-4 / max(1.0, np.abs(axis).max())
        sides = (curve.replace(theta=curve.theta + x * axis) for x in (step, -step))
        above, below = (own.cumulative_on_grid(grid.time, grid.kinds)[1] for own in sides)
        columns[:, :, index] = (above - below) @ axes.T / (2 * step)
    return columns


@functools.lru_cache(maxsize=8)
def one_control(
    curve: ParametricReference, censoring: Censoring, patients: PatientMix | None
) -> OneControl:
    grid = control_grid(curve, censoring, patients)
    seen, information = outcomes(grid), _information(grid)
    if not seen.probability @ seen.event > 0:
        raise NoEvents("The controls would have no events. Follow them for longer.")
    if isinstance(curve, PublishedCurve):
        information[1:] = information[:, 1:] = 0
    # On a common scale, or the cut-off would drop real directions.
    scale = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    directions, real = vectors.T / scale, values > 1e-11
    axes = directions[real] / np.sqrt(values[real, None])
    flat = directions[~real] / np.linalg.norm(directions[~real], axis=1, keepdims=True)
    flat *= not isinstance(curve, PublishedCurve)

    if patients is not None:
        seen = outcomes(grid := coarse(grid))
    of_log_hazard = per_unit_of_hazard(grid, grid.gradient) @ axes.T
    second, cells = _hessians(curve, grid, axes), len(of_log_hazard)
    scores, hessians = -seen.gradient @ axes.T, np.eye(len(axes)) - at_outcomes(second)
    scores[:cells] += of_log_hazard
    hessians[:cells] += per_unit_of_hazard(grid, second) - _squares(of_log_hazard)
    weighted = scores * seen.probability[:, None]
    mixed, cubed = (np.tensordot(x, weighted, (0, 0)) for x in (hessians, _squares(scores)))
    # By Bartlett's identity, K = −cubed − _each_placement(mixed).
    bias = np.einsum("ijj->i", mixed - (cubed + _each_placement(mixed)) / 2)
    unpredicted = hessians - np.tensordot(scores, mixed, (1, 2))
    ancillary = unpredicted * np.sqrt(np.abs(seen.probability))[:, None, None]
    third = -2 * cubed - _each_placement(mixed)
    return OneControl(curve, coarse(grid), axes, flat, bias, third, ancillary)
