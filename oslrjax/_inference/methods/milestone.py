"""The trial's Kaplan-Meier survival against a published figure, at the published time alone.

One figure says nothing of the curve before or after its time. The two survivals are taken as
binomial proportions of the sizes that their variances imply, and compared by the signed root of
their likelihood ratio. The hazard ratio is that of the cumulative hazards at that time.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import InputError
from ..._base.notes import Note
from ..._family.model import Rows, for_variance, weighted
from ..._family.scope import Milestone
from ..._family.uncertainty import OURS, Contrast
from ..._runtime.arrays import Array, namespace
from ..._sample.risk_sets import at_risk
from ..counts import Comparison, Counts
from ..method import Method, Spec
from ..statistic import Statistic
from ..survival_curves import ObservedCurve, check_unbroken, entered_from

_NEWTON_STEPS = 30
# The limits of a 95% interval, in standard errors.
_REACH = 1.96


class Proportions(NamedTuple):
    """Each cohort's survival and effective size: the controls' first, and then the trial's."""

    survival: Array
    size: Array


class AtMilestone(Method):
    name, title = "milestone", "test of survival at the published time"
    options, references = set(), {"fit"}
    uses_curve = False

    def contrast(self, spec: Spec, comparison: Comparison) -> Contrast:
        """The patients with an event by then, as the Kaplan-Meier curve and the figure give it."""
        trial, milestone = comparison.trial, comparison.reference.scope.milestone
        xp, time, published = namespace(trial.time.value), milestone.time, milestone.survival
        estimate = ObservedCurve(trial).survival(time)
        survival, counted = estimate.value, 1.0 * (trial.time.actual > 0) + 0 * trial.time.value
        patients = weighted(xp.maximum(counted, trial.event), trial).sum()
        # With no events, or no survivors, Greenwood's variance is 0 and gives no size.
        followed = xp.where(survival > 0, at_risk(trial, xp.full(1, time))[0], patients)
        followed *= weighted(counted, trial).sum() / for_variance(counted, trial).sum()
        greenwood = survival * (1 - survival) / estimate.variance
        size = xp.where(estimate.variance > 0, greenwood, followed)

        variance = xp.maximum(milestone.variance, _variance_from_median(milestone, trial, survival))
        published_size = (1 / published - 1) / (variance * np.log(published) ** 2)
        expected = xp.reshape(patients * (1 - published), 1)
        binomial = xp.reshape(patients**2 * published * (1 - published) / size, (1, 1))
        return Contrast(
            observed=xp.reshape(patients * (1 - survival), 1),
            expected=expected,
            by_events=binomial,
            by_exposure=binomial,
            gradient=None,
            slope=xp.reshape(-patients * published * np.log(published), 1),
            fitted=Proportions(
                survival=xp.stack([published + 0 * size, survival]),
                size=xp.stack([published_size + 0 * size, size]),
            ),
        )

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Statistic:
        survival, size = counts.fitted
        xp = namespace(survival)
        cumulative = _under_null(counts.fitted, log_ratio)
        null = xp.exp(-cumulative), -xp.expm1(-cumulative)
        deviance = 2 * sum(
            (size * share * xp.log(xp.where(share > 0, share, 1.0) / fitted)).sum()
            for share, fitted in zip((survival, 1 - survival), null, strict=True)
        )
        estimate = xp.log(xp.log(1 / survival[1]) / xp.log(1 / survival[0]))
        gap = estimate - log_ratio
        root = xp.sign(gap) * xp.sqrt(xp.maximum(deviance, 0.0))
        fisher = 1 / (xp.expm1(cumulative) / (size * cumulative**2)).sum()
        precision = xp.where(xp.isfinite(gap) & (xp.abs(gap) > 1e-4), (root / gap) ** 2, fisher)
        return Statistic(root, log_estimate=estimate, precision=precision)

    def at_ratio(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Counts:
        (published, _), (published_size, size) = counts.fitted
        xp, ratio = namespace(size), namespace(size).exp(log_ratio)
        patients, survival = counts.expected / (1 - published), published**ratio
        of_trial = survival * (1 - survival) / size
        of_controls = (ratio * survival) ** 2 * (1 / published - 1) / published_size
        return counts._replace(
            expected=patients * (1 - survival),
            by_events=xp.reshape(patients**2 * of_trial, (1, 1)),
            by_exposure=xp.reshape(patients**2 * of_trial, (1, 1)),
            reference=xp.reshape(patients**2 * of_controls, (1, 1)),
        )

    def check(self, spec: Spec, comparison: Comparison) -> None:
        trial, time = comparison.trial, comparison.reference.scope.milestone.time
        if entered_from(trial) > 0:
            raise InputError(
                "A published survival counts from time 0, and with this delayed entry no trial "
                "patient is at risk then. To assume a curve, give the reference a shape= (--shape)."
            )
        check_unbroken(trial, time)

    def caveats(self, spec: Spec, contrast: Contrast, counts: Counts, alone: bool) -> list[Note]:
        if np.isnan(counts.observed).any():
            raise InputError(
                "The trial's follow-up ends before the time of the published figure, which is all "
                "that is known of the controls. Check the unit of time and any t_max. To assume a "
                "curve, give the reference a shape= (--shape), which is 1 for a constant hazard."
            )
        return []

    def sentences(self, spec: Spec) -> list[str]:
        return [
            "The trial's Kaplan-Meier survival was compared with the published one at that time "
            "alone, by the signed likelihood root for two proportions. The hazard ratio is that of "
            f"the cumulative hazards then. This test is {OURS}."
        ]


def _variance_from_median(milestone: Milestone, trial: Rows, survival: Array) -> Array:
    """Var(log Λ) at a median, from the interval of the median itself.

    That takes the slope of log Λ in log t, which a constant ratio of hazards leaves the same in
    both cohorts. It is estimated as the trial's events within the interval over those that a slope
    of 1 would give, with one event added to each.
    """
    xp, time = namespace(trial.time.value), trial.time.actual
    low, high = milestone.time * np.exp(np.array([-_REACH, _REACH]) * milestone.log_median_se)
    start = low if trial.entry is None else xp.clip(trial.entry.actual, low, high)
    log_time_at_risk = weighted(xp.log(xp.clip(time, low, high) / start), trial).sum()
    events = weighted(1.0 * (trial.event & (time > low) & (time <= high)), trial).sum()
    cumulative = -xp.log(xp.maximum(survival, 0.5 / len(time)))
    return (milestone.log_median_se * (events + 1) / (cumulative * log_time_at_risk + 1)) ** 2


def _under_null(proportions: Proportions, log_ratio: Any) -> Array:
    """The two cumulative hazards of greatest likelihood that have this ratio.

    The log-likelihood is concave in the log of the controls' one.
    """
    survival, size = proportions
    xp = namespace(survival)
    ratios = xp.exp(np.array([0.0, 1.0]) * log_ratio)
    log_hazard = xp.log((size * (1 - survival)).sum() / (size * ratios * (1 + survival) / 2).sum())
    for _ in range(_NEWTON_STEPS):
        cumulative = ratios * xp.exp(log_hazard)
        bounded = xp.minimum(cumulative, 500.0)
        of_event = bounded / xp.expm1(bounded)
        score = (size * ((1 - survival) * of_event - survival * cumulative)).sum()
        curvature = (1 - survival) * of_event * (bounded + of_event - 1) + survival * cumulative
        log_hazard += xp.clip(score / (size * curvature).sum(), -2.0, 2.0)
    return xp.minimum(ratios * xp.exp(log_hazard), 700.0)
