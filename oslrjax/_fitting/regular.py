"""One cohort's regular maximum as pure functions, for a user's own jit and vmap."""

import jax.numpy as jnp

from .._family.model import Model, Rows, weighted, with_hessian
from .._family.reference import Reference
from .._runtime.arrays import Array
from .inverse import symmetric_inverse
from .newton import Solution, holding, maximise
from .problem import real_elements


def climb(
    model: Model,
    start: Array,
    constants: Array,
    rows: Rows,
    limit: int,
    tolerance: float,
    held: Array | None = None,
) -> Solution:
    events = weighted(rows.event.astype(start.dtype), rows).sum()

    def derivatives(at: Array) -> tuple[Array, Array, Array]:
        found = with_hessian(lambda x: model.loglik(x, constants, rows), at)
        return found if held is None else holding(held, events, *found)

    found = maximise(derivatives, start, real_elements(model), events, limit, tolerance)
    return found._replace(converged=found.converged & (events > 0))


def regular_maximum(model: Model, constants: Array, found: Solution, pivot: float) -> Reference:
    """Its log-likelihood is NaN on a boundary or a flat direction, which need a diagnosis."""
    covariance, definite, _ = symmetric_inverse(found.information, pivot)
    # On the way to a limit the likelihood levels off, and the variance grows without bound.
    bounded = jnp.all(real_elements(model) | (covariance.diagonal() < 1e4))
    loglik = jnp.where(found.converged & definite & bounded, found.loglik, jnp.nan)
    return Reference(model, found.theta, constants, covariance, jnp.zeros_like(covariance), loglik)
