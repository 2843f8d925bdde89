"""Many climbs in one program. A lane whose climb has ended takes the next, so none waits."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort
from .._models import Model
from .._optimize import (
    LARGE,
    Solution,
    advanced,
    as_numbers,
    begun,
    ended,
    from_numbers,
    holding,
    next_point,
)
from .._runtime import (
    Array,
    Scalar,
    T,
    compile_kernel,
    compute_jointly,
    mark_varying_like,
    namespace,
)
from .._symbolic import compile_elementwise
from .condensed import MISLEADING, Nodes
from .problem import real_elements
from .sums import packed_derivatives, packed_size, unpacked

# The lanes' states and tasks, how many tasks were handed out and have ended, and their results.
Carried = tuple[Array, Array, Array, Array, jax.Array]
_FEW = 64


class Batch(NamedTuple):
    """What the likelihoods need, by cohort."""

    rows: Cohort
    condensed: Nodes | None
    constants: Array
    events: Array
    # For a hazard that is summed, the nodes that stand in for the rows.
    fine: Nodes | None = None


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


def _counts(flags: Array) -> Array:
    """A cumulative sum, which for few flags is quickest as a plain one."""
    if len(flags) > _FEW:
        return jnp.cumsum(flags, dtype=np.int32)
    return (np.tri(len(flags), dtype=np.int32) * flags.astype(np.int32)).sum(axis=1, dtype=np.int32)


def _front(counts: Array) -> Array:
    """From the `_counts` of flags, the places of those that are set, and then the last again."""
    wanted = jnp.minimum(np.arange(1, len(counts) + 1, dtype=np.int32), counts[-1])
    method = "compare_all" if len(counts) <= _FEW else "scan_unrolled"
    return jnp.searchsorted(counts, wanted, method=method)


def _derivatives(
    model: Model,
    group: int,
    batch: Batch,
    exact: Array | np.bool_,
    busy: Array,
    owners: Array,
    thetas: Array,
) -> Array:
    """By lane. They are made a `group` at a time, so that a last slow climb pays for no others.

    The rows come in blocks of the nodes' size, so that the family is compiled once for both. A
    group then holds several blocks of each of fewer lanes.
    """

    def of(owners: Array, thetas: Array, rows: Cohort | Nodes) -> Array:
        each = jax.vmap(functools.partial(packed_derivatives, model))
        return each(*jax.lax.optimization_barrier((thetas, _owned(batch.constants, owners), rows)))

    condensed = batch.condensed
    if condensed is None and group >= len(busy):
        return of(owners, thetas, _owned(batch.rows, owners))
    blocks = side_by_side = 1
    if condensed is not None:
        fine, size = batch.fine or Nodes.of(batch.rows), condensed.events.shape[1]
        blocks = -(-fine.events.shape[1] // size)
        side_by_side = math.gcd(group, 8, 1 << (blocks - 1).bit_length())
    parts = jnp.where(exact, side_by_side, 1).astype(np.int32)
    rounds = jnp.where(exact, -(-blocks // side_by_side), 1).astype(np.int32)
    counts, places = _counts(busy), np.arange(group, dtype=np.int32)
    # A group is filled up with copies of a busy lane, whose loops take no further turns.
    order, lane, part = _front(counts), places // parts, places % parts

    def add(turn: Array, totals: Array) -> Array:
        first = turn // rounds * (group // parts)
        some, own = _owned(
            (owners, thetas), _owned(order, jnp.minimum(first + lane, len(busy) - 1))
        )
        if condensed is None:
            found = of(some, own, _owned(batch.rows, some))
        else:
            nodes = jax.lax.cond(
                exact,
                lambda: fine.blocks(some, turn % rounds * parts + part, size),
                lambda: _owned(condensed, some),
            )
            found = of(some, own, nodes)
            added = found.reshape(-1, side_by_side, found.shape[1]).sum(axis=1)
            found = jnp.where(exact, jnp.pad(added, ((0, group - len(added)), (0, 0))), found)
        found += jax.lax.dynamic_slice_in_dim(totals, first, group)
        return jax.lax.dynamic_update_slice_in_dim(totals, found, first, 0)

    zeros = jnp.zeros((len(busy) + group, packed_size(thetas.shape[1])), thetas.dtype)
    turns = (counts[-1] * parts + group - 1) // group * rounds
    totals = jax.lax.fori_loop(np.int32(0), turns, add, mark_varying_like(zeros, thetas))
    return jnp.where(busy[:, None], _owned(totals, jnp.maximum(counts - 1, 0)), jnp.nan)


def _turn(real: tuple[bool, ...], settings: Settings, lane: tuple[Any, ...]) -> Array:
    """A lane's next state, as numbers. One that is done holds its end."""
    numbers, sums, events, held = lane
    found, (limit, tolerance, exact) = unpacked(sums, len(real)), settings
    if held is not None:
        found = *holding(held, events, *found[:3]), found[3]
    new = advanced(
        from_numbers(numbers, len(real)), found, np.array(real), events, limit, tolerance
    )
    # Far from the top, an error that is small beside the next rise does not mislead.
    done = new.done | ~(exact | (new.at.error < jnp.maximum(MISLEADING, new.promised / 1e3)))
    theta = jnp.where(done, ended(new).theta, new.at.theta)
    return as_numbers(new._replace(at=new.at._replace(theta=theta), done=done))


@functools.lru_cache(maxsize=64)
def _fused_turn(real: tuple[bool, ...], structure: Any, *shapes: Any) -> Callable[..., Array]:
    """`_turn` as three loops over the lanes, where it would be a hundred."""

    def one(settings: Settings, lane: Any) -> Array:
        return _turn(real, settings, jax.tree.map(lambda own: own[0], lane))

    settings, lanes = jax.tree.unflatten(structure, shapes)
    lane = jax.tree.map(lambda own: jax.ShapeDtypeStruct((1, *own.shape[:-1]), own.dtype), lanes)
    if (evaluate := compile_elementwise(one, settings, lane)) is None:
        return functools.partial(_turn, real)
    return jax.jit(
        lambda settings, lanes: jnp.stack(
            compute_jointly(evaluate(settings, jax.tree.map(jnp.transpose, lanes)))
        )
    )


@compile_kernel(static=4, plain_loops=True)
def climb_batch(
    model: Model,
    lanes: int,
    group: int,
    fused: bool,
    batch: Batch,
    tasks: Tasks,
    settings: Settings,
) -> Array:
    """A row for each task in the order of ending, for `by_task` and `solutions` to read."""
    size, real, dtype = len(tasks.owners), tuple(real_elements(model).tolist()), tasks.points.dtype
    evaluate = functools.partial(_derivatives, model, group, batch, settings.exact)
    width = len(real) * (len(real) + 2) + 5

    def turn(*arguments: Any) -> Array:
        if not fused or len(real) >= LARGE:
            return _turn(real, *arguments)
        leaves, structure = jax.tree.flatten(arguments)
        shapes = (jax.ShapeDtypeStruct(own.shape, own.dtype) for own in leaves)
        return _fused_turn(real, structure, *shapes)(*arguments)

    def iterate(carried: Carried) -> Carried:
        states, task, taken, written, results = carried
        owners, thetas = tasks.owners[task], next_point(states, len(real)).T
        sums = evaluate(task < size, owners, thetas)
        held = None if tasks.held is None else tasks.held[task].T
        given = jax.lax.optimization_barrier((states, sums.T, batch.events[owners], held))
        states = jax.lax.optimization_barrier(turn(settings, given))
        free = (task < size) & (states[-1] > 0)
        # The ended climbs are moved to the front and written as one block, as a scatter is slow.
        counts, rows = _counts(free), jnp.vstack([states[:width], task], dtype=dtype).T
        results = jax.lax.dynamic_update_slice_in_dim(
            results, _owned(jax.lax.optimization_barrier(rows), _front(counts)), written, 0
        )
        task = jnp.where(free, numbered(taken + counts - 1), task)
        # An idle lane is begun again and again, which costs it the least.
        states = jnp.where(free | (task == size), started(task), states)
        return states, task, taken + counts[-1], written + counts[-1], results

    def numbered(task: Array) -> Array:
        return jnp.where(task < tasks.used, task, size)

    def started(task: Array) -> Array:
        rest = as_numbers(begun(np.zeros(len(real), dtype)))[len(real) :, None]
        return jnp.vstack([tasks.points[task].T, jnp.tile(rest, lanes)])

    first = numbered(jnp.arange(lanes))
    results = jnp.zeros((size + lanes, width + 1), dtype)
    initial = started(first), first, jnp.asarray(lanes, int), jnp.asarray(0, int), results
    initial = mark_varying_like(initial, batch, tasks)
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


@compile_kernel(static=3, plain_loops=True)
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
    zeros = mark_varying_like(
        jnp.zeros((len(tasks.owners), *shape.shape[1:]), shape.dtype), batch, tasks
    )
    return jax.lax.fori_loop(0, (tasks.used + lanes - 1) // lanes, step, zeros)
