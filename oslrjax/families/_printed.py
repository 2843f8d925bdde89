"""A curve that is given as a table of points, with the variance of its Λ at each."""

import functools

import jax.numpy as jnp

from .._models import POSITIVE, PRINTED, REAL, Declaration, Family, Parameter
from .._runtime import Array

MAX_POINTS, MULTIPLE = 20_000, "multiple_of_the_curve"
# The error of an estimated Λ has independent increments, and each band of time gets one. V2 then
# misses only the change of the number at risk within a band.
BANDS = 64


@functools.cache
def printed_curve(points: int) -> Family:
    """`errors` has the error that each band adds to Λ."""

    def cumulative_hazard(
        t: Array,
        ratio: Array,
        errors: Array,
        times: Array,
        values: Array,
        variances: Array,
        edges: Array,
    ) -> Array:
        passed = (jnp.interp(t, times, variances) - edges[:-1]) / jnp.diff(edges)
        return ratio * jnp.interp(t, times, values) + errors @ jnp.clip(passed, 0.0, 1.0)

    table = (Parameter(x, REAL, (points,), setting=True) for x in ("times", "values", "variances"))
    free = Parameter("ratio", POSITIVE), Parameter("errors", REAL, (BANDS,))
    parameters = (*free, *table, Parameter("edges", REAL, (BANDS + 1,), setting=True))
    declaration = Declaration(f"{PRINTED}_{points}", cumulative_hazard, parameters)
    return Family(declaration, _built_in=True)


def for_new_controls(family: Family) -> Family:
    """What stands in for a printed curve in a simulation: its shape, with an estimated level."""
    times, values = family.fixed["times"], family.fixed["values"]
    return _multiple(len(times)).fix(times=times, values=values)


@functools.cache
def _multiple(points: int) -> Family:
    def multiple(t: Array, ratio: Array, times: Array, values: Array) -> Array:
        return ratio * jnp.interp(t, times, values)

    table = (Parameter(x, REAL, (points,), setting=True) for x in ("times", "values"))
    declaration = Declaration(MULTIPLE, multiple, (Parameter("ratio", POSITIVE), *table))
    return Family(declaration, _starts={"ratio": 1.0})
