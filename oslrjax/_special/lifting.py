"""From a function of jets to a JAX function with derivatives of every order.

To JAX, a kernel's Taylor expansion is one primitive. Its derivative is read off the expansion of
the next order, and `vmap` only broadcasts its arguments. So the thousands of operations inside are
traced once, when a program is compiled, however often that program was transformed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce, wraps
from typing import ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive  # noqa: TID251 (it defines one, and reads no trace)
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike

from .._runtime import PyTree, in_float64, suspend_strict_flags
from .._util import InputError
from .jet import Jet, Monomial, monomials

Arguments = ParamSpec("Arguments")
# The name of the primitive in a trace.
SPECIAL_FUNCTION = "taylor_expansion"


@dataclass(frozen=True, eq=False, repr=False)
class Kernel:
    """An elementwise function of jets, which is called with arrays from `as_floats`.

    Attributes:
        variables: How many of its first arguments are jets. Any others stay arrays, and are not
            differentiated.
        outputs: How many jets it returns.
        has_loops: Whether it lays out loops of its own, and so cannot share one with its caller.
        in_scipy: Another evaluation of its outputs for the guard, which is NaN where it is unsure.
    """

    function: Callable[..., Sequence[Jet]]
    variables: int
    outputs: int
    has_loops: bool = False
    in_scipy: Callable[..., Sequence[np.ndarray]] | None = None

    def __call__(self, *args: Array) -> list[Array]:
        # The results have the type of the arguments' sum: its shape, and any sharding.
        like = lax.stop_gradient(reduce(lax.add, args))
        return taylor_expansion_p.bind(like, *args, kernel=self, order=0)

    def __repr__(self) -> str:
        return self.function.__name__

    def keys(self, order: int) -> list[Monomial]:
        return monomials(range(self.variables), order)


@partial(jax.jit, static_argnames=("kernel", "order"))
def expand_kernel(like: Array, *args: Array, kernel: Kernel, order: int) -> list[Array]:
    """What the primitive computes: for each output in turn, its coefficients up to `order`."""
    jets = [
        Jet({(): arg, (variable,): 1.0} if order else {(): arg}, order)
        for variable, arg in enumerate(args[: kernel.variables])
    ]
    outputs = suspend_strict_flags(kernel.function)(*jets, *args[kernel.variables :])
    return [
        jnp.broadcast_to(output.coefficient(key), like.shape)
        for output in outputs
        for key in kernel.keys(order)
    ]


def _expansion_types(
    like: jax.core.ShapedArray, *_: jax.core.ShapedArray, kernel: Kernel, order: int
) -> list[jax.core.ShapedArray]:
    return [like] * (kernel.outputs * len(kernel.keys(order)))


def _expansion_jvp(
    primals: Sequence[Array], tangents: Sequence[Array], *, kernel: Kernel, order: int
) -> tuple[list[Array], list[Array]]:
    """The derivative of the coefficient of xᵏ in x is (k + 1) times the coefficient of xᵏ⁺¹."""
    moving = {
        variable: tangent
        for variable, tangent in enumerate(tangents[1 : 1 + kernel.variables])
        if not isinstance(tangent, ad.Zero)
    }
    remaining = iter(taylor_expansion_p.bind(*primals, kernel=kernel, order=order + 1))
    values, changes = [], []
    for _ in range(kernel.outputs):
        terms = {key: next(remaining) for key in kernel.keys(order + 1)}
        for key in kernel.keys(order):
            parts = []
            for variable, tangent in moving.items():
                slope = (key.count(variable) + 1) * terms[tuple(sorted((*key, variable)))]
                parts.append(_times_slope(tangent, slope))
            values.append(terms[key])
            changes.append(reduce(lax.add, parts) if parts else jnp.zeros_like(terms[key]))
    return values, changes


def _expansion_batched(
    args: Sequence[Array], axes: Sequence[int | None], *, kernel: Kernel, order: int
) -> tuple[list[Array], list[int]]:
    """An argument that the batch shares gets an axis of length 1, so its work is done once."""
    in_front = [
        lax.expand_dims(arg, [0]) if axis is None else jnp.moveaxis(arg, axis, 0)
        for arg, axis in zip(args, axes, strict=True)
    ]
    outputs = taylor_expansion_p.bind(*in_front, kernel=kernel, order=order)
    return outputs, [0] * len(outputs)


taylor_expansion_p = Primitive(SPECIAL_FUNCTION)
taylor_expansion_p.multiple_results = True
taylor_expansion_p.def_impl(expand_kernel)
taylor_expansion_p.def_abstract_eval(_expansion_types)
ad.primitive_jvps[taylor_expansion_p] = _expansion_jvp
batching.primitive_batchers[taylor_expansion_p] = _expansion_batched
mlir.register_lowering(taylor_expansion_p, mlir.lower_fun(expand_kernel, multiple_results=True))


def with_log_slopes(
    evaluate: Callable[..., Sequence[Array]], *, argument: int, signs: Sequence[int]
) -> Callable[..., tuple[Array, ...]]:
    """A function whose derivative in one argument alone is traced as ± tangent × exp(log slope).

    The simplifier can then take the log of a hazard symbolically. `evaluate` returns one value for
    each of `signs`, followed by the logs of their absolute slopes in that argument.
    """

    def values(*args: Array) -> tuple[Array, ...]:
        return tuple(evaluate(*args)[: len(signs)])

    def rule(primals: Sequence[Array], tangents: Sequence[Array]) -> tuple[tuple, tuple]:
        if _find_moving(tangents) == [argument]:
            results = evaluate(*primals)
            changes = []
            for sign, log_slope in zip(signs, results[len(signs) :], strict=True):
                change = _times_slope(tangents[argument], jnp.exp(log_slope))
                changes.append(change if sign > 0 else -change)
            return tuple(results[: len(signs)]), tuple(changes)
        return jvp_in_moving(values, primals, tangents)

    function = jax.custom_jvp(values)
    function.defjvp(rule, symbolic_zeros=True)
    return function


def _find_moving(tangents: Sequence[Array]) -> list[int]:
    return [n for n, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]


def jvp_in_moving(
    function: Callable[..., PyTree], primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[PyTree, PyTree]:
    """`jax.jvp` for a custom rule, in only those arguments whose tangents are not known to be 0."""
    moving = _find_moving(tangents)

    def of_moving(*moved: Array) -> PyTree:
        replaced = dict(zip(moving, moved, strict=True))
        return function(*(replaced.get(n, primal) for n, primal in enumerate(primals)))

    return jax.jvp(of_moving, [primals[n] for n in moving], [tangents[n] for n in moving])


def _times_slope(tangent: Array, slope: Array) -> Array:
    return lax.mul(jnp.broadcast_to(tangent, slope.shape), slope)


def as_floats(*args: ArrayLike) -> list[Array]:
    """The arguments in one floating type and one rank, but not broadcast.

    Work on a shape parameter that all rows share is then done once.
    """
    arrays = [jnp.asarray(arg) for arg in args]
    dtype = jnp.result_type(*arrays, float)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise _not_real_error(dtype)
    rank = max(array.ndim for array in arrays)
    return [
        lax.expand_dims(lax.convert_element_type(array, dtype), range(rank - array.ndim))
        for array in arrays
    ]


def is_tracing(*arguments: object) -> bool:
    """Whether a call with these arguments is inside a transformation of JAX's."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
        return True
    # Inside jit even an operation on constants gives a tracer.
    with jax.transfer_guard("allow"):
        return isinstance(lax.neg(np.int32(0)), jax.core.Tracer)


def public_function(function: Callable[Arguments, Array]) -> Callable[Arguments, Array]:
    """Compute concrete calls in float64 and return NumPy; leave traced calls to the caller."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Array:
        if is_tracing(args, kwargs):
            return suspend_strict_flags(function)(*args, **kwargs)
        named = {name: _as_float64(value) for name, value in kwargs.items()}
        return np.array(in_float64(_jit_once(function))(*map(_as_float64, args), **named))[()]

    return wrapper


_jit_once = cache(jax.jit)


def _as_float64(value: object) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise _not_real_error(array.dtype)
    return array.astype(np.float64)


def _not_real_error(dtype: np.dtype) -> InputError:
    return InputError(f"Special functions take real numbers, not {dtype}. Pass real values.")
