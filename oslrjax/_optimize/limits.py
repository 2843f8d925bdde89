"""Ending a run that follows a ridge until floating-point arithmetic gives out.

A likelihood often rises towards a limit at infinity. On the way, a formula can overflow or lose its
digits to cancellation long before the likelihood is flat, and rounding noise can then pass for a
further rise. Such a run is stopped at the last point that can be trusted:

1. `is_noisy` compares the log-likelihood with its own derivatives, which noise does not follow.
2. `retreat` moves a noisy or stalled run part of the way back to its start, and pins the parameter
   that ran furthest. The others are then fitted again, and this is repeated if need be.
3. `is_near_limit` accepts the result if the likelihood has little more to gain. One that grows
   without bound, as it does towards a spike, is told apart by its slope and by `is_degenerate`.
4. `describe_limit` reports the pinned parameter as on a boundary or a ridge, and as known.

Solutions here have shape (n, k, ...), for k runs of each of n problems, unless said otherwise.
"""

import numpy as np

from .._runtime import Array, Scalar, namespace
from .control_flow import compute_if_any
from .diagnosis import Geometry, negligible_change, parameter_units
from .newton import WEAK_CURVATURE
from .objective import Objective, Solution

# Distances from a run's start, in the parameters' units.
_NEAR, _FAR, _VERY_FAR = 0.5, 3.0, 20.0
# The shares of the way from its start that a run keeps. Overflow sets in at once, so a first short
# retreat is usually enough, while noise grows gradually. The long one is for a run that is very
# far.
_SHORT_RETREAT, _RETREAT, _LONG_RETREAT = 0.95, 0.85, 0.7
# A parameter is slow if it went under this share of the way that the furthest did. It may change as
# the log of the others' distances, times one of these.
_SLOW_SHARE, _LOG_SLOPES = 0.4, np.array([2, 1, 0.5, 0])
# The move by which noise is measured, in standard errors. Its cubic term is near 1e-8.
_NOISE_STEP = 0.003
# A move ten times as long costs 4.5e-4, and this is the error that is allowed in that.
_CURVATURE_ERROR = 1e-5
# How many times its expectation a curvature may be, before it rests on single observations.
_DEGENERATE_CURVATURE = 10


def _curvatures(solutions: Solution) -> Array:
    return solutions.information.diagonal(0, -2, -1)


def _units(objective: Objective, solutions: Solution) -> Array:
    return parameter_units(solutions, objective.is_real, objective.sample_size[:, None])


def is_noisy(
    objective: Objective, solutions: Solution, wanted: Array, sharpness: Scalar = 1.0
) -> Array:
    """Whether rounding has spoilt the log-likelihood or its derivatives, at each solution.

    After a move δ that is far too short for third derivatives to matter, ℓ(θ ± δ) − ℓ(θ) must be
    ±gᵀδ − δᵀJδ / 2. What it lacks is noise. Just short of overflow, J can also be wrong where ℓ
    is right. That shows in the mean of two longer moves, in which the third derivatives cancel.
    A move that itself overflows says nothing. Given the `sharpness` of an edge, the moves keep
    within its width.
    """
    xp, size = namespace(wanted), solutions.theta.shape[-1]
    dtype = solutions.theta.dtype

    def measure() -> Array:
        widths = xp.abs(_curvatures(solutions) * sharpness) ** -0.5
        lengths = xp.minimum(widths, _units(objective, solutions))
        # Uneven factors keep the move off any direction in which errors would cancel.
        factors = (-1) ** np.arange(size) * np.linspace(1, 0.6, size)
        move = _NOISE_STEP * lengths * factors.astype(dtype)
        multiples = np.array([0, 1, -1, 10, -10], dtype)
        points = solutions.theta[:, :, None] + multiples[:, None] * move[:, :, None]
        logliks = objective.logliks(points, wanted[..., None] & np.ones(len(multiples), bool))
        linear = (solutions.score * move).sum(axis=-1, keepdims=True)
        terms = move[..., None] * solutions.information * move[..., None, :]
        quadratic = terms.sum(axis=(-2, -1))[..., None] / 2
        errors = logliks - logliks[..., :1] - (multiples * linear - multiples**2 * quadratic)
        short_error = xp.abs(errors[..., 1:3]).max(axis=-1)
        long_error = xp.abs(errors[..., 3:].mean(axis=-1))
        rounding = 32 * np.finfo(dtype).eps * xp.abs(solutions.loglik)
        allowed = 3 * negligible_change(objective.sample_size)[:, None] + rounding
        is_off = (short_error > allowed) & xp.isfinite(short_error)
        is_off |= (long_error > allowed + _CURVATURE_ERROR) & xp.isfinite(long_error)
        return wanted & is_off

    return compute_if_any(wanted, measure, wanted)


def measure_sharpness(objective: Objective, solutions: Solution, wanted: Array) -> Array:
    """Each parameter's curvature over what a regular model would have, or 1 if it is no greater.

    In a regular model the information is about the sum of the observations' squared scores (White,
    1982). A feature that clings to one observation has a far greater curvature than that.
    """
    xp, curvatures = namespace(wanted), _curvatures(solutions)
    # A small curvature is no sign of one, however small the scores are.
    least = xp.where(objective.is_real, 0.0, objective.sample_size[:, None, None])
    is_large = (curvatures > _DEGENERATE_CURVATURE * least) & (curvatures * solutions.theta**2 > 1)
    suspect = wanted[..., None] & is_large

    def compare() -> Array:
        products = objective.score_products(solutions.theta, suspect.any(axis=-1))
        ratios = curvatures / (products.diagonal(0, -2, -1) + least)
        return xp.where(suspect & ~(ratios < 1), ratios, 1.0)

    return compute_if_any(suspect, compare, xp.ones_like(curvatures))


def is_degenerate(sharpness: Array) -> Array:
    """Whether each solution has a spike or an edge that is narrower than the gaps in the data."""
    return ~(sharpness.max(axis=-1) < _DEGENERATE_CURVATURE)


def retreat(
    objective: Objective,
    solutions: Solution,
    origins: Array,
    pinned: Array,
    noisy: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """New starts part of the way back to the `origins`, and the parameters to pin there.

    The first retreat pins the parameter that ran furthest. If that one has stopped mattering, the
    trouble may lie in another, so the next retreat pins the next furthest too. A parameter
    that is near its start is never pinned.
    """
    xp, unit = namespace(noisy), _units(objective, solutions)
    moved, dtype = solutions.theta - origins, solutions.theta.dtype
    distances = xp.abs(moved) / unit
    # A real parameter that locates a sharp edge has a tiny unit, so any move of it seems long. Its
    # distance is therefore capped at the log of its relative change, as the others are on logs.
    log_change = xp.log1p(xp.abs(moved) / (xp.abs(origins) + 1e-30))
    capped_distances = xp.where(objective.is_real, xp.minimum(distances, log_change), distances)
    furthest = xp.where(pinned, 0.0, capped_distances).argmax(axis=-1)
    is_furthest = np.arange(moved.shape[-1]) == furthest[..., None]
    weak = WEAK_CURVATURE * objective.sample_size[:, None, None]
    matters = xp.abs(_curvatures(solutions)) * unit**2 > weak
    needs_another = ~(pinned & matters).any(axis=-1, keepdims=True)
    is_first = ~pinned.any(axis=-1)
    share = xp.where(distances.max(axis=-1) > _VERY_FAR, _LONG_RETREAT, _RETREAT)
    share = xp.where(is_first & ~noisy, _SHORT_RETREAT, share).astype(moved.dtype)
    # Noise is proof that arithmetic has given out. A run that only stalled must have gone far.
    least_distance = xp.where(pinned | (is_first & noisy)[..., None], _NEAR, _FAR)
    pinned = (pinned | (is_furthest & needs_another)) & (distances > least_distance)
    # A ridge often bends like a logarithm: as one parameter doubles, the log of another changes by
    # only a fixed step. The straight way back then leaves it, so such steps are tried too.
    straight = (1 - share[..., None]) * moved
    is_slow = ~pinned & (distances < _SLOW_SHARE * distances.max(axis=-1, keepdims=True))
    slopes = _LOG_SLOPES[:, None].astype(dtype)
    longest = -xp.log(share)[..., None, None] * unit[..., None, :] * slopes
    bent = xp.clip(straight[..., None, :], -longest, longest)
    back = xp.where(is_slow[..., None, :], bent, straight[..., None, :])
    points = solutions.theta[..., None, :] - xp.concatenate([straight[..., None, :], back], axis=-2)
    wanted = (wanted & pinned.any(axis=-1))[..., None] & np.ones(points.shape[-2], bool)
    logliks = compute_if_any(
        wanted, lambda: objective.logliks(points, wanted), xp.zeros_like(points[..., 0])
    )
    highest = logliks.argmax(axis=-1)[..., None, None]
    return xp.take_along_axis(points, highest, axis=-2)[..., 0, :], pinned


def is_near_limit(
    objective: Objective, solutions: Solution, origins: Array, pinned: Array, degenerate: Array
) -> Array:
    """Whether little would be gained if the pinned parameters could go on.

    The measure is their slope times the distance that they have come. A likelihood that grows
    without bound gains at least 1 by that measure, for each observation under its spike. A solution
    that is not degenerate is allowed more, since a sharp edge is approached only slowly.
    """
    xp, sample_size = namespace(pinned), objective.sample_size[:, None]
    distances = xp.maximum(xp.abs(solutions.theta - origins), _units(objective, solutions))
    gain = xp.where(pinned, xp.abs(solutions.score) * distances, 0.0).sum(axis=-1)
    bounded = gain < 0.5 * xp.minimum(sample_size, 1.0)
    return bounded | (~degenerate & (gain < 0.1 * sample_size))


def describe_limit(
    objective: Objective, solution: Solution, geometry: Geometry, side: Array
) -> Geometry:
    """Add the pinned parameters to the `geometry` of the others, for one solution of each problem.

    `side` is −1 or 1 for the way that each pinned parameter ran, and 0 for the rest. A pinned
    parameter is on a ridge with those that would move with it, or else on its boundary.
    """
    xp, pinned = namespace(side), side != 0
    unit = parameter_units(solution, objective.is_real, objective.sample_size)
    covariance = xp.where(pinned[:, :, None] | pinned[:, None, :], 0.0, geometry.covariance)
    # Column j has how far the other estimates would move, in their units, for a unit of j.
    follows = xp.abs(covariance @ solution.information) * unit[:, None, :] / unit[:, :, None]
    together = pinned[:, None, :] & (follows > 1e-3)
    leads = together.any(axis=1)
    return geometry._replace(
        covariance=covariance,
        unidentified=geometry.unidentified | (pinned & ~leads),
        limit_side=xp.where(pinned & ~leads, side, geometry.limit_side),
        in_ridge=geometry.in_ridge | leads | together.any(axis=2),
        # Any higher point lies further out, where the run has come back from.
        restart=xp.where(pinned.any(axis=1, keepdims=True), np.nan, geometry.restart),
    )
