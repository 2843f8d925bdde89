"""The trial's Kaplan-Meier survival against any reference's curve, at one chosen time.

This is the test of a published figure (milestone.py), with the figure read from the curve. The
reference's survival is the mean over the trial's own patients. It counts as a binomial proportion
of the size that its delta-method variance implies, and a known one as that of a vast cohort.
"""

import numpy as np

from ..._protocol import UNPUBLISHED, Capability, Contrast, Milestone, case_mix
from ..._runtime import namespace
from ..._util import InputError, Note, option
from ..counts import Comparison, Counts
from ..expected_curves import make_expected_curve
from ..interface import Spec
from ..survival_curves import ObservedCurve, check_unbroken, set_against
from .milestone import AtMilestone

# The size of the cohort that stands for a curve with no error.
KNOWN_SURVIVAL_SIZE = 1e7


class SurvivalAtTime(AtMilestone):
    """The hazard ratio is that of the two cohorts' cumulative hazards at `t_max`.

    With covariates it is a ratio of their mean curves, which is nearer to 1 than each patient's.
    """

    name = "survival"
    title = "test of survival at a milestone"
    compares_with = "curve"  # type: ignore[assignment]
    requires = Capability.CURVE
    needs_t_max = True

    def milestone(self, spec: Spec, comparison: Comparison) -> Milestone:
        assert spec.t_max is not None
        reference, trial = comparison.reference, comparison.trial
        expected = make_expected_curve(reference, trial, 0.0).survival(spec.t_max)
        # Weights that were estimated from the trial tie the reference's error to the trial's.
        contrast = set_against(ObservedCurve(trial).survival(spec.t_max), expected)
        survival, variance = expected.expected[0], reference.uncertainty(contrast).variance[0, 0]
        xp = namespace(survival, variance)
        variance = xp.maximum(variance, survival * (1 - survival) / KNOWN_SURVIVAL_SIZE)
        return Milestone(
            time=spec.t_max,
            survival=survival,
            variance=variance / (survival * xp.log(survival)) ** 2,
            log_median_se=0.0,
        )

    def contrast(self, spec: Spec, comparison: Comparison) -> Contrast:
        return super().contrast(spec, comparison)._replace(mix=case_mix(comparison.trial))

    def check(self, spec: Spec, comparison: Comparison) -> None:
        assert spec.t_max is not None
        check_unbroken(comparison.trial, spec.t_max)
        milestone = self.milestone(spec, comparison)
        if not 0 < milestone.survival < 1:
            raise InputError(
                f"The reference's survival at time {spec.t_max:g} is {milestone.survival:g}, which "
                f"leaves nothing to test. Check {option('t_max')} and its unit.",
                option="t_max",
            )
        if np.isnan(milestone.variance) and not np.isnan(
            ObservedCurve(comparison.trial).survival(spec.t_max).value
        ):
            raise InputError(
                f"The reference's survival at time {spec.t_max:g} depends on a parameter that the "
                f"controls do not determine. Use a simpler family, or an earlier {option('t_max')}."
            )

    def caveats(
        self, spec: Spec, contrast: Contrast, counts: Counts, is_primary: bool
    ) -> list[Note]:
        if np.isnan(counts.observed).any():
            raise InputError(
                "The trial's follow-up ends before the milestone. Choose a "
                f"{option('t_max')} within it.",
                option="t_max",
            )
        return []

    def sentences(self, spec: Spec) -> list[str]:
        return [
            f"The trial's Kaplan-Meier survival at time {spec.t_max:g} was compared with the "
            "reference's, by the signed root of a likelihood ratio (Thomas & Grunkemeier 1975) in "
            "which the reference counts as a proportion with its own variance. The hazard ratio is "
            f"that of the cumulative hazards then. This test is {UNPUBLISHED}."
        ]
