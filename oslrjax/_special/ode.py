"""Solving an ordinary differential equation once, for all the times of a cohort.

A family is written for one time, and `vmap` gives it the others. Here only the last step, an
interpolation, depends on that time. So `vmap` leaves the solver outside, and it runs once.

The steps are fixed. An adaptive solver can take for ever at the extreme values that a search tries,
and its likelihood jumps wherever it chooses another step.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._runtime import in_float64, mark_varying_like, suspend_strict_flags
from .._util import InputError
from .lifting import is_tracing, jvp_in_moving

Slope = Callable[[Array, Array], Sequence[Array] | Array]


def solve_ode(slope: Slope, initial: Sequence[ArrayLike], grid: ArrayLike, t: ArrayLike) -> Array:
    """y(t) for y' = slope(time, y), where the vector y is `initial` at the first time of `grid`.

    It takes a classical Runge-Kutta step between each two of the increasing times in `grid`, and
    interpolates by cubic Hermite polynomials. Outside the grid y goes on in a straight line. The
    grid may depend on the parameters but should not depend on `t`: the equation is then solved once
    for a whole cohort. It must be fine enough wherever a search may go, since nothing checks that.

    >>> print(oj.special.solve_ode(lambda time, y: -y, [1], jnp.linspace(0, 2, 50), 1).round(5))
    [0.36788]
    """

    def solve() -> Array:
        start, times, time = (jnp.asarray(value, float) for value in (initial, grid, t))
        if start.ndim != 1 or times.ndim != 1 or times.size < 2 or time.ndim:
            raise InputError(
                "solve_ode takes a vector of initial values, a grid of two or more times, and one "
                "time t. For more times, use jax.vmap."
            )
        return _interpolate(times, *_runge_kutta(slope, start, times), time)

    if is_tracing(initial, grid, t):
        return suspend_strict_flags(solve)()
    return jax.device_get(in_float64(solve)())


def _runge_kutta(slope: Slope, start: Array, times: Array) -> tuple[Array, Array]:
    """The state and its slope at each time, both of shape (times, states)."""

    def slope_at(time: Array, state: Array) -> Array:
        return jnp.asarray(slope(time, state), float)

    def step(state: Array, interval: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        time, width = interval
        first = slope_at(time, state)
        second = slope_at(time + width / 2, state + width / 2 * first)
        third = slope_at(time + width / 2, state + width / 2 * second)
        fourth = slope_at(time + width, state + width * third)
        return state + width / 6 * (first + 2 * (second + third) + fourth), (state, first)

    # A last step of no width records the end.
    widths = jnp.diff(times, append=times[-1:])
    start = mark_varying_like(start, times, slope_at(times[0], start))
    return jax.lax.scan(step, start, (times, widths))[1]


def _hermite(times: Array, states: Array, slopes: Array, time: Array) -> Array:
    inside = jnp.where(time < times[0], times[0], jnp.where(time > times[-1], times[-1], time))
    index = jnp.clip(jnp.sum(times <= inside) - 1, 0, len(times) - 2)
    table = jnp.column_stack([times, states, slopes])
    left, right = table[index], table[index + 1]
    state, slope = slice(1, 1 + states.shape[1]), slice(1 + states.shape[1], None)
    width, elapsed = right[0] - left[0], inside - left[0]
    share = elapsed / width
    chord = (right[state] - left[state]) / width
    quadratic = 3 * chord - 2 * left[slope] - right[slope]
    cubic = left[slope] + right[slope] - 2 * chord
    within = left[state] + elapsed * (left[slope] + share * (quadratic + share * cubic))
    return within + (time - inside) * jnp.where(time < times[0], left[slope], right[slope])


# The simplifier does not look inside a function with its own rule. It would otherwise take each
# time of the grid for a breakpoint of the family, though the solution is smooth there.
_interpolate = jax.custom_jvp(_hermite)
_interpolate.defjvp(functools.partial(jvp_in_moving, _hermite), symbolic_zeros=True)
