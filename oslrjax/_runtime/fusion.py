"""Ways to write a computation so that XLA gives several results from one loop.

On a CPU, XLA makes a loop for each result, and for each quotient or exponential that is used
twice. A score and a Hessian would then repeat all that they share, or pass it through memory.
None of these functions changes a value. They take effect in a kernel with `joint_loops=True`.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array, T


def sum_jointly(terms: list[Array]) -> list[Array]:
    """Sum arrays of one shape along their first axis, in one loop. Booleans are joined by "or"."""

    def add(totals: list[Array], values: list[Array]) -> list[Array]:
        return [
            total | value if total.dtype == bool else total + value
            for total, value in zip(totals, values, strict=True)
        ]

    zeros = [np.zeros((), term.dtype) for term in terms]
    return jax.lax.reduce(terms, zeros, add, (0,))


def keep_in_loop(value: Array) -> Array:
    """Keep a quotient, root or exponential that has several uses from getting a loop of its own.

    After two negations the costly operation has only one use, and XLA is willing to fuse it.
    """
    return jax.lax.neg(jax.lax.neg(value))


def compute_jointly(tree: T) -> T:
    """Broadcast the arrays of a pytree, and compute them in one loop with all that they share.

    A sum is the only operation that XLA fuses with several results, so each array is written as a
    sum of one term. XLA's algebraic simplifier would undo that, and `joint_loops` turns it off.
    """
    leaves, structure = jax.tree.flatten(tree)
    arrays = jnp.broadcast_arrays(*leaves)
    if len(arrays) > 1:
        arrays = sum_jointly([jax.lax.expand_dims(array, [0]) for array in arrays])
    return jax.tree.unflatten(structure, jax.lax.optimization_barrier(arrays))
