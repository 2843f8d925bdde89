"""The trial's Kaplan-Meier area up to t_max against the reference's."""

from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._family.uncertainty import Contrast
from ..._runtime.arrays import Array
from ..counts import Comparison, Counts, standardised
from ..method import Method, Spec
from ..poisson import NORMAL_BOUND
from ..requirements import variance_caveats
from ..statistic import Effect, Statistic
from ..survival_curves import ObservedCurve, StandardisedCurve, against, check_unbroken

_LIBERAL = 0.035


class RestrictedMean(Method):
    name, title = "rmst", "restricted-mean test"
    options, references = {"correct", "variance"}, {"fit", "true"}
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

    def _against(self, spec: Spec, comparison: Comparison, log_ratio: Any) -> tuple[Counts, Array]:
        """The counts at this ratio, and the slope of the reference's area there."""
        contrast = self.contrast(spec, comparison, log_ratio)
        counts = Counts.of(contrast, comparison.reference.uncertainty(contrast))
        return spec.under_null(counts), contrast.slope[0]

    def at_ratio(self, spec: Spec, counts: Counts, *given: Any) -> Counts:
        return self._against(spec, *given)[0]

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Statistic:
        counts, slope = self._against(spec, comparison, log_ratio)
        precision = slope**2 / (counts.by_events + counts.reference)[0, 0]
        return Statistic(-standardised(counts, spec.w)[0], precision=precision)

    def check(self, spec: Spec, comparison: Comparison) -> None:
        check_unbroken(comparison.trial, spec.t_max)

    def caveats(self, spec: Spec, contrast: Contrast, counts: Counts, alone: bool) -> list[str]:
        if np.isnan(counts.observed).any():
            raise InputError(
                "The trial's Kaplan-Meier curve ends before t_max. Choose a t_max within its "
                "follow-up."
            )
        return variance_caveats(spec, counts) or _liberal(spec, contrast, counts) * alone

    def sentences(self, spec: Spec) -> list[str]:
        return [
            f"The trial's Kaplan-Meier restricted mean survival up to time {spec.t_max:g} was "
            "compared with the reference's."
        ]


def _liberal(spec: Spec, contrast: Contrast, counts: Counts) -> list[str]:
    """By the Edgeworth expansion of a studentised mean, for the side that is tested."""
    assert contrast.residuals is not None
    own, total = counts.by_events[0, 0], (counts.by_events + counts.reference)[0, 0]
    skewness = np.sum(contrast.residuals**3) / np.sum(contrast.residuals**2) ** 1.5
    longer = {"less": True, "greater": False}.get(
        spec.alternative, counts.observed > counts.expected
    )
    density = np.exp(-(NORMAL_BOUND**2) / 2) / np.sqrt(2 * np.pi)
    excess = skewness * (own / total) ** 1.5 * density * (2 * NORMAL_BOUND**2 + 1) / 6
    if counts.effect or not (level := 0.025 + (-excess if longer else excess)) > _LIBERAL:
        return []
    return [
        "This test is liberal with so few events: at a one-sided 2.5% it finds a "
        f"{'longer' if longer else 'shorter'} mean in about {level:.1%} of trials with no effect. "
        "method='calibrated' keeps the level, and so do the intervals of its absolute effects."
    ]
