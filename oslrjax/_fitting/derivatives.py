"""A cohort's log-likelihood and its derivatives, as one loop over the rows.

Single fits and batches both call these. The derivatives are packed into one vector, which can be
added up over blocks of rows: the log-likelihood, the score, the upper triangle of the Hessian, and
four numbers that show the error of condensed nodes.

JAX would compute the Hessian with arrays of shape (p, p, rows), most of whose entries are zeros or
repeats. `by_elements` rewrites that entry by entry, so that XLA makes one loop of all the sums.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort
from .._models import Model, has_many_coefficients, loglik_derivatives, with_gradient
from .._optimize import Derivatives
from .._runtime import Array, Tuning, is_on_cpu, sum_jointly, supports_joint_loops
from .._symbolic import compile_elementwise
from .condensing import Nodes

# Up to this many, a Hessian is put together entry by entry, which fuses with the steps that use it.
_FEW_PARAMETERS = 10
_ERROR_TERMS = 4

# θ and the fixed parameters, which all rows share.
Parameters = tuple[Array, Array]
# The rows, or the nodes with any weights that show their error.
Rows = tuple[Cohort | Nodes, Array | None]


def real_parameters(model: Model) -> np.ndarray:
    """Which elements of θ are real numbers, and not logs or logits."""
    return np.array([domain.kind == "real" for domain in model.domains], dtype=bool)


def _evaluate(model: Model, with_derivatives: bool, parameters: Parameters, rows: Rows) -> Array:
    """The packed vector, or only its first element, by JAX's own differentiation."""
    (theta, constants), (data, error_weights) = parameters, rows

    def loglik_and_errors(theta: Array) -> tuple[Array, Array]:
        if isinstance(data, Cohort):
            return model.loglik(theta, constants, data), jnp.zeros(0, theta.dtype)
        terms = data.terms(model, theta, constants)
        errors = []
        if error_weights is not None:
            errors = [(term[:, None] * error_weights).sum(axis=0) for term in terms]
        return data.total(*terms), jnp.array(errors).ravel()

    if not with_derivatives:
        return loglik_and_errors(theta)[0][None]
    ((loglik, errors), (score, _)), (_, (hessian, _)) = with_gradient(
        lambda theta: with_gradient(loglik_and_errors, theta, 0), theta, 0
    )
    triangle = [hessian[row, row:] for row in range(theta.size)]
    return jnp.concatenate([loglik[None], score, *triangle, errors])


@functools.lru_cache(maxsize=64)
def _rewrite_by_elements(
    model: Model,
    with_derivatives: bool,
    structure: jax.tree_util.PyTreeDef,
    shapes: tuple[jax.ShapeDtypeStruct, ...],
) -> Callable[[Parameters, Rows], list[Array]] | None:
    function = functools.partial(_evaluate, model, with_derivatives)
    return compile_elementwise(function, *jax.tree.unflatten(structure, shapes))


def _sum_over_rows(
    model: Model, with_derivatives: bool, parameters: Parameters, rows: Rows
) -> Array:
    """`_evaluate` in one loop over the rows, if the model allows that."""
    on_summing_nodes = model.uses_running_sum and isinstance(rows[0], Nodes)
    row_terms = None
    if model.tuning != Tuning.NONE and (on_summing_nodes or not model.declaration.integrated):
        one_row = jax.tree.map(
            lambda column: jax.ShapeDtypeStruct((1, *column.shape[1:]), column.dtype), rows
        )
        leaves, structure = jax.tree.flatten((parameters, one_row))
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        row_terms = _rewrite_by_elements(model, with_derivatives, structure, shapes)
    if row_terms is None:
        return _evaluate(model, with_derivatives, parameters, rows)
    terms = row_terms(parameters, rows)
    if supports_joint_loops() or not is_on_cpu() or not with_derivatives:
        return jnp.stack(sum_jointly(terms))
    # XLA's newer loops vectorise along their results only, so those must be long.
    pairs = sum_jointly([jnp.pad(term, (0, len(term) % 2)).reshape(2, -1) for term in terms])
    return jnp.stack([pair.sum() for pair in jax.lax.optimization_barrier(pairs)])


def total_loglik(
    model: Model, theta: Array, constants: Array, data: Cohort | Nodes, *, rewrite: bool
) -> Array:
    """The log-likelihood alone. Without `rewrite`, any of JAX's transformations can take it."""
    compute = _sum_over_rows if rewrite else _evaluate
    return compute(model, False, (theta, constants), (data, None))[0]


def packed_derivatives(model: Model, theta: Array, constants: Array, data: Cohort | Nodes) -> Array:
    """The vector that `unpack_derivatives` reads, of length `packed_size`."""
    if isinstance(data, Cohort) and has_many_coefficients(model):
        loglik, score, hessian = loglik_derivatives(model, theta, constants, data)
        packed = jnp.concatenate([loglik[None], score, hessian[np.triu_indices(theta.size)]])
    else:
        error_weights = None if isinstance(data, Cohort) else jnp.asarray(data.error_weights)
        packed = _sum_over_rows(model, True, (theta, constants), (data, error_weights))
    return jnp.pad(packed, (0, packed_size(theta.size) - len(packed)))


def packed_size(parameters: int) -> int:
    return (parameters + 1) * (parameters + 2) // 2 + _ERROR_TERMS


def unpack_derivatives(packed: Array, parameters: int) -> Derivatives:
    """From shape (`packed_size`, ...). The error is about that of interpolating between nodes."""
    first_error = packed_size(parameters) - _ERROR_TERMS
    positions = np.zeros((parameters, parameters), np.int32)
    positions[np.triu_indices(parameters)] = np.arange(1 + parameters, first_error)
    positions = np.maximum(positions, positions.T)
    if parameters > _FEW_PARAMETERS:
        hessian = packed[positions]
    else:
        hessian = jnp.array([[packed[position] for position in row] for row in positions.tolist()])
    return Derivatives(
        loglik=packed[0],
        score=packed[1 : parameters + 1],
        hessian=hessian,
        error=jnp.abs(packed[first_error:]).sum(axis=0),
    )
