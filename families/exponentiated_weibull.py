"""Exponentiated Weibull: F(t) = (1 − exp(−(t / scale)^shape))^power, as in `scipy.stats.exponweib`.

Its hazard can rise, fall, peak or be bathtub-shaped. It is the Weibull at power = 1.
"""

import jax.numpy as jnp

import oslrjax as oj


@oj.family
def exponentiated_weibull(t, shape, scale, power):
    cdf = (1 - jnp.exp(-((t / scale) ** shape))) ** power
    return -jnp.log(1 - cdf)
