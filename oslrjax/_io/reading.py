"""Reading cohorts' times and events from data files."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._util import Confirm, Note, PathLike, require_confirmation
from . import names, selection
from .conditions import apply_conditions
from .messages import option
from .patients import FileCohort, cohort_from_table, which_arm
from .roles import from_prism
from .selection import Conditions, Values
from .tables import DataTable, read_table


def read_cohort(
    path: PathLike,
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
    return read_with(**locals())


def cohort_table(
    path: PathLike | DataTable, options: dict[str, Any], *columns: str | None
) -> DataTable:
    """The file's table. The options that this needs are taken out of `options`."""
    roles = ("time", "event", "start", "end", "last_contact", "entry", "arm")
    expected = names.header_test(*columns, *map(options.get, roles))
    of_table = ("sheet", "encoding", "separator", "decimal", "date_order")
    reading = {name: options.pop(name, None) for name in of_table}
    reading["confirm"] = options.get("confirm")
    table = path if isinstance(path, DataTable) else read_table(path, expected=expected, **reading)
    return from_prism(dataclasses.replace(table, of_patients=True))


def read_with(path: PathLike | DataTable, **options: Any) -> FileCohort:
    table = cohort_table(path, options)
    return cohort_from_table(table, **options)


def read_arms(
    path: PathLike | DataTable,
    *,
    arm: str | None = None,
    control: Values | None = None,
    trial: Values | None = None,
    needed: tuple[Sequence[str], Sequence[str]] = ((), ()),
    **options: Any,
) -> tuple[FileCohort, FileCohort]:
    """The control and trial cohorts of one file. Of two arms, it is enough to name one."""
    whole = cohort_table(path, options, arm)
    used = [whole.find(options[role], role) for role in ("time", "event") if options.get(role)]
    table = apply_conditions(whole, options.get("paramcd"), options.get("where"), used)[0]
    arm = names.choose(table, "arm", arm)
    sides = {}
    for given_as, given in (("control", control), ("trial", trial)):
        if given is not None:
            selection.select(table, arm, given, given_as)
            sides[given_as] = selection.matching(table, arm, given)
    rest = selection.present_in(table, arm).difference(*sides.values())
    if len(sides) < 2 and not (sides and len(rest) == 1):
        raise which_arm(table, arm, f"{option('control')} and {option('trial')}")
    controls, treated = sides.get("control", rest), sides.get("trial", rest)
    if controls & treated:
        raise table.error(f"{option('control')} and {option('trial')} must be different arms.")
    return (
        cohort_from_table(whole, arm=arm, arm_value=sorted(controls), needed=needed[0], **options),
        cohort_from_table(whole, arm=arm, arm_value=sorted(treated), needed=needed[1], **options),
    )


def compare_cohorts(control: FileCohort, trial: FileCohort, confirm: Confirm = None) -> list[Note]:
    """Refuse patients who are in both. The analysis compares their units and endpoints."""
    if not (shared := _count_shared(control, trial)):
        return []
    text = f"{shared:,} rows are in both cohorts, which the tests take to be independent."
    remedy = f"Check the file names, or choose arms with {option('control')} and {option('trial')}."
    return [require_confirmation(Note("shared_rows", text, rows=shared), confirm, remedy)]


def _count_shared(control: FileCohort, trial: FileCohort) -> int:
    tables = control._rows, trial._rows
    if (control.sha256, tables[0].sheet) == (trial.sha256, tables[1].sheet):
        return len(np.intersect1d(tables[0].lines, tables[1].lines))
    identifiers = [names.subject_columns(table)[:1] for table in tables]
    if all(identifiers):
        # Two cohorts may both number their patients from 1, so the events must agree too.
        ids = [table.categories(name) for table, (name,) in zip(tables, identifiers, strict=True)]
        _, first, second = np.intersect1d(ids[0], ids[1], return_indices=True)
        same = (control.time[first] == trial.time[second]) & control.event[first]
        same &= trial.event[second]
        if same.sum() >= max(3, 0.8 * np.sum(control.event[first] | trial.event[second])):
            return len(first)
    # One cohort may be a part of the other. Where times seldom tie, its event times show that.
    part, whole = sorted((cohort.time[cohort.event] for cohort in (control, trial)), key=len)
    whole = whole[whole <= part.max(initial=0)]
    if len(set(part)) >= 10 and len(set(whole)) > 0.9 * len(whole) and np.isin(part, whole).all():
        return min(len(control.time), len(trial.time))
    return 0
