"""A control cohort's columns, checked and arranged for the likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from .._data import (
    Cohort,
    Estimation,
    Times,
    check_event_after_zero,
    column_like,
    event_flags,
    extreme_weights,
    follow_up_times,
    optional_column,
    sample_of,
)
from .._models import ACCELERATED_TIME, PROPORTIONAL_HAZARDS, Family, design_matrix
from .._runtime import namespace
from .._util import (
    Confirm,
    InputError,
    Note,
    TimeMetadata,
    confirmed_kinds,
    refuse_rows,
    require_confirmation,
    time_metadata_of,
)
from .studies import study_members

if TYPE_CHECKING:
    from .._formula import Design

T = TypeVar("T")


@dataclass(frozen=True)
class Controls:
    rows: Cohort
    designs: Mapping[str, "Design"]
    # The studies' labels, and each row's place among them.
    study: tuple[tuple[str, ...], np.ndarray] | None = None
    time_metadata: TimeMetadata = TimeMetadata()
    derivation: str | None = None
    estimation: Estimation | None = None
    # On the data, whichever family is fitted.
    notes: tuple[Note, ...] = ()


def any_event(rows: Cohort) -> np.ndarray:
    """Rows with an event, at a known time or within an interval."""
    return rows.event if rows.upper_times is None else rows.event | rows.upper_times.positive


def timed_events(rows: Cohort) -> np.ndarray:
    """Events whose time is roughly known: not those whose upper limit is a code such as 9999."""
    if rows.upper_times is None:
        return rows.event
    timed = rows.event | (
        rows.upper_times.positive & (rows.upper_times.value <= 4 * rows.time.max())
    )
    return namespace(timed).where(timed.any(), timed, any_event(rows))


def event_times(rows: Cohort) -> np.ndarray:
    """Each row's time, with the middle of the interval for an interval-censored event."""
    time = rows.time
    if rows.upper_times is None:
        return time
    within = rows.upper_times.positive & timed_events(rows)
    return namespace(within).where(within, (time + rows.upper_times.value) / 2, time)


def row_weights(rows: Cohort) -> np.ndarray:
    return np.ones(len(rows.event)) if rows.weight is None else rows.weight


def take(rows: T, index: Any) -> T:
    return jax.tree.map(lambda column: column[index], rows)


def prepare(
    time: Any,
    event: Any = None,
    *,
    entry: Any = None,
    upper: Any = None,
    weights: Any = None,
    background_hazard: Any = None,
    covariates: Mapping[str, str] | None = None,
    data: Any = None,
    sampling_weights: Any = None,
    study: Any = None,
    unit: str | None = None,
    confirm: Confirm = None,
) -> Controls:
    confirm = confirmed_kinds(confirm)
    time_metadata = time_metadata_of(time, unit)
    time = follow_up_times("time", time)
    if event is None and upper is None:
        raise InputError("Give event: 1 for each observed event and 0 for each censored time.")
    event = None if event is None else event_flags("event", event, time)
    if upper is not None:
        event, upper = _intervals(time, event, column_like("upper", upper, time))
    check_event_after_zero("time", time, event)
    if entry is not None and upper is not None:
        # A left-censored patient was still free of the event on entering.
        entry = column_like("entry", entry, time)
        time = np.where((time == 0) & (entry < upper) & (entry > 0), entry, time)
    counts = optional_column("weights", weights, time)
    sample = sample_of(
        "", time, event, entry=entry, sampling_weights=sampling_weights, counts=counts
    )
    background = optional_column("background_hazard", background_hazard, time)
    if background is not None and upper is not None:
        raise InputError(
            "background_hazard needs exact event times, as it is the rate at each event. "
            "Leave out either it or upper."
        )
    designs = _learn(covariates, data)
    matrix = design_matrix(designs, data)
    if matrix is not None and len(matrix) != len(time):
        raise InputError(f"data has {len(matrix)} rows for {len(time)} times. They must match.")
    members = None if study is None else study_members(study, len(time))
    upper = None if upper is None else Times.of(upper)
    rows = sample.rows.replace(upper_times=upper, background=background, covariates=matrix)
    weights, estimation = rows.weight, sample.estimation
    if weights is not None and not (kept := weights > 0).all():
        rows, members = take(rows, kept), members and (members[0], members[1][kept])
        estimation = estimation and estimation._replace(
            columns=estimation.columns[kept], of_controls=estimation.of_controls[kept]
        )
    if members and (len(members[0]) < 2 or upper is not None or background is not None):
        raise InputError(
            "study= needs at least two studies, exact event times and no background hazard. "
            "Leave it out, and give the test an assumed between_study_sd=."
        )
    if not any_event(rows).any():
        raise InputError(
            f"The controls have no event: all {len(time)} rows, from row 1 on, are censored"
            f"{'' if weights is None else ' or have weight 0'}, so no curve can be fitted. "
            "Check that 1 marks an event, or use a known curve: family.at(...)."
        )
    notes = _check_weights(rows, confirm)
    if designs:
        from .._formula import confirm_covariates

        notes += confirm_covariates(designs, data, confirm)
    return Controls(
        rows=rows,
        designs=designs,
        study=members,
        time_metadata=time_metadata,
        derivation=sample.derivation,
        estimation=estimation,
        notes=tuple(notes),
    )


def _check_weights(rows: Cohort, confirm: Confirm) -> list[Note]:
    if rows.weight is None:
        return []
    counts = rows.weight if rows.sampling is None else rows.weight / rows.sampling
    notes = [] if rows.sampling is None else extreme_weights("controls", rows.sampling, counts)
    fractional = ~np.isclose(counts, np.round(counts), rtol=1e-12, atol=1e-9)
    if fractional.any():
        doubt = Note(
            "fractional_weights",
            "Some weights are not whole numbers, yet weights= counts patients: a row with weight "
            "3 is three of them.",
            rows=int(fractional.sum()),
        )
        remedy = (
            "Pass propensity or other sampling weights as sampling_weights=, or the standard "
            "errors and V2 will be wrong."
        )
        notes.append(require_confirmation(doubt, confirm, remedy))
    return notes


def _intervals(
    time: np.ndarray, event: np.ndarray | None, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Exact events, and the upper ends of proper intervals (0 in other rows)."""
    refuse_rows(upper < time, "upper is below time", "The event lies in (time, upper].", upper)
    if event is None:
        refuse_rows(np.isnan(upper), "upper is missing", "Use inf where no event was seen.")
        event = np.isfinite(upper)
    else:
        refuse_rows(
            event & ~np.isfinite(upper),
            "upper is missing or infinite for an event",
            "Give the end of its interval, or repeat time if the event time is exact.",
        )
        refuse_rows(
            ~event & np.isfinite(upper) & (upper > time),
            "upper gives an interval although event is 0",
            "Use event 1 for an event within (time, upper], or upper = inf for censoring.",
        )
    within = event & (upper > time)
    return event & ~within, np.where(within, upper, 0.0) if within.any() else None


def _learn(covariates: Mapping[str, str] | None, data: Any) -> dict[str, "Design"]:
    if covariates is None and data is None:
        return {}
    if not isinstance(covariates, Mapping) or not covariates or data is None:
        raise InputError(
            "covariates and data go together. Say what each formula acts on, as in "
            "covariates={'ph': 'age + sex'}, data=frame; use 'ph', 'aft' or a parameter's name."
        )
    from .._formula import MAX_COLUMNS, Design, too_many_columns

    designs = {target: Design.learn(formula, data) for target, formula in covariates.items()}
    if (columns := sum(len(design.names) for design in designs.values())) > MAX_COLUMNS:
        raise too_many_columns(f"the formulas have {columns:,} together")
    return designs


def check_targets(family: Family, designs: Mapping[str, Any]) -> None:
    scalars = [p.name for p in family.declaration.parameters if not p.shape and not p.setting]
    whole = (PROPORTIONAL_HAZARDS, ACCELERATED_TIME)
    for target in designs:
        if (target in scalars) == (target in whole):
            raise InputError(
                f"Covariates cannot act on {target!r} in {family.name}. Use 'ph', 'aft' or one of "
                f"its scalar parameters ({', '.join(scalars)}), which must not bear those names."
            )
