"""The trial's Kaplan-Meier area up to `t_max`, against the reference's for the same patients."""

import math
from typing import ClassVar

import numpy as np

from ..._protocol import NO_EFFECT, Capability, Contrast
from ..._runtime import Scalar
from ..._util import InputError, Note, option
from ..counts import Comparison, Counts
from ..difference import Jeffreys, difference_interval, difference_score, logit_interval
from ..expected_curves import StandardisedCurve
from ..interface import Method, Spec
from ..outcome import Outcome
from ..statistic import Effect, Statistic
from ..survival_curves import ObservedCurve, PointEstimate, check_unbroken, first_entry, set_against


class RestrictedMean(Method):
    """Z inverts the interval of the difference in means, which holds with few events."""

    name = "rmst"
    title = "restricted-mean test"
    options: ClassVar[set[str]] = {"correct", "variance"}
    requires = Capability.DIFFERENTIATE
    needs_t_max = True
    effect = Effect(
        key="difference",
        label="difference in means",
        counted="mean",
        subject="restricted mean survival",
        directions=("longer", "shorter"),
    )

    def contrast(self, spec: Spec, comparison: Comparison, log_ratio: Scalar = 0.0) -> Contrast:
        """The two areas. The trial's is NaN if its curve is not known up to `t_max`."""
        trial, horizon = comparison.trial, _horizon(spec)
        expected = StandardisedCurve(comparison.curve, trial, log_ratio).area(horizon)
        return set_against(ObservedCurve(trial).area(horizon), expected)

    def compare_areas(
        self, spec: Spec, comparison: Comparison, log_ratio: Scalar
    ) -> tuple[Counts, PointEstimate]:
        """The counts at this ratio, and the reference's area there.

        An area is not proportional to the hazard, so it is integrated anew for each ratio.
        """
        contrast = self.contrast(spec, comparison, log_ratio)
        counts = spec.under_null(Counts.of(contrast, comparison.reference.uncertainty(contrast)))
        return counts, PointEstimate(counts.expected[0], counts.reference[0, 0], contrast.slope[0])

    def at_ratio(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Counts:
        return self.compare_areas(spec, comparison, log_ratio)[0]

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Statistic:
        null, reference = self.compare_areas(spec, comparison, log_ratio)
        z = -difference_score(_trial_area(spec, comparison), reference, counts.effect or NO_EFFECT)
        precision = reference.slope**2 / (null.by_events[0, 0] + reference.variance)
        # With p-values of its own, it says that it has allowed for any variation between studies.
        pvalues = None if counts.effect is None else Statistic(z).tails()
        return Statistic(z, pvalues=pvalues, precision=precision)

    def difference_limit(self, outcome: Outcome, z: float) -> float | None:
        if math.isinf(z):
            return z
        spec, comparison = outcome.spec, outcome.comparison
        reference = self.compare_areas(spec, comparison, outcome.log_ratio(0.0))[1]
        _, low, high = difference_interval(
            _trial_area(spec, comparison).interval(abs(z)),
            logit_interval(reference, abs(z), outcome.effect, _horizon(spec)),
        )
        return low if z < 0 else high

    def check(self, spec: Spec, comparison: Comparison) -> None:
        check_unbroken(comparison.trial, _horizon(spec))

    def caveats(
        self, spec: Spec, contrast: Contrast, counts: Counts, is_primary: bool
    ) -> list[Note]:
        if np.isnan(counts.observed).any():
            t_max = option("t_max").removesuffix("=")
            raise InputError(
                f"The trial's Kaplan-Meier curve ends before {t_max}. Choose a {t_max} within its "
                "follow-up.",
                option="t_max",
            )
        return []

    def sentences(self, spec: Spec) -> list[str]:
        return [
            f"The trial's Kaplan-Meier restricted mean survival up to time {spec.t_max:g} was "
            "compared with the reference's, by Zou and Donner's interval for their difference."
        ]


def _horizon(spec: Spec) -> float:
    assert spec.t_max is not None
    return spec.t_max


def _trial_area(spec: Spec, comparison: Comparison) -> Jeffreys:
    trial = comparison.trial
    return Jeffreys.of_area(ObservedCurve(trial), _horizon(spec), first_entry(trial))
