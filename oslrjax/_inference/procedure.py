"""Which test to run: a method, with the options of `oslr_test`."""

import math
from dataclasses import dataclass

from .._runtime.compile import Tuning
from .counts import Counts
from .method import Method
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

    @property
    def tuning(self) -> Tuning:
        return min([Tuning.FULL, *(getattr(w, "tuning", Tuning.FULL) for w in self.weights)])

    def under_null(self, counts: Counts, log_ratio: float = 0.0) -> Counts:
        """The counts that the hypothesis implies, without V2 if that is not to be added."""
        return (counts if self.correct else counts.uncorrected()).scaled(math.exp(log_ratio))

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
        ]
        return ", ".join([*self.method.details(self), *filter(None, details)])
