"""A user's function, traced once and turned into Λ and log λ of working parameters."""

import contextlib
import copy
import functools
import inspect
import pickle
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from .._runtime import Array, Tuning, choose_tuning, in_float64, is_traced, to_numpy
from .._symbolic import (
    REPLACEMENTS,
    RULES,
    Cuts,
    Term,
    Written,
    advice,
    all_equations,
    flattened,
    interpret,
    materialise,
    terms,
    unusable,
)
from .._util import DeclarationError
from .parameters import POSITIVE, REAL, Parameter

# A positive parameter's name with this ending keys its natural value, where that is known.
EXACT = "="
_BRANCHES = {"lt", "le", "gt", "ge", "lt_to", "le_to", "floor", "ceil", "round", "sign", "rem"}

Working = Mapping[str, Array]


class Guarantees(NamedTuple):
    is_pure: bool = False
    is_tested: bool = False
    always_rises: bool = False


class Part(NamedTuple):
    declaration: "Declaration"
    suffix: str

    def select(self, values: Working) -> Working:
        return {p.name: values[p.name + self.suffix] for p in self.declaration.parameters}


class Declaration:
    """The part of a family that decides the compiled code. Equal only to itself."""

    # What the function returns.
    given = "cumulative_hazard"

    def __init__(
        self,
        name: str,
        function: Callable[..., Array],
        parameters: tuple[Parameter, ...],
        guarantees: Guarantees = Guarantees(),
        parts: Sequence[Part] = (),
    ) -> None:
        self.guarantees, self.parts = guarantees, parts
        self.name = name
        self.function = function
        self.parameters = parameters
        # Whether it is evaluated with no simplifying and no compiler options of ours.
        self.as_written = False
        self._traces: dict[Any, ClosedJaxpr] = {}
        self._snapshot: bytes | None = None
        # What simplifying has shown to be positive at every time and parameter value.
        self._proven: set[str] = set()

    @property
    def ours(self) -> Any:  # TEMPORARY
        return self.guarantees.is_pure

    @property
    def inaccuracy(self) -> Any:  # TEMPORARY
        return self.integration_error

    @property
    def is_tested(self) -> bool:
        return self.guarantees.is_tested

    @property
    def integrated(self) -> bool:
        """Whether any of Λ is a numerical integral."""
        return any(part.declaration.integrated for part in self.parts)

    def integration_error(self, time: np.ndarray, natural: Working) -> float:
        """The largest relative error of such an integral, for times with rows of parameters."""
        return max(
            (p.declaration.integration_error(time, p.select(natural)) for p in self.parts),
            default=0.0,
        )

    def cumulative_hazard(self, t: Array, **params: Array) -> Array:
        return self.function(t, **params)

    def capture(self) -> None:
        """Keep what the function uses now, for both precisions and for pickling."""
        import cloudpickle

        with jax.enable_x64(True):
            self.trace()
        # What fails only in float32, or cannot be pickled, says so when that is asked for.
        with contextlib.suppress(DeclarationError, Warning), jax.enable_x64(False):
            self.trace()
        with contextlib.suppress(Exception):
            self._snapshot = cloudpickle.dumps(_by_value(self.function))

    def variant(self, **changes: Any) -> "Declaration":
        """The same captured function, with other `parameters` or `as_written`."""
        other = type(self)(self.name, self.function, self.parameters)
        own = {
            "_traces": self._traces,
            "_snapshot": self._snapshot,
            "as_written": self.as_written,
            "parts": self.parts,
            "guarantees": self.guarantees,
            "given": self.given,
        }
        vars(other).update(own | changes)
        return other

    @functools.cached_property
    def unsimplified(self) -> "Declaration":
        return self if self.as_written else self.variant(as_written=True)

    @functools.cached_property
    def tuning(self) -> Tuning:
        if self.as_written or self.is_tested:
            return Tuning.NONE if self.as_written else Tuning.FULL
        return choose_tuning(step.primitive.name for step in all_equations(self.trace().jaxpr))

    @property
    def always_rises(self) -> bool:
        return self.guarantees.always_rises or self._proven == {"cumulative", "hazard"}

    def __reduce__(self) -> tuple[Any, ...]:
        # The decorator rebinds the function's name, so pickle cannot find it by that name.
        import cloudpickle

        function = self._snapshot or cloudpickle.dumps(self.function)
        return _unpickled, (
            self.name,
            function,
            self.parameters,
            self.as_written,
            self._probe(),
            type(self),
            cloudpickle.dumps(self.parts),
            self.guarantees,
        )

    def __call__(self, t: Array, /, **params: Array) -> Array:
        """The function as written, with the values that it captured."""
        if self.ours:
            return self.function(t, **params)
        given = inspect.signature(self.function).bind(t, **params)
        given.apply_defaults()
        values = (t, *(given.arguments[p.name] for p in self.parameters))
        cores = (",".join(f"n{size}" for size in p.shape) for p in self.parameters)

        def call() -> Array:
            function = jaxpr_as_fun(self.trace())
            signature = f"(),({'),('.join(cores)})->()"
            each = jnp.vectorize(lambda *one: function(*one)[0], signature=signature)
            return each(*(jnp.asarray(value, float) for value in values))

        return call() if is_traced(values) else to_numpy(in_float64(call)())[()]

    @property
    def rows_to_check(self) -> int:
        """How many rows the guard checks, each at 45 points. An integral has hundreds more."""
        return 9 if self.integrated else 45

    @functools.cached_property
    def written(self) -> Written:
        with jax.enable_x64(True):
            return Written(self.trace(), 45 * self.rows_to_check)

    @functools.cached_property
    def evaluate(self) -> Callable[[Array, Array, Working], tuple[Array, Array]]:
        """(t, log t, working parameters) → (Λ, log λ), for one t > 0."""
        return jax.jit(self._evaluate)

    def piece(self, time: Array, log_time: Array, working: Working) -> Array:
        """A number that changes whenever the time passes from one piece of Λ to another."""
        steps = terms.steps_in_time(self.result(time, log_time, working))
        values = jnp.concatenate([jnp.ravel(jnp.asarray(s.value(), float)) for s in steps])
        return values @ np.sqrt(np.arange(2.0, 2 + values.size))

    @functools.cached_property
    def breakpoint_inputs(self) -> frozenset[str]:
        """The parameters that decide where one piece ends; with time, if there are pieces."""
        # Terms are lazy, so no values are needed.
        unused = np.zeros(())
        result = self.result(unused, unused, {p.name: unused for p in self.parameters})
        return frozenset().union(*(step.inputs for step in terms.steps_in_time(result)))

    @property
    def has_branches(self) -> bool:
        names = (step.primitive.name for step in all_equations(self.trace().jaxpr))
        return bool(self.breakpoint_inputs) or not _BRANCHES.isdisjoint(names)

    def result(self, time: Array, log_time: Array, working: Working) -> Term:
        inputs = [_time_term(time, log_time), *(self._term(p, working) for p in self.parameters)]
        rules, cuts = REPLACEMENTS if self.as_written else RULES, Cuts(log_time)
        (result,) = interpret(self.trace(), inputs, rules, cuts)
        if revised := cuts.revised():
            (result,) = interpret(self.trace(), inputs, rules, revised)
        if not result.timed and self.given != "hazard":
            raise self.error("does not depend on time. Its first argument is t; use it.")
        for parameter in self.parameters:
            if parameter.name not in result.inputs and not parameter.setting:
                raise self.error(
                    f"does not depend on {parameter.name}. Use that parameter or remove it."
                )
        if result.positive:
            self._proven.add("cumulative")
        return result

    def _term(self, parameter: Parameter, working: Working) -> Term:
        term, domain = _input(parameter.name, working[parameter.name]), parameter.domain
        if (exact := working.get(parameter.name + EXACT)) is not None:
            log = term.value if domain == POSITIVE else None
            term = Term(lambda: exact, [term], positive=domain.low >= 0, log=log)
        elif domain != REAL and self.as_written:
            return Term(lambda: domain.natural(working[parameter.name]), [term])
        elif domain.kind == "unit":
            share = terms.scaled(terms.logistic(term), domain.high - domain.low)
            return terms.add(terms.constant(domain.low), share)
        elif domain.kind == "positive":
            return terms.add(terms.constant(domain.low), terms.exponential(term))
        term.exact = True
        return term

    def _evaluate(self, time: Array, log_time: Array, working: Working) -> tuple[Array, Array]:
        aval = self.trace().out_avals[0]

        def with_slope(time: Array, log_time: Array, working: Working) -> Any:
            return jax.jvp(
                lambda *times: materialise(self.result(*times, working), aval),  # type: ignore[call-arg]
                (time, log_time),
                (time, jnp.ones_like(time)),
            )

        # The slope is dΛ/d log t. A second pass takes its logarithm factor by factor.
        if self.as_written:
            value, rise = with_slope(time, log_time, working)
            return value, jnp.log(rise) - log_time
        trace = jax.make_jaxpr(with_slope)(time, log_time, working)
        inputs = [_time_term(time, log_time), _input(terms.TIME, log_time)]
        inputs += [_input(name, working[name]) for name in sorted(working)]
        cumulative, slope = interpret(trace, inputs, RULES)
        hazard = terms.product((slope, 1), (inputs[0], -1))
        if hazard.positive:
            self._proven.add("hazard")
        return materialise(cumulative, aval), materialise(terms.logarithm(hazard), aval)

    def trace(self) -> ClosedJaxpr:
        """The function's jaxpr in the precision that JAX is set to."""
        dtype = jnp.result_type(float)
        if dtype not in self._traces:
            names = [parameter.name for parameter in self.parameters]
            shapes = [(), *(parameter.shape for parameter in self.parameters)]

            def positional(time: Array, *values: Array) -> Array:
                return self.cumulative_hazard(time, **dict(zip(names, values, strict=True)))

            try:
                trace = jax.make_jaxpr(positional)(
                    *(jax.ShapeDtypeStruct(s, dtype) for s in shapes)
                )
            except DeclarationError:
                raise
            except Exception as error:
                raise self.error(advice(error)) from error
            if problem := unusable(trace):
                raise self.error(problem)
            self._traces[dtype] = flattened(trace)
        return self._traces[dtype]

    @in_float64
    def _probe(self) -> np.ndarray:
        """Values by which another trace of this function can be recognised."""
        generator, time = np.random.default_rng(0), np.geomspace(1e-4, 1e6, 64)
        drawn = [p.domain.natural(generator.normal(size=(64, *p.shape))) for p in self.parameters]
        return self.written(time, drawn)

    def error(self, problem: str) -> DeclarationError:
        if self.given != Declaration.given and "Λ(t)" in problem:
            remedy = f"With given={self.given!r}, return the {self.given} at one time t."
            problem = f"{problem.split('. ')[0]}. {remedy}"
        return DeclarationError(f"The cumulative hazard of {self.name} {problem}")


def _by_value(function: Any) -> Any:
    """A copy that no module holds, which cloudpickle stores with its globals and not by name."""
    if not isinstance(function, types.FunctionType):
        return function
    parts = (function.__name__, function.__defaults__, function.__closure__)
    twin = types.FunctionType(function.__code__, function.__globals__, *parts)
    twin.__kwdefaults__ = copy.copy(function.__kwdefaults__)
    return functools.update_wrapper(twin, function, updated=())


@in_float64
def _unpickled(
    name: str,
    function: bytes,
    parameters: tuple[Parameter, ...],
    as_written: bool = False,
    probe: np.ndarray | None = None,
    kind: type[Declaration] = Declaration,
    parts: bytes = b"",
    guarantees: Guarantees = Guarantees(),
) -> Declaration:
    declaration = kind(name, pickle.loads(function), parameters)
    declaration = declaration.variant(
        as_written=as_written, guarantees=guarantees, parts=pickle.loads(parts) if parts else ()
    )
    declaration.capture()
    # Most, not all: rounding differs between machines, and some of the values are only rounding.
    if probe is not None and np.isclose(declaration._probe(), probe, equal_nan=True).mean() < 0.95:
        raise declaration.error(
            "gives other values than when it was declared: something that it imports has changed. "
            "Restore that, or declare the family again."
        )
    return declaration


def _input(name: str, value: Array) -> Term:
    term = Term(lambda: value)
    term.inputs = frozenset([name])
    return term


def _time_term(time: Array, log_time: Array) -> Term:
    term = Term(lambda: time, [_input(terms.TIME, time)], positive=True, log=lambda: log_time)
    term.exact = True
    return term
