"""A hazard that solves λ' = growth · λ (1 − λ / ceiling) from λ(0) = initial, with Λ' = λ.

This equation has a closed form, but the steps below would serve for one that has none. They are
fixed in number: an adaptive solver can take for ever at the extreme values that a search tries.
"""

import jax
import jax.numpy as jnp

import oslrjax as oj

STEPS = 100


@oj.family
def logistic_ode(t, initial, ceiling, growth):
    def slopes(state):
        hazard = jnp.exp(state[0])
        return jnp.stack([growth * (1 - hazard / ceiling), hazard])

    def runge_kutta(state, step):
        first = slopes(state)
        second = slopes(state + step * first / 2)
        third = slopes(state + step * second / 2)
        fourth = slopes(state + step * third)
        return state + step * (first + 2 * second + 2 * third + fourth) / 6, None

    # By this time the hazard has settled at its ceiling. Steps are shortest at the start.
    end = jnp.minimum(t, (20 + jnp.log1p(ceiling / initial)) / growth)
    steps = end * jnp.diff(jnp.linspace(0, 1, STEPS + 1) ** 2)
    state, _ = jax.lax.scan(runge_kutta, jnp.stack([jnp.log(initial), 0 * t]), steps)
    return state[1] + ceiling * (t - end)
