"""Logarithms and their like in float64, made of operations that a CPU can vectorise.

For its own versions XLA calls the C library once for each element, which also keeps the loop around
that call from being vectorised. These have no derivatives: they are for data, and for code that has
been differentiated already.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime import keep_in_loop

_MANTISSA_BITS = 52
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _polynomial(x: Array, coefficients: Sequence[float | Array]) -> Array:
    """By Estrin's scheme, constant term first. Each step of Horner's would wait for the last."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        unpaired = coefficients[-1:] if len(coefficients) % 2 else []
        coefficients = [*(low + high * x for low, high in pairs), *unpaired]
        x = x * x
    return coefficients[0]


def _twice_atanh(s: Array, terms: int) -> Array:
    """log((1 + s) / (1 − s)) = 2 (s + s³/3 + s⁵/5 + ...), with so many terms after the first."""
    s = keep_in_loop(s)
    square = s * s
    return 2 * s + s * square * _polynomial(square, [2 / (2 * k + 3) for k in range(terms)])


def log_of_normal(x: Array) -> Array:
    """log x for a positive, finite, normal float64, as x = 2ⁿ m with m between √½ and √2."""
    bits = x.view(np.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    mantissa = (bits - (exponent << _MANTISSA_BITS)).view(np.float64)
    return exponent * math.log(2) + _twice_atanh((mantissa - 1) / (mantissa + 1), terms=10)


def log1p_of_share(x: Array) -> Array:
    """log(1 + x) for x in [0, 1]."""
    return _twice_atanh(x / (2 + x), terms=16)


def _log(x: Array) -> Array:
    """log x for any float64. A subnormal x counts as 0, as it does in XLA."""
    is_normal = (x >= np.finfo(float).tiny) & (x < jnp.inf)
    otherwise = jnp.where(x > 1, x, jnp.where(x >= 0, -jnp.inf, jnp.nan))
    return jnp.where(is_normal, log_of_normal(x), otherwise)


def _log1p(x: Array) -> Array:
    """The log of the rounded 1 + x, corrected to first order for what that rounding lost."""
    # Without the choice, XLA would take (1 + x) − 1 for x.
    rounded = jnp.where(x < -2, -1.0, 1 + x)
    lost = jnp.where((rounded > 0) & (rounded < 4), (x - (rounded - 1)) / rounded, 0.0)
    return _log(rounded) + lost


def _expm1(x: Array) -> Array:
    series = x * _polynomial(x, [1 / math.factorial(k) for k in range(2, 15)])
    return jnp.where(jnp.abs(x) < 0.4, x + x * series, jnp.exp(x) - 1)


def _power(x: Array, y: Array) -> Array:
    """x ** y, with as many digits as y log x leaves."""
    size = jnp.where((y == 0) | (jnp.abs(x) == 1), 1.0, jnp.exp(y * _log(jnp.abs(x))))
    is_whole, is_even = y == jnp.floor(y), y / 2 == jnp.floor(y / 2)
    sign = jnp.where(is_whole, jnp.where(is_even, 1.0, -1.0), jnp.nan)
    return jnp.where(x < 0, sign * size, size)


def _logistic(x: Array) -> Array:
    return 1 / (1 + jnp.exp(-x))


# The replacements for JAX's primitives, by their names.
VECTORISED: dict[str, Callable[..., Array]] = {
    "log": _log,
    "log1p": _log1p,
    "expm1": _expm1,
    "logistic": _logistic,
    "pow": _power,
}
