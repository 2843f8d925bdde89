"""Many climbs in one program. A lane whose climb has ended takes the next, so none waits."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._family.model import Model, with_gradient
from .._runtime.arrays import Array, Scalar, T, namespace
from .._runtime.compile import compiled
from .condensed import MISLEADING, NODES, Nodes, roughness
from .inverse import symmetric_inverse
from .newton import Solution, State, advanced, begun, ended
from .problem import real_elements

# The lanes' states and tasks, how many tasks have been handed out, and a row for each one's result.
Carried = tuple[State, Array, Array, jax.Array]


class Batch(NamedTuple):
    """What the likelihoods need, by cohort."""

    rows: Nodes
    condensed: Nodes | None
    constants: Array
    events: Array


class Tasks(NamedTuple):
    """The first `used` starts are climbed from, each on the cohort that owns it."""

    owners: Array
    starts: Array
    used: Scalar
    limit: Scalar
    tolerance: Scalar
    # Whether on the rows, although there are condensed nodes.
    exact: Array | np.bool_


class Climb(NamedTuple):
    solution: Solution
    # The inverse of the information, or NaN if that is not positive definite.
    covariance: Array


def select(condition: Array, chosen: T, other: T) -> T:
    """`where` for trees whose arrays begin with the axes of `condition`."""
    xp = namespace(condition)

    def one(first: Array, second: Array) -> Array:
        return xp.where(condition[(..., *[None] * (first.ndim - condition.ndim))], first, second)

    return jax.tree.map(one, chosen, other)


def _derivatives(
    model: Model, batch: Batch, exact: Array | np.bool_, owners: Array, thetas: Array
) -> tuple[Array, ...]:
    """Each lane's log-likelihood, score, Hessian and roughness."""

    def of_lane(nodes: Nodes, constants: Array, theta: Array) -> tuple[Array, ...]:
        def loglik(at: Array) -> tuple[Array, Array]:
            terms = nodes.terms(model, at, constants)
            return nodes.total(*terms), roughness(*terms) if batch.condensed else jnp.zeros(())

        ((value, rough), (score, _)), (_, (hessian, _)) = with_gradient(
            lambda at: with_gradient(loglik, at, 0), theta, 0
        )
        return value, score, hessian, rough

    def of(nodes: Nodes) -> tuple[Array, ...]:
        # XLA would not vectorise a loop that gathered its own inputs.
        return jax.vmap(of_lane)(*jax.lax.optimization_barrier((nodes, constants, thetas)))

    def owned(nodes: Nodes) -> Nodes:
        return jax.tree.map(lambda column: column.at[owners].get(mode="promise_in_bounds"), nodes)

    constants = batch.constants[owners]
    if (condensed := batch.condensed) is None:
        return of(owned(batch.rows))

    # The rows come in blocks of the nodes' size, so that the family is compiled once for both.
    def add(block: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        nodes = jax.lax.cond(
            exact, lambda: batch.rows.block(owners, block), lambda: owned(condensed)
        )
        return jax.tree.map(jnp.add, totals, of(nodes))

    zeros = tuple(jnp.zeros((len(thetas), *thetas.shape[1:] * rank)) for rank in (0, 1, 2, 0))
    blocks = -(-batch.rows.events.shape[1] // NODES)
    return jax.lax.fori_loop(0, jnp.where(exact, blocks, 1), add, zeros)


@compiled(static=2)
def climb_batch(model: Model, lanes: int, batch: Batch, tasks: Tasks) -> Climb:
    size, real = len(tasks.owners), real_elements(model)

    def advance(state: State, derivatives: tuple[Array, ...], events: Array) -> State:
        return advanced(state, derivatives, real, events, tasks.limit, tasks.tolerance)

    def iterate(carried: Carried) -> Carried:
        states, task, taken, results = carried
        owners = tasks.owners[task]
        derivatives = _derivatives(model, batch, tasks.exact, owners, states.next)
        states = jax.vmap(advance)(states, derivatives, batch.events[owners])
        # One row for each climb, as a scatter costs the same whatever its width.
        rows = [x.reshape(lanes, -1) for x in jax.tree.leaves(jax.vmap(ended)(states))]
        results = results.at[task].set(jnp.hstack(rows, dtype=float), mode="drop")
        free = states.done | (task == size) | ~(tasks.exact | (states.at.error < MISLEADING))
        task = jnp.where(free, numbered(taken + jnp.cumsum(free) - 1), task)
        return select(free, started(task), states), task, taken + free.sum(), results

    def numbered(task: Array) -> Array:
        return jnp.where(task < tasks.used, task, size)

    def started(task: Array) -> State:
        return jax.vmap(begun)(tasks.starts[task])

    first = numbered(jnp.arange(lanes))
    shapes = jax.eval_shape(begun, tasks.starts[0]).at
    ends = np.cumsum([own.size for own in shapes])
    initial = started(first), first, lanes, jnp.zeros((size, ends[-1]))
    results = jax.lax.while_loop(lambda carried: (carried[1] < size).any(), iterate, initial)[-1]
    columns = zip(jnp.split(results, ends[:-1], axis=1), shapes, strict=True)
    found = Solution(*(x.reshape(size, *own.shape).astype(own.dtype) for x, own in columns))
    inverse, definite, _ = jax.vmap(symmetric_inverse, (0, None))(found.information, 1e-8)
    return Climb(found, jnp.where(definite[:, None, None], inverse, jnp.nan))
