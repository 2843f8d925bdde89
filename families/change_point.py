"""A constant hazard that changes once, at a time that is estimated.

`fit.profile("cut")` gives that time's interval. To keep it within a range, annotate it as
`cut: oj.Between(1, 24)`.
"""

import jax.numpy as jnp

import oslrjax as oj


@oj.family
def change_point(t, early, late, cut):
    return early * jnp.minimum(t, cut) + late * jnp.maximum(t - cut, 0)
