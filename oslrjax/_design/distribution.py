"""The distribution of Z from the first three cumulants of the sums that it is made of.

Z is a smooth function of five errors. Three are the relative errors of the trial's sums: its
events O, its expected events E, and the part of Σ ∇Λ that decides V2. Two are the controls', as
described in `estimation_error`.
"""

from typing import Any, NamedTuple

import numpy as np

from .._inference.counts import Counts
from .._runtime.arrays import Array
from .estimation_error import EstimationError

_STEP = 1e-4
# Skewness beyond this comes with a handful of events, where an expansion in it means nothing.
_MOST_SKEWED = 1.5


class Cumulants(NamedTuple):
    """Of the relative errors of some sums."""

    second: np.ndarray
    third: np.ndarray

    @classmethod
    def of(cls, probability: np.ndarray, values: np.ndarray) -> "Cumulants":
        """For one patient, whose outcomes have these rows of `values`."""
        errors = values / (probability @ values) - 1
        weighted = errors.T * probability
        return cls(weighted @ errors, (weighted[:, None] * errors.T) @ errors)

    def over(self, patients: float) -> "Cumulants":
        return Cumulants(self.second / patients, self.third / patients**2)


class Sums(NamedTuple):
    """What an analysis can expect. `controls` is None if the reference does not vary."""

    observed: float
    expected: float
    relative_variance: float  # Var(E) / E², as the test will estimate it
    trial: Cumulants
    controls: EstimationError | None


class Distribution(NamedTuple):
    mean: float
    sd: float
    skewness: float
    # Of Z in the five errors, and the part of its standard deviation that is due to the controls.
    slopes: Array = np.zeros(5)
    controls_sd: float = 0.0

    def score(self, z: Any) -> Any:
        """Φ⁻¹(P(Z ≤ z)), by a Cornish-Fisher expansion that its cubic term keeps increasing."""
        if np.all(np.isinf(z)):
            return z
        u, bend = (z - self.mean) / self.sd, self.skewness / 6
        return u - bend * (u**2 - 1) + bend**2 * u**3 / 3


def _statistic(sums: Sums, w: float, correct: bool, errors: np.ndarray) -> np.ndarray:
    events, exposure, gradient = np.moveaxis(1 + errors[..., :3], -1, 0)
    a, b = errors[..., 3], errors[..., 4]
    observed, fitted = sums.observed * events, sums.expected * np.exp(a)
    expected = fitted * (exposure + a * (gradient - exposure))
    reference = sums.relative_variance * np.exp(b) * (fitted * gradient) ** 2
    own = Counts(observed, expected, observed, expected, reference).own_variance(w)
    return (observed - expected) / np.sqrt(own + correct * reference)


def second_order(sums: Sums, w: float, correct: bool = True) -> Distribution:
    """Mean, variance and skewness by the delta method, with Z's curvature."""
    first, second, third = np.zeros(5), np.zeros((5, 5)), np.zeros((5, 5, 5))
    second[:3, :3], third[:3, :3, :3] = sums.trial
    if sums.controls is not None:
        first[3:], second[3:, 3:], third[3:, 3:, 3:] = sums.controls.cumulants(
            sums.relative_variance
        )
    steps = _STEP * np.vstack([np.eye(5), -np.eye(5), np.zeros(5)])
    z = _statistic(sums, w, correct, steps[:, None] + steps)
    differences = (z[:5] - z[5:10]) / (2 * _STEP)
    slopes, curvature = differences[:, 10], (differences[:, :5] - differences[:, 5:10]) / 2 / _STEP
    along = second @ slopes
    sd = np.sqrt(slopes @ along)
    skewness = (third @ slopes @ slopes @ slopes + 3 * along @ curvature @ along) / sd**3
    mean = z[10, 10] + slopes @ first + np.sum(curvature * second) / 2
    skewness = np.clip(skewness, -_MOST_SKEWED, _MOST_SKEWED)
    return Distribution(mean, sd, skewness, slopes, np.sqrt(slopes[3:] @ along[3:]))


def wu_2015(sums: Sums) -> Distribution:
    """For a known curve and w = 0: O − E is normal with its exact variance, and √E is constant."""
    slopes = np.array([sums.observed, -sums.expected, 0.0]) / np.sqrt(sums.expected)
    return Distribution(slopes.sum(), np.sqrt(slopes @ sums.trial.second @ slopes), 0.0)


def rejection_rate(z: Distribution, alpha: float, alternative: str) -> float:
    from scipy.special import ndtr, ndtri

    critical = ndtri(alpha / 2 if alternative == "two-sided" else alpha)
    below, above = ndtr(z.score(critical)), ndtr(-z.score(-critical))
    return float({"less": below, "greater": above, "two-sided": below + above}[alternative])
