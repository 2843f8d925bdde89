"""Inverse Gaussian: the time at which a Brownian motion with drift first reaches a threshold.

S(t) = Φ(r (1 − t / mean)) − exp(2 shape / mean) Φ(−r (1 + t / mean)), with r = √(shape / t).
This is `scipy.stats.invgauss(mean / shape, scale=shape)`. Its hazard peaks, then levels off.
"""

import jax.numpy as jnp
from jax.scipy.special import log_ndtr

import oslrjax as oj


@oj.family
def inverse_gaussian(t, mean, shape):
    root = jnp.sqrt(shape / t)
    # In logs, because exp(2 shape / mean) overflows where its factor underflows.
    first = log_ndtr(root * (1 - t / mean))
    second = 2 * shape / mean + log_ndtr(-root * (1 + t / mean))
    return -first - jnp.log1p(-jnp.exp(second - first))
