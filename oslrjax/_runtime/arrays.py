"""Helpers for array code that runs on NumPy and on JAX alike.

One formula serves a single analysis, which runs on NumPy and compiles nothing, and a simulation,
which traces it. Such a formula gets its array module from `namespace`.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

# A NumPy array in a single analysis, and a traced JAX array in compiled code. A kernel uses only
# what the two have in common, so NumPy's type is what it is checked against.
Array: TypeAlias = np.ndarray
Scalar: TypeAlias = Array | np.number | float
# Any nesting of arrays in tuples, dictionaries and the classes that are registered with JAX.
PyTree: TypeAlias = Any

T = TypeVar("T")


def is_traced(*trees: PyTree) -> bool:
    """Whether any array is a placeholder, as under `jax.jit`, `jax.vmap` or `jax.grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any array is JAX's. Otherwise NumPy, which has nothing to compile."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def special_functions(*arrays: object) -> ModuleType:
    """The `scipy.special` that goes with `namespace`."""
    if namespace(*arrays) is jnp:
        from jax.scipy import special

        return special
    import scipy.special

    return scipy.special


def to_numpy(tree: PyTree) -> PyTree:
    """Fetch every array to the host, waiting for any that is still being computed."""
    return jax.tree.map(_fetch, tree)


def _fetch(array: ArrayLike) -> np.ndarray:
    # Waiting raises an error if the array could not be allocated. Reading it would abort Python.
    return np.asarray(array.block_until_ready() if isinstance(array, jax.Array) else array)


def copy_read_only(values: ArrayLike) -> Any:
    """Copy to a float64 array that cannot be changed. A single number gives a NumPy scalar."""
    array = np.array(values, dtype=float)
    array.setflags(write=False)
    return array[()] if array.ndim == 0 else array


def pad_rows(array: np.ndarray, size: int) -> np.ndarray:
    """Lengthen an array to `size` rows with copies of its first.

    A real row is safe to evaluate. A row of zeros could give a NaN derivative, which masking
    afterwards would not remove.
    """
    padded = np.empty((size, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    padded[len(array) :] = array[0]
    return padded


def apply_in_blocks(kernel: Callable[[PyTree], PyTree], rows: PyTree, block: int = 256) -> PyTree:
    """Apply a row-wise kernel to blocks of one size, so that it compiles once for any length.

    Every array in `rows` has shape (n, ...), and so has every NumPy array in the result.
    """
    count = len(jax.tree.leaves(rows)[0])

    def apply_from(first: int) -> PyTree:
        return kernel(jax.tree.map(lambda leaf: pad_rows(leaf[first : first + block], block), rows))

    if count <= block:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], apply_from(0))
    results = [apply_from(first) for first in range(0, count, block)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *to_numpy(results))


def mark_varying_like(initial_state: T, *inputs: PyTree) -> T:
    """Prepare a loop's initial state for a user's `jax.shard_map`. Elsewhere this does nothing.

    Under `shard_map`, an array's type says along which axes it differs between devices. A loop's
    state comes to differ wherever its `inputs` do, and must have that type from the start.
    """
    axes: frozenset[str] = frozenset()
    for leaf in jax.tree.leaves((initial_state, inputs)):
        axes |= _varying_axes(leaf)
    if not axes:
        return initial_state

    def mark(leaf: Array) -> Array:
        return jax.lax.pcast(leaf, tuple(axes - _varying_axes(leaf)), to="varying")

    return jax.tree.map(mark, initial_state)


def _varying_axes(leaf: Array) -> frozenset[str]:
    array_type = jax.typeof(leaf)
    # Versions of JAX differ in whether they keep this in a "manual axis type".
    return frozenset(getattr(getattr(array_type, "mat", array_type), "varying", ()))
