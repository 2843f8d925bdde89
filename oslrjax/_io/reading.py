"""Reading a cohort from a file or a data frame. `_make_cohort` has the steps, in their order."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._data import (
    COMPETING,
    Cohort,
    CohortMetadata,
    TimeColumn,
    TimeMetadata,
    Times,
    TimesWithUnit,
    read_time_metadata,
)
from .._formula import TableLike
from .._util import Confirm, InputError, Note, PathLike, by_interface, make_printable, option, warn
from .cells import as_category, is_missing
from .doubts import (
    compare_dropped_outcomes,
    confirm_merged_times,
    confirm_repeated_ids,
    confirm_several_arms,
    confirm_stacked_sets,
    confirm_unknown_labels,
    drop_incomplete_rows,
)
from .endpoints import check_same_endpoint, find_endpoint
from .events import EventCoding, OutcomeValues, read_events, refuse_second_event_column
from .file_cohort import FileCohort
from .files import read_table
from .messages import pluralize, quote
from .roles import (
    ColumnRoles,
    choose_column,
    convert_prism_layout,
    find_candidates,
    find_roles,
    make_header_test,
)
from .selection import (
    ChosenRows,
    Conditions,
    Values,
    choose_by_value,
    choose_rows,
    match_categories,
    note_analysis_populations,
)
from .table import DataTable, RowMask
from .times import (
    FileTimes,
    confirm_coded_times,
    confirm_unit,
    confirm_unused_entry,
    convert_follow_up,
    read_follow_up,
    read_times_in_unit,
    replace_zero_times,
)

if TYPE_CHECKING:
    import pandas as pd

_INFINITY_TEXTS = ("inf", "+inf", "infinity", "∞")


@dataclass(frozen=True, kw_only=True)
class _Options:
    """The options of `read_cohort`, and the further ones of `read_patients`."""

    time: str | None = None
    event: str | None = None
    event_value: Values | None = None
    censored_value: Values | None = None
    competing_value: Values | None = None
    start: str | None = None
    end: str | None = None
    date_order: str | None = None
    entry: str | None = None
    arm: str | None = None
    arm_value: Values | None = None
    paramcd: str | None = None
    where: Conditions | None = None
    sheet: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    last_contact: str | None = None
    missing: str | None = None
    zero_time: float | None = None
    unit: str | None = None
    to_unit: str | None = None
    confirm: Confirm = None
    needed: Sequence[str] = ()
    imputing: bool = False
    frame_name: str = "the data frame"


def read_cohort(
    path: PathLike,
    *,
    time: str | None = None,
    event: str | None = None,
    event_value: Values | None = None,
    censored_value: Values | None = None,
    competing_value: Values | None = None,
    start: str | None = None,
    end: str | None = None,
    date_order: str | None = None,
    entry: str | None = None,
    arm: str | None = None,
    arm_value: Values | None = None,
    paramcd: str | None = None,
    where: Conditions | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    last_contact: str | None = None,
    missing: str = "error",
    zero_time: float | None = None,
    unit: str | None = None,
    to_unit: str | None = None,
    confirm: Confirm = None,
) -> FileCohort:
    """Read a cohort from text, Excel, Parquet, SAS, Stata, SPSS, R or CDISC Dataset-JSON.

    Usual column names and codings need no options. Whatever is ambiguous raises an `InputError`
    that names the option that settles it. Names and values match in any letter case.

    Args:
        path: The file, with one row for each patient.
        time: The column of follow-up times, or an R file's `Surv` column.
        event: The column that tells events from censoring.
        event_value: Its value, or list of values, for an event.
        censored_value: Its value, or list of values, for censoring.
        competing_value: Its value, or list of values, for a competing event: one that prevents the
            event, as death does a relapse.
        start: The column of dates at which time starts, in place of `time`.
        end: The column of dates of the event or censoring. Time is `end - start` in days.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        entry: The column of delayed entry: times, or dates if `start` and `end` are used.
        arm: The column of arms.
        arm_value: The arm, or list of arms, to read.
        paramcd: The endpoint to read from a table of several, such as CDISC's ADTTE.
        where: Further conditions on the rows, as `{"ITTFL": "Y"}` or `["ITTFL=Y", "age>=65"]`.
            `"stage="` keeps the rows in which it is empty, and `"stage!="` the others.
        sheet: The name of a workbook's sheet, or of one of the data frames in an R file.
        encoding: The text encoding, such as "cp1251".
        separator: The character between the cells of a text file, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
        last_contact: The column of dates of censoring, if `end` has only the dates of events.
        missing: "drop" leaves out the patients without a time or an event, and counts them.
        zero_time: A small time, in the result's unit, that replaces every time of 0.
        unit: The file's unit of time, such as "days", if it does not state one.
        to_unit: The unit to convert the times to.
        confirm: The kind, or list of kinds, of input to accept although it looks like a mistake.
            A refusal names its kind, such as "repeated_id".

    >>> _ = Path("rows.csv").write_text("days,status,age\\n730.5,dead,71\\n90,alive,58\\n,alive,66")
    >>> oj.read_cohort("rows.csv", where="age>=65", missing="drop", to_unit="years").time
    array([2.])
    """
    options = dict(locals())
    return read_patients(options.pop("path"), **options)


def read_patients(source: PathLike | TableLike | Cohort, **options: Any) -> FileCohort:
    """Read a cohort for an analysis, from a file, a data frame, a dict or a plain `Cohort`.

    It takes the options of `read_cohort`, and:

    Args:
        needed: The further columns that the analysis will use, such as its covariates. They are
            checked too, and `missing="drop"` applies to them.
        imputing: Whether the analysis will impute them, which changes the advice on an empty time.
        frame_name: What messages call a data frame, in place of a file's name.
    """
    settings = _Options(**options)
    if isinstance(source, Cohort):
        return _read_plain_cohort(source, settings)
    return _make_cohort(_open_table(source, settings), settings)


def _read_plain_cohort(cohort: Cohort, options: _Options) -> FileCohort:
    """Read a cohort that was made in memory as a table of its columns, to check and describe it."""
    if any(
        column is not None
        for column in (cohort.weight, cohort.upper, cohort.background, cohort.covariates)
    ):
        raise InputError(
            "This Cohort has weights, intervals, a background hazard or covariates, which would be "
            "lost. Pass a data frame, and name those columns in the options."
        )
    metadata = read_time_metadata(TimesWithUnit(cohort.time, cohort.metadata.time), options.unit)
    status = np.where(cohort.event, "event", "censored")
    if cohort.competing is not None:
        status = np.where(cohort.competing, "competing", status)
    columns = {"time": cohort.time, "status": status}
    if cohort.entry is not None:
        columns["entry"] = cohort.entry
    options = dataclasses.replace(
        options,
        entry=None if cohort.entry is None else "entry",
        competing_value="competing" if "competing" in status else None,
        unit=metadata.unit,
    )
    result = _make_cohort(_open_table(columns, options), options)
    return result.with_metadata(time=metadata._replace(unit=result.unit))


def read_arms(
    source: PathLike | TableLike,
    *,
    control: Values | None = None,
    trial: Values | None = None,
    needed: tuple[Sequence[str], Sequence[str]] = ((), ()),
    **options: Any,
) -> tuple[FileCohort, FileCohort]:
    """Read the controls and the trial from one table. Of two arms, it is enough to name one.

    `needed` has the further columns of each cohort. The options are those of `read_patients`.
    """
    settings = _Options(**options)
    whole = _open_table(source, settings)
    outcome_columns = [
        whole.find_column(name, role)
        for role, name in (("time", settings.time), ("event", settings.event))
        if name
    ]
    table = choose_rows(
        whole, paramcd=settings.paramcd, where=settings.where, outcome_columns=outcome_columns
    ).table
    arm = choose_column(table, "arm", settings.arm)

    named_arms = {}
    for option_name, values in (("control", control), ("trial", trial)):
        if values is not None:
            choose_by_value(table, arm, values, option_name)  # refuses an arm that is not there
            named_arms[option_name] = match_categories(table, arm, values)
    other_arms = table.distinct_categories(arm).difference(*named_arms.values())
    both_options = f"{option('control')} and {option('trial')}"
    if not named_arms or (len(named_arms) == 1 and len(other_arms) != 1):
        raise _which_arm_error(table, arm, both_options, option_name="control")
    control_arms = named_arms.get("control", other_arms)
    trial_arms = named_arms.get("trial", other_arms)
    if control_arms & trial_arms:
        raise table.error(f"{both_options} must be different arms.", option="control")

    def read_arm(arms: set[str], columns: Sequence[str]) -> FileCohort:
        arm_settings = dataclasses.replace(
            settings, arm=arm, arm_value=sorted(arms), needed=columns
        )
        return _make_cohort(whole, arm_settings)

    return read_arm(control_arms, needed[0]), read_arm(trial_arms, needed[1])


def read_interval_censored(
    source: PathLike | TableLike, upper: str, **options: Any
) -> tuple[FileCohort, NDArray[np.float64]]:
    """Read a cohort, and from the column `upper` the ends of the intervals that hold its events.

    An empty or infinite cell gives infinity. If the table has no column of events, a patient had
    one where the limit is finite. The options are those of `read_patients`.
    """
    settings = _Options(**options)
    table = _open_table(source, settings, upper)
    upper = table.find_column(upper, "upper")
    if settings.event is None and not find_candidates(table, "event"):
        flags = np.where(_flag_finite_limits(table, upper), "1", "0")
        table, event = table.add_column(f"{upper} is given", flags)
        settings = dataclasses.replace(settings, event=event)
    cohort = _make_cohort(table, settings)

    rows = cohort._file_rows
    is_finite = _flag_finite_limits(rows, upper)
    limits = np.full(len(rows), np.inf)
    if is_finite.any():
        file_unit = cohort._time_column.time_metadata.unit if cohort._time_column else "days"
        limits[is_finite], notes = read_times_in_unit(rows.take(is_finite), upper, file_unit)
        cohort = cohort.with_notes([*cohort.notes, *notes])
    return cohort, limits * cohort.unit_factor


def _flag_finite_limits(table: DataTable, name: str) -> RowMask:
    texts = table.texts(name)
    is_open = [is_missing(text) or text.strip().lower() in _INFINITY_TEXTS for text in texts]
    return ~np.array(is_open)


def read_covariate_table(
    source: PathLike | TableLike, **options: Any
) -> tuple["pd.DataFrame", list[Note]]:
    """Read a table of patients that needs no times or events, with notes on rows left out.

    The options are those of `read_patients`. Only `paramcd` and `where` choose rows.
    """
    settings = _Options(**options)
    table = _open_table(source, settings, *settings.needed)
    if settings.paramcd is None and settings.where is None:
        return table.to_frame(), []
    chosen = choose_rows(table, paramcd=settings.paramcd, where=settings.where)
    return chosen.table.to_frame(), chosen.notes


def _open_table(source: PathLike | TableLike, options: _Options, *columns: str) -> DataTable:
    """Read the table, whose header is expected to have the user's names and these `columns`."""
    named = [options.time, options.event, options.start, options.end, options.last_contact]
    table = read_table(
        source,
        sheet=options.sheet,
        encoding=options.encoding,
        separator=options.separator,
        decimal=options.decimal,
        date_order=options.date_order,
        confirm=options.confirm,
        is_expected=make_header_test(*named, options.entry, options.arm, *columns),
        frame_name=options.frame_name,
    )
    table = dataclasses.replace(table, holds_patients=True, imputing=options.imputing)
    return convert_prism_layout(table)


def _make_cohort(whole: DataTable, options: _Options) -> FileCohort:
    """Find the columns, choose and check the rows, and read their times and events."""
    _check_missing_option(whole, options.missing)
    confirm = options.confirm
    whole, roles = find_roles(
        whole,
        time=options.time,
        event=options.event,
        start=options.start,
        end=options.end,
        last_contact=options.last_contact,
        entry=options.entry,
    )

    # The rows: one endpoint, the user's conditions, and an arm.
    chosen = choose_rows(
        whole,
        paramcd=options.paramcd,
        where=options.where,
        outcome_columns=(roles.time, roles.event),
    )
    all_arms, arm = chosen.table, None
    if options.arm is not None or options.arm_value is not None:
        arm = choose_column(all_arms, "arm", options.arm)
        if options.arm_value is None:
            raise _which_arm_error(all_arms, arm, option("arm_value"), option_name="arm_value")
        chosen = chosen.narrow(choose_by_value(all_arms, arm, options.arm_value, "arm_value"))
        all_arms = all_arms.take(~all_arms.is_empty(arm))
    table = chosen.table
    notes = [*table.notes, *chosen.notes]

    # Each row must be one patient, with a value in every column that is used.
    wanted = {as_category(name, literal=True) for name in options.needed}
    needed = [name for name in table.names if as_category(name, literal=True) in wanted]
    further_columns = [*chosen.columns, *needed]
    for name in (roles.event, *needed):
        table.refuse_spreadsheet_errors(name)
    notes += confirm_stacked_sets(table, roles, confirm)
    if arm is None:
        notes += confirm_several_arms(table, further_columns, confirm)
    notes += confirm_repeated_ids(table, roles, confirm)
    notes += confirm_merged_times(table, roles, confirm)
    notes += confirm_unknown_labels(table, [roles.time, *needed], confirm)
    if options.missing == "drop":
        table, dropping_notes = drop_incomplete_rows(table, [*roles.columns, *needed])
        notes += dropping_notes

    # The times and the events, in the file's unit.
    follow_up = read_follow_up(table, roles, options.unit)
    notes += _check_event_column(table, all_arms, roles, options)
    stated = OutcomeValues(
        event=options.event_value,
        censored=options.censored_value,
        competing=options.competing_value,
    )
    event, competing, coding = read_events(table, all_arms, roles, stated)
    notes += confirm_unit(table, roles, options.unit, confirm)
    notes += confirm_coded_times(table, roles, follow_up, event, confirm)
    notes += confirm_unused_entry(table, roles, follow_up, confirm)
    endpoint = find_endpoint(table, roles.time, roles.event)
    in_file = TimeMetadata(unit=follow_up.unit, endpoint=endpoint.key if endpoint else None)
    time_column = None if roles.start else TimeColumn.of(roles.time, follow_up.time, in_file)

    follow_up = convert_follow_up(table, follow_up, options.to_unit)
    if options.zero_time is not None:
        follow_up = replace_zero_times(table, follow_up, options.zero_time)

    notes += [*follow_up.notes, *coding.notes]
    notes += note_analysis_populations(table, further_columns)
    eligible = _find_eligible_rows(whole, roles, arm, options) or chosen.table
    notes += compare_dropped_outcomes(eligible, table, roles.event, stated)
    notes += _note_assumptions(table, [*roles.columns, *further_columns])
    for note in notes:
        if note.is_warning:
            warn(note.reworded(f"{make_printable(table.path.name)}: {note}"))

    return FileCohort(
        times=Times.of(follow_up.time),
        event=event,
        entry_times=None if follow_up.entry is None else Times.of(follow_up.entry),
        columns={} if stated.competing is None else {COMPETING: competing},
        metadata=CohortMetadata(time=in_file._replace(unit=follow_up.unit)),
        notes=tuple(notes),
        description=_describe_reading(chosen, roles, follow_up, event, coding),
        endpoint=endpoint,
        arm=_name_arm(table, arm) if arm else None,
        unit_factor=follow_up.unit_factor,
        _file_rows=table,
        _time_column=time_column,
    )


def _check_missing_option(table: DataTable, missing: str | None) -> None:
    if missing == "impute":
        remedy = by_interface(
            python="oj.analyze with missing='impute', or oj.impute",
            shell="oslrjax analyze or oslrjax fit with --missing impute",
        )
        raise table.error(f"Reading alone does not impute. Use {remedy}.")
    if missing not in (None, "error", "drop"):
        message = f"{option('missing')} must be 'drop' or 'error', not {quote(missing)}."
        raise table.error(message, option="missing")


def _which_arm_error(table: DataTable, arm: str, remedy: str, *, option_name: str) -> InputError:
    arms = table.describe_categories(arm, table.distinct_categories(arm))
    return table.error(
        f"Column {quote(arm)} holds {arms}. Choose with {remedy}.", option=option_name
    )


def _check_event_column(
    table: DataTable, all_arms: DataTable, roles: ColumnRoles, options: _Options
) -> list[Note]:
    """Check that the column of events goes with the times, and that no other could be meant."""
    notes = []
    if roles.event != roles.implied_event:
        # With a last contact, `roles.time` is a column of ours, and the file's has the endpoint.
        time = choose_column(table, "end", options.end) if options.last_contact else roles.time
        notes = check_same_endpoint(
            table,
            time,
            roles.event,
            time_is_named=bool(options.time or options.end),
            event_is_named=bool(options.event),
        )
    if roles.event_is_guessed:
        refuse_second_event_column(all_arms, roles.time, roles.event)
    return notes


def _find_eligible_rows(
    whole: DataTable, roles: ColumnRoles, arm: str | None, options: _Options
) -> DataTable | None:
    """Return the rows that might have been read if no cell were empty, where that can be told."""
    try:
        eligible = choose_rows(
            whole,
            paramcd=options.paramcd,
            where=options.where,
            outcome_columns=(roles.time, roles.event),
            keep_empty=True,
        ).table
        if arm is not None and options.arm_value is not None:
            eligible = choose_by_value(eligible, arm, options.arm_value, "arm_value").table
    except InputError:  # at a cell of a row that is not read
        return None
    return eligible


def _note_assumptions(table: DataTable, names: list[str]) -> list[Note]:
    return [
        Note("column_read_as", f"Column {quote(name)} {assumption}", column=name)
        for name in dict.fromkeys(names)
        if (assumption := table.columns[name].assumption)
    ]


def _describe_reading(
    chosen: ChosenRows,
    roles: ColumnRoles,
    follow_up: FileTimes,
    event: RowMask,
    coding: EventCoding,
) -> str:
    source = make_printable(chosen.table.path.name)
    if chosen.table.sheet:
        source += f", sheet {quote(chosen.table.sheet)}"
    if chosen.conditions:
        source += f", where {' and '.join(wording for _, wording in chosen.conditions)}"
    events = f"event from {quote(roles.event)} ({coding.description})"
    if roles.event == roles.implied_event and coding.events <= {"event"} and not coding.competing:
        events = roles.implied_rule
    return (
        f"Read {pluralize(len(event), 'patient')} with {pluralize(int(event.sum()), 'event')} from "
        f"{source}: {follow_up.description}, {events}."
    )


def _name_arm(table: DataTable, arm: str) -> str:
    """Name the arms that were read, for a legend. A bare code such as 2 or B gets its column."""
    labels = table.columns[arm].value_labels
    spellings = dict(zip(table.categories(arm), table.texts(arm), strict=True))
    name = " and ".join(labels.get(category, text.strip()) for category, text in spellings.items())
    return f"{arm} {name}" if name[:1].isdigit() or len(name) < 3 else name
