"""One climb, led from the host, so that all families share the compiled code of Newton's step.

That step takes longer to compile than most families' derivatives do.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._runtime import Array, Tuning, compile_kernel
from .inverse import LARGE, cholesky_inverse, symmetric_inverse
from .newton import (
    SPIKE,
    Solution,
    advanced,
    as_numbers,
    begun,
    ended,
    from_numbers,
    holding,
    next_point,
)

# Fewer parameters are made up to this many, with ones that the likelihood holds at 0.
_LEAST = 4


@dataclass(frozen=True)
class _AnyFamily:
    """Stands where a kernel has its `Model`."""

    tuning: Tuning
    calls_lapack: bool

    @property
    def fingerprint(self) -> str | None:
        # JAX loads LAPACK only while it compiles, so a stored program could not call it.
        return None if self.calls_lapack else repr(self)


def widened(loglik: Array, score: Array, hessian: Array) -> Array:
    """The derivatives as the one matrix that `climb` asks for, which is the quickest to pass."""
    added = max(_LEAST - len(score), 0)
    score = jnp.pad(score, (0, added))
    return jnp.block([[loglik, score], [score[:, None], jnp.pad(hessian, (0, added))]])


@functools.cache
def _begun_at_zero(size: int) -> np.ndarray:
    return as_numbers(begun(np.zeros(size)))


@compile_kernel(static=1, storable=True)
def _step(family: _AnyFamily, packed: Array, derivatives: Array, settings: Array) -> Array:
    size = len(derivatives) - 1
    (real, held, added), (events, limit, tolerance) = settings[3:].reshape(3, -1) > 0, settings[:3]
    hessian = derivatives[1:, 1:] - jnp.diag(added * events * SPIKE / 10)
    found = holding(held, events, derivatives[0, 0], derivatives[0, 1:], hessian)
    invert = cholesky_inverse if family.calls_lapack else symmetric_inverse
    state = from_numbers(packed, size)
    return as_numbers(advanced(state, found, real, events, limit, tolerance, invert))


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
    step, family = None, _AnyFamily(min(tuning, Tuning.NARROW), size >= LARGE)
    packed, fixed = _begun_at_zero(size).copy(), np.append(settings, flags)
    packed[:count] = start
    while not packed[-1]:
        arguments = packed, derivatives(next_point(packed, size)[:count]), fixed
        step = step or _step.bound(family, *arguments)
        packed = np.asarray(step(*arguments))
    at: Any = ended(from_numbers(packed, size))
    return Solution(*(own[(..., *[slice(count)] * own.ndim)] for own in at))
