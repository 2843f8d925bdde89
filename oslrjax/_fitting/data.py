"""A control cohort for the likelihood: its columns checked, and its formulas learnt."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._data import (
    Balance,
    Cohort,
    Times,
    check_column,
    check_event_after_zero,
    check_event_flags,
    check_follow_up_times,
    check_optional_column,
    make_cohort,
    note_cohort_weights,
    read_time_metadata,
)
from .._formula import MAX_COLUMNS, CovariateDesign, TableLike, confirm_covariates, too_many_columns
from .._models import (
    ACCELERATED_TIME,
    PROPORTIONAL_HAZARDS,
    CovariateFormulas,
    Family,
    design_matrix,
)
from .._runtime import namespace
from .._util import (
    Confirm,
    InputError,
    Note,
    by_interface,
    confirmed_kinds,
    option,
    refuse_rows,
    require_confirmation,
)
from .strata import with_strata
from .studies import with_study_column

# An upper limit more than this many times the longest time is a code, such as 9999.
_FARTHEST_UPPER_LIMIT = 4


def any_event(cohort: Cohort) -> np.ndarray:
    """True for each row with an event, at a known time or within an interval."""
    if cohort.upper_times is None:
        return cohort.event
    return cohort.event | cohort.upper_times.positive


def timed_events(cohort: Cohort) -> np.ndarray:
    """True for each event whose time is roughly known, unless none is."""
    upper = cohort.upper_times
    if upper is None:
        return cohort.event
    is_near = upper.positive & (upper.value <= _FARTHEST_UPPER_LIMIT * cohort.time.max())
    is_timed = cohort.event | is_near
    return namespace(is_timed).where(is_timed.any(), is_timed, any_event(cohort))


def event_times(cohort: Cohort) -> np.ndarray:
    """Each row's time, with the middle of the interval for an interval-censored event."""
    upper = cohort.upper_times
    if upper is None:
        return cohort.time
    in_interval = upper.positive & timed_events(cohort)
    return namespace(in_interval).where(in_interval, (cohort.time + upper.value) / 2, cohort.time)


def row_weights(cohort: Cohort) -> np.ndarray:
    return np.ones(len(cohort.event)) if cohort.weight is None else cohort.weight


def prepare_controls(
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    entry: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    background_hazard: ArrayLike | None = None,
    covariates: Mapping[str, str] | None = None,
    data: TableLike | None = None,
    sampling_weights: ArrayLike | Balance | None = None,
    study: ArrayLike | None = None,
    competing: ArrayLike | None = None,
    strata: str | None = None,
    unit: str | None = None,
    confirm: Confirm = None,
) -> Cohort:
    """The controls as any family's fit takes them, from the arguments of `oj.fit`."""
    confirm = confirmed_kinds(confirm)
    time_metadata = read_time_metadata(time, unit)
    controls = _read_follow_up(time, event, entry, upper, weights, sampling_weights, competing)
    background = check_optional_column("background_hazard", background_hazard, controls.time)
    if background is not None and controls.upper is not None:
        raise InputError(
            f"{option('background_hazard')} needs exact event times, as it is the rate at each "
            "event. Leave out either it or upper.",
            option="background_hazard",
        )
    if competing is not None and not (controls.upper is None and background is None):
        raise InputError(
            f"{option('competing')} needs exact event times and no background hazard.",
            option="competing",
        )
    only_strata = strata is not None and not covariates
    formulas = {} if only_strata else _learn_formulas(covariates, data)
    columns, count = design_matrix(formulas, data), len(controls.event)
    if columns is not None and len(columns) != count:
        raise InputError(
            f"data has {len(columns)} rows for {count} times. They must match.", option="data"
        )
    controls = controls.replace(background=background, covariates=columns)
    controls = controls.with_metadata(formulas=formulas)
    if strata is not None:
        controls = with_strata(controls, strata, data)
    if study is not None:
        controls = with_study_column(controls, study)
    controls = _drop_weightless(controls)
    if not any_event(controls).any():
        or_weightless = "" if controls.weight is None else " or have weight 0"
        or_known = by_interface(python=", or use a known curve: family.at(...)", shell="")
        raise InputError(
            f"The controls have no event: all {count} rows, from row 1 on, are censored"
            f"{or_weightless}, so no curve can be fitted. Check that 1 marks an event{or_known}."
        )
    notes = note_cohort_weights(controls, "controls") + _confirm_whole_counts(controls, confirm)
    if formulas and data is not None:
        notes += confirm_covariates(formulas, data, confirm)
    return controls.with_metadata(time=time_metadata, notes=tuple(notes))


def _read_follow_up(
    time: ArrayLike,
    event: ArrayLike | None,
    entry: ArrayLike | None,
    upper: ArrayLike | None,
    weights: ArrayLike | None,
    sampling_weights: ArrayLike | Balance | None,
    competing: ArrayLike | None,
) -> Cohort:
    """Times, events and weights, with any censoring to the left or within intervals."""
    times = check_follow_up_times("time", time)
    is_event = None if event is None else check_event_flags("event", event, times)
    limits = None
    if upper is not None:
        is_event, limits = _split_intervals(times, is_event, check_column("upper", upper, times))
    if is_event is None:
        raise InputError("Give event: 1 for each observed event and 0 for each censored time.")
    check_event_after_zero("time", times, is_event)
    if entry is not None and limits is not None:
        # A left-censored patient was still free of the event on entering.
        entry = check_column("entry", entry, times)
        times = np.where((times == 0) & (entry < limits) & (entry > 0), entry, times)
    counts = check_optional_column("weights", weights, times)
    cohort = make_cohort(
        times,
        is_event,
        entry=entry,
        sampling_weights=sampling_weights,
        competing=competing,
        counts=counts,
    )
    return cohort if limits is None else cohort.replace(upper_times=Times.of(limits))


def _split_intervals(
    time: np.ndarray, event: np.ndarray | None, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """The exact events, and the upper ends of proper intervals with 0 in other rows."""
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
    in_interval = event & (upper > time)
    limits = np.where(in_interval, upper, 0.0) if in_interval.any() else None
    return event & ~in_interval, limits


def _drop_weightless(controls: Cohort) -> Cohort:
    """A row of weight 0 would still bear on knots, starts and the scope."""
    if controls.weight is None or (kept := controls.weight > 0).all():
        return controls
    controls = controls.take(kept)
    estimation = controls.metadata.estimation
    if estimation is None:
        return controls
    return controls.with_metadata(
        estimation=estimation._replace(
            columns=estimation.columns[kept], of_controls=estimation.of_controls[kept]
        )
    )


def _confirm_whole_counts(controls: Cohort, confirm: Confirm) -> list[Note]:
    if controls.weight is None:
        return []
    counts = controls.weight if controls.sampling is None else controls.weight / controls.sampling
    is_fractional = ~np.isclose(counts, np.round(counts), rtol=1e-12, atol=1e-9)
    if not is_fractional.any():
        return []
    doubt = Note(
        "fractional_weights",
        f"Some weights are not whole numbers, yet {option('weights')} counts patients: a row with "
        "weight 3 is three of them.",
        rows=int(is_fractional.sum()),
    )
    remedy = (
        f"Pass propensity or other sampling weights as {option('sampling_weights')}, or the "
        "standard errors and V2 will be wrong."
    )
    return [require_confirmation(doubt, confirm, remedy)]


def _learn_formulas(
    covariates: Mapping[str, str] | None, data: TableLike | None
) -> CovariateFormulas:
    """Each formula with the levels, knots and centres that it takes from the controls."""
    if covariates is None and data is None:
        return {}
    if not isinstance(covariates, Mapping) or not covariates or data is None:
        raise InputError(
            "covariates and data go together. Say what each formula acts on, as in "
            "covariates={'ph': 'age + sex'}, data=frame; use 'ph', 'aft' or a parameter's name.",
            option="covariates",
        )
    formulas = {target: CovariateDesign.learn(text, data) for target, text in covariates.items()}
    columns = sum(len(formula.names) for formula in formulas.values())
    if columns > MAX_COLUMNS:
        raise too_many_columns(f"the formulas have {columns:,} together")
    return formulas


def check_targets(family: Family, formulas: Mapping[str, object]) -> None:
    """Refuse a formula for something that the family does not have, or has in two senses."""
    scalars = [p.name for p in family.declaration.parameters if not p.shape and not p.setting]
    for target in formulas:
        if (target in scalars) == (target in (PROPORTIONAL_HAZARDS, ACCELERATED_TIME)):
            raise InputError(
                f"Covariates cannot act on {target!r} in {family.name}. Use 'ph', 'aft' or one of "
                f"its scalar parameters ({', '.join(scalars)}), which must not bear those names.",
                option="covariates",
            )
