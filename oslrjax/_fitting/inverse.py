"""Inverting small symmetric matrices without LAPACK, whose call costs more than the work."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._runtime.arrays import Array, varying_like


class Inverse(NamedTuple):
    inverse: Array
    definite: Array  # whether every pivot was used
    log_determinant: Array  # of the part that was swept


def symmetric_inverse(matrix: Array, tolerance: float = 0.0) -> Inverse:
    """By the sweep operator, which skips pivots not above `tolerance` times their diagonal entry.

    For a singular matrix the result is a generalised inverse, as in R's `survival`.
    """
    size = len(matrix)
    index = jnp.arange(size)

    def step(k: int, state: Inverse) -> Inverse:
        work, definite, log_determinant = state
        column, pivot = work[:, k], work[k, k]
        usable = pivot > tolerance * jnp.abs(matrix[k, k])
        reciprocal = jnp.where(usable, 1 / pivot, 0.0)
        edge = jnp.where(index == k, -reciprocal, column * reciprocal)
        work = work - column[:, None] * edge[None, :]
        work = jnp.where(index[:, None] == k, edge[None, :], work)
        work = jnp.where(index[None, :] == k, edge[:, None], work)
        return Inverse(work, definite & usable, log_determinant + jnp.log(pivot))

    state = Inverse(matrix, jnp.array(True), jnp.zeros((), matrix.dtype))
    if size > 3:
        state = jax.lax.fori_loop(0, size, step, varying_like(state))
    else:
        for k in range(size):
            state = step(k, state)
    return state._replace(inverse=-state.inverse)


def times(matrix: Array, vector: Array) -> Array:
    """matrix @ vector, as a sum that XLA fuses with its neighbours."""
    return jnp.sum(matrix * vector[None, :], axis=1)
