"""Fitting a family to a control cohort."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data import Cohort
from .._models import (
    Basis,
    Family,
    Origin,
    Reference,
    Sampling,
    check_family,
    coefficient_names,
    effects_of,
    fallback_note,
    in_basis,
    inaccuracy,
    pack,
    pack_starts,
    wrong_derivatives_error,
)
from .._protocol import EstimatedWeights, Scope
from .._runtime import in_float64
from .._util import Confirm, InputError, Note, caveat, require_confirmation, rows_of, warn
from .audit import kernels_are_right
from .basis import choose_basis, offset_targets, reported
from .data import Controls, check_targets, event_times, prepare, row_weights, timed_events
from .notes import describe_failure, describe_maximum, describe_origin
from .policy import Reason
from .problem import Problem
from .result import Fit, check_covariance, element_names, make_fit
from .search import search
from .studies import with_studies


def fit(
    family: Family,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    entry: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    background_hazard: ArrayLike | None = None,
    covariates: Mapping[str, str] | None = None,
    data: Any = None,
    start: Mapping[str, ArrayLike] | None = None,
    sampling_weights: Any = None,
    study: ArrayLike | None = None,
    unit: str | None = None,
    confirm: Confirm = None,
) -> Fit:
    """Fit a family by maximum likelihood.

    Args:
        time: Time to the event or to censoring.
        event: 1 or True for an observed event, 0 or False for censoring.
        entry: Time of delayed entry; a patient is at risk in (entry, time].
        upper: For interval censoring, the event lies in (time, upper]. Use time = 0 for left
            censoring, upper = time for an exact event, and upper = inf for right censoring.
            `event` may then be left out.
        weights: Case weights: a row with weight 3 counts as three patients.
        background_hazard: Each patient's known population hazard at `time`. The family then
            describes the excess hazard.
        covariates: Formulas, keyed by what they act on: a parameter's name, "ph" for
            proportional hazards or "aft" for accelerated time, as in {"ph": "age + sex"}.
        data: The columns that the formulas name.
        start: Starting values for any parameters. They are never required.
        sampling_weights: Weights that make the controls like another population, or the result
            of `oj.balance`. Their scale does not matter, and the covariance is the robust one.
        study: Each patient's study or centre. The variation between them is estimated, and tests
            and designs then allow for it.
        unit: The unit of time, such as "months". The times of `oj.read_cohort` bring their own.
        confirm: Input that looks like a mistake is refused, and the refusal names its kind. Give
            that name, or a list of them, if the input is as you intend.

    A fit that did not converge, or lies on a boundary, is returned with a warning.

    >>> fit = oj.fit(oj.families.exponential, [2, 3, 5, 10], [1, 1, 0, 0])
    >>> print(fit.params["rate"].round(6))
    0.1
    """
    check_family(family)
    with rows_of(time):
        controls = prepare(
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
            unit=unit,
            confirm=confirm,
        )
    result = confirmed(fit_controls(family, controls, start), confirm)
    issue_warnings(result)
    return result


def confirmed(fit: Fit, confirm: Confirm) -> Fit:
    """Refuse a fit whose covariance cannot be trusted, unless that is confirmed.

    Only a user's own fit is refused. A simulation or a resample counts every fit that converges.
    """
    remedy = "Its parameters have run far towards a limit: use the simpler family that it tends to."
    notes = (
        require_confirmation(note, confirm, remedy)
        if note.kind == "inaccurate_derivatives"
        else note
        for note in fit.notes
    )
    return dataclasses.replace(fit, notes=tuple(notes))


def issue_warnings(fit: Fit) -> None:
    for note in fit.notes:
        if note.is_warning:
            warn(note)


def placed(family: Family, rows: Cohort) -> tuple[Family, dict[str, Any], list[Note]]:
    """The family with its knots or cuts placed, the starts that it suggests, and any note."""
    if family.from_data is None:
        return family, dict(family._starts), []
    time, event = event_times(rows), timed_events(rows)
    place, notes = family.from_data, []
    values = place(time, event, rows.weight)
    for name in (p.name for p in family._model.held if p.name not in family._fixed):
        if not (np.diff(values[name]) > 0).all():
            distinct = np.unique(time[event])
            if len(distinct) < len(values[name]):
                raise InputError(
                    f"The controls have too few distinct event times ({len(distinct)}) to place "
                    f"the {name} of {family.name}. Ask for fewer, or give their positions."
                )
            values[name] = place(distinct, distinct > 0)[name]
            notes.append(
                caveat(
                    "tied_knots",
                    f"Tied event times would make some {name} coincide, so they are at quantiles "
                    "of the distinct event times.",
                    parameter=name,
                )
            )
        family = family.fix(**{name: values[name]})
    return family, {**family._starts, **values}, notes


@in_float64
def fit_controls(
    family: Family,
    controls: Controls,
    start: Mapping[str, ArrayLike] | None = None,
    *,
    guard: bool = True,
    explain: bool = True,
) -> Fit:
    """`guard` may be off for a cohort like one that was checked, and `explain` if nobody reads."""
    rows, designs = controls.rows, controls.designs
    check_targets(family, designs)
    if rows.covariates is None:
        return fit_in_basis(family, controls, None, start, guard, explain)
    # Centring leaves the model as it is only if the family absorbs the constant. Most do.
    far = offset_targets(choose_basis(rows.covariates, designs, designs), designs)
    for count in range(len(far), -1, -1):
        for centred in itertools.combinations(far, count):
            basis = choose_basis(rows.covariates, designs, centred)
            fit = fit_in_basis(family, controls, basis, start, guard, explain)
            curve = fit._reference
            if basis is not None:
                if (own := reported(curve, event_times(rows), basis.of(rows.covariates))) is None:
                    continue
                curve = curve.described(reported=own)
            notes = describe_origin(curve, list(fit.names), [x for x in far if x not in centred])
            return dataclasses.replace(fit, _reference=curve, notes=(*fit.notes, *notes))
    raise AssertionError("with nothing centred, there is nothing to absorb")


def fit_in_basis(
    requested: Family,
    controls: Controls,
    basis: Basis | None,
    start: Mapping[str, ArrayLike] | None,
    guard: bool,
    explain: bool,
) -> Fit:
    rows, designs, columns = (
        in_basis(controls.rows, basis),
        controls.designs,
        controls.rows.covariates,
    )
    family, starts, notes = placed(requested, rows)
    model = family._model.with_effects(effects_of(designs))
    if not model.domains:
        raise InputError(
            f"Every parameter of {family.name} is fixed, so there is nothing to fit. "
            "For a known curve, use family.at(...)."
        )
    problem = Problem(model, pack(model.held, family._fixed), rows)
    outcome = search(problem, pack_starts(family, starts | family._checked(start or {})))
    solution, diagnosis, defect = outcome.best.solution, outcome.best.diagnosis, outcome.best.defect
    if guard and not kernels_are_right(problem, solution, model):
        if model.plain != model and kernels_are_right(problem, solution, model.plain):
            fit = fit_in_basis(
                requested.without_simplifying(), controls, basis, start, guard, explain
            )
            note = fallback_note(family.name, "at the estimate")
            return dataclasses.replace(fit, notes=(*fit.notes, note))
        if diagnosis and not diagnosis.involved:
            raise wrong_derivatives_error(model.declaration)
        notes.append(
            caveat(
                "inaccurate_derivatives",
                f"At the estimate of {family.name} the derivatives have lost their digits, so its "
                "standard errors and V2 are in doubt.",
                family=family.name,
            )
        )

    names = element_names(model, coefficient_names(designs))
    failure = None if diagnosis else describe_failure(problem, outcome, names)
    if outcome.reason == Reason.NOT_A_CURVE:
        failure = f"at every maximum that was found, its cumulative hazard {defect}"
    if failure:
        text = f"The {family.name} fit did not converge: {failure}. Try a simpler family."
        notes = [caveat("not_converged", text, family=family.name)]
    elif explain:
        notes += [*describe_maximum(problem, outcome, names), *controls.notes]
        if model.declaration.integrated:
            notes += inaccuracy(problem.curve(solution.theta), event_times(rows), rows.covariates)
    unknown = np.full((len(names), len(names)), np.nan)
    origin = Origin(
        rows=rows,
        n=float(row_weights(rows).sum()),
        events=float(problem.events),
        background=rows.background is not None,
        designs=designs,
        basis=basis,
        irregular=tuple(diagnosis.involved) if diagnosis else (),
        smooth=not (diagnosis and (diagnosis.jumps or diagnosis.bends)),
        start=outcome.best.start,
        requested=requested,
        ranges=None if columns is None else np.array([columns.min(axis=0), columns.max(axis=0)]),
    )
    matrices = (diagnosis.covariance, diagnosis.undetermined) if diagnosis else (unknown, unknown)
    reference = Reference(
        model, solution.theta, problem.constants, *matrices, solution.loglik, origin
    ).replace(
        scope=Scope.of(rows, event_times(rows), controls.time_metadata),
        reason=np.array(outcome.reason, np.int32),
    )
    information = solution.information if diagnosis else unknown
    if rows.sampling is not None and not failure:
        reference = _with_robust_covariance(reference, rows, controls)
        information = check_covariance(reference.covariance)
    if controls.study is not None and not failure:
        reference, more = with_studies(reference, rows, *controls.study)
        notes += more
    return make_fit(family, reference, information, notes, converged=failure is None)


def _with_robust_covariance(curve: Reference, rows: Cohort, controls: Controls) -> Reference:
    """The fit to rows with sampling weights, with C = J⁻¹ (Σ a² s sᵀ) J⁻¹ in place of J⁻¹."""
    assert rows.weight is not None and rows.sampling is not None
    patients = float(np.sum(rows.weight / rows.sampling))
    weighting = Sampling(patients, controls.derivation, curve.covariance)
    if controls.estimation is not None:
        curve = curve.with_errors(EstimatedWeights.of(curve, rows, controls.estimation))
    return curve.with_sandwich().described(weighting=weighting)
