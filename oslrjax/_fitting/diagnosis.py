"""What kind of point the optimiser stopped at, and the covariance that is right for it.

A single fit and a batch share these functions: any leading axes of a solution are cohorts.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._runtime.arrays import Array, namespace
from .newton import Solution, squared_units

# Running off to a limit takes about one evaluation for each factor e.
FEW_EVALUATIONS = 12
# A curvature for each event, on the parameters' common scale, below which a direction is probed.
WEAK = 1e-4
# A variance on that scale above which the likelihood is far from quadratic.
WIDE_VALLEY = 0.1
_LADDER = (1, 2, 4, 7, 10, 14, 18, 22, 26, 30, 35, 40, 50, 70)
_SIDES = np.array([-1.0, 1.0])


class Likelihood(Protocol):
    @property
    def real(self) -> np.ndarray: ...
    @property
    def held(self) -> np.ndarray: ...
    @property
    def events(self) -> Array: ...

    def heights(self, points: Array, wanted: Array) -> Array:
        """The log-likelihood at each cohort's `wanted` points; elsewhere −∞."""


class Shape(NamedTuple):
    """The likelihood around a maximum."""

    covariance: Array
    # Row by row, moves in theta that change the likelihood by nothing; padded with zero rows.
    undetermined: Array
    # Which parameters no longer matter, and −1 or 1 for the limit that each ran to, or 0.
    inert: Array
    sides: Array
    # Which matter only in combination.
    ridge: Array
    # A higher point if this one is only a plateau, and otherwise NaN.
    escape: Array


@dataclass(frozen=True)
class Diagnosis:
    """One cohort's `Shape`, with the parameters by index."""

    covariance: np.ndarray
    undetermined: np.ndarray
    inert: dict[int, int]
    ridge: tuple[int, ...]
    # Parameters in which the likelihood jumps or ends, and those in which it only bends.
    jumps: tuple[int, ...] = ()
    bends: tuple[int, ...] = ()

    @classmethod
    def of(cls, shape: Shape) -> "Diagnosis":
        inert = {index: int(shape.sides[index]) for index in np.flatnonzero(shape.inert).tolist()}
        ridge = tuple(np.flatnonzero(shape.ridge).tolist())
        return cls(shape.covariance, shape.undetermined, inert, ridge)

    @property
    def involved(self) -> list[int]:
        return sorted({*self.inert, *self.jumps, *self.ridge})


def _diagonal(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1)


def _outer(vector: Array) -> Array:
    return vector[..., :, None] * vector[..., None, :]


def _or_identity(usable: Array, matrix: Array) -> Array:
    return namespace(matrix).where(usable[..., None, None], matrix, np.eye(matrix.shape[-1]))


def units(problem: Likelihood, at: Solution) -> Array:
    """Steps in the parameters that change the curve about equally."""
    return squared_units(at.information, problem.real, problem.events[..., None]) ** -0.5


def _negligible(problem: Likelihood) -> Array:
    """A change in the log-likelihood that is of no consequence."""
    return 1e-6 * namespace(problem.events).minimum(1.0, problem.events) + 1e-11 * problem.events


def is_maximum(problem: Likelihood, at: Solution) -> Array:
    """Whether no direction promises a rise that matters, allowing for flat ones."""
    xp, events = namespace(at.theta), problem.events[..., None]
    # A curve this close to a spike has a curvature whose rounding error hides any further rise.
    spike = (~problem.real & (_diagonal(at.information) > 1e12 * events)).any(axis=-1)
    if (at.converged | spike).all():
        return ~spike
    size = xp.maximum(xp.abs(_diagonal(at.information)), events / units(problem, at) ** 2)
    information = at.information * _outer(size**-0.5) + 1e-10 * np.eye(len(problem.real))
    finite = xp.isfinite(at.loglik + information.sum(axis=(-2, -1)))
    curvatures, vectors = xp.linalg.eigh(_or_identity(finite, information))
    slopes = ((at.score * size**-0.5)[..., None] * vectors).sum(axis=-2)
    rise = (slopes**2 / curvatures).sum(axis=-1)
    return ~spike & (
        at.converged | (finite & (curvatures[..., 0] > 0) & (rise < _negligible(problem)))
    )


def diagnose(problem: Likelihood, at: Solution, wanted: Array) -> Shape:
    """The shape at each solution that is `wanted`, which must be a maximum."""
    xp, events, eye = namespace(at.theta), problem.events[..., None], np.eye(len(problem.real))
    unit = units(problem, at)
    score, information = at.score * unit, _or_identity(wanted, at.information * _outer(unit))

    def is_flat(curvature: Array, slope: Array) -> Array:
        # Towards a limit, slope and curvature vanish together and the Newton step stays long.
        return (curvature < 1e-9 * events) | (xp.abs(slope) > 0.05 * curvature)

    flat = is_flat(_diagonal(information), score)
    probed = flat | (problem.real & ~problem.held & (at.evaluations[..., None] > FEW_EVALUATIONS))
    probed &= wanted[..., None]
    inert, sides, escape, lengths, active = probed, 0 * unit, np.nan * unit, unit, information
    if probed.any():
        # A real parameter has no scale to call flat by. One standard error should cost 0.5.
        lengths = xp.where(flat, unit, _diagonal(at.information) ** -0.5)
        level, escape = _probe(problem, at, lengths, probed, flat)
        inert, sides = probed & (flat | level.any(axis=-1)), level @ _SIDES
        lengths = xp.where(flat | (at.theta == 0), lengths, xp.minimum(lengths, xp.abs(at.theta)))
        # Inert parameters are set apart, with the largest eigenvalues.
        active = xp.where(_outer(~inert), information, 0.0)
        active += (
            eye * (inert * (events + 2 * xp.abs(active).sum(axis=(-2, -1))[..., None]))[..., None]
        )

    curvatures, vectors = xp.linalg.eigh(active)
    present = wanted[..., None] & (np.arange(len(eye)) < (~inert).sum(axis=-1, keepdims=True))
    vectors = vectors * ~inert[..., None]
    null = is_flat(curvatures, (score[..., None] * vectors).sum(axis=-2))
    null = present & (null | (curvatures < 1e-14 * (present * curvatures).max(-1, keepdims=True)))
    directions = (vectors * unit[..., None]).mT
    weak = present & (curvatures < WEAK * events)
    # Beside the floor of a valley that bends, the slope across it passes for curvature along it.
    null |= weak & is_flat(curvatures, xp.linalg.norm(score * ~inert, axis=-1, keepdims=True))
    if (weak := weak & ~null).any():
        null |= weak & _is_curved_ridge(
            problem, at, directions * curvatures[..., None] ** -0.5, weak
        )
    variances = xp.where(present & ~null, 1 / curvatures, 0.0)
    covariance = directions.mT @ (directions * variances[..., None])
    undetermined, ridge = xp.zeros_like(covariance), null
    if (moving := xp.concatenate([inert, null], axis=-1)).any():
        moves = xp.concatenate([eye * lengths[..., None], directions], axis=-2)
        first = xp.argsort(~moving, stable=True)[..., : len(eye), None]
        undetermined = xp.take_along_axis(xp.where(moving[..., None], moves, 0.0), first, axis=-2)
        ridge = (vectors**2 * null[..., None, :]).sum(axis=-1) > 1e-6
    return Shape(covariance, undetermined, inert, sides, ridge, escape)


def along_valley(problem: Likelihood, at: Solution, covariance: Array) -> tuple[Array, Array]:
    """Starts far out on the least determined direction, where a higher point tends to hide.

    They are worth trying only where the second result, whether that valley is wide, is true.
    """
    xp, unit = namespace(covariance), units(problem, at)
    scaled = covariance / _outer(unit)
    variances, directions = xp.linalg.eigh(xp.where(xp.isfinite(scaled), scaled, 0.0))
    move = unit * directions[..., -1] * xp.minimum(variances[..., -1:] ** 0.5, 2.0)
    steps = np.array([[3], [-3], [7], [-7]])
    return at.theta[..., None, :] + steps * move[..., None, :], variances[..., -1] > WIDE_VALLEY


def _both_ways(at: Solution, moves: Array) -> Array:
    return at.theta[..., None, None, :] + _SIDES[:, None] * moves[..., None, :]


def _is_curved_ridge(problem: Likelihood, at: Solution, errors: Array, wanted: Array) -> Array:
    """Whether a direction's curvature is no guide, as on a level ridge that bends away from it.

    At a real maximum, 0.003 standard errors cost 4.5e-6; leaving such a ridge costs far more.
    """
    sides = problem.heights(_both_ways(at, 0.003 * errors), wanted[..., None] & (_SIDES != 0))
    return sides.min(axis=-1) < (at.loglik - 1e-3 - _negligible(problem))[..., None]


def _probe(
    problem: Likelihood, at: Solution, lengths: Array, probed: Array, flat: Array
) -> tuple[Array, Array]:
    """By parameter and side, whether the likelihood stays level; and any higher point found."""
    xp, eye = namespace(lengths), np.eye(len(problem.real))
    tolerance, loglik = (x[..., None, None] for x in (10 * _negligible(problem), at.loglik))
    going = probed[..., None] & (_SIDES != 0)
    least, most = (xp.full(going.shape, start) for start in (np.inf, -np.inf))
    reach = xp.zeros(going.shape)

    def changes(distances: Array, wanted: Array) -> Array:
        moves = xp.where(eye > 0, distances[..., None], 0.0)
        return problem.heights(_both_ways(at, moves), wanted) - loglik

    for distance in _LADDER:
        change = changes(distance * lengths, going)
        # Far out on the level side the function may overflow, which says nothing.
        finite = xp.isfinite(change)
        least = xp.where(finite, xp.minimum(least, change), least)
        reach, most = xp.where(change > most, distance, reach), xp.maximum(most, change)
        if not (going := going & flat[..., None] & ~(finite & (change < -1))).any():
            break
    outward = (probed & ~flat)[..., None] & xp.isinf(least) & (_SIDES * at.theta[..., None] > 0)
    if outward.any():
        least = xp.where(outward, changes(xp.abs(at.theta), outward), least)

    over_all = functools.partial(xp.max, axis=(-2, -1), keepdims=True)
    rank = xp.where(
        (most > tolerance) & (most == over_all(most)),
        1.0 + np.arange(2 * len(eye)).reshape(-1, 2),
        0.0,
    )
    best = (rank > 0) & (rank == over_all(rank))
    move = xp.where(best, _SIDES * reach * lengths[..., None], 0.0).sum(axis=-1)
    escape = xp.where(best.any(axis=(-2, -1))[..., None], at.theta + move, np.nan)
    return xp.isfinite(least) & (least > -tolerance), escape
