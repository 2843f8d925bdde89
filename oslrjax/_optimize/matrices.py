"""Small symmetric matrices, for which a call of LAPACK would cost more than the work.

A matrix has shape (p, p, ...) and a vector (p, ...). The trailing axes hold separate problems,
since it is along the last axis that XLA vectorises.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, mark_varying_like

# From this many rows on, LAPACK's blocked factorisation is worth its call.
LARGE_MATRIX = 32
# Up to this many rows, the sweeps are written out in the program and not looped over.
_UNROLLED_SWEEPS = 3


class Inverse(NamedTuple):
    """A symmetric matrix's inverse, with what the inversion showed of the matrix.

    Attributes:
        definite: Whether it is positive definite, so that every pivot was used.
        deficit: At least this must be added to its diagonal to make it definite.
    """

    inverse: Array
    definite: Array
    log_determinant: Array
    deficit: Array


def with_batch_axes(constant: np.ndarray, like: Array) -> np.ndarray:
    """A constant vector or matrix, made to broadcast over the trailing axes of `like`."""
    return constant.reshape(constant.shape + (1,) * (like.ndim - 1))


def identity_like(vector: Array) -> np.ndarray:
    return with_batch_axes(np.eye(len(vector), dtype=vector.dtype), vector)


def diagonal(matrix: Array) -> Array:
    """The diagonal, as a sum that XLA fuses with its neighbours."""
    on_diagonal = with_batch_axes(np.eye(len(matrix), dtype=bool), matrix[0])
    return jnp.where(on_diagonal, matrix, 0.0).sum(axis=0)


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` for a symmetric matrix, as a sum that XLA fuses with its neighbours."""
    return jnp.sum(matrix * vector[:, None], axis=0)


def symmetric_inverse(matrix: Array, tolerance: float = 0.0) -> Inverse:
    """Invert by the sweep operator (Goodnight, 1979).

    A pivot that is not above `tolerance` times its diagonal entry is skipped. For a singular matrix
    the result is then a generalised inverse, as in R's `survival`.
    """
    size = len(matrix)
    index = with_batch_axes(np.arange(size), matrix[0])

    def sweep(k: int, state: Inverse) -> Inverse:
        column, pivot = state.inverse[k], state.inverse[k, k]
        usable = pivot > tolerance * jnp.abs(matrix[k, k])
        reciprocal = jnp.where(usable, 1 / pivot, 0.0)
        new_column = jnp.where(index == k, -reciprocal, column * reciprocal)
        swept = state.inverse - column[:, None] * new_column[None, :]
        swept = jnp.where(index[:, None] == k, new_column[None, :], swept)
        swept = jnp.where(index[None, :] == k, new_column[:, None], swept)
        # A pivot is the curvature along its column's swept part. Over that vector's squared length
        # it is a Rayleigh quotient, and so an upper bound of the least eigenvalue.
        quotient = pivot / (1 + jnp.where(index < k, column**2, 0.0).sum(axis=0))
        return Inverse(
            inverse=swept,
            definite=state.definite & usable,
            log_determinant=state.log_determinant + jnp.log(pivot),
            deficit=jnp.maximum(state.deficit, -quotient),
        )

    zero = jnp.zeros(matrix.shape[2:], matrix.dtype)
    state = Inverse(inverse=matrix, definite=zero == 0, log_determinant=zero, deficit=zero)
    if size > _UNROLLED_SWEEPS:
        state = jax.lax.fori_loop(0, size, sweep, mark_varying_like(state))
    else:
        for k in range(size):
            state = sweep(k, state)
    # Sweeping every column leaves minus the inverse.
    return state._replace(inverse=-state.inverse)


def cholesky_inverse(matrix: Array) -> Inverse:
    """Invert one large matrix by LAPACK. The inverse means nothing unless it is definite.

    It is not for batches, which can hang; see `_runtime/linear_algebra.py`.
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
    return Inverse(
        inverse=inverse, definite=definite, log_determinant=log_determinant, deficit=deficit
    )
