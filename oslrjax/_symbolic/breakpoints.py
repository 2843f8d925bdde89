"""Functions in pieces: which side of a breakpoint a time is on, and what decides the pieces.

Breakpoints come from min, max, abs, sign, comparisons, floor and remainders. On a breakpoint, JAX
gives each min and max half of either slope, and each abs its own side, so their sum can be the
hazard of no piece at all. Here they all take one side: the one before the breakpoint, as in
intervals (a, b], unless a comparison as written puts that time after it.

Where a breakpoint passes through rounding, as exp(log 7) and 49 · (1 / 49) do, a time within that
rounding error of it counts as on it.
"""

import collections
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Var

from .._runtime import Array, Scalar
from . import terms
from .terms import Term, Thunk
from .tracing import COMPARISONS, Equation, Trace, bind, is_float, walk

# These choose a piece by the sign of their first argument less any second.
_SIGN_TESTS = COMPARISONS | {"min", "max", "abs", "sign"}
_LOOK_UPS = {"gather", "dynamic_slice"}


@jax.custom_jvp
def _crossing_direction(gap: Array, tolerance: Array) -> Array:
    """On a breakpoint, where `gap` is 0, the sign of its slope in time; elsewhere 0.

    Only differentiation in time can tell, and only the hazard, which comes from it, needs to. So
    the function itself is 0, and its rule for derivatives replaces that value.
    """
    return jnp.zeros_like(gap)


@_crossing_direction.defjvp
def _crossing_direction_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (gap, tolerance), slope = primals, tangents[0]
    on_breakpoint = (jnp.abs(gap) <= tolerance * jnp.abs(slope)) & jnp.isfinite(slope)
    return jnp.where(on_breakpoint, jnp.sign(slope), 0.0), jnp.zeros_like(gap)


def _replace_value(original: Array, value: Scalar, where: Array) -> Array:
    """`value` in these places, but with the original's derivatives."""
    return original + jax.lax.stop_gradient(jnp.where(where, value - original, 0.0))


class BreakpointRules:
    """The simplifier's rules for piecewise operations, in one evaluation at one time.

    The first evaluation takes the side before a breakpoint, and notes the comparisons that it
    meets. If there are any, `for_second_pass` gives rules that follow them.
    """

    def __init__(self, log_time: Array, belongs_after: Thunk | None = None) -> None:
        self._log_time = log_time
        self._belongs_after = belongs_after
        # One tolerance for the whole function, or two spellings of a breakpoint could disagree.
        self._any_is_rounded = False
        self._any_takes_a_side = False
        # For each comparison with time: whether it puts a time on its breakpoint after it.
        self._puts_after: list[Thunk] = []

    def for_second_pass(self) -> "BreakpointRules | None":
        """The rules for a second evaluation, if comparisons have a say in which side is taken."""
        if not (self._puts_after and self._any_takes_a_side):
            return None

        @functools.cache
        def belongs_after() -> Array:
            return functools.reduce(operator.or_, (jnp.any(test()) for test in self._puts_after))

        return BreakpointRules(self._log_time, belongs_after)

    @property
    def by_primitive(self) -> dict[str | Callable, Callable[..., Term]]:
        comparisons: dict[str | Callable, Callable[..., Term]] = {
            name: functools.partial(self._compare, getattr(operator, name.removesuffix("_to")))
            for name in COMPARISONS
        }
        return comparisons | {
            "min": functools.partial(self._extreme, is_max=False),
            "max": functools.partial(self._extreme, is_max=True),
            "abs": self._absolute,
            "sign": self._sign,
            "floor": functools.partial(self.step, jnp.floor),
            "ceil": functools.partial(self.step, jnp.ceil),
            "rem": self._remainder,
        }

    def step(self, function: Callable[[Array], Array], operand: Term) -> Term:
        """A function that steps at whole numbers, such as floor."""
        nearest = functools.cache(lambda: jnp.round(operand.value()))
        direction = self._direction(lambda: operand.value() - nearest(), operand)
        if operand.depends_on_time:
            self._note_comparison(direction, lambda gap: function(nearest() + gap))
        return terms.discrete(
            lambda: function(jnp.where(direction() == 0, operand.value(), nearest())), (operand,)
        )

    def _direction(self, gap: Thunk, *operands: Term) -> Thunk:
        """`_crossing_direction` for a gap between these operands."""
        if not any(operand.depends_on_time for operand in operands):
            return lambda: jnp.zeros(())
        self._any_is_rounded |= not all(operand.exact for operand in operands)

        def direction() -> Array:
            difference = jnp.asarray(gap(), float)
            # The rounding error of exp(log t), relative to t.
            rounding = 4 * jnp.finfo(difference.dtype).eps * (2 + jnp.abs(self._log_time))
            tolerance = rounding if self._any_is_rounded else jnp.zeros_like(rounding)
            return _crossing_direction(difference, tolerance)

        return functools.cache(direction)

    def _side(self, left: Term, right: Term) -> Thunk:
        """On a breakpoint, the sign of left − right on the side that is taken; elsewhere 0."""
        direction = self._direction(lambda: left.value() - right.value(), left, right)
        self._any_takes_a_side |= left.depends_on_time or right.depends_on_time

        def side() -> Array:
            is_after = self._belongs_after() if self._belongs_after else False
            return jnp.where(is_after, 1.0, -1.0) * direction()

        return side

    def _note_comparison(self, direction: Thunk, of_gap: Callable[[Scalar], Array]) -> None:
        """Note a step function of a gap. It puts its breakpoint after if it agrees just after."""

        def puts_after() -> Array:
            return (direction() != 0) & (of_gap(direction() / 4) == of_gap(0.0))

        self._puts_after.append(puts_after)

    def _extreme(self, left: Term, right: Term, *, is_max: bool) -> Term:
        side = self._side(left, right)
        # A tie that time does not break goes wholly to one side too, or betaln is wrong at a = b.
        left_is_larger = terms.discrete(
            lambda: jnp.where(side() == 0, left.value() > right.value(), side() > 0), (left, right)
        )

        def value() -> Array:
            first, second = left.value(), right.value()
            chosen = jnp.where(left_is_larger.value() == is_max, first, second)
            if self._any_is_rounded:
                extreme = jnp.maximum(first, second) if is_max else jnp.minimum(first, second)
                chosen = _replace_value(chosen, extreme, where=side() != 0)
            return jnp.where(jnp.isnan(first) | jnp.isnan(second), jnp.nan, chosen)

        signs = left.positive, right.positive
        term = Term(
            value,
            (left, right, left_is_larger),
            positive=any(signs) if is_max else all(signs),
            exact=left.exact and right.exact,
        )
        if is_max and right.equals(0):
            term.ignoring_tie = lambda: jnp.where(left.value() <= 0, 0.0, left.value())
        return term

    def _absolute(self, operand: Term) -> Term:
        if operand.positive:
            return operand
        return self._extreme(operand, terms.negate(operand), is_max=True)

    def _sign(self, operand: Term) -> Term:
        side = self._side(operand, terms.constant(0.0))
        return terms.discrete(
            lambda: jnp.where(side() == 0, jnp.sign(operand.value()), side()), (operand,)
        )

    def _compare(self, test: Callable[[Scalar, Scalar], Array], left: Term, right: Term) -> Term:
        direction = self._direction(lambda: left.value() - right.value(), left, right)
        if left.depends_on_time or right.depends_on_time:
            self._note_comparison(direction, lambda gap: test(gap, 0.0))
        return terms.discrete(
            lambda: jnp.where(direction() == 0, test(left.value(), right.value()), test(0, 0)),
            (left, right),
        )

    def _remainder(self, dividend: Term, period: Term) -> Term:
        whole_periods = self.step(jnp.trunc, terms.divide(dividend, period))

        def value() -> Array:
            rest = dividend.value() - period.value() * whole_periods.value()
            rounding = 64 * jnp.finfo(jnp.result_type(float)).eps * jnp.abs(dividend.value())
            return _replace_value(rest, 0.0, where=jnp.abs(rest) < rounding)

        return Term(value, (dividend, period, whole_periods))


class PieceTests(NamedTuple):
    """What decides the piece of a function at one time.

    Attributes:
        gaps: Smooth differences that are 0 at the breakpoints nearest to this time. The first
            `PieceFinder.simple_count` keep their meaning at all times.
        look_ups: Numbers that stay the same for as long as the same entries of tables are used.
    """

    gaps: Array
    look_ups: Array


class PieceFinder:
    """Reads from a flat trace of a function of time how it is divided into pieces.

    A simple test, such as t < cut, has one breakpoint, where its gap t − cut changes sign. A table
    that is searched for the time, or indexed by a rounded time, has one for each entry, which shows
    only as a change in what is looked up.

    Attributes:
        simple_count: The number of simple tests.
        table_count: The most breakpoints that tables can add.
    """

    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        # The equations that give each kind of test, by their first output.
        self._simple: set[Var] = set()
        self._searching: set[Var] = set()
        self._rounding: set[Var] = set()
        self._look_ups: set[Var] = set()
        # The variables that depend on time, and those that do so through rounding.
        timed, rounded = {trace.jaxpr.invars[0]}, set[Var]()
        # For a number that was computed from entries of tables, those tables.
        tables_of: dict[Var, set[Var]] = collections.defaultdict(set)
        stepping_tables: set[Var] = set()
        for equation in trace.jaxpr.eqns:
            arguments = [atom for atom in equation.invars if isinstance(atom, Var)]
            if timed.isdisjoint(arguments):
                continue
            name, first, output = equation.primitive.name, equation.invars[0], equation.outvars[0]
            tables = set[Var]().union(*(tables_of[argument] for argument in arguments))
            is_rounded = not rounded.isdisjoint(arguments)
            if name in _LOOK_UPS and first not in timed:
                self._look_ups.add(output)
                tables.add(first)
                if is_rounded:
                    stepping_tables.add(first)
            elif _rounds(equation):
                self._rounding.add(output)
                is_rounded = True
            elif name in _SIGN_TESTS and is_float(first.aval):
                if tables:
                    self._searching.add(output)
                    stepping_tables |= tables
                elif not is_rounded:
                    self._simple.add(output)
            timed.update(equation.outvars)
            if is_rounded:
                rounded.update(equation.outvars)
            if is_float(output.aval):
                tables_of[output] = tables
        self.simple_count = sum(variable.aval.size for variable in self._simple)
        self.table_count = sum(max(table.aval.shape) for table in stepping_tables)

    def evaluate(self, time: Array, parameters: Sequence[Array]) -> PieceTests:
        simple_gaps, other_gaps, look_ups = [], [], []

        def apply(equation: Equation, operands: list[Array], _: object) -> list[Array]:
            name, output = equation.primitive.name, next(iter(equation.outvars), None)
            if output in self._simple:
                simple_gaps.append(operands[0] - sum(operands[1:]))
            elif output in self._searching:
                other_gaps.append(operands[0] - sum(operands[1:]))
                look_ups.append(other_gaps[-1] > 0)
            elif output in self._rounding:
                position = operands[0] / operands[1] if name == "rem" else operands[0]
                position += 0.5 if name == "round" else 0.0
                other_gaps.append(position - jnp.round(position))
            elif output in self._look_ups:
                # JAX takes the last entry for an index beyond a table.
                table, *indices = operands
                look_ups.extend(jnp.clip(index, 0, max(table.shape) - 1) for index in indices)
            return bind(equation, operands)

        walk(self._trace, [time, *parameters], jnp.asarray, apply)
        return PieceTests(gaps=_join(simple_gaps + other_gaps), look_ups=_join(look_ups))


def _rounds(equation: Equation) -> bool:
    """Whether it rounds a real number to a whole one, or takes the remainder of that."""
    if not is_float(equation.invars[0].aval):
        return False
    if equation.primitive.name == "convert_element_type":
        return equation.params["new_dtype"].kind in "iu"
    return equation.primitive.name in ("floor", "ceil", "round", "rem")


def _join(arrays: list[Array]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(array).astype(float) for array in arrays)])
