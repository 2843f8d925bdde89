"""A cohort, and how it is made from the rows of a table."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._util import (
    TIME_COLUMN,
    Confirm,
    Displayed,
    InputError,
    Note,
    Table,
    TimeColumn,
    TimeMetadata,
    TimesWithUnit,
    printable,
    remember,
    warn,
)
from . import doubts, names, selection
from .cells import category
from .conditions import apply_conditions
from .dropping import complete, who_was_dropped
from .endpoints import Endpoint, endpoint_of, pairing_doubt
from .events import Coding, find_coding, refuse_rival_events
from .messages import counted, option, quoted
from .roles import Roles, find_roles
from .selection import Conditions, Values
from .tables import DataTable
from .times import Times, doubt_times, read_times

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class FileCohort(Displayed):
    """Patients read from a file by `read_cohort`.

    Attributes:
        time: Follow-up times. They keep their unit and endpoint when rows are chosen from them.
        event: True for an event, False for censoring.
        entry: Times of delayed entry, or None.
        path: The file.
        sha256: The checksum of its bytes.
        description: The columns and coding used, and how many patients and events were read.
        notes: Whatever was skipped or assumed.
    """

    time: NDArray[np.float64]
    event: NDArray[np.bool_]
    entry: NDArray[np.float64] | None
    path: Path
    sha256: str
    description: str
    notes: tuple[Note, ...]
    _unit: str | None = field(kw_only=True)
    _rows: DataTable = field(kw_only=True)
    _endpoint: Endpoint | None = field(kw_only=True)
    _arm: str | None = field(kw_only=True)
    # The factor of any conversion of the unit.
    _factor: float = field(kw_only=True)
    # What the column of times in `data` carries, unless the times come from dates.
    _time_column: TimeColumn | None = field(kw_only=True)

    def __post_init__(self) -> None:
        for values in (self.time, self.event, self.entry):
            if values is not None:
                values.flags.writeable = False
        remember(self.time, self._rows.source)

    @property
    def unit(self) -> str | None:
        """The unit of time, if it is known. `time` carries it into fits and tests."""
        return self._unit

    @property
    def data(self) -> "pd.DataFrame":
        """A copy of these patients' rows with all the file's columns, for covariates."""
        remember(frame := self._frame.copy(), self._rows.source)
        frame.attrs[TIME_COLUMN] = self._time_column
        return frame

    @cached_property
    def _frame(self) -> "pd.DataFrame":
        return self._rows.frame()

    def _table(self) -> Table:
        rows = [
            ("patients", len(self.time)),
            ("events", int(self.event.sum())),
            ("longest time", float(self.time.max())),
        ]
        return Table("Cohort", (), rows, (self.description, *self.notes))


def with_data(cohort: FileCohort, data: "pd.DataFrame") -> FileCohort:
    """With other covariates, for those of its patients whose labels `data` has."""
    keep = np.isin(np.arange(len(cohort.time)), data.index)
    columns = {name: getattr(cohort, name) for name in ("time", "event", "entry")}
    kept: dict[str, Any] = {
        name: own if own is None else own[keep] for name, own in columns.items()
    }
    found = replace(cohort, **kept, _rows=cohort._rows.take(keep))
    vars(found)["_frame"] = data
    return found


def cohort_from_table(
    table: DataTable,
    *,
    time: str | None = None,
    event: str | None = None,
    event_value: Values | None = None,
    censored_value: Values | None = None,
    start: str | None = None,
    end: str | None = None,
    entry: str | None = None,
    arm: str | None = None,
    arm_value: Values | None = None,
    paramcd: str | None = None,
    where: Conditions | None = None,
    last_contact: str | None = None,
    missing: str | None = None,
    zero_time: float | None = None,
    unit: str | None = None,
    to_unit: str | None = None,
    confirm: Confirm = None,
    needed: Sequence[str] = (),
) -> FileCohort:
    """The options are those of `read_cohort`. The analysis will also use the `needed` columns."""
    if missing == "impute":
        raise table.error(
            "Only an analysis of both cohorts imputes: oslrjax analyze --missing impute, or in "
            "Python oj.impute."
        )
    if missing not in (None, "error", "drop"):
        raise table.error(f"{option('missing')} must be 'drop' or 'error', not {quoted(missing)}.")
    table, roles = find_roles(table, time, event, start, end, last_contact, entry)
    eligible, used = table, (roles.time, roles.event)
    table, chosen, notes = apply_conditions(table, paramcd, where, used)
    try:
        eligible = apply_conditions(eligible, paramcd, where, used, keep_empty=True)[0]
    except InputError:  # at a cell of a row that is not read
        eligible = table
    notes = [*table.notes, *notes]

    # The coding is judged on all arms: in a 1/2 coding, one arm may hold nothing but 1.
    all_arms = table
    if arm is not None or arm_value is not None:
        arm = names.choose(table, "arm", arm)
        if arm_value is None:
            raise which_arm(table, arm, option("arm_value"))
        all_arms = table.take(table.categories(arm) != "")
        table, words, left_out = selection.select(table, arm, arm_value, "arm_value")
        chosen, notes = [*chosen, (arm, words)], notes + left_out
        eligible = selection.select(eligible, arm, arm_value, "arm_value")[0]
    wanted = set(map(category, needed))
    needed = [name for name in table.names if category(name) in wanted]
    selected, used_columns = [*dict(chosen), *needed], [*filter(None, roles[:4])]
    for name in (roles.event, *needed):
        table.refuse_errors(name)
    for doubt in itertools.chain(
        doubts.stacked_sets(table, roles.time, roles.event),
        doubts.several_arms(table, selected if arm is None else table.names),
        doubts.repeated_identifiers(table, roles.time, roles.event),
        doubts.merged_times(table, roles.time),
        doubts.labelled_as_unknown(table, [roles.time, *needed]),
    ):
        notes.append(doubt.settle(table, confirm))
    if missing == "drop":
        table, dropped = complete(table, [*used_columns, *needed])
        notes += dropped

    times = read_times(table, roles, unit)
    if roles.event != roles.implied:
        ending = names.choose(table, "end", end) if last_contact else roles.time
        named = [name for name, given in ((ending, time or end), (roles.event, event)) if given]
        notes += filter(None, [pairing_doubt(table, ending, roles.event, named)])
    if roles.event_is_guessed:
        refuse_rival_events(all_arms, roles.time, roles.event)
    events, coding = _read_events(table, all_arms, roles, event_value, censored_value)
    notes += [x.settle(table, confirm) for x in doubt_times(table, roles, times, events, unit)]

    endpoint = endpoint_of(table, roles.time, roles.event)
    in_file = TimeMetadata(times.unit, endpoint and endpoint.key)
    time_column = None if roles.start else TimeColumn.of(roles.time, times.time, in_file)
    times.convert(table, to_unit)
    if zero_time is not None:
        times.replace_zeros(table, zero_time)

    notes += [*times.notes, *coding.notes, *selection.outside_populations(table, selected)]
    notes += who_was_dropped(eligible, table, roles.event, event_value, censored_value)
    for name in dict.fromkeys([*used_columns, *selected]):
        if assumed := table.columns[name].note:
            notes.append(Note("column_read_as", f"Column {quoted(name)} {assumed}", column=name))
    for note in notes:
        if note.is_warning:
            warn(note.reworded(f"{printable(table.path.name)}: {note}"))
    return FileCohort(
        time=TimesWithUnit(times.time, in_file._replace(unit=times.unit)),
        event=events,
        entry=times.entry,
        path=table.path,
        sha256=table.sha256,
        description=_describe(table, chosen, roles, times, events, coding),
        notes=tuple(notes),
        _unit=times.unit,
        _rows=table,
        _endpoint=endpoint,
        _arm=arm and _arm_name(table, arm),
        _factor=times.factor,
        _time_column=time_column,
    )


def _read_events(
    table: DataTable,
    all_arms: DataTable,
    roles: Roles,
    event_value: Values | None,
    censored_value: Values | None,
) -> tuple[NDArray[np.bool_], Coding]:
    codes = table.categories(roles.event)
    if (empty := codes == "").any():
        raise table.missing_error(roles.event, empty)
    coding = find_coding(all_arms, roles.event, event_value, censored_value)
    events = selection.among(codes, coding.events)
    implied = roles.implied if roles.implied != roles.event else None
    if implied and (odd := events != (table.categories(implied) != "censored")).any():
        raise table.error(
            f"The time says {roles.rule}, but column {quoted(roles.event)} disagrees in "
            f"{table.places(odd, roles.event)}. Correct those rows."
        )
    if events.all() and coding.events == {"1"} and event_value is None and censored_value is None:
        text = f"Every row has 1 in {quoted(roles.event)}, so no patient is censored."
        coding = replace(coding, notes=(Note("none_censored", text),))
    return events, coding


def _describe(
    table: DataTable,
    conditions: list[tuple[str, str]],
    roles: Roles,
    times: Times,
    events: NDArray[np.bool_],
    coding: Coding,
) -> str:
    source = printable(table.path.name) + (f", sheet {quoted(table.sheet)}" if table.sheet else "")
    if conditions:
        source += f", where {' and '.join(words for _, words in conditions)}"
    of_events = f"event from {quoted(roles.event)} ({coding.description})"
    if roles.event == roles.implied and coding.events <= {"event"}:
        of_events = roles.rule
    return (
        f"Read {counted(len(table), 'patient')} with {counted(int(events.sum()), 'event')} from "
        f"{source}: {times.description}, {of_events}."
    )


def _arm_name(table: DataTable, arm: str) -> str:
    labels = table.columns[arm].value_labels
    spelt = dict(zip(table.categories(arm), table.texts(arm), strict=True))
    name = " and ".join(labels.get(value, text.strip()) for value, text in spelt.items())
    return f"{arm} {name}" if name[:1].isdigit() or len(name) < 3 else name


def which_arm(table: DataTable, arm: str, remedy: str) -> InputError:
    arms = selection.spelled(table, arm, selection.present_in(table, arm))
    return table.error(f"Column {quoted(arm)} holds {arms}. Choose with {remedy}.")
