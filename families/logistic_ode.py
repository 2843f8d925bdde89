"""A hazard that solves λ' = growth · λ (1 − λ / ceiling) from λ(0) = initial, with Λ' = λ.

It rises or falls to its ceiling. This equation has a closed form, but the steps below would serve
for one that has none. The grid does not depend on t, so a cohort needs one solution. It must be
accurate at extreme parameters too, or a search will find maxima in the solver's errors.
"""

import jax
import jax.numpy as jnp
import numpy as np

import oslrjax as oj

# Shares of the way along the grid. The first steps are shorter, while Λ is still small.
EVEN = np.linspace(0, 1, 257)
SHARES = EVEN**2 / (EVEN + 0.02)


def slope(time, state):
    """Time is in units of 1 / growth, and the hazard is a share of the ceiling."""
    share = jnp.exp(state[0])
    return 1 - share, share


@oj.family
def logistic_ode(t, initial, ceiling, growth):
    rise = jnp.log(ceiling) - jnp.log(initial)
    # Until `begin` the share is below exp(−20) and grows exponentially, which needs no solver.
    begin = jax.nn.softplus(rise - 20)
    start = begin - rise, -jnp.exp(begin - rise) * jnp.expm1(-begin)
    # The grid ends when the hazard has settled. It is even in log time while a high one falls.
    fall = jax.nn.softplus(-rise)
    steps = SHARES * (jax.nn.softplus(rise) - begin + fall + 20)
    grid = begin + jnp.log1p(jnp.exp(-fall) * jnp.expm1(steps))

    # An earlier time moves smoothly up to `begin`, and the area is scaled back along that growth.
    time = growth * t
    _, area = oj.special.solve_ode(slope, start, grid, jnp.logaddexp(time, rise - 20))
    return ceiling / growth * area / (1 + jnp.exp(rise - 20) / jnp.expm1(time))
