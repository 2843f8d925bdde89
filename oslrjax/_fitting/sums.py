"""A cohort's log-likelihood and its derivatives, as one loop over the rows."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort
from .._models import Model, has_many_coefficients, loglik_derivatives, with_gradient
from .._runtime import Array, Tuning, is_on_cpu, sum_jointly, supports_joint_loops
from .._symbolic import compile_elementwise
from .condensed import Nodes

# Up to this many, a Hessian is put together entry by entry, which fuses with the steps that use it.
_FEW_PARAMETERS = 10
# The rows, and for nodes any weights that show their error.
Given = tuple[Cohort | Nodes, Array | None]


def _expansion(model: Model, order: int, shared: tuple[Array, Array], given: Given) -> Array:
    """The log-likelihood, its derivatives with one triangle of the second, and any roughness."""
    (theta, constants), (rows, error_weights) = shared, given

    def loglik(at: Array) -> tuple[Array, Array]:
        if isinstance(rows, Cohort):
            return model.loglik(at, constants, rows), jnp.zeros(0, at.dtype)
        terms = rows.terms(model, at, constants)
        last = [] if error_weights is None else [(x[:, None] * error_weights).sum(0) for x in terms]
        return rows.total(*terms), jnp.array(last).ravel()

    if order == 0:
        return loglik(theta)[0][None]
    ((value, last), (score, _)), (_, (hessian, _)) = with_gradient(
        lambda at: with_gradient(loglik, at, 0), theta, 0
    )
    return jnp.concatenate([value[None], score, *(hessian[k, k:] for k in range(theta.size)), last])


@functools.lru_cache(maxsize=64)
def _rewritten(model: Model, order: int, structure: Any, *shapes: Any) -> Callable[..., Any] | None:
    function = functools.partial(_expansion, model, order)
    return compile_elementwise(function, *jax.tree.unflatten(structure, shapes))


def _sums(model: Model, order: int, shared: tuple[Array, Array], rows: Given, tuned: bool) -> Array:
    evaluate = None
    by_row = not model.declaration.integrated or (
        model.uses_running_sum and isinstance(rows[0], Nodes)
    )
    if tuned and model.tuning != Tuning.NONE and by_row:
        row = jax.tree.map(lambda own: jax.ShapeDtypeStruct((1, *own.shape[1:]), own.dtype), rows)
        leaves, structure = jax.tree.flatten((shared, row))
        shapes = (jax.ShapeDtypeStruct(own.shape, own.dtype) for own in leaves)
        evaluate = _rewritten(model, order, structure, *shapes)
    if evaluate is None:
        return _expansion(model, order, shared, rows)
    terms = evaluate(shared, rows)
    if supports_joint_loops() or not is_on_cpu() or order == 0:
        return jnp.stack(sum_jointly(terms))
    # XLA's newer loops vectorise along their results only, so those must be long.
    pairs = sum_jointly([jnp.pad(own, (0, len(own) % 2)).reshape(2, -1) for own in terms])
    return jnp.stack([own.sum() for own in jax.lax.optimization_barrier(pairs)])


def height(
    model: Model, theta: Array, constants: Array, rows: Cohort | Nodes, tuned: bool
) -> Array:
    """Unless it is `tuned`, the code is JAX's own, which any of its transformations can take."""
    return _sums(model, 0, (theta, constants), (rows, None), tuned)[0]


def packed_derivatives(model: Model, theta: Array, constants: Array, rows: Cohort | Nodes) -> Array:
    """One vector, which can be summed over blocks of rows before it is `unpacked`."""
    if isinstance(rows, Cohort) and has_many_coefficients(model):
        loglik, score, hessian = loglik_derivatives(model, theta, constants, rows)
        sums = jnp.concatenate([loglik[None], score, hessian[np.triu_indices(theta.size)]])
    else:
        error_weights = None if isinstance(rows, Cohort) else jnp.asarray(rows.error_weights)
        sums = _sums(model, 2, (theta, constants), (rows, error_weights), True)
    return jnp.pad(sums, (0, packed_size(theta.size) - len(sums)))


def packed_size(size: int) -> int:
    return (size + 1) * (size + 2) // 2 + 4


def unpacked(sums: Array, size: int) -> tuple[Array, ...]:
    """The log-likelihood, score and Hessian; and about the error of interpolating between nodes."""
    places = np.zeros((size, size), np.int32)
    places[np.triu_indices(size)] = 1 + size + np.arange(size * (size + 1) // 2)
    places = np.maximum(places, places.T)
    if size > _FEW_PARAMETERS:
        hessian = sums[places]
    else:
        hessian = jnp.array([[sums[k] for k in row] for row in places.tolist()])
    return sums[0], sums[1 : size + 1], hessian, jnp.abs(sums[places.max() + 1 :]).sum(axis=0)
