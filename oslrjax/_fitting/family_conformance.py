"""One check that any family, ours or a user's, behaves as a family must.

At some true parameters, it checks that Λ is a cumulative hazard, that the hazard and the
likelihood's derivatives agree with finite differences, that quantiles invert Λ, and that a fit to a
simulated cohort recovers the truth.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._data import Cohort, Times
from .._models import Curve, Family, check_family, find_curve_defect
from .._protocol import Scope
from .._runtime import in_float64
from .._util import Displayed, InputError, Table, check_count, option
from .batch import fit_or_none
from .likelihood import CohortLikelihood
from .result import Fit

_PATIENTS = 2000
# Each finite difference is judged at its best step. The smallest are for a change point, where a
# larger one would pass an event.
_STEPS = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7)
_TOLERANCE = 1e-5
# The curve is checked where these shares of those who ever have the event have had it.
_SHARES = np.array([1e-6, 1e-3, 0.05, 0.25, 0.5, 0.75, 0.9, 0.99])

# A check's name, whether it passed, and what was found.
Check = tuple[str, bool, str]


@dataclass(frozen=True, repr=False, eq=False)
class Conformance(Displayed):
    """The outcome of `oj.conformance`: for each check, whether it passed and what was found."""

    family: str
    checks: tuple[Check, ...]

    @property
    def passed(self) -> bool:
        return all(passed for _, passed, _ in self.checks)

    def __bool__(self) -> bool:
        return self.passed

    def _table(self) -> Table:
        rows = [(name, "ok" if passed else "FAILED", text) for name, passed, text in self.checks]
        return Table(f"{self.family} {'conforms' if self.passed else 'does not conform'}", (), rows)


@in_float64
def check_family_conformance(
    family: Family, params: Mapping[str, ArrayLike] | None = None, *, seed: int = 0
) -> Conformance:
    """The part of `oj.conformance` that is for a family."""
    generator = np.random.default_rng(check_count("seed", seed, 0))
    truth = _fit_typical(check_family(family), generator) if params is None else family.at(**params)
    # With a cure fraction, not everyone ever has the event.
    final_cumulative = truth._reference.cumulative(np.array([1e30]))[0][0]
    shares = -np.expm1(-np.nan_to_num(final_cumulative, nan=np.inf)) * _SHARES
    try:
        times = truth.quantile(shares)
        if np.isfinite(times).all() and times.min() > 0:
            defect = find_curve_defect(truth._reference, times)
        else:
            defect = "has no finite quantiles"
    except InputError:
        defect = "is negative or undefined"
    if defect:
        return Conformance(family=family.name, checks=(("validity", False, f"Λ {defect}"),))

    event_time = truth.quantile(generator.random(_PATIENTS))
    censoring = times[-2] * generator.uniform(0.5, 2, _PATIENTS)
    cohort = Cohort(
        times=Times.of(np.minimum(event_time, censoring)), event=event_time <= censoring
    )
    round_trip_error = np.abs(truth.cumulative_hazard(times) / -np.log1p(-shares) - 1).max()
    likelihood = CohortLikelihood(truth._reference.model, truth._reference.constants, cohort)
    derivative_error = _derivative_error(likelihood, truth._reference.theta)
    checks = (
        ("validity", True, "Λ starts at 0 and never falls"),
        _check_error("hazard", _hazard_error(truth, times[2:]), "against differences of Λ"),
        _check_error("derivatives", derivative_error, "in score and information"),
        _check_error("quantiles", round_trip_error, "in the round trip"),
        _check_recovery(truth, likelihood),
    )
    return Conformance(family=family.name, checks=checks)


def _check_error(name: str, error: float, where: str) -> Check:
    return name, bool(error < _TOLERANCE), f"relative error {error:.1e} {where}"


def _fit_typical(family: Family, generator: np.random.Generator) -> Fit:
    """True parameters for a family that comes with none: its fit to a cohort with times near 1."""
    log_time = 0.7 * generator.normal(size=_PATIENTS) - 0.3 * generator.exponential(1, _PATIENTS)
    time, end = np.exp(log_time), 3.0
    fit = fit_or_none(family, Cohort(times=Times.of(np.minimum(time, end)), event=time < end))
    if fit is None or not fit.converged:
        raise InputError(
            f"{family.name} could not be fitted to a simulated cohort with times near 1. "
            f"Give true values to check it at: {option('params')}."
        )
    # As a truth it speaks for all times, and not only for those of this cohort.
    return replace(fit, _reference=fit._reference.replace(scope=Scope()))


def _hazard_error(truth: Curve, times: np.ndarray) -> float:
    """The greatest relative error of the hazard against central differences of Λ."""

    def errors(step: float) -> np.ndarray:
        after = truth._reference.cumulative(times * (1 + step))[0]
        before = truth._reference.cumulative(times * (1 - step))[0]
        return np.abs((after - before) / (2 * step * times) / truth.hazard(times) - 1)

    return float(np.min([errors(step) for step in _STEPS], axis=0).max())


def _derivative_error(likelihood: CohortLikelihood, theta: np.ndarray) -> float:
    """The greatest error against central differences, in units of the curvature."""
    centre = likelihood.evaluate(theta)
    if not np.isfinite(centre.loglik):
        return np.inf
    scale = np.sqrt(np.abs(centre.information.diagonal()) + 1e-3)

    def error(index: int, step: float) -> float:
        length = step * min(10 / scale[index], np.inf if likelihood.is_real[index] else 1.0)
        move = np.where(np.arange(len(theta)) == index, length, 0.0)
        after, before = likelihood.evaluate(theta + move), likelihood.evaluate(theta - move)
        in_score = (after.loglik - before.loglik) / (2 * length) - centre.score[index]
        in_information = (before.score - after.score) / (2 * length) - centre.information[index]
        errors = np.append(in_information / scale, in_score) / scale[index]
        return np.nan_to_num(np.abs(errors), nan=np.inf).max()

    return max(min(error(index, step) for step in _STEPS) for index in range(len(theta)))


def _check_recovery(truth: Curve, likelihood: CohortLikelihood) -> Check:
    """By the likelihood ratio, which also serves where labels can switch or a parameter is idle."""
    from scipy.stats import chi2

    fit = fit_or_none(truth.family, likelihood.cohort)
    if fit is None or not fit.converged:
        return "recovery", False, f"no converged fit to {_PATIENTS} simulated patients"
    theta = truth._reference.theta
    ratio, allowed = 2 * (fit.loglik - likelihood.loglik(theta)), chi2.isf(1e-4, theta.size)
    text = f"likelihood ratio of fit to truth {ratio:.1f}, allowed 0 to {allowed:.1f}"
    return "recovery", bool(-1e-6 < ratio < allowed), text
