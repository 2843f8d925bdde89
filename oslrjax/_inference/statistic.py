"""A test statistic with its tails, and the words for what it estimates."""

from typing import NamedTuple

import numpy as np

from .._runtime import Array, namespace, special_functions

ALTERNATIVES = ("less", "greater", "two-sided")


class Statistic(NamedTuple):
    z: Array
    # For "less", "greater" and "two-sided" along the last axis; None if the statistic is normal.
    pvalues: Array | None = None
    # The estimated log hazard ratio, where it is not log(O / E).
    log_estimate: Array | None = None
    # One over the variance of that estimate, where Z and O / E do not imply it.
    precision: Array | None = None
    # In a simulation, whether a real analysis would have been refused.
    refused: Array | np.bool_ | None = None

    def tails(self) -> Array:
        if self.pvalues is not None:
            return self.pvalues
        xp, z = namespace(self.z), self.z
        tail = special_functions(z).ndtr(-xp.abs(z))
        less, greater = xp.where(z < 0, tail, 1 - tail), xp.where(z < 0, 1 - tail, tail)
        return xp.stack([less, greater, 2 * tail], axis=-1)


def resampled_pvalues(statistic: float, resampled: np.ndarray) -> np.ndarray:
    """For "less", "greater" and "two-sided", counting the study itself as a resample."""
    counts = np.array([np.sum(resampled <= statistic), np.sum(resampled >= statistic)])
    tails = (1 + counts) / (1 + len(resampled))
    return np.append(tails, min(1.0, 2 * tails.min()))


class Effect(NamedTuple):
    """What a method estimates, and the words for it."""

    key: str
    label: str
    counted: str
    subject: str
    # For a benefit and for harm.
    directions: tuple[str, str]


HAZARD_RATIO = Effect("hazard_ratio", "hazard ratio", "events", "hazard", ("lower", "higher"))
