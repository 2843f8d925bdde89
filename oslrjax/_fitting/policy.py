"""The search for the maximum, which a single fit, a batch and `oj.core` all follow.

It decides where to climb from and what each end is. How a climb is computed is left to the
`Likelihoods`. Every array has an axis for the cohorts first, and `control` makes the same lines run
on NumPy or within a trace, where the family's Hessian then appears only once.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._optimize import (
    WIDE_VALLEY,
    Shape,
    Solution,
    along_valley,
    at_slots,
    diagnose,
    holding,
    is_clear,
    negligible,
    on_host,
    only,
    repeat,
    select,
    stops,
)
from .._runtime import Array, namespace
from .kinks import Kinks, climb_pieces
from .likelihoods import Likelihoods
from .starts import EXTRA_STARTS, Starts


class Reason(enum.IntEnum):
    """Where a search ended. Up to `DECREASING` there is an estimate.

    `KINK`: the likelihood jumps, bends or ends in a parameter that moves a cut. `BOUNDARY`: a
    parameter ran to its limit, or no longer matters. `RIDGE`: several did so together.
    `DECREASING`: at every maximum the cumulative hazard falls somewhere, or is no curve for some
    patients. `NOT_A_CURVE`: at every maximum it is negative or does not start from 0.

    >>> oj.fit(oj.families.exponential, [2, 3, 5], [1, 1, 0]).reason
    <Reason.REGULAR: 0>
    """

    REGULAR = 0
    KINK = 1
    BOUNDARY = 2
    RIDGE = 3
    DECREASING = 4
    NOT_A_CURVE = 5
    NO_MAXIMUM = 6
    NO_LIKELIHOOD = 7
    INVALID_DATA = 8


def has_estimate(reason: Array) -> Array:
    return reason <= Reason.DECREASING.value


class Found(NamedTuple):
    start: Array
    at: Solution
    shape: Shape
    reason: Array
    # Whether the likelihood still rose, ever more slowly, along a ridge.
    rising: Array
    held: Array

    @property
    def regular(self) -> Array:
        """Whether it is a valid curve and a maximum at which every parameter matters."""
        return self.reason <= Reason.KINK.value

    @property
    def valid(self) -> Array:
        return self.reason <= Reason.RIDGE.value


class _Search(NamedTuple):
    best: Found
    # The log-likelihoods of the highest end of all, and of the best maximum that was beaten.
    highest: Array
    rival: Array
    stage: Array
    escapes: Array
    # By slot: where its climb first began, where it goes on from, and whether it does.
    origins: Array
    starts: Array
    queued: Array


# The stages: the first starts, more if those leave doubt, more again if they found no valid
# maximum, and then starts along a wide valley.
_DOUBT, _FAILURE, _VALLEY, _DONE = 1, 2, 3, 4


def nothing_found(start: Array) -> Found:
    xp = namespace(start)
    vector = xp.zeros_like(start)
    matrix, flags, number = vector[..., None] + vector[:, None], vector > 0, vector[:, 0]
    count, far = number.astype(np.int32), number + np.inf
    at = Solution(start, -far, vector, matrix, number > 0, count, far, far)
    shape = Shape(matrix, matrix, flags, vector, flags, vector + np.nan)
    return Found(start, at, shape, count + Reason.NO_LIKELIHOOD.value, number > 0, flags)


def judged(cohorts: Likelihoods, at: Solution, maximum: Array, level: Array, held: Array) -> Found:
    """What these ends of climbs are. A plateau is no maximum, and has an escape."""
    xp = namespace(level)
    if cohorts.model.breakpoint_elements:
        found = holding(held.T, cohorts.events, at.loglik, at.score.T, -at.information.T)
        at = at._replace(score=found[1].T, information=-found[2].T)
    shape = diagnose(cohorts, at, level, held)
    inert, ridge = shape.inert.any(axis=1), shape.ridge.any(axis=1)
    found = level & (maximum | inert | ridge) & xp.isnan(shape.escape).any(axis=1)
    falls, broken = cohorts.defects(at.theta, found)
    reason = xp.zeros(found.shape, np.int32)
    signs = (held.any(axis=1), inert, ridge, falls, broken, ~found)
    for code, sign in enumerate(signs, Reason.KINK):
        reason = xp.where(sign, code, reason)
    return Found(at.theta, at, shape, reason, ~maximum, held)


def search_all(
    cohorts: Likelihoods, starts: Starts, wanted: Array, kinks: Kinks
) -> tuple[Found, Array]:
    """Each cohort's best maximum, and the log-likelihood of its next best."""
    xp, first = namespace(wanted), starts.first
    count, size = first.shape[1:]
    width = max(count, EXTRA_STARTS)
    # Newton steps do not see a jump, so where there are any, only the pieces are searched.
    free = (np.arange(width) < count) & (not kinks.jumps)
    origins = begin = first[:, np.arange(width) % count]
    held = np.zeros((width, size), bool)
    if kinks.elements:
        some = first[:, : min(len(kinks.elements), 2)]
        ends = climb_pieces(cohorts, kinks, some, wanted, held[0])
        # A maximum can also lie inside a piece, so each goes on both free and held.
        origins = xp.concatenate([origins, some, some], axis=1)
        begin = xp.concatenate([begin, ends, ends], axis=1)
        inside = np.zeros(ends.shape[1:], bool)
        held = np.vstack([held, inside, inside | kinks.mask(size)])
        free = np.append(free, np.ones(len(held) - width, bool))
    # Inside a piece the likelihood is regular if it only ends, and not if it jumps or bends.
    counted_held = xp.asarray(held | kinks._replace(edges=frozenset()).mask(size))
    later = functools.cache(starts.later)
    if not on_host(wanted):
        later()

    def advance(state: _Search) -> _Search:
        queued = state.queued & xp.isfinite(state.starts).all(axis=-1)
        ends = cohorts.climb(state.starts, queued, held if kinks.elements else None)
        state = _absorb(cohorts, state, ends, counted_held)
        return _propose(cohorts, state, later, count > 1 and not kinks.elements, bool(kinks.jumps))

    nothing = nothing_found(first[:, 0])
    lowest, stage = nothing.at.loglik, xp.where(wanted, 0, _DONE)
    state = _Search(
        nothing, lowest, lowest, stage, 0 * stage, origins, begin, wanted[:, None] & free
    )
    state = repeat(lambda own: own.stage < _DONE, advance, state, cohorts.events + first[:, 0, 0])
    stalled = (state.best.reason == Reason.NO_LIKELIHOOD.value) & (state.highest > -np.inf)
    best = state.best._replace(reason=xp.where(stalled, Reason.NO_MAXIMUM.value, state.best.reason))
    return _among_kinks(cohorts, kinks, best) if kinks.elements else best, state.rival


def _absorb(cohorts: Likelihoods, state: _Search, ends: Solution, held: Array) -> _Search:
    """Judge these ends from the highest down, and queue the escapes from any plateaus."""
    xp, slots = namespace(held), np.arange(len(held))
    tie = negligible(cohorts.events) / 10
    (maximum, level), clear = stops(cohorts, ends), is_clear(cohorts, ends)

    def worth_judging(pending: Array, best: Found) -> Array:
        gap = ends.loglik - best.at.loglik[:, None]
        # A lower end matters only if it may be a plateau. Among equal maxima the first wins, so
        # that rounding does not choose between mirror images.
        beaten = (xp.abs(gap) <= tie[:, None]) | (clear & (gap < 0) & ~best.rising[:, None])
        return pending & ~(beaten & best.valid[:, None])

    def judge(carried: tuple[_Search, Array]) -> tuple[_Search, Array]:
        state, pending = carried
        best, wanted = state.best, xp.any(pending, axis=1)
        heights = xp.where(pending, ends.loglik, -np.inf)
        slot = (heights >= (heights.max(axis=1) - tie)[:, None]).argmax(axis=1)
        start, at, is_maximum = at_slots((state.origins, ends, maximum), slot)
        new = only(wanted, judged, (cohorts, at, is_maximum, wanted, held[slot]), best)
        new, here = new._replace(start=start), wanted[:, None] & (slots == slot[:, None])
        plateau = here & ~xp.isnan(new.shape.escape).any(axis=1, keepdims=True)
        # A limit at a valley's end is only reported; the regular maximum stays the estimate.
        counts = wanted & xp.where(
            state.stage == _VALLEY, new.regular, new.reason < Reason.NO_MAXIMUM.value
        )
        better = counts & _is_better(new, best, tie)
        loser = xp.where(better & best.valid & ~best.rising, best.at.loglik, -np.inf)
        loser = xp.where(counts & ~better & new.valid & ~new.rising, at.loglik, loser)
        state = state._replace(
            best=select(better, new, best),
            rival=xp.maximum(state.rival, loser),
            starts=xp.where(plateau[..., None], new.shape.escape[:, None], state.starts),
            queued=state.queued | plateau,
        )
        alike = counts[:, None] & (xp.abs(ends.loglik - at.loglik[:, None]) <= tie[:, None])
        return state, worth_judging(pending & ~here & ~alike, state.best)

    state = state._replace(
        highest=xp.maximum(state.highest, ends.loglik.max(axis=1)), queued=xp.zeros_like(level)
    )
    initial = state, worth_judging(level, state.best)
    state = repeat(lambda own: own[1], judge, initial, ends.loglik)[0]
    lower = clear & (ends.loglik < (state.best.at.loglik - tie)[:, None])
    rival = xp.maximum(state.rival, xp.where(lower, ends.loglik, -np.inf).max(axis=1))
    return state._replace(rival=rival)


def _is_better(new: Found, old: Found, tie: Array) -> Array:
    """A valid curve comes first, and then the height; but a rising ridge never beats a peak."""
    xp = namespace(tie)
    higher = (new.at.loglik > old.at.loglik + tie) | (new.regular & old.rising)
    return xp.where(new.valid == old.valid, higher & ~(new.rising & old.regular), new.valid)


def _propose(
    cohorts: Likelihoods, state: _Search, later: Callable[[], Array], valleys: bool, jumps: bool
) -> _Search:
    """Move each cohort that has no escapes left to the next stage that it needs."""
    xp, best, slots = namespace(state.stage), state.best, np.arange(state.queued.shape[1])
    escaping = state.queued.any(axis=1) & (state.escapes <= len(cohorts.real))
    settled = best.regular & (best.at.loglik >= state.highest - negligible(cohorts.events) / 10)
    stage = xp.where((state.stage < _FAILURE) & ~best.valid, _FAILURE, _DONE)
    stage = xp.where((state.stage < _DOUBT) & ~(best.valid if jumps else settled), _DOUBT, stage)
    stage = xp.where(escaping, state.stage, stage)
    starts, queued = state.starts, state.queued & escaping[:, None]
    more = ~escaping & (stage < _DONE)
    if not on_host(more) or more.any():
        turns = (xp.minimum(stage, _FAILURE)[:, None] - 1) * EXTRA_STARTS + slots % EXTRA_STARTS
        starts = select(more, at_slots(later(), turns), starts)
        queued |= more[:, None] & (slots < EXTRA_STARTS)
    if valleys:
        wide = (stage == _DONE) & (state.stage < _VALLEY) & best.regular
        wide &= best.at.spread > WIDE_VALLEY / 2
        arguments = cohorts, best.at, best.shape.covariance
        far, wide = only(wide, along_valley, arguments, (starts[:, :4], wide))
        stage, starts = xp.where(wide, _VALLEY, stage), select(wide, far[:, slots % 4], starts)
        queued |= wide[:, None] & (slots < 4)
    return state._replace(
        stage=stage,
        escapes=xp.where(escaping, state.escapes + 1, 0),
        origins=select(escaping, state.origins, starts),
        starts=starts,
        queued=queued,
    )


def _among_kinks(cohorts: Likelihoods, kinks: Kinks, found: Found) -> Found:
    """With the covariance that is right where second derivatives are not.

    A cut in the hazard is found at the rate n and not √n, so it counts as known. Across bends the
    information is the outer product of the scores, as the Hessian misses what happens at each.
    """
    xp, size = namespace(found.held), len(cohorts.real)
    covariance, information = found.shape.covariance, found.at.information
    known = found.held & ~Kinks(bends=kinks.bends).mask(size)
    free = ~(known | found.shape.inert)
    free = free[:, :, None] & free[:, None, :]
    if kinks.bends:
        usable = found.reason < Reason.NO_MAXIMUM.value
        information = cohorts.outer_scores(found.at.theta, usable)
        information = xp.where(free & xp.isfinite(information), information, 0.0)
        diagonal = information.diagonal(0, 1, 2)
        scale = xp.where(diagonal > 0, diagonal, 1.0) ** -0.5
        scales = scale[:, :, None] * scale[:, None, :]
        covariance = xp.linalg.pinv(information * scales, rtol=1e-11, hermitian=True) * scales
    return found._replace(
        at=found.at._replace(information=information),
        shape=found.shape._replace(covariance=covariance * free),
        held=known,
    )
