"""Float64 without touching the user's global flag, and kernels that serve NumPy and JAX alike."""

import contextlib
import functools
import os
from collections.abc import Callable
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._util import InputError
from .devices import cpu_unless_asked

# A NumPy array in a single analysis, and a traced JAX array in compiled code. A kernel uses only
# what the two have in common, so NumPy's type is what it is checked against.
Array: TypeAlias = np.ndarray
Scalar: TypeAlias = Array | np.number | float

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")


# JAX's flags for debugging and strictness, at the values that our code is written for. It computes
# with NaN and infinity on purpose, and mixes NumPy with JAX arrays.
_PROMOTION = {"numpy_dtype_promotion": "standard", "numpy_rank_promotion": "allow"}
_DEBUGGING = {"debug_nans": False, "debug_infs": False}

# The first process to compute. A forked child inherits this, and a spawned one does not.
_processes: dict[str, int] = {}


def _with_flags(function: Callable[P, R], flags: dict[str, Any]) -> Callable[P, R]:
    wanted = [(f"jax_{name}", getattr(jax, name), value) for name, value in flags.items()]

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.ExitStack() as stack:
            for name, setting, value in wanted:
                if getattr(jax.config, name) != value:
                    stack.enter_context(setting(value))
            return function(*args, **kwargs)

    return wrapped


def relaxed(function: Callable[P, R]) -> Callable[P, R]:
    """For a call within the user's own trace: their flags apply to its result, not to its steps."""
    return _with_flags(function, _PROMOTION | _DEBUGGING)


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run a host function with 64-bit JAX, and concretely even if the caller is being traced."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        if os.getpid() != _processes.setdefault("first", os.getpid()):
            raise InputError(
                "This process is a fork of one that has used JAX, in which JAX would hang. Start "
                "workers with multiprocessing.get_context('spawn'), or use threads."
            )
        # Kernels carry failure as NaN and a status; NumPy need not warn about it as well.
        with (
            jax.core.eval_context(),
            jax.transfer_guard("allow"),
            np.errstate(all="ignore"),
            cpu_unless_asked(),
        ):
            return function(*args, **kwargs)

    return _with_flags(
        wrapped, _PROMOTION | _DEBUGGING | {"enable_x64": True, "disable_jit": False}
    )


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*arrays: Any) -> ModuleType:
    """`jax.numpy` if any array is JAX's. Otherwise NumPy, which has nothing to compile."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def special_functions(*arrays: Any) -> ModuleType:
    """The `scipy.special` that goes with `namespace`."""
    if namespace(*arrays) is jnp:
        from jax.scipy import special

        return special
    import scipy.special

    return scipy.special


def to_numpy(tree: Any) -> Any:
    return jax.tree.map(np.asarray, tree)


def frozen(values: Any) -> Any:
    """A read-only float64 copy; a scalar comes back as a NumPy scalar."""
    array = np.array(values, dtype=float)
    array.setflags(write=False)
    return array[()] if array.ndim == 0 else array


def pad_rows(array: np.ndarray, size: int) -> np.ndarray:
    """Lengthen to `size` rows with copies of the first, which is as safe to evaluate as it is."""
    padded = np.empty((size, *array.shape[1:]), array.dtype)
    padded[: len(array)] = array
    padded[len(array) :] = array[0]
    return padded


def in_blocks(kernel: Callable[[Any], Any], rows: Any, block: int = 256) -> Any:
    """Apply a row-wise kernel to blocks of one size, so that it compiles once for any length."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= block:
        whole = kernel(jax.tree.map(lambda leaf: pad_rows(leaf, block), rows))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], whole)
    results = []
    for first in range(0, count, block):
        part = jax.tree.map(lambda leaf: pad_rows(leaf[first : first + block], block), rows)  # noqa: B023
        results.append(kernel(part))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *to_numpy(results))


def varying_like(tree: T, *others: Any) -> T:
    """Under `shard_map`, a loop's start must be marked as differing by device, as its end is."""
    axes = frozenset().union(*(_varying(leaf) for leaf in jax.tree.leaves((tree, others))))
    return (
        jax.tree.map(lambda x: jax.lax.pcast(x, tuple(axes - _varying(x)), to="varying"), tree)
        if axes
        else tree
    )


def _varying(leaf: Any) -> frozenset[str]:
    aval = jax.typeof(leaf)
    return frozenset(getattr(getattr(aval, "mat", aval), "varying", ()))
