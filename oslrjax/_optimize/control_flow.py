"""Control flow over many problems at once, written once for NumPy and for a JAX trace.

With NumPy arrays, on the host, a step is made only for the problems that need it. In a trace all
shapes are fixed, so a step is made for every problem, unless none needs it. The search is written
with these functions, which lets a single fit, a batch and a user's `jit` follow the same lines.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, mark_varying_like, namespace

T = TypeVar("T")


def on_host(array: Array) -> bool:
    """Whether this is a NumPy array, whose values Python can branch on."""
    return not isinstance(array, jax.Array)


def tree_where(condition: Array, if_true: T, if_false: T) -> T:
    """`where` for pytrees whose arrays begin with the axes of `condition`."""
    xp = namespace(condition)
    if xp is np:
        count = np.count_nonzero(condition)
        if count == 0:
            return if_false
        if count == condition.size:
            return if_true

    def where(first: Array, second: Array) -> Array:
        new_axes = (1,) * (first.ndim - condition.ndim)
        return xp.where(condition.reshape(condition.shape + new_axes), first, second)

    return jax.tree.map(where, if_true, if_false)


def tree_index(tree: T, index: Array | slice | int | None) -> T:
    """Index the first axis of every array in a pytree. An index of None adds that axis."""
    return jax.tree.map(lambda array: array[index], tree)


def take_per_row(tree: T, columns: Array) -> T:
    """From arrays of shape (n, m, ...), take `columns[i]` in row i.

    `columns` has shape (n,) or (n, k), and so begins the shape of each result.
    """
    rows = np.arange(len(columns), dtype=np.int32).reshape((-1,) + (1,) * (columns.ndim - 1))

    def take(array: Array) -> Array:
        if on_host(array) and on_host(columns) and array.ndim == 2 and array.flags.c_contiguous:
            # One index is several times quicker than two.
            return array.take(rows * array.shape[1] + columns)
        return array[rows, columns]

    return jax.tree.map(take, tree)


def while_any(is_active: Callable[[T], Array], step: Callable[[T], T], state: T, like: Array) -> T:
    """Repeat `step` while any problem is active.

    `like` is any array that depends on the data. It shows whether the loop is being traced.
    """
    if on_host(like):
        while is_active(state).any():
            state = step(state)
        return state
    initial = jax.tree.map(jnp.asarray, state)

    def step_with_same_types(current: T) -> T:
        new = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), step(current), initial)
        return mark_varying_like(new, current)

    return jax.lax.while_loop(
        lambda current: is_active(current).any(),
        step_with_same_types,
        mark_varying_like(initial, like),
    )


def compute_if_any(wanted: Array, compute: Callable[[], T], otherwise: T) -> T:
    """Return `compute()` if anything is wanted, and `otherwise` without computing if not."""
    if on_host(wanted):
        return compute() if wanted.any() else otherwise
    # Under a user's vmap, a `cond` would run both of its branches, while a loop can run no times.
    initial: tuple[Array | np.bool_, T] = wanted.any(), otherwise
    return while_any(
        lambda state: jnp.asarray(state[0]), lambda _: (np.False_, compute()), initial, wanted
    )[1]


def apply_where(
    wanted: Array, function: Callable[..., T], arguments: tuple[Any, ...], otherwise: T
) -> T:
    """Return `function(*arguments)` where it is wanted, and `otherwise` elsewhere.

    The arguments are pytrees whose leaves begin with the axes of `wanted`, and can be indexed by
    it. On the host, the function sees only the wanted part of them.
    """
    if not on_host(wanted):
        return tree_where(wanted, function(*arguments), otherwise)
    count = np.count_nonzero(wanted)
    if count == 0:
        return otherwise
    if count == wanted.size:
        return function(*arguments)

    def merge(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        merged = np.array(old)
        merged[wanted] = new
        return merged

    return jax.tree.map(merge, function(*tree_index(arguments, wanted)), otherwise)
