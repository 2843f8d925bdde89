"""Gompertz-Makeham: λ(t) = constant + rate · exp(shape · t).

A Gompertz hazard, which rises or falls, on top of one that does not depend on time.
"""

import jax.numpy as jnp

import oslrjax as oj


@oj.family
def gompertz_makeham(t, shape: oj.Real, rate, constant):
    return constant * t + rate * jnp.expm1(shape * t) / shape
