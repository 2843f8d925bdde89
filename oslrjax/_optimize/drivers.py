"""The loops that repeat `newton_iteration` until it is done.

- `maximise_from_host` is a Python loop. Only the derivatives are compiled for each objective, and
  all objectives share the compiled iteration, which takes longer to compile than most of them do.
- `maximise_queue` is one compiled loop for many starts. A fixed number of slots run side by side,
  and a slot that finishes takes the next start, so a slow run holds up no other. `maximise` is the
  same for one start, which needs no queue.

Both keep the state packed in one array, which is the quickest to pass and to select from.
`lbfgs` is a last resort for when Newton's method stalls.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, Scalar, Tuning, compile_kernel, mark_varying_like, namespace
from .matrices import LARGE_MATRIX, cholesky_inverse, symmetric_inverse
from .newton import (
    SPIKE_CURVATURE,
    Derivatives,
    NewtonState,
    Stopping,
    final_solution,
    initial_state,
    newton_iteration,
)
from .objective import Solution

T = TypeVar("T")

# From the host, fewer parameters are padded to this many, so that one program serves them all.
_PADDED_SIZE = 4
# Up to this many slots, comparing every pair is quicker than a scan.
_FEW_SLOTS = 64
_LBFGS_ITERATIONS = 200


@functools.cache
def _state_layout(size: int) -> NewtonState:
    """For each field of a state with `size` parameters, its positions in the packed state."""
    leaves, structure = jax.tree.flatten(initial_state(np.zeros(size)))
    ends = np.cumsum([leaf.size for leaf in leaves]).tolist()
    slices = [slice(end - leaf.size, end) for end, leaf in zip(ends, leaves, strict=True)]
    return jax.tree.unflatten(structure, slices)


def _pack(state: NewtonState) -> Array:
    """One array of shape (fields, ...), which begins with the `Solution` and ends with `done`."""
    xp, slots = namespace(state.step), np.shape(state.done)
    fields = [xp.reshape(leaf, (-1, *slots)) for leaf in jax.tree.leaves(state)]
    return xp.concatenate(fields, dtype=state.step.dtype)


def _unpack(packed: Array, size: int) -> NewtonState:
    def field(positions: slice, like: Array) -> Array:
        values = packed[positions].reshape(like.shape + packed.shape[1:])
        return values if like.dtype.kind == "f" else values.astype(like.dtype)

    return jax.tree.map(field, _state_layout(size), _state_at_zero(size))


@functools.cache
def _state_at_zero(size: int) -> NewtonState:
    return initial_state(np.zeros(size))


@functools.cache
def _packed_state_at_zero(size: int) -> np.ndarray:
    return _pack(_state_at_zero(size))


def _trial_point(packed: Array, size: int) -> Array:
    return packed[:size] + packed[_state_layout(size).step]


def _solution_width(size: int) -> int:
    return sum(np.size(field) for field in _state_at_zero(size).best)


def unpack_solutions(rows: Array, size: int) -> Solution:
    """The solutions in rows of shape (..., width), as `sort_by_task` gives them."""

    def field(positions: slice, like: Array) -> Array:
        values = rows[..., positions].reshape(rows.shape[:-1] + like.shape)
        if like.dtype.kind == "b":
            return values > 0
        return values if like.dtype.kind == "f" else values.astype(like.dtype)

    return jax.tree.map(field, _state_layout(size).best, _state_at_zero(size).best)


@dataclass(frozen=True)
class _SharedProgram:
    """All that decides the compiled code of `_host_iteration`, apart from its shapes."""

    tuning: Tuning
    calls_lapack: bool

    @property
    def fingerprint(self) -> str:
        return repr(self)


def bordered_hessian(loglik: Array, score: Array, hessian: Array) -> Array:
    """The matrix [[ℓ, gᵀ], [g, H]] that `maximise_from_host` asks for, with any padding."""
    padding = max(_PADDED_SIZE - len(score), 0)
    score = jnp.pad(score, (0, padding))
    return jnp.block([[loglik, score], [score[:, None], jnp.pad(hessian, (0, padding))]])


@compile_kernel(static=1, storable=True)
def _host_iteration(
    program: _SharedProgram, packed: Array, bordered: Array, settings: Array
) -> Array:
    """`settings` has three numbers and then three masks, since each argument costs time to pass."""
    sample_size, max_evaluations, tolerance = settings[:3]
    is_real, fixed, is_padding = settings[3:].reshape(3, -1) > 0
    # A stiff curvature keeps the padding at 0.
    hessian = bordered[1:, 1:] - jnp.diag(is_padding * sample_size * SPIKE_CURVATURE / 10)
    state = newton_iteration(
        _unpack(packed, len(hessian)),
        Derivatives(loglik=bordered[0, 0], score=bordered[0, 1:], hessian=hessian),
        is_real,
        fixed,
        sample_size,
        Stopping(max_evaluations=max_evaluations, tolerance=tolerance),
        cholesky_inverse if program.calls_lapack else symmetric_inverse,
    )
    return _pack(state)


def maximise_from_host(
    derivatives: Callable[[np.ndarray], Array],
    start: np.ndarray,
    *,
    is_real: np.ndarray,
    fixed: np.ndarray | None,
    sample_size: float,
    stopping: Stopping,
    tuning: Tuning,
) -> Solution:
    """Maximise from one start of shape (p,). `derivatives` returns a `bordered_hessian`."""
    count, size = len(start), max(len(start), _PADDED_SIZE)
    masks = np.zeros((3, size))
    masks[0, :count] = is_real
    if fixed is not None:
        masks[1, :count] = fixed
    masks[2, count:] = True
    settings = np.append([sample_size, stopping.max_evaluations, stopping.tolerance], masks)
    program = _SharedProgram(tuning=min(tuning, Tuning.NARROW), calls_lapack=size >= LARGE_MATRIX)

    packed = _packed_state_at_zero(size).copy()
    packed[:count] = start
    iterate = None
    while not packed[-1]:
        bordered = derivatives(_trial_point(packed, size)[:count])
        if iterate is None:
            iterate = _host_iteration.bind(program, packed, bordered, settings)
        packed = np.asarray(iterate(packed, bordered, settings))
    padded = final_solution(_unpack(packed, size))
    return padded._replace(
        theta=padded.theta[:count],
        score=padded.score[:count],
        information=padded.information[:count, :count],
    )


def maximise(
    derivatives: Callable[[Array], tuple[Array, Array, Array]],
    start: Array,
    is_real: np.ndarray,
    sample_size: Scalar,
    max_evaluations: Scalar,
    tolerance: Scalar,
    fixed: Array | None = None,
) -> Solution:
    """Maximise from one start of shape (p,), within a trace.

    `derivatives` gives the log-likelihood, its gradient and its Hessian, and appears only once in
    the compiled program. A start where they are not finite gives a log-likelihood of −∞.
    """
    stopping = Stopping(max_evaluations=max_evaluations, tolerance=tolerance)
    if fixed is None:
        fixed = np.zeros(len(start), bool)

    def iterate(state: NewtonState) -> NewtonState:
        trial = Derivatives(*derivatives(state.trial_point))
        return newton_iteration(state, trial, is_real, fixed, sample_size, stopping)

    initial = mark_varying_like(initial_state(start), sample_size)
    return final_solution(jax.lax.while_loop(lambda state: ~state.done, iterate, initial))


def advance_packed(
    packed: Array,
    trial: Derivatives,
    is_real: np.ndarray,
    fixed: Array,
    sample_size: Array,
    stopping: Stopping,
    give_up: Callable[[NewtonState], Array],
) -> Array:
    """One iteration of a packed state, for `maximise_queue`. One that is done holds its solution.

    `give_up` says of the new state whether to stop early, as when an approximation is too rough.
    """
    state = newton_iteration(
        _unpack(packed, len(is_real)), trial, is_real, fixed, sample_size, stopping
    )
    done = state.done | give_up(state)
    theta = jnp.where(done, final_solution(state).theta, state.best.theta)
    return _pack(state._replace(best=state.best._replace(theta=theta), done=done))


class _Queue(NamedTuple):
    # By slot: its packed state, and the index of its start, which is past the last if it is idle.
    states: Array
    tasks: Array
    handed_out: Array
    finished: Array
    results: jax.Array


def maximise_queue(
    iterate: Callable[[Array, Array, Array], Array],
    starts: Array,
    count: Scalar,
    slots: int,
    data: object = None,
) -> Array:
    """Maximise from the first `count` of `starts`, of shape (m, p), in one compiled loop.

    Args:
        iterate: Takes the slots' packed states (fields, slots), their trial points (slots, p) and
            the indices of their starts, which are m in an idle slot. It evaluates the derivatives
            and returns `advance_packed`.
        data: The arrays that `iterate` reads, which a loop under `shard_map` must know of.

    Returns:
        A row for each start, in the order of finishing. See `sort_by_task`.
    """
    capacity, size = starts.shape
    width, dtype = _solution_width(size), starts.dtype

    def or_idle(tasks: Array) -> Array:
        return jnp.where(tasks < count, tasks, capacity)

    def begin(tasks: Array) -> Array:
        other_fields = _packed_state_at_zero(size)[size:, None].astype(dtype)
        return jnp.vstack([starts[tasks].T, jnp.tile(other_fields, slots)])

    def step(queue: _Queue) -> _Queue:
        states = iterate(queue.states, _trial_point(queue.states, size).T, queue.tasks)
        done = (queue.tasks < capacity) & (states[-1] > 0)
        counts = cumulative_count(done)
        # The finished slots are moved to the front and written as one block, as a scatter is slow.
        rows = jax.lax.optimization_barrier(
            jnp.vstack([states[:width], queue.tasks], dtype=dtype).T
        )
        block = gather(rows, true_positions(counts))
        tasks = jnp.where(done, or_idle(queue.handed_out + counts - 1), queue.tasks)
        return _Queue(
            # An idle slot begins again and again, which costs it the least.
            states=jnp.where(done | (tasks == capacity), begin(tasks), states),
            tasks=tasks,
            handed_out=queue.handed_out + counts[-1],
            finished=queue.finished + counts[-1],
            results=jax.lax.dynamic_update_slice_in_dim(queue.results, block, queue.finished, 0),
        )

    first_tasks = or_idle(jnp.arange(slots))
    initial = _Queue(
        states=begin(first_tasks),
        tasks=first_tasks,
        handed_out=jnp.asarray(slots, int),
        finished=jnp.asarray(0, int),
        results=jnp.zeros((capacity + slots, width + 1), dtype),
    )
    final = jax.lax.while_loop(
        lambda queue: (queue.tasks < capacity).any(), step, mark_varying_like(initial, data, starts)
    )
    return final.results[:capacity]


def sort_by_task(results: Array, count: Scalar) -> Array:
    """The rows of `maximise_queue` in the order of their starts, for `unpack_solutions`."""
    xp = namespace(results)
    if xp is np:
        return results[np.argsort(results[:count, -1]), :-1]
    tasks = xp.where(np.arange(len(results)) < count, results[:, -1], np.inf)
    return results[xp.argsort(tasks), :-1]


def gather(tree: T, indices: Array) -> T:
    """These rows of every array, behind a barrier: XLA does not vectorise a loop that gathers."""

    def take(array: Array) -> Array:
        return jnp.asarray(array).at[indices].get(mode="promise_in_bounds")

    return jax.lax.optimization_barrier(jax.tree.map(take, tree))


def cumulative_count(flags: Array) -> Array:
    """How many flags are true up to and including each."""
    if len(flags) > _FEW_SLOTS:
        return jnp.cumsum(flags, dtype=np.int32)
    lower_triangle = np.tri(len(flags), dtype=np.int32)
    return (lower_triangle * flags.astype(np.int32)).sum(axis=1, dtype=np.int32)


def true_positions(counts: Array) -> Array:
    """From a `cumulative_count`, the positions of the true flags, and then the last again."""
    ranks = jnp.minimum(np.arange(1, len(counts) + 1, dtype=np.int32), counts[-1])
    method = "compare_all" if len(counts) <= _FEW_SLOTS else "scan_unrolled"
    return jnp.searchsorted(counts, ranks, method=method)


def lbfgs(loss_and_gradient: Callable[[Array], tuple[Array, Array]], start: Array) -> Array:
    """The lowest point that optax's L-BFGS visits, within a trace.

    It needs no Hessian to be finite or definite (Liu and Nocedal, 1989).
    """
    import optax

    def evaluate(point: Array) -> tuple[Array, Array]:
        value, gradient = loss_and_gradient(point)
        finite = jnp.isfinite(value + gradient.sum())
        return jnp.where(finite, value, jnp.inf), jnp.where(finite, gradient, 0.0)

    # optax differentiates in reverse, which a loop of unknown length does not allow.
    loss = jax.custom_vjp(lambda point: evaluate(point)[0])
    loss.defvjp(evaluate, lambda gradient, cotangent: (cotangent * gradient,))
    optimiser = optax.lbfgs()

    def iterate(_: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        point, state, best_point, lowest = carry
        value, gradient = evaluate(point)
        update, state = optimiser.update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        better = value < lowest
        best_point, lowest = jnp.where(better, point, best_point), jnp.where(better, value, lowest)
        return point + update, state, best_point, lowest

    initial = (start, optimiser.init(start), start, jnp.inf)
    _, _, best_point, _ = jax.lax.fori_loop(0, _LBFGS_ITERATIONS, iterate, initial)
    return best_point
