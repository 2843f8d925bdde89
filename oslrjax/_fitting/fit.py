"""Fitting a family to a control cohort."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import in_float64
from .._errors import InputError, warn
from .._family.curve import Curve, coefficient_names, defect_within
from .._family.family import Family, check_family, given_starts
from .._family.model import Rows
from .._family.parameters import pack
from .data import Controls, any_event, check_targets, event_times, prepare, row_weights
from .notes import describe_failure, describe_maximum
from .problem import Problem
from .result import Fit, element_names
from .search import search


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

    A fit that did not converge, or lies on a boundary, is returned with a warning.
    """
    check_family(family)
    controls = prepare(
        time,
        event,
        entry=entry,
        upper=upper,
        weights=weights,
        background_hazard=background_hazard,
        covariates=covariates,
        data=data,
    )
    result = fit_controls(family, controls, start)
    for note in result.notes:
        warn(note)
    return result


def _placed(family: Family, rows: Rows) -> tuple[Family, dict[str, Any]]:
    """The family with its knots or cuts placed for these rows, and the starts that it suggests."""
    if family._from_data is None:
        return family, dict(family._starts)
    values = family._from_data(event_times(rows), any_event(rows), rows.weight)
    unset = [p.name for p in family._model.held if p.name not in family._fixed]
    for name in unset:
        if not (np.diff(values[name]) > 0).all():
            raise InputError(
                f"The controls have too few distinct event times to place the {name} of "
                f"{family.name}. Ask for fewer, or give their positions."
            )
    return family.fix(**{name: values[name] for name in unset}), {**family._starts, **values}


@in_float64
def fit_controls(
    family: Family, controls: Controls, start: Mapping[str, ArrayLike] | None = None
) -> Fit:
    rows, designs = controls.rows, controls.designs
    check_targets(family, designs)
    requested = family
    family, starts = _placed(requested, rows)
    effects = tuple((target, len(design.names)) for target, design in designs.items())
    model = family._model.with_effects(effects)
    if not model.kinds:
        raise InputError(
            f"Every parameter of {family.name} is fixed, so there is nothing to fit. "
            "For a known curve, use family.at(...)."
        )
    problem = Problem(model, pack(model.held, family._fixed), rows)
    outcome = search(problem, given_starts(family, starts | family._checked(start or {})))
    solution, diagnosis = outcome.best.solution, outcome.best.diagnosis
    names = element_names(model, coefficient_names(designs))
    unknown = np.full((len(names), len(names)), np.nan)
    curve: dict[str, Any] = {
        "family": family,
        "_theta": solution.theta,
        "_covariance": diagnosis.covariance if diagnosis else unknown,
        "_undetermined": diagnosis.undetermined if diagnosis else unknown,
        "_designs": designs,
    }
    time = event_times(rows)
    notes, failure = [], None
    if diagnosis is None:
        failure = describe_failure(problem, outcome, names)
    else:
        notes = describe_maximum(problem, outcome, names)
        proven = model.declaration.always_rises
        defect = None if proven else defect_within(Curve(**curve), time, rows.covariates)
        if defect and defect.startswith("decreases"):
            notes.append(
                "The fitted cumulative hazard decreases somewhere within the data, which is a "
                "negative hazard. Prefer a family with fewer parameters."
            )
        elif defect:
            failure = f"at the maximum, its cumulative hazard {defect}"
    if failure:
        notes = [f"The {family.name} fit did not converge: {failure}. Try a simpler family."]
    return Fit(
        **curve,
        loglik=float(solution.loglik),
        converged=failure is None,
        n=float(row_weights(rows).sum()),
        events=float(problem.events),
        notes=tuple(notes),
        _information=solution.information if diagnosis else unknown,
        _last_time=float(time.max()),
        _irregular=tuple(diagnosis.involved) if diagnosis else (),
        _background=rows.background is not None,
        _rows=rows,
        _start=outcome.best.start,
        _requested=requested,
    )
