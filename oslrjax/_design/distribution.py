"""The distribution of a statistic Z, from the first three cumulants of the errors in it.

Z is a smooth function of the errors of the trial's sums, of the errors that come from fitting the
controls, and of the log of the factor on the trial's hazard that comes from its being another
study. The second-order delta method gives its mean, variance and skewness. With the slopes g and
the curvature H of Z in errors that have the cumulants κ₁, κ₂ and κ₃,

    mean = Z(0) + g·κ₁ + tr(H κ₂) / 2,    variance = gᵀκ₂g,    third = κ₃[g, g, g] + 3 gᵀκ₂Hκ₂g.

The expansion of Cornish and Fisher (1938) turns those into probabilities.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._protocol import StudyEffect
from .._runtime import Array, Scalar

# Skewness beyond this comes with a handful of events, where an expansion in it means nothing.
_MOST_SKEWED = 1.5
# The rates at which sums grow at a look are measured over this share of its calendar time.
INSTANT = 1e-3


class Cumulants(NamedTuple):
    """Of k errors: shapes (k,), (k, k) and (k, k, k)."""

    first: np.ndarray
    second: np.ndarray
    third: np.ndarray

    @classmethod
    def zeros(cls, k: int) -> "Cumulants":
        return cls(first=np.zeros(k), second=np.zeros((k, k)), third=np.zeros((k, k, k)))

    @classmethod
    def of_patient(cls, probability: np.ndarray, values: np.ndarray) -> "Cumulants":
        """For the errors of one patient's `values`, which have shape (outcomes, k)."""
        errors = values - probability @ values
        weighted = errors.T * probability
        return cls(
            first=np.zeros(values.shape[1]),
            second=weighted @ errors,
            third=(weighted[:, None] * errors.T) @ errors,
        )

    def over(self, patients: float) -> "Cumulants":
        """From those of one patient to those of the mean of this many."""
        return Cumulants(
            first=self.first / patients,
            second=self.second / patients,
            third=self.third / patients**2,
        )


def sum_placements(tensor: np.ndarray) -> np.ndarray:
    """The sum over the three places of the last of three indices."""
    return tensor + np.moveaxis(tensor, 2, 1) + np.moveaxis(tensor, 2, 0)


def stop_at_event_count(
    probability: np.ndarray, just_before: np.ndarray, event: np.ndarray, values: np.ndarray
) -> tuple[Cumulants, np.ndarray]:
    """One patient's cumulants if the analysis waits for a count of events, and not for a date.

    Each event more than expected brings the analysis forward, and so takes from every sum what it
    gains in the time of one event. Those `rates` are also returned. They come from the outcomes'
    `probability` at the expected time and `just_before` it. The analysis also has less variance
    when it is early, which skews the sums: for a Poisson process this gives the gamma's cumulants.
    """
    change = probability - just_before
    events_gained = change @ event
    rates = change @ values / events_gained
    adjusted = values - np.outer(event, rates)
    now, before = (
        Cumulants.of_patient(chances, adjusted) for chances in (probability, just_before)
    )
    variance_per_event = (now.second - before.second) / events_gained
    with_events = (probability * (event - probability @ event)) @ adjusted
    third = now.third - sum_placements(variance_per_event[:, :, None] * with_events)
    return now._replace(third=third), rates


class ZDistribution(NamedTuple):
    """The distribution of Z at one analysis.

    Attributes:
        study: If its variance is an estimate, Z is the normal score of a t statistic, and the
            moments are those of that statistic.
        trial_slopes, study_slope: Of Z, in the errors of the trial's sums and of its study.
        controls_sd: The part of `sd` that is due to the controls.
    """

    mean: float
    sd: float
    skewness: float = 0.0
    study: StudyEffect | None = None
    trial_slopes: Array = np.zeros(0)
    study_slope: float = 0.0
    controls_sd: float = 0.0

    def score(self, z: Scalar) -> Array:
        """Φ⁻¹(P(Z ≤ z)). The cubic term keeps it increasing (Hall 1992)."""
        if np.all(np.isinf(z)):
            return np.asarray(z)[()]
        z = self.study.t_quantile(z) if self.study else z
        standard, bend = (z - self.mean) / self.sd, self.skewness / 6
        return np.asarray(standard - bend * (standard**2 - 1) + bend**2 * standard**3 / 3)[()]

    def rejection_rate(self, alpha: float, alternative: str) -> float:
        from scipy.special import ndtr, ndtri

        critical = ndtri(alpha / 2 if alternative == "two-sided" else alpha)
        below, above = ndtr(self.score(critical)), ndtr(-self.score(-critical))
        return float({"less": below, "greater": above, "two-sided": below + above}[alternative])


class JointDistribution(NamedTuple):
    """Z at each look, and their correlation. The looks' normal scores are jointly normal."""

    looks: list[ZDistribution]
    correlation: np.ndarray


# From the errors of the trial, of the controls and of the study, each along the first axis, to Z.
ZFunction = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def expand_statistic(
    statistic: ZFunction,
    *,
    trial: Cumulants,
    controls: Cumulants,
    study: StudyEffect | None,
    event_elasticity: float,
    step: float,
) -> ZDistribution:
    """The distribution of a `statistic`, whose derivatives are central differences over `step`.

    `event_elasticity` is the derivative of the log of the trial's events in the study's error.
    """
    n_trial, n_controls = len(trial.first), len(controls.first)
    of_trial, of_controls = slice(n_trial), slice(n_trial, n_trial + n_controls)
    size = n_trial + n_controls + 1
    first, second, third = Cumulants.zeros(size)
    for part, cumulants in ((of_trial, trial), (of_controls, controls)):
        first[part], second[part, part], third[part, part, part] = cumulants
    if study:
        second[-1, -1] = study.variance
        # The trial's relative variances fall as its events rise.
        linked = -event_elasticity * study.variance * trial.second
        third[-1, of_trial, of_trial] = linked
        third[of_trial, -1, of_trial] = linked
        third[of_trial, of_trial, -1] = linked

    # Z after every pair of moves, each of which is a step up or down in one error, or none.
    moves = step * np.vstack([np.eye(size), -np.eye(size), np.zeros(size)])
    up, down, unmoved = slice(size), slice(size, 2 * size), -1
    errors = np.moveaxis(moves[:, None] + moves, -1, 0)
    z = statistic(errors[of_trial], errors[of_controls], errors[-1])
    derivatives = (z[up] - z[down]) / (2 * step)
    slopes = derivatives[:, unmoved]
    curvature = (derivatives[:, up] - derivatives[:, down]) / (2 * step)

    with_z = second @ slopes
    sd = np.sqrt(slopes @ with_z)
    skewness = (third @ slopes @ slopes @ slopes + 3 * with_z @ curvature @ with_z) / sd**3
    return ZDistribution(
        mean=z[unmoved, unmoved] + slopes @ first + np.sum(curvature * second) / 2,
        sd=sd,
        skewness=np.clip(skewness, -_MOST_SKEWED, _MOST_SKEWED),
        study=study,
        trial_slopes=slopes[of_trial],
        study_slope=slopes[-1],
        controls_sd=np.sqrt(slopes[of_controls] @ with_z[of_controls]),
    )
