"""Whether a curve is a survival curve where it is used, and whether it is computed rightly there.

A family is checked when it is declared and at its estimate. A trial or a prediction can still ask
for other times and other patients, and these checks are for those.
"""

from typing import TypeVar

import numpy as np

from .._data import Times
from .._runtime import Array, CompiledKernel, in_float64
from .._util import Note, caveat
from .declaration import ROWS_TO_CHECK
from .guard import choose_directions, expand_hazards, fallback_note
from .model import OFFSET, PROPORTIONAL_HAZARDS, ROUNDING_IN_USE, Model
from .parametric import ParametricReference
from .validity import DECREASING, NEAR_ZERO, NOT_ZERO, find_defect

_Kind = TypeVar("_Kind", bound=ParametricReference)

SOME_PATIENTS = " for some of the covariate values"
_MOST_PATTERNS = 512
_INTEGRATION_TOLERANCE = 1e-8
# The catalogue's formulas are tested, so there the compiler is all that is left to check, once.
_verified: set[str] = set()


def has_passed(model: Model, kernel: str) -> bool:
    """Whether this kernel of a catalogue's family has agreed with the family as written."""
    if not model.identity:
        return False
    key, store = f"{kernel} {model.identity}", CompiledKernel.store
    return key in _verified or bool(store and store.is_verified(key))


def record_pass(model: Model, kernel: str) -> None:
    if not model.identity:
        return
    key = f"{kernel} {model.identity}"
    _verified.add(key)
    if CompiledKernel.store:
        CompiledKernel.store.mark_verified(key)


@in_float64
def find_curve_defect(
    reference: ParametricReference,
    time: Array,
    covariates: Array | None = None,
    rounding: float = ROUNDING_IN_USE,
) -> str | None:
    """Why this is no cumulative hazard from 0 to the last of these times, for any of the rows."""
    model, first = reference.model, np.min(time, where=time > 0, initial=np.inf)
    if first == np.inf or model.declaration.always_rises:
        return None
    first = min(first, time.max() / 10)
    early = np.geomspace(1e-12 * first, first, 40, endpoint=False)
    grid = np.concatenate([NEAR_ZERO, early, np.geomspace(first, time.max(), 214)])
    if covariates is None:
        return _find_patient_defect(reference, grid, None, rounding)
    if defect := _find_patient_defect(reference, grid, covariates.mean(axis=0), rounding):
        return defect
    # A factor on the hazard cannot spoil a curve that is sound for the average patient.
    if {target.removeprefix(OFFSET) for target, _ in model.effects} <= {PROPORTIONAL_HAZARDS}:
        return None
    for patient in _choose_patients(model, reference.theta, covariates):
        if defect := _find_patient_defect(reference, grid, patient, rounding):
            return defect + SOME_PATIENTS
    return None


def _find_patient_defect(
    reference: ParametricReference, grid: Array, patient: Array | None, rounding: float
) -> str | None:
    rows = None if patient is None else np.broadcast_to(patient, (grid.size, patient.size))
    values = reference.cumulative(grid, rows)[0]
    defect = find_defect(values, rounding)
    if defect is DECREASING and values[0] >= values[1] > rounding:
        defect = NOT_ZERO
    if defect is None or (defect is NOT_ZERO and values[0] < values[1]):
        # A curve that still falls towards time 0 may only be slow to get there.
        return None
    # The remedy that follows is for someone who declares a family.
    return defect.split(". ")[0]


def _choose_patients(model: Model, theta: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Rows with distinct effects on the curve's shape. Of very many, a spread with the extremes."""
    widths = [1 if target.startswith(OFFSET) else columns for target, columns in model.effects]
    n_family = sum(parameter.size for parameter in model.free)
    # An offset is a column whose coefficient is 1.
    coefficients = np.append(theta[n_family:], np.ones(len(widths)))[: covariates.shape[1]]
    by_target = np.hsplit(covariates * coefficients, np.cumsum(widths)[:-1])
    predictors = np.column_stack([terms.sum(axis=1) for terms in by_target])
    targets = [target.removeprefix(OFFSET) for target, _ in model.effects]
    predictors = predictors[:, [target != PROPORTIONAL_HAZARDS for target in targets]]
    rows = np.unique(predictors, axis=0, return_index=True)[1]
    if len(rows) > _MOST_PATTERNS:
        directions = np.random.default_rng(0).normal(size=(64, predictors.shape[1]))
        standardised = predictors / (predictors.std(axis=0) + 1e-300)
        extremes = [np.argmax(standardised @ direction) for direction in directions]
        rows = np.append(_spread_over(rows, _MOST_PATTERNS), extremes)
    return covariates[rows]


def _spread_over(rows: np.ndarray, count: int) -> np.ndarray:
    """So many of these rows, at equal steps from the first to the last."""
    return rows[np.linspace(0, len(rows) - 1, count).astype(int)]


@in_float64
def diagnose_integration(
    reference: ParametricReference, time: Array, covariates: Array | None = None
) -> list[Note]:
    """A warning if a family's hazard is not integrated well enough at these times."""
    model, usable = reference.model, np.flatnonzero((time > 0) & (time < np.inf))
    if not model.declaration.integrated or not len(usable):
        return []
    rows = _spread_over(usable[np.argsort(time[usable])], ROWS_TO_CHECK)
    patients = None if covariates is None else covariates[rows]
    working, aft, _ = model.patient_parameters(reference.theta, reference.constants, patients)
    natural = {
        p.name: np.broadcast_to(p.domain.natural(working[p.name]), (ROWS_TO_CHECK, *p.shape))
        for p in model.declaration.parameters
    }
    baseline_time = time[rows] if aft is None else time[rows] * np.exp(-aft)
    error = model.declaration.integration_error(baseline_time, natural)
    if not error > _INTEGRATION_TOLERANCE:
        return []
    text = (
        f"The hazard of {reference.name} is integrated with a relative error of about {error:.0e}, "
        "above the 1e-8 that is aimed for. It may have a narrow peak, very many steps, or too much "
        "mass near time 0. Declare its cumulative hazard if you can."
    )
    return [caveat("inaccurate_integral", text, relative_error=float(error))]


def cumulative_is_right(
    reference: ParametricReference, directions: Array, times: Times, covariates: Array | None
) -> bool:
    """Whether the kernel that gives every test its E and V2 agrees with the family as written."""
    value, gradient = reference.cumulative(times, covariates)
    written = expand_hazards(reference, directions, times, covariates)[0]
    agrees = not written.rejects(value, directions @ gradient.T).any()
    if agrees and written.trusted.mean() > 0.5:
        record_pass(reference.model, "cumulative")
    return agrees


@in_float64
def guard_reference(
    reference: _Kind, time: Array, covariates: Array | None = None
) -> tuple[_Kind, list[Note]]:
    """The reference to use at these times, unsimplified if only that is right, and any notes."""
    notes, model = diagnose_integration(reference, time, covariates), reference.model
    if has_passed(model, "cumulative") or model.declaration.as_written:
        return reference, notes
    rows = _spread_over(np.argsort(time), model.declaration.rows_to_check)
    times, patients = Times.of(time[rows]), None if covariates is None else covariates[rows]
    directions = choose_directions(np.minimum(np.abs(reference.theta), 1.0))
    if not cumulative_is_right(reference, directions, times, patients):
        unsimplified = reference.replace(model=model.unsimplified)
        if cumulative_is_right(unsimplified, directions, times, patients):
            return unsimplified, [*notes, fallback_note(reference.name, "at these parameters")]
    return reference, notes
