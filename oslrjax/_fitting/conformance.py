"""One check that any family, ours or a user's, behaves as a family must."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._data import Cohort, Times
from .._models import Curve, Family, check_family, find_curve_defect
from .._protocol import Scope
from .._runtime import in_float64
from .._util import Displayed, InputError, Table, check_count
from .batch import fit_or_none
from .problem import Problem
from .result import Fit

_PATIENTS = 2000
# The smallest are for a change point, where a larger one would pass an event.
_STEPS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)


@dataclass(frozen=True, repr=False, eq=False)
class Conformance(Displayed):
    """The outcome of `oj.conformance`: for each check, whether it passed and what was found."""

    family: str
    checks: tuple[tuple[str, bool, str], ...]

    @property
    def passed(self) -> bool:
        return all(passed for _, passed, _ in self.checks)

    def __bool__(self) -> bool:
        return self.passed

    def _table(self) -> Table:
        rows = [(name, "ok" if passed else "FAILED", found) for name, passed, found in self.checks]
        return Table(f"{self.family} {'conforms' if self.passed else 'does not conform'}", (), rows)


@in_float64
def conformance(
    family: Family, params: Mapping[str, ArrayLike] | None = None, *, seed: int = 0
) -> Conformance:
    """The part of `oj.conformance` that is for a family."""
    generator = np.random.default_rng(check_count("seed", seed, 0))
    truth = _typical(check_family(family), generator) if params is None else family.at(**params)
    # Shares of those who ever have the event, which is not everyone if there is a cure fraction.
    ever = -np.expm1(
        -np.nan_to_num(truth._reference.cumulative(np.array([1e30]))[0][0], nan=np.inf)
    )
    shares = ever * np.array([1e-6, 1e-3, 0.05, 0.25, 0.5, 0.75, 0.9, 0.99])
    try:
        times = truth.quantile(shares)
        valid = np.isfinite(times).all() and times.min() > 0
        defect = find_curve_defect(truth._reference, times) if valid else "has no finite quantiles"
    except InputError:
        defect = "is negative or undefined"
    checks = [("validity", not defect, f"Λ {defect or 'starts at 0 and never falls'}")]
    if not defect:
        event_time = truth.quantile(generator.random(_PATIENTS))
        censoring = times[-2] * generator.uniform(0.5, 2, _PATIENTS)
        rows = Cohort(Times.of(np.minimum(event_time, censoring)), event_time <= censoring)
        round_trip = np.abs(truth.cumulative_hazard(times) / -np.log1p(-shares) - 1).max()
        checks += [
            _within("hazard", _hazard_error(truth, times[2:]), "against differences of Λ"),
            _within("derivatives", _derivative_error(truth, rows), "in score and information"),
            _within("quantiles", round_trip, "in the round trip"),
            _recovery(truth, rows),
        ]
    return Conformance(family.name, tuple(checks))


def _within(name: str, error: float, where: str) -> tuple[str, bool, str]:
    return name, bool(error < 1e-5), f"relative error {error:.1e} {where}"


def _typical(family: Family, generator: np.random.Generator) -> Fit:
    time = np.exp(
        0.7 * generator.normal(size=_PATIENTS) - 0.3 * generator.exponential(1, _PATIENTS)
    )
    fit = fit_or_none(family, Cohort(Times.of(np.minimum(time, 3.0)), time < 3))
    if fit is None or not fit.converged:
        raise InputError(
            f"{family.name} could not be fitted to a simulated cohort with times near 1. "
            "Give true values to check it at: params={...}."
        )
    # As a truth it speaks for all times, and not only for those of this cohort.
    return replace(fit, _reference=fit._reference.replace(scope=Scope()))


def _hazard_error(truth: Curve, times: np.ndarray) -> float:
    def error(step: float) -> np.ndarray:
        after, before = (
            truth._reference.cumulative(times * (1 + sign * step))[0] for sign in (1, -1)
        )
        return np.abs((after - before) / (2 * step * times) / truth.hazard(times) - 1)

    return float(np.min([error(step) for step in _STEPS], axis=0).max())


def _derivative_error(truth: Curve, rows: Cohort) -> float:
    """Against central differences, each at its best step, in units of the curvature."""
    own = truth._reference
    problem = Problem(own.model, own.constants, rows)
    at = problem.newton(own.theta, 1)
    scale = np.sqrt(np.abs(at.information.diagonal()) + 1e-3)
    if not np.isfinite(at.loglik):
        return np.inf

    def error(index: int, step: float) -> float:
        move = np.zeros(len(scale))
        move[index] = size = step * min(10 / scale[index], np.inf if problem.real[index] else 1.0)
        after, before = (problem.newton(own.theta + sign * move, 1) for sign in (1, -1))
        score = ((after.loglik - before.loglik) / (2 * size) - at.score[index]) / scale[index]
        row = ((before.score - after.score) / (2 * size) - at.information[index]) / scale
        return np.nan_to_num(np.abs(np.append(row / scale[index], score)), nan=np.inf).max()

    return max(min(error(index, step) for step in _STEPS) for index in range(len(scale)))


def _recovery(truth: Curve, rows: Cohort) -> tuple[str, bool, str]:
    """By the likelihood ratio, which also serves where labels can switch or a parameter is idle."""
    from scipy.stats import chi2

    fit = fit_or_none(truth.family, rows)
    if fit is None or not fit.converged:
        return "recovery", False, f"no converged fit to {_PATIENTS} simulated patients"
    own = truth._reference
    ratio = 2 * (fit.loglik - Problem(own.model, own.constants, rows).loglik(own.theta))
    limit = chi2.isf(1e-4, own.theta.size)
    found = f"likelihood ratio of fit to truth {ratio:.1f}, allowed 0 to {limit:.1f}"
    return "recovery", bool(-1e-6 < ratio < limit), found
