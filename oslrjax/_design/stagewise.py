"""The p-value of a two-stage trial at any hazard ratio, by the stage-wise ordering.

A stop for efficacy is more extreme than any final result, and a stop for futility less so. With few
events Z is not normal, so each value of Z is turned into the calibrated test's normal score.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._inference.outcome import Outcome
from .._inference.poisson import CalibratedFromCounts
from .boundaries import final_bound, rejection
from .search import Rules

# From the log of a hazard ratio, or None for the null hypothesis.
OfRatio = Callable[[float | None], float]


class Spending(NamedTuple):
    """The true levels that the bounds were planned to have: in all, and at the interim."""

    alpha: float
    efficacy_alpha: float


def _score(look: Outcome, z: float | None = None) -> OfRatio:
    """The normal score of the look's own outcome, or of the events that would give this Z."""
    from scipy.optimize import brentq

    def with_events(observed: float) -> Outcome:
        counted = np.full((1, 1), observed)
        return look._replace(counts=look.counts._replace(observed=counted[0], by_events=counted))

    def excess(observed: float) -> float:
        return float(with_events(observed).tested().z - z)

    own = look
    if z is not None:
        most = 1e4 * (look.counts.expected[0] + 1)
        if excess(1e-12) > 0 or excess(most) < 0:
            return lambda _: -math.copysign(math.inf, excess(most))
        own = with_events(brentq(excess, 1e-12, most))
    own = own._replace(spec=own.spec.replace(method=CalibratedFromCounts()))
    return lambda log_ratio: float(own.tested(log_ratio).z)


def _shift(score: OfRatio, to: float) -> float:
    """What makes a bound's p-value the level that it spends, so that p and decision agree."""
    return gap if math.isfinite(gap := to - score(None)) else 0.0


def stagewise(
    rules: Rules, spending: Spending, early: Outcome, late: Outcome | None, correlation: float
) -> OfRatio:
    from scipy.special import ndtr, ndtri

    efficacy, futility = (_score(early, z) for z in (rules.efficacy, rules.relied_on))
    first = _shift(efficacy, ndtri(spending.efficacy_alpha))
    if late is None:
        own, shift = _score(early), first * (early.tested().z <= rules.efficacy)
        return lambda log_ratio: ndtr(own(log_ratio) + shift)
    at_null = efficacy(None) + first, max(futility(None), ndtri(1.5 * spending.alpha))
    exact = final_bound(spending.alpha, *at_null, correlation)
    own, last = _score(late), _shift(_score(late, rules.final(correlation)), exact)
    return lambda at: rejection(efficacy(at) + first, futility(at), own(at) + last, correlation)


def ratio_with(pvalue: OfRatio, value: float) -> float:
    """The hazard ratio at which the p-value, which falls as the ratio grows, has this value."""
    from scipy.optimize import brentq

    if pvalue(-30) <= value + 1e-9 or pvalue(30) >= value:
        return 0.0 if pvalue(30) < value else math.inf
    return math.exp(brentq(lambda at: pvalue(at) - value, -30, 30, xtol=1e-10))
