"""A monotone network in log time: Λ(t) = Σₖ weightsₖ · softplus(slopesₖ · (log t − centresₖ)).

Positive weights and slopes make Λ rise from 0. Each unit adds a log-logistic hazard, which falls or
peaks. A network's parameters are often not determined one by one; the fit says so, and V2 uses the
directions that are.
"""

import jax.numpy as jnp

import oslrjax as oj

UNITS = 2


@oj.family
def neural_hazard(
    t, weights: oj.Positive[UNITS], slopes: oj.Positive[UNITS], centres: oj.Real[UNITS]
):
    hidden = jnp.log1p(jnp.exp(slopes * (jnp.log(t) - centres)))
    return jnp.sum(weights * hidden)
