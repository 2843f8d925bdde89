"""The normal distribution's tails, to full relative accuracy.

Far out they come from the asymptotic series of Mills' ratio (Abramowitz and Stegun 1964, 26.2.12):

    (1 − Φ(x)) / φ(x) = (1 − 1/x² + 3/x⁴ − 15/x⁶ + ...) / x.
"""

from math import comb, log, pi, prod, sqrt

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._runtime import keep_in_loop
from . import jet
from .jet import Jet
from .lifting import Kernel, as_floats, with_log_slopes

LOG_ROOT_TWO_PI = log(2 * pi) / 2
# From here 16 terms of the asymptotic series reach rounding error; erfc still fits a float32.
_FAR = 12.0
_MILLS_SERIES = [float((-1) ** n * prod(range(1, 2 * n, 2))) for n in range(16)]


def log_ndtr(z: ArrayLike) -> Array:
    """log Φ(z)."""
    return _log_ndtr(*as_floats(z))[0]


def mills_ratio(z: Jet) -> Jet:
    """M(z) = (1 − Φ(z)) / φ(z) for z ≥ 0. Its Taylor coefficients follow from M' = z M − 1."""
    x = z.value
    near = [jet.in_own_loop(sqrt(pi / 2) * lax.erfc(x * sqrt(0.5)) * jnp.exp(x * x / 2))]
    for k in range(z.order):
        near.append((x * near[k] + (near[k - 1] if k else -1)) / (k + 1))
    inverse = keep_in_loop(1 / x)
    taylor = [
        jnp.where(x < _FAR, term, inverse * (-inverse) ** k * _far_series(k, inverse))
        for k, term in enumerate(near)
    ]
    return jet.compose(taylor, z)


def _far_series(k: int, inverse: Array) -> Array:
    """The k-th Taylor coefficient of Mills' ratio at 1 / inverse, over its leading term."""
    series = [comb(2 * n + k, k) * coefficient for n, coefficient in enumerate(_MILLS_SERIES)]
    return jet.horner(series, inverse * inverse)


def _log_ndtr_kernel(z: Jet) -> tuple[Jet, Jet]:
    """log Φ(z), and the log of its slope r = φ(z) / Φ(z)."""
    x = z.value
    is_far, inverse = x < -_FAR, -1 / x
    log_density = -x * x / 2 - LOG_ROOT_TWO_PI
    smaller_tail = lax.erfc(abs(x) * sqrt(0.5)) / 2
    series = _far_series(0, inverse)
    # One logarithm serves both sides: of Mills' ratio far out, and otherwise of the tail.
    logged = jnp.log(jnp.where(is_far, inverse * series, smaller_tail))
    near_value = jnp.where(x < 0, logged, jnp.log1p(-smaller_tail))
    value = jnp.where(is_far, log_density + logged, near_value)
    log_slope = jnp.where(is_far, -logged, log_density - value)

    # The Taylor coefficients follow from (log r)' = −(z + r). That cancels in the far tail, where
    # they come from r = 1 / M(−z) instead.
    orders = range(z.order + 1)
    far_mills = Jet(
        {(0,) * k: inverse**k * _far_series(k, inverse) / series for k in orders}, z.order
    )
    far_log_slope = -jet.log(far_mills)
    values, log_slopes, slopes = [value], [log_slope], [jnp.exp(log_slope)]
    of_z = {0: x, 1: 1.0}
    for k in orders[1:]:
        values.append(slopes[k - 1] / k)
        near = -(slopes[k - 1] + of_z.get(k - 1, 0.0)) / k
        log_slopes.append(jnp.where(is_far, far_log_slope.terms[(0,) * k], near))
        slope = sum(n / k * log_slopes[n] * slopes[k - n] for n in range(1, k + 1))
        slopes.append(jnp.where(slopes[0] == 0, 0, slope))
    return jet.compose(values, z), jet.compose(log_slopes, z)


_log_ndtr = with_log_slopes(Kernel(_log_ndtr_kernel, variables=1, outputs=2), argument=0, signs=[1])
