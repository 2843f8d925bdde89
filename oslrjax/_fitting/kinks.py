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

from .._family.guard import pointwise
from .._family.model import Model
from .._runtime.arrays import Array, in_blocks, varying_like
from .._runtime.compile import compiled
from .newton import Solution
from .problem import Problem

# Up to this many places are all tried. Of more, a spread is, and then those near its best.
_EXHAUSTIVE, _SPREAD = 640, 128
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
    reach = reach if model.domains[index].kind == "real" else jnp.asarray(60.0)

    def search(far: Array, *row: Array) -> Array:
        own = model.piece(theta, constants, *row)

        def halve(_: int, ends: Array) -> Array:
            middle = ends.mean()
            same = jnp.isclose(
                model.piece(jnp.asarray(theta).at[index].set(middle), constants, *row), own, 1e-6
            )
            return jnp.where(same == np.array([True, False]), middle, ends)

        near, beyond = jax.lax.fori_loop(
            0, 72, halve, varying_like(jnp.stack([theta[index], far]), own)
        )
        return jnp.where(beyond != far, near, jnp.nan)

    return jnp.stack(
        [jax.vmap(functools.partial(search, theta[index] + x))(*rows) for x in (-reach, reach)]
    )


@compiled(static=2)
def _crossing_values(*args: Any) -> Array:
    return crossing_values(*args).T


def crossings(problem: Problem, theta: np.ndarray, index: int) -> _Crossings:
    rows = problem.rows
    time, kept = rows.time.value, np.flatnonzero(rows.event)
    if rows.upper is not None:
        within = np.flatnonzero(rows.upper.positive)
        time = np.concatenate([time[kept], time[within], rows.upper.value[within]])
        kept = np.concatenate([kept, within, within])
    else:
        time = time[kept]
    covariates = None if rows.covariates is None else rows.covariates[kept]
    fixed = (problem.model, index, theta, problem.constants, time.max())
    values = in_blocks(
        functools.partial(_crossing_values, *fixed), (time, np.log(time), covariates)
    ).T.ravel()
    found = np.flatnonzero(np.isfinite(values))
    values, first = np.unique(values[found], return_index=True)
    row = found[first] % len(time)
    scale = np.abs(values).mean() if problem.real[index] and len(values) else 1.0
    sides = values[:, None] + MARGIN * (np.abs(values) + scale)[:, None] * [-1, 1]
    own = None if covariates is None else covariates[row]
    return _Crossings(sides, time[row], rows.event[kept][row], own)


def find_kinks(problem: Problem, points: Iterable[np.ndarray], unit: np.ndarray) -> Kinks:
    """What the elements that move cuts do, judged near some points with a finite likelihood."""
    found: tuple[set[int], ...] = (set(), set(), set())
    unit = np.where(np.isin(np.arange(len(unit)), problem.model.cut_elements), 0.0, unit)
    for number, point in enumerate(points):
        # With equal parameters, two pieces would meet smoothly by accident.
        theta = point + 0.01 * unit * np.random.default_rng(number).normal(size=len(unit))
        for index in problem.model.cut_elements:
            own = crossings(problem, theta, index)
            if not len(own.time):
                continue
            some = np.linspace(0, len(own.time) - 1, 128).astype(int)
            sides, time, exact, covariates = jax.tree.map(lambda x: x[some], own)  # noqa: B023
            (before, slopes), (after, later) = (
                pointwise(
                    problem.model, _with(theta, index, x), problem.constants, time, covariates
                )
                for x in sides.T
            )
            finite = np.isfinite(before[1]) & np.isfinite(after[1])
            first, last = (np.where(exact, x[1][:, index], x[0][:, index]) for x in (slopes, later))
            here = pointwise(
                problem.model, np.tile(theta, (128, 1)), problem.constants, time, covariates
            )[1]
            typical = np.nanmean(np.abs(np.where(exact, here[1][:, index], here[0][:, index])))
            signs = (
                exact & finite & (np.abs(after[1] - before[1]) > _NOTICEABLE),
                finite & (np.abs(last - first) > _NOTICEABLE * typical),
                np.isfinite(before[1]) != np.isfinite(after[1]),
            )
            for kind, sign in zip(found, signs, strict=True):
                kind.update([index] if sign.any() else [])
    jumps, bends, edges = map(frozenset, found)
    return Kinks(jumps, bends - jumps, edges - jumps - bends)


def _with(theta: np.ndarray, index: int, values: np.ndarray) -> np.ndarray:
    return np.where(np.arange(len(theta)) == index, np.asarray(values)[..., None], theta)


def climb_pieces(problem: Problem, kinks: Kinks, start: np.ndarray) -> Solution | None:
    """The best fit with the kinked elements held, which are moved one at a time."""
    held, best = problem.holding([*kinks.elements, *np.flatnonzero(problem.held)]), None
    for _ in range(1 if len(kinks.elements) == 1 else 6):
        reached = -np.inf if best is None else best.loglik
        for index in kinks.elements:
            origins = (
                [start] if best is None else [best.theta, np.where(held.held, best.theta, start)]
            )
            found = _scan(held, origins, index, index not in kinks.bends)
            if found is not None and (best is None or found.loglik > best.loglik):
                best = found
        if best is None or best.loglik < reached + 1e-7:
            break
    # A bend in several elements at once, as in a regression, can run across their axes.
    if best is not None and len(kinks.bends) > 1:
        best = _simplex(problem, held, sorted(kinks.bends), best)
    return best


def _scan(held: Problem, origins: list[np.ndarray], index: int, both: bool) -> Solution | None:
    sides = crossings(held, origins[0], index).sides
    places = sides.ravel() if both else sides[:, 0]
    # From each place, a thousand margins further from its cut.
    retreats = ((sides - sides[:, ::-1]) * 500).ravel() if both else np.zeros(len(places))

    @functools.cache
    def fit_at(position: int) -> Solution | None:
        for origin in origins:
            found = held.newton(_with(origin, index, places[position]), 100)
            if found.converged:
                break
        # Next to the last event a piece can shrink to nothing, and its hazard grow without bound.
        aside = _with(found.theta, index, places[position] + retreats[position])
        return found if both is False or abs(held.loglik(aside) - found.loglik) < 1e-3 else None

    def height(position: int) -> float:
        found = fit_at(position)
        return -np.inf if found is None else float(found.loglik)

    step = 1 if len(places) <= _EXHAUSTIVE else len(places) // _SPREAD
    tried = list(range(0, len(places), step))
    while step > 1:
        leaders, around, step = sorted(tried, key=height)[-4:], step, max(1, step // 8)
        near = (range(max(k - around, 0), min(k + around + 1, len(places)), step) for k in leaders)
        tried = sorted({*tried, *(k for some in near for k in some)})
    best = max(tried, key=height, default=None)
    return None if best is None or height(best) == -np.inf else fit_at(best)


def _simplex(problem: Problem, held: Problem, elements: list[int], best: Solution) -> Solution:
    from scipy.optimize import minimize

    scores = problem.row_scores(best.theta)[:, elements]
    errors = np.linalg.pinv(np.linalg.qr(scores, mode="r")).T

    def fit_at(values: np.ndarray) -> Solution:
        theta = best.theta.copy()
        theta[elements] = values
        return held.newton(theta, 30)

    for size in (1.0, 0.1, 0.01):
        own = best.theta[elements]
        options = {"initial_simplex": np.vstack([own, own + size * errors]), "fatol": 1e-8}
        found = minimize(lambda x: -fit_at(x).loglik, own, method="Nelder-Mead", options=options)
        best = max(best, fit_at(found.x), key=lambda solution: float(solution.loglik))
    return best
