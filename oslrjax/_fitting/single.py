"""The search for one cohort's maximum, as `oj.fit` makes it.

`maximise_likelihood` chooses starts (`starts.py`), looks for breakpoints (`breakpoints.py`) and
runs the search that all fits share (`search.py`). Its result holds what `diagnostics.py` puts in
words. A single fit also has two last resorts that a batch lacks: L-BFGS where Newton's method
stalls, and a simplex search where the likelihood bends in several parameters at once.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from .._models import ROUNDING_BELOW_ZERO, SOME_PATIENTS, find_curve_defect
from .._optimize import (
    EXTRA_STARTS,
    MAX_EVALUATIONS,
    Optimum,
    Solution,
    Starts,
    check_stationarity,
    is_degenerate,
    is_noisy,
    measure_sharpness,
    no_solution,
    tree_index,
)
from .._util import InputError, option
from .breakpoints import Breakpoints, find_breakpoints_near, find_crossings
from .data import event_times
from .likelihood import CohortLikelihood
from .search import Polish, Reason, search_cohorts
from .starts import choose_single_starts

# A rise in the log-likelihood, for a unit of a parameter, that is worth telling the user of.
_NOTICEABLE_SLOPE = 0.01


@dataclass(frozen=True, kw_only=True)
class Diagnosis:
    """The kind of maximum that one cohort has. Parameters are given by their index in θ.

    Attributes:
        covariance: Over the directions that the data determine.
        undetermined: The other directions, one in each row, and then rows of zeros.
        unidentified: For each parameter that does not matter, −1 or 1 for the limit that it ran
            to, or else 0.
        ridge: The parameters that matter only in combination.
        jumps: Those at which the likelihood jumps or ends.
        bends: Those in which it only bends.
        cut_short: Those that overflow or rounding stopped while the likelihood still rose.
    """

    covariance: np.ndarray
    undetermined: np.ndarray
    unidentified: dict[int, int]
    ridge: tuple[int, ...]
    jumps: tuple[int, ...]
    bends: tuple[int, ...]
    cut_short: tuple[int, ...]

    @property
    def involved(self) -> list[int]:
        """The parameters that have no standard error."""
        return sorted({*self.unidentified, *self.jumps, *self.ridge})


@dataclass(frozen=True, kw_only=True)
class Attempt:
    """A start and the solution that it led to.

    Attributes:
        diagnosis: None if it is no maximum, or was not diagnosed.
        defect: Why it is no survival curve, if it is not.
    """

    start: np.ndarray
    solution: Solution
    diagnosis: Diagnosis | None = None
    defect: str | None = None


@dataclass(frozen=True, kw_only=True)
class SearchResult:
    """The best maximum or, failing that, the highest point; and what was seen above it.

    Attributes:
        highest_loglik: Of any valid curve, whether or not it is a maximum.
        higher_defective: The highest maximum above `best` that is no survival curve, if any.
    """

    best: Attempt
    reason: Reason
    highest_loglik: float
    higher_defective: Attempt | None = None


class _Run(NamedTuple):
    start: np.ndarray
    solution: Solution


class SingleCohort:
    """A `CohortLikelihood` as the `Likelihoods` of one cohort. It keeps its unconstrained runs."""

    def __init__(self, likelihood: CohortLikelihood) -> None:
        self.likelihood = likelihood
        self.is_real = likelihood.is_real
        self.sample_size = np.array([likelihood.events])
        self.runs: list[_Run] = []
        self._defects: dict[bytes, str | None] = {}

    def maximise(
        self,
        starts: np.ndarray,
        wanted: np.ndarray,
        fixed: np.ndarray | None = None,
        max_evaluations: int = MAX_EVALUATIONS,
        tolerance: float = 0.0,
    ) -> Solution:
        solutions = no_solution(starts.copy())
        for column in np.flatnonzero(wanted):
            start = starts[0, column]
            mask = fixed[0, column] if fixed is not None and fixed[0, column].any() else None
            solution = self.likelihood.newton(start, max_evaluations, mask, tolerance)
            for field, value in zip(jax.tree.leaves(solutions), solution, strict=True):
                field[0, column] = value
            if mask is None:
                self.runs.append(_Run(start=start, solution=solution))
        return solutions

    def logliks(self, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        logliks = np.full(wanted.shape, -np.inf)
        logliks[wanted] = [self.likelihood.loglik(point) for point in points[wanted]]
        return logliks

    def find_defect(self, theta: np.ndarray) -> str | None:
        """Why this is no survival curve within the cohort's follow-up, if it is not."""
        key, cohort = theta.tobytes(), self.likelihood.cohort
        if not self.likelihood.model.declaration.always_rises and key not in self._defects:
            curve = self.likelihood.curve(theta)
            self._defects[key] = find_curve_defect(
                curve, event_times(cohort), cohort.covariates, ROUNDING_BELOW_ZERO
            )
        return self._defects.get(key)

    def check_validity(
        self, theta: np.ndarray, wanted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        defect = self.find_defect(theta[0]) if wanted[0] else None
        if not defect:
            return np.array([False]), np.array([False])
        only_falls = defect.startswith("decreases") or SOME_PATIENTS in defect
        return np.array([only_falls]), np.array([not only_falls])

    def crossings(self, theta: np.ndarray, wanted: np.ndarray, index: int) -> np.ndarray:
        return find_crossings(self.likelihood, theta[0], index).values[None]

    def score_products(self, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        products = np.zeros((*points.shape, points.shape[-1]))
        for column in np.flatnonzero(wanted):
            scores = self.likelihood.row_scores(points[0, column])
            products[0, column] = scores.T @ scores
        return products


def maximise_likelihood(likelihood: CohortLikelihood, suggested: np.ndarray) -> SearchResult:
    """Search for the maximum, and leave `likelihood` with the kernels that found it.

    `suggested` has working starts for the family's own parameters, and NaN where there are none.
    """
    likelihood.kernel_model = likelihood.model.with_running_sum
    result = _search(likelihood, suggested)
    if likelihood.kernel_model.uses_running_sum and not likelihood.sums_accurately(
        result.best.solution.theta
    ):
        likelihood.kernel_model = likelihood.model
        return _search(likelihood, suggested)
    return result


def _search(likelihood: CohortLikelihood, suggested: np.ndarray) -> SearchResult:
    starts = choose_single_starts(likelihood, suggested)
    if np.isnan(starts.first).any():
        starts = starts._replace(first=starts.later()[:, : starts.first.shape[1]])
    if np.isnan(starts.first).any():
        raise InputError(
            f"{likelihood.model.declaration.name} gives these data no finite likelihood at any "
            "parameter value that was tried. Its hazard must be above 0 at every event; if it can "
            f"be, give a value that works as {option('start')}."
        )
    cohort, breakpoints = (
        SingleCohort(likelihood),
        find_breakpoints_near(likelihood, starts.first[0, :2]),
    )
    polish = simplex_polish(likelihood, breakpoints)
    optimum, _ = search_cohorts(cohort, starts, np.ones(1, bool), breakpoints, polish)
    if optimum.status[0] >= Reason.NO_MAXIMUM and not breakpoints.elements:
        rescued = _search_after_lbfgs(cohort)
        if rescued.status[0] < optimum.status[0]:
            optimum = rescued
    return _summarise(cohort, tree_index(optimum, 0), breakpoints)


def _loglik_of_run(run: _Run) -> float:
    return float(run.solution.loglik)


def _search_after_lbfgs(cohort: SingleCohort) -> Optimum:
    """Go on by L-BFGS from the highest point so far, and then by Newton's method to confirm."""
    likelihood, highest = cohort.likelihood, max(cohort.runs, key=_loglik_of_run)
    theta = likelihood.newton(likelihood.lbfgs(highest.solution)).theta
    cohort.runs.append(_Run(start=highest.start, solution=likelihood.evaluate(theta)))
    no_more = np.full((1, 2 * EXTRA_STARTS, len(theta)), np.nan)
    starts = Starts(first=theta[None, None], later=lambda: no_more)
    optimum, _ = search_cohorts(cohort, starts, np.ones(1, bool), Breakpoints())
    return optimum._replace(start=highest.start[None])


def _summarise(cohort: SingleCohort, optimum: Optimum, breakpoints: Breakpoints) -> SearchResult:
    reason = Reason(int(optimum.status))
    runs = sorted(cohort.runs, key=_loglik_of_run, reverse=True)
    if reason >= Reason.NO_MAXIMUM:
        highest = Attempt(start=runs[0].start, solution=runs[0].solution)
        return SearchResult(best=highest, reason=reason, highest_loglik=_loglik_of_run(runs[0]))
    geometry = optimum.geometry
    unidentified = np.flatnonzero(geometry.unidentified).tolist()
    slopes = np.abs(optimum.solution.score) * cohort.likelihood.units(optimum.solution)
    diagnosis = Diagnosis(
        covariance=geometry.covariance,
        undetermined=geometry.undetermined,
        unidentified={index: int(geometry.limit_side[index]) for index in unidentified},
        ridge=tuple(np.flatnonzero(geometry.in_ridge).tolist()),
        jumps=tuple(np.flatnonzero(optimum.fixed).tolist()),
        bends=tuple(sorted(breakpoints.bends)),
        cut_short=tuple(np.flatnonzero(optimum.pinned & (slopes > _NOTICEABLE_SLOPE)).tolist()),
    )
    best = Attempt(
        start=optimum.start,
        solution=optimum.solution,
        diagnosis=diagnosis,
        defect=cohort.find_defect(optimum.solution.theta),
    )
    highest_loglik, higher_defective = float(optimum.solution.loglik), None
    # Among breakpoints, an unconstrained run can end in a piece that shrinks to nothing. And the
    # runs above a limit are those that came back to it.
    if breakpoints.elements or optimum.pinned.any():
        runs = []
    for start, solution in runs:
        if solution.loglik < highest_loglik + 1e-4:
            break
        as_batch = tree_index(solution, None)
        as_runs = tree_index(as_batch, None)
        noisy = is_noisy(cohort, as_runs, np.ones((1, 1), bool))
        # A spike or an edge can be too sharp for the test of noise, although its rise is real.
        if noisy.all() and not is_degenerate(measure_sharpness(cohort, as_runs, noisy)).all():
            continue
        defect = cohort.find_defect(solution.theta)
        if not defect:
            highest_loglik = float(solution.loglik)
        elif higher_defective is None:
            is_maximum, _ = check_stationarity(cohort, as_batch)
            if is_maximum[0]:
                higher_defective = Attempt(start=start, solution=solution, defect=defect)
    return SearchResult(
        best=best, reason=reason, highest_loglik=highest_loglik, higher_defective=higher_defective
    )


def simplex_polish(likelihood: CohortLikelihood, breakpoints: Breakpoints) -> Polish | None:
    """A search in all the bent elements together, if there are several.

    A bend in several elements at once, as in a regression, can run across their axes, so that
    moving one at a time stops short.
    """
    if len(breakpoints.bends) < 2:
        return None
    return functools.partial(_simplex_search, likelihood, sorted(breakpoints.bends))


def _simplex_search(
    likelihood: CohortLikelihood, elements: list[int], theta: np.ndarray, fixed: np.ndarray
) -> np.ndarray:
    """Nelder and Mead's (1965) search of the profile likelihood, from ever smaller simplices."""
    from scipy.optimize import minimize

    best = likelihood.newton(theta, 30, fixed)
    scores = likelihood.row_scores(best.theta)[:, elements]
    # Each row is a move of one standard error, in uncorrelated directions.
    standard_errors = np.linalg.pinv(np.linalg.qr(scores, mode="r")).T

    def fit_others(values: np.ndarray) -> Solution:
        start = best.theta.copy()
        start[elements] = values
        return likelihood.newton(start, 30, fixed)

    for size in (1.0, 0.1, 0.01):
        corner = best.theta[elements]
        simplex = np.vstack([corner, corner + size * standard_errors])
        result = minimize(
            lambda values: -fit_others(values).loglik,
            corner,
            method="Nelder-Mead",
            options={"initial_simplex": simplex, "fatol": 1e-8},
        )
        best = max(best, fit_others(result.x), key=lambda solution: float(solution.loglik))
    return best.theta
