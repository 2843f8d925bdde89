"""Finding the parameters that move a breakpoint of the hazard, and what that does to a likelihood.

Where such a parameter, as a change point, carries a breakpoint across a patient's time, the
likelihood can jump, bend or end. Newton steps see none of these. This module finds those crossings
and tells the three kinds apart, and `search.py` tries the crossings one by one.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times
from .._models import Model, evaluate_pointwise
from .._optimize import tree_index
from .._runtime import (
    Array,
    apply_in_blocks,
    compile_kernel,
    in_float64,
    mark_varying_like,
    namespace,
)
from .likelihood import CohortLikelihood
from .starts import typical_constants

# How far to either side of a crossing a parameter is put, relative to its size.
_MARGIN = 1e-11
# A smaller step in the hazard or its slope is the seam of a numerical method, and is ignored.
_NOTICEABLE = 1e-3
_BISECTIONS = 72
_CROSSINGS_EXAMINED = 128


class Breakpoints(NamedTuple):
    """The indices of the elements of θ in which the log-likelihood is not smooth.

    Attributes:
        jumps: It is discontinuous, as in a change point of the hazard.
        bends: Its slope is, as in the location of a log-Laplace family.
        edges: It ends, as a guarantee time's does at the first event.
    """

    jumps: frozenset[int] = frozenset()
    bends: frozenset[int] = frozenset()
    edges: frozenset[int] = frozenset()

    @property
    def elements(self) -> list[int]:
        return sorted(self.jumps | self.bends | self.edges)

    def without(self, index: int) -> "Breakpoints":
        return Breakpoints(
            jumps=self.jumps - {index}, bends=self.bends - {index}, edges=self.edges - {index}
        )


def element_mask(indices: Iterable[int], size: int) -> np.ndarray:
    return np.isin(np.arange(size), list(indices))


def set_element(theta: Array, index: int, values: Array) -> Array:
    """Copies of θ, of shape (..., p), with one element set to each of the values."""
    return namespace(values).where(np.arange(theta.shape[-1]) == index, values[..., None], theta)


def crossing_values(
    model: Model,
    index: int,
    theta: Array,
    constants: Array,
    last_time: Array,
    rows: tuple[Array, Array, Array | None],
) -> Array:
    """The nearest lower and higher value of one element that moves each row to another piece of Λ.

    `rows` has the times, their logs and any covariates. The result has shape (2, rows), and is NaN
    where there is no such value.
    """
    if model.domains[index].kind == "real":
        # It may be a time or the log of one.
        reach = 4 * (jnp.abs(theta[index]) + last_time + jnp.abs(jnp.log(last_time)) + 10)
    else:
        reach = jnp.asarray(60.0, theta.dtype)

    def bisect(far: Array, time: Array, log_time: Array, covariates: Array | None) -> Array:
        def piece_at(theta: Array) -> Array:
            return model.piece(theta, constants, time, log_time, covariates)

        piece = piece_at(theta)

        def halve(_: int, bracket: Array) -> Array:
            middle = bracket.mean()
            same = jnp.isclose(piece_at(jnp.asarray(theta).at[index].set(middle)), piece, 1e-6)
            return jnp.where(same == np.array([True, False]), middle, bracket)

        bracket = mark_varying_like(jnp.stack([theta[index], far]), piece)
        inside, outside = jax.lax.fori_loop(0, _BISECTIONS, halve, bracket)
        return jnp.where(outside != far, inside, jnp.nan)

    for_each_row = jax.vmap(bisect, in_axes=(None, 0, 0, 0))
    return jnp.stack([for_each_row(theta[index] + move, *rows) for move in (-reach, reach)])


@compile_kernel(static=2)
def _crossings_by_row(
    model: Model,
    index: int,
    theta: Array,
    constants: Array,
    last_time: Array,
    rows: tuple[Array, Array, Array | None],
) -> Array:
    return crossing_values(model, index, theta, constants, last_time, rows).T


def either_side(values: Array, is_real: bool) -> Array:
    """Just below and just above each of a cohort's crossings, along a new last axis."""
    xp = namespace(values)
    finite, size = xp.isfinite(values), xp.abs(values)
    total = xp.where(finite, size, 0.0).sum(axis=-1, keepdims=True)
    mean_size = total / xp.maximum(finite.sum(axis=-1, keepdims=True), 1)
    relative = max(_MARGIN, 64 * float(np.finfo(values.dtype).eps))
    margin = relative * (size + (mean_size if is_real else 1.0))
    return xp.stack([values - margin, values + margin], axis=-1)


class Crossings(NamedTuple):
    """The values of one element at which an event of a cohort changes its piece.

    Attributes:
        values: NaN where there is none.
        time: The time that crosses: an event's own, or an end of its interval.
        is_exact: Whether it is an event's own.
        covariates: Those of its row.
    """

    values: np.ndarray
    time: np.ndarray
    is_exact: np.ndarray
    covariates: np.ndarray | None

    def distinct(self) -> "Crossings":
        """Each finite value once, in increasing order."""
        finite = np.flatnonzero(np.isfinite(self.values))
        _, first = np.unique(self.values[finite], return_index=True)
        return tree_index(self, finite[first])


def find_crossings(likelihood: CohortLikelihood, theta: np.ndarray, index: int) -> Crossings:
    """The crossings below θ's element for each event, and then those above it."""
    cohort = likelihood.cohort
    rows = np.flatnonzero(cohort.event)
    time = cohort.times.value[rows]
    if cohort.upper_times is not None:
        intervals = np.flatnonzero(cohort.upper_times.positive)
        lower, upper = cohort.times.value[intervals], cohort.upper_times.value[intervals]
        time = np.concatenate([time, lower, upper])
        rows = np.concatenate([rows, intervals, intervals])
    covariates = None if cohort.covariates is None else cohort.covariates[rows]
    kernel = functools.partial(
        _crossings_by_row, likelihood.model, index, theta, likelihood.constants, time.max()
    )
    values = apply_in_blocks(kernel, (time, np.log(time), covariates))
    twice = np.tile(np.arange(len(time)), 2)
    return Crossings(
        values=values.T.ravel(),
        time=time[twice],
        is_exact=cohort.event[rows][twice],
        covariates=None if covariates is None else covariates[twice],
    )


def find_breakpoints_near(likelihood: CohortLikelihood, starts: np.ndarray) -> Breakpoints:
    """`find_breakpoints` at these starts, and where short Newton runs from them stop."""
    if not likelihood.model.breakpoint_elements:
        return Breakpoints()
    solutions = [
        likelihood.newton(start, evaluations) for evaluations in (1, 30) for start in starts
    ]
    solutions = [solution for solution in solutions if solution.loglik > -np.inf]
    if not solutions:
        return Breakpoints()
    points = [solution.theta for solution in solutions]
    return find_breakpoints(likelihood, points, likelihood.units(solutions[-1]))


@functools.lru_cache(maxsize=64)
@in_float64
def find_model_breakpoints(model: Model) -> Breakpoints:
    """`find_breakpoints` without data, on a made-up cohort with times of every size."""
    if not model.breakpoint_elements:
        return Breakpoints()
    generator, size, patients = np.random.default_rng(0), len(model.domains), 256
    points = 0.5 * generator.normal(size=(3, size))
    cohort = Cohort(
        times=Times.of(np.geomspace(1e-3, 1e5, patients)),
        event=np.ones(patients, bool),
        covariates=generator.normal(size=(patients, model.columns)) if model.columns else None,
    )
    likelihood = CohortLikelihood(model, typical_constants(model), cohort)
    return find_breakpoints(likelihood, points, np.ones(size))


def find_breakpoints(
    likelihood: CohortLikelihood, points: Iterable[np.ndarray], unit: np.ndarray
) -> Breakpoints:
    """What the elements that move breakpoints do, near some points with a finite likelihood.

    `unit` has steps in the parameters that change the curve about equally.
    """
    candidates = likelihood.model.breakpoint_elements
    unit = np.where(element_mask(candidates, len(unit)), 0.0, unit)
    jumps, bends, edges = set(), set(), set()
    for seed, point in enumerate(points):
        # With equal parameters, two pieces would meet smoothly by accident.
        theta = point + 0.01 * unit * np.random.default_rng(seed).normal(size=len(unit))
        for index in candidates:
            does_jump, does_bend, does_end = _compare_sides(likelihood, theta, index)
            if does_jump:
                jumps.add(index)
            if does_bend:
                bends.add(index)
            if does_end:
                edges.add(index)
    return Breakpoints(
        jumps=frozenset(jumps),
        bends=frozenset(bends - jumps),
        edges=frozenset(edges - jumps - bends),
    )


def _compare_sides(
    likelihood: CohortLikelihood, theta: np.ndarray, index: int
) -> tuple[bool, bool, bool]:
    """Whether a row's log-likelihood jumps, bends or ends at any crossing of one element."""
    crossings = find_crossings(likelihood, theta, index).distinct()
    if not len(crossings.time):
        return False, False, False
    spread = np.linspace(0, len(crossings.time) - 1, _CROSSINGS_EXAMINED).astype(int)
    below, above = either_side(crossings.values, likelihood.is_real[index])[spread].T
    crossings = tree_index(crossings, spread)

    def log_hazard_and_slope(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope is that of log λ for an exact event, and of Λ for an interval's end."""
        (_, log_hazard), (cumulative_gradient, log_hazard_gradient) = evaluate_pointwise(
            likelihood.model,
            set_element(theta, index, values),
            likelihood.constants,
            crossings.time,
            crossings.covariates,
        )
        gradient = np.where(crossings.is_exact[:, None], log_hazard_gradient, cumulative_gradient)
        return log_hazard, gradient[:, index]

    log_hazard_below, slope_below = log_hazard_and_slope(below)
    log_hazard_above, slope_above = log_hazard_and_slope(above)
    _, slope_here = log_hazard_and_slope(np.full_like(below, theta[index]))
    typical_slope = np.nanmean(np.abs(slope_here))
    if not likelihood.is_real[index]:
        # Where a log or a logit hardly matters, any seam would be large beside its slope.
        typical_slope = np.fmax(typical_slope, 0.01)
    finite_below, finite_above = np.isfinite(log_hazard_below), np.isfinite(log_hazard_above)
    finite = finite_below & finite_above
    jumps = (
        crossings.is_exact & finite & (np.abs(log_hazard_above - log_hazard_below) > _NOTICEABLE)
    )
    bends = finite & (np.abs(slope_above - slope_below) > _NOTICEABLE * typical_slope)
    return bool(jumps.any()), bool(bends.any()), bool((finite_below != finite_above).any())
