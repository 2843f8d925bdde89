"""Components that start late, such as a log-normal in max(t − delay, 0).

Before its start such a component takes a logarithm or a negative power of 0, and a later function,
such as Φ(−∞) = 0, brings it back to a finite value. The value is right, but JAX's derivatives are
0 · ∞. A function that is finite at an infinite argument is constant there, so this module marks the
terms that can be infinite in that way, and gives what is computed from them the derivative 0.
"""

import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from . import terms
from .terms import Term, Thunk

# These can rest at 0 over an interval of time. The last is the indicator in (t > c) * (t − c).
_CAN_REST = {"max", "min", "select_n", "convert_element_type"}
# These take an infinite argument to an infinite result, or choose one and drop the other.
_PASS_ON = {"add", "sub", "mul", "neg", "log", "broadcast_in_dim", *_CAN_REST}


class LateStarts:
    """Follows one evaluation of a trace, operation by operation."""

    def __init__(self) -> None:
        # The terms that depend on one that can rest at 0, and those of them that can be infinite.
        self._resting: set[Term] = set()
        self._unbounded: set[Term] = set()

    def protect(self, name: str, args: Sequence[Term], result: Term, exponent: int = 1) -> Term:
        """The result of an operation, with the derivative 0 where its arguments are singular."""
        if result.discrete or not result.depends_on_time:
            return result
        if self._resting.isdisjoint(args):
            if name in _CAN_REST and not result.positive and result not in args:
                self._resting.add(result)
            return result
        tests = [_is_infinite(arg) for arg in args if arg in self._unbounded]
        is_unbounded = bool(tests)
        if name in _PASS_ON:
            tests = []
        if pole := self._find_pole(name, args, result, exponent):
            is_unbounded = True
            if name == "pow":  # only its exponent's value tells whether it is 0 or infinite
                tests.append(lambda: pole.value() == 0)
        if tests:
            result = _freeze(result, functools.cache(lambda: _any_holds(tests)))
        self._resting.add(result)
        if is_unbounded:
            self._unbounded.add(result)
        return result

    def _find_pole(
        self, name: str, args: Sequence[Term], result: Term, exponent: int
    ) -> Term | None:
        """The argument at whose 0 the operation, as it was simplified, is singular."""
        is_singular_power = name == "pow" and (result.op == "exp" or not args[1].positive)
        if name == "div":
            pole = args[1]
        elif name in ("log", "rsqrt") or exponent < 0 or is_singular_power:
            pole = args[0]
        else:
            return None
        return pole if pole in self._resting and not pole.positive else None


def _is_infinite(term: Term) -> Thunk:
    return lambda: jnp.isinf(term.value())


def _any_holds(tests: Sequence[Thunk]) -> jax.Array:
    return functools.reduce(operator.or_, (test() for test in tests))


def _freeze(term: Term, where: Thunk) -> Term:
    """The term with no derivatives in some places. It keeps its logarithm and its complement."""

    def freeze_form(form: Thunk) -> Thunk:
        def value() -> jax.Array:
            mask = where()
            # A reduction has lost the axes along which its arguments were tested.
            mask = mask if jnp.ndim(mask) <= jnp.ndim(form()) else jnp.any(mask)
            return jnp.where(mask, jax.lax.stop_gradient(form()), form())

        return value

    def freeze_alone(original: Term) -> Term:
        log = freeze_form(original.log) if original.log else None
        return Term(freeze_form(original.value), (original,), positive=original.positive, log=log)

    complement = term.complement
    if complement is None and term.op == "exp":
        complement = terms.one_plus(terms.negate(term))
    frozen = freeze_alone(term)
    if term.successor:
        frozen.successor = freeze_alone(term.successor)
    return terms.with_complement(frozen, freeze_alone(complement)) if complement else frozen
