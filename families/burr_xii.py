"""Burr XII: S(t) = (1 + (t / scale)^shape)^(−power), as in `scipy.stats.burr12`.

It is the log-logistic at power = 1, and tends to the Weibull as power grows. Its hazard falls,
or peaks if shape is above 1.
"""

import jax.numpy as jnp

import oslrjax as oj


@oj.family
def burr_xii(t, shape, scale, power):
    return power * jnp.log1p((t / scale) ** shape)
