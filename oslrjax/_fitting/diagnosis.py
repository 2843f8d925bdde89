"""What kind of point the optimiser stopped at, and the covariance that is right for it."""

from dataclasses import dataclass

import numpy as np

from .newton import Solution
from .problem import Problem

# Running off to a limit takes about one evaluation for each factor e.
_FEW_EVALUATIONS = 12
_LADDER = (1, 2, 4, 7, 10, 14, 18, 22, 26, 30, 35, 40, 50, 70)


@dataclass(frozen=True)
class Diagnosis:
    covariance: np.ndarray
    # Row by row, moves in theta that change the likelihood by nothing; padded with zero rows.
    undetermined: np.ndarray
    # Parameters that no longer matter, by index: −1 or 1 for the limit they ran to, or 0.
    inert: dict[int, int]
    # Sets of parameters that matter only in combination.
    ridges: list[tuple[int, ...]]
    # A higher point, if this one is only a plateau.
    escape: np.ndarray | None
    # Parameters in which the likelihood jumps or ends, and those in which it only bends.
    jumps: tuple[int, ...] = ()
    bends: tuple[int, ...] = ()

    @property
    def involved(self) -> list[int]:
        return sorted({*self.inert, *self.jumps, *(i for ridge in self.ridges for i in ridge)})


def _scaled(problem: Problem, at: Solution) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Units that put the parameters on a common scale, and the score and information in them."""
    unit = problem.units(at)
    return unit, at.score * unit, at.information * np.outer(unit, unit)


def is_maximum(problem: Problem, at: Solution) -> bool:
    """Whether no direction promises a rise that matters, allowing for flat ones."""
    # A curve this close to a spike has a curvature whose rounding error hides any further rise.
    if (~problem.real & (at.information.diagonal() > 1e12 * problem.events)).any():
        return False
    if at.converged:
        return True
    _, score, information = _scaled(problem, at)
    if not np.isfinite(at.loglik + information.sum()):
        return False
    ridge = 1e-10 * np.maximum(np.abs(information.diagonal()), problem.events)
    try:
        root = np.linalg.cholesky(information + np.diag(ridge))
    except np.linalg.LinAlgError:
        return False
    return bool(np.sum(np.linalg.solve(root, score) ** 2) < _negligible(problem))


def _negligible(problem: Problem) -> float:
    """A change in the log-likelihood that is of no consequence."""
    return 1e-6 * min(1.0, problem.events) + 1e-11 * problem.events


def diagnose(problem: Problem, at: Solution) -> Diagnosis:
    unit, score, information = _scaled(problem, at)
    size, floor = len(unit), 1e-9 * problem.events

    def is_flat(curvature: np.ndarray, slope: np.ndarray) -> np.ndarray:
        # Towards a limit, slope and curvature vanish together and the Newton step stays long.
        return (curvature < floor) | (np.abs(slope) > 0.05 * curvature)

    flat = is_flat(information.diagonal(), score)
    probed = flat | (problem.real & ~problem.held & (at.evaluations > _FEW_EVALUATIONS))
    inert, escape, moves = {}, None, []
    for index in np.flatnonzero(probed).tolist():
        move = np.zeros(size)
        if flat[index]:
            move[index] = unit[index]
            side, higher = _probe(problem, at, move, _LADDER)
        else:
            # A real parameter has no scale to call flat by. One standard error should cost 0.5.
            move[index] = at.information[index, index] ** -0.5
            side, higher = _probe(problem, at, move, (1,))
            move[index] = min(move[index], abs(at.theta[index]) or np.inf)
        escape = escape if higher is None else higher
        if flat[index] or side is not None:
            inert[index] = side or 0
            moves.append(move)

    active = np.array([index for index in range(size) if index not in inert], dtype=int)
    curvatures, vectors = np.linalg.eigh(information[active][:, active])
    null = is_flat(curvatures, score[active] @ vectors)
    null |= curvatures < 1e-14 * curvatures.max(initial=0.0)
    directions = np.zeros((size, len(active)))
    directions[active] = vectors * unit[active, None]
    for weak in np.flatnonzero(~null & (curvatures < 1e-4 * problem.events)):
        null[weak] = _is_curved_ridge(problem, at, directions[:, weak] / np.sqrt(curvatures[weak]))
    covariance = directions[:, ~null] / curvatures[~null] @ directions[:, ~null].T
    undetermined = np.zeros((size, size))
    ridges = []
    if null.any():
        moves.extend(directions[:, null].T)
        shares = np.sum(vectors[:, null] ** 2, axis=1)
        ridges.append(tuple(active[shares > 1e-6].tolist()))
    for row, move in enumerate(moves):
        undetermined[row] = move
    return Diagnosis(covariance, undetermined, inert, ridges, escape)


def _is_curved_ridge(problem: Problem, at: Solution, standard_error: np.ndarray) -> bool:
    """Whether a direction's curvature is no guide, as on a level ridge that bends away from it.

    At a real maximum, 0.003 standard errors cost 4.5e-6; leaving such a ridge costs far more.
    """
    sides = (problem.loglik(at.theta + step * standard_error) for step in (-0.003, 0.003))
    return bool(min(sides) < at.loglik - 1e-3 - _negligible(problem))


def _probe(
    problem: Problem, at: Solution, move: np.ndarray, ladder: tuple[int, ...]
) -> tuple[int | None, np.ndarray | None]:
    """The side on which the likelihood stays level (0 for both), and any higher point found."""
    tolerance = 10 * _negligible(problem)
    level, best, higher = [], at.loglik + tolerance, None
    for side in (-1, 1):
        changes = []
        for distance in ladder:
            theta = at.theta + side * distance * move
            loglik = problem.loglik(theta)
            if loglik > best:
                best, higher = loglik, theta
            changes.append(loglik - at.loglik)
            if np.isfinite(loglik) and loglik < at.loglik - 1:
                break
        # Far out on the level side the function may overflow, which says nothing.
        finite = [change for change in changes if np.isfinite(change)]
        if len(ladder) == 1 and not finite:
            finite = [problem.loglik(at.theta + side * np.abs(at.theta) * (move != 0)) - at.loglik]
            finite = finite if np.all(side * at.theta[move != 0] > 0) else []
        if finite and min(finite) > -tolerance:
            level.append(side)
    return (sum(level) if level else None), higher
