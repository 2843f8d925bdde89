"""The search for one cohort, with what its notes need to know and a rescue if it fails."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._models import SOME_PATIENTS, find_curve_defect
from .._optimize import MAX_EVALUATIONS, Diagnosis, Solution, stops
from .._util import InputError
from .data import event_times
from .kinks import Kinks, crossing_table, kinks_near, simplex
from .policy import Found, Reason, search_all
from .problem import Problem
from .rescue import rescue
from .starts import EXTRA_STARTS, Starts, starts_for_one


@dataclass(frozen=True)
class Attempt:
    start: np.ndarray
    solution: Solution
    diagnosis: Diagnosis | None  # None if it is no maximum
    defect: str | None  # why it is no survival curve, if it is not


@dataclass(frozen=True)
class Outcome:
    best: Attempt
    # The highest log-likelihood of any valid curve, converged or not, and the highest maximum.
    highest: float
    top: Attempt
    reason: Reason


class Single:
    """A `Problem` as a batch of one cohort. It remembers its free climbs."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.model, self.real = problem, problem.model, problem.real
        self.events = np.array([problem.events], float)
        self.simplex = functools.partial(simplex, problem)
        self.climbs: list[tuple[np.ndarray, Solution]] = []
        self._defects: dict[bytes, str | None] = {}

    def climb(
        self,
        starts: np.ndarray,
        wanted: np.ndarray,
        held: np.ndarray | None = None,
        limit: int = MAX_EVALUATIONS,
        tolerance: float = 0.0,
    ) -> Solution:
        (slots, size), far = starts.shape[1:], np.full(wanted.shape, np.inf)
        flat = np.zeros((1, slots, size, size))
        ends = Solution(
            *(starts.copy(), -far, np.zeros(starts.shape), flat, far < 0),
            *(np.zeros(wanted.shape, np.int32), far.copy(), far),
        )
        for slot in np.flatnonzero(wanted):
            own = None if held is None or not held[slot].any() else held[slot]
            end = self.problem.newton(starts[0, slot], limit, own, tolerance)
            for column, value in zip(jax.tree.leaves(ends), end, strict=True):
                column[0, slot] = value
            if own is None:
                self.climbs.append((starts[0, slot], end))
        return ends

    def heights(self, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        found = np.full(wanted.shape, -np.inf)
        found[wanted] = [self.problem.loglik(point) for point in points[wanted]]
        return found

    def defect(self, theta: np.ndarray) -> str | None:
        if not self.model.declaration.always_rises and theta.tobytes() not in self._defects:
            rows, curve = self.problem.rows, self.problem.curve(theta)
            self._defects[theta.tobytes()] = find_curve_defect(
                curve, event_times(rows), rows.covariates
            )
        return self._defects.get(theta.tobytes())

    def defects(self, theta: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        defect = (self.defect(theta[0]) if wanted[0] else None) or ""
        falls = defect.startswith("decreases") or SOME_PATIENTS in defect
        return np.array([falls]), np.array([bool(defect) and not falls])

    def crossings(self, theta: np.ndarray, wanted: np.ndarray, index: int) -> np.ndarray:
        return crossing_table(self.problem, theta[0], index)[0][None]

    def outer_scores(self, theta: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        scores = self.problem.row_scores(theta[0])
        return (scores.T @ scores)[None]


def search(problem: Problem, given: np.ndarray) -> Outcome:
    """The best maximum found, or failing that the highest point.

    `given` has starts for the family's own parameters, NaN where there are none.
    """
    problem.solved = problem.model.summed
    outcome = _search(problem, given)
    if problem.solved.uses_running_sum and not problem.sums_well(outcome.best.solution.theta):
        problem.solved = problem.model
        return _search(problem, given)
    return outcome


def _search(problem: Problem, given: np.ndarray) -> Outcome:
    single, starts, everyone = Single(problem), starts_for_one(problem, given), np.ones(1, bool)
    if np.isnan(starts.first).any():
        starts = starts._replace(first=starts.later()[:, : starts.first.shape[1]])
    if np.isnan(starts.first).any():
        raise InputError(
            f"{problem.model.declaration.name} gives these data no finite likelihood at any "
            "parameter value that was tried. Its hazard must be above 0 at every event; if it can "
            "be, give a value that works as start={...}."
        )
    kinks = kinks_near(problem, starts.first[0, :2])
    found = search_all(single, starts, everyone, kinks)[0]
    if found.reason[0] >= Reason.NO_MAXIMUM and not kinks.elements:
        start, stalled = max(single.climbs, key=_height)
        none = np.full((1, 2 * EXTRA_STARTS, len(start)), np.nan)
        again = Starts(rescue(problem, stalled).theta[None, None], lambda: none)
        single.climbs.append((start, problem.newton(again.first[0, 0], 1)))
        rescued = search_all(single, again, everyone, kinks)[0]._replace(start=start[None])
        found = rescued if rescued.reason[0] < found.reason[0] else found
    return _outcome(single, _first(found), kinks)


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda own: own[0], tree)


def _height(climb: tuple[np.ndarray, Solution]) -> float:
    return float(climb[1].loglik)


def _outcome(single: Single, found: Found, kinks: Kinks) -> Outcome:
    reason, climbs = Reason(int(found.reason)), sorted(single.climbs, key=_height, reverse=True)
    if reason >= Reason.NO_MAXIMUM:
        best = Attempt(*climbs[0], None, None)
        return Outcome(best, _height(climbs[0]), best, reason)
    jumps, bends = tuple(np.flatnonzero(found.held).tolist()), tuple(sorted(kinks.bends))
    diagnosis = dataclasses.replace(Diagnosis.of(found.shape), jumps=jumps, bends=bends)
    top = best = Attempt(found.start, found.at, diagnosis, single.defect(found.at.theta))
    highest = float(found.at.loglik)
    # Between kinks a free climb can run into a piece that shrinks to nothing.
    for start, end in () if kinks.elements else climbs:
        if end.loglik < highest + 1e-4:
            break
        if not (defect := single.defect(end.theta)):
            highest = float(end.loglik)
        elif top is best and stops(single, jax.tree.map(lambda x: x[None], end))[0][0]:
            top = Attempt(start, end, None, defect)
    return Outcome(best, highest, top, reason)
