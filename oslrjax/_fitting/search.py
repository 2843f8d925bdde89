"""The search for the maximum: several starts, escapes from plateaus, and a rescue."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._errors import InputError
from .diagnosis import Diagnosis, diagnose, is_maximum
from .newton import Solution, squared_units
from .problem import Problem
from .rescue import rescue
from .starts import starting_points

_EXTRA_STARTS = 6
# A variance, on the parameters' common scale, above which the likelihood is far from quadratic.
_WIDE_VALLEY = 0.1


@dataclass(frozen=True)
class Attempt:
    start: np.ndarray
    solution: Solution
    diagnosis: Diagnosis | None  # None if it is no maximum


@dataclass(frozen=True)
class Outcome:
    best: Attempt
    # The highest log-likelihood seen anywhere, converged or not.
    highest: float


def search(problem: Problem, given: np.ndarray) -> Outcome:
    """The best maximum found, or failing that the highest point.

    `given` has starts for the family's own parameters, NaN where there are none.
    """
    coefficients = np.zeros(len(problem.real) - len(given))
    # One or two parameters rarely have several optima; mixtures, with five and more, often do.
    count = 1 if len(given) <= 2 else 4 if len(given) <= 4 else 16
    points = starting_points(problem, np.concatenate([given, coefficients]))
    attempts = _climb_from(problem, points, count)
    if not _settled(attempts):
        if not np.isnan(given).all():
            points = starting_points(problem, np.concatenate([given * np.nan, coefficients]))
        attempts += _climb_from(problem, points, _EXTRA_STARTS)
    if not attempts:
        raise InputError(
            f"{problem.model.declaration.name} gives these data no finite likelihood at any "
            "parameter value that was tried. Its hazard must be above 0 at every event; if it can "
            "be, give a value that works as start={...}."
        )
    if not any(attempt.diagnosis for attempt in attempts):
        attempts += _climb_from(problem, points, _EXTRA_STARTS)
    if not any(attempt.diagnosis for attempt in attempts):
        stalled = max(attempts, key=lambda attempt: float(attempt.solution.loglik))
        attempts.append(_finish(problem, stalled.start, rescue(problem, stalled.solution)))
    far = _climb_from(problem, _along_valley(problem, _best(attempts)), 4) if count > 1 else []
    highest = max(float(attempt.solution.loglik) for attempt in attempts + far)
    # A limit at the valley's end is reported in a note; the regular maximum stays the estimate.
    attempts += [attempt for attempt in far if _settled([attempt])]
    return Outcome(_best(attempts), highest)


def _best(attempts: list[Attempt]) -> Attempt:
    maxima = [attempt for attempt in attempts if attempt.diagnosis] or attempts
    top = max(attempt.solution.loglik for attempt in maxima)
    # Among equal maxima the first wins, so that rounding does not choose between mirror images.
    return next(attempt for attempt in maxima if attempt.solution.loglik >= top - 1e-7)


def _along_valley(problem: Problem, best: Attempt) -> Iterator[np.ndarray]:
    """Starts far out on the least determined direction, where a higher point tends to hide."""
    if best.diagnosis is None or best.diagnosis.involved:
        return
    unit = squared_units(best.solution.information, problem.real, problem.events) ** -0.5
    variances, directions = np.linalg.eigh(best.diagnosis.covariance / np.outer(unit, unit))
    if variances[-1] > _WIDE_VALLEY:
        move = unit * directions[:, -1] * min(np.sqrt(variances[-1]), 2.0)
        yield from (best.solution.theta + steps * move for steps in (3, -3, 7, -7))


def _settled(attempts: list[Attempt]) -> bool:
    """Whether the highest point is a maximum at which every parameter matters."""
    top = max((attempt.solution.loglik for attempt in attempts), default=0.0)
    return any(
        attempt.diagnosis and not attempt.diagnosis.involved
        for attempt in attempts
        if attempt.solution.loglik >= top - 1e-7
    )


def _climb_from(problem: Problem, points: Iterator[np.ndarray], count: int) -> list[Attempt]:
    ends = [(problem.newton(start), np.asarray(start)) for start in itertools.islice(points, count)]
    return [_finish(problem, start, end) for end, start in ends if not np.isnan(start).any()]


def _finish(problem: Problem, start: np.ndarray, solution: Solution) -> Attempt:
    for _ in range(len(start) + 2):
        if not is_maximum(problem, solution):
            break
        diagnosis = diagnose(problem, solution)
        if diagnosis.escape is None:
            return Attempt(start, solution, diagnosis)
        solution = problem.newton(diagnosis.escape)
    return Attempt(start, solution, None)
