"""A cohort's log-likelihood and its derivatives, as one loop over the rows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._family.model import Model, Rows, with_gradient
from .._family.scalars import by_elements
from .._runtime.arrays import Array
from .._runtime.compile import Tuning, has_plain_loops
from .._runtime.devices import on_cpu
from .condensed import Nodes


def _expansion(
    model: Model, order: int, shared: tuple[Array, Array], rows: Rows | tuple[Nodes, Array]
) -> Array:
    """The log-likelihood, its derivatives with one triangle of the second, and any roughness."""
    theta, constants = shared

    def loglik(at: Array) -> tuple[Array, Array]:
        if isinstance(rows, Rows):
            return model.loglik(at, constants, rows), jnp.zeros(0, at.dtype)
        terms = rows[0].terms(model, at, constants)
        last = [(own * rows[1][:, k]).sum() for own in terms for k in range(2)]
        return rows[0].total(*terms), jnp.stack(last)

    if order == 0:
        return loglik(theta)[0][None]
    ((value, last), (score, _)), (_, (hessian, _)) = with_gradient(
        lambda at: with_gradient(loglik, at, 0), theta, 0
    )
    return jnp.concatenate([value[None], score, *(hessian[k, k:] for k in range(theta.size)), last])


@functools.lru_cache(maxsize=64)
def _rewritten(model: Model, order: int, structure: Any, *shapes: Any) -> Callable[..., Any] | None:
    function = functools.partial(_expansion, model, order)
    return by_elements(function, *jax.tree.unflatten(structure, shapes))


def _sums(model: Model, order: int, shared: tuple[Array, Array], rows: Any, tuned: bool) -> Array:
    evaluate = None
    by_row = not model.declaration.integrated or (model.is_summed and not isinstance(rows, Rows))
    if tuned and model.tuning != Tuning.NONE and by_row:
        row = jax.tree.map(lambda own: jax.ShapeDtypeStruct((1, *own.shape[1:]), own.dtype), rows)
        leaves, structure = jax.tree.flatten((shared, row))
        shapes = (jax.ShapeDtypeStruct(own.shape, own.dtype) for own in leaves)
        evaluate = _rewritten(model, order, structure, *shapes)
    if evaluate is None:
        return _expansion(model, order, shared, rows)
    count = len(jax.tree.leaves(rows)[0])
    terms = [jnp.broadcast_to(own, (count,)) for own in evaluate(shared, rows)]

    def add(terms: list[Array]) -> list[Array]:
        zeros = [np.zeros((), own.dtype) for own in terms]
        return jax.lax.reduce(terms, zeros, lambda a, b: list(map(jax.lax.add, a, b)), (0,))

    if has_plain_loops() or not on_cpu() or order == 0:
        return jnp.stack(add(terms))
    # XLA's newer loops vectorise along their results only, so those must be long.
    pairs = add([jnp.pad(own, (0, count % 2)).reshape(2, -1) for own in terms])
    return jnp.stack([own.sum() for own in jax.lax.optimization_barrier(pairs)])


def height(model: Model, theta: Array, constants: Array, rows: Rows, tuned: bool) -> Array:
    """Unless it is `tuned`, the code is JAX's own, which any of its transformations can take."""
    return _sums(model, 0, (theta, constants), rows, tuned)[0]


def packed_derivatives(model: Model, theta: Array, constants: Array, rows: Rows | Nodes) -> Array:
    """One vector, which can be summed over blocks of rows before it is `unpacked`."""
    own = rows if isinstance(rows, Rows) else (rows, jnp.asarray(rows.error_weights))
    sums = _sums(model, 2, (theta, constants), own, True)
    return jnp.pad(sums, (0, packed_size(theta.size) - len(sums)))


def packed_size(size: int) -> int:
    return (size + 1) * (size + 2) // 2 + 4


def unpacked(sums: Array, size: int) -> tuple[Array, ...]:
    """The log-likelihood, score and Hessian; and about the error of interpolating between nodes."""
    places = np.zeros((size, size), np.int32)
    places[np.triu_indices(size)] = 1 + size + np.arange(size * (size + 1) // 2)
    hessian = jax.lax.optimization_barrier(sums)[np.maximum(places, places.T)]
    return sums[0], sums[1 : size + 1], hessian, jnp.abs(sums[places.max() + 1 :]).sum(axis=0)
