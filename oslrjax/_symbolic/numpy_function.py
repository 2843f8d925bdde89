"""A traced function evaluated as written, by NumPy and SciPy, so that XLA has no part in it.

This is what the guard compares compiled code with. It can also disturb every result that rounds,
by some fifty times its rounding error, as in Monte Carlo arithmetic (Parker 1997). What that does
to the outcome shows how many digits the formula keeps at those arguments.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from .._runtime import apply_in_blocks, special_functions
from .._special import SPECIAL_FUNCTION
from .tracing import CALLS, Equation, Trace, bind, call_trace, walk

_DISTURBANCE = 1e-14
# Each result takes its random factors from one list, beginning at one of so many places.
_OFFSETS = 2048
# A disturbed value is kept within this size and moved by its inverse, since overflow and underflow
# are errors of rounding too.
_LARGEST = 1e300
_CALLS = CALLS | {"custom_jvp_call": "call_jaxpr"}


def _from_scipy(name: str) -> Callable[..., np.ndarray]:
    """A function of `scipy.special` that is looked up when called, to keep it out of start-up."""
    return lambda *arguments: getattr(special_functions(), name)(*arguments)


def _select(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    if len(cases) == 2:
        return np.where(which, cases[1], cases[0])
    return np.choose(np.asarray(which, int), cases, mode="clip")


_SAME_NAME = "add exp expm1 log log1p sqrt cbrt square sin cos tan sinh cosh tanh"
_ROUNDING: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{name: _from_scipy(name) for name in ("erf", "erfc", "digamma")},
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "atan": np.arctan,
    "logistic": _from_scipy("expit"),
    "lgamma": _from_scipy("gammaln"),
    "igamma": _from_scipy("gammainc"),
    "igammac": _from_scipy("gammaincc"),
    "regularized_incomplete_beta": _from_scipy("betainc"),
}
_EXACT: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "ceil")},
    "neg": np.negative,
    "min": np.minimum,
    "max": np.maximum,
    "lt": np.less,
    "le": np.less_equal,
    "lt_to": np.less,
    "le_to": np.less_equal,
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
    "select_n": _select,
}
_REDUCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "reduce_sum": np.sum,
    "reduce_max": np.max,
    "reduce_or": np.any,
}


def rearrange(equation: Equation, array: np.ndarray) -> np.ndarray | None:
    """Apply an equation that only moves or repeats an array's elements; None for any other."""
    name, params = equation.primitive.name, equation.params
    shape = equation.outvars[0].aval.shape
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return array.reshape(shape)
    if name == "broadcast_in_dim":
        added = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
        return np.broadcast_to(np.expand_dims(array, added), shape)
    if name == "transpose":
        return array.transpose(params["permutation"])
    if name == "slice" and params["strides"] is None:
        slices = tuple(map(slice, params["start_indices"], params["limit_indices"]))
        return np.asarray(array[slices])
    return None


class NumpyFunction:
    """A trace of a function of one time and some parameters, for columns of them.

    It is vectorised once, for blocks of `block_size` rows.
    """

    def __init__(self, trace: Trace, block_size: int) -> None:
        self._block_size = block_size
        columns = [
            jax.ShapeDtypeStruct((block_size, *aval.shape), aval.dtype) for aval in trace.in_avals
        ]
        self._trace = jax.make_jaxpr(jax.vmap(functools.partial(call_trace, trace)))(*columns)

    def __call__(
        self, time: np.ndarray, parameters: Sequence[np.ndarray], disturb: bool = False
    ) -> np.ndarray:
        """The value for each time, shape (n,), with its own row of each parameter."""
        generator = np.random.default_rng(0)

        def round_off(values: np.ndarray) -> np.ndarray:
            values = np.asarray(values)
            if not disturb or values.dtype.kind != "f":
                return values
            first = generator.integers(_OFFSETS)
            factors = _random_factors(values.size + _OFFSETS)[first : first + values.size]
            return np.clip(values, -_LARGEST, _LARGEST) * factors.reshape(values.shape) + 1e-300

        def apply(equation: Equation, arguments: list[np.ndarray], _: object) -> list[np.ndarray]:
            name, params = equation.primitive.name, equation.params
            if name in _CALLS:
                return walk(params[_CALLS[name]], arguments, np.asarray, apply)
            if name in _EXACT:
                dtype = equation.outvars[0].aval.dtype
                return [np.asarray(_EXACT[name](*arguments)).astype(dtype, copy=False)]
            if name in _ROUNDING and equation.outvars[0].aval.dtype.kind == "f":
                return [round_off(_ROUNDING[name](*arguments))]
            if name == "integer_pow":
                return [round_off(arguments[0] ** params["y"])]
            if name == SPECIAL_FUNCTION and params["kernel"].in_scipy and not params["order"]:
                return [round_off(output) for output in params["kernel"].in_scipy(*arguments[1:])]
            if name in _REDUCTIONS and arguments[0].size:
                total = _REDUCTIONS[name](arguments[0], axis=tuple(params["axes"]))
                return [round_off(total.astype(arguments[0].dtype))]
            if name == "concatenate":
                return [np.concatenate(arguments, params["dimension"])]
            if len(arguments) == 1 and (moved := rearrange(equation, arguments[0])) is not None:
                return [moved]
            # Loops and rarer functions are left to JAX, one at a time and with its own options.
            return [round_off(output) for output in bind(equation, arguments)]

        def evaluate_block(columns: list[np.ndarray]) -> np.ndarray:
            return walk(self._trace, list(map(round_off, columns)), np.asarray, apply)[0]

        return apply_in_blocks(evaluate_block, [time, *parameters], self._block_size)


@functools.lru_cache(maxsize=8)
def _random_factors(count: int) -> np.ndarray:
    """Factors that differ from 1 by a half to the whole of `_DISTURBANCE`, either way."""
    draws = np.random.default_rng(0).uniform(-0.5, 0.5, count)
    return 1 + _DISTURBANCE * (draws + np.copysign(0.5, draws))
