"""Which test to run: a method, with the options of `oslr_test`."""

import math
from dataclasses import dataclass
from typing import Any

from .._fitting.studies import StudyEffect
from .._runtime.arrays import Array, namespace
from .._runtime.compile import Tuning
from .counts import Counts, precision_of
from .method import Method, Statistic
from .weight import Weight, weight_name

ALTERNATIVES = ("less", "greater", "two-sided")


@dataclass(frozen=True)
class Procedure:
    method: Method
    w: float = 0.5
    correct: bool = True
    t_max: float | None = None
    variance: str = "model"
    weights: tuple[Weight, ...] = ()
    resamples: int | None = None
    reselect: bool = False
    reference: str = "fit"
    null_ratio: float = 1.0
    # None until it is assumed or estimated.
    study_effect: StudyEffect | None = None
    # In a simulation, the number of studies from which each run estimates it.
    n_studies: int | None = None

    @property
    def tuning(self) -> Tuning:
        return min([Tuning.FULL, *(getattr(w, "tuning", Tuning.FULL) for w in self.weights)])

    def under_null(self, counts: Counts, log_ratio: float = 0.0) -> Counts:
        """The counts that the hypothesis implies, without V2 if that is not to be added."""
        ratio = namespace(log_ratio).exp(log_ratio)
        return (counts if self.correct else counts.uncorrected()).scaled(ratio)

    @property
    def takes_estimated_effect(self) -> bool:
        """Whether it allows for any variation that the reference's own studies show."""
        return self.study_effect is None and self.correct and self.reference == "fit"

    def log_ratio_at(self, log_ratio: float | None = None) -> Any:
        """Of the trial to the curve, from that to a typical study: by default the hypothesis."""
        own = math.log(self.null_ratio) if log_ratio is None else log_ratio
        return own + self.study_effect.shift if self.study_effect else own

    def precision(self, found: Statistic, counts: Counts, log_ratio: float) -> Array:
        """For each weight, one over the sampling variance of the estimated log hazard ratio."""
        null, xp = self.under_null(counts, log_ratio), namespace(counts.expected)
        own = xp.where(null.observed > 0, null.own_variance(self.w), null.by_exposure).diagonal()
        implied = precision_of(
            found.z, null.observed, null.expected, own, null.reference.diagonal()
        )
        if found.precision is None:
            return implied
        return xp.where(null.observed > 0, found.precision, implied)

    def tested(self, counts: Counts, comparison: Any, log_ratio: float | None = None) -> Statistic:
        """The method's statistic, allowing for any variation between studies."""
        log_ratio = self.log_ratio_at(log_ratio)
        found = self.method.statistic(self, counts, comparison, log_ratio)
        # A method that gives its own p-values has allowed for it in them.
        if self.study_effect is None or found.pvalues is not None:
            return found
        precision = self.precision(found, counts, log_ratio)[0]
        return found._replace(z=self.study_effect.applied(found.z, precision))

    @property
    def title(self) -> str:
        names = ", ".join(map(weight_name, self.weights))
        details = [
            names and f"weight {names}",
            "sandwich variance" if self.variance == "sandwich" else "",
            "Nelson-Aalen reference" if self.reference == "nelson_aalen" else "",
            self.method.name.replace("_", " ") if self.resamples else "",
            "selection repeated" if self.reselect else "",
            "" if self.t_max is None else f"up to time {self.t_max:g}",
            "" if self.null_ratio == 1 else f"against a ratio of {self.null_ratio:g}",
        ]
        return ", ".join([*self.method.details(self), *filter(None, details)])
