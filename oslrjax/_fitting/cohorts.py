"""The likelihoods of a batch of cohorts, on the host or within a trace."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times, weighted
from .._models import NEAR_ZERO, Model
from .._optimize import MAX_EVALUATIONS, Solution, on_host, select, when
from .._runtime import Array, CompiledKernel, namespace, pad_rows, to_numpy
from .condensed import MISLEADING, ROUGH
from .data import take
from .kinks import crossing_values
from .lanes import Batch, Settings, Tasks, by_task, climb_batch, map_batch, solutions
from .problem import real_elements
from .starts import BLOCK, Starts, sample_of, starts_for, to_score
from .sums import height

# The step after this Newton decrement leaves an error near 1e-9 in theta and 1e-6 in Z.
TOLERANCE = 1e-9


class Layout(NamedTuple):
    """How a batch's work is cut up."""

    # Few lanes waste little on a straggler, and many hide the cost of each step.
    lanes: int
    # The tasks in one call from the host.
    tasks: int = 0
    # The lanes whose derivatives are made at once, if not all of them.
    group: int = 0
    tolerance: float = TOLERANCE
    # Whether climbs keep to the rows, although there are nodes.
    on_rows: bool = False


@dataclass(frozen=True, eq=False)
class Cohorts:
    """Some `members` of a batch, as `Likelihoods`. Their `events` are traced, or else NumPy's."""

    model: Model
    batch: Batch
    layout: Layout
    members: np.ndarray
    events: Array
    simplex = None

    @classmethod
    def of(cls, model: Model, batch: Batch, layout: Layout) -> "Cohorts":
        return cls(model, batch, layout, np.arange(len(batch.events), dtype=np.int32), batch.events)

    def __getitem__(self, some: np.ndarray) -> "Cohorts":
        return dataclasses.replace(self, members=self.members[some], events=self.events[some])

    @functools.cached_property
    def real(self) -> np.ndarray:
        return real_elements(self.model)

    def climb(
        self,
        starts: Array,
        wanted: Array,
        held: np.ndarray | None = None,
        limit: int = MAX_EVALUATIONS,
        tolerance: float = 0.0,
    ) -> Solution:
        leg = functools.partial(self._leg, held=held, limit=limit, tolerance=tolerance)
        if self.batch.condensed is None or self.layout.on_rows:
            return leg(starts, wanted, exact=True)
        at = leg(starts, wanted)
        error = namespace(wanted).asarray(at.error)
        again, near = wanted & ~(error < ROUGH), at.converged & (error < MISLEADING)

        def on_the_rows() -> Solution:
            # A climb that only lacks digits goes on from where it ended.
            exact = leg(select(near, at.theta, starts), again, exact=True)
            evaluations = exact.evaluations + near * (at.evaluations - 1)
            return select(again, exact._replace(evaluations=evaluations), at)

        return when(again, on_the_rows, at)

    def _leg(
        self,
        starts: Array,
        wanted: Array,
        limit: int,
        held: np.ndarray | None = None,
        tolerance: float = 0.0,
        exact: bool = False,
    ) -> Solution:
        """On the nodes, unless there are none or it must be `exact`."""
        layout, exact = self.layout, exact or self.batch.condensed is None
        settings = Settings(np.int32(limit), tolerance or layout.tolerance, np.bool_(exact))
        group = layout.group or layout.lanes
        kernel = self._kernel(
            climb_batch, self.model, layout.lanes, group, on_host(wanted), self.batch
        )

        def climbed(tasks: Tasks) -> Array:
            return by_task(namespace(wanted).asarray(kernel(tasks, settings)), tasks.used)

        rows = self._each(climbed, self.layout.tasks, starts, wanted, held)
        at = solutions(rows, len(self.real))
        loglik = namespace(wanted).where(wanted, at.loglik, -np.inf)
        return at._replace(loglik=loglik, converged=at.converged & wanted)

    def node_heights(self, theta: Array, wanted: Array) -> Array:
        return self._leg(theta[:, None], wanted[:, None], 0).loglik[:, 0]

    def heights(self, points: Array, wanted: Array) -> Array:
        if on_host(wanted):
            return self._heights_by_climbs(points, wanted)
        found = self._mapped(_heights(self.layout.lanes > 1), points, wanted)
        return jnp.where(wanted & jnp.isfinite(found), found, -np.inf)

    def _heights_by_climbs(self, points: Array, wanted: Array) -> Array:
        """Climbs of no steps need no program of their own, and can use the nodes."""
        at = self._leg(points, wanted, 0)
        if self.batch.condensed is None:
            return at.loglik
        # Far below the highest point, a few digits are enough.
        drop = np.where(at.error < ROUGH, at.loglik, -np.inf).max(axis=1)[:, None] - at.loglik
        again = np.isfinite(at.loglik) & ~(at.error < np.maximum(ROUGH, 1e-3 * drop))
        exact = when(again, lambda: self._leg(points, again, 0, exact=True), at)
        return np.where(again, exact.loglik, at.loglik)

    def defects(self, theta: Array, wanted: Array) -> tuple[Array, Array]:
        if self.model.declaration.always_rises:
            return (namespace(wanted).zeros_like(wanted),) * 2
        found = self._mapped(_defects, theta, wanted)
        return wanted & found[:, 0], wanted & found[:, 1]

    def crossings(self, theta: Array, wanted: Array, index: int) -> Array:
        return self._mapped(_crossings_of(index), theta, wanted)

    def outer_scores(self, theta: Array, wanted: Array) -> Array:
        return self._mapped(_outer_scores, theta, wanted)

    def starts(self, given: Array, known: np.ndarray, wanted: Array) -> Starts:
        xp, whole = namespace(wanted), self.batch
        if xp is np:
            # Samples are made only for the members, but keep their places in the batch.
            sample = sample_of(jax.tree.map(lambda own: own[self.members], to_numpy(whole.rows)))
            places = np.zeros(len(whole.events), int)
            places[self.members] = np.arange(len(self.members))
            rows: Any = take(to_score(self.model, sample), places)
        else:
            rows = to_score(self.model, sample := sample_of(whole.rows))
        layout = Layout(max(self.layout.lanes // 64, 4), 512)
        sampled = dataclasses.replace(
            self, batch=whole._replace(rows=rows, condensed=None, fine=None), layout=layout
        )

        def score(candidates: Array) -> Array:
            count, size = candidates.shape[1:]
            block = BLOCK // 4
            turns = -(-count // block)
            if count % block:
                candidates = candidates[:, np.arange(turns * block, dtype=np.int32) % count]
            blocks = candidates.reshape(-1, turns, block, size)
            found = sampled._mapped(
                _heights(self.layout.lanes > 1), blocks, wanted[:, None] & np.ones(turns, bool)
            )
            return found.reshape(len(wanted), -1)[:, :count]

        return starts_for(self.model, sample, score, given, known)

    def _kernel(self, kernel: CompiledKernel, *fixed: Any) -> Callable[..., Array]:
        return functools.partial(kernel if on_host(self.events) else kernel.function, *fixed)

    def _mapped(self, function: Callable[..., Array], points: Array, wanted: Array) -> Array:
        lanes = min(self.layout.lanes, wanted.size) if not on_host(wanted) else self.layout.lanes
        kernel = self._kernel(map_batch, function, self.model, lanes, self.batch)
        return self._each(kernel, self.layout.tasks, points, wanted, None, lanes)

    def _each(
        self,
        kernel: Callable[[Tasks], Array],
        size: int,
        points: Array,
        wanted: Array,
        held: np.ndarray | None,
        lanes: int = 1,
    ) -> Array:
        """The kernel's result for each point that is wanted, and any of them for the others."""
        xp, flags, slots = namespace(wanted), wanted.ravel(), wanted.size // len(wanted)
        points = points.reshape(flags.size, *points.shape[wanted.ndim :])

        def of(some: Array, used: Any) -> Array:
            holds = None if held is None else xp.asarray(held)[some % slots]
            return kernel(
                Tasks(
                    used, xp.asarray(self.members)[some // slots], xp.take(points, some, 0), holds
                )
            )

        if xp is np:
            chosen = np.flatnonzero(flags)
            parts = [chosen[first : first + size] for first in range(0, len(chosen), size)]
            each = [
                np.asarray(of(pad_rows(some, size), np.int32(len(some))))[: len(some)]
                for some in parts or [np.zeros(1, int)]
            ]
            found = each[0] if len(each) == 1 else np.concatenate(each)
            if len(chosen) == flags.size:
                return found.reshape(*wanted.shape, *found.shape[1:])
        else:
            size = lanes * math.ceil(flags.size / lanes)
            found = of(jnp.flatnonzero(flags, size=size), flags.sum())
        return found[xp.maximum(flags.cumsum() - 1, 0).reshape(wanted.shape)]


@functools.cache
def _heights(tuned: bool) -> Callable[..., Array]:
    def heights(model: Model, theta: Array, constants: Array, rows: Cohort) -> Array:
        one = functools.partial(height, model, constants=constants, rows=rows, tuned=tuned)
        return one(theta) if theta.ndim == 1 else jax.vmap(one)(theta)

    return heights


def _outer_scores(model: Model, theta: Array, constants: Array, rows: Cohort) -> Array:
    scores = model.row_scores(theta, constants, rows)
    return weighted(scores, rows).T @ scores


def _defects(model: Model, theta: Array, constants: Array, rows: Cohort) -> Array:
    """`defect_within` on a coarser grid, for the mean of any covariates."""
    last = rows.time.max()
    first = jnp.minimum(rows.times.value.min(), last / 10)
    early, shares = (
        np.geomspace(1e-12, 0.5, 14, dtype=last.dtype),
        np.linspace(0, 1, 80, dtype=last.dtype),
    )
    time = [NEAR_ZERO.astype(last.dtype), first * early, first * (last / first) ** shares]
    times, mean = Times.of(jnp.concatenate(time)), None
    if rows.covariates is not None:
        mean = jnp.tile(rows.covariates.mean(axis=0), (times.value.size, 1))
    found = model.hazards(theta, constants, times, mean)[0]
    (nearest, near), values = found[:2], found[2:]
    rounding = max(1e-6, 1e3 * jnp.finfo(last.dtype).eps)
    # Overflow in the far tail is no fault of the function.
    values = jnp.where(jnp.isfinite(values), values, jnp.nan)
    falls = jnp.any(jnp.diff(values) < -rounding * (1e-3 + values[1:]))
    starts_high = (nearest >= near) & (near > 1e-9)
    return jnp.stack([falls, starts_high | jnp.any(values < -1e-3 * rounding)])


@functools.cache
def _crossings_of(index: int) -> Callable[..., Array]:
    def crossings(model: Model, theta: Array, constants: Array, rows: Cohort) -> Array:
        ends = [(rows.times, rows.event)]
        if rows.upper_times is not None:
            ends = [
                (rows.times, rows.event | rows.upper_times.positive),
                (rows.upper_times, rows.upper_times.positive),
            ]
        last = jnp.stack([jnp.where(kept, times.value, 0.0) for times, kept in ends]).max()

        def of(times: Times, kept: Array) -> Array:
            points = times.value, times.log, rows.covariates
            values = crossing_values(model, index, theta, constants, last, points)
            return jnp.where(weighted(kept, rows) > 0, values, jnp.nan).ravel()

        return jnp.concatenate([of(*own) for own in ends])

    return crossings
