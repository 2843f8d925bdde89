"""One cohort's likelihood on the host: its value, its derivatives, and Newton's method on it.

The rows are padded and read in equal blocks, so that cohorts of many sizes share compiled code.
`single.py` searches such a likelihood for its maximum, and `kernels_are_right` checks the compiled
code at the estimate.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times
from .._models import (
    Model,
    ParametricReference,
    choose_directions,
    cumulative_is_right,
    evaluate_pointwise,
    expand_logliks,
    has_passed,
    loglik_if_smooth,
    record_pass,
    row_terms,
    with_gradient,
)
from .._optimize import (
    LARGE_MATRIX,
    MAX_EVALUATIONS,
    Solution,
    Stopping,
    bordered_hessian,
    lbfgs,
    maximise_from_host,
    parameter_units,
)
from .._runtime import Array, Scalar, compile_kernel, in_float64, pad_rows
from .condensing import MISLEADING_ERROR, condense_to_cohort, is_costly
from .data import any_event, event_times, row_weights
from .derivatives import packed_derivatives, packed_size, real_parameters, unpack_derivatives

# All cohorts of up to this many rows share one program.
_LEAST_CAPACITY = 4096
# A block's derivatives stay in the processor's cache, however many rows there are.
_LARGEST_BLOCK = 2048
# With more rows than this, each taking an integral or a loop, Newton's method begins on nodes.
_WORTH_CONDENSING = 512
# The guard's unit for a parameter is at most so many times the move that one event can tell.
_MOST_WIDTHS = 10


class Blocks(NamedTuple):
    """A cohort whose columns have shape (blocks, rows), of which the first `used` blocks count."""

    rows: Cohort
    used: Scalar


def pad_cohort(cohort: Cohort, size: int) -> Cohort:
    """The cohort with `size` rows, the added ones having no weight."""
    weight = np.zeros(size)
    weight[: len(cohort.event)] = row_weights(cohort)
    return jax.tree.map(lambda column: pad_rows(column, size), cohort).replace(weight=weight)


def row_capacity(count: int, least: int) -> int:
    """Room for `count` rows. It grows fourfold, so that few cohorts need code of their own."""
    capacity = least
    while capacity < count:
        capacity *= 4
    return capacity


@in_float64
def split_into_blocks(cohort: Cohort, capacity: int) -> Blocks:
    count = len(cohort.event)
    size = min(capacity // 32, _LARGEST_BLOCK)
    used = -(-count // size)

    def split(column: np.ndarray) -> np.ndarray:
        padded = np.zeros((capacity, *column.shape[1:]), column.dtype)
        padded[:count] = column
        padded[count : used * size] = column[0]
        return padded.reshape(capacity // size, size, *column.shape[1:])

    blocks = jax.tree.map(split, cohort.replace(weight=row_weights(cohort)))
    blocks.weight.reshape(-1)[count : used * size] = 0
    # Every iteration reads them, and would otherwise copy them.
    return jax.device_put(Blocks(rows=blocks, used=np.int32(used)))


@compile_kernel(static=1, storable=True, joint_loops=True)
def block_derivatives(model: Model, constants: Array, blocks: Blocks, theta: Array) -> Array:
    """The log-likelihood and its derivatives, as a `bordered_hessian`."""

    def add_block(index: Array, total: Array) -> Array:
        return total + packed_derivatives(model, theta, constants, blocks.rows.take(index))

    packed = jax.lax.fori_loop(0, blocks.used, add_block, jnp.zeros(packed_size(theta.size)))
    total = unpack_derivatives(packed, theta.size)
    return bordered_hessian(total.loglik, total.score, total.hessian)


@compile_kernel(static=1, storable=True)
def _block_loglik(model: Model, constants: Array, blocks: Blocks, theta: Array) -> Array:
    def add_block(index: Array, total: Array) -> Array:
        return total + loglik_if_smooth(model, theta, constants, blocks.rows.take(index))

    return jax.lax.fori_loop(0, blocks.used, add_block, jnp.zeros(()))


@compile_kernel(static=1)
def _block_lbfgs(
    model: Model, constants: Array, blocks: Blocks, start: Array, unit: Array
) -> Array:
    """L-BFGS in moves from `start` that are measured in `unit`."""

    def loss_and_gradient(move: Array) -> tuple[Array, Array]:
        def add_block(index: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            block = blocks.rows.take(index)
            terms = with_gradient(
                lambda move: -model.loglik(start + unit * move, constants, block), move
            )
            return jax.tree.map(jnp.add, totals, terms)

        return jax.lax.fori_loop(0, blocks.used, add_block, (jnp.zeros(()), jnp.zeros(move.size)))

    return start + unit * lbfgs(loss_and_gradient, jnp.zeros_like(start))


class CohortLikelihood:
    """The log-likelihood of a model for one cohort, as a function of the working parameters θ.

    Attributes:
        constants: The values of the model's fixed parameters.
        kernel_model: What the compiled code evaluates. It is `model` unless `sum_hazard` is set,
            and then `model.with_running_sum`, which is much quicker but must be checked by
            `sums_accurately`.
        events: Their weighted number, or 1 if there are none.
    """

    def __init__(
        self,
        model: Model,
        constants: np.ndarray,
        cohort: Cohort,
        *,
        capacity: int | None = None,
        sum_hazard: bool = False,
    ) -> None:
        self.model = model
        self.kernel_model = model.with_running_sum if sum_hazard else model
        self.constants = constants
        self.cohort = cohort.replace(sampling=None)
        self.is_real = real_parameters(model)
        self.events = np.float64(row_weights(cohort)[any_event(cohort)].sum() or 1)
        self.capacity = capacity or row_capacity(len(cohort.event), _LEAST_CAPACITY)
        self._blocks = split_into_blocks(self.cohort, self.capacity)

    def newton(
        self,
        start: np.ndarray,
        max_evaluations: int = MAX_EVALUATIONS,
        fixed: np.ndarray | None = None,
        tolerance: float = 0.0,
    ) -> Solution:
        """Run Newton's method from `start`, at which any `fixed` elements stay."""
        stopping = Stopping(
            max_evaluations=max_evaluations, tolerance=tolerance or 1e-20 * self.events
        )

        def run(blocks: Blocks, start: np.ndarray) -> Solution:
            kernel = block_derivatives.bind(self.kernel_model, self.constants, blocks, start)
            return maximise_from_host(
                functools.partial(kernel, self.constants, blocks),
                start,
                is_real=self.is_real,
                fixed=fixed,
                sample_size=self.events,
                stopping=stopping,
                tuning=self.kernel_model.tuning,
            )

        if max_evaluations > 1 and self._node_blocks is not None:
            near = run(self._node_blocks, start)
            if abs(self.loglik(near.theta) - near.loglik) < MISLEADING_ERROR:
                exact = run(self._blocks, near.theta)
                return exact._replace(evaluations=exact.evaluations + near.evaluations - 1)
        return run(self._blocks, start)

    @functools.cached_property
    def _node_blocks(self) -> Blocks | None:
        if len(self.cohort.event) <= _WORTH_CONDENSING or not is_costly(self.model):
            return None
        nodes = condense_to_cohort(self.cohort)
        return None if nodes is None else split_into_blocks(nodes, self.capacity)

    def evaluate(self, theta: np.ndarray) -> Solution:
        """The log-likelihood and its derivatives at this point."""
        return self.newton(theta, max_evaluations=1)

    def lbfgs(self, stalled: Solution) -> np.ndarray:
        """Where L-BFGS gets to from a point at which Newton's method stalled."""
        unit = self.units(stalled) if np.isfinite(stalled.loglik) else np.ones_like(stalled.theta)
        arguments = self.constants, self._blocks, stalled.theta, unit
        return np.asarray(_block_lbfgs(self.kernel_model, *arguments))

    def loglik(self, theta: np.ndarray) -> float:
        """The log-likelihood, or −∞ where it or its derivatives are not finite."""
        arguments = self.kernel_model, self.constants, self._blocks, theta
        if self.model.coefficients >= LARGE_MATRIX:
            # Each level without events is probed, and the Hessian would be most of that work.
            value = float(_block_loglik(*arguments))
            return value if np.isfinite(value) else -np.inf
        bordered = np.asarray(block_derivatives(*arguments))
        return float(bordered[0, 0]) if np.isfinite(bordered.sum()) else -np.inf

    def curve(self, theta: Array) -> ParametricReference:
        return ParametricReference.known(self.model, theta, self.constants)

    def units(self, solution: Solution) -> np.ndarray:
        """Steps in the parameters that change the curve about equally."""
        return parameter_units(solution, self.is_real, np.asarray(self.events))

    def row_scores(self, theta: np.ndarray) -> np.ndarray:
        """Each row's score times the root of its weight, shape (rows, p)."""
        scores = self.curve(theta).scores(self.cohort)
        return scores * np.sqrt(row_weights(self.cohort))[:, None]

    def integrated_loglik(self, theta: np.ndarray) -> float:
        """The log-likelihood with an integral of its own for each row, and no running sum."""

        def hazards(times: Times, covariates: Array | None) -> tuple[Array, Array]:
            thetas = np.tile(theta, (len(times.value), 1))
            values, _ = evaluate_pointwise(
                self.model, thetas, self.constants, times.value, covariates
            )
            cumulative, log_hazard = values
            return times.masked(cumulative), log_hazard

        event_terms, cumulative = row_terms(hazards, self.cohort)
        return row_weights(self.cohort) @ (event_terms - cumulative)

    def sums_accurately(self, theta: np.ndarray) -> bool:
        """Whether the kernels' running sum of the hazard agrees here with separate integrals."""
        return bool(abs(self.loglik(theta) - self.integrated_loglik(theta)) < 1e-8 * self.events)


def kernels_are_right(likelihood: CohortLikelihood, solution: Solution, model: Model) -> bool:
    """Check the compiled code at an estimate against the family's function as it is written.

    `model` is the likelihood's own, or its unsimplified form. The log-likelihood of a spread of the
    rows is compared, with its slope and curvature in two directions.
    """
    if has_passed(model, "solve"):
        return True
    order = np.argsort(event_times(likelihood.cohort))
    spread = np.linspace(0, len(order) - 1, model.declaration.rows_to_check).astype(int)
    sample = likelihood.cohort.take(order[np.unique(spread)])
    # Far along a ridge, a step of the usual size in a steep parameter would leave the curve behind.
    widths = (np.abs(solution.information.diagonal()) / likelihood.events + 1e-300) ** -0.5
    moves = choose_directions(np.fmin(likelihood.units(solution), _MOST_WIDTHS * widths))
    curve = likelihood.curve(solution.theta).replace(model=model)
    written = expand_logliks(curve, moves, sample)
    if written.trusted.any():
        # With the same capacity, this is the very program that found the estimate.
        computed = CohortLikelihood(
            model,
            likelihood.constants,
            sample.take(written.trusted),
            capacity=likelihood.capacity,
            sum_hazard=likelihood.kernel_model.uses_running_sum,
        ).evaluate(solution.theta)
        curvatures = -np.sum(moves @ computed.information * moves, axis=1)
        terms = (computed.loglik, moves @ computed.score, curvatures)
        if written.total(row_weights(sample)).rejects(*(np.reshape(t, (-1, 1)) for t in terms)):
            return False
    if written.trusted.mean() > 0.5:
        record_pass(model, "solve")
    # The catalogue's Λ is checked only for a test, as most candidates of a selection never get one.
    if model.identity:
        return True
    return cumulative_is_right(curve, moves, sample.times, sample.covariates)
