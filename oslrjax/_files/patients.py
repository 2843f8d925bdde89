"""A cohort, and how it is made from the rows of a table."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .._base.display import Displayed, Table, printable
from .._base.errors import InputError, warn
from . import names, selection
from .events import find_coding
from .messages import counted, option, quoted
from .selection import Conditions, Values
from .tables import DataTable
from .times import read_times

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Cohort(Displayed):
    """Patients read from a file by `read_cohort`.

    Attributes:
        time: Follow-up times.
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
    notes: tuple[str, ...]
    _unit: str | None = field(kw_only=True)
    _rows: DataTable = field(kw_only=True)

    def __post_init__(self) -> None:
        for values in (self.time, self.event, self.entry):
            if values is not None:
                values.flags.writeable = False

    @property
    def data(self) -> "pd.DataFrame":
        """A copy of these patients' rows with all the file's columns, for covariates."""
        return self._frame.copy()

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


def cohort_from_table(
    table: DataTable,
    *,
    time: str | None = None,
    event: str | None = None,
    event_value: Values | None = None,
    censored_value: Values | None = None,
    start: str | None = None,
    end: str | None = None,
    date_order: str | None = None,
    entry: str | None = None,
    arm: str | None = None,
    arm_value: Values | None = None,
    paramcd: str | None = None,
    where: Conditions | None = None,
) -> Cohort:
    """The options are those of `read_cohort`."""
    notes, chosen = list(table.notes), {}
    if paramcd is not None and not names.called(table, "paramcd"):
        notes.append(f"There is no PARAMCD column, so {option('paramcd')} was not used.")
    for name, values, given_as in selection.conditions(table, paramcd, where):
        table, chosen[name], left_out = selection.select(table, name, values, given_as)
        notes += left_out

    # The coding is judged on all arms: in a 1/2 coding, one arm may hold nothing but 1.
    all_arms = table
    if arm is not None or arm_value is not None:
        arm = names.choose(table, "arm", arm)
        if arm_value is None:
            raise which_arm(table, arm, option("arm_value"))
        all_arms = table.take(table.categories(arm) != "")
        table, chosen[arm], left_out = selection.select(table, arm, arm_value, "arm_value")
        notes += left_out

    if time is None and start is None and end is None and _is_adtte(table):
        time = names.called(table, "aval")[0]
    times = read_times(table, time, start, end, entry, date_order)
    event_name = _event_column(table, event, times.column, both_given=None not in (time, event))
    codes = table.categories(event_name)
    if (missing := codes == "").any():
        raise table.missing_error(event_name, missing)
    coding = find_coding(all_arms, event_name, event_value, censored_value)
    events = selection.among(codes, coding.events)

    notes += times.notes + selection.mixed_groups(table, chosen)
    if events.all() and coding.events == {"1"} and event_value is None and censored_value is None:
        notes.append(f"Every row has 1 in {quoted(event_name)}, so no patient is censored.")
    for doubt in filter(None, (coding.doubt, selection.repeated_subjects(table))):
        warn(f"{printable(table.path)}: {doubt}")
        notes.append(doubt)

    source = printable(table.path.name) + (f", sheet {quoted(table.sheet)}" if table.sheet else "")
    if chosen:
        source += f", where {' and '.join(chosen.values())}"
    description = (
        f"Read {counted(len(table), 'patient')} with {counted(int(events.sum()), 'event')} from "
        f"{source}: {times.description}, event from {quoted(event_name)} ({coding.description})."
    )
    return Cohort(
        times.time,
        events,
        times.entry,
        table.path,
        table.sha256,
        description,
        tuple(notes),
        _unit=times.unit,
        _rows=table,
    )


def _is_adtte(table: DataTable) -> bool:
    return len(names.called(table, "aval")) == len(names.called(table, "cnsr")) == 1


def _event_column(table: DataTable, given: str | None, time: str | None, both_given: bool) -> str:
    if given is None and time and names.bare(time) == "aval" and _is_adtte(table):
        return names.called(table, "cnsr")[0]
    name = names.choose(table, "event", given)
    if name == time:
        raise table.error(
            f"Column {quoted(name)} cannot be both {option('time')} and {option('event')}."
        )
    if time and not both_given:
        names.check_same_endpoint(table, time, name)
    return name


def which_arm(table: DataTable, arm: str, remedy: str) -> InputError:
    arms = selection.spelled(table, arm, selection.present_in(table, arm))
    return table.error(f"Column {quoted(arm)} holds {arms}. Choose with {remedy}.")
