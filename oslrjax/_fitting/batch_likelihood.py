"""The likelihoods of a batch of cohorts, in the form that the search takes.

Each method turns the points that are wanted into a list of tasks for `batch_kernels.py`. On a CPU
the search runs on the host and calls those programs one by one. On an accelerator it is traced,
and they become part of one program. Newton's method runs on the condensed nodes where there are
any, and is finished on the rows if the nodes' error says so.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times, apply_weights
from .._models import NEAR_ZERO, Model
from .._optimize import (
    MAX_EVALUATIONS,
    Solution,
    Starts,
    Stopping,
    compute_if_any,
    on_host,
    sort_by_task,
    tree_index,
    tree_where,
    unpack_solutions,
)
from .._runtime import Array, CompiledKernel, Scalar, namespace, pad_rows, to_numpy
from .batch_kernels import Batch, CohortFunction, Settings, Tasks, map_tasks, maximise_tasks
from .breakpoints import crossing_values
from .condensing import ACCEPTABLE_ERROR, MISLEADING_ERROR
from .derivatives import real_parameters, total_loglik
from .starts import SCORING_BLOCK, choose_starts, representative_rows, rows_to_score


class Schedule(NamedTuple):
    """How a batch's work is divided.

    Attributes:
        slots: How many tasks run side by side. Few waste little on a straggler, and many hide the
            cost of each iteration.
        tasks_per_call: The length of a list that the host hands to a program.
        group: How many slots' derivatives are computed at once, or 0 for all.
        tolerance: For the Newton decrement. The step after 1e-9 leaves an error near 1e-9 in θ and
            1e-6 in Z.
        always_exact: Whether Newton's method keeps to the rows, although there are nodes.
    """

    slots: int
    tasks_per_call: int = 0
    group: int = 0
    tolerance: float = 1e-9
    always_exact: bool = False


@dataclass(frozen=True, eq=False)
class BatchLikelihoods:
    """The `Likelihoods` of some `members` of a batch, given by their indices in it."""

    model: Model
    batch: Batch
    schedule: Schedule
    members: np.ndarray
    sample_size: Array

    @classmethod
    def for_all(cls, model: Model, batch: Batch, schedule: Schedule) -> Self:
        members = np.arange(len(batch.events), dtype=np.int32)
        return cls(
            model=model, batch=batch, schedule=schedule, members=members, sample_size=batch.events
        )

    def __getitem__(self, mask: np.ndarray) -> Self:
        return dataclasses.replace(
            self, members=self.members[mask], sample_size=self.sample_size[mask]
        )

    @functools.cached_property
    def is_real(self) -> np.ndarray:
        return real_parameters(self.model)

    def maximise(
        self,
        starts: Array,
        wanted: Array,
        fixed: Array | None = None,
        max_evaluations: int = MAX_EVALUATIONS,
        tolerance: float = 0.0,
    ) -> Solution:
        newton = functools.partial(
            self._newton, max_evaluations=max_evaluations, fixed=fixed, tolerance=tolerance
        )
        if self.batch.nodes is None or self.schedule.always_exact:
            return newton(starts, wanted, exact=True)
        rough = newton(starts, wanted, exact=False)
        error = namespace(wanted).asarray(rough.error)
        inaccurate = wanted & ~(error < ACCEPTABLE_ERROR)
        # A solution that only lacks digits goes on from where it is. Any other begins again.
        is_near = rough.converged & (error < MISLEADING_ERROR)

        def finish_on_rows() -> Solution:
            exact = newton(tree_where(is_near, rough.theta, starts), inaccurate, exact=True)
            evaluations = exact.evaluations + is_near * (rough.evaluations - 1)
            return tree_where(inaccurate, exact._replace(evaluations=evaluations), rough)

        return compute_if_any(inaccurate, finish_on_rows, rough)

    def _newton(
        self,
        starts: Array,
        wanted: Array,
        *,
        max_evaluations: int,
        exact: bool,
        fixed: Array | None = None,
        tolerance: float = 0.0,
    ) -> Solution:
        """Newton's method on the nodes, unless there are none or it must be `exact`."""
        xp, schedule = namespace(wanted), self.schedule
        if fixed is None:
            fixed = xp.zeros(starts.shape, bool)
        settings = Settings(
            stopping=Stopping(
                max_evaluations=np.int32(max_evaluations), tolerance=tolerance or schedule.tolerance
            ),
            exact=np.bool_(exact or self.batch.nodes is None),
        )
        kernel, group = self._callable(maximise_tasks), schedule.group or schedule.slots

        def run(tasks: Tasks) -> Array:
            fuse = on_host(wanted)
            rows = kernel(self.model, schedule.slots, group, fuse, self.batch, tasks, settings)
            return sort_by_task(xp.asarray(rows), tasks.used)

        solutions = unpack_solutions(self._run_tasks(run, starts, wanted, fixed), len(self.is_real))
        return solutions._replace(
            loglik=xp.where(wanted, solutions.loglik, -np.inf),
            converged=solutions.converged & wanted,
        )

    def _evaluate(self, points: Array, wanted: Array, *, exact: bool) -> Solution:
        """Runs of no steps need no program of their own, and can use the nodes."""
        return self._newton(points, wanted, max_evaluations=0, exact=exact)

    def logliks_on_nodes(self, theta: Array, wanted: Array) -> Array:
        """Each cohort's condensed log-likelihood at one point, however inaccurate it is."""
        return self._evaluate(theta[:, None], wanted[:, None], exact=False).loglik[:, 0]

    def logliks(self, points: Array, wanted: Array) -> Array:
        if not on_host(wanted):
            logliks = self._map(_loglik_function(rewrite=self.schedule.slots > 1), points, wanted)
            return jnp.where(wanted & jnp.isfinite(logliks), logliks, -np.inf)
        rough = self._evaluate(points, wanted, exact=False)
        if self.batch.nodes is None:
            return rough.loglik
        # Far below the highest point, a few digits are enough.
        highest = np.where(rough.error < ACCEPTABLE_ERROR, rough.loglik, -np.inf).max(axis=-1)
        allowed = np.maximum(ACCEPTABLE_ERROR, 1e-3 * (highest[..., None] - rough.loglik))
        inaccurate = np.isfinite(rough.loglik) & ~(rough.error < allowed)
        if not inaccurate.any():
            return rough.loglik
        exact = self._evaluate(points, inaccurate, exact=True)
        return np.where(inaccurate, exact.loglik, rough.loglik)

    def check_validity(self, theta: Array, wanted: Array) -> tuple[Array, Array]:
        if self.model.declaration.always_rises:
            never = namespace(wanted).zeros_like(wanted)
            return never, never
        defects = self._map(_find_defects, theta, wanted)
        return wanted & defects[:, 0], wanted & defects[:, 1]

    def crossings(self, theta: Array, wanted: Array, index: int) -> Array:
        return self._map(_crossings_function(index), theta, wanted)

    def score_products(self, points: Array, wanted: Array) -> Array:
        return self._map(_score_products, points, wanted)

    def choose_starts(self, suggested: Array, is_suggested: np.ndarray, wanted: Array) -> Starts:
        """The starts that each cohort would have in a single fit."""
        if on_host(wanted):
            # Samples are made only for the members, but keep their places in the batch.
            sample = representative_rows(tree_index(to_numpy(self.batch.cohorts), self.members))
            places = np.zeros(len(self.batch.events), int)
            places[self.members] = np.arange(len(self.members))
            rows = tree_index(rows_to_score(self.model, sample), places)
        else:
            sample = representative_rows(self.batch.cohorts)
            rows = rows_to_score(self.model, sample)
        # A task is a block of candidates, so few slots are needed.
        block = SCORING_BLOCK // 4
        # Scoring reads nothing but the log-likelihood, for which nodes can stand in for a cohort.
        batch = self.batch._replace(cohorts=cast(Cohort, rows), nodes=None, exact_nodes=None)
        samples = dataclasses.replace(
            self,
            batch=batch,
            schedule=Schedule(slots=max(self.schedule.slots // 64, 4), tasks_per_call=512),
        )
        loglik = _loglik_function(rewrite=self.schedule.slots > 1)

        def score(candidates: Array) -> Array:
            cohorts, count, size = candidates.shape
            blocks = -(-count // block)
            if count % block:
                candidates = candidates[:, np.arange(blocks * block, dtype=np.int32) % count]
            in_blocks = candidates.reshape(cohorts, blocks, block, size)
            logliks = samples._map(loglik, in_blocks, wanted[:, None] & np.ones(blocks, bool))
            return logliks.reshape(cohorts, -1)[:, :count]

        return choose_starts(self.model, sample, score, suggested, is_suggested)

    def _callable(self, kernel: CompiledKernel) -> Callable[..., Array]:
        """The compiled program on the host, and its function within a trace."""
        return kernel if on_host(self.sample_size) else kernel.function

    def _map(self, function: CohortFunction, points: Array, wanted: Array) -> Array:
        """The function at each point that is wanted."""
        slots = self.schedule.slots if on_host(wanted) else min(self.schedule.slots, wanted.size)
        run = functools.partial(self._callable(map_tasks), function, self.model, slots, self.batch)
        return self._run_tasks(run, points, wanted, multiple_of=slots)

    def _run_tasks(
        self,
        run: Callable[[Tasks], Array],
        points: Array,
        wanted: Array,
        fixed: Array | None = None,
        multiple_of: int = 1,
    ) -> Array:
        """The result of `run` for each point that is wanted, and an arbitrary one for the others.

        `wanted` has shape (members, ...), and the points and results begin with that shape. In a
        trace there is one list of tasks, whose length is a multiple of `multiple_of`.
        """
        xp, flags = namespace(wanted), wanted.ravel()
        per_cohort = wanted.size // len(wanted)
        fixed = None if fixed is None else fixed.reshape(flags.size, -1)
        points = points.reshape(flags.size, *points.shape[wanted.ndim :])

        def run_list(indices: Array, count: Scalar) -> Array:
            tasks = Tasks(
                used=count,
                cohort=xp.asarray(self.members)[indices // per_cohort],
                points=xp.take(points, indices, 0),
                fixed=None if fixed is None else xp.take(fixed, indices, 0),
            )
            return run(tasks)

        if xp is np:
            chosen, length = np.flatnonzero(flags), self.schedule.tasks_per_call
            lists = [chosen[first : first + length] for first in range(0, len(chosen), length)]
            parts = []
            # With nothing wanted, one task still shows the shape of a result.
            for indices in lists or [np.zeros(1, int)]:
                part = run_list(pad_rows(indices, length), np.int32(len(indices)))
                parts.append(np.asarray(part)[: len(indices)])
            results = parts[0] if len(parts) == 1 else np.concatenate(parts)
            if len(chosen) == flags.size:
                return results.reshape(*wanted.shape, *results.shape[1:])
        else:
            length = multiple_of * math.ceil(flags.size / multiple_of)
            results = run_list(jnp.flatnonzero(flags, size=length), flags.sum())
        return results[xp.maximum(flags.cumsum() - 1, 0).reshape(wanted.shape)]


# A function is a static argument of `map_tasks`, so each of these must be made only once.
@functools.cache
def _loglik_function(*, rewrite: bool) -> CohortFunction:
    def logliks(model: Model, points: Array, constants: Array, cohort: Cohort) -> Array:
        def loglik(theta: Array) -> Array:
            return total_loglik(model, theta, constants, cohort, rewrite=rewrite)

        return loglik(points) if points.ndim == 1 else jax.vmap(loglik)(points)

    return logliks


@functools.cache
def _crossings_function(index: int) -> CohortFunction:
    def crossings(model: Model, theta: Array, constants: Array, cohort: Cohort) -> Array:
        # The times that count: those of events, and both ends of their intervals.
        columns = [(cohort.times, cohort.event)]
        if cohort.upper_times is not None:
            in_interval = cohort.upper_times.positive
            columns = [
                (cohort.times, cohort.event | in_interval),
                (cohort.upper_times, in_interval),
            ]
        last = jnp.stack([jnp.where(counts, times.value, 0.0) for times, counts in columns]).max()
        parts = []
        for times, counts in columns:
            rows = times.value, times.log, cohort.covariates
            values = crossing_values(model, index, theta, constants, last, rows)
            parts.append(jnp.where(apply_weights(counts, cohort) > 0, values, jnp.nan).ravel())
        return jnp.concatenate(parts)

    return crossings


def _score_products(model: Model, theta: Array, constants: Array, cohort: Cohort) -> Array:
    scores = model.row_scores(theta, constants, cohort)
    return apply_weights(scores, cohort).T @ scores


def _find_defects(model: Model, theta: Array, constants: Array, cohort: Cohort) -> Array:
    """Whether Λ falls somewhere, and whether it is negative or does not start from 0.

    This is a single fit's check on a coarser grid, and for the mean of any covariates.
    """
    last = cohort.time.max()
    first, dtype = jnp.minimum(cohort.times.value.min(), last / 10), last.dtype
    before_data = first * np.geomspace(1e-12, 0.5, 14, dtype=dtype)
    within_data = first * (last / first) ** np.linspace(0, 1, 80, dtype=dtype)
    times = Times.of(jnp.concatenate([NEAR_ZERO.astype(dtype), before_data, within_data]))
    covariates = None
    if cohort.covariates is not None:
        covariates = jnp.tile(cohort.covariates.mean(axis=0), (times.value.size, 1))
    cumulative, _ = model.hazards(theta, constants, times, covariates)
    (nearest_zero, near_zero), values = cumulative[:2], cumulative[2:]
    rounding = max(1e-6, 1e3 * jnp.finfo(dtype).eps)
    # Overflow in the far tail is no fault of the function.
    values = jnp.where(jnp.isfinite(values), values, jnp.nan)
    falls = jnp.any(jnp.diff(values) < -rounding * (1e-3 + values[1:]))
    starts_above_zero = (nearest_zero >= near_zero) & (near_zero > 1e-9)
    return jnp.stack([falls, starts_above_zero | jnp.any(values < -1e-3 * rounding)])
