"""Linear algebra for code that runs on NumPy and in a trace, which cannot hang in a batch.

On a CPU, JAX 0.10 shares a batch of matrices among XLA's threads, and waits for them in one of
those same threads. Once every thread waits like that, as two do on two cores, none is left to work,
and the process hangs. A single matrix is never shared out. So under `jax.vmap` on a CPU, these
functions loop over the batch. They have the arguments and results of NumPy's.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .arrays import Array, PyTree, namespace
from .context import is_on_cpu


def solve(matrix: Array, right: Array) -> Array:
    """For one matrix, and a vector or a matrix on the right."""
    return _apply("solve", matrix, right)


def inv(matrices: Array) -> Array:
    return _apply("inv", matrices)


def det(matrices: Array) -> Array:
    return _apply("det", matrices)


def slogdet(matrices: Array) -> tuple[Array, Array]:
    return _apply("slogdet", matrices)


def eigh(matrices: Array) -> tuple[Array, Array]:
    return _apply("eigh", matrices)


def pinvh(matrices: Array, rtol: float) -> Array:
    """The pseudo-inverse of a symmetric matrix."""
    return _apply("pinv", matrices, rtol=rtol, hermitian=True)


def _apply(name: str, matrices: Array, *others: Array, **options: float) -> PyTree:
    """Call the function of this name in `numpy.linalg` or `jax.numpy.linalg`."""
    xp = namespace(matrices, *others)

    def of_arrays(*arrays: Array) -> PyTree:
        return getattr(xp.linalg, name)(*arrays, **options)

    if xp is np or not is_on_cpu():
        return of_arrays(matrices, *others)
    function = _one_at_a_time(of_arrays)
    for _ in range(matrices.ndim - 2):
        function = jax.vmap(function)
    return function(jnp.asarray(matrices), *map(jnp.asarray, others))


def _one_at_a_time(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    in_a_loop = jax.custom_jvp(jax.custom_batching.sequential_vmap(function))
    # Reverse mode cannot pass through a custom rule for `vmap`, so derivatives are JAX's own.
    in_a_loop.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return in_a_loop
