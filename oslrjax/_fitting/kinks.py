"""Likelihoods that jump or bend where a parameter moves a cut across a patient's time.

Newton steps see neither. So those parameters are held at each such place in turn, while the
others are fitted.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._models import Model, evaluate_pointwise
from .._optimize import Solution, at_slots, is_clear, repeat, select
from .._runtime import Array, apply_in_blocks, compile_kernel, mark_varying_like, namespace
from .likelihoods import Likelihoods
from .problem import Problem

# Up to this many places are all tried. Of more, a spread is, and then those near its best.
_EXHAUSTIVE, _SPREAD, _FINALISTS, _LEADERS = 640, 128, 16, 4
MARGIN = 1e-11
# A smaller step in the hazard or its slope is the seam of a numerical method, not a kink.
_NOTICEABLE = 1e-3


class Kinks(NamedTuple):
    """Elements of theta, by what they do to the log-likelihood."""

    jumps: frozenset[int] = frozenset()
    bends: frozenset[int] = frozenset()
    # It ends there, as at the first event for a guarantee time.
    edges: frozenset[int] = frozenset()

    @property
    def elements(self) -> list[int]:
        return sorted(self.jumps | self.bends | self.edges)

    def mask(self, size: int) -> np.ndarray:
        return np.array([index in self.elements for index in range(size)])


class _Crossings(NamedTuple):
    """The values of one element just either side of where a row changes its piece."""

    sides: np.ndarray
    time: np.ndarray
    exact: np.ndarray
    covariates: np.ndarray | None


def crossing_values(
    model: Model, index: int, theta: Array, constants: Array, last: Array, rows: Any
) -> Array:
    """The nearest lower and higher value of one element that moves each row to another piece.

    They are NaN where there is none. `last` is the longest time.
    """
    # A real parameter may be a time or its log; any other is on a log scale.
    reach = 4 * (jnp.abs(theta[index]) + last + jnp.abs(jnp.log(last)) + 10)
    reach = reach if model.domains[index].kind == "real" else jnp.asarray(60.0, theta.dtype)

    def search(far: Array, *row: Array) -> Array:
        own = model.piece(theta, constants, *row)

        def halve(_: int, ends: Array) -> Array:
            middle = ends.mean()
            same = jnp.isclose(
                model.piece(jnp.asarray(theta).at[index].set(middle), constants, *row), own, 1e-6
            )
            return jnp.where(same == np.array([True, False]), middle, ends)

        near, beyond = jax.lax.fori_loop(
            0, 72, halve, mark_varying_like(jnp.stack([theta[index], far]), own)
        )
        return jnp.where(beyond != far, near, jnp.nan)

    return jnp.stack(
        [jax.vmap(functools.partial(search, theta[index] + x))(*rows) for x in (-reach, reach)]
    )


@compile_kernel(static=2)
def _crossing_values(*args: Any) -> Array:
    return crossing_values(*args).T


def crossing_table(problem: Problem, theta: np.ndarray, index: int) -> tuple[np.ndarray, ...]:
    """`crossing_values` end to end, with the times that they belong to and those times' rows."""
    rows = problem.rows
    time, kept = rows.times.value, np.flatnonzero(rows.event)
    if rows.upper_times is not None:
        within = np.flatnonzero(rows.upper_times.positive)
        time = np.concatenate([time[kept], time[within], rows.upper_times.value[within]])
        kept = np.concatenate([kept, within, within])
    else:
        time = time[kept]
    covariates = None if rows.covariates is None else rows.covariates[kept]
    fixed = (problem.model, index, theta, problem.constants, time.max())
    values = apply_in_blocks(
        functools.partial(_crossing_values, *fixed), (time, np.log(time), covariates)
    ).T.ravel()
    return values, time, kept


def _sides(values: Array, real: bool) -> Array:
    """Just below and above each of a cohort's crossings."""
    xp = namespace(values)
    finite, size = xp.isfinite(values), xp.abs(values)
    total, count = (x.sum(axis=-1, keepdims=True) for x in (xp.where(finite, size, 0.0), finite))
    margin = max(MARGIN, 64 * float(np.finfo(values.dtype).eps))
    margin *= size + (total / xp.maximum(count, 1) if real else 1.0)
    return xp.stack([values - margin, values + margin], axis=-1)


def crossings(problem: Problem, theta: np.ndarray, index: int) -> _Crossings:
    rows, (values, time, kept) = problem.rows, crossing_table(problem, theta, index)
    found = np.flatnonzero(np.isfinite(values))
    values, first = np.unique(values[found], return_index=True)
    row = found[first] % len(time)
    own = None if rows.covariates is None else rows.covariates[kept][row]
    return _Crossings(_sides(values, problem.real[index]), time[row], rows.event[kept][row], own)


def kinks_near(problem: Problem, starts: np.ndarray) -> Kinks:
    """`find_kinks` at these starts, and where short climbs from them end."""
    if not problem.model.breakpoint_elements:
        return Kinks()
    seen = [problem.newton(start, limit) for limit in (1, 30) for start in starts]
    if not (seen := [at for at in seen if at.loglik > -np.inf]):
        return Kinks()
    return find_kinks(problem, [at.theta for at in seen], problem.units(seen[-1]))


def find_kinks(problem: Problem, points: Iterable[np.ndarray], unit: np.ndarray) -> Kinks:
    """What the elements that move cuts do, judged near some points with a finite likelihood."""
    found: tuple[set[int], ...] = (set(), set(), set())
    unit = np.where(np.isin(np.arange(len(unit)), problem.model.breakpoint_elements), 0.0, unit)
    for number, point in enumerate(points):
        # With equal parameters, two pieces would meet smoothly by accident.
        theta = point + 0.01 * unit * np.random.default_rng(number).normal(size=len(unit))
        for index in problem.model.breakpoint_elements:
            own = crossings(problem, theta, index)
            if not len(own.time):
                continue
            some = np.linspace(0, len(own.time) - 1, 128).astype(int)
            sides, time, exact, covariates = jax.tree.map(lambda x: x[some], own)  # noqa: B023
            (before, slopes), (after, later) = (
                evaluate_pointwise(
                    problem.model, _with(theta, index, x), problem.constants, time, covariates
                )
                for x in sides.T
            )
            finite = np.isfinite(before[1]) & np.isfinite(after[1])
            first, last = (np.where(exact, x[1][:, index], x[0][:, index]) for x in (slopes, later))
            here = evaluate_pointwise(
                problem.model, np.tile(theta, (128, 1)), problem.constants, time, covariates
            )[1]
            typical = np.nanmean(np.abs(np.where(exact, here[1][:, index], here[0][:, index])))
            # Where a log or a logit hardly matters, any seam would be large beside its slope.
            typical = typical if problem.real[index] else np.fmax(typical, 0.01)
            signs = (
                exact & finite & (np.abs(after[1] - before[1]) > _NOTICEABLE),
                finite & (np.abs(last - first) > _NOTICEABLE * typical),
                np.isfinite(before[1]) != np.isfinite(after[1]),
            )
            for kind, sign in zip(found, signs, strict=True):
                kind.update([index] if sign.any() else [])
    jumps, bends, edges = map(frozenset, found)
    return Kinks(jumps, bends - jumps, edges - jumps - bends)


def _with(theta: Array, index: int, values: Array) -> Array:
    return namespace(values).where(np.arange(theta.shape[-1]) == index, values[..., None], theta)


class _Best(NamedTuple):
    loglik: Array
    theta: Array
    # Whether the other parameters are clear of their limits, so that they can be started from.
    clear: Array


def climb_pieces(
    cohorts: Likelihoods, kinks: Kinks, starts: Array, wanted: Array, held: np.ndarray
) -> Array:
    """From each start, the best fit with the kinked elements held, which are moved one at a time.

    It is NaN if there is none. Any elements that are `held` already stay so.
    """
    xp, held = namespace(wanted), held | kinks.mask(len(held))
    cycles = 1 if len(kinks.elements) == 1 else 6

    def from_start(start: Array) -> Array:
        def cycle(state: tuple[_Best, Array, Array]) -> tuple[_Best, Array, Array]:
            best, going, turn = state
            for index in kinks.elements:
                origin = xp.where(held | best.clear[:, None], best.theta, start)
                found = _scan(cohorts, origin, going, held, index, index not in kinks.bends)
                best = select(found.loglik > best.loglik, found, best)
            return best, (best.loglik > state[0].loglik + 1e-7) & (turn + 1 < cycles), turn + 1

        nowhere = _Best(xp.full_like(start[:, 0], -np.inf), start, xp.zeros_like(wanted))
        initial = nowhere, wanted & xp.isfinite(start).all(axis=1), xp.zeros((), np.int32)
        best = repeat(lambda state: state[1], cycle, initial, cohorts.events + start[:, 0])[0]
        theta = xp.where(best.loglik[:, None] > -np.inf, best.theta, np.nan)
        # A bend in several elements at once, as in a regression, can run across their axes.
        if len(kinks.bends) > 1 and cohorts.simplex and best.loglik[0] > -np.inf:
            return cohorts.simplex(held, sorted(kinks.bends), theta[0])[None]
        return theta

    starts = starts.swapaxes(0, 1)
    ends = np.stack([*map(from_start, starts)]) if xp is np else jax.lax.map(from_start, starts)
    return ends.swapaxes(0, 1)


def _scan(
    cohorts: Likelihoods, origin: Array, wanted: Array, held: np.ndarray, index: int, both: bool
) -> _Best:
    """The best fit with one element beside a crossing: on `both` sides, or else below it."""
    xp = namespace(wanted)
    values = xp.sort(cohorts.crossings(origin, wanted, index), axis=1)
    values = xp.sort(xp.where(xp.diff(values, prepend=-np.inf) > 0, values, np.nan), axis=1)
    sides = _sides(values, cohorts.real[index])
    places = sides.reshape(len(sides), -1) if both else sides[..., 0]
    count = xp.isfinite(places).sum(axis=1, keepdims=True).astype(np.int32)
    slots = np.arange(min(places.shape[1], _EXHAUSTIVE), dtype=np.int32)
    double = places.dtype == np.float64

    def level(state: tuple[_Best, Array, Array, Array]) -> tuple[_Best, Array, Array, Array]:
        leaders, leading, positions, step = state
        some = wanted[:, None] & (step > 0) & (positions >= 0) & (positions < count)
        positions = xp.where(some, positions, 0)
        starts = _with(origin[:, None], index, at_slots(places, positions))
        holds = np.broadcast_to(held, starts.shape[1:])
        if xp is np and len(slots) > _FINALISTS:
            # Rough climbs show which places are worth finishing. A trace would compile both.
            rough = cohorts.climb(starts, some, holds, 100, 1e-3)
            best = np.argsort(-rough.loglik, axis=1, stable=True)[:, :_FINALISTS]
            starts, some, positions = at_slots(
                (rough.theta, rough.loglik > -np.inf, positions), best
            )
        ends, place = (
            cohorts.climb(starts, some, holds[: some.shape[1]], 100),
            at_slots(places, positions),
        )
        heights = ends.loglik
        if both:
            # Next to the last event a piece can shrink to nothing, and its hazard grow without
            # bound. A little further from the cut, the likelihood then has changed.
            retreat = (place - at_slots(places, positions ^ 1)) * (500 if double else 5)
            aside = cohorts.heights(_with(ends.theta, index, place + retreat), heights > -np.inf)
            heights = xp.where(
                xp.abs(aside - heights) < (1e-3 if double else 0.1), heights, -np.inf
            )
        new = _Best(heights, ends.theta, is_clear(cohorts, ends)), positions
        tried = jax.tree.map(lambda *x: xp.concatenate(x, axis=1), (leaders, leading), new)
        order = xp.argsort(-tried[0].loglik, axis=1, stable=True)
        leaders, leading = at_slots(tried, order[:, :_LEADERS])
        step = xp.where(step > 1, (step + 7) // 8, 0)
        near = leading[:, slots // 17 % _LEADERS] + step * (slots % 17 - 8)
        fresh = (slots < 17 * _LEADERS) & (near[..., None] != leading[:, None]).all(axis=-1)
        near = xp.sort(xp.where(fresh, near, -1), axis=1)
        return leaders, leading, xp.where(xp.diff(near, prepend=-1) > 0, near, -1), step

    step = xp.where(count <= _EXHAUSTIVE, 1, count // _SPREAD)
    lowest = xp.full((len(origin), _LEADERS), -np.inf, origin.dtype)
    nobody = _Best(lowest, xp.repeat(origin[:, None], _LEADERS, axis=1), lowest > 0)
    initial = nobody, xp.zeros(lowest.shape, np.int32), step * slots, step
    leaders = repeat(lambda state: state[3] > 0, level, initial, places)[0]
    return _Best(*(own[:, 0] for own in leaders))


def simplex(problem: Problem, held: np.ndarray, elements: list[int], theta: Array) -> Array:
    from scipy.optimize import minimize

    best = problem.newton(theta, 30, held)
    scores = problem.row_scores(best.theta)[:, elements]
    errors = np.linalg.pinv(np.linalg.qr(scores, mode="r")).T

    def fit_at(values: np.ndarray) -> Solution:
        theta = best.theta.copy()
        theta[elements] = values
        return problem.newton(theta, 30, held)

    for size in (1.0, 0.1, 0.01):
        own = best.theta[elements]
        options = {"initial_simplex": np.vstack([own, own + size * errors]), "fatol": 1e-8}
        found = minimize(lambda x: -fit_at(x).loglik, own, method="Nelder-Mead", options=options)
        best = max(best, fit_at(found.x), key=lambda solution: float(solution.loglik))
    return best.theta
