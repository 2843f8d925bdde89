"""What every test method is. Each is one subclass in one file of `methods`, and is found there."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from .._base.errors import InputError
from .._runtime.arrays import Array, namespace, special_functions
from .comparison import Comparison
from .counts import Counts, count_events

if TYPE_CHECKING:
    from .procedure import Procedure

OURS = "oslrjax's own, supported by its simulations only and not published"


class Statistic(NamedTuple):
    z: Array
    # For "less", "greater" and "two-sided" along the last axis; None if the statistic is normal.
    pvalues: Array | None = None
    # The estimated log hazard ratio, where it is not log(O / E).
    log_estimate: Array | None = None
    # One over the variance of that estimate, where Z and O / E do not imply it.
    precision: Array | None = None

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


@dataclass(frozen=True)
class Method:
    """`counts` and `statistic` are pure: NumPy for one trial, and traced for a batch."""

    name: ClassVar[str]
    title: ClassVar[str]
    # Which of `oslr_test`'s options it takes besides t_max; "weights" is a list of them.
    options: ClassVar[set[str]] = {"correct", "variance", "background"}
    # What it can compare with: a "fit", the "true" curve, "nelson_aalen" or the "controls".
    references: ClassVar[set[str]] = {"fit", "true", "nelson_aalen"}
    # Whether it fits a curve to both cohorts' rows again.
    refits: ClassVar[bool] = False
    needs_t_max: ClassVar[bool] = False
    # Whether Z divides by V1, which is 0 if it is estimated from no events.
    divides_by_v1: ClassVar[bool] = False
    effect: ClassVar[Effect] = HAZARD_RATIO

    def counts(self, procedure: "Procedure", comparison: Comparison) -> Counts:
        """O, E and their variances, for a trial that is already cut at t_max."""
        return count_events(comparison)

    def statistic(
        self, procedure: "Procedure", counts: Counts, comparison: Any, log_ratio: float = 0.0
    ) -> Statistic:
        """Test whether the log of the hazard ratio is `log_ratio`. Negative favours the trial.

        `comparison` is None for a Nelson-Aalen reference.
        """
        raise NotImplementedError

    def at_ratio(
        self, procedure: "Procedure", counts: Counts, comparison: Any, log_ratio: float
    ) -> Counts:
        """The counts that `statistic` works from at this ratio."""
        return procedure.under_null(counts, log_ratio)

    def sentences(self, procedure: "Procedure") -> list[str]:
        """How the trial was tested, for a report's paragraph on methods."""
        raise NotImplementedError

    def details(self, procedure: "Procedure") -> list[str]:
        """The title, and the settings that follow it."""
        return [self.title]

    def check(self, comparison: Comparison) -> None:
        """Raise if this reference and trial cannot support the method."""

    def check_counts(self, counts: Counts) -> None:
        if (counts.by_exposure.diagonal() == 0).any():
            raise InputError(
                "The reference expects no events in the trial: it has no time at risk where the "
                "hazard and the weight are above 0. Check the times, t_max and any window."
            )

    def without_rows(self) -> "Method":
        """What stands in for a method that `refits`, where it cannot."""
        return self

    def before_resampling(self, procedure: "Procedure") -> "Procedure":
        """The procedure that gives Z. One that takes "resamples" also defines the next two."""
        return procedure

    def resample(self, procedure: "Procedure", *study: Any, **options: Any) -> Any:
        raise NotImplementedError

    def resampling_sentence(self, resamples: int, seed: int, failed: int) -> str:
        raise NotImplementedError
