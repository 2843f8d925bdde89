"""Many climbs in one program. A lane whose climb has ended takes the next, so none waits."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._family.model import Model, Rows
from .._runtime.arrays import Array, Scalar, T, namespace, varying_like
from .._runtime.compile import compiled
from .condensed import MISLEADING, NODES, Nodes
from .newton import Solution, State, advanced, begun, ended, holding
from .problem import real_elements
from .sums import packed_derivatives, packed_size, unpacked

# The lanes' states and tasks, how many tasks were handed out and have ended, and their results.
Carried = tuple[State, Array, Array, Array, jax.Array]


class Batch(NamedTuple):
    """What the likelihoods need, by cohort."""

    rows: Rows
    condensed: Nodes | None
    constants: Array
    events: Array


class Tasks(NamedTuple):
    """Only the first `used` are done, each for the cohort that owns it."""

    used: Scalar
    owners: Array
    points: Array
    held: Array | None = None


class Settings(NamedTuple):
    limit: Scalar
    tolerance: Scalar
    # Whether on the rows, although there are condensed nodes.
    exact: Array | np.bool_


def _owned(tree: T, owners: Array) -> T:
    # XLA would not vectorise a loop that gathered its own inputs.
    return jax.lax.optimization_barrier(
        jax.tree.map(lambda own: jnp.asarray(own).at[owners].get(mode="promise_in_bounds"), tree)
    )


def _front(flags: Array) -> Array:
    """The places of those that are set, in order, and then places beyond the end."""
    method = "compare_all" if len(flags) <= 64 else "scan_unrolled"
    return jnp.searchsorted(jnp.cumsum(flags), np.arange(len(flags)) + 1, method=method)


def _of_busy_lanes(
    evaluate: Callable[[Array, Array], Array], group: int, busy: Array, owners: Array, thetas: Array
) -> Array:
    """Evaluated a `group` at a time, so that a last slow climb does not pay for every lane."""
    if group >= len(busy):
        return evaluate(owners, thetas)
    # A group is filled up with copies of a busy lane, whose loops take no further turns.
    order = jnp.minimum(_front(busy), jnp.where(busy, np.arange(len(busy)), 0).max())
    inputs = owners[order], thetas[order]

    def some(turn: Array, found: Array) -> Array:
        own = (jax.lax.dynamic_slice_in_dim(x, turn * group, group) for x in inputs)
        return jax.lax.dynamic_update_slice_in_dim(found, evaluate(*own), turn * group, 0)

    zeros = jnp.zeros((len(busy), packed_size(thetas.shape[1])), thetas.dtype)
    found = jax.lax.fori_loop(0, (busy.sum() + group - 1) // group, some, zeros)
    return jnp.where(busy[:, None], found[jnp.cumsum(busy) - 1], jnp.nan)


def _derivatives(
    model: Model, batch: Batch, exact: Array | np.bool_, owners: Array, thetas: Array
) -> Array:
    def of(rows: Rows | Nodes) -> Array:
        each = jax.vmap(functools.partial(packed_derivatives, model))
        return each(*jax.lax.optimization_barrier((thetas, constants, rows)))

    constants = _owned(batch.constants, owners)
    if (condensed := batch.condensed) is None:
        return of(_owned(batch.rows, owners))
    if model.is_summed:
        return of(_owned(condensed, owners))

    # The rows come in blocks of the nodes' size, so that the family is compiled once for both.
    def add(block: Array, totals: Array) -> Array:
        nodes = jax.lax.cond(
            exact,
            lambda: Nodes.of(batch.rows).block(owners, block),
            lambda: _owned(condensed, owners),
        )
        return totals + of(nodes)

    zeros = jnp.zeros((len(thetas), packed_size(thetas.shape[1])))
    blocks = -(-batch.rows.event.shape[1] // NODES)
    return jax.lax.fori_loop(0, jnp.where(exact, blocks, 1), add, zeros)


@compiled(static=3, plain_loops=True)
def climb_batch(
    model: Model, lanes: int, group: int, batch: Batch, tasks: Tasks, settings: Settings
) -> Array:
    """A row for each task in the order of ending, for `by_task` and `solutions` to read."""
    size, real, dtype = len(tasks.owners), real_elements(model), tasks.points.dtype
    evaluate = functools.partial(_derivatives, model, batch, settings.exact)

    def iterate(carried: Carried) -> Carried:
        states, task, taken, written, results = carried
        owners = tasks.owners[task]
        sums = _of_busy_lanes(evaluate, group, task < size, owners, states.next.T)
        events, found = batch.events[owners], unpacked(sums.T, len(real))
        if tasks.held is not None:
            found = *holding(tasks.held[task].T, events, *found[:3]), found[3]
        states = advanced(states, found, real, events, settings.limit, settings.tolerance)
        states = jax.lax.optimization_barrier(states)
        free = (task < size) & (states.done | ~(settings.exact | (states.at.error < MISLEADING)))
        # The ended climbs are moved to the front and written as one block, as a scatter is slow.
        counts, columns = jnp.cumsum(free), (*ended(states), task)
        rows = jnp.vstack([jnp.reshape(own, (-1, lanes)) for own in columns], dtype=dtype).T
        results = jax.lax.dynamic_update_slice_in_dim(
            results, jax.lax.optimization_barrier(rows)[_front(free)], written, 0
        )
        task = jnp.where(free, numbered(taken + counts - 1), task)
        # An idle lane is begun again and again, which costs it the least.
        states = jax.tree.map(
            functools.partial(jnp.where, free | (task == size)), started(task), states
        )
        return states, task, taken + counts[-1], written + counts[-1], results

    def numbered(task: Array) -> Array:
        return jnp.where(task < tasks.used, task, size)

    def started(task: Array) -> State:
        return begun(tasks.points[task].T)

    first = numbered(jnp.arange(lanes))
    results = jnp.zeros((size + lanes, real.size * (real.size + 2) + 6), dtype)
    initial = started(first), first, jnp.asarray(lanes, int), jnp.asarray(0, int), results
    initial = varying_like(initial, batch, tasks)
    return jax.lax.while_loop(lambda own: (own[1] < size).any(), iterate, initial)[-1][:size]


def by_task(results: Array, used: Scalar) -> Array:
    """The rows of `climb_batch` in the order of their tasks."""
    xp = namespace(results)
    if xp is np:
        return results[np.argsort(results[:used, -1]), :-1]
    return results[
        xp.argsort(xp.where(np.arange(len(results)) < used, results[:, -1], np.inf)), :-1
    ]


def solutions(rows: Array, size: int) -> Solution:
    theta, loglik, score = rows[..., :size], rows[..., size], rows[..., size + 1 : 2 * size + 1]
    information = rows[..., 2 * size + 1 : -4].reshape(*theta.shape, size)
    converged, evaluations, spread, error = (rows[..., k] for k in range(-4, 0))
    return Solution(
        theta,
        loglik,
        score,
        information,
        converged > 0,
        evaluations.astype(np.int32),
        spread,
        error,
    )


@compiled(static=3, plain_loops=True)
def map_batch(
    function: Callable[..., Array], model: Model, lanes: int, batch: Batch, tasks: Tasks
) -> Array:
    """`function(model, point, constants, rows)` for each task. `lanes` must divide their number."""

    def some(turn: Array) -> Array:
        owners, points = (jax.lax.dynamic_slice_in_dim(x, turn * lanes, lanes) for x in tasks[1:3])
        constants, rows = _owned((batch.constants, batch.rows), owners)
        return traced(jax.lax.optimization_barrier(points), constants, rows)

    def step(turn: Array, results: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(results, some(turn), turn * lanes, 0)

    # Under `jit`, the family is traced once for both the shape and the loop.
    traced = jax.jit(jax.vmap(lambda *own: function(model, *own)))
    shape = jax.eval_shape(some, np.int32(0))
    zeros = varying_like(
        jnp.zeros((len(tasks.owners), *shape.shape[1:]), shape.dtype), batch, tasks
    )
    return jax.lax.fori_loop(0, (tasks.used + lanes - 1) // lanes, step, zeros)
