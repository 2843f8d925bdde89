"""One cohort's likelihood, laid out so that cohorts of many sizes share compiled code."""

import copy
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times
from .._models import Model, ParametricReference, evaluate_pointwise, loglik_if_smooth, row_terms
from .._optimize import LARGE, MAX_EVALUATIONS, Solution, climb, units, widened
from .._runtime import Array, Scalar, compile_kernel, in_float64, pad_rows
from .condensed import MISLEADING, as_rows, is_costly
from .data import any_event, row_weights, take
from .sums import packed_derivatives, packed_size, unpacked


class Blocks(NamedTuple):
    """Rows in equal blocks, of which only the first `used` are read."""

    rows: Cohort
    used: Scalar


def padded(rows: Cohort, size: int) -> Cohort:
    """`size` rows, the added ones with no weight."""
    weight = np.zeros(size)
    weight[: len(rows.event)] = row_weights(rows)
    return jax.tree.map(lambda column: pad_rows(column, size), rows).replace(weight=weight)


def capacity(count: int, smallest: int) -> int:
    """Capacities grow fourfold, so only a cohort that crosses one compiles again."""
    while smallest < count:
        smallest *= 4
    return smallest


@in_float64
def in_equal_blocks(rows: Cohort, room: int) -> Blocks:
    count = len(rows.event)
    # A block's derivatives stay in the cache, however many rows there are.
    size = min(room // 32, 2048)
    used = -(-count // size)

    def arrange(column: np.ndarray) -> np.ndarray:
        flat = np.zeros((room, *column.shape[1:]), column.dtype)
        flat[:count], flat[count : used * size] = column, column[0]
        return flat.reshape(room // size, size, *column.shape[1:])

    blocks = jax.tree.map(arrange, rows.replace(weight=row_weights(rows)))
    blocks.weight.reshape(-1)[count : used * size] = 0
    # Every step of a climb reads them, and would otherwise copy them.
    return jax.device_put(Blocks(blocks, np.int32(used)))


def sum_over_blocks(
    function: Callable[[Cohort], tuple[Array, ...]], blocks: Blocks, size: int, order: int
) -> tuple[Array, ...]:
    """The total of a value and its derivatives, up to `order`, in `size` parameters."""

    def add(index: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        rows = jax.tree.map(lambda column: column[index], blocks.rows)
        return jax.tree.map(jnp.add, totals, function(rows))

    zeros = tuple(jnp.zeros((size,) * rank) for rank in range(order + 1))
    return jax.lax.fori_loop(0, blocks.used, add, zeros)


def real_elements(model: Model) -> np.ndarray:
    return np.array([domain.kind == "real" for domain in model.domains], dtype=bool)


@compile_kernel(static=1, storable=True, plain_loops=True)
def derivatives(model: Model, constants: Array, blocks: Blocks, theta: Array) -> Array:
    def add(index: Array, total: Array) -> Array:
        return total + packed_derivatives(model, theta, constants, take(blocks.rows, index))

    sums = jax.lax.fori_loop(0, blocks.used, add, jnp.zeros(packed_size(theta.size)))
    return widened(*unpacked(sums, theta.size)[:3])


@compile_kernel(static=1, storable=True)
def _loglik(model: Model, constants: Array, blocks: Blocks, theta: Array) -> Array:
    def add(index: Array, total: Array) -> Array:
        return total + loglik_if_smooth(model, theta, constants, take(blocks.rows, index))

    return jax.lax.fori_loop(0, blocks.used, add, jnp.zeros(()))


class Problem:
    def __init__(self, model: Model, constants: np.ndarray, rows: Cohort, room: int = 0) -> None:
        # `solved` is the model that Newton steps see; `search` may make it the quicker twin.
        self.model = self.solved = model
        self.constants = constants
        self.rows = rows = rows.replace(sampling=None)
        self.real = real_elements(model)
        self.events: Any = row_weights(rows)[any_event(rows)].sum() or np.float64(1)
        self.room = room or capacity(len(rows.event), 4096)
        self.blocks = in_equal_blocks(rows, self.room)

    def newton(
        self,
        start: np.ndarray,
        limit: int = MAX_EVALUATIONS,
        held: np.ndarray | None = None,
        tolerance: float = 0.0,
    ) -> Solution:
        """The `held` elements stay as they start."""
        settings = self.real, held, self.events, limit, tolerance or 1e-20 * self.events

        def on(blocks: Blocks, start: np.ndarray) -> Solution:
            kernel = derivatives.bound(self.solved, self.constants, blocks, start)
            own = functools.partial(kernel, self.constants, blocks)
            return climb(own, self.solved.tuning, start, *settings)

        if limit > 1 and self._nodes:
            near = on(self._nodes, start)
            if abs(self.loglik(near.theta) - near.loglik) < MISLEADING:
                end = on(self.blocks, near.theta)
                return end._replace(evaluations=end.evaluations + near.evaluations - 1)
        return on(self.blocks, start)

    @functools.cached_property
    def _nodes(self) -> Blocks | None:
        """A few rows to climb on first, if there are many and each takes an integral or a loop."""
        rows = as_rows(self.rows) if len(self.rows.event) > 512 and is_costly(self.model) else None
        return None if rows is None else in_equal_blocks(rows, self.room)

    def curve(self, theta: Array) -> ParametricReference:
        return ParametricReference.known(self.model, theta, self.constants)

    def units(self, at: Solution) -> np.ndarray:
        return units(self, at)

    def row_scores(self, theta: np.ndarray) -> np.ndarray:
        """Each row's score, times the root of its weight."""
        scores = self.curve(theta).scores(self.rows)
        return scores * np.sqrt(row_weights(self.rows))[:, None]

    def integrated_loglik(self, theta: np.ndarray) -> float:
        """With one integral for each row."""

        def hazards(times: Times, covariates: Array | None) -> tuple[Array, Array]:
            thetas = np.tile(theta, (len(times.value), 1))
            found = evaluate_pointwise(self.model, thetas, self.constants, times.value, covariates)[
                0
            ]
            return times.masked(found[0]), found[1]

        return row_weights(self.rows) @ np.subtract(*row_terms(hazards, self.rows))

    def sums_well(self, theta: np.ndarray) -> bool:
        """Whether here the running sum gives the likelihood that one integral for each row does."""
        twin = copy.copy(self)
        twin.solved = self.model.summed
        return bool(abs(twin.loglik(theta) - self.integrated_loglik(theta)) < 1e-8 * self.events)

    def loglik(self, theta: np.ndarray) -> float:
        """−∞ where the log-likelihood or its derivatives are not finite."""
        if sum(count for _, count in self.model.effects) >= LARGE:
            # Each level without events is probed, and the Hessian would be most of that work.
            value = float(_loglik(self.solved, self.constants, self.blocks, theta))
            return value if np.isfinite(value) else -np.inf
        found = np.asarray(derivatives(self.solved, self.constants, self.blocks, theta))
        return float(found[0, 0]) if np.isfinite(found.sum()) else -np.inf
