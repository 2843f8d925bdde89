"""`oj.conformance`: checks, on simulated patients, that a user's method behaves as a test must.

A family's checks are in `_fitting`. Both are offered under the one name here.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._catalogue import weibull
from .._data import Cohort, Times
from .._fitting import Conformance, Selection, check_family_conformance
from .._models import (
    PROPORTIONAL_HAZARDS,
    ColumnNames,
    Curve,
    Family,
    ParametricReference,
    patient_times,
    reference_of,
)
from .._runtime import compile_kernel, in_float64
from .._util import InputError, check_count
from .contribution import ANY_COLUMN, Terms
from .user_method import UserMethod

_PATIENTS, _HAZARD_RATIO = 60_000, 0.6
# In standard errors. A sound method fails one of the checks about once in 3,000 seeds.
_LIMIT = 4
# Its name, whether it passed, and what it showed.
Check = tuple[str, bool, str]

_invert_by_patient = compile_kernel()(patient_times)


@in_float64
def conformance(
    family: Family | UserMethod,
    params: Mapping[str, ArrayLike] | Curve | Selection | None = None,
    *,
    seed: int = 0,
) -> Conformance:
    """Check a family, or a test from `oj.method`, on simulated patients.

    For a family, these are its validity, derivatives, quantiles and recovery of known parameters.
    `params` are the true values to check at. By default they are the family's fit to a simulated
    cohort with times near 1.

    For a method, they are its mean of 0 without an effect, also at another null ratio and with
    delayed entry, its variance, its sign and its smoothness. `params` may be the curve or fit to
    draw censored patients from; by default it is a Weibull with times near 1.

    >>> oj.conformance(oj.families.exponential, {"rate": 0.5}).passed
    True
    """
    if not isinstance(family, UserMethod):
        return check_family_conformance(family, params, seed=seed)  # type: ignore[arg-type]
    generator, method = np.random.default_rng(check_count("seed", seed, 0)), family.current()
    curve, covariates = _choose_truth(method, params, generator)
    population = _Population(curve, covariates, _choose_follow_up(curve, covariates), generator)
    checks: list[Check] = []
    try:
        checks.extend(_check_method(method, population))
    except InputError as error:
        # Only the first check and the last can raise.
        checks.append(("smoothness" if checks else "validity", False, str(error)))
    return Conformance(method.name, tuple(checks))


def _choose_truth(
    method: UserMethod, truth: object, generator: np.random.Generator
) -> tuple[ParametricReference, np.ndarray | None]:
    """The curve that patients are drawn from, and their covariates."""
    if truth is None:
        known = reference_of(weibull.at(shape=1.3, scale=1.5))
        if "covariates" not in method.contribution.asks:
            return known, None
        model = known.model.with_effects(((PROPORTIONAL_HAZARDS, 1),))
        curve = ParametricReference.known(model, np.append(known.theta, 0.5), known.constants)
        curve = curve.replace(formulas={PROPORTIONAL_HAZARDS: ColumnNames((ANY_COLUMN,))})
        return curve, generator.uniform(0.1, 1, (_PATIENTS, 1))
    if not isinstance(truth, Curve | Selection):
        raise InputError("A method is checked on a curve, such as a fit. Pass one, or nothing.")
    curve = reference_of(truth)
    if curve.has_background or (curve.formulas and curve.controls is None):
        raise InputError(
            "Patients cannot be drawn with a background hazard, or with the covariates of a saved "
            "fit. Pass a fresh fit or a plain curve."
        )
    if curve.controls is None or curve.controls.covariates is None:
        return curve, None
    rows = generator.integers(len(curve.controls.event), size=_PATIENTS)
    return curve, curve.controls.covariates[rows]


def _choose_follow_up(curve: ParametricReference, covariates: np.ndarray | None) -> float:
    """The controls' last time; or else until four fifths of those who ever have the event have."""
    if np.isfinite(curve.scope.last):
        return curve.scope.last
    times = np.geomspace(1e-6, 1e9, 256)
    cumulative, _ = curve.cumulative_on_grid(times, None if covariates is None else covariates[:1])
    shares = np.nan_to_num(-np.expm1(-cumulative[:, 0]), nan=0.0)
    return times[np.argmax(shares >= 0.8 * shares.max())]


@dataclass(frozen=True)
class _Population:
    """Patients on a known curve, who are censored at random before `follow_up`."""

    curve: ParametricReference
    covariates: np.ndarray | None
    follow_up: float
    generator: np.random.Generator

    def draw(self, hazard_ratio: float = 1.0, has_delayed_entry: bool = False) -> Cohort:
        generator, entry = self.generator, None
        censoring = self.follow_up * generator.uniform(0.2, 1, _PATIENTS)
        if has_delayed_entry:
            entry = Times.of(censoring * generator.uniform(0, 0.6, _PATIENTS))
        cumulative = generator.exponential(1 / hazard_ratio, _PATIENTS)
        if entry is not None:
            cumulative += self.curve.cumulative(entry, self.covariates)[0]
        time = np.asarray(
            _invert_by_patient(self.curve, cumulative, self.covariates, self.follow_up)
        )
        return Cohort(
            times=Times.of(np.minimum(time, censoring)),
            event=time <= censoring,
            entry_times=entry,
            covariates=self.covariates,
        )


def _check_method(method: UserMethod, population: _Population) -> Iterator[Check]:
    def compute_terms(cohort: Cohort, null_ratio: float = 1.0) -> Terms:
        return method.contribution.terms(population.curve, cohort, np.log(null_ratio))

    untreated = population.draw()
    terms = compute_terms(untreated)
    invalid = np.sum(~terms.is_valid)
    text = f"{invalid:,} of {_PATIENTS:,} patients have an undefined value or a negative variance"
    yield "validity", not invalid, text
    if invalid:
        return

    yield _check_mean("mean", terms.psi, "without an effect, under random censoring")
    treated = population.draw(_HAZARD_RATIO)
    at_true_ratio = compute_terms(treated, _HAZARD_RATIO)
    yield _check_mean("null ratio", at_true_ratio.psi, f"at a ratio of {_HAZARD_RATIO}")
    try:
        delayed = compute_terms(population.draw(has_delayed_entry=True))
        yield _check_mean("entry", delayed.psi, "with delayed entry")
    except InputError:
        yield "entry", True, "delayed entry is refused"

    excess = _standardise_sum(terms.variance - terms.psi**2)
    text = f"it is {terms.variance.mean() / np.mean(terms.psi**2):.3f} times the mean of ψ²"
    yield "variance", abs(excess) < _LIMIT, text
    drift = _standardise_sum(compute_terms(treated).psi)
    text = f"the mean is {drift:.1f} SE from 0 at a hazard ratio of {_HAZARD_RATIO}"
    yield "sign", drift < _LIMIT, text
    method.check_smooth(population.curve, untreated.take(slice(2048)))
    yield "smoothness", True, "it does not jump when the curve moves"


def _standardise_sum(values: np.ndarray) -> float:
    """Their sum in standard errors, if their mean is 0."""
    return float(values.sum() / (np.sqrt(np.sum(values**2)) + 1e-9))


def _check_mean(name: str, psi: np.ndarray, setting: str) -> Check:
    z = abs(_standardise_sum(psi))
    return name, z < _LIMIT, f"the mean {setting} is {psi.mean():.2g}, {z:.1f} SE from 0"
