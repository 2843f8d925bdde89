"""The trial's Kaplan-Meier area up to t_max against the reference's."""

import math
from typing import Any

import numpy as np

from ..._protocol import NO_EFFECT, Capability, Contrast
from ..._util import InputError, Note
from ..counts import Comparison, Counts
from ..difference import Jeffreys, difference_interval, difference_score, fitted_area_band
from ..method import Method, Spec
from ..outcome import Outcome
from ..statistic import Effect, Statistic
from ..survival_curves import (
    ObservedCurve,
    PointEstimate,
    StandardisedCurve,
    against,
    check_unbroken,
    entered_from,
)


class RestrictedMean(Method):
    """Z inverts the interval of the difference in means, which holds with few events."""

    name, title = "rmst", "restricted-mean test"
    options, requires = {"correct", "variance"}, Capability.DIFFERENTIATE
    needs_t_max = True
    effect = Effect(
        "difference",
        "difference in means",
        "mean",
        "restricted mean survival",
        ("longer", "shorter"),
    )

    def contrast(self, spec: Spec, comparison: Comparison, log_ratio: Any = 0.0) -> Contrast:
        """The two areas. The trial's is NaN if its curve is not known up to t_max."""
        reference, trial, _ = comparison
        expected = StandardisedCurve(reference, trial, log_ratio).area(spec.t_max)
        return against(ObservedCurve(trial).area(spec.t_max), expected)

    def _against(
        self, spec: Spec, comparison: Comparison, log_ratio: Any
    ) -> tuple[Counts, PointEstimate]:
        """The counts at this ratio, and the reference's area there."""
        contrast = self.contrast(spec, comparison, log_ratio)
        counts = Counts.of(contrast, comparison.reference.uncertainty(contrast))
        counts = spec.under_null(counts)
        return counts, PointEstimate(counts.expected[0], counts.reference[0, 0], contrast.slope[0])

    def at_ratio(self, spec: Spec, counts: Counts, *given: Any) -> Counts:
        return self._against(spec, *given)[0]

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Statistic:
        under_null, reference = self._against(spec, comparison, log_ratio)
        z = -difference_score(_trial_area(spec, comparison), reference, counts.effect or NO_EFFECT)
        precision = reference.slope**2 / (under_null.by_events[0, 0] + reference.variance)
        # With p-values of its own, it says that it has allowed for any variation between studies.
        pvalues = None if counts.effect is None else Statistic(z).tails()
        return Statistic(z, pvalues, precision=precision)

    def difference_limit(self, outcome: Outcome, z: float) -> float | None:
        if math.isinf(z):
            return z
        spec, comparison = outcome.spec, outcome.comparison
        reference = self._against(spec, comparison, outcome.log_ratio(0.0))[1]
        _, low, high = difference_interval(
            _trial_area(spec, comparison).interval(abs(z)),
            fitted_area_band(reference, abs(z), outcome.effect, spec.t_max),
        )
        return low if z < 0 else high

    def check(self, spec: Spec, comparison: Comparison) -> None:
        check_unbroken(comparison.trial, spec.t_max)

    def caveats(self, spec: Spec, contrast: Contrast, counts: Counts, alone: bool) -> list[Note]:
        if np.isnan(counts.observed).any():
            raise InputError(
                "The trial's Kaplan-Meier curve ends before t_max. Choose a t_max within its "
                "follow-up."
            )
        return []

    def sentences(self, spec: Spec) -> list[str]:
        return [
            f"The trial's Kaplan-Meier restricted mean survival up to time {spec.t_max:g} was "
            "compared with the reference's, by Zou and Donner's interval for their difference."
        ]


def _trial_area(spec: Spec, comparison: Comparison) -> Jeffreys:
    trial = comparison.trial
    return Jeffreys.of_area(ObservedCurve(trial), spec.t_max, entered_from(trial))
