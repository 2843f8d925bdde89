"""The trial's Kaplan-Meier survival against a published figure, at the published time alone.

One figure says nothing of the curve before or after its time. It is taken as a binomial proportion
of the size that its variance implies, and the trial's curve is left free, as in the likelihood
ratio of Thomas & Grunkemeier (1975). The hazard ratio is that of the cumulative hazards then.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..._data import TIE_TOLERANCE, Cohort, apply_weights, at_risk
from ..._protocol import UNPUBLISHED, Contrast, Milestone
from ..._runtime import Array, Scalar, namespace, special_functions
from ..._util import InputError, Note
from ..counts import Comparison, Counts
from ..method import Method, Spec
from ..poisson import at_extreme
from ..statistic import Statistic
from ..survival_curves import ObservedCurve, check_unbroken, entered_from

_HALVINGS = 100
# The limits of a 95% interval, in standard errors.
_REACH = 1.96


class Proportions(NamedTuple):
    """Each cohort's survival and effective size: the controls' first, and then the trial's."""

    survival: Array
    size: Array
    # For each of the trial's rows: those at risk at its time, those left after it, and its share
    # of the events then, which is 0 after the published time.
    at_risk: Array
    left: Array
    share: Array
    # The trial's patients who are known to be alive at the published time.
    followed: Array


class AtMilestone(Method):
    name, title = "milestone", "test of survival at the published time"
    options, compares_with = set(), "milestone"

    def contrast(self, spec: Spec, comparison: Comparison) -> Contrast:
        """The patients with an event by then, as the Kaplan-Meier curve and the figure give it."""
        trial, milestone = comparison.trial, comparison.reference.scope.milestone
        xp, time, published = namespace(trial.times.value), milestone.time, milestone.survival
        curve = ObservedCurve(trial)
        estimate = curve.survival(time)
        survival, counted = estimate.value, 1.0 * ((trial.time > 0) | trial.event)
        patients = apply_weights(counted, trial).sum()
        followed = at_risk(trial, xp.full(1, np.nextafter(time, np.inf)))[0]
        # Where the follow-up ends at that very time, its survivors were followed to it.
        followed += apply_weights(1.0 * ((trial.time == time) & ~trial.event), trial).sum()
        is_step = (curve.events > 0) & (curve.time <= time * (1 + TIE_TOLERANCE))
        share = xp.where(is_step, curve.events / (curve.exposed - curve.left), 0.0)
        # Sampling weights are scaled until Greenwood's variance is the robust one.
        greenwood = xp.where(is_step, curve.events / (curve.exposed * curve.left), 0.0).sum()
        has_variance = estimate.variance > 0
        scale = xp.where(has_variance, survival**2 * greenwood / estimate.variance, 1.0)
        size = xp.where(survival > 0, followed, patients)
        size = xp.where(has_variance, survival * (1 - survival) / estimate.variance, size)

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
                at_risk=scale * curve.exposed,
                left=scale * curve.left,
                share=share,
                followed=scale * followed,
            ),
        )

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Statistic:
        survival, size = counts.fitted.survival, counts.fitted.size
        xp = namespace(survival)
        deviance, of_controls = _under_null(counts.fitted, xp.exp(log_ratio))
        estimate = xp.log(xp.log(1 / survival[1]) / xp.log(1 / survival[0]))
        gap = estimate - log_ratio
        root = xp.sign(gap) * xp.sqrt(xp.maximum(deviance, 0.0))

        # As in the cox test, a sixth of the score's skewness takes the root's mean to 0.
        cumulative = xp.clip(of_controls * xp.exp(np.array([0, 1]) * log_ratio), 1e-12, 30.0)
        variances = xp.expm1(cumulative) / (size * cumulative**2)
        alive = xp.exp(-cumulative)
        skewness = (2 * alive - 1) / xp.sqrt(size * alive * (1 - alive))
        shift = (np.array([-1, 1]) * skewness * (variances / variances.sum()) ** 1.5).sum() / 6
        is_apart = xp.isfinite(gap) & (xp.abs(gap) > 1e-4)
        return Statistic(
            xp.where(xp.isinf(estimate), at_extreme(root), root + shift),
            log_estimate=estimate,
            precision=xp.where(is_apart, (root / gap) ** 2, 1 / variances.sum()),
        )

    def at_ratio(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Counts:
        (published, _), (published_size, size) = counts.fitted.survival, counts.fitted.size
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
            "alone, by the signed root of a likelihood ratio (Thomas & Grunkemeier 1975). The "
            f"hazard ratio is that of the cumulative hazards then. This test is {UNPUBLISHED}."
        ]


def _variance_from_median(milestone: Milestone, trial: Cohort, survival: Array) -> Array:
    """Var(log Λ) at a median, from the interval of the median itself.

    That takes the slope of log Λ in log t, which a constant ratio of hazards leaves the same in
    both cohorts. It is estimated as the trial's events within the interval over those that a slope
    of 1 would give, with one event added to each.
    """
    xp, time = namespace(trial.times.value), trial.time
    low, high = milestone.time * np.exp(np.array([-_REACH, _REACH]) * milestone.log_median_se)
    start = low if trial.entry is None else xp.clip(trial.entry, low, high)
    log_time_at_risk = apply_weights(xp.log(xp.clip(time, low, high) / start), trial).sum()
    events = apply_weights(1.0 * (trial.event & (time > low) & (time <= high)), trial).sum()
    cumulative = -xp.log(xp.maximum(survival, 0.5 / len(time)))
    return (milestone.log_median_se * (events + 1) / (cumulative * log_time_at_risk + 1)) ** 2


def _under_null(observed: Proportions, ratio: Scalar) -> tuple[Array, Array]:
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

    def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        of_controls, of_trial = log_survivals(middle)
        too_high = ~(of_trial <= ratio * of_controls)
        return xp.where(too_high, low, middle), xp.where(too_high, middle, high)

    def loglik(added: Scalar) -> Array:
        def of_step(left: Array, at_risk: Array) -> Array:
            left = xp.maximum(left, 0.0)
            return xlogy(left, left) - xlogy(at_risk, at_risk)

        steps = observed.share * of_step(observed.left + added, observed.at_risk + added)
        of_controls = of_step(survivors - ratio * added, controls - ratio * added)
        return of_controls + xp.where(observed.share > 0, steps, 0.0).sum()

    fewest = xp.where(observed.share > 0, observed.left, observed.followed).min()
    bracket = -xp.minimum(fewest, observed.followed), survivors / ratio
    if xp is np:
        for step in range(_HALVINGS):
            bracket = halve(step, bracket)
    else:
        bracket = jax.lax.fori_loop(0, _HALVINGS, halve, bracket)
    return 2 * (loglik(0.0) - loglik(bracket[0])), -log_survivals(bracket[0])[0]
