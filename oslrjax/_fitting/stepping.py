"""One climb, led from the host, so that all families share the compiled code of Newton's step.

That step takes longer to compile than most families' derivatives do.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.arrays import Array, namespace
from .._runtime.compile import Tuning, compiled
from .newton import SPIKE, Solution, State, advanced, begun, ended, holding

# Fewer parameters are made up to this many, with ones that the likelihood holds at 0.
_LEAST = 4


@dataclass(frozen=True)
class _AnyFamily:
    """Stands where a kernel has its `Model`."""

    tuning: Tuning

    @property
    def fingerprint(self) -> str:
        return repr(self)


def widened(loglik: Array, score: Array, hessian: Array) -> Array:
    """The derivatives as the one matrix that `climb` asks for, which is the quickest to pass."""
    added = max(_LEAST - len(score), 0)
    score = jnp.pad(score, (0, added))
    return jnp.block([[loglik, score], [score[:, None], jnp.pad(hessian, (0, added))]])


def _packed(state: State) -> Array:
    xp = namespace(state.step)
    return xp.concatenate([xp.ravel(own) for own in jax.tree.leaves(state)], dtype=np.float64)


@functools.cache
def _layout(size: int) -> tuple[list[tuple[slice, Any]], Any]:
    leaves, structure = jax.tree.flatten(begun(np.zeros(size)))
    ends = np.cumsum([own.size for own in leaves]).tolist()
    return [(slice(end - x.size, end), x) for end, x in zip(ends, leaves, strict=True)], structure


@functools.cache
def _begun_at_zero(size: int) -> np.ndarray:
    return _packed(begun(np.zeros(size)))


def _unpacked(packed: Array, size: int) -> State:
    places, structure = _layout(size)
    leaves = (packed[place].reshape(like.shape).astype(like.dtype) for place, like in places)
    return jax.tree.unflatten(structure, leaves)


@compiled(static=1, storable=True)
def _step(_: _AnyFamily, packed: Array, derivatives: Array, settings: Array) -> Array:
    size = len(derivatives) - 1
    (real, held, added), (events, limit, tolerance) = settings[3:].reshape(3, -1) > 0, settings[:3]
    hessian = derivatives[1:, 1:] - jnp.diag(added * events * SPIKE / 10)
    found = holding(held, events, derivatives[0, 0], derivatives[0, 1:], hessian)
    return _packed(advanced(_unpacked(packed, size), found, real, events, limit, tolerance))


def climb(
    derivatives: Callable[[np.ndarray], Array],
    tuning: Tuning,
    start: np.ndarray,
    real: np.ndarray,
    held: np.ndarray | None,
    *settings: float,
) -> Solution:
    """As `maximise` does, with its last three `settings`, and `widened` derivatives."""
    count, size = len(start), max(len(start), _LEAST)
    flags = np.zeros((3, size))
    flags[0, :count], flags[1, :count] = real, False if held is None else held
    flags[2, count:] = True
    step, family, places = None, _AnyFamily(min(tuning, Tuning.NARROW)), _layout(size)[0]
    theta, move = places[0][0], places[len(Solution._fields)][0]
    packed, fixed = _begun_at_zero(size).copy(), np.append(settings, flags)
    packed[theta][:count] = start
    # A state ends with whether it is done.
    while not packed[-1]:
        arguments = packed, derivatives((packed[theta] + packed[move])[:count]), fixed
        step = step or _step.bound(family, *arguments)
        packed = np.asarray(step(*arguments))
    at: Any = ended(_unpacked(packed, size))
    return Solution(*(own[(..., *[slice(count)] * own.ndim)] for own in at))
