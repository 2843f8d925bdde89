"""Turn functions of jets into JAX functions with derivatives of every order."""

from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._runtime import in_float64, suspend_strict_flags
from .._util import InputError
from .jet import Jet, Monomial, monomials

Coefficients = tuple[dict[Monomial, Array], ...]


def lift(kernel: Callable[..., Sequence[Jet]], variables: int) -> Callable[..., tuple[Array, ...]]:
    """A JAX function from a kernel whose first `variables` arguments are jets.

    The derivative of the expansion to order n is read off the expansion to order n + 1, so nested
    differentiation runs the kernel once. Later arguments stay arrays and are not differentiated.
    """

    @cache
    def expansion(order: int) -> Callable[..., Coefficients]:
        keys = monomials(range(variables), order)

        @jax.jit
        def expand(*args: Array) -> Coefficients:
            jets = [
                Jet({(): arg, (n,): 1.0} if order else {(): arg}, order)
                for n, arg in enumerate(args[:variables])
            ]
            results = suspend_strict_flags(kernel)(*jets, *args[variables:])
            return tuple({key: result.full(key) for key in keys} for result in results)

        def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
            moving = [n for n in range(variables) if not isinstance(tangents[n], SymbolicZero)]

            def change(terms: dict[Monomial, Array], key: Monomial) -> Array:
                parts = [
                    _scale(tangents[n], (key.count(n) + 1) * terms[tuple(sorted((*key, n)))])
                    for n in moving
                ]
                return sum(parts[1:], parts[0]) if parts else jnp.zeros_like(terms[key])

            results = expansion(order + 1)(*primals)
            return (
                tuple({key: terms[key] for key in keys} for terms in results),
                tuple({key: change(terms, key) for key in keys} for terms in results),
            )

        function = jax.custom_jvp(expand)
        function.defjvp(rule, symbolic_zeros=True)
        return function

    return lambda *args: tuple(terms[()] for terms in expansion(0)(*args))


def with_slopes(
    evaluate: Callable[..., Sequence[Array]], *, argument: int, signs: Sequence[int]
) -> Callable[..., tuple[Array, ...]]:
    """A function whose derivative in one argument alone is traced as ± tangent × exp(log slope).

    The log of a hazard can then be taken symbolically. `evaluate` returns one value for each of
    `signs`, followed by the logs of their absolute slopes.
    """

    def values(*args: Array) -> tuple[Array, ...]:
        return tuple(evaluate(*args)[: len(signs)])

    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = [n for n, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        if moving == [argument]:
            results = evaluate(*primals)
            changes = [_scale(tangents[argument], jnp.exp(log)) for log in results[len(signs) :]]
            signed = (c if sign > 0 else -c for sign, c in zip(signs, changes, strict=True))
            return tuple(results[: len(signs)]), tuple(signed)

        def of_moving(*moved: Array) -> tuple[Array, ...]:
            replaced = dict(zip(moving, moved, strict=True))
            return values(*(replaced.get(n, primal) for n, primal in enumerate(primals)))

        return jax.jvp(of_moving, [primals[n] for n in moving], [tangents[n] for n in moving])

    function = jax.custom_jvp(values)
    function.defjvp(rule, symbolic_zeros=True)
    return function


def floats(*args: Any) -> list[Array]:
    """The arguments in one floating type and one rank, but not broadcast.

    Work on a shape parameter that all rows share is then done once.
    """
    arrays = [jnp.asarray(arg) for arg in args]
    dtype = jnp.result_type(*arrays, float)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise InputError(f"Special functions take real numbers, not {dtype}. Pass real values.")
    rank = max(array.ndim for array in arrays)
    return [
        lax.expand_dims(lax.convert_element_type(array, dtype), range(rank - array.ndim))
        for array in arrays
    ]


def public(function: Callable[..., Array]) -> Callable[..., Any]:
    """Compute concrete calls in float64 and return NumPy; leave traced calls to the caller."""

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves((args, kwargs))
        # Inside jit even an operation on constants gives a tracer.
        with jax.transfer_guard("allow"):
            leaves.append(lax.neg(np.float32(0)))
        if any(isinstance(x, jax.core.Tracer) for x in leaves):
            return suspend_strict_flags(function)(*args, **kwargs)
        named = {name: _float64(value) for name, value in kwargs.items()}
        return np.array(in_float64(_compiled(function))(*map(_float64, args), **named))[()]

    return wrapper


_compiled = cache(jax.jit)


def _float64(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"Special functions take real numbers, not {array.dtype}. Pass real values."
        )
    return array.astype(np.float64)


def _scale(tangent: Array, slope: Array) -> Array:
    return lax.mul(jnp.broadcast_to(tangent, slope.shape), slope)
