"""`oj.fit`: a family fitted to a control cohort by maximum likelihood.

One fit goes through these steps: check the controls (`data.py`); choose a basis for badly
conditioned covariates (`basis.py`); place any knots; search for the maximum from several starts
and diagnose it; check the compiled likelihood against the family as written; and allow for any
sampling weights and studies in the covariance.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data import Balance, Cohort, apply_weights
from .._formula import TableLike
from .._models import (
    Basis,
    Family,
    check_family,
    coefficient_names,
    diagnose_integration,
    fallback_note,
    in_basis,
    list_effects,
    pack,
    pack_starts,
    wrong_derivatives_error,
)
from .._protocol import EstimatedWeights, Scope, Weighting
from .._runtime import in_float64
from .._util import Confirm, InputError, Note, caveat, match_rows, require_confirmation, warn
from .basis import choose_basis, find_centred_targets, report_in_original_columns
from .causes import join_fits, swap_causes
from .data import check_targets, event_times, prepare_controls, row_weights, timed_events
from .diagnostics import describe_failure, describe_maximum, describe_origin
from .fitted import FittedReference
from .likelihood import CohortLikelihood, kernels_are_right
from .result import Fit, check_covariance, element_names
from .search import Reason
from .single import maximise_likelihood
from .strata import as_stratified, stratify
from .studies import STUDY, estimate_variation

Starts = Mapping[str, ArrayLike]


def fit(
    family: Family | tuple[Family, Family],
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    entry: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    background_hazard: ArrayLike | None = None,
    covariates: Mapping[str, str] | None = None,
    data: TableLike | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    sampling_weights: ArrayLike | Balance | None = None,
    study: ArrayLike | None = None,
    competing: ArrayLike | None = None,
    strata: str | None = None,
    unit: str | None = None,
    confirm: Confirm = None,
) -> Fit:
    """Fit a family by maximum likelihood.

    Args:
        family: With `competing`, it may be a pair: a family for each cause.
        time: Time to the event or to censoring.
        event: 1 or True for an observed event, 0 or False for censoring.
        entry: Time of delayed entry; a patient is at risk in (entry, time].
        upper: For interval censoring, the event lies in (time, upper]. Use time = 0 for left
            censoring, upper = time for an exact event, and upper = inf for right censoring.
            `event` may then be left out. With `entry`, left censoring means an event in (entry,
            upper]. A limit above four times the longest time, such as 9999, places no knots.
        weights: Case weights: a row with weight 3 counts as three patients, also in placing knots.
        background_hazard: Each patient's known population hazard at `time`. The family then
            describes the excess hazard.
        covariates: Formulas, keyed by what they act on: a parameter's name, "ph" for
            proportional hazards or "aft" for accelerated time, as in {"ph": "age + sex"}. Calendar
            years and dates can be used as they are: the fit centres them, and reports its estimates
            for your own columns. A date counts days since 1970.
        data: The columns that the formulas name.
        start: Starting values for any parameters. They are never required.
        sampling_weights: Weights that make the controls like another population, or the result
            of `oj.balance`. Their scale does not matter, and the covariance is the robust one.
        study: Each patient's study or centre. The variation between them is estimated, and tests
            and designs then allow for it.
        competing: 1 or True where follow-up ended with an event that competes with `event`, such
            as death before relapse. Each cause then gets a curve, and the fit gives the
            `cumulative_incidence`. With `study`, the variation is that of the first cause.
        strata: A column of `data`. Each of its values gets its own baseline curve, and the
            covariates' effects are shared.
        unit: The unit of time, such as "months". The times of `oj.read_cohort` bring their own.
        confirm: Input that looks like a mistake is refused, and the refusal names its kind. Give
            that name, or a list of them, if the input is as you intend.

    A fit that did not converge, or lies on a boundary, is returned with a warning.

    >>> fit = oj.fit(oj.families.exponential, [2, 3, 5, 10], [1, 1, 0, 0])
    >>> print(fit.params["rate"].round(6))
    0.1
    """
    families = list(family) if isinstance(family, tuple | list) else [family]
    if len(families) not in ((1,) if competing is None else (1, 2)):
        raise InputError(
            "Give one family, or with competing= one for each cause. To compare several, use "
            "oj.select.",
            option="family",
        )
    families = [check_family(each) for each in families]
    with match_rows(time):
        controls = prepare_controls(
            time,
            event,
            entry=entry,
            upper=upper,
            weights=weights,
            background_hazard=background_hazard,
            covariates=covariates,
            data=data,
            sampling_weights=sampling_weights,
            study=study,
            competing=competing,
            strata=strata,
            unit=unit,
            confirm=confirm,
        )
    result = confirm_covariance(fit_controls(families[0], controls, start), confirm)
    if competing is not None:
        other = fit_controls(families[-1], swap_causes(controls))
        result = join_fits(result, confirm_covariance(other, confirm))
    issue_warnings(result)
    return result


def confirm_covariance(fit: Fit, confirm: Confirm) -> Fit:
    """Refuse a fit whose covariance cannot be trusted, unless that is confirmed.

    Only a user's own fit is refused. A simulation or a resample counts every fit that converges.
    """
    remedy = "Its parameters have run far towards a limit: use the simpler family that it tends to."
    notes = []
    for note in fit.notes:
        is_doubt = note.kind == "inaccurate_derivatives"
        notes.append(require_confirmation(note, confirm, remedy) if is_doubt else note)
    return _revise(fit, notes=tuple(notes))


def issue_warnings(fit: Fit) -> None:
    for note in fit.notes:
        if note.is_warning:
            warn(note)


def _revise(fit: Fit, **changes: Any) -> Fit:
    return dataclasses.replace(fit, _reference=fit._reference.replace(**changes))


def place_knots(family: Family, controls: Cohort) -> tuple[Family, dict[str, Any], list[Note]]:
    """The family with its knots or cuts placed, the starts that it suggests, and any note."""
    place = family.from_data
    if place is None:
        return family, dict(family.starts), []
    time, event = event_times(controls), timed_events(controls)
    values, notes = place(time, event, controls.weight), []
    unplaced = [p.name for p in family.model.fixed_parameters if p.name not in family.fixed_values]
    for name in unplaced:
        if not (np.diff(values[name]) > 0).all():
            distinct = np.unique(time[event])
            if len(distinct) < len(values[name]):
                raise InputError(
                    f"The controls have too few distinct event times ({len(distinct)}) to place "
                    f"the {name} of {family.name}. Ask for fewer, or give their positions."
                )
            values[name] = place(distinct, distinct > 0)[name]
            text = (
                f"Tied event times would make some {name} coincide, so they are at quantiles of "
                "the distinct event times."
            )
            notes.append(caveat("tied_knots", text, parameter=name))
        family = family.fix(**{name: values[name]})
    return family, {**family.starts, **values}, notes


@in_float64
def fit_controls(
    family: Family,
    controls: Cohort,
    start: Starts | None = None,
    *,
    guard: bool = True,
    explain: bool = True,
) -> Fit:
    """Fit checked controls, in whatever basis their covariates need.

    Args:
        guard: Check the compiled likelihood. A cohort like one that was checked can do without.
        explain: Write the notes of a fit that converged. A simulation reads none.
    """
    check_targets(family, controls.metadata.formulas)
    controls = stratify(controls, family)
    formulas, columns = controls.metadata.formulas, controls.covariates
    if columns is None:
        return fit_in_basis(family, controls, None, start, guard=guard, explain=explain)
    # Centring leaves the model as it is only if the family absorbs the constant. Most do, so all
    # the formulas that lie far from 0 are centred first, and then ever fewer.
    far = find_centred_targets(choose_basis(columns, formulas, centred=formulas), formulas)
    for count in range(len(far), -1, -1):
        for centred in itertools.combinations(far, count):
            basis = choose_basis(columns, formulas, centred)
            fit = fit_in_basis(family, controls, basis, start, guard=guard, explain=explain)
            if basis is not None:
                reported = report_in_original_columns(
                    fit._reference, event_times(controls), basis.transform(columns)
                )
                if reported is None:
                    continue
                fit = _revise(fit, reported=reported)
            uncentred = [target for target in far if target not in centred]
            notes = describe_origin(fit._reference, list(fit.names), uncentred)
            return _revise(fit, notes=(*fit.notes, *notes))
    raise AssertionError("with nothing centred, there is nothing to absorb")


def fit_in_basis(
    requested: Family,
    controls: Cohort,
    basis: Basis | None,
    start: Starts | None = None,
    *,
    guard: bool = True,
    explain: bool = True,
) -> Fit:
    """`fit_controls` in a given basis. A fit that did not converge has a covariance of NaN."""
    formulas = controls.metadata.formulas
    # The likelihood reads no further column, and would be compiled again for each set of them.
    cohort = in_basis(controls, basis).replace(columns={})
    family, starts, notes = place_knots(requested, cohort)
    model = family.model.with_effects(list_effects(formulas))
    if not model.domains:
        raise InputError(
            f"Every parameter of {family.name} is fixed, so there is nothing to fit. "
            "For a known curve, use family.at(...)."
        )
    likelihood = CohortLikelihood(model, pack(model.fixed_parameters, family.fixed_values), cohort)
    optimum = maximise_likelihood(
        likelihood, pack_starts(family, starts | family.check_values(start or {}))
    )
    solution, diagnosis = optimum.best.solution, optimum.best.diagnosis

    if guard and not kernels_are_right(likelihood, solution, model):
        if model.unsimplified != model and kernels_are_right(
            likelihood, solution, model.unsimplified
        ):
            as_written = requested.without_simplifying()
            fit = fit_in_basis(as_written, controls, basis, start, guard=guard, explain=explain)
            return _revise(fit, notes=(*fit.notes, fallback_note(family.name, "at the estimate")))
        if diagnosis and not diagnosis.involved:
            raise wrong_derivatives_error(model.declaration)
        notes.append(_note_inaccurate_derivatives(family))

    names = element_names(model, coefficient_names(formulas))
    failure = None if diagnosis else describe_failure(likelihood, optimum, names)
    if optimum.reason == Reason.NOT_A_CURVE:
        failure = f"at every maximum that was found, its cumulative hazard {optimum.best.defect}"
    if failure:
        text = f"The {family.name} fit did not converge: {failure}. Try a simpler family."
        notes = [caveat("not_converged", text, family=family.name)]
    elif explain:
        notes += [*describe_maximum(likelihood, optimum, names), *controls.metadata.notes]
        if model.declaration.integrated:
            curve = likelihood.curve(solution.theta)
            notes += diagnose_integration(curve, event_times(cohort), cohort.covariates)

    unknown = np.full((len(names), len(names)), np.nan)
    reference = FittedReference(
        model=model,
        theta=solution.theta,
        constants=likelihood.constants,
        covariance=diagnosis.covariance if diagnosis else unknown,
        undetermined=diagnosis.undetermined if diagnosis else unknown,
        loglik=solution.loglik,
        reason=np.array(optimum.reason, np.int32),
        irregular=tuple(diagnosis.involved) if diagnosis else (),
        smooth=not (diagnosis and (diagnosis.jumps or diagnosis.bends)),
        start=optimum.best.start,
        requested=requested,
        formulas=formulas,
        basis=basis,
        controls=cohort.replace(columns=controls.columns),
        scope=Scope.of(cohort, event_times(cohort)),
        n_controls=float(row_weights(cohort).sum()),
        n_events=float(likelihood.events),
        covariate_ranges=_find_ranges(controls),
        has_background=cohort.background is not None,
        notes=tuple(notes),
    )
    reference = as_stratified(reference, controls)
    information = solution.information if diagnosis else unknown
    if not failure and controls.sampling is not None:
        reference = _allow_for_sampling_weights(reference, cohort)
        information = check_covariance(reference.covariance)
    if not failure and STUDY in controls.columns:
        reference = _allow_for_studies(reference, cohort.replace(columns=controls.columns))
    return Fit(family=family, converged=not failure, _reference=reference, _information=information)


def _note_inaccurate_derivatives(family: Family) -> Note:
    text = (
        f"At the estimate of {family.name} the derivatives have lost their digits, so its standard "
        "errors and V2 are in doubt."
    )
    return caveat("inaccurate_derivatives", text, family=family.name)


def _find_ranges(controls: Cohort) -> np.ndarray | None:
    columns = controls.covariates
    return None if columns is None else np.array([columns.min(axis=0), columns.max(axis=0)])


def _allow_for_sampling_weights(fit: FittedReference, controls: Cohort) -> FittedReference:
    """Replace the inverse information J⁻¹ by J⁻¹ (Σ a² s sᵀ) J⁻¹, for weights a and scores s."""
    assert controls.weight is not None and controls.sampling is not None
    if (estimation := controls.metadata.estimation) is not None:
        influence = apply_weights(fit.scores(controls), controls) @ fit.covariance
        fit = fit.with_components(EstimatedWeights.from_influence(influence, estimation))
    weighting = Weighting(
        patients=float(np.sum(controls.weight / controls.sampling)),
        derivation=controls.metadata.derivation,
        inverse_information=fit.covariance,
    )
    return fit.with_sandwich().replace(weighting=weighting)


def _allow_for_studies(fit: FittedReference, controls: Cohort) -> FittedReference:
    fit, notes = estimate_variation(fit, controls)
    # These notes are about the rows, so a test that uses no family shows them too.
    with_notes = controls.with_metadata(notes=(*controls.metadata.notes, *notes))
    return fit.replace(controls=with_notes, notes=(*fit.notes, *notes))
