"""L-BFGS, for when Newton steps stall: it needs no Hessian to be finite or definite."""

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort
from .._models import Model, with_gradient
from .._optimize import Solution
from .._runtime import Array, compile_kernel
from .problem import Blocks, Problem, sum_over_blocks

_ITERATIONS = 200


@compile_kernel(static=1)
def _lbfgs(model: Model, start: Array, unit: Array, constants: Array, blocks: Blocks) -> Array:
    import optax

    def value_and_gradient(move: Array) -> tuple[Array, Array]:
        def of_block(rows: Cohort) -> tuple[Array, ...]:
            return with_gradient(lambda at: -model.loglik(start + unit * at, constants, rows), move)

        value, gradient = sum_over_blocks(of_block, blocks, move.size, order=1)
        finite = jnp.isfinite(value + gradient.sum())
        return jnp.where(finite, value, jnp.inf), jnp.where(finite, gradient, 0.0)

    # optax differentiates in reverse, which a loop of unknown length does not allow.
    loss = jax.custom_vjp(lambda move: value_and_gradient(move)[0])
    loss.defvjp(value_and_gradient, lambda gradient, cotangent: (cotangent * gradient,))
    optimiser = optax.lbfgs()

    def iterate(_: int, carried: tuple[Array, ...]) -> tuple[Array, ...]:
        move, state, best, lowest = carried
        value, gradient = value_and_gradient(move)
        update, state = optimiser.update(
            gradient, state, move, value=value, grad=gradient, value_fn=loss
        )
        better = value < lowest
        return move + update, state, jnp.where(better, move, best), jnp.where(better, value, lowest)

    zeros = jnp.zeros_like(start)
    initial = (zeros, optimiser.init(zeros), zeros, jnp.inf)
    return start + unit * jax.lax.fori_loop(0, _ITERATIONS, iterate, initial)[2]


def rescue(problem: Problem, stalled: Solution) -> Solution:
    """L-BFGS from where Newton steps stopped, and then Newton steps again to confirm."""
    unit = problem.units(stalled) if np.isfinite(stalled.loglik) else np.ones_like(stalled.theta)
    theta = _lbfgs(problem.solved, stalled.theta, unit, problem.constants, problem.blocks)
    return problem.newton(np.asarray(theta))
