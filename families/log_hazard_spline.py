"""A natural cubic spline in log time for the log hazard, which is therefore never negative.

Its three knots are at `centre`, and a factor of e below and above it. Fix `centre` near the median
event time, as in `log_hazard_spline.fix(centre=12)`. Λ has no closed form and is integrated.
"""

import jax.numpy as jnp

import oslrjax as oj


@oj.family(given="hazard")
def log_hazard_spline(t, rate, slope: oj.Between(-1, 20), bend: oj.Real, centre):
    x = jnp.log(t / centre)
    cubes = jnp.maximum(x - jnp.array([-1.0, 0.0, 1.0]), 0) ** 3
    return rate * jnp.exp(slope * x + bend * jnp.sum(jnp.array([1.0, -2.0, 1.0]) * cubes) / 6)
