"""Likelihood roots from counts alone: O against E, with the reference worth 1 / v events."""

import math
from typing import Any

from .._protocol import UNPUBLISHED
from .._runtime import Array, namespace, special_functions
from .._util import Note, caveat
from .counts import Comparison, Counts, log1p_over
from .method import Method, Spec
from .statistic import Statistic

# log(u / r) / r is 0/0 at r = 0, so within this distance it is taken from the distance's edge.
NEAR_ZERO = 0.01
# At a nominal 2.5%.
NORMAL_BOUND, _LIBERAL = 1.959964, 0.03


def as_poisson(counts: Counts) -> tuple[Array, Array, Array]:
    """O, E and v. Counts with sampling weights are scaled until their variance is their mean."""
    scale = counts.expected[0] / counts.by_exposure[0, 0]
    return scale * counts.observed[0], scale * counts.expected[0], counts.relative_variance


def signed_root(observed: Array, expected: Array, v: Array) -> Array:
    xp = namespace(observed, expected)

    def pooled(count: Array) -> Array:
        return (1 + v * observed) * count * log1p_over(v * count)

    own = observed * xp.log(xp.where(observed > 0, observed, 1.0) / expected)
    deviance = 2 * (own - pooled(observed) + pooled(expected))
    return xp.sign(observed - expected) * xp.sqrt(xp.maximum(deviance, 0.0))


def without_events(expected: Array, v: Array) -> Array:
    """The normal score of the mid-p of O = 0, where a likelihood has no maximum to expand about."""
    xp = namespace(expected)
    none = xp.exp(-expected * log1p_over(v * expected))
    return special_functions(expected).ndtri(xp.maximum(none / 2, 1e-300))


def at_extreme(root: Array) -> Array:
    """The normal score of the mid-p of the most extreme outcome, from its likelihood root.

    With no events in a cohort the root is far from normal, but exp(−r² / 2) is that outcome's own
    probability.
    """
    xp = namespace(root)
    half = xp.maximum(xp.exp(-(root**2) / 2) / 2, 1e-300)
    return -xp.sign(root) * special_functions(root).ndtri(half)


def r_star(observed: Array, expected: Array, v: Array, spread: Any) -> Statistic:
    """For two cohorts of censored exponential times. `spread` is as in `Counts`.

    Severini's covariances then depend only on w₀ = E[δΛ] / E[δ], which is 0 if events are rare and
    1 without censoring. The controls' is taken to be the trial's.
    """
    xp = namespace(observed, expected)
    events = xp.maximum(observed, 1.0)
    w0, se = xp.clip(events * spread, 0.0, 1.0), xp.sqrt(1 / events + v)
    gap = xp.log(events / expected)
    gap = xp.where(gap < 0, -1, 1) * xp.maximum(xp.abs(gap), NEAR_ZERO * se)
    edge = events * xp.exp(-gap)
    pooled = xp.log1p(v * events) - xp.log1p(v * edge)
    (q, s), (control_q, control_s) = (
        ((1 - w0) * d - w0 * xp.expm1(-d), 1 + w0 * xp.expm1(-d)) for d in (gap - pooled, -pooled)
    )
    u, r = (q * control_s - control_q * s) / se, signed_root(events, edge, v)
    z = signed_root(events, expected, v) + xp.log(u / r) / r
    # Weights can give a part of an event.
    z += xp.maximum(1 - observed, 0.0) * (without_events(expected, v) - z)
    return Statistic(z, precision=(r / gap) ** 2)


def r_star_of(null: Counts) -> Statistic:
    """`r_star`, with E less the share by which a regression overstates it for new patients.

    With k coefficients and D control events, that is k / D for uncensored exponential times, and 0
    for rare events, which are Poisson counts. Between the two it follows w₀.
    """
    observed, expected, v = as_poisson(null)
    w0 = namespace(expected).clip(expected * null.spread, 0.0, 1.0)
    return r_star(observed, expected / (1 + w0 * null.overfitting), v, null.spread)


class CalibratedFromCounts(Method):
    """What the calibrated test becomes where both cohorts cannot be fitted together."""

    name, title = "calibrated", "calibrated one-sample test (r* from counts)"
    options = {"background"}  # noqa: RUF012

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Statistic:
        return r_star_of(spec.under_null(counts, log_ratio))

    def sentences(self, spec: Spec) -> list[str]:
        return [
            "The trial was tested with Barndorff-Nielsen's modified signed likelihood root r* for "
            "its observed and expected events, with any error in the reference taken as that of a "
            f"count of control events. This test is {UNPUBLISHED}."
        ]


def liberal_caveats(spec: Spec, counts: Counts) -> list[Note]:
    """If the paper's test rejects too often on the side that matters, as r* at its bound shows."""
    if spec.weights or spec.resamples or not spec.correct or counts.effect:
        return []
    observed, expected, v = as_poisson(spec.under_null(counts, math.log(spec.null_ratio)))
    side = {"less": -1, "greater": 1}.get(spec.alternative, 1 if observed > expected else -1)
    half = spec.w * NORMAL_BOUND / 2
    reach = half + side * (half**2 + expected + v * expected**2) ** 0.5
    at_bound = expected + NORMAL_BOUND * reach
    z = r_star(at_bound, expected, v, counts.spread).z
    if not (at_bound >= 0 and (level := special_functions(z).ndtr(-side * z)) > _LIBERAL):
        return []
    worth = f" and a reference worth {1 / v:.3g}" if v > 0 else ""
    text = (
        f"This test is liberal with so few events ({expected:.3g} expected{worth}): at a one-sided "
        f"2.5% it finds a {'higher' if side > 0 else 'lower'} hazard in about {level:.1%} of "
        "trials with no effect. The default test keeps the level."
    )
    return [caveat("liberal", text, level=level, expected=expected)]
