"""Derivatives of a model with many covariates, through its linear predictors.

The coefficients reach a patient's curve only through one linear predictor for each target. So the
family is differentiated in its own parameters and those few predictors, and the chain rule gives
the rest as products with the design matrix, as in a generalised linear model. The compiled code is
then the same size for any number of columns.
"""

import itertools

import jax.numpy as jnp
import numpy as np

from .._data import Cohort, weighted
from .._runtime import Array
from .model import Model, with_hessian

# Up to this many coefficients, differentiating in each of them is as quick.
FEW_COEFFICIENTS = 8


def has_many_coefficients(model: Model) -> bool:
    return sum(count for _, count in model.effects) > FEW_COEFFICIENTS


def loglik_derivatives(
    model: Model, theta: Array, constants: Array, rows: Cohort
) -> tuple[Array, Array, Array]:
    """The log-likelihood, its gradient and its Hessian."""
    if not has_many_coefficients(model):
        return with_hessian(lambda at: model.loglik(at, constants, rows), theta)
    (values, slopes, curvatures), columns = _in_predictors(model, theta, constants, rows)
    score = jnp.concatenate([slope @ x for slope, x in zip(slopes, columns, strict=True)])
    blocks: dict[tuple[int, int], Array] = {}
    for j, k in itertools.combinations_with_replacement(range(len(columns)), 2):
        blocks[j, k] = (columns[j] * curvatures[j, k][:, None]).T @ columns[k]
        blocks[k, j] = blocks[j, k].T
    indices = range(len(columns))
    return values.sum(), score, jnp.block([[blocks[j, k] for k in indices] for j in indices])


def loglik_if_smooth(model: Model, theta: Array, constants: Array, rows: Cohort) -> Array:
    """The log-likelihood, or NaN if its derivatives are not finite, without forming the Hessian."""
    (values, slopes, curvatures), _ = _in_predictors(model, theta, constants, rows)
    return jnp.where(jnp.isfinite(slopes.sum() + curvatures.sum()), values.sum(), jnp.nan)


def _in_predictors(
    model: Model, theta: Array, constants: Array, rows: Cohort
) -> tuple[tuple[Array, Array, Array], list[Array]]:
    """Each row's log-likelihood and its derivatives in the parameters and the linear predictors.

    The rows are their last axis. With them come the columns of the design matrix for each
    derivative; a parameter of the family has a column of ones.
    """
    assert rows.covariates is not None
    size = sum(parameter.size for parameter in model.free)
    ends = np.cumsum([count for _, count in model.effects if count])
    *designs, offsets = jnp.split(rows.covariates, ends, axis=1)
    coefficients = jnp.split(theta[size:], ends[:-1])
    predictors = jnp.column_stack([x @ beta for x, beta in zip(designs, coefficients, strict=True)])
    # Each predictor is the one covariate of its target, with the coefficient 1.
    reduced = model.with_effects(tuple((target, min(count, 1)) for target, count in model.effects))
    ones = jnp.ones(len(designs), theta.dtype)

    def row_logliks(point: Array) -> Array:
        """One shift serves all rows, as each depends on its own predictors alone."""
        parameters, shifts = point[:size], point[size:]
        shifted = rows.replace(covariates=jnp.hstack([predictors + shifts, offsets]))
        values = reduced.row_logliks(jnp.concatenate([parameters, ones]), constants, shifted)
        return weighted(values, rows)

    constant = jnp.ones((len(predictors), 1), theta.dtype)
    derivatives = with_hessian(row_logliks, jnp.concatenate([theta[:size], 0 * ones]))
    return derivatives, [constant] * size + designs
