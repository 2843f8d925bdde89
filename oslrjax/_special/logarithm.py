"""Float64 functions that vectorise. On a CPU, XLA calls the C library once for each element."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._runtime import keep_in_loop

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _polynomial(x: Array, coefficients: list[Any]) -> Array:
    """By Estrin's scheme. Each step of Horner's would wait for the one before it."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        odd = coefficients[len(coefficients) // 2 * 2 :]
        coefficients, x = [*(low + high * x for low, high in pairs), *odd], x * x
    return coefficients[0]


def _twice_atanh(s: Array, terms: int) -> Array:
    """log((1 + s) / (1 − s))"""
    s = keep_in_loop(s)
    square = s * s
    return 2 * s + s * square * _polynomial(square, [2 / (2 * k + 3) for k in range(terms)])


def log_of_normal(x: Array) -> Array:
    """log x for a positive, finite, normal float64. It has no derivative: use it on data only."""
    bits = x.view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = (bits - (exponent << 52)).view(np.float64)
    return exponent * math.log(2) + _twice_atanh((mantissa - 1) / (mantissa + 1), 10)


def log1p_of_share(x: Array) -> Array:
    """log(1 + x) for x in [0, 1]."""
    return _twice_atanh(x / (2 + x), 16)


def log(x: Array) -> Array:
    """log x for any float64, with no derivative. A subnormal x counts as 0, as it does in XLA."""
    unusual = jnp.where(x > 1, x, jnp.where(x >= 0, -jnp.inf, jnp.nan))
    return jnp.where((x >= np.finfo(float).tiny) & (x < jnp.inf), log_of_normal(x), unusual)


def log1p(x: Array) -> Array:
    # Without the choice, XLA would take (1 + x) − 1 for x.
    rounded = jnp.where(x < -2, -1.0, 1 + x)
    lost = jnp.where((rounded > 0) & (rounded < 4), (x - (rounded - 1)) / rounded, 0.0)
    return log(rounded) + lost


def expm1(x: Array) -> Array:
    series = x * _polynomial(x, [1 / math.factorial(k) for k in range(2, 15)])
    return jnp.where(jnp.abs(x) < 0.4, x + x * series, jnp.exp(x) - 1)


def power(x: Array, y: Array) -> Array:
    """x ** y, with as many digits as y log x leaves."""
    size = jnp.where((y == 0) | (jnp.abs(x) == 1), 1.0, jnp.exp(y * log(jnp.abs(x))))
    sign = jnp.where(y == jnp.floor(y), jnp.where(y / 2 == jnp.floor(y / 2), 1.0, -1.0), jnp.nan)
    return jnp.where(x < 0, sign * size, size)


def logistic(x: Array) -> Array:
    return 1 / (1 + jnp.exp(-x))
