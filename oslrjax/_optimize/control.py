"""Control flow over many cohorts, written once for NumPy on the host and for a JAX trace.

On the host a step is made only for the cohorts that need it. In a trace shapes are fixed, so it is
made for all of them, unless none needs it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, T, mark_varying_like, namespace


def on_host(array: Any) -> bool:
    return not isinstance(array, jax.Array)


def select(condition: Array, chosen: T, other: T) -> T:
    """`where` for trees whose arrays begin with the axes of `condition`."""
    xp = namespace(condition)
    if xp is np and (count := np.count_nonzero(condition)) in (0, condition.size):
        return chosen if count else other

    def one(first: Array, second: Array) -> Array:
        return xp.where(condition[(..., *[None] * (first.ndim - condition.ndim))], first, second)

    return jax.tree.map(one, chosen, other)


def at_slots(tree: T, slots: Array) -> T:
    """Of arrays by cohort and slot, each cohort's own slot or row of slots."""
    cohorts = np.arange(len(slots), dtype=np.int32).reshape(-1, *[1] * (slots.ndim - 1))

    def one(own: Array) -> Array:
        if on_host(own) and on_host(slots) and own.ndim == 2 and own.flags.c_contiguous:
            # One index is several times quicker than two.
            return own.take(cohorts * own.shape[1] + slots)
        return own[cohorts, slots]

    return jax.tree.map(one, tree)


def repeat(going: Callable[[T], Array], step: Callable[[T], T], state: T, like: Array) -> T:
    """Take steps while any cohort is `going`. `like` is an array that depends on the data."""
    if on_host(like):
        while going(state).any():
            state = step(state)
        return state
    state = jax.tree.map(jnp.asarray, state)

    def conforming(own: T) -> T:
        new = jax.tree.map(lambda x, old: jnp.asarray(x, old.dtype), step(own), state)
        return mark_varying_like(new, own)

    return jax.lax.while_loop(
        lambda own: going(own).any(), conforming, mark_varying_like(state, like)
    )


def when(wanted: Array, compute: Callable[[], T], otherwise: T) -> T:
    """What `compute` gives, unless nothing is `wanted`."""
    if on_host(wanted):
        return compute() if wanted.any() else otherwise
    # Under a user's vmap, a `cond` would run both of its branches, and a loop still runs neither.
    initial: tuple[Any, T] = wanted.any(), otherwise
    return repeat(lambda own: own[0], lambda _: (np.False_, compute()), initial, wanted)[1]


def only(wanted: Array, function: Callable[..., T], arguments: tuple[Any, ...], otherwise: T) -> T:
    """`otherwise`, with the function's results wherever they are `wanted`.

    The arguments' arrays, and likelihoods, begin with the axes of `wanted`.
    """
    if not on_host(wanted):
        return select(wanted, function(*arguments), otherwise)
    if (count := np.count_nonzero(wanted)) in (0, wanted.size):
        return function(*arguments) if count else otherwise

    def merged(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        (both := np.array(old))[wanted] = new
        return both

    return jax.tree.map(merged, function(*jax.tree.map(lambda x: x[wanted], arguments)), otherwise)
