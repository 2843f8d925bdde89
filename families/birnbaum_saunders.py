"""Birnbaum-Saunders: F(t) = Φ((√(t / scale) − √(scale / t)) / shape).

This is `scipy.stats.fatiguelife`, and scale is its median. Its hazard peaks, then levels off.
"""

import jax.numpy as jnp
from jax.scipy.stats import norm

import oslrjax as oj


@oj.family
def birnbaum_saunders(t, shape, scale):
    z = (jnp.sqrt(t / scale) - jnp.sqrt(scale / t)) / shape
    return -jnp.log(1 - norm.cdf(z))
