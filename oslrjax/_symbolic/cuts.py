"""Which side of a cut a time is on, for min, max, abs, sign, comparisons, floor and remainders.

On a cut, JAX gives each min and max half of either slope, and each abs its own side, so their sum
can be the hazard of no piece at all. Here they all take one side: the one before the cut, as in
(a, b] intervals, unless a comparison as written puts that time after it.

Where a cut passes through rounding, as exp(log 7) and 49 · (1 / 49) do, a time within that
rounding error of it is on it.
"""

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._runtime import Array, Scalar
from . import terms
from .terms import Term


@jax.custom_jvp
def _tie(gap: Array, tolerance: Array) -> Array:
    """On a cut, the sign of the gap's slope in time; elsewhere 0.

    Only differentiation in time can tell, and only the hazard, which comes from it, needs to.
    """
    return jnp.zeros_like(gap)


@_tie.defjvp
def _tie_in_time(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, ...]:
    (gap, tolerance), slope = primals, tangents[0]
    on = (jnp.abs(gap) <= tolerance * jnp.abs(slope)) & jnp.isfinite(slope)
    return jnp.where(on, jnp.sign(slope), 0.0), jnp.zeros_like(gap)


def _with_value(slope_from: Array, value: Scalar, where: Array) -> Array:
    return slope_from + jax.lax.stop_gradient(jnp.where(where, value - slope_from, 0.0))


class Cuts:
    """The rules for one evaluation. `after` says whether that time belongs after its cut."""

    def __init__(self, log_time: Array, after: Callable[[], Array] | None = None) -> None:
        self._log_time, self._after = log_time, after
        self._rounded = self._sided = False
        self._votes: list[Callable[[], Array]] = []

    def revised(self) -> "Cuts | None":
        """The rules for a second evaluation, if comparisons have a say in which side is taken."""
        if not (self._votes and self._sided):
            return None
        votes = (jnp.any(vote()) for vote in self._votes)
        return Cuts(self._log_time, functools.cache(lambda: functools.reduce(operator.or_, votes)))

    @property
    def rules(self) -> dict[str, Callable[..., Term]]:
        comparisons = {
            name: functools.partial(self._compare, getattr(operator, name[:2]))
            for name in ("lt", "le", "gt", "ge", "lt_to", "le_to")
        }
        return comparisons | {
            "min": functools.partial(self._extreme, False),
            "max": functools.partial(self._extreme, True),
            "abs": lambda x: x if x.positive else self._extreme(True, x, terms.negative(x)),
            "sign": self._sign,
            "floor": functools.partial(self.step, jnp.floor),
            "ceil": functools.partial(self.step, jnp.ceil),
            "rem": self._remainder,
        }

    def _direction(self, gap: Callable[[], Array], *operands: Term) -> Callable[[], Array]:
        if not any(operand.timed for operand in operands):
            return lambda: jnp.zeros(())
        # One tolerance for the whole function, or two spellings of a cut could disagree.
        self._rounded |= not all(operand.exact for operand in operands)

        def direction() -> Array:
            difference = jnp.asarray(gap(), float)
            rounding = 4 * jnp.finfo(difference.dtype).eps * (2 + jnp.abs(self._log_time))
            return _tie(difference, rounding if self._rounded else jnp.zeros_like(rounding))

        return functools.cache(direction)

    def _side(self, left: Term, right: Term) -> Callable[[], Array]:
        """On a cut, the sign of left − right on the side that is taken; elsewhere 0."""
        direction = self._direction(lambda: left.value() - right.value(), left, right)
        self._sided |= left.timed or right.timed
        return lambda: jnp.where(self._after() if self._after else False, 1.0, -1.0) * direction()

    def _extreme(self, larger: bool, left: Term, right: Term) -> Term:
        side = self._side(left, right)
        # A tie that time does not break goes wholly to one side too, or betaln is wrong at a = b.
        above = terms.discrete(
            lambda: jnp.where(side() == 0, left.value() > right.value(), side() > 0), (left, right)
        )

        def value() -> Array:
            first, second = left.value(), right.value()
            chosen = jnp.where(above.value() == larger, first, second)
            if self._rounded:
                extreme = (jnp.maximum if larger else jnp.minimum)(first, second)
                chosen = _with_value(chosen, extreme, side() != 0)
            return jnp.where(jnp.isnan(first) | jnp.isnan(second), jnp.nan, chosen)

        signs = (left.positive, right.positive)
        term = Term(value, (left, right, above), positive=any(signs) if larger else all(signs))
        term.exact = left.exact and right.exact
        if larger and right.equals(0):
            term.on_either_side = lambda: jnp.where(left.value() <= 0, 0.0, left.value())
        return term

    def _sign(self, x: Term) -> Term:
        side = self._side(x, terms.constant(0.0))
        return terms.discrete(lambda: jnp.where(side() == 0, jnp.sign(x.value()), side()), (x,))

    def _vote(self, direction: Callable[[], Array], near: Callable[[Scalar], Array]) -> None:
        """`near` is a step function of the distance from its cut."""
        self._votes.append(lambda: (direction() != 0) & (near(direction() / 4) == near(0.0)))

    def _compare(self, test: Callable[[Scalar, Scalar], Array], left: Term, right: Term) -> Term:
        direction = self._direction(lambda: left.value() - right.value(), left, right)
        if left.timed or right.timed:
            self._vote(direction, lambda gap: test(gap, 0.0))
        return terms.discrete(
            lambda: jnp.where(direction() == 0, test(left.value(), right.value()), test(0, 0)),
            (left, right),
        )

    def step(self, function: Callable[[Array], Array], x: Term) -> Term:
        """A function that steps at whole numbers."""
        whole = functools.cache(lambda: jnp.round(x.value()))
        direction = self._direction(lambda: x.value() - whole(), x)
        if x.timed:
            self._vote(direction, lambda gap: function(whole() + gap))
        return terms.discrete(
            lambda: function(jnp.where(direction() == 0, x.value(), whole())), (x,)
        )

    def _remainder(self, x: Term, period: Term) -> Term:
        count = self.step(jnp.trunc, terms.product((x, 1), (period, -1)))

        def value() -> Array:
            rest = x.value() - period.value() * count.value()
            rounding = 64 * jnp.finfo(jnp.result_type(float)).eps * jnp.abs(x.value())
            return _with_value(rest, 0.0, jnp.abs(rest) < rounding)

        return Term(value, (x, period, count))
