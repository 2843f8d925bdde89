"""The trial's Kaplan-Meier survival against a published figure, at the published time alone.

One figure says nothing of the curve before or after its time. It is taken as a binomial proportion
of the size that its variance implies, and the trial's curve is left free, as in the likelihood
ratio of Thomas & Grunkemeier (1975). Z is the signed root of that ratio for S₁ = S₀^ρ, plus a sixth
of the score's skewness, or from the mid-p if the trial has no events or no survivors. The hazard
ratio ρ is that of the cumulative hazards at that time.
"""

from typing import ClassVar, NamedTuple

import jax
import numpy as np

from ..._data import TIE_TOLERANCE, Cohort, apply_weights, at_risk
from ..._protocol import UNPUBLISHED, Contrast, Milestone
from ..._runtime import Array, Scalar, namespace, special_functions
from ..._util import InputError, Note, option
from ..counts import Comparison, Counts
from ..interface import Method, Spec
from ..likelihood_roots import summarise_root
from ..statistic import Statistic
from ..survival_curves import ObservedCurve, PointEstimate, check_unbroken, first_entry

_BISECTIONS = 100
# The limits of a 95% interval, in standard errors.
_HALF_WIDTH = 1.96


class Proportions(NamedTuple):
    """What the tests of all hazard ratios share.

    Attributes:
        survival, size: The survival and the effective size of the controls, and of the trial.
        at_risk, left: For each of the trial's rows, those at risk at its time and just after it.
        share: Each row's share of the events at its time, which is 0 after the published time.
        followed: The trial's patients who are known to be alive at the published time.
    """

    survival: Array
    size: Array
    at_risk: Array
    left: Array
    share: Array
    followed: Array

    @property
    def published_survival(self) -> PointEstimate:
        """With the error that the test gives it."""
        survival = self.survival[0]
        variance = survival * (1 - survival) / self.size[0]
        return PointEstimate(survival, variance, slope=survival * np.log(survival))


class AtMilestone(Method):
    """The test that a published median or rate gets unless it has a shape."""

    name = "milestone"
    title = "test of survival at the published time"
    options: ClassVar[set[str]] = set()
    compares_with = "milestone"

    def milestone(self, spec: Spec, comparison: Comparison) -> Milestone:
        """The point of the controls' curve with which the trial is compared."""
        milestone = comparison.reference.scope.milestone
        assert milestone is not None
        return milestone

    def contrast(self, spec: Spec, comparison: Comparison) -> Contrast:
        """The patients with an event by then, as the Kaplan-Meier curve and the figure give it."""
        trial, milestone = comparison.trial, self.milestone(spec, comparison)
        xp, published = namespace(trial.times.value), milestone.survival
        # A row that only pads a simulated trial has a time of 0 and no event.
        patients = apply_weights(1.0 * ((trial.time > 0) | trial.event), trial).sum()
        proportions = _estimate_proportions(trial, milestone, patients)
        survival, size = proportions.survival[1], proportions.size[1]
        binomial = xp.reshape(patients**2 * published * (1 - published) / size, (1, 1))
        return Contrast(
            observed=xp.reshape(patients * (1 - survival), 1),
            expected=xp.reshape(patients * (1 - published), 1),
            by_events=binomial,
            by_exposure=binomial,
            gradient=None,
            slope=xp.reshape(-patients * published * xp.log(published), 1),
            fitted=proportions,
        )

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Statistic:
        survival, size = counts.fitted.survival, counts.fitted.size
        xp = namespace(survival)
        deviance, of_controls = _fit_under_null(counts.fitted, xp.exp(log_ratio))
        log_estimate = xp.log(xp.log(1 / survival[1]) / xp.log(1 / survival[0]))
        root = xp.sign(log_estimate - log_ratio) * xp.sqrt(xp.maximum(deviance, 0.0))

        # Each of these is for the controls and the trial, under the hypothesis.
        cumulative = xp.clip(of_controls * xp.exp(np.array([0, 1]) * log_ratio), 1e-12, 30.0)
        variances = xp.expm1(cumulative) / (size * cumulative**2)
        alive = xp.exp(-cumulative)
        skewness = (2 * alive - 1) / xp.sqrt(size * alive * (1 - alive))
        # As in the cox test, a sixth of the score's skewness takes the root's mean to 0.
        shift = (np.array([-1, 1]) * skewness * (variances / variances.sum()) ** 1.5).sum() / 6
        return summarise_root(root, shift, log_estimate, log_ratio, 1 / variances.sum())

    def at_ratio(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Counts:
        published, (published_size, size) = counts.fitted.survival[0], counts.fitted.size
        xp = namespace(size)
        ratio, patients = xp.exp(log_ratio), counts.expected / (1 - published)
        survival = published**ratio
        of_trial = survival * (1 - survival) / size
        of_controls = (ratio * survival) ** 2 * (1 / published - 1) / published_size
        return counts._replace(
            expected=patients * (1 - survival),
            by_events=xp.reshape(patients**2 * of_trial, (1, 1)),
            by_exposure=xp.reshape(patients**2 * of_trial, (1, 1)),
            reference=xp.reshape(patients**2 * of_controls, (1, 1)),
        )

    def check(self, spec: Spec, comparison: Comparison) -> None:
        if first_entry(comparison.trial) > 0:
            raise InputError(
                "A published survival counts from time 0, and with this delayed entry no trial "
                "patient is at risk then. To assume a curve, give the reference a "
                f"{option('shape')}."
            )
        check_unbroken(comparison.trial, self.milestone(spec, comparison).time)

    def caveats(
        self, spec: Spec, contrast: Contrast, counts: Counts, is_primary: bool
    ) -> list[Note]:
        if np.isnan(counts.observed).any():
            raise InputError(
                "The trial's follow-up ends before the time of the published figure, which is all "
                "that is known of the controls. Check the unit of time and any "
                f"{option('t_max').removesuffix('=')}. To assume a curve, give the reference a "
                f"{option('shape')}, which is 1 for a constant hazard."
            )
        return []

    def sentences(self, spec: Spec) -> list[str]:
        return [
            "The trial's Kaplan-Meier survival was compared with the published one at that time "
            "alone, by the signed root of a likelihood ratio (Thomas & Grunkemeier 1975). The "
            f"hazard ratio is that of the cumulative hazards then. This test is {UNPUBLISHED}."
        ]


def _estimate_proportions(trial: Cohort, milestone: Milestone, patients: Array) -> Proportions:
    xp, time, published = namespace(trial.times.value), milestone.time, milestone.survival
    curve = ObservedCurve(trial)
    estimate = curve.survival(time)
    survival, has_variance = estimate.value, estimate.variance > 0
    followed = at_risk(trial, xp.full(1, xp.nextafter(time, np.inf)))[0]
    # Where the follow-up ends at that very time, its survivors were followed to it.
    followed += apply_weights(1.0 * ((trial.time == time) & ~trial.event), trial).sum()
    is_step = (curve.events > 0) & (curve.time <= time * (1 + TIE_TOLERANCE))
    # Sampling weights are scaled until Greenwood's variance is the robust one.
    greenwood = xp.where(is_step, curve.events / (curve.exposed * curve.left), 0.0).sum()
    scale = xp.where(has_variance, survival**2 * greenwood / estimate.variance, 1.0)
    size = xp.where(survival > 0, followed, patients)
    size = xp.where(has_variance, survival * (1 - survival) / estimate.variance, size)

    variance = xp.maximum(milestone.variance, _variance_from_median(milestone, trial, survival))
    published_size = (1 / published - 1) / (variance * xp.log(published) ** 2)
    return Proportions(
        survival=xp.stack([published + 0 * size, survival]),
        size=xp.stack([published_size + 0 * size, size]),
        at_risk=scale * curve.exposed,
        left=scale * curve.left,
        share=xp.where(is_step, curve.events / (curve.exposed - curve.left), 0.0),
        followed=scale * followed,
    )


def _variance_from_median(milestone: Milestone, trial: Cohort, survival: Array) -> Array:
    """Var(log Λ) at a median, from the interval of the median itself.

    That takes the slope of log Λ in log t, which a constant ratio of hazards leaves the same in
    both cohorts. It is estimated as the trial's events within the interval over those that a slope
    of 1 would give, with one event added to each.
    """
    xp, time = namespace(trial.times.value), trial.time
    low, high = milestone.time * np.exp(np.array([-1, 1]) * _HALF_WIDTH * milestone.log_median_se)
    start = low if trial.entry is None else xp.clip(trial.entry, low, high)
    log_time_at_risk = apply_weights(xp.log(xp.clip(time, low, high) / start), trial).sum()
    events = apply_weights(1.0 * (trial.event & (time > low) & (time <= high)), trial).sum()
    cumulative = -xp.log(xp.maximum(survival, 0.5 / len(time)))
    return (milestone.log_median_se * (events + 1) / (cumulative * log_time_at_risk + 1)) ** 2


def _fit_under_null(observed: Proportions, ratio: Scalar) -> tuple[Array, Array]:
    """The deviance of the hypothesis S₁ = S₀ ** ratio, and the controls' Λ under it.

    Its Lagrange multiplier λ adds λ patients to each of the trial's risk sets, and takes ratio × λ
    from the controls'. It is found by bisection.
    """
    xp, xlogy = namespace(observed.size), special_functions(observed.size).xlogy
    controls = observed.size[0]
    survivors = controls * observed.survival[0]

    def log_survivals(added: Array) -> tuple[Array, Array]:
        steps = xp.maximum(observed.left + added, 0.0) / (observed.at_risk + added)
        of_trial = xp.where(observed.share > 0, observed.share * xp.log(steps), 0.0).sum()
        return xp.log((survivors - ratio * added) / (controls - ratio * added)), of_trial

    def bisect(turn: Scalar, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        of_controls, of_trial = log_survivals(middle)
        is_too_high = ~(of_trial <= ratio * of_controls)
        return xp.where(is_too_high, low, middle), xp.where(is_too_high, middle, high)

    def binomial_loglik(left: Array, at_risk: Array) -> Array:
        """At its maximum, without the term of the events, which no multiplier changes."""
        left = xp.maximum(left, 0.0)
        return xlogy(left, left) - xlogy(at_risk, at_risk)

    def loglik(added: Scalar) -> Array:
        steps = observed.share * binomial_loglik(observed.left + added, observed.at_risk + added)
        of_controls = binomial_loglik(survivors - ratio * added, controls - ratio * added)
        return of_controls + xp.where(observed.share > 0, steps, 0.0).sum()

    fewest = xp.where(observed.share > 0, observed.left, observed.followed).min()
    bracket = -xp.minimum(fewest, observed.followed), survivors / ratio
    if xp is np:
        for turn in range(_BISECTIONS):
            bracket = bisect(turn, bracket)
    else:
        bracket = jax.lax.fori_loop(0, _BISECTIONS, bisect, bracket)
    multiplier = bracket[0]
    return 2 * (loglik(0.0) - loglik(multiplier)), -log_survivals(multiplier)[0]
