"""Both tails of a distribution, from the one that a method computes directly."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import jet
from .jet import Jet


class Tail(NamedTuple):
    """The tail that was computed directly. Its slope is density / tail, found without dividing."""

    is_upper: Array
    log_tail: Jet
    log_slope: Jet

    def mirrored(self, condition: Array) -> "Tail":
        return self._replace(is_upper=self.is_upper ^ condition)

    def rescaled(self, log_factor: Jet) -> "Tail":
        return self._replace(log_slope=self.log_slope + log_factor)


def choose(condition: Array, first: Tail, second: Tail) -> Tail:
    logs = (jet.where(condition, *own) for own in zip(first[1:], second[1:], strict=True))
    return Tail(jnp.where(condition, first.is_upper, second.is_upper), *jet.settled(*logs))


def both_tails(tail: Tail, position: Array, valid: Array) -> list[Jet]:
    """The logs of the lower tail, the upper tail and their slopes; NaN where not `valid`.

    At an infinite `position` the results are constants.
    """
    at_end = jnp.isinf(position)
    is_upper = jnp.where(at_end, position > 0, tail.is_upper)
    empty = at_end | (tail.log_tail.value == -jnp.inf)
    size = jet.exp(tail.log_tail)
    rest = jet.log((-size).with_value(-jet.apart(jnp.expm1(tail.log_tail.value))))
    small = jet.apart(jnp.log1p(-size.value))
    rest = rest.with_value(jnp.where(size.value < 0.5, small, rest.value))
    rest = jet.where(empty | (size.value == 0), 0.0, rest)

    direct = jet.where(empty, -jnp.inf, tail.log_tail)
    direct_slope = jet.where(at_end, -jnp.inf, tail.log_slope)
    rest_slope = jet.where(empty, -jnp.inf, tail.log_tail + tail.log_slope - rest)
    poison = jnp.where(valid & ~jnp.isnan(position), 1, jnp.nan).astype(position.dtype)
    return jet.settled(
        jet.where(is_upper, rest, direct) * poison,
        jet.where(is_upper, direct, rest) * poison,
        jet.where(is_upper, rest_slope, direct_slope) * poison,
        jet.where(is_upper, direct_slope, rest_slope) * poison,
    )


def is_shape(value: Array) -> Array:
    return (value > 0) & (value < jnp.inf)
