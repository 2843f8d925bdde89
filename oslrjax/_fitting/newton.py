"""Newton's method on the exact Hessian, within a trust region (Moré and Sorensen, 1983)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.arrays import Array, Scalar, namespace, varying_like
from .inverse import symmetric_inverse, times

MAX_EVALUATIONS = 500
_RIDGE = 1e-12  # lets a redundant parameter converge
_ROUNDING = 1e-13
_SHORT_STEP = 1e-2


class Solution(NamedTuple):
    theta: Array
    loglik: Array
    score: Array
    information: Array
    converged: Array
    evaluations: Array
    # How far the log-likelihood may be off, if `derivatives` says so in a fourth result.
    error: Scalar = 0.0


class State(NamedTuple):
    at: Solution
    step: Array
    promised: Array  # the rise in log-likelihood that the quadratic model expects of `step`
    radius: Array
    metric: Array
    idle: Array  # steps taken within rounding error
    done: Array

    @property
    def next(self) -> Array:
        return self.at.theta + self.step


def squared_units(information: Array, real: np.ndarray, events: Scalar) -> Array:
    """How much a unit step in each parameter changes the curve, squared.

    A log or a logit is already on a natural scale. A real parameter may be in any unit, such as
    1/seconds, so its curvature per event stands in. That frees the method of the unit of time.
    """
    xp = namespace(information)
    curvature = xp.abs(information.diagonal(0, -2, -1)) / events
    return xp.where(real & (curvature > 0), curvature, 1.0)


def holding(
    held: Array, events: Scalar, loglik: Array, score: Array, hessian: Array
) -> tuple[Array, Array, Array]:
    """Derivatives with which Newton steps leave the `held` elements where they are."""
    crossed, still = held[:, None] | held[None, :], -events * jnp.eye(len(score))
    return loglik, jnp.where(held, 0.0, score), jnp.where(crossed, still, hessian)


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
    """

    def iterate(state: State) -> State:
        return advanced(state, derivatives(state.next), real, events, limit, tolerance)

    initial = varying_like(begun(start), events)
    return ended(jax.lax.while_loop(lambda state: ~state.done, iterate, initial))


def begun(start: Array) -> State:
    zeros, zero = jnp.zeros_like(start), jnp.zeros((), start.dtype)
    count, false = jnp.zeros((), jnp.int32), jnp.array(False)
    eye = jnp.eye(start.size, dtype=start.dtype)
    nowhere = Solution(start, zero - jnp.inf, zeros, eye, false, count, zero + jnp.inf)
    return State(nowhere, zeros, zero, zero + 2, zeros + 1, count, false)


def advanced(
    state: State,
    derivatives: tuple[Array, ...],
    real: np.ndarray,
    events: Scalar,
    limit: Scalar,
    tolerance: Scalar,
) -> State:
    """One iteration, from the `derivatives` at the state's next point."""
    old, first = state.at, state.at.evaluations == 0
    theta = state.next
    # Without the barrier, XLA sums over the rows again for each use of a sum.
    loglik, score, hessian, *error = jax.lax.optimization_barrier(derivatives)
    finite = jnp.isfinite(loglik + score.sum() + hessian.sum())
    noise = max(_ROUNDING, 4 * jnp.finfo(theta.dtype).eps) * (jnp.abs(loglik) + events)
    rise = loglik - old.loglik
    accept = finite & (rise >= 1e-4 * state.promised - noise)
    new = Solution(theta, loglik, score, -hessian, old.converged, old.evaluations, *error)
    at = jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old)

    length = jnp.sqrt(jnp.sum(state.metric * state.step**2))
    poor = ~accept | (rise < 0.25 * state.promised - noise)
    radius = jnp.where(rise > 0.75 * state.promised, 2.5 * length, 0.0)
    radius = jnp.where(poor & ~first, length / 4, jnp.maximum(state.radius, radius))
    # The metric falls gradually, as a curvature can pass through zero by chance.
    metric = squared_units(at.information, real, events)
    floor = jnp.where(first, 0.0, jnp.where(accept, state.metric / 4, state.metric))
    metric = jnp.maximum(metric, floor)

    step, decrement = _restricted_step(at.score, at.information, metric, radius, events)
    promised = jnp.sum(step * (at.score - times(at.information, step) / 2))
    converged = (decrement < tolerance) & jnp.isfinite(at.loglik)
    idle = state.idle + (accept & (promised < noise))
    at = at._replace(converged=converged, evaluations=old.evaluations + 1)
    stuck = (first & ~finite) | (idle > 3) | ~(radius > 1e-13)
    done = converged | stuck | (at.evaluations >= limit)
    return State(at, step, promised, radius, metric, idle, done)


def ended(state: State) -> Solution:
    # A last step that needs no checking squares the error for nothing. On the way to a limit it is
    # long, and would part the estimate from its information.
    short = state.at.converged & (jnp.sum(state.metric * state.step**2) < _SHORT_STEP**2)
    return state.at._replace(theta=jnp.where(short, state.next, state.at.theta))


def _restricted_step(
    score: Array, information: Array, metric: Array, radius: Array, events: Scalar
) -> tuple[Array, Array]:
    """The Newton step, damped until it is uphill and within `radius`, and the Newton decrement."""
    unit = jax.lax.rsqrt(metric)
    gradient, curvature = score * unit, information * unit[:, None] * unit[None, :]
    diagonal = jnp.diagonal(curvature)
    ridge = _RIDGE * jnp.maximum(jnp.abs(diagonal), events)
    least_damping = jnp.maximum(-1.5 * diagonal.min(), _RIDGE * events)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        tries, damping, _, decrement, _ = state
        inverse, definite, _ = symmetric_inverse(curvature + jnp.diag(ridge + damping))
        step = times(inverse, gradient)
        length = jnp.sqrt(jnp.sum(step**2))
        decrement = jnp.where(definite & (tries == 0), jnp.abs(step @ gradient), decrement)
        shrink = length**2 / (step @ times(inverse, step)) * (length / (0.9 * radius) - 1)
        damping = jnp.where(
            definite & (shrink > 0), damping + shrink, jnp.maximum(3 * damping, least_damping)
        )
        fits = definite & (length <= radius)
        return tries + 1, damping, jnp.where(fits, step, 0.0), decrement, fits

    zero = jnp.zeros((), score.dtype)
    initial = (jnp.zeros((), jnp.int32), zero, jnp.zeros_like(score), zero + jnp.inf, False)
    _, _, step, decrement, _ = jax.lax.while_loop(
        lambda state: ~state[4] & (state[0] < 100), attempt, varying_like(initial, score)
    )
    return step * unit, decrement
