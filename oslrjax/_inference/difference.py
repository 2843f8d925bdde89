"""The difference between a trial's survival or restricted mean and a reference's, with few events.

Each side has an asymmetric interval of its own: Jeffreys' for a Kaplan-Meier curve, and the delta
method's on an unbounded scale for a fitted one. Zou & Donner (2008) combine them. The test of a
restricted mean inverts that interval, so the two always agree. With covariates both are somewhat
conservative, as the trial's variance includes that of its mix of patients.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._data import TIE_TOLERANCE, apply_variance_weights, apply_weights, at_risk
from .._protocol import StudyEffect
from .._runtime import Array, Scalar, mark_varying_like, namespace, special_functions
from .._special import log_betainc
from .survival_curves import ObservedCurve, PointEstimate, Quantity, Triple

# The mean and the mean square of the share of an area that one more event would cost a patient,
# for the lower and the upper limit. For the lower it comes early, at an eighth of the horizon on
# average, as few events seldom show how much an early one costs. For the upper its time is uniform.
_COST, _SQUARED_COST = np.array([7 / 8, 1 / 2]), np.array([7 / 9, 1 / 3])
_BISECTIONS = 10
# Beyond this normal score, a tail underflows.
_LARGEST_SCORE = 37.0


class Jeffreys(NamedTuple):
    """Jeffreys' interval for a proportion, extended to censoring and areas by its two moments.

    Half a patient with an event and half of one without are added. The limits are then quantiles of
    the beta law with that mean and variance, for where the value lies between `least` and `most`.

    Attributes:
        alive, lost: The beta law's two shapes, each for the lower and the upper limit; shape (2,).
    """

    value: Array
    least: Scalar
    most: Scalar
    alive: Array
    lost: Array

    @classmethod
    def of(cls, curve: ObservedCurve, quantity: Quantity, t: float, start: float) -> "Jeffreys":
        return cls.of_area(curve, t, start) if quantity == "area" else cls.of_survival(curve, t)

    @classmethod
    def of_survival(cls, curve: ObservedCurve, t: float) -> "Jeffreys":
        """As for a binomial proportion of the size that Greenwood's variance implies."""
        estimate = curve.survival(t)
        survival = estimate.value
        sizes = np.full(2, _peto_size(curve, t))
        if estimate.variance > 0:
            # Greenwood's variance does not grow as patients are censored after the last event. The
            # lower limit allows for them, as Dorey & Korn (1987) do.
            has_event = (curve.events > 0) & (curve.time <= t * (1 + TIE_TOLERANCE))
            at_risk_now = at_risk(curve.cohort, np.array([t * (1 - TIE_TOLERANCE)]))[0]
            still_followed = min(at_risk_now / curve.left[has_event][-1], 1.0)
            sizes = survival * (1 - survival) / estimate.variance * np.array([still_followed, 1])
        alive, lost = sizes * survival + 0.5, sizes * (1 - survival) + 0.5
        return cls(survival, least=0.0, most=1.0, alive=alive, lost=lost)

    @classmethod
    def of_area(cls, curve: ObservedCurve, t: Scalar, start: Scalar) -> "Jeffreys":
        """On NumPy or in a trace. The curve is that of patients who are alive at `start`."""
        xp, estimate, size = curve.xp, curve.area(t), _peto_size(curve, t)
        least = xp.minimum(start, t)
        lost, variance = (t - estimate.value) / (t - least), estimate.variance / (t - least) ** 2
        # The moments of one patient's lost share, with the two half patients.
        mean = (size * lost + _COST / 2) / (size + 1)
        spread = (size * (lost**2 + size * variance) + _SQUARED_COST / 2) / (size + 1) - mean**2
        count = xp.maximum(mean * (1 - mean) * (size + 2) / spread - 1, 0.5)
        return cls(estimate.value, least=least, most=t, alive=count * (1 - mean), lost=count * mean)

    def interval(self, z: float) -> Triple:
        """With `z` as the normal score of each limit."""
        from scipy.special import betaincinv, ndtr

        low = betaincinv(self.alive[0], self.lost[0], ndtr(-z))
        high = 1 - betaincinv(self.lost[1], self.alive[1], ndtr(-z))
        value, span = float(self.value), float(self.most - self.least)
        return value, min(self.least + span * low, value), max(self.least + span * high, value)

    def score(self, limit: Array, is_lower: Array) -> Array:
        """The `z` at which `interval` has this lower or upper limit."""
        xp = namespace(limit, self.alive)
        share = xp.clip((limit - self.least) / (self.most - self.least), 1e-15, 1 - 1e-15)
        # The upper tail is the lower one of the share that is lost.
        arguments = xp.where(
            is_lower,
            xp.stack([self.alive[0], self.lost[0], share]),
            xp.stack([self.lost[1], self.alive[1], 1 - share]),
        )
        special = special_functions(arguments)
        # JAX's own has no derivatives in the shapes.
        tail = special.betainc(*arguments) if xp is np else xp.exp(log_betainc(*arguments))
        return -special.ndtri(xp.clip(tail, 1e-300, 1 - 1e-15))


def _peto_size(curve: ObservedCurve, t: Scalar) -> Array:
    """The patients who would give this many at risk without censoring (Peto et al. 1977).

    A curve that has fallen to 0 is judged where it did so, often with one patient at risk.
    """
    xp, cohort = curve.xp, curve.cohort
    just_before, ones = xp.minimum(t, curve.last) * (1 - TIE_TOLERANCE), xp.ones(len(cohort.event))
    followed = at_risk(cohort, xp.reshape(just_before, 1))[0]
    survival = xp.where(curve.time < just_before, curve.steps, 1.0).min()
    total, is_known = apply_weights(ones, cohort).sum(), (followed > 0) & (survival > 0)
    size = xp.minimum(followed / xp.where(is_known, survival, 1.0), total)
    # Sampling weights scale it to their effective sample size.
    return xp.where(is_known, size, total) * total / apply_variance_weights(ones, cohort).sum()


def logit_interval(area: PointEstimate, z: float, effect: StudyEffect, t: float) -> Triple:
    """For a fitted area: symmetric in the logit of its share of `t`, as in `Curve.predict`."""
    from scipy.special import expit

    logit, se = _logit_and_se(area, effect, t)
    low, high = t * expit(logit + effect.t_quantile(z) * se * np.array([-1, 1]))
    return float(area.value), float(low), float(high)


def _logit(share: Array) -> Array:
    xp = namespace(share)
    share = xp.clip(share, 1e-300, 1 - 1e-15)
    return xp.log(share) - xp.log1p(-share)


def _logit_and_se(area: PointEstimate, effect: StudyEffect, t: Scalar) -> tuple[Array, Array]:
    xp, logit = namespace(area.value), _logit(area.value / t)
    variance = xp.maximum(area.variance, 0.0) + effect.variance * area.slope**2
    # A known curve keeps a trace of error, so that any distance from it has the largest score.
    return logit, xp.sqrt(variance / t**2 + 1e-80) * (2 + 2 * xp.cosh(logit))


def difference_interval(trial: Triple, reference: Triple) -> Triple:
    """Each limit adds, in quadrature, the two sides' distances to the limits that lead to it."""
    value, low, high = np.array(trial)
    reference_value, reference_low, reference_high = np.array(reference)
    difference = value - reference_value if np.isfinite(value + reference_value) else np.nan
    below = np.hypot(value - low, reference_high - reference_value)
    above = np.hypot(high - value, reference_value - reference_low)
    return difference, difference - below, difference + above


def difference_score(trial: Jeffreys, reference: PointEstimate, effect: StudyEffect) -> Array:
    """The normal score at which the interval of two areas' difference reaches 0, with its sign.

    There the two sides' distances are gap · cos(angle) and gap · sin(angle), and both have the
    same score. The trial's score falls with the angle and the reference's rises, so we bisect.
    It works on NumPy and in a trace, with derivatives.
    """
    xp, gap = namespace(trial.value, reference.value), trial.value - reference.value
    logit, se = _logit_and_se(reference, effect, trial.most)

    def scores(angle: Array) -> Array:
        of_trial = trial.score(trial.value - gap * xp.cos(angle), gap > 0)
        limit = reference.value + gap * xp.sin(angle)
        distance = xp.where(angle > 0, xp.sign(gap) * (_logit(limit / trial.most) - logit), 0.0)
        of_reference = xp.minimum(effect.widen(distance / se, 0.0), _LARGEST_SCORE)
        return xp.stack([of_trial, of_reference])

    def bisect(turn: Scalar, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        """The first two turns evaluate the bracket itself, so that `scores` is compiled once."""
        angles, scores_at_angles = bracket
        angle = xp.where(turn < 2, turn * np.pi / 2, angles.mean())
        new_scores = scores(angle)
        is_replaced = np.arange(2) == xp.where(turn < 2, turn, new_scores[1] > new_scores[0])
        return (
            xp.where(is_replaced, angle, angles),
            xp.where(is_replaced[:, None], new_scores, scores_at_angles),
        )

    bracket = xp.zeros(2), xp.zeros((2, 2))
    if xp is np:
        for turn in range(2 + _BISECTIONS):
            bracket = bisect(turn, bracket)
    else:
        start = mark_varying_like(bracket, trial, reference, effect)
        bracket = jax.lax.fori_loop(0, 2 + _BISECTIONS, bisect, start)
    # Where the chords cross. Unlike the angles, that moves with the data, and so has derivatives.
    (trial_left, reference_left), (trial_right, reference_right) = bracket[1]
    excess, shortfall = trial_left - reference_left, reference_right - trial_right
    share = xp.clip(excess / xp.maximum(excess + shortfall, 1e-100), 0.0, 1.0)
    return xp.sign(gap) * (reference_left + share * (reference_right - reference_left))
