"""The p-value of a trial with several looks at any hazard ratio, by the stage-wise ordering.

A stop for efficacy is more extreme than any later result, and a stop for futility less so. With few
events Z is not normal, so each value of Z is turned into the calibrated test's normal score.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._inference import CalibratedFromCounts, Outcome
from .boundaries import crossings, spending_bounds
from .cox_look import CoxProfile

# From the log of a hazard ratio, or None for the null hypothesis.
OfRatio = Callable[[float | None], float]


def _score(look: Outcome | CoxProfile, z: float | None = None) -> OfRatio:
    """The normal score of the look's own outcome, or of the events that would give this Z."""
    from scipy.optimize import brentq

    if isinstance(look, CoxProfile):
        return look.score(z)

    def with_events(observed: float) -> Outcome:
        counted = np.full((1, 1), observed)
        return look._replace(counts=look.counts._replace(observed=counted[0], by_events=counted))

    def excess(observed: float) -> float:
        return float(with_events(observed).test().z - z)

    own = look
    if z is not None:
        if math.isinf(z):
            return lambda _: z
        most = 1e4 * (look.counts.expected[0] + 1)
        if excess(1e-12) > 0 or excess(most) < 0:
            return lambda _: -math.copysign(math.inf, excess(most))
        own = with_events(brentq(excess, 1e-12, most))
    own = own._replace(spec=own.spec.replace(method=CalibratedFromCounts()))
    return lambda log_ratio: float(own.test(log_ratio).z)


def _shift(score: OfRatio, to: float) -> float:
    """What makes a bound's p-value the level that it spends, so that p and decision agree."""
    return gap if math.isfinite(gap := to - score(None)) else 0.0


class Stage(NamedTuple):
    """A look as its p-value needs it."""

    outcome: Outcome | CoxProfile
    statistic: float
    # The true level that the bounds so far were planned to have.
    spent: float
    efficacy: float
    # Infinite unless the level relies on it.
    futility: float


def stagewise(stages: list[Stage], correlation: np.ndarray, is_final: bool) -> OfRatio:
    from scipy.special import ndtri

    efficacy = [_score(own.outcome, own.efficacy) for own in stages]
    futility = [_score(own.outcome, own.futility) for own in stages[:-1]]
    last, exact = stages[-1], []  # type: ignore[var-annotated]
    relied_on = [max(own(None), ndtri(min(1.5 * last.spent, 1))) for own in futility]
    for k, score in enumerate(efficacy):
        spent = [own.spent for own in stages[: k + 1]]
        reachable = math.isfinite(score(None))
        exact = (
            spending_bounds(spent, correlation, exact, relied_on)
            if reachable
            else [*exact, score(None)]
        )
    *shifts, shift = map(_shift, efficacy, exact)
    shift = shift if is_final or last.statistic <= last.efficacy else 0.0
    own = _score(last.outcome)

    def pvalue(at: float | None) -> float:
        below = [
            *(score(at) + x for score, x in zip(efficacy, shifts, strict=False)),
            own(at) + shift,
        ]
        return min(crossings(below, [score(at) for score in futility], correlation).sum(), 1.0)

    return functools.cache(pvalue)


def ratio_with(pvalue: OfRatio, value: float) -> float:
    """The hazard ratio at which the p-value, which falls as the ratio grows, has this value."""
    from scipy.optimize import brentq
    from scipy.special import ndtri

    if pvalue(-30) <= value + 1e-9 or pvalue(30) >= value:
        return 0.0 if pvalue(30) < value else math.inf

    def excess(at: float) -> float:
        return ndtri(np.clip(pvalue(at), 1e-300, 1 - 1e-15)) - ndtri(value)

    ends = (-2, 2) if excess(-2) > 0 > excess(2) else (-30, 30)
    return math.exp(brentq(excess, *ends, xtol=1e-8))
