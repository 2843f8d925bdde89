"""A traced function evaluated as written, by NumPy and SciPy, so that XLA has no part in it.

With `jitter`, every result that rounds is disturbed by some fifty times its rounding error. What
that does to the outcome shows how far the plain evaluation can be trusted.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun

from .._runtime import apply_in_blocks, special_functions
from .tracing import CALLS, bind, walk

_JITTER, _SHIFTS = 1e-14, 2048
_CALLS = CALLS | {"custom_jvp_call": "call_jaxpr"}


def _scipy(name: str) -> Callable[..., Any]:
    """Looked up when called, so that SciPy is not imported at start-up."""
    return lambda *args: getattr(special_functions(), name)(*args)


_SAME_NAME = "add exp expm1 log log1p sqrt cbrt square sin cos tan sinh cosh tanh"
_ROUNDING: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{name: _scipy(name) for name in ("erf", "erfc", "digamma")},
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "atan": np.arctan,
    "logistic": _scipy("expit"),
    "lgamma": _scipy("gammaln"),
    "igamma": _scipy("gammainc"),
    "igammac": _scipy("gammaincc"),
    "regularized_incomplete_beta": _scipy("betainc"),
}
_EXACT: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "ceil")},
    "neg": np.negative,
    "min": np.minimum,
    "max": np.maximum,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "is_finite": np.isfinite,
    "stop_gradient": np.asarray,
    "convert_element_type": np.asarray,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases, mode="clip"),
}


def rearranged(equation: JaxprEqn, x: np.ndarray) -> np.ndarray | None:
    name, params = equation.primitive.name, equation.params
    shape = equation.outvars[0].aval.shape
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return x.reshape(shape)
    if name == "broadcast_in_dim":
        added = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
        return np.broadcast_to(np.expand_dims(x, added), shape)
    if name == "slice" and params["strides"] is None:
        return np.asarray(x[tuple(map(slice, params["start_indices"], params["limit_indices"]))])
    return None


class Written:
    def __init__(self, trace: ClosedJaxpr, block: int) -> None:
        self._block = block
        rows = (jax.ShapeDtypeStruct((block, *a.shape), a.dtype) for a in trace.in_avals)
        self._trace = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(trace)))(*rows)

    def __call__(
        self, time: np.ndarray, natural: Sequence[np.ndarray], jitter: bool = False
    ) -> np.ndarray:
        """Λ for each time with its own row of each parameter."""
        generator = np.random.default_rng(0)

        def disturbed(values: np.ndarray) -> np.ndarray:
            if not jitter or values.dtype.kind != "f":
                return values
            first = generator.integers(_SHIFTS)
            factors = _factors(values.size + _SHIFTS)[first : first + values.size]
            # Overflow and underflow are errors of rounding too.
            return np.clip(values, -1e300, 1e300) * factors.reshape(values.shape) + 1e-300

        def apply(equation: JaxprEqn, args: list[np.ndarray], _: Any) -> list[np.ndarray]:
            name, params = equation.primitive.name, equation.params
            if name in _CALLS:
                return walk(params[_CALLS[name]], args, np.asarray, apply)
            aval: Any = equation.outvars[0].aval if equation.outvars else None
            if name in _EXACT:
                return [np.asarray(_EXACT[name](*args)).astype(aval.dtype, copy=False)]
            if name in _ROUNDING and aval.dtype.kind == "f":
                return [disturbed(np.asarray(_ROUNDING[name](*args)))]
            if name == "integer_pow":
                return [disturbed(np.asarray(args[0] ** params["y"]))]
            if name == "concatenate":
                return [np.concatenate(args, params["dimension"])]
            if len(args) == 1 and (moved := rearranged(equation, args[0])) is not None:
                return [moved]
            # Loops and rarer functions are left to JAX, one at a time and with its own options.
            return [disturbed(np.asarray(result)) for result in bind(equation, args)]

        def block(columns: list[np.ndarray]) -> np.ndarray:
            return walk(self._trace, list(map(disturbed, columns)), np.asarray, apply)[0]

        return apply_in_blocks(block, [time, *natural], self._block)


@functools.lru_cache(maxsize=8)
def _factors(count: int) -> np.ndarray:
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, count)
    return 1 + _JITTER * (draws + np.copysign(0.5, draws))
