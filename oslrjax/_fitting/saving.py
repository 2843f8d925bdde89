"""From a curve and its error to the schema of a saved fit, which `_storage` writes.

Nothing that describes a single patient may pass. What tests need of the controls is stored as
sums: the sandwich, a life table and the variance components. `_references/loading.py` goes the
other way.
"""

import math
from typing import cast

import numpy as np

from .._data import TimeMetadata
from .._models import Curve, CurveReference, Family, ParametricReference, column_names, reference_of
from .._protocol import (
    AssumedVariation,
    Departure,
    StudyCounts,
    VarianceComponent,
    WeightsForOneTrial,
)
from .._runtime import in_float64
from .._storage import (
    StoredBasis,
    StoredComparability,
    StoredDeparture,
    StoredErrors,
    StoredFamily,
    StoredFit,
    StoredFormula,
    StoredLifeTable,
    StoredMilestone,
    StoredNoteKind,
    StoredProbe,
    StoredStrata,
    StoredStudyCounts,
    StoredStudyLabels,
    StoredTimeMetadata,
    StoredVariation,
    StoredWeightsForOneTrial,
    StoredWorking,
)
from .._util import InputError, Note
from .fitted import FittedReference
from .strata import StratifiedReference


@in_float64
def store_fit(curve: Curve, information: np.ndarray) -> StoredFit:
    """Describe one cause's curve for a file. `information` is on the working scale, (p, p)."""
    reference = reference_of(curve)
    last_time = float(reference.scope.last)
    probe_times = _choose_probe_times(last_time)
    stored = StoredFit(
        family=store_family(curve.family),
        covariates={
            target: cast(StoredFormula, formula.to_json())
            for target, formula in reference.formulas.items()
        },
        estimates={name: np.nan_to_num(value) for name, value in curve.params.items()},
        working=_store_working(reference, information),
        loglik=float(reference.loglik),
        n=float(reference.n_controls),
        events=float(reference.n_events),
        max_time=last_time,
        background_hazard=reference.has_background,
        notes=[str(note) for note in reference.notes],
        note_kinds=[_store_note_kind(note) for note in reference.notes],
        probe=StoredProbe(times=probe_times, values=probe_curve(reference, probe_times)),
        comparability=_store_comparability(reference),
    )
    if reference.reason is not None:
        stored["reason"] = int(reference.reason)
    if reference.scope.first > 0:
        stored["min_entry"] = float(reference.scope.first)
    if time_metadata := _store_time_metadata(reference.scope.time_metadata):
        stored["stated"] = time_metadata
    # Only a published reference has this, and that kind is defined in the package above.
    if (rounding := getattr(reference, "rounding", None)) is not None:
        stored["rounding"] = rounding
    if reference.basis is not None and reference.reported is not None:
        stored["basis"] = StoredBasis(
            matrix=reference.basis.matrix,
            offset=reference.basis.offset,
            theta=reference.reported.theta,
            jacobian=reference.reported.jacobian,
        )
    if reference.covariate_ranges is not None:
        stored["covariate_ranges"] = reference.covariate_ranges
    return stored


def store_family(family: Family) -> StoredFamily:
    return StoredFamily(
        name=family.name,
        built_in=family.is_built_in,
        parameters=[
            (parameter.name, parameter.domain.label, tuple(parameter.shape))
            for parameter in family.declaration.parameters
        ],
        fixed=family.fixed,
    )


def probe_curve(reference: ParametricReference, times: np.ndarray) -> np.ndarray:
    """Evaluate Λ and its gradient, shape (times, 1 + p), with every covariate at 0.

    A file holds no code. These values show whether a family is still the one that was fitted.
    """
    n_columns = len(column_names(reference.formulas))
    covariates = np.zeros((len(times), n_columns)) if n_columns else None
    cumulative_hazard, gradient = reference.cumulative(times, covariates)
    return np.nan_to_num(np.column_stack([cumulative_hazard, gradient]), nan=-1.0)


def _choose_probe_times(last_time: float) -> np.ndarray:
    """Up to twice the controls' follow-up, or if that is not known, times for any unit."""
    if last_time > 0:
        return last_time * np.geomspace(1e-3, 2, 24)
    return np.geomspace(1e-6, 1e9, 46)


def _store_working(reference: CurveReference, information: np.ndarray) -> StoredWorking:
    sandwich = reference.sandwich()
    arrays = [reference.theta, reference.covariance, reference.undetermined, information, sandwich]
    if not all(array is None or np.isfinite(array).all() for array in arrays):
        raise InputError(
            "This fit cannot be saved, since its estimates or their covariance are not finite. "
            "Fit a simpler family."
        )
    return StoredWorking(
        theta=reference.theta,
        covariance=reference.covariance,
        information=information,
        sandwich=sandwich,
        undetermined=reference.undetermined,
        irregular=list(reference.irregular) if isinstance(reference, FittedReference) else [],
    )


def _store_note_kind(note: Note) -> StoredNoteKind:
    """Of a note's figures, those that are texts or finite numbers are kept."""
    fields = {
        name: value
        for name, value in note.fields.items()
        if isinstance(value, str) or (isinstance(value, int | float) and math.isfinite(value))
    }
    return StoredNoteKind(kind=note.kind, is_warning=bool(note.is_warning), fields=fields)


def _store_time_metadata(time_metadata: TimeMetadata) -> StoredTimeMetadata:
    stored = StoredTimeMetadata()
    if time_metadata.unit:
        stored["unit"] = time_metadata.unit
    if time_metadata.endpoint:
        stored["endpoint"] = time_metadata.endpoint
    return stored


def _store_comparability(reference: CurveReference) -> StoredComparability:
    stored = StoredComparability()
    if weighting := reference.weighting:
        stored["weighted_patients"] = weighting.patients
        if weighting.derivation:
            stored["weighted_how"] = weighting.derivation
    errors = _store_variance_components(reference.variance_components)
    if "studies" in errors:
        stored["studies"] = StoredStudyLabels(labels=list(reference.study_labels))
    if errors:
        stored["errors"] = errors
    if isinstance(reference, StratifiedReference):
        ends = reference.scope.stratum_ends
        assert ends is not None
        stored["strata"] = StoredStrata(column=reference.strata, last_times=ends)

    scope = reference.with_life_table(reference.controls).scope
    if milestone := scope.milestone:
        stored["milestone"] = StoredMilestone(
            time=milestone.time,
            survival=milestone.survival,
            variance=milestone.variance,
            log_median_se=milestone.log_median_se,
        )
    if (table := scope.life_table) and table.departure:
        stored["life_table"] = StoredLifeTable(
            edges=table.edges, person_time=table.person_time, expected=table.expected
        )
        stored["departure"] = _store_departure(table.departure)
    return stored


def _store_departure(departure: Departure) -> StoredDeparture:
    stored = StoredDeparture(
        coefficients=departure.coefficients,
        covariance=departure.covariance,
        explained=departure.explained,
    )
    if departure.centre is not None and departure.whitening is not None:
        stored["centre"] = departure.centre
        stored["whitening"] = departure.whitening
    return stored


def _store_variance_components(components: tuple[VarianceComponent, ...]) -> StoredErrors:
    """Keep them in their order, which is the order in which they revise a variance."""
    stored = StoredErrors()
    for component in components:
        match component.without_patients():
            case StudyCounts() as counts:
                stored["studies"] = _store_study_counts(counts)
            case AssumedVariation(variance=variance, df=df):
                stored["variation"] = StoredVariation()
                if variance is not None:
                    stored["variation"]["variance"] = float(variance)
                if df is not None:
                    stored["variation"]["df"] = float(df)
            case WeightsForOneTrial(patients=patients):
                stored["weights_for_one_trial"] = StoredWeightsForOneTrial(patients=int(patients))
            case _:
                # To leave it out would make the saved fit's tests liberal.
                raise InputError(f"A saved fit has no place for the error {component.key!r}.")
    return stored


def _store_study_counts(counts: StudyCounts) -> StoredStudyCounts:
    stored = StoredStudyCounts(
        observed=counts.observed, expected=counts.expected, variance=counts.variance
    )
    if counts.means is not None and counts.information is not None and counts.score is not None:
        stored["means"] = counts.means
        stored["information"] = counts.information
        stored["score"] = counts.score
    return stored
