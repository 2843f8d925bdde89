"""What kind of point Newton's method stopped at, and the covariance that is right for it.

At a regular maximum the covariance is the inverse information. Otherwise some directions are
undetermined: a parameter has run to its limit or does not matter, or several matter only in
combination. Those directions are found from the eigenvalues of the information, and checked by
evaluating the log-likelihood along them. The covariance is then the generalised inverse over the
other directions, which gives the right variance for any function of θ that the data determine.

Arrays begin with an axis for the problems, and vectors end with one for the p parameters.
"""

from typing import NamedTuple

import numpy as np

from .._runtime import Array, eigh, namespace
from .control_flow import apply_where, compute_if_any, on_host
from .newton import BOUND_MARGIN, SPIKE_CURVATURE, WEAK_CURVATURE, parameter_bounds, squared_scales
from .objective import Objective, Solution

# A variance, in the units of `parameter_units`, above which the likelihood is far from quadratic.
WIDE_VARIANCE = 0.1
# Running off to a limit takes about one evaluation for each factor e, and so more than these.
_FEW_EVALUATIONS = 12
# How far a flat parameter is moved to each side, in its units.
_PROBE_DISTANCES = (1, 2, 4, 7, 10, 14, 18, 22, 26, 30, 35, 40, 50, 70)
# A move along a ridge is shortened until it changes the observations' log hazards by the first of
# these, in the root mean square, but it keeps at least the second share of its length.
_NEGLIGIBLE_RMS, _LEAST_SHARE = 1e-5, 0.01
_SIDES = np.array([-1, 1], np.int8)


class Geometry(NamedTuple):
    """The log-likelihood around a stationary point.

    Attributes:
        covariance: Over the directions that are determined, shape (n, p, p).
        undetermined: Moves in θ that change the log-likelihood by nothing, one in each row, and
            then rows of zeros. Shape (n, p, p).
        unidentified: The parameters that do not matter by themselves, shape (n, p).
        limit_side: −1 or 1 for the limit that each of those ran to, and otherwise 0.
        in_ridge: The parameters that matter only in combination.
        restart: A higher point if this one is only a plateau, and otherwise NaN.
    """

    covariance: Array
    undetermined: Array
    unidentified: Array
    limit_side: Array
    in_ridge: Array
    restart: Array


def _diagonal(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1)


def _outer(vector: Array) -> Array:
    return vector[..., :, None] * vector[..., None, :]


def _identity(like: Array) -> np.ndarray:
    return np.eye(like.shape[-1], dtype=like.dtype)


def _or_identity(usable: Array, matrix: Array) -> Array:
    """LAPACK fails on NaN, so it is given the identity in place of what is not usable."""
    return namespace(matrix).where(usable[..., None, None], matrix, _identity(matrix))


def _sample_sizes(objective: Objective, solution: Solution) -> Array:
    """The sample sizes, made to broadcast over any further axes that the solutions have."""
    return objective.sample_size.reshape((-1,) + (1,) * (solution.loglik.ndim - 1))


def parameter_units(solution: Solution, is_real: np.ndarray, sample_size: Array) -> Array:
    """Steps in the parameters that change the model about equally."""
    curvatures = _diagonal(solution.information)
    return squared_scales(curvatures, is_real, sample_size[..., None]) ** -0.5


def negligible_change(sample_size: Array) -> Array:
    """A change in the log-likelihood that is of no consequence."""
    rounding = max(1e-11, 4 * float(np.finfo(sample_size.dtype).eps))
    return 1e-6 * namespace(sample_size).minimum(1.0, sample_size) + rounding * sample_size


def is_at_bound(solution: Solution, is_real: np.ndarray) -> Array:
    """Which parameters Newton's method has pinned at their bounds."""
    bounds = parameter_bounds(is_real, solution.theta.dtype)
    return ~(namespace(solution.theta).abs(solution.theta) < bounds - BOUND_MARGIN)


def is_spike(solution: Solution, is_real: np.ndarray, sample_size: Array) -> Array:
    """Whether the likelihood is so sharp that rounding hides any further rise."""
    steep = _diagonal(solution.information) > SPIKE_CURVATURE * sample_size[..., None]
    return (~is_real & steep).any(axis=-1)


def is_well_conditioned(objective: Objective, solution: Solution) -> Array:
    """Whether each solution is plainly a regular maximum, and needs no diagnosis."""
    sample_size = _sample_sizes(objective, solution)
    regular = solution.converged & (solution.total_variance * sample_size < 1 / WEAK_CURVATURE)
    regular &= ~is_spike(solution, objective.is_real, sample_size)
    if objective.is_real.any():
        # A real parameter is scaled by its own curvature, so only a long run shows that it ran off.
        regular &= solution.evaluations <= _FEW_EVALUATIONS
    return regular


def check_stationarity(objective: Objective, solution: Solution) -> tuple[Array, Array]:
    """Whether each solution is a maximum but for flat directions, and whether it is stationary.

    The second is weaker. It holds on a ridge that still rises, but by next to nothing in a step of
    one unit. Both are read from the Newton decrement, with a little or with more damping.
    """
    xp, is_real = namespace(solution.theta), objective.is_real
    sample_size = _sample_sizes(objective, solution) + xp.zeros_like(solution.loglik)

    def check(sample_size: Array, score: Array, information: Array) -> tuple[Array, Array]:
        curvatures = _diagonal(information)
        typical = sample_size[..., None] * squared_scales(
            curvatures, is_real, sample_size[..., None]
        )
        size = xp.maximum(xp.abs(curvatures), typical)
        dampings = xp.stack([xp.full_like(size, 1e-10), WEAK_CURVATURE * typical / size + 1e-10])
        damped = information * _outer(size**-0.5) + _identity(score) * dampings[..., None]
        finite = xp.isfinite(damped.sum(axis=(-2, -1)))
        eigenvalues, eigenvectors = eigh(_or_identity(finite, damped))
        slopes = ((score * size**-0.5)[..., None] * eigenvectors).sum(axis=-2)
        definite = finite & (eigenvalues[..., 0] > 0)
        strict, lenient = xp.where(definite, (slopes**2 / eigenvalues).sum(axis=-1), np.inf)
        return strict < negligible_change(sample_size), lenient < 1e-3 * xp.minimum(
            sample_size, 1.0
        )

    usable = xp.isfinite(solution.loglik) & ~is_spike(solution, is_real, sample_size)
    converged = usable & solution.converged
    arguments = sample_size, solution.score, solution.information
    return apply_where(usable & ~converged, check, arguments, (converged, converged))


def _is_flat(curvature: Array, slope: Array, sample_size: Array) -> Array:
    """Towards a limit, slope and curvature vanish together, and the Newton step stays long."""
    return (curvature < 1e-9 * sample_size) | (namespace(slope).abs(slope) > 0.05 * curvature)


class _SingleParameters(NamedTuple):
    """What moving one parameter at a time has shown. The first three are as in `Geometry`."""

    unidentified: Array
    limit_side: Array
    restart: Array
    # A move in each parameter that is long enough to matter if the parameter does.
    step_lengths: Array
    # The scaled information, with the unidentified parameters set apart as its last eigenvectors.
    information: Array


def diagnose(objective: Objective, solution: Solution, wanted: Array, fixed: Array) -> Geometry:
    """The geometry at each solution that is wanted, which must be stationary.

    `fixed`, of shape (n, p), marks the parameters that the search did not move.
    """
    xp, identity = namespace(solution.theta), _identity(solution.theta)
    sample_size, size = objective.sample_size[..., None], len(identity)
    unit = parameter_units(solution, objective.is_real, objective.sample_size)
    score = solution.score * unit
    information = _or_identity(wanted, solution.information * _outer(unit))
    single = _find_unidentified(objective, solution, wanted, fixed, unit, information)
    identified = ~single.unidentified

    # Among the other parameters, a ridge is an eigenvector with no curvature to speak of.
    curvatures, vectors = eigh(single.information)
    vectors = vectors * identified[..., None]
    present = wanted[..., None] & (np.arange(size) < identified.sum(axis=-1, keepdims=True))
    slopes = (score[..., None] * vectors).sum(axis=-2)
    lost_in_rounding = curvatures < 1e-14 * (present * curvatures).max(axis=-1, keepdims=True)
    is_ridge = present & (_is_flat(curvatures, slopes, sample_size) | lost_in_rounding)
    # Beside the crest of a ridge that bends, the slope across it passes for curvature along it.
    weak = present & (curvatures < WEAK_CURVATURE * sample_size)
    steepest_slope = xp.linalg.norm(score * identified, axis=-1, keepdims=True)
    is_ridge |= weak & _is_flat(curvatures, steepest_slope, sample_size)
    doubtful = weak & ~is_ridge
    directions = (vectors * unit[..., None]).mT
    standard_errors = directions * curvatures[..., None] ** -0.5
    is_ridge |= doubtful & compute_if_any(
        doubtful, lambda: _is_curved_ridge(objective, solution, standard_errors, doubtful), doubtful
    )

    variances = xp.where(present & ~is_ridge, 1 / curvatures, 0.0)
    covariance = directions.mT @ (directions * variances[..., None])
    is_open = xp.concatenate([single.unidentified, is_ridge], axis=-1)
    if on_host(is_open) and not is_open.any():
        undetermined, in_ridge = np.zeros_like(covariance), is_ridge
    else:
        along_ridges = compute_if_any(
            is_ridge, lambda: _shorten_moves(objective, solution, directions, is_ridge), directions
        )
        moves = xp.concatenate([identity * single.step_lengths[..., None], along_ridges], axis=-2)
        open_first = xp.argsort(~is_open, stable=True)[..., :size, None]
        undetermined = xp.take_along_axis(
            xp.where(is_open[..., None], moves, 0.0), open_first, axis=-2
        )
        in_ridge = (vectors**2 * is_ridge[..., None, :]).sum(axis=-1) > 1e-6
    return Geometry(
        covariance=covariance,
        undetermined=undetermined,
        unidentified=single.unidentified,
        limit_side=single.limit_side,
        in_ridge=in_ridge,
        restart=single.restart,
    )


def _shorten_moves(objective: Objective, solution: Solution, moves: Array, wanted: Array) -> Array:
    """Moves of shape (n, k, p) along a ridge, shortened until the log hazards hardly change.

    A ridge that was left before its limit still changes the curve a little everywhere. That must
    not pass for a value that the data leave open, which changes far more than the data's own.
    """
    xp = namespace(moves)
    products = objective.score_products(solution.theta[:, None], xp.any(wanted, 1)[:, None])[:, 0]
    squared_scores = xp.abs((moves @ products * moves).sum(axis=-1))
    rms = (squared_scores / objective.sample_size[:, None]) ** 0.5
    share = xp.where(rms > _NEGLIGIBLE_RMS, xp.maximum(_NEGLIGIBLE_RMS / rms, _LEAST_SHARE), 1.0)
    return moves * share[..., None]


def _find_unidentified(
    objective: Objective,
    solution: Solution,
    wanted: Array,
    fixed: Array,
    unit: Array,
    information: Array,
) -> _SingleParameters:
    """Find the parameters that do not matter by themselves. `information` is scaled by `unit`."""
    xp, theta, sample_size = namespace(unit), solution.theta, objective.sample_size[..., None]
    # One that still matters at its bound is pinned there on a ridge, and so has a slope.
    inside = ~is_at_bound(solution, objective.is_real)
    flat = _is_flat(_diagonal(information), solution.score * unit * inside, sample_size)
    ran_long = solution.evaluations[..., None] > _FEW_EVALUATIONS
    suspect = wanted[..., None] & (flat | (objective.is_real & ~fixed & ran_long))

    def probe() -> _SingleParameters:
        # A real parameter has no scale to call flat by. One standard error should cost 0.5.
        lengths = xp.where(flat, unit, _diagonal(solution.information) ** -0.5)
        stays_flat, restart = _probe_axes(objective, solution, lengths, suspect, flat)
        unidentified = suspect & (flat | stays_flat.any(axis=-1))
        rest = xp.where(_outer(~unidentified), information, 0.0)
        above_the_rest = sample_size + 2 * xp.abs(rest).sum(axis=(-2, -1))[..., None]
        return _SingleParameters(
            unidentified=unidentified,
            limit_side=1.0 * stays_flat[..., 1] - stays_flat[..., 0],
            restart=restart,
            step_lengths=xp.where(flat | (theta == 0), lengths, xp.minimum(lengths, xp.abs(theta))),
            information=rest + _identity(theta) * (unidentified * above_the_rest)[..., None],
        )

    nothing_suspect = _SingleParameters(
        unidentified=suspect,
        limit_side=xp.zeros_like(unit),
        restart=np.nan * unit,
        step_lengths=unit,
        information=information,
    )
    return compute_if_any(suspect, probe, nothing_suspect)


def _loglik_changes(objective: Objective, solution: Solution, moves: Array, wanted: Array) -> Array:
    """What moves of shape (n, ..., p) add to the log-likelihood; −∞ where they are not wanted."""
    xp, count = namespace(moves), len(moves)
    moves, flat_wanted = moves.reshape(count, -1, moves.shape[-1]), wanted.reshape(count, -1)
    # The solution itself is evaluated again, as its log-likelihood may be an approximation.
    moves = xp.concatenate([xp.zeros_like(moves[:, :1]), moves], axis=1)
    needed = xp.concatenate([flat_wanted.any(axis=1, keepdims=True), flat_wanted], axis=1)
    logliks = objective.logliks(solution.theta[:, None] + moves, needed)
    return xp.where(flat_wanted, logliks[:, 1:] - logliks[:, :1], -np.inf).reshape(wanted.shape)


def _is_curved_ridge(
    objective: Objective, solution: Solution, standard_errors: Array, wanted: Array
) -> Array:
    """Whether each direction's curvature is no guide, as on a flat ridge that bends away from it.

    At a real maximum, 0.003 standard errors cost 4.5e-6. Leaving such a ridge costs far more.
    """
    moves = (0.003 * _SIDES[:, None] * standard_errors[..., None, :]).astype(standard_errors.dtype)
    changes = _loglik_changes(objective, solution, moves, wanted[..., None] & (_SIDES != 0))
    return changes.min(axis=-1) < -1e-3 - negligible_change(objective.sample_size)[..., None]


def _probe_axes(
    objective: Objective, solution: Solution, lengths: Array, suspect: Array, flat: Array
) -> tuple[Array, Array]:
    """Move each suspect parameter to both sides, by multiples of its `lengths`.

    Returns:
        Whether the log-likelihood stays flat, by parameter and side, shape (n, p, 2). And the
        highest point that was met if it is above the solution, or else NaN, shape (n, p).
    """
    xp, theta = namespace(lengths), solution.theta
    tolerance = 10 * negligible_change(objective.sample_size)[:, None, None]
    # The axes are problem, parameter, side and distance. A flat parameter is moved by every
    # multiple. Any other is moved by the first, and then by its own size, since one standard error
    # can be so long that it overflows, or so short beside a bound that it shows nothing.
    multiples = lengths[..., None] * np.array(_PROBE_DISTANCES, lengths.dtype)
    distances = xp.concatenate([multiples, xp.abs(theta)[..., None]], axis=-1)
    distances = distances[:, :, None] * _SIDES[:, None]
    index, last = np.arange(len(_PROBE_DISTANCES) + 1), len(_PROBE_DISTANCES)
    wanted = xp.where(flat[..., None, None], index < last, (index == 0) | (index == last))
    wanted = wanted & suspect[..., None, None] & (_SIDES[:, None] != 0)
    moves = xp.where(_identity(lengths)[:, None, None] > 0, distances[..., None], 0.0)
    all_changes = _loglik_changes(objective, solution, moves, wanted)
    changes, by_own_size = all_changes[..., :-1], all_changes[..., -1]

    # What lies beyond a real fall is ignored, and so is overflow far out on the flat side.
    fallen = xp.isfinite(changes) & (changes < -1)
    changes = xp.where(fallen.cumsum(axis=-1) > fallen, -np.inf, changes)
    least = xp.where(xp.isfinite(changes), changes, np.inf).min(axis=-1)
    outward = _SIDES * theta[..., None] > 0
    informative = xp.isfinite(by_own_size) & (outward | xp.isfinite(least))
    least = xp.where(informative, xp.minimum(least, by_own_size), least)
    stays_flat = xp.isfinite(least) & (least > -tolerance)

    reached = xp.abs(theta[..., None, None] + distances[..., :-1])
    inside = reached < parameter_bounds(objective.is_real, reached.dtype)[:, None, None]
    changes = xp.where(inside, changes, -np.inf).reshape(len(changes), -1)
    moves = moves[..., :-1, :].reshape(*changes.shape, -1)
    best_move = xp.take_along_axis(moves, changes.argmax(axis=1)[:, None, None], 1)[:, 0]
    is_higher = changes.max(axis=1, keepdims=True) > tolerance[:, 0]
    return stays_flat, xp.where(is_higher, theta + best_move, np.nan)
