"""The search for the maximum: several starts, escapes from plateaus, and a rescue."""

import dataclasses
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._base.errors import InputError
from .._family.soundness import defect_within
from .data import event_times
from .diagnosis import Diagnosis, along_valley, diagnose, is_maximum
from .kinks import Kinks, climb_pieces, find_kinks
from .newton import Solution
from .problem import Problem
from .rescue import rescue
from .starts import EXTRA_STARTS, start_count, starting_points


@dataclass(frozen=True)
class Attempt:
    start: np.ndarray
    solution: Solution
    diagnosis: Diagnosis | None  # None if it is no maximum
    defect: str | None  # why it is no survival curve, if it is not


@dataclass(frozen=True)
class Outcome:
    best: Attempt
    # The highest log-likelihood of any valid curve, converged or not, and the highest point of all.
    highest: float
    top: Attempt


def search(problem: Problem, given: np.ndarray) -> Outcome:
    """The best maximum found, or failing that the highest point.

    `given` has starts for the family's own parameters, NaN where there are none.
    """
    coefficients = np.zeros(len(problem.real) - len(given))
    count = start_count(len(given))
    points = starting_points(problem, np.concatenate([given, coefficients]))
    attempts = _climb_from(problem, points, count)
    if not _settled(attempts):
        if not np.isnan(given).all():
            points = starting_points(problem, np.concatenate([given * np.nan, coefficients]))
        attempts += _climb_from(problem, points, EXTRA_STARTS)
    if not attempts:
        raise InputError(
            f"{problem.model.declaration.name} gives these data no finite likelihood at any "
            "parameter value that was tried. Its hazard must be above 0 at every event; if it can "
            "be, give a value that works as start={...}."
        )
    if problem.model.cut_elements and (pieces := _across_pieces(problem, attempts)):
        return _outcome(pieces, [])
    if not any(attempt.diagnosis and not attempt.defect for attempt in attempts):
        attempts += _climb_from(problem, points, EXTRA_STARTS)
    if not any(attempt.diagnosis for attempt in attempts):
        stalled = max(attempts, key=_height)
        attempts.append(_finish(problem, stalled.start, rescue(problem, stalled.solution)))
    far = _climb_from(problem, _along_valley(problem, _best(attempts)), 4) if count > 1 else []
    # A limit at the valley's end is reported in a note; the regular maximum stays the estimate.
    return _outcome(attempts + [attempt for attempt in far if _settled([attempt])], far)


def _height(attempt: Attempt) -> float:
    return float(attempt.solution.loglik)


def _outcome(attempts: list[Attempt], others: list[Attempt]) -> Outcome:
    seen = attempts + others
    highest = max((_height(attempt) for attempt in seen if not attempt.defect), default=-np.inf)
    maxima = [attempt for attempt in seen if attempt.diagnosis]
    return Outcome(_best(attempts), highest, max(maxima or seen, key=_height))


def _best(attempts: list[Attempt]) -> Attempt:
    maxima = [attempt for attempt in attempts if attempt.diagnosis]
    maxima = [attempt for attempt in maxima if not attempt.defect] or maxima or attempts
    top = max(map(_height, maxima))
    # Among equal maxima the first wins, so that rounding does not choose between mirror images.
    return next(attempt for attempt in maxima if _height(attempt) >= top - 1e-7)


def _across_pieces(problem: Problem, attempts: list[Attempt]) -> list[Attempt]:
    """The attempts that count if the likelihood has kinks, and none if it has not."""
    ranked = sorted((a for a in attempts if _height(a) > -np.inf), key=_height, reverse=True)
    starts = [problem.newton(attempt.start, 1) for attempt in ranked[:2]]
    seen = starts + [attempt.solution for attempt in ranked[:2]]
    kinks = (
        find_kinks(problem, [at.theta for at in seen], problem.units(seen[-1])) if seen else Kinks()
    )
    if not kinks.elements:
        return []
    held, found = problem.holding(kinks.elements), []
    for start in starts[: len(kinks.elements)]:
        if (best := climb_pieces(problem, kinks, start.theta)) is not None:
            found.append(_among_kinks(problem, kinks, _finish(held, start.theta, best)))
            ranked.append(_finish(problem, start.theta, problem.newton(best.theta)))
    # A maximum can also lie inside a piece, where it is regular if the likelihood only ends.
    inside = [attempt for attempt in ranked if attempt.diagnosis]
    if kinks.jumps or kinks.bends:
        held = problem.holding(kinks.jumps | kinks.bends)
        ends = [(a.start, held.newton(a.solution.theta)) for a in inside if _settled([a])]
        own = kinks._replace(edges=frozenset())
        inside = [_among_kinks(problem, own, _finish(held, *end)) for end in ends]
    return [attempt for attempt in inside + found if attempt.diagnosis] or ranked


def _among_kinks(problem: Problem, kinks: Kinks, attempt: Attempt) -> Attempt:
    """The attempt with the covariance that is right where second derivatives are not.

    A cut in the hazard is found at the rate n and not √n, so it counts as known. Across bends the
    information is the outer product of the scores, as the Hessian misses what happens at each.
    """
    if attempt.diagnosis is None:
        return attempt
    diagnosis = dataclasses.replace(
        attempt.diagnosis,
        jumps=tuple(sorted(kinks.jumps | kinks.edges)),
        bends=tuple(sorted(kinks.bends)),
    )
    covariance, information = diagnosis.covariance, attempt.solution.information
    free = ~np.isin(np.arange(len(covariance)), [*diagnosis.jumps, *diagnosis.inert])
    if kinks.bends:
        scores = np.where(free, problem.row_scores(attempt.solution.theta), 0.0)
        information = scores.T @ scores
        scale = np.where(information.diagonal() > 0, information.diagonal(), 1.0) ** -0.5
        scales = np.outer(scale, scale)
        covariance = np.linalg.pinv(information * scales, 1e-11, hermitian=True) * scales
    return dataclasses.replace(
        attempt,
        solution=attempt.solution._replace(information=information),
        diagnosis=dataclasses.replace(diagnosis, covariance=covariance * np.outer(free, free)),
    )


def _along_valley(problem: Problem, best: Attempt) -> Iterator[np.ndarray]:
    if best.diagnosis is None or best.diagnosis.involved:
        return
    starts, wide = along_valley(problem, best.solution, best.diagnosis.covariance)
    yield from starts if wide else ()


def _settled(attempts: list[Attempt]) -> bool:
    """Whether the highest point is a valid curve and a maximum at which every parameter matters."""
    top = max((attempt.solution.loglik for attempt in attempts), default=0.0)
    return any(
        attempt.diagnosis and not attempt.diagnosis.involved and not attempt.defect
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
        shape = diagnose(problem, solution, np.array(True))
        if np.isnan(shape.escape).any():
            return Attempt(start, solution, Diagnosis.of(shape), _defect(problem, solution))
        solution = problem.newton(shape.escape)
    return Attempt(start, solution, None, _defect(problem, solution))


def _defect(problem: Problem, at: Solution) -> str | None:
    if problem.model.declaration.always_rises or not np.isfinite(at.loglik):
        return None
    return defect_within(
        problem.curve(at.theta), event_times(problem.rows), problem.rows.covariates
    )
