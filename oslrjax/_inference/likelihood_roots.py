"""Signed roots of likelihood ratios, which are nearer to normal than the paper's Z with few events.

The reference is taken as a count of m = 1 / v control events, where v = Var(E) / E². The trial's O
and that count are then two Poisson counts, whose likelihood ratio has the signed root

    r = ± √(2 O log(O / E) − 2 (O + m) log((O + m) / (E + m))).

Barndorff-Nielsen's (1986) r* = r + log(u / r) / r refines it, with u from Severini's (1999)
empirical covariances. No constant in either was tuned to any simulation.
"""

from typing import NamedTuple

from .._runtime import Array, Scalar, namespace, special_functions
from .counts import Counts, log1p_over
from .statistic import Statistic

# log(u / r) / r is 0/0 at r = 0. Within this many standard errors of that, it is taken from the
# edge of the band.
NEAR_ZERO = 0.01
# A root says nothing of the precision if the estimate is this close to the hypothesis.
_SAME_LOG_RATIO = 1e-4


class PoissonCounts(NamedTuple):
    """O, E and the reference's relative variance v."""

    observed: Array
    expected: Array
    relative_variance: Array

    @classmethod
    def of(cls, counts: Counts) -> "PoissonCounts":
        """Counts with sampling weights are scaled until their variance is their mean."""
        scale = counts.expected[0] / counts.by_exposure[0, 0]
        return cls(scale * counts.observed[0], scale * counts.expected[0], counts.relative_variance)


def signed_root(observed: Array, expected: Array, v: Array) -> Array:
    """r, written so that it holds at v = 0, where the curve is known."""
    xp = namespace(observed, expected)

    def of_both_cohorts(count: Array) -> Array:
        return (1 + v * observed) * count * log1p_over(v * count)

    of_trial = observed * xp.log(xp.where(observed > 0, observed, 1.0) / expected)
    deviance = 2 * (of_trial - of_both_cohorts(observed) + of_both_cohorts(expected))
    return xp.sign(observed - expected) * xp.sqrt(xp.maximum(deviance, 0.0))


def _mid_p_score(log_probability: Array) -> Array:
    """The normal score of the mid-p of the lowest possible outcome: half its own probability."""
    xp = namespace(log_probability)
    return special_functions(log_probability).ndtri(xp.maximum(xp.exp(log_probability) / 2, 1e-300))


def score_without_events(expected: Array, v: Array) -> Array:
    """For O = 0, where the likelihood has no maximum to expand about: p = ½ (1 + E / m)^(−m)."""
    return _mid_p_score(-expected * log1p_over(v * expected))


def summarise_root(
    root: Array, shift: Array, log_estimate: Array, log_ratio: Scalar, information: Array
) -> Statistic:
    """The test from a signed `root`, and the `shift` that takes its mean to 0.

    An infinite estimate is the most extreme outcome. The root is then far from normal, but
    exp(−r² / 2) is that outcome's own probability, which gives its mid-p. The precision is the one
    that makes Wald's statistic equal the root, or else the `information`.
    """
    xp, distance = namespace(root, log_estimate), log_estimate - log_ratio
    at_extreme = -xp.sign(root) * _mid_p_score(-(root**2) / 2)
    is_apart = xp.isfinite(distance) & (xp.abs(distance) > _SAME_LOG_RATIO)
    return Statistic(
        z=xp.where(xp.isinf(log_estimate), at_extreme, root + shift),
        log_estimate=log_estimate,
        precision=xp.where(is_apart, (root / distance) ** 2, information),
    )


def r_star(observed: Array, expected: Array, v: Array, spread: Scalar) -> Statistic:
    """r* for two cohorts of censored exponential times. `spread` is as in `Contrast`.

    Severini's covariances then depend only on w₀ = E[δΛ] / E[δ], which is 0 if events are rare and
    1 without censoring. The controls' is taken to be the trial's.
    """
    xp = namespace(observed, expected)
    events = xp.maximum(observed, 1.0)
    w0, se = xp.clip(events * spread, 0.0, 1.0), xp.sqrt(1 / events + v)
    log_ratio = xp.log(events / expected)
    log_ratio = xp.where(log_ratio < 0, -1, 1) * xp.maximum(xp.abs(log_ratio), NEAR_ZERO * se)
    # This is E itself, except near r = 0.
    expected_at_edge = events * xp.exp(-log_ratio)
    # How far the log of the controls' hazard moves between the hypothesis and the estimate.
    pull = xp.log1p(v * events) - xp.log1p(v * expected_at_edge)

    def covariances(change: Array) -> tuple[Array, Array]:
        """Severini's Q and S for each event of a cohort whose log hazard has this `change`."""
        return (1 - w0) * change - w0 * xp.expm1(-change), 1 + w0 * xp.expm1(-change)

    (trial_q, trial_s), (control_q, control_s) = covariances(log_ratio - pull), covariances(-pull)
    u = (trial_q * control_s - control_q * trial_s) / se
    r = signed_root(events, expected_at_edge, v)
    z = signed_root(events, expected, v) + xp.log(u / r) / r
    # Weights can give a part of an event, for which Z lies between those of none and of one.
    z += xp.maximum(1 - observed, 0.0) * (score_without_events(expected, v) - z)
    return Statistic(z, precision=(r / log_ratio) ** 2)


def r_star_from_counts(null: Counts) -> Statistic:
    """`r_star`, with E less the share by which a regression overstates it for new patients.

    With k coefficients and D control events, that is k / D for uncensored exponential times, and 0
    for rare events, which are Poisson counts. Between the two it follows w₀.
    """
    observed, expected, v = PoissonCounts.of(null)
    w0 = namespace(expected).clip(expected * null.spread, 0.0, 1.0)
    return r_star(observed, expected / (1 + w0 * null.overfitting), v, null.spread)
