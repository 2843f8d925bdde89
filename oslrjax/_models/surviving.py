"""A curve's functions for a patient who is known to have survived to `start`.

Times still count from the origin. The arguments are otherwise those in `functions`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._runtime import Array
from . import functions
from .calculus import area_under_survival
from .model import Model


def cumulative_hazard_after(
    model: Model, theta: Array, constants: Array, time: Array, own: Array | None, start: Array
) -> Array:
    later, before = (
        functions.cumulative_hazard(model, theta, constants, at, own)
        for at in (jnp.maximum(time, start), start)
    )
    return later - before


def hazard_after(
    model: Model, theta: Array, constants: Array, time: Array, own: Array | None, start: Array
) -> Array:
    return jnp.where(time < start, 0.0, functions.hazard(model, theta, constants, time, own))


def density_after(model: Model, theta: Array, constants: Array, *rows: Array) -> Array:
    surviving = jnp.exp(-cumulative_hazard_after(model, theta, constants, *rows))
    return jnp.where(surviving == 0, 0.0, surviving * hazard_after(model, theta, constants, *rows))


def quantile_after(
    model: Model, theta: Array, constants: Array, share: Array, own: Array | None, start: Array
) -> Array:
    target = functions.cumulative_hazard(model, theta, constants, start, own) - jnp.log1p(-share)
    found = functions.inverse_cumulative_hazard(model, theta, constants, target, own)
    return jnp.where(share == 0, start, jnp.maximum(found, start))


def restricted_mean_after(
    model: Model, theta: Array, constants: Array, horizon: Array, own: Array | None, start: Array
) -> Array:
    def area(patient: tuple[Array, Array, Array]) -> Array:
        end, kind, first = patient

        def cumulative(elapsed: Array) -> Array:
            repeated = None if kind is None else jnp.broadcast_to(kind, (elapsed.size, kind.size))
            rows = first + elapsed, repeated, jnp.full_like(elapsed, first)
            return cumulative_hazard_after(model, theta, constants, *rows)

        remaining = area_under_survival(cumulative, jnp.maximum(end - first, 0.0))
        return jnp.minimum(first, end) + remaining

    return jax.lax.map(area, (horizon, own, start))


GIVEN_SURVIVAL: dict[Callable[..., Array], Callable[..., Array]] = {
    functions.cumulative_hazard: cumulative_hazard_after,
    functions.hazard: hazard_after,
    functions.density: density_after,
    functions.quantile: quantile_after,
    functions.restricted_mean: restricted_mean_after,
}
