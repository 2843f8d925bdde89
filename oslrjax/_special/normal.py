"""The normal distribution's tails, to full relative accuracy."""

from math import comb, log, pi, prod, sqrt

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._runtime import keep_in_loop
from . import jet
from .jet import Jet
from .lifting import floats, lift, with_slopes

LOG_ROOT_TWO_PI = log(2 * pi) / 2
# From here 16 terms of the asymptotic series reach rounding error; erfc still fits a float32.
_FAR = 12.0
_MILLS_SERIES = [float((-1) ** n * prod(range(1, 2 * n, 2))) for n in range(16)]


def log_ndtr(z: ArrayLike) -> Array:
    """log Φ(z)."""
    return _log_ndtr(*floats(z))[0]


def mills_ratio(z: Jet) -> Jet:
    """(1 − Φ(z)) / φ(z) for z ≥ 0."""
    x = z.value
    near = [jet.apart(sqrt(pi / 2) * lax.erfc(x * sqrt(0.5)) * jnp.exp(x * x / 2))]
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
    series = [comb(2 * n + k, k) * c for n, c in enumerate(_MILLS_SERIES)]
    return jet.horner(series, inverse * inverse)


def _kernel(z: Jet) -> tuple[Jet, Jet]:
    x = z.value
    far, inverse = x < -_FAR, -1 / x
    log_density = -x * x / 2 - LOG_ROOT_TWO_PI
    tail = lax.erfc(abs(x) * sqrt(0.5)) / 2
    series = _far_series(0, inverse)
    logged = jnp.log(jnp.where(far, inverse * series, tail))
    value = jnp.where(far, log_density + logged, jnp.where(x < 0, logged, jnp.log1p(-tail)))
    log_slope = jnp.where(far, -logged, log_density - value)

    # The slope r = φ/Φ obeys (log r)' = −(z + r), which cancels in the far tail.
    slope = [jnp.exp(log_slope)]
    far_mills = {
        (0,) * k: inverse**k * _far_series(k, inverse) / series for k in range(z.order + 1)
    }
    far_log_slope = -jet.log(Jet(far_mills, z.order))
    values, log_slopes = [value], [log_slope]
    for k in range(1, z.order + 1):
        values.append(slope[k - 1] / k)
        near = -(slope[k - 1] + (x if k == 1 else float(k == 2))) / k
        log_slopes.append(jnp.where(far, far_log_slope.terms[(0,) * k], near))
        change = sum(n / k * log_slopes[n] * slope[k - n] for n in range(1, k + 1))
        slope.append(jnp.where(slope[0] == 0, 0, change))
    return jet.compose(values, z), jet.compose(log_slopes, z)


_log_ndtr = with_slopes(lift(_kernel, 1), argument=0, signs=[1])
