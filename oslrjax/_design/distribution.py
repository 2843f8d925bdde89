"""The distribution of Z from the first three cumulants of the sums that it is made of.

Z is a smooth function of six errors. Three are the relative errors of the trial's sums: its
events O, its expected events E, and the part of Σ ∇Λ that decides V2. Two are the controls', as
described in `estimation_error`. The last is the log of the factor on the trial's own hazard that
comes from its being another study.
"""

from typing import Any, NamedTuple

import numpy as np

from .._inference import Counts, implied_precision, r_star, signed_root
from .._protocol import StudyEffect
from .._runtime import Array
from .estimation_error import EstimationError

# A likelihood root loses half its digits near 0.
_STEP, _STEP_OF_A_ROOT = 1e-4, 2e-2
_CORNER = 2.5 * _STEP_OF_A_ROOT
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
    study: StudyEffect | None
    # The derivative of log O in the log of a factor on the hazard. That of log E is 1 less.
    steepness: float
    spread: float = 0.0


class Distribution(NamedTuple):
    mean: float
    sd: float
    skewness: float
    # Of Z in the six errors, and the part of its standard deviation that is due to the controls.
    slopes: Array = np.zeros(6)
    controls_sd: float = 0.0
    study: StudyEffect | None = None

    def score(self, z: Any) -> Any:
        """Φ⁻¹(P(Z ≤ z)), by a Cornish-Fisher expansion that its cubic term keeps increasing."""
        if np.all(np.isinf(z)):
            return z
        z = self.study.t_quantile(z) if self.study else z
        u, bend = (z - self.mean) / self.sd, self.skewness / 6
        return u - bend * (u**2 - 1) + bend**2 * u**3 / 3


def _statistic(sums: Sums, w: float, correct: bool, method: str, errors: np.ndarray) -> np.ndarray:
    events, exposure, gradient = np.moveaxis(1 + errors[..., :3], -1, 0)
    a, b, study = np.moveaxis(errors[..., 3:], -1, 0)
    observed = sums.observed * events * np.exp(sums.steepness * study)
    fitted = sums.expected * np.exp(a + (sums.steepness - 1) * study)
    expected = fitted * (exposure + a * (gradient - exposure))
    reference = sums.relative_variance * np.exp(b) * (fitted * gradient) ** 2
    own = Counts(observed, expected, observed, expected, reference).trial_variance(w)
    z = (observed - expected) / np.sqrt(own + correct * reference)
    if method == "signed_root":
        z = signed_root(observed, expected, reference / expected**2)
    elif method != "asymptotic":
        z = r_star(observed, expected, reference / expected**2, sums.spread).z
    if not (sums.study and correct):
        return z
    precision = implied_precision(z, observed, expected, own, reference)
    return StudyEffect(sums.study.variance).widen(z, precision)


def second_order(
    sums: Sums, w: float, correct: bool = True, method: str = "asymptotic"
) -> Distribution:
    """Mean, variance and skewness by the delta method, with Z's curvature."""
    if method not in ("asymptotic", "signed_root") and abs(sums.observed - 1) < _CORNER:
        # r* has a corner at one event, which differences across it would take for curvature.
        factor = (1 + _CORNER) / sums.observed
        sums = sums._replace(observed=factor * sums.observed, expected=factor * sums.expected)
    first, second, third = np.zeros(6), np.zeros((6, 6)), np.zeros((6, 6, 6))
    second[:3, :3], third[:3, :3, :3] = sums.trial
    if sums.controls is not None:
        own = sums.controls.cumulants(sums.relative_variance)
        first[3:5], second[3:5, 3:5], third[3:5, 3:5, 3:5] = own
    if sums.study:
        second[5, 5] = sums.study.variance
        # The trial's own variances fall as its events rise.
        linked = -sums.steepness * sums.study.variance * sums.trial.second
        third[5, :3, :3] = third[:3, 5, :3] = third[:3, :3, 5] = linked
    step = _STEP if method == "asymptotic" else _STEP_OF_A_ROOT
    steps = step * np.vstack([np.eye(6), -np.eye(6), np.zeros(6)])
    z = _statistic(sums, w, correct, method, steps[:, None] + steps)
    differences = (z[:6] - z[6:12]) / (2 * step)
    slopes, curvature = differences[:, 12], (differences[:, :6] - differences[:, 6:12]) / 2 / step
    along = second @ slopes
    sd = np.sqrt(slopes @ along)
    skewness = (third @ slopes @ slopes @ slopes + 3 * along @ curvature @ along) / sd**3
    mean = z[12, 12] + slopes @ first + np.sum(curvature * second) / 2
    skewness = np.clip(skewness, -_MOST_SKEWED, _MOST_SKEWED)
    of_controls = np.sqrt(slopes[3:5] @ along[3:5])
    return Distribution(mean, sd, skewness, slopes, of_controls, sums.study if correct else None)


def wu_2015(sums: Sums) -> Distribution:
    """For a known curve and w = 0: O − E is normal with its exact variance, and √E is constant."""
    slopes = np.array([sums.observed, -sums.expected, 0.0]) / np.sqrt(sums.expected)
    return Distribution(slopes.sum(), np.sqrt(slopes @ sums.trial.second @ slopes), 0.0)


def rejection_rate(z: Distribution, alpha: float, alternative: str) -> float:
    from scipy.special import ndtr, ndtri

    critical = ndtri(alpha / 2 if alternative == "two-sided" else alpha)
    below, above = ndtr(z.score(critical)), ndtr(-z.score(-critical))
    return float({"less": below, "greater": above, "two-sided": below + above}[alternative])
