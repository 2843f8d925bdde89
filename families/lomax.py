"""Lomax: S(t) = (1 + t / scale)^(−shape), as in `scipy.stats.lomax`.

Exponential times whose rates vary between patients as a gamma distribution. The hazard falls.
"""

import jax.numpy as jnp

import oslrjax as oj


@oj.family
def lomax(t, shape, scale):
    return shape * jnp.log1p(t / scale)
