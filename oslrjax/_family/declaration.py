"""A user's function, traced once and turned into Λ and log λ of working parameters."""

import functools
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, subjaxprs

from .._arrays import Array
from .._errors import DeclarationError
from . import terms
from .parameters import Parameter
from .rewrite import interpret, materialise
from .terms import Term

# A positive parameter's name with this ending keys its natural value, where that is known.
EXACT = "="
_BRANCHES = {"lt", "le", "gt", "ge", "lt_to", "le_to", "floor", "ceil", "round", "sign"}
_MOVES = {"slice", "squeeze", "reshape", "broadcast_in_dim", "gather", "dynamic_slice", "jit"}


class Declaration:
    """The part of a family that decides the compiled code. Equal only to itself."""

    def __init__(
        self, name: str, function: Callable[..., Array], parameters: tuple[Parameter, ...]
    ) -> None:
        self.name = name
        self.function = function
        self.parameters = parameters
        self._traces: dict[Any, ClosedJaxpr] = {}
        # What simplifying has shown to be positive at every time and parameter value.
        self._proven: set[str] = set()

    @property
    def always_rises(self) -> bool:
        return self._proven == {"cumulative", "hazard"}

    def __reduce__(self) -> tuple[Any, ...]:
        # The decorator rebinds the function's name, so pickle cannot find it by that name.
        import cloudpickle

        return _unpickled, (self.name, cloudpickle.dumps(self.function), self.parameters)

    @functools.cached_property
    def evaluate(self) -> Callable[[Array, Array, dict[str, Array]], tuple[Array, Array]]:
        """(t, log t, working parameters) → (Λ, log λ), for one t > 0."""
        return jax.jit(self._evaluate)

    @functools.cached_property
    def cumulative(self) -> Callable[[Array, Array, dict[str, Array]], Array]:
        """Λ alone, with the arguments of `evaluate`."""
        return jax.jit(self._cumulative)

    def _cumulative(self, time: Array, log_time: Array, working: dict[str, Array]) -> Array:
        inputs = [_time_term(time, log_time)]
        inputs += [_parameter_term(p, working) for p in self.parameters]
        trace = self._trace()
        (result,) = interpret(trace, inputs)
        if not result.timed:
            raise self.error("does not depend on time. Its first argument is t; use it.")
        for parameter in self.parameters:
            if parameter.name not in result.inputs and not parameter.setting:
                raise self.error(
                    f"does not depend on {parameter.name}. Use that parameter or remove it."
                )
        if result.positive:
            self._proven.add("cumulative")
        return materialise(result, trace.out_avals[0])

    def _evaluate(
        self, time: Array, log_time: Array, working: dict[str, Array]
    ) -> tuple[Array, Array]:
        def with_slope(time: Array, log_time: Array, working: dict[str, Array]) -> Any:
            along_time = functools.partial(self._cumulative, working=working)
            return jax.jvp(along_time, (time, log_time), (time, jnp.ones_like(time)))

        # The slope is dΛ/d log t. A second pass takes its logarithm factor by factor.
        trace = jax.make_jaxpr(with_slope)(time, log_time, working)
        inputs = [_time_term(time, log_time), _input(terms.TIME, log_time)]
        inputs += [_input(name, working[name]) for name in sorted(working)]
        cumulative, slope = interpret(trace, inputs)
        hazard = terms.product((slope, 1), (inputs[0], -1))
        if hazard.positive:
            self._proven.add("hazard")
        aval = trace.out_avals[0]
        return materialise(cumulative, aval), materialise(terms.logarithm(hazard), aval)

    @property
    def has_branches(self) -> bool:
        return any(e.primitive.name in _BRANCHES for e in _equations(self._trace().jaxpr))

    def _trace(self) -> ClosedJaxpr:
        """Traced once for each precision, so later changes to captured variables do not count."""
        dtype = jnp.result_type(float)
        if dtype not in self._traces:
            names = [parameter.name for parameter in self.parameters]
            shapes = [(), *(parameter.shape for parameter in self.parameters)]

            def positional(time: Array, *values: Array) -> Array:
                return self.function(time, **dict(zip(names, values, strict=True)))

            try:
                trace = jax.make_jaxpr(positional)(
                    *(jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
                )
            except DeclarationError:
                raise
            except Exception as error:
                raise self.error(_advice(error)) from error
            self._check_trace(trace, dtype)
            self._traces[dtype] = trace
        return self._traces[dtype]

    def _check_trace(self, trace: ClosedJaxpr, dtype: Any) -> None:
        shapes = [aval.shape for aval in trace.out_avals]
        if shapes != [()]:
            raise self.error(
                f"must return one number for one time, but returns shapes {shapes}. "
                "Return Λ(t), and sum over any vector with jnp.sum."
            )
        equations = list(_equations(trace.jaxpr))
        if any(e.primitive.name in ("pure_callback", "io_callback") for e in equations):
            raise self.error("calls back into Python. Write it with jax.numpy alone.")
        if dtype == np.float64 and _loses_precision(trace, equations):
            raise self.error(
                "uses a float32 value, which keeps only 7 digits. A jnp constant made outside "
                "the function is float32: make it a NumPy array or a Python number instead."
            )

    def error(self, problem: str) -> DeclarationError:
        return DeclarationError(f"The cumulative hazard of {self.name} {problem}")


def _unpickled(name: str, function: bytes, parameters: tuple[Parameter, ...]) -> Declaration:
    return Declaration(name, pickle.loads(function), parameters)


def _input(name: str, value: Array) -> Term:
    term = Term(lambda: value)
    term.inputs = frozenset([name])
    return term


def _time_term(time: Array, log_time: Array) -> Term:
    return Term(lambda: time, [_input(terms.TIME, time)], positive=True, log=lambda: log_time)


def _parameter_term(parameter: Parameter, working: dict[str, Array]) -> Term:
    term = _input(parameter.name, working[parameter.name])
    if (exact := working.get(parameter.name + EXACT)) is not None:
        return Term(lambda: exact, [term], positive=True, log=term.value)
    if parameter.kind == "real":
        return term
    return terms.logistic(term) if parameter.kind == "unit" else terms.exponential(term)


def _advice(error: Exception) -> str:
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return (
            "uses Python's if, and, or, min or max on a traced value. Use "
            "jnp.where(condition, a, b), jnp.minimum or jnp.maximum instead."
        )
    if isinstance(
        error, jax.errors.TracerArrayConversionError | jax.errors.ConcretizationTypeError
    ):
        return (
            "passes a traced value to NumPy, SciPy, math or float(). Use jax.numpy (jnp.log, not "
            "np.log or math.log), jax.scipy.special or oslrjax.special instead."
        )
    return f"failed for a single time t: {type(error).__name__}: {error}"


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from _equations(inner)


def _loses_precision(trace: ClosedJaxpr, equations: list[Any]) -> bool:
    """Whether float32 is computed with, or holds anything but short, exact numbers like 2.5."""

    def narrow(value: Any) -> bool:
        dtype = getattr(value, "dtype", np.dtype(float))
        return jnp.issubdtype(dtype, jnp.floating) and dtype != np.float64

    literals = [atom.val for e in equations for atom in e.invars if isinstance(atom, Literal)]
    values = [np.asarray(value) for value in (*trace.consts, *literals) if narrow(value)]
    return any(float(f"{x:.5g}") != x for value in values for x in value.ravel().tolist()) or any(
        e.primitive.name not in _MOVES and narrow(out.aval) for e in equations for out in e.outvars
    )
