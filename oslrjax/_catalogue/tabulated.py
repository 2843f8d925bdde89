"""Families for a published curve, which is a table of points with the variance of Λ at each."""

import functools

import jax.numpy as jnp

from .._models import POSITIVE, REAL, Declaration, Family, Guarantees, Parameter
from .._runtime import Array

MAX_POINTS = 20_000
# How the name of such a family begins, in saved fits too.
PRINTED = "printed_curve"
# The name of the family that stands in for a published curve in a simulation.
MULTIPLE = "multiple_of_the_curve"
# The error of an estimated Λ has independent increments, and each band of time gets one. V2 then
# misses only the change of the number at risk within a band.
BANDS = 64

_TESTED = Guarantees(is_pure=True, is_tested=True)


@functools.cache
def make_tabulated_family(points: int) -> Family:
    """Λ by linear interpolation in a table of so many `times`, `values` and `variances`.

    `errors` has the error that each band adds to Λ. A band is an interval of the variance between
    two `edges`, and its error comes in as the variance passes through it.
    """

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

    parameters = (
        Parameter("ratio", POSITIVE),
        Parameter("errors", REAL, shape=(BANDS,)),
        _column("times", points),
        _column("values", points),
        _column("variances", points),
        _column("edges", BANDS + 1),
    )
    declaration = Declaration(f"{PRINTED}_{points}", cumulative_hazard, parameters, _TESTED)
    return Family(declaration, is_built_in=True)


def make_proportional_family(tabulated: Family) -> Family:
    """What simulated controls of a published curve are fitted by: its shape times a factor."""
    times, values = tabulated.fixed["times"], tabulated.fixed["values"]
    return _declare_multiple(len(times)).fix(times=times, values=values)


@functools.cache
def _declare_multiple(points: int) -> Family:
    def multiple(t: Array, ratio: Array, times: Array, values: Array) -> Array:
        return ratio * jnp.interp(t, times, values)

    parameters = Parameter("ratio", POSITIVE), _column("times", points), _column("values", points)
    return Family(Declaration(MULTIPLE, multiple, parameters, _TESTED), starts={"ratio": 1.0})


def _column(name: str, length: int) -> Parameter:
    return Parameter(name, REAL, shape=(length,), setting=True)
