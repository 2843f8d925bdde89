"""What kind of point the optimiser stopped at, and the covariance that is right for it.

A single fit and a batch share these functions: any leading axes of a solution are cohorts.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._runtime import Array, namespace
from .control import on_host, only, when
from .newton import FEW_EVALUATIONS, SPIKE, WEAK, Solution, squared_units, walls

# A variance on the parameters' common scale above which the likelihood is far from quadratic.
WIDE_VALLEY = 0.1
_LADDER = (1, 2, 4, 7, 10, 14, 18, 22, 26, 30, 35, 40, 50, 70)
_SIDES = np.array([-1, 1], np.int8)


class Scale(Protocol):
    @property
    def real(self) -> np.ndarray: ...
    @property
    def events(self) -> Array: ...


class Likelihood(Scale, Protocol):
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
    return namespace(matrix).where(usable[..., None, None], matrix, _identity(matrix))


def _identity(like: Array) -> np.ndarray:
    return np.eye(like.shape[-1], dtype=like.dtype)


def units(problem: Scale, at: Solution) -> Array:
    """Steps in the parameters that change the curve about equally."""
    return squared_units(_diagonal(at.information), problem.real, problem.events[..., None]) ** -0.5


def negligible(events: Array) -> Array:
    """A change in the log-likelihood that is of no consequence."""
    rounding = max(1e-11, 4 * float(np.finfo(events.dtype).eps))
    return 1e-6 * namespace(events).minimum(1.0, events) + rounding * events


def is_clear(problem: Scale, at: Solution) -> Array:
    """Whether a climb ended at a maximum that is plainly regular, and needs no diagnosis."""
    events = problem.events.reshape(-1, *[1] * (at.loglik.ndim - 1))
    clear = at.converged & (at.spread * events < 1 / WEAK) & ~_is_spike(problem.real, events, at)
    return clear & (at.evaluations <= FEW_EVALUATIONS) if problem.real.any() else clear


def _is_spike(real: np.ndarray, events: Array, at: Solution) -> Array:
    return (~real & (_diagonal(at.information) > SPIKE * events[..., None])).any(axis=-1)


def stops(problem: Scale, at: Solution) -> tuple[Array, Array]:
    """Whether each end is a maximum, allowing for flat directions; and whether it is level.

    On a level ridge the likelihood still rises, but by next to nothing in a whole unit step.
    """
    xp, real, eye = namespace(at.theta), problem.real, _identity(at.theta)
    events = problem.events.reshape(-1, *[1] * (at.loglik.ndim - 1)) + xp.zeros_like(at.loglik)

    def judged(events: Array, score: Array, information: Array) -> tuple[Array, Array]:
        typical = events[..., None] * squared_units(_diagonal(information), real, events[..., None])
        size = xp.maximum(xp.abs(_diagonal(information)), typical)
        damping = xp.stack([xp.full_like(size, 1e-10), WEAK * typical / size + 1e-10])
        damped = information * _outer(size**-0.5) + eye * damping[..., None]
        finite = xp.isfinite(damped.sum(axis=(-2, -1)))
        curvatures, vectors = xp.linalg.eigh(_or_identity(finite, damped))
        slopes = ((score * size**-0.5)[..., None] * vectors).sum(axis=-2)
        rise = xp.where(finite & (curvatures[..., 0] > 0), (slopes**2 / curvatures).sum(-1), np.inf)
        return rise[0] < negligible(events), rise[1] < 1e-3 * xp.minimum(events, 1.0)

    usable = xp.isfinite(at.loglik) & ~_is_spike(real, events, at)
    plain = (usable & at.converged,) * 2
    return only(usable & ~at.converged, judged, (events, at.score, at.information), plain)


def diagnose(problem: Likelihood, at: Solution, wanted: Array, held: Array) -> Shape:
    """The shape at each solution that is `wanted`, which must be level."""
    xp, events, eye = namespace(at.theta), problem.events[..., None], _identity(at.theta)
    unit = units(problem, at)
    score, information = at.score * unit, _or_identity(wanted, at.information * _outer(unit))

    def is_flat(curvature: Array, slope: Array) -> Array:
        # Towards a limit, slope and curvature vanish together and the Newton step stays long.
        return (curvature < 1e-9 * events) | (xp.abs(slope) > 0.05 * curvature)

    # One that still matters at its wall is held there on a ridge, and has a slope for that reason.
    inside = xp.abs(at.theta) < walls(problem.real, at.theta.dtype) - 1e-3
    flat = is_flat(_diagonal(information), score * inside)
    probed = flat | (problem.real & ~held & (at.evaluations[..., None] > FEW_EVALUATIONS))
    probed &= wanted[..., None]

    def with_probes() -> tuple[Array, Array, Array, Array, Array]:
        # A real parameter has no scale to call flat by. One standard error should cost 0.5.
        lengths = xp.where(flat, unit, _diagonal(at.information) ** -0.5)
        level, escape = _probe(problem, at, lengths, probed, flat)
        inert, sides = probed & (flat | level.any(axis=-1)), 1.0 * level[..., 1] - level[..., 0]
        lengths = xp.where(flat | (at.theta == 0), lengths, xp.minimum(lengths, xp.abs(at.theta)))
        # Inert parameters are set apart, with the largest eigenvalues.
        active = xp.where(_outer(~inert), information, 0.0)
        apart = inert * (events + 2 * xp.abs(active).sum(axis=(-2, -1))[..., None])
        return inert, sides, escape, lengths, active + eye * apart[..., None]

    unprobed = probed, xp.zeros_like(unit), np.nan * unit, unit, information
    inert, sides, escape, lengths, active = when(probed, with_probes, unprobed)
    curvatures, vectors = xp.linalg.eigh(active)
    present = wanted[..., None] & (np.arange(len(eye)) < (~inert).sum(axis=-1, keepdims=True))
    vectors = vectors * ~inert[..., None]
    null = is_flat(curvatures, (score[..., None] * vectors).sum(axis=-2))
    null = present & (null | (curvatures < 1e-14 * (present * curvatures).max(-1, keepdims=True)))
    directions = (vectors * unit[..., None]).mT
    weak = present & (curvatures < WEAK * events)
    # Beside the floor of a valley that bends, the slope across it passes for curvature along it.
    null |= weak & is_flat(curvatures, xp.linalg.norm(score * ~inert, axis=-1, keepdims=True))
    weak &= ~null
    errors = directions * curvatures[..., None] ** -0.5
    null |= weak & when(weak, lambda: _is_curved_ridge(problem, at, errors, weak), weak)
    variances = xp.where(present & ~null, 1 / curvatures, 0.0)
    covariance = directions.mT @ (directions * variances[..., None])
    moving = xp.concatenate([inert, null], axis=-1)

    def open_directions() -> tuple[Array, Array]:
        moves = xp.concatenate([eye * lengths[..., None], directions], axis=-2)
        first = xp.argsort(~moving, stable=True)[..., : len(eye), None]
        undetermined = xp.take_along_axis(xp.where(moving[..., None], moves, 0.0), first, axis=-2)
        return undetermined, (vectors**2 * null[..., None, :]).sum(axis=-1) > 1e-6

    regular = on_host(moving) and not moving.any()
    undetermined, ridge = (np.zeros_like(covariance), null) if regular else open_directions()
    return Shape(covariance, undetermined, inert, sides, ridge, escape)


def along_valley(problem: Scale, at: Solution, covariance: Array) -> tuple[Array, Array]:
    """Starts far out on the least determined direction, where a higher point tends to hide.

    They are worth trying only where the second result, whether that valley is wide, is true.
    """
    xp, unit = namespace(covariance), units(problem, at)
    scaled = covariance / _outer(unit)
    variances, directions = xp.linalg.eigh(xp.where(xp.isfinite(scaled), scaled, 0.0))
    move = unit * directions[..., -1] * xp.minimum(variances[..., -1:] ** 0.5, 2.0)
    steps = np.array([[3], [-3], [7], [-7]], np.int8)
    return at.theta[..., None, :] + steps * move[..., None, :], variances[..., -1] > WIDE_VALLEY


def _changes(problem: Likelihood, at: Solution, moves: Array, wanted: Array) -> Array:
    """What these moves, by cohort and any further axes, add to the log-likelihood."""
    xp, count = namespace(moves), len(moves)
    moves, some = moves.reshape(count, -1, moves.shape[-1]), wanted.reshape(count, -1)
    # The solution's own height may be that of a condensed cohort.
    points = at.theta[:, None] + xp.concatenate([xp.zeros_like(moves[:, :1]), moves], axis=1)
    found = problem.heights(points, xp.concatenate([some.any(axis=1, keepdims=True), some], axis=1))
    return xp.where(some, found[:, 1:] - found[:, :1], -np.inf).reshape(wanted.shape)


def _is_curved_ridge(problem: Likelihood, at: Solution, errors: Array, wanted: Array) -> Array:
    """Whether a direction's curvature is no guide, as on a level ridge that bends away from it.

    At a real maximum, 0.003 standard errors cost 4.5e-6; leaving such a ridge costs far more.
    """
    moves = 0.003 * _SIDES[:, None] * errors[..., None, :]
    sides = _changes(problem, at, moves.astype(errors.dtype), wanted[..., None] & (_SIDES != 0))
    return sides.min(axis=-1) < -1e-3 - negligible(problem.events)[..., None]


def _probe(
    problem: Likelihood, at: Solution, lengths: Array, probed: Array, flat: Array
) -> tuple[Array, Array]:
    """By parameter and side, whether the likelihood stays level; and any higher point found."""
    xp, eye, rungs = namespace(lengths), _identity(lengths), np.arange(len(_LADDER) + 1)
    tolerance = 10 * negligible(problem.events)[:, None, None]
    # By parameter, side and rung. The last rung moves a parameter by its own size, as one standard
    # error can be so long that it overflows, or so short beside a wall that it shows nothing.
    ladder = lengths[..., None] * np.array(_LADDER, lengths.dtype)
    distances = xp.concatenate([ladder, xp.abs(at.theta)[..., None]], axis=-1)[:, :, None]
    distances, outward = distances * _SIDES[:, None], _SIDES * at.theta[..., None] > 0
    wanted = xp.where(flat[..., None, None], rungs < len(_LADDER), rungs % len(_LADDER) == 0)
    moves = xp.where(eye[:, None, None] > 0, distances[..., None], 0.0)
    found = _changes(problem, at, moves, wanted & probed[..., None, None] & (_SIDES[:, None] != 0))
    change, doubled = found[..., :-1], found[..., -1]
    # Far out on the level side the function may overflow, which says nothing.
    fallen = xp.isfinite(change) & (change < -1)
    change = xp.where(fallen.cumsum(axis=-1) > fallen, -np.inf, change)
    least = xp.where(xp.isfinite(change), change, np.inf).min(axis=-1)
    usable = xp.isfinite(doubled) & (outward | xp.isfinite(least))
    least = xp.where(usable, xp.minimum(least, doubled), least)

    reached = xp.abs(at.theta[..., None, None] + distances[..., :-1])
    inside = reached < walls(problem.real, reached.dtype)[:, None, None]
    change = xp.where(inside, change, -np.inf).reshape(len(change), -1)
    moves = moves[..., :-1, :].reshape(*change.shape, -1)
    higher = at.theta + xp.take_along_axis(moves, change.argmax(axis=1)[:, None, None], 1)[:, 0]
    escape = xp.where(change.max(axis=1, keepdims=True) > tolerance[:, 0], higher, np.nan)
    return xp.isfinite(least) & (least > -tolerance), escape
