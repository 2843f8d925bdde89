"""The compiled programs that work through a list of tasks for a batch of cohorts.

A task is a point θ and the index of a cohort. `maximise_tasks` runs Newton's method from each, and
`map_tasks` evaluates any function at each. Both take a few tasks at a time, in slots that run side
by side, and stop after the tasks that are in use, so one program serves any number of them.
`batch_likelihood.py` makes the lists.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort
from .._models import Model
from .._optimize import (
    LARGE_MATRIX,
    NewtonState,
    Stopping,
    advance_packed,
    cumulative_count,
    gather,
    maximise_queue,
    true_positions,
)
from .._runtime import Array, Scalar, compile_kernel, compute_jointly, mark_varying_like
from .._symbolic import compile_elementwise
from .condensing import MISLEADING_ERROR, Nodes
from .derivatives import packed_derivatives, packed_size, real_parameters, unpack_derivatives

# A function of a model, a point, and one cohort's fixed parameters and rows.
CohortFunction = Callable[[Model, Array, Array, Cohort], Array]


class Batch(NamedTuple):
    """The data of n cohorts of one size. Every array begins with an axis for the cohorts.

    Attributes:
        constants: The values of the model's fixed parameters, such as each cohort's own knots.
        events: Their weighted numbers.
        nodes: The condensed cohorts, if they are used.
        exact_nodes: For a hazard that is summed, the finer nodes that stand in for the rows.
    """

    cohorts: Cohort
    constants: Array
    events: Array
    nodes: Nodes | None = None
    exact_nodes: Nodes | None = None


class Tasks(NamedTuple):
    """A list of tasks, of which only the first `used` are done.

    Attributes:
        cohort: The index of each task's cohort in the batch.
        points: Shape (tasks, ..., p).
        fixed: The parameters that stay at their start in Newton's method, shape (tasks, p).
    """

    used: Scalar
    cohort: Array
    points: Array
    fixed: Array | None = None


class Settings(NamedTuple):
    """When Newton's method stops, and whether it reads the rows although there are nodes."""

    stopping: Stopping
    exact: Array | np.bool_


def _slot_derivatives(
    model: Model,
    group: int,
    batch: Batch,
    exact: Array | np.bool_,
    busy: Array,
    cohorts: Array,
    thetas: Array,
) -> Array:
    """The packed derivatives for each busy slot, whose cohort and θ are given; NaN for the others.

    They are computed for a `group` of slots at a time, so that a last slow run pays for no others.
    The rows are read in blocks of the nodes' size, so that the family is compiled once for both. A
    group then holds several blocks for each of fewer slots.
    """

    def differentiate(cohorts: Array, thetas: Array, data: Cohort | Nodes) -> Array:
        arguments = jax.lax.optimization_barrier((thetas, gather(batch.constants, cohorts), data))
        return jax.vmap(functools.partial(packed_derivatives, model))(*arguments)

    nodes, slots = batch.nodes, len(busy)
    if nodes is None and group >= slots:
        return differentiate(cohorts, thetas, gather(batch.cohorts, cohorts))
    blocks = blocks_at_once = 1
    if nodes is not None:
        rows, block_size = (
            batch.exact_nodes or Nodes.from_rows(batch.cohorts),
            nodes.events.shape[1],
        )
        blocks = -(-rows.events.shape[1] // block_size)
        blocks_at_once = math.gcd(group, 8, 1 << (blocks - 1).bit_length())
    # Each slot takes `places` of a group's places, in each of several passes.
    places = jnp.where(exact, blocks_at_once, 1).astype(np.int32)
    passes = jnp.where(exact, -(-blocks // blocks_at_once), 1).astype(np.int32)
    counts, place = cumulative_count(busy), np.arange(group, dtype=np.int32)
    # A group is filled up with copies of a busy slot, whose loops then take no further turns.
    busy_slots = true_positions(counts)

    def add_group(turn: Array, totals: Array) -> Array:
        first = turn // passes * (group // places)
        members = gather(busy_slots, jnp.minimum(first + place // places, slots - 1))
        group_cohorts, group_thetas = gather((cohorts, thetas), members)
        if nodes is None:
            packed = differentiate(
                group_cohorts, group_thetas, gather(batch.cohorts, group_cohorts)
            )
        else:
            block = turn % passes * places + place % places
            data = jax.lax.cond(
                exact,
                lambda: rows.take_blocks(group_cohorts, block, block_size),
                lambda: gather(nodes, group_cohorts),
            )
            packed = differentiate(group_cohorts, group_thetas, data)
            by_slot = packed.reshape(-1, blocks_at_once, packed.shape[1]).sum(axis=1)
            packed = jnp.where(exact, jnp.pad(by_slot, ((0, group - len(by_slot)), (0, 0))), packed)
        packed += jax.lax.dynamic_slice_in_dim(totals, first, group)
        return jax.lax.dynamic_update_slice_in_dim(totals, packed, first, 0)

    zeros = jnp.zeros((slots + group, packed_size(thetas.shape[1])), thetas.dtype)
    turns = (counts[-1] * places + group - 1) // group * passes
    totals = jax.lax.fori_loop(np.int32(0), turns, add_group, mark_varying_like(zeros, thetas))
    return jnp.where(busy[:, None], gather(totals, jnp.maximum(counts - 1, 0)), jnp.nan)


class _Slots(NamedTuple):
    """What one iteration reads. The last axis of each array is for the slots."""

    states: Array
    derivatives: Array
    events: Array
    fixed: Array


def _advance(is_real: tuple[bool, ...], settings: Settings, slots: _Slots) -> Array:
    """The slots' next packed states."""

    def is_misled(state: NewtonState) -> Array:
        # Far from the top, an error that is small beside the next rise does not mislead.
        allowed = jnp.maximum(MISLEADING_ERROR, state.predicted_rise / 1e3)
        return ~(settings.exact | (state.best.error < allowed))

    return advance_packed(
        slots.states,
        unpack_derivatives(slots.derivatives, len(is_real)),
        is_real=np.array(is_real),
        fixed=slots.fixed,
        sample_size=slots.events,
        stopping=settings.stopping,
        give_up=is_misled,
    )


@functools.lru_cache(maxsize=64)
def _fuse_advance(
    is_real: tuple[bool, ...],
    structure: jax.tree_util.PyTreeDef,
    shapes: tuple[jax.ShapeDtypeStruct, ...],
) -> Callable[[Settings, _Slots], Array]:
    """`_advance` rewritten by elements, so that XLA makes three loops of it and not a hundred."""

    def advance_one(settings: Settings, slot: _Slots) -> Array:
        return _advance(is_real, settings, jax.tree.map(lambda field: field[0], slot))

    settings, slots = jax.tree.unflatten(structure, shapes)
    one_slot = jax.tree.map(
        lambda field: jax.ShapeDtypeStruct((1, *field.shape[:-1]), field.dtype), slots
    )
    elements = compile_elementwise(advance_one, settings, one_slot)
    if elements is None:
        return functools.partial(_advance, is_real)

    @jax.jit
    def advance(settings: Settings, slots: _Slots) -> Array:
        return jnp.stack(compute_jointly(elements(settings, jax.tree.map(jnp.transpose, slots))))

    return advance


@compile_kernel(static=4, joint_loops=True)
def maximise_tasks(
    model: Model,
    slots: int,
    group: int,
    fuse: bool,
    batch: Batch,
    tasks: Tasks,
    settings: Settings,
) -> Array:
    """Run Newton's method for each task, and return the rows of `maximise_queue`.

    `fuse` is for a program of its own on a CPU, and not for one within a larger trace.
    """
    is_real = tuple(real_parameters(model).tolist())

    def advance(slots: _Slots) -> Array:
        if not fuse or len(is_real) >= LARGE_MATRIX:
            return _advance(is_real, settings, slots)
        leaves, structure = jax.tree.flatten((settings, slots))
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        return _fuse_advance(is_real, structure, shapes)(settings, slots)

    def iterate(states: Array, thetas: Array, task: Array) -> Array:
        assert tasks.fixed is not None
        cohorts, busy = tasks.cohort[task], task < len(tasks.cohort)
        packed = _slot_derivatives(model, group, batch, settings.exact, busy, cohorts, thetas)
        inputs = _Slots(
            states=states,
            derivatives=packed.T,
            events=batch.events[cohorts],
            fixed=tasks.fixed[task].T,
        )
        return jax.lax.optimization_barrier(advance(jax.lax.optimization_barrier(inputs)))

    return maximise_queue(iterate, tasks.points, tasks.used, slots, data=(batch, tasks))


@compile_kernel(static=3, joint_loops=True)
def map_tasks(
    function: CohortFunction, model: Model, slots: int, batch: Batch, tasks: Tasks
) -> Array:
    """The function's result for each task. `slots` must divide the length of the list."""
    # Under `jit`, the family is traced once for both the shape of the results and the loop.
    for_each_slot = jax.jit(jax.vmap(functools.partial(function, model)))

    def evaluate(turn: Array) -> Array:
        cohorts = jax.lax.dynamic_slice_in_dim(tasks.cohort, turn * slots, slots)
        points = jax.lax.dynamic_slice_in_dim(tasks.points, turn * slots, slots)
        constants, rows = gather((batch.constants, batch.cohorts), cohorts)
        return for_each_slot(jax.lax.optimization_barrier(points), constants, rows)

    def add_turn(turn: Array, results: Array) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(results, evaluate(turn), turn * slots, 0)

    one_turn = jax.eval_shape(evaluate, np.int32(0))
    zeros = jnp.zeros((len(tasks.cohort), *one_turn.shape[1:]), one_turn.dtype)
    turns = (tasks.used + slots - 1) // slots
    return jax.lax.fori_loop(0, turns, add_turn, mark_varying_like(zeros, batch, tasks))
