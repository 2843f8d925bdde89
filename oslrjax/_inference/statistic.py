"""What every test gives: a normal score with its p-values, and the words for what it estimates."""

from typing import NamedTuple

import numpy as np

from .._runtime import Array, namespace, special_functions

ALTERNATIVES = ("less", "greater", "two-sided")


class Statistic(NamedTuple):
    """A test of one hypothesis on the hazard ratio.

    Attributes:
        z: Standard normal under the hypothesis, and negative for a benefit.
        pvalues: For "less", "greater" and "two-sided" along the last axis, if they do not follow
            from `z`.
        log_estimate: The estimated log hazard ratio, if it is not log(O / E).
        precision: One over the variance of that estimate, if Z and O / E do not imply it.
        refused: In a simulation, whether a real analysis would have been refused.
    """

    z: Array
    pvalues: Array | None = None
    log_estimate: Array | None = None
    precision: Array | None = None
    refused: Array | np.bool_ | None = None

    def tails(self) -> Array:
        """The p-values for "less", "greater" and "two-sided", along the last axis."""
        if self.pvalues is not None:
            return self.pvalues
        xp, z = namespace(self.z), self.z
        tail = special_functions(z).ndtr(-xp.abs(z))
        less, greater = xp.where(z < 0, tail, 1 - tail), xp.where(z < 0, 1 - tail, tail)
        return xp.stack([less, greater, 2 * tail], axis=-1)


def resampled_pvalues(statistic: float, resampled: np.ndarray) -> np.ndarray:
    """For "less", "greater" and "two-sided". The study itself counts as one more resample.

    That makes each a valid p-value for any number of resamples (Davison & Hinkley 1997).
    """
    as_extreme = np.array([np.sum(resampled <= statistic), np.sum(resampled >= statistic)])
    tails = (1 + as_extreme) / (1 + len(resampled))
    return np.append(tails, min(1.0, 2 * tails.min()))


class Effect(NamedTuple):
    """What a method estimates, in the words that results and reports use.

    Attributes:
        key: Its name in JSON.
        label: Its name in a table.
        counted: What is "observed" and "expected".
        subject, directions: What the treatment changes, and how for a benefit and for harm.
    """

    key: str
    label: str
    counted: str
    subject: str
    directions: tuple[str, str]


HAZARD_RATIO = Effect(
    key="hazard_ratio",
    label="hazard ratio",
    counted="events",
    subject="hazard",
    directions=("lower", "higher"),
)
