"""One cohort's likelihood, laid out so that cohorts of many sizes share compiled code."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._family.model import Model, Rows, with_hessian
from .._family.reference import Reference
from .._runtime.arrays import Array, Scalar, pad_rows
from .._runtime.compile import compiled
from .data import any_event, row_weights
from .diagnosis import units
from .newton import MAX_EVALUATIONS, Solution, holding, maximise


class Blocks(NamedTuple):
    """Rows in equal blocks, of which only the first `used` are read."""

    rows: Rows
    used: Scalar


def padded(rows: Rows, size: int) -> Rows:
    """`size` rows, the added ones with no weight."""
    weight = np.zeros(size)
    weight[: len(rows.event)] = row_weights(rows)
    return jax.tree.map(lambda column: pad_rows(column, size), rows)._replace(weight=weight)


def capacity(count: int, smallest: int) -> int:
    """Capacities grow fourfold, so only a cohort that crosses one compiles again."""
    while smallest < count:
        smallest *= 4
    return smallest


def in_equal_blocks(rows: Rows, room: int) -> Blocks:
    count = len(rows.event)
    # A block's derivatives stay in the cache, however many rows there are.
    size = min(room // 32, 2048)
    used = -(-count // size)

    def arrange(column: np.ndarray) -> np.ndarray:
        flat = np.zeros((room, *column.shape[1:]), column.dtype)
        flat[:count], flat[count : used * size] = column, column[0]
        return flat.reshape(room // size, size, *column.shape[1:])

    blocks = jax.tree.map(arrange, rows._replace(weight=row_weights(rows)))
    blocks.weight.reshape(-1)[count : used * size] = 0
    return Blocks(blocks, np.int32(used))


def sum_over_blocks(
    function: Callable[[Rows], tuple[Array, ...]], blocks: Blocks, size: int, order: int
) -> tuple[Array, ...]:
    """The total of a value and its derivatives, up to `order`, in `size` parameters."""

    def add(index: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        rows = jax.tree.map(lambda column: column[index], blocks.rows)
        return jax.tree.map(jnp.add, totals, function(rows))

    zeros = tuple(jnp.zeros((size,) * rank) for rank in range(order + 1))
    return jax.lax.fori_loop(0, blocks.used, add, zeros)


def real_elements(model: Model) -> np.ndarray:
    return np.array([domain.kind == "real" for domain in model.domains], dtype=bool)


@compiled(static=1, storable=True)
def solve(
    model: Model,
    start: Array,
    constants: Array,
    blocks: Blocks,
    events: Array,
    held: Array | None,
    limit: Array,
) -> Solution:
    def derivatives(theta: Array) -> tuple[Array, Array, Array]:
        def of_block(rows: Rows) -> tuple[Array, ...]:
            return with_hessian(lambda at: model.loglik(at, constants, rows), theta)

        value, score, hessian = sum_over_blocks(of_block, blocks, theta.size, order=2)
        return (
            (value, score, hessian)
            if held is None
            else holding(held, events, value, score, hessian)
        )

    tolerance = 1e-20 * events
    return maximise(derivatives, start, real_elements(model), events, limit, tolerance)


class Problem:
    def __init__(self, model: Model, constants: np.ndarray, rows: Rows, room: int = 0) -> None:
        self.model = model
        self.constants = constants
        self.rows = rows = rows._replace(sampling=None)
        self.real = real_elements(model)
        self.held, self._holds = np.zeros_like(self.real), False
        self.events: Any = row_weights(rows)[any_event(rows)].sum() or np.float64(1)
        self.room = room or capacity(len(rows.event), 4096)
        self.blocks = in_equal_blocks(rows, self.room)

    def holding(self, elements: Iterable[int]) -> "Problem":
        """The same problem, with these elements of theta left where each search starts."""
        other = copy.copy(self)
        other.held = np.isin(np.arange(len(self.held)), list(elements))
        other._holds = bool(other.held.any())
        return other

    def newton(self, start: np.ndarray, limit: int = MAX_EVALUATIONS) -> Solution:
        # Most fits hold nothing, and have a program that does not pay for it.
        held = self.held if self._holds else None
        arguments = (self.constants, self.blocks, self.events, held, np.int32(limit))
        return Solution(*map(np.asarray, solve(self.model, start, *arguments)))

    def curve(self, theta: Array) -> Reference:
        return Reference.known(self.model, theta, self.constants)

    def units(self, at: Solution) -> np.ndarray:
        return units(self, at)

    def row_scores(self, theta: np.ndarray) -> np.ndarray:
        """Each row's score, times the root of its weight."""
        scores = self.curve(theta).scores(self.rows)
        return scores * np.sqrt(row_weights(self.rows))[:, None]

    def loglik(self, theta: np.ndarray) -> float:
        """−∞ where the log-likelihood or its derivatives are not finite."""
        return float(self.newton(theta, 1).loglik)

    def heights(self, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        found = np.full(wanted.shape, -np.inf)
        found[wanted] = [self.loglik(point) for point in points[wanted]]
        return found
