"""Checks that a user's family or method behaves as one must."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._catalogue import weibull
from .._data import Cohort, Times
from .._fitting import Conformance, take
from .._fitting import check_family_conformance as of_family
from .._models import Curve, Names, ParametricReference, patient_times, reference_of
from .._runtime import compile_kernel, in_float64
from .._util import InputError, check_count
from .contribution import ANY_COLUMN, Terms
from .user_method import UserMethod

_PATIENTS, _RATIO = 60_000, 0.6
# In standard errors. A sound method fails one of the checks about once in 3,000 seeds.
_LIMIT = 4
Check = tuple[str, bool, str]

_event_times = compile_kernel()(patient_times)


@in_float64
def conformance(family: Any, params: Any = None, *, seed: int = 0) -> Conformance:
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
        return of_family(family, params, seed=seed)
    random, method = np.random.default_rng(check_count("seed", seed, 0)), family.current()
    curve, covariates = _truth(method, params, random)
    checks: list[Check] = []
    try:
        checks.extend(_checks(method, curve, covariates, random))
    except InputError as error:
        checks.append(("smoothness" if checks else "validity", False, str(error)))
    return Conformance(method.name, tuple(checks))


def _truth(
    method: UserMethod, given: Any, random: np.random.Generator
) -> tuple[ParametricReference, Any]:
    if given is None:
        curve = reference_of(weibull.at(shape=1.3, scale=1.5))
        if "covariates" not in method.contribution.asks:
            return curve, None
        model = curve.model.with_effects((("ph", 1),))
        curve = ParametricReference.known(model, np.append(curve.theta, 0.5), curve.constants)
        covariates = random.uniform(0.1, 1, (_PATIENTS, 1))
        return curve.replace(formulas={"ph": Names((ANY_COLUMN,))}), covariates
    if not isinstance(getattr(given, "best", given), Curve):
        raise InputError("A method is checked on a curve, such as a fit. Pass one, or nothing.")
    curve = reference_of(given)
    if curve.has_background or (curve.formulas and curve.controls is None):
        raise InputError(
            "Patients cannot be drawn with a background hazard, or with the covariates of a saved "
            "fit. Pass a fresh fit or a plain curve."
        )
    own = curve.controls.covariates if curve.controls else None
    return curve, None if own is None else own[random.integers(len(own), size=_PATIENTS)]


def _checks(
    method: UserMethod, curve: ParametricReference, covariates: Any, random: np.random.Generator
) -> Iterator[Check]:
    last = curve.scope.last
    if not np.isfinite(last):
        # Until four fifths of those who ever have the event have had it.
        grid = np.geomspace(1e-6, 1e9, 256)
        shares = np.nan_to_num(
            -np.expm1(
                -curve.cumulative_on_grid(grid, None if covariates is None else covariates[:1])[0][
                    :, 0
                ]
            ),
            nan=0.0,
        )
        last = grid[np.argmax(shares >= 0.8 * shares.max())]

    def cohort(ratio: float, delayed: bool = False) -> Cohort:
        end = last * random.uniform(0.2, 1, _PATIENTS)
        entry = Times.of(end * random.uniform(0, 0.6, _PATIENTS)) if delayed else None
        reached = random.exponential(1 / ratio, _PATIENTS)
        reached += curve.cumulative(entry, covariates)[0] if entry else 0.0
        time = np.asarray(_event_times(curve, reached, covariates, last))
        return Cohort(
            Times.of(np.minimum(time, end)), time <= end, None, entry, covariates=covariates
        )

    def terms(rows: Cohort, ratio: float = 1.0) -> Terms:
        return method.contribution.terms(curve, rows, np.log(ratio))

    own = terms(null := cohort(1.0))
    unsound = np.sum(~own.sound)
    found = f"{unsound:,} of {_PATIENTS:,} patients have an undefined value or a negative variance"
    yield "validity", not unsound, found
    if unsound:
        return
    yield _centred("mean", own.psi, "without an effect, under random censoring")
    yield _centred(
        "null ratio", terms(better := cohort(_RATIO), _RATIO).psi, f"at a ratio of {_RATIO}"
    )
    try:
        yield _centred("entry", terms(cohort(1.0, True)).psi, "with delayed entry")
    except InputError:
        yield "entry", True, "delayed entry is refused"
    excess = _score(own.variance - own.psi**2)
    found = f"it is {own.variance.mean() / np.mean(own.psi**2):.3f} times the mean of ψ²"
    yield "variance", bool(abs(excess) < _LIMIT), found
    benefit = _score(terms(better).psi)
    yield (
        "sign",
        bool(benefit < _LIMIT),
        f"the mean is {benefit:.1f} SE from 0 at a hazard ratio of {_RATIO}",
    )
    method.check_smooth(curve, take(null, slice(2048)))
    yield "smoothness", True, "it does not jump when the curve moves"


def _score(values: np.ndarray) -> float:
    return values.sum() / (np.sqrt(np.sum(values**2)) + 1e-9)


def _centred(name: str, psi: np.ndarray, where: str) -> Check:
    z = _score(psi)
    return (
        name,
        bool(abs(z) < _LIMIT),
        f"the mean {where} is {psi.mean():.2g}, {abs(z):.1f} SE from 0",
    )
