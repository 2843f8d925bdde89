"""Inverting symmetric matrices. For small ones, a call of LAPACK costs more than the work."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, mark_varying_like

# From this size on, LAPACK's blocked factorisation is worth its call.
LARGE = 32


class Inverse(NamedTuple):
    inverse: Array
    definite: Array  # whether every pivot was used
    log_determinant: Array  # of the part that was swept
    # At least this must be added to the diagonal to make the matrix definite.
    deficit: Array


def leading(constant: np.ndarray, like: Array) -> np.ndarray:
    """A vector or a matrix, with room for the further axes that the vector `like` has."""
    return constant.reshape(*constant.shape, *[1] * (like.ndim - 1))


def diagonal(matrix: Array) -> Array:
    return jnp.where(leading(np.eye(len(matrix), dtype=bool), matrix[0]), matrix, 0.0).sum(axis=0)


def symmetric_inverse(matrix: Array, tolerance: float = 0.0) -> Inverse:
    """By the sweep operator, which skips pivots not above `tolerance` times their diagonal entry.

    For a singular matrix the result is a generalised inverse, as in R's `survival`. Any axes after
    the first two are further matrices.
    """
    size = len(matrix)
    index = leading(np.arange(size), matrix[0])

    def step(k: int, state: Inverse) -> Inverse:
        work, definite, log_determinant, deficit = state
        column, pivot = work[k], work[k, k]
        usable = pivot > tolerance * jnp.abs(matrix[k, k])
        reciprocal = jnp.where(usable, 1 / pivot, 0.0)
        edge = jnp.where(index == k, -reciprocal, column * reciprocal)
        work = work - column[:, None] * edge[None, :]
        work = jnp.where(index[:, None] == k, edge[None, :], work)
        work = jnp.where(index[None, :] == k, edge[:, None], work)
        # A pivot is the curvature along its column's swept part, which gives a Rayleigh quotient.
        quotient = pivot / (1 + jnp.where(index < k, column**2, 0.0).sum(axis=0))
        deficit = jnp.maximum(deficit, -quotient)
        return Inverse(work, definite & usable, log_determinant + jnp.log(pivot), deficit)

    zero = jnp.zeros(matrix.shape[2:], matrix.dtype)
    state = Inverse(matrix, zero == 0, zero, zero)
    if size > 3:
        state = jax.lax.fori_loop(0, size, step, mark_varying_like(state))
    else:
        for k in range(size):
            state = step(k, state)
    return state._replace(inverse=-state.inverse)


def cholesky_inverse(matrix: Array) -> Inverse:
    """By LAPACK, for one large matrix whose inverse is read only if it is definite.

    It is not for batches: within a loop, a call for many matrices was seen to hang on two cores.
    """
    factor = jnp.linalg.cholesky(matrix)
    log_determinant = 2 * jnp.log(jnp.diagonal(factor)).sum()
    definite = jnp.isfinite(log_determinant)
    inverse = jax.scipy.linalg.cho_solve((factor, True), jnp.eye(len(matrix), dtype=matrix.dtype))
    deficit = jax.lax.cond(
        definite,
        lambda: jnp.zeros_like(log_determinant),
        lambda: jnp.maximum(-jnp.linalg.eigvalsh(matrix)[0], 0.0),
    )
    return Inverse(inverse, definite, log_determinant, deficit)


def times(matrix: Array, vector: Array) -> Array:
    """matrix @ vector for a symmetric matrix, as a sum that XLA fuses with its neighbours."""
    return jnp.sum(matrix * vector[:, None], axis=0)
