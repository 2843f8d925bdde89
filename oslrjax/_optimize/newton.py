"""Newton's method on the exact Hessian, within a trust region (Moré and Sorensen, 1983).

A state's arrays may end with an axis for climbs that run side by side, along which XLA vectorises.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, Scalar, mark_varying_like, namespace
from .inverse import Inverse, diagonal, leading, symmetric_inverse, times

MAX_EVALUATIONS = 700
# Running off to a limit takes about one evaluation for each factor e.
FEW_EVALUATIONS = 12
# A curvature for each event, on the parameters' common scale, below which a direction is weak.
WEAK = 1e-4
# One above which the curve is so close to a spike that rounding hides any further rise.
SPIKE = 1e12
_RIDGE = 1e-12  # lets a redundant parameter converge
_ROUNDING = 1e-13
_SHORT_STEP = 1e-2
_MOST_CORRECTIONS = 5


class Solution(NamedTuple):
    theta: Array
    loglik: Array
    score: Array
    information: Array
    converged: Array
    # A stretched step counts as the steps that it stands for.
    evaluations: Array
    # The sum of the variances on the parameters' common scale; infinite if one is not positive.
    spread: Scalar = np.inf
    # How far the log-likelihood may be off, if `derivatives` says so in a fourth result.
    error: Scalar = 0.0


class State(NamedTuple):
    at: Solution
    step: Array
    promised: Array  # the rise in log-likelihood that the quadratic model expects of `step`
    radius: Array
    metric: Array
    idle: Array  # steps that only crawl, and ten for each within rounding error
    stretch: Array  # how many Newton steps `step` is
    corrections: Array  # how often `step` has been bent back into its valley
    shortfall: Array  # how much of `promised` it lacked before that
    done: Array

    @property
    def next(self) -> Array:
        return self.at.theta + self.step


def squared_units(curvatures: Array, real: np.ndarray, events: Scalar) -> Array:
    """How much a unit step in each parameter changes the curve, squared.

    A log or a logit is already on a natural scale. A real parameter may be in any unit, such as
    1/seconds, so its curvature per event stands in. That frees the method of the unit of time.
    """
    xp = namespace(curvatures)
    curvatures = xp.abs(curvatures) / events
    return xp.where(real & (curvatures > 0), curvatures, 1.0)


def walls(real: Array, dtype: np.dtype) -> Array:
    """A ridge without end is followed to where floating-point numbers end, and held there."""
    return namespace(real).where(real, np.inf, 0.96 * np.log(np.finfo(dtype).max)).astype(dtype)


def holding(
    held: Array, events: Scalar, loglik: Array, score: Array, hessian: Array
) -> tuple[Array, Array, Array]:
    """Derivatives with which Newton steps leave the `held` elements where they are."""
    xp, eye = namespace(score, held), leading(np.eye(len(score), dtype=score.dtype), score)
    crossed = held[:, None] | held[None, :]
    return loglik, xp.where(held, 0.0, score), xp.where(crossed, -events * eye, hessian)


def maximise(
    derivatives: Callable[[Array], tuple[Array, ...]],
    start: Array,
    real: np.ndarray,
    events: Scalar,
    limit: Scalar,
    tolerance: Scalar,
) -> Solution:
    """Maximise until twice the remaining rise is below `tolerance`, in at most `limit` evaluations.

    `derivatives` gives the log-likelihood, its gradient and its Hessian; it appears once in the
    compiled program. Nothing is raised: a start where it is not finite gives a loglik of −∞.
    With a `limit` of 0, the start is only evaluated.
    """

    def iterate(state: State) -> State:
        return advanced(state, derivatives(state.next), real, events, limit, tolerance)

    initial = mark_varying_like(begun(start), events)
    return ended(jax.lax.while_loop(lambda state: ~state.done, iterate, initial))


def begun(start: Array) -> State:
    zeros = namespace(start).zeros_like(start)
    zero = zeros[0]
    count, false, far = zero.astype(np.int32), zero > 0, zero + np.inf
    eye = leading(np.eye(len(start), dtype=start.dtype), start) + zero
    nowhere = Solution(start, -far, zeros, eye, false, count, far, far)
    return State(nowhere, zeros, zero, zero + 2, zeros + 1, count, zero + 1, count, far, false)


@functools.cache
def _layout(size: int) -> tuple[list[tuple[slice, Array]], Any]:
    leaves, structure = jax.tree.flatten(begun(np.zeros(size)))
    ends = np.cumsum([own.size for own in leaves]).tolist()
    return [(slice(end - x.size, end), x) for end, x in zip(ends, leaves, strict=True)], structure


def as_numbers(state: State) -> Array:
    """One array, which begins with the solution's `theta` and ends with whether it is done."""
    xp, lanes = namespace(state.step), np.shape(state.done)
    columns = [xp.reshape(own, (-1, *lanes)) for own in jax.tree.leaves(state)]
    return xp.concatenate(columns, dtype=state.step.dtype)


def from_numbers(numbers: Array, size: int) -> State:
    def leaf(place: slice, like: Array) -> Array:
        own = numbers[place].reshape(like.shape + numbers.shape[1:])
        return own if like.dtype.kind == "f" else own.astype(like.dtype)

    places, structure = _layout(size)
    return jax.tree.unflatten(structure, [leaf(*own) for own in places])


def next_point(numbers: Array, size: int) -> Array:
    return numbers[:size] + numbers[_layout(size)[0][len(Solution._fields)][0]]


def advanced(
    state: State,
    derivatives: tuple[Array, ...],
    real: np.ndarray,
    events: Scalar,
    limit: Scalar,
    tolerance: Scalar,
    invert: Callable[[Array], Inverse] = symmetric_inverse,
) -> State:
    """One iteration, from the `derivatives` at the state's next point."""
    old, first = state.at, state.at.evaluations == 0
    theta, real = state.next, leading(real, state.step)
    # Without a barrier, XLA repeats the work before it for each use after it.
    loglik, score, hessian, *error = jax.lax.optimization_barrier(derivatives)
    finite = jnp.isfinite(loglik + (score + hessian.sum(axis=0)).sum(axis=0))
    noise = max(_ROUNDING, 4 * jnp.finfo(theta.dtype).eps) * (jnp.abs(loglik) + events)
    rise, length = loglik - old.loglik, _length(state.step, state.metric)
    # Far along a ridge, the function's own rounding can pass for a rise that nothing foretold.
    foretold = jnp.where(state.stretch > 1, 2.5, 10) * state.promised + noise
    finite &= ~((rise > foretold) & (state.promised < 1e-2) & (old.spread < jnp.inf))
    poor = ~finite | (rise < 0.25 * state.promised - noise)

    # A straight step leaves a valley that bends. Steps across it then bring the point back.
    in_valley = (old.evaluations > 6) & (state.promised < 30 * WEAK * events * length**2)
    shortfall = state.promised - rise
    correcting = in_valley & poor & finite & (state.corrections < _MOST_CORRECTIONS)
    correcting &= shortfall < 0.6 * state.shortfall
    accept = finite & ~correcting & (rise >= 1e-4 * state.promised - noise)
    new = Solution(theta, loglik, score, -hessian, *old[4:7], *error)
    at = jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old)

    good = jnp.where(in_valley, state.corrections < 3, rise > 0.75 * state.promised)
    radius = jnp.maximum(state.radius, jnp.where(good, jnp.where(in_valley, 2, 2.5) * length, 0.0))
    radius = jnp.where(correcting, state.radius, jnp.where(poor & ~first, length / 4, radius))
    # The metric falls gradually, as a curvature can pass through zero by chance.
    curvatures = diagonal(at.information)
    floor = jnp.where(first, 0.0, jnp.where(accept, state.metric / 4, state.metric))
    metric = jnp.maximum(squared_units(curvatures, real, events), floor)

    base, slope, information = (
        jnp.where(correcting, own, other)
        for own, other in ((theta, at.theta), (score, at.score), (-hessian, at.information))
    )
    wall = walls(real, theta.dtype)
    pinned = jnp.abs(jnp.abs(base) - wall) < 1e-3
    at_wall = pinned.any(axis=0)
    along = jnp.where(correcting & ~at_wall, metric * state.step / length, 0.0)
    curved = information + 10 * events * along[:, None] * along[None, :]
    _, slope, curved = holding(pinned, events, loglik, slope, -curved)
    reach = jnp.where(correcting, length / 2, radius)
    step, decrement, spread = _restricted_step(slope, -curved, metric, reach, events, limit, invert)
    promised = jnp.sum(step * (slope + times(curved, step) / 2), axis=0)

    # Towards a limit, each Newton step is like the last and gains a factor e. Many are then made
    # at once, as far as the rise can be told from rounding.
    alike = _length(step - state.step / state.stretch, metric) < 0.1 * _length(step, metric)
    alike &= ~poor & ~first & (state.corrections == 0)
    alike &= (decrement < 1) & (promised > 0.49 * decrement)
    stretch = jnp.where(alike, jnp.minimum(3 * state.stretch, 1 + jnp.log(decrement / noise)), 1.0)
    stretch = jnp.maximum(jnp.floor(stretch), 1.0)
    inside = ~pinned & (jnp.abs(base) < wall)
    room = jnp.where(inside, (wall - base * jnp.sign(step)) / jnp.abs(step), jnp.inf)
    share = jnp.minimum(stretch, room.min(axis=0))
    step, promised = share * step, jnp.minimum(share, 1.0) * promised

    # A weak curvature means something only where the slope has all but vanished.
    weak = at_wall | ~(spread * events < 1 / WEAK)
    tolerance = jnp.where(weak & (tolerance < 1e-7), jnp.minimum(tolerance, 1e-18), tolerance)
    level = (decrement < tolerance) & jnp.isfinite(at.loglik) & ~correcting
    # Near overflow, the derivatives are not finite, or are wrong and allow only tiny steps.
    crawling = ~finite | (accept & (length < _SHORT_STEP / 3) & (decrement == jnp.inf))
    idle = state.idle + 10 * (accept & (promised < noise)).astype(np.int32) + crawling
    at = at._replace(
        converged=level & ~at_wall,
        evaluations=old.evaluations + jnp.where(accept, state.stretch, 1).astype(np.int32),
        spread=jnp.where(correcting | at_wall, jnp.inf, spread),
    )
    spike = (~real & (curvatures > SPIKE * events)).any(axis=0) & (at.loglik > -1e3 * events)
    stuck = (first & ~finite) | (idle >= 40) | ~(radius > 1e-13) | spike
    return State(
        at,
        jnp.where(correcting, state.step + step, step),
        jnp.where(correcting, state.promised, promised),
        radius,
        metric,
        idle,
        stretch,
        jnp.where(correcting, state.corrections + 1, 0),
        jnp.where(correcting, shortfall, jnp.inf),
        level | stuck | (at.evaluations >= limit),
    )


def _length(step: Array, metric: Scalar = 1.0) -> Array:
    return namespace(step).sqrt((metric * step**2).sum(axis=0))


def ended(state: State) -> Solution:
    # A last step that needs no checking squares the error for nothing. On the way to a limit it is
    # long, and would part the estimate from its information.
    short = state.at.converged & (_length(state.step, state.metric) < _SHORT_STEP)
    return state.at._replace(theta=namespace(short).where(short, state.next, state.at.theta))


class _Try(NamedTuple):
    tries: Array
    damping: Array
    step: Array
    decrement: Array
    spread: Array
    fits: Array


def _restricted_step(
    score: Array,
    information: Array,
    metric: Array,
    radius: Array,
    events: Scalar,
    limit: Scalar,
    invert: Callable[[Array], Inverse],
) -> tuple[Array, Array, Array]:
    """The Newton step, damped until it is uphill and within `radius`; its decrement and spread."""
    unit, eye = 1 / jnp.sqrt(metric), leading(np.eye(len(score), dtype=score.dtype), score)
    gradient, curvature = score * unit, information * unit[:, None] * unit[None, :]
    curvatures = diagonal(curvature)
    ridge = _RIDGE * jnp.maximum(jnp.abs(curvatures), events)
    least_damping = jnp.maximum(-1.5 * curvatures.min(axis=0), _RIDGE * events)

    def attempt(old: _Try) -> _Try:
        first, damping = old.tries == 0, old.damping
        inverse, definite, _, deficit = invert(curvature + eye * (ridge + damping))
        step = times(inverse, gradient)
        length, undamped = _length(step), definite & first
        shrink = length**2 / jnp.sum(step * times(inverse, step), axis=0)
        shrink *= length / (0.9 * radius) - 1
        raised = jnp.maximum(2 * (damping + deficit), least_damping)
        damping = jnp.where(definite & (shrink > 0), damping + shrink, raised)
        # A damped step that is a little too long is as good shortened as damped again.
        fits = ~old.fits & definite & (length <= radius * jnp.where(first, 1.0, 1.5))
        return _Try(
            old.tries + 1,
            damping,
            jnp.where(fits, step * jnp.minimum(1.0, radius / length), old.step),
            jnp.where(undamped, jnp.abs(jnp.sum(step * gradient, axis=0)), old.decrement),
            jnp.where(undamped, diagonal(inverse).sum(axis=0), old.spread),
            old.fits | fits | ~jnp.isfinite(damping),
        )

    zero = jnp.zeros_like(score[0])
    far, tries = zero + jnp.inf, jnp.zeros((), jnp.int32)
    initial = mark_varying_like(_Try(tries, zero, jnp.zeros_like(score), far, far, zero > 0), score)
    most = jnp.where(limit > 0, 100, 0)
    found = jax.lax.while_loop(lambda own: ~own.fits.all() & (own.tries < most), attempt, initial)
    return found.step * unit, found.decrement, found.spread
