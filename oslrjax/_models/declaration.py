"""A family's function, traced once and turned into Λ and log λ of working parameters.

The trace keeps copies of the values that the function used, so a family does not change when a
global variable does. It is simplified, differentiated in time and simplified again, since the
spelling of Λ would otherwise change the cost severalfold. The `unsimplified` variant skips that,
and is what the guard falls back to.
"""

import contextlib
import copy
import functools
import inspect
import pickle
import types
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, Tuning, choose_tuning, in_float64, is_traced, to_numpy
from .._symbolic import (
    TIME,
    NumpyFunction,
    Term,
    Trace,
    bounded,
    call_trace,
    differentiate_in_log_time,
    digest_trace,
    explain_tracing_error,
    explain_unusable,
    flatten_trace,
    input_term,
    primitive_names,
    simplify,
    simplify_slope,
    time_term,
)
from .._util import DeclarationError
from .parameters import POSITIVE, REAL, Parameter

# Parameters by name.
Values: TypeAlias = Mapping[str, Array]
# Among working values, a name with this ending keys that parameter's natural value, if known.
NATURAL_SUFFIX = "="

# The guard checks so many rows, or fewer where each has an integral of hundreds of nodes.
ROWS_TO_CHECK = 45
_INTEGRALS_TO_CHECK = 9
# For each row it takes differences over 5 times and 9 vectors of parameters.
_POINTS_FOR_A_ROW = 45
_BRANCHES = {"lt", "le", "gt", "ge", "lt_to", "le_to", "floor", "ceil", "round", "sign", "rem"}


class Guarantees(NamedTuple):
    """What is stated about a function in advance, so that nothing need be traced to find it out.

    A family without them is fitted by the same kernels. It is only traced and checked first.
    """

    # It uses no value that can change, so it is called directly and not through a copy.
    is_pure: bool = False
    # The test suite has checked its formula, its name and parameters determine its code, it may be
    # compiled with every option, and it has no loop of its own and no estimated breakpoint.
    is_tested: bool = False
    # Its Λ and its hazard are positive at every time and parameter value.
    always_rises: bool = False


NO_GUARANTEES = Guarantees()


class Part(NamedTuple):
    """A declaration within a combined one, where its parameters' names end in `suffix`."""

    declaration: "Declaration"
    suffix: str

    def select(self, values: Values) -> Values:
        """This part's values, under their own names."""
        return {
            parameter.name + ending: values[key]
            for parameter in self.declaration.parameters
            for ending in ("", NATURAL_SUFFIX)
            if (key := parameter.name + self.suffix + ending) in values
        }


class Declaration:
    """The part of a family that decides the compiled code. It is equal only to itself.

    This class takes a function that returns Λ. Its subclasses take other functions of a curve.
    """

    # What the function returns, as in `oj.family(given=...)`.
    given = "cumulative_hazard"

    def __init__(
        self,
        name: str,
        function: Callable[..., Array],
        parameters: tuple[Parameter, ...],
        guarantees: Guarantees = NO_GUARANTEES,
        parts: Sequence[Part] = (),
    ) -> None:
        self.name = name
        self.function = function
        self.parameters = parameters
        self.guarantees = guarantees
        self.parts = parts
        # Whether it is evaluated with no simplifying and no compiler options of ours.
        self.as_written = False
        self._traces: dict[np.dtype, Trace] = {}
        self._pickled_function: bytes | None = None
        # What simplifying has shown to be positive at every time and parameter value.
        self.result_is_positive = False
        self._slope_is_positive = False

    def cumulative_hazard(self, t: Array, **params: Array) -> Array:
        """Λ from the function itself, for one time and natural parameters. This is traced."""
        return self.function(t, **params)

    def trace(self) -> Trace:
        """The flat trace of Λ(t, *natural parameters), in the precision that JAX is set to."""
        dtype = jnp.result_type(float)
        if dtype not in self._traces:
            self._traces[dtype] = self._make_trace(dtype)
        return self._traces[dtype]

    def _make_trace(self, dtype: np.dtype) -> Trace:
        names = [parameter.name for parameter in self.parameters]
        shapes = [(), *(parameter.shape for parameter in self.parameters)]

        def positional(time: Array, *values: Array) -> Array:
            return self.cumulative_hazard(time, **dict(zip(names, values, strict=True)))

        arguments = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
        try:
            trace = jax.make_jaxpr(positional)(*arguments)
        except DeclarationError:
            raise
        except Exception as error:
            raise self.error(explain_tracing_error(error)) from error
        if problem := explain_unusable(trace):
            raise self.error(problem)
        return flatten_trace(trace)

    def capture(self) -> None:
        """Keep the values that the function uses now, for both precisions and for pickling."""
        import cloudpickle

        with jax.enable_x64(True):
            self.trace()
        # What fails only in float32, or cannot be pickled, says so when that is asked for.
        with contextlib.suppress(DeclarationError, Warning), jax.enable_x64(False):
            self.trace()
        with contextlib.suppress(Exception):
            self._pickled_function = cloudpickle.dumps(_detach_from_module(self.function))

    def __call__(self, t: Array, /, **params: Array) -> Array:
        """Λ as written, with the values that the function captured. The arguments broadcast."""
        if self.guarantees.is_pure:
            return self.function(t, **params)
        call = inspect.signature(self.function).bind(t, **params)
        call.apply_defaults()
        values = [t, *(call.arguments[parameter.name] for parameter in self.parameters)]
        core_shapes = ["()"]
        for parameter in self.parameters:
            core_shapes.append("(" + ",".join(f"n{size}" for size in parameter.shape) + ")")

        def evaluate() -> Array:
            for_one = functools.partial(call_trace, self.trace())
            for_all = jnp.vectorize(for_one, signature=",".join(core_shapes) + "->()")
            return for_all(*(jnp.asarray(value, float) for value in values))

        return evaluate() if is_traced(values) else to_numpy(in_float64(evaluate)())[()]

    def variant(
        self, *, parameters: tuple[Parameter, ...] | None = None, as_written: bool | None = None
    ) -> Self:
        """The same captured function, with other domains for its parameters or as written."""
        parameters = parameters or self.parameters
        other = type(self)(self.name, self.function, parameters, self.guarantees, self.parts)
        other.given = self.given
        other.as_written = self.as_written if as_written is None else as_written
        other._traces, other._pickled_function = self._traces, self._pickled_function
        return other

    @functools.cached_property
    def unsimplified(self) -> Self:
        return self if self.as_written else self.variant(as_written=True)

    @functools.cached_property
    def evaluate(self) -> Callable[[Array, Array, Values], tuple[Array, Array]]:
        """(t, log t, working parameters) → (Λ, log λ), for one t > 0."""
        return jax.jit(self._evaluate)

    def _evaluate(self, time: Array, log_time: Array, working: Values) -> tuple[Array, Array]:
        aval = self.trace().out_avals[0]

        def cumulative(time: Array, log_time: Array, working: Values) -> Array:
            return self.result_term(time, log_time, working).materialise(aval)

        if self.as_written:
            of_time = functools.partial(cumulative, working=working)
            value, slope_in_log_time = differentiate_in_log_time(of_time, time, log_time)
            return value, jnp.log(slope_in_log_time) - log_time
        value_term, hazard = simplify_slope(cumulative, time, log_time, working)
        self._slope_is_positive |= hazard.positive
        return value_term.materialise(aval), hazard.materialise_log(aval)

    def result_term(self, time: Array, log_time: Array, working: Values) -> Term:
        """The simplified result of the trace, of which nothing is computed yet."""
        inputs = [time_term(time, log_time)]
        inputs += [self.parameter_term(parameter, working) for parameter in self.parameters]
        result = simplify(self.trace(), inputs, log_time, self.as_written)
        if not result.depends_on_time and self.given != "hazard":
            raise self.error("does not depend on time. Its first argument is t; use it.")
        for parameter in self.parameters:
            if parameter.name not in result.inputs and not parameter.setting:
                raise self.error(
                    f"does not depend on {parameter.name}. Use that parameter or remove it."
                )
        self.result_is_positive |= result.positive
        return result

    def parameter_term(self, parameter: Parameter, working: Values) -> Term:
        """A parameter's natural value, as a term that knows its sign and its logarithm."""
        term, domain = input_term(parameter.name, working[parameter.name]), parameter.domain
        natural = working.get(parameter.name + NATURAL_SUFFIX)
        if natural is not None:
            log = term.value if domain == POSITIVE else None
            return Term(lambda: natural, [term], positive=domain.low >= 0, log=log, exact=True)
        if domain == REAL:
            term.exact = True
            return term
        if self.as_written:
            return Term(lambda: domain.natural(working[parameter.name]), [term])
        return bounded(term, domain.low, domain.high)

    @functools.cached_property
    def in_numpy(self) -> NumpyFunction:
        """Λ as written and evaluated by NumPy, for the guard."""
        with jax.enable_x64(True):
            return NumpyFunction(self.trace(), _POINTS_FOR_A_ROW * self.rows_to_check)

    @property
    def rows_to_check(self) -> int:
        return _INTEGRALS_TO_CHECK if self.integrated else ROWS_TO_CHECK

    @property
    def is_tested(self) -> bool:
        return self.guarantees.is_tested

    @property
    def always_rises(self) -> bool:
        """Whether it is known to be a cumulative hazard at any parameters, and needs no check."""
        is_proven = self.result_is_positive and self._slope_is_positive
        return self.guarantees.always_rises or is_proven

    @functools.cached_property
    def tuning(self) -> Tuning:
        """How many of our compiler options it may have."""
        if self.as_written:
            return Tuning.NONE
        return Tuning.FULL if self.is_tested else choose_tuning(primitive_names(self.trace()))

    def digest(self) -> str | None:
        """A digest of the user's function that is the same in any process, if it can have one."""
        return digest_trace(self.trace())

    @property
    def integrated(self) -> bool:
        """Whether any of Λ is a numerical integral."""
        return any(part.declaration.integrated for part in self.parts)

    def integration_error(self, time: np.ndarray, natural: Values) -> float:
        """The largest relative error of such an integral, for times with rows of parameters."""
        errors = [
            part.declaration.integration_error(time, part.select(natural)) for part in self.parts
        ]
        return max(errors, default=0.0)

    def piece(self, time: Array, log_time: Array, working: Values) -> Array:
        """A number that changes whenever the time passes from one piece of Λ to another."""
        if self.integrated:
            steps = [
                part.declaration.piece(time, log_time, part.select(working))
                for part in self.parts
                if part.declaration.breakpoint_inputs
            ]
        else:
            result = self.result_term(time, log_time, working)
            steps = [step.value() for step in result.steps_in_time()]
        values = jnp.concatenate([jnp.ravel(jnp.asarray(step, float)) for step in steps])
        # With irrational weights, changes in two steps do not cancel.
        return values @ np.sqrt(np.arange(2.0, 2 + values.size))

    @functools.cached_property
    def breakpoint_inputs(self) -> frozenset[str]:
        """The parameters that decide where one piece ends; with time, if there are pieces."""
        if self.integrated:
            # The parts are asked, since the comparisons within an integral make no pieces.
            return frozenset(
                name if name == TIME else name + part.suffix
                for part in self.parts
                for name in part.declaration.breakpoint_inputs
            )
        # Terms are lazy, so no values are needed.
        unused = np.zeros(())
        working = {parameter.name: unused for parameter in self.parameters}
        steps = self.result_term(unused, unused, working).steps_in_time()
        return frozenset().union(*(step.inputs for step in steps))

    @property
    def may_jump(self) -> bool:
        """Whether Λ itself has branches, which a mistake could leave without meeting."""
        has_branches = not _BRANCHES.isdisjoint(primitive_names(self.trace()))
        return bool(self.breakpoint_inputs) or has_branches

    def error(self, problem: str) -> DeclarationError:
        """The error for a `problem`, which goes on from "The cumulative hazard of NAME"."""
        if self.given != Declaration.given and "Λ(t)" in problem:
            remedy = f"With given={self.given!r}, return the {self.given} at one time t."
            problem = f"{problem.split('. ')[0]}. {remedy}"
        return DeclarationError(f"The cumulative hazard of {self.name} {problem}")

    def __reduce__(self) -> tuple:
        # The decorator rebinds the function's name, so pickle cannot find it by that name.
        import cloudpickle

        state = _Pickled(
            kind=type(self),
            name=self.name,
            function=self._pickled_function or cloudpickle.dumps(self.function),
            parameters=self.parameters,
            guarantees=self.guarantees,
            parts=self.parts,
            as_written=self.as_written,
            probe=_probe(self),
        )
        return _unpickle, (state,)


class FromSurvival(Declaration):
    """A family that is declared by its survival function: Λ = −log S."""

    given = "survival"

    def cumulative_hazard(self, t: Array, **params: Array) -> Array:
        return -jnp.log(self.function(t, **params))


class FromDistribution(Declaration):
    """A family that is declared by its distribution function: Λ = −log(1 − F)."""

    given = "cdf"

    def cumulative_hazard(self, t: Array, **params: Array) -> Array:
        return -jnp.log1p(-self.function(t, **params))


class _Pickled(NamedTuple):
    kind: type[Declaration]
    name: str
    function: bytes
    parameters: tuple[Parameter, ...]
    guarantees: Guarantees
    parts: Sequence[Part]
    as_written: bool
    probe: np.ndarray


@in_float64
def _unpickle(state: _Pickled) -> Declaration:
    """Trace the function again, and check that what it imports still gives the same values."""
    function = pickle.loads(state.function)
    declaration = state.kind(state.name, function, state.parameters, state.guarantees, state.parts)
    declaration = declaration.variant(as_written=state.as_written)
    declaration.capture()
    # Most, not all: rounding differs between machines, and some of the values are only rounding.
    if np.isclose(_probe(declaration), state.probe, equal_nan=True).mean() < 0.95:
        raise declaration.error(
            "gives other values than when it was declared: something that it imports has changed. "
            "Restore that, or declare the family again."
        )
    return declaration


@in_float64
def _probe(declaration: Declaration) -> np.ndarray:
    """Values by which another trace of the same function can be recognised."""
    generator, time = np.random.default_rng(0), np.geomspace(1e-4, 1e6, 64)
    natural = [
        parameter.domain.natural(generator.normal(size=(len(time), *parameter.shape)))
        for parameter in declaration.parameters
    ]
    return declaration.in_numpy(time, natural)


def _detach_from_module(function: Callable[..., Array]) -> Callable[..., Array]:
    """A copy that no module holds, which cloudpickle stores with its globals and not by name."""
    if not isinstance(function, types.FunctionType):
        return function
    detached = types.FunctionType(
        function.__code__,
        function.__globals__,
        name=function.__name__,
        argdefs=function.__defaults__,
        closure=function.__closure__,
    )
    detached.__kwdefaults__ = copy.copy(function.__kwdefaults__)
    return functools.update_wrapper(detached, function, updated=())
