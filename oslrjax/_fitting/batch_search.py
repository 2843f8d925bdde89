"""`search` for a batch of cohorts: each stage is one compiled climb, for those that need it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._runtime.arrays import Array, T, namespace, pad_rows
from .cohorts import Cohorts
from .data import take
from .diagnosis import FEW_EVALUATIONS, WEAK, WIDE_VALLEY, along_valley, diagnose, is_maximum, units
from .lanes import Climb, select
from .newton import MAX_EVALUATIONS, Solution
from .problem import capacity

# A rival start is followed for this many evaluations, or to this Newton decrement, before it must
# be higher than the first.
_TRIAL = (12, 0.1)


class Estimates(NamedTuple):
    theta: Array
    covariance: Array
    undetermined: Array
    # NaN where no maximum was found.
    loglik: Array


class _Best(NamedTuple):
    at: Solution
    estimates: Estimates
    # Whether it is a maximum at which every parameter matters.
    regular: Array


def search_quickly(cohorts: Cohorts, first: Array, others: np.ndarray, wanted: Array) -> Estimates:
    """From each cohort's `first` start, and from the `others` only where that leaves doubt."""
    xp = namespace(first)
    at, covariance = found = cohorts.climb(first, wanted, MAX_EVALUATIONS)
    clear = _spread(cohorts, found) < (WIDE_VALLEY if cohorts.start_count > 1 else np.inf)
    clear &= (at.evaluations <= FEW_EVALUATIONS) | (not cohorts.real.any())
    loglik = xp.where(clear, at.loglik, np.nan)
    estimates = Estimates(at.theta, covariance, xp.zeros_like(covariance), loglik)

    def shared(some: Cohorts) -> Array:
        return xp.broadcast_to(others, (len(some.members), *others.shape))

    def with_rivals(some: Cohorts, own: Climb) -> Estimates:
        everyone = xp.ones(len(some.members), bool)
        best = _finish(some, own, everyone)
        if (rivals := shared(some)[:, : cohorts.start_count - 1]).size:
            ends = some.climb(rivals, xp.ones(rivals.shape[:2], bool), *_TRIAL).solution
            top = np.arange(len(rivals)), ends.loglik.argmax(axis=1)
            best = _improved(
                some, best, ends.theta[top][:, None], ends.loglik[top] > best.at.loglik + 1e-5
            )
        return best.estimates

    def afresh(some: Cohorts, _: Climb) -> Estimates:
        return search_thoroughly(some, shared(some), xp.ones(len(some.members), bool))

    for stage in (with_rivals, afresh):
        if (unsettled := wanted & xp.isnan(estimates.loglik)).any():
            estimates = _for_some(stage, cohorts, found, unsettled, estimates)
    return estimates


def search_thoroughly(cohorts: Cohorts, starts: Array, wanted: Array) -> Estimates:
    """From each cohort's own sequence of starts, as a single fit does."""
    count = cohorts.start_count
    best = _finish(cohorts, cohorts.climb(starts[:, 0], wanted, MAX_EVALUATIONS), wanted)
    best = _improved(cohorts, best, starts[:, 1:count], wanted)
    best = _improved(cohorts, best, starts[:, count:], wanted & ~best.regular)
    if count > 1:
        far, wide = along_valley(cohorts, best.at, best.estimates.covariance)
        best = _improved(cohorts, best, far, wide & best.regular, regular_only=True)
    return best.estimates


def _for_some(
    stage: Callable[[Cohorts, Climb], T], cohorts: Cohorts, found: Climb, wanted: Array, old: T
) -> T:
    """`old`, with what `stage` gives for the `wanted` cohorts, gathered in a batch of their own."""
    chosen, source = np.flatnonzero(np.asarray(wanted)), np.arange(len(wanted))
    # On an accelerator each shape compiles, so there are only a few.
    some = pad_rows(chosen, capacity(len(chosen), 16)) if cohorts.accelerated else chosen
    new = stage(cohorts.among(some), take(found, some))
    source[chosen] = len(source) + np.arange(len(chosen))
    return jax.tree.map(lambda *both: namespace(wanted).concatenate(both)[source], old, new)


def _spread(cohorts: Cohorts, found: Climb) -> Array:
    """No direction has a larger variance, on the parameters' common scale. NaN unless regular."""
    at, covariance = found
    spread = (covariance.diagonal(0, -2, -1) / units(cohorts, at) ** 2).sum(axis=-1)
    regular = at.converged & (spread * cohorts.events < 1 / WEAK)
    return namespace(spread).where(regular, spread, np.nan)


def _improved(
    cohorts: Cohorts, best: _Best, starts: Array, wanted: Array, regular_only: bool = False
) -> _Best:
    """`best`, or any higher maximum that these starts lead to."""
    if not (starts.size and wanted.any()):
        return best
    ends = cohorts.climb(starts, wanted[:, None] & np.ones(starts.shape[1], bool), MAX_EVALUATIONS)
    for turn in range(starts.shape[1]):
        rival = _finish(cohorts, take(ends, np.s_[:, turn]), wanted)
        usable = (
            rival.regular if regular_only else namespace(wanted).isfinite(rival.estimates.loglik)
        )
        # Among equal maxima the first wins, so that rounding does not choose between mirror images.
        best = select(usable & ~(rival.at.loglik <= best.estimates.loglik + 1e-7), rival, best)
    return best


def _finish(cohorts: Cohorts, found: Climb, wanted: Array) -> _Best:
    """Diagnose these ends of climbs, and climb on from any that is only a plateau."""
    xp, best = namespace(wanted), None
    for _ in range(len(cohorts.real) + 2):
        at = found.solution
        # A weak curvature means something only where the slope is as small as a single fit's.
        if (weak := wanted & at.converged & xp.isnan(_spread(cohorts, found))).any():
            closer = cohorts.climb(at.theta, weak, MAX_EVALUATIONS, 1e-18).solution
            at = select(weak, closer._replace(evaluations=at.evaluations + closer.evaluations), at)
        maximum = wanted & is_maximum(cohorts, at)
        shape = diagnose(cohorts, at, maximum)
        plateau = maximum & ~xp.isnan(shape.escape).any(axis=-1)
        loglik = xp.where(maximum & ~plateau, at.loglik, np.nan)
        estimates = Estimates(at.theta, shape.covariance, shape.undetermined, loglik)
        own = _Best(at, estimates, xp.isfinite(loglik) & ~(shape.inert | shape.ridge).any(axis=-1))
        best = own if best is None else select(wanted, own, best)
        if not plateau.any():
            break
        found, wanted = cohorts.climb(shape.escape, plateau, MAX_EVALUATIONS), plateau
    assert best is not None
    return best
