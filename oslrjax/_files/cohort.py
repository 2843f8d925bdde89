"""Reading cohorts' times and events from data files."""

from typing import Any

import numpy as np

from .._base.atomic import PathLike
from . import names, selection
from .messages import option
from .patients import Cohort, cohort_from_table, which_arm
from .selection import Conditions, Values
from .tables import read_table

__all__ = ["Cohort", "read_arms", "read_cohort", "unit_warning"]

# Weeks and months, the closest two units, differ by a factor of 4.35.
_SUSPICIOUS_RATIO = 4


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
) -> Cohort:
    """Read a cohort from a CSV or other text, Excel, Parquet, SAS, Stata or SPSS file.

    Usual column names and codings need no options. Whatever is ambiguous raises an `InputError`
    that names the option that settles it. Names and values match in any letter case.

    Args:
        path: The file, with one row for each patient.
        time: The column of follow-up times.
        event: The column that tells events from censoring.
        event_value: Its value, or list of values, for an event.
        censored_value: Its value, or list of values, for censoring.
        start: The column of dates at which time starts, in place of `time`.
        end: The column of dates of the event or censoring. Time is `end - start` in days.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
        entry: The column of delayed entry: times, or dates if `start` and `end` are used.
        arm: The column of arms.
        arm_value: The arm, or list of arms, to read.
        paramcd: The endpoint to read from a CDISC ADTTE file.
        where: Further conditions on the rows, as `{"ITTFL": "Y"}` or `["ITTFL=Y"]`.
        sheet: The name of a workbook's sheet.
        encoding: The text encoding, such as "cp1251".
        separator: The character between the cells of a text file, or "tab" or "space".
        decimal: The decimal mark, "." or ",".
    """
    table = read_table(
        path,
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        expected=names.header_test(time, event, start, end, entry, arm),
    )
    return cohort_from_table(
        table,
        time=time,
        event=event,
        event_value=event_value,
        censored_value=censored_value,
        start=start,
        end=end,
        date_order=date_order,
        entry=entry,
        arm=arm,
        arm_value=arm_value,
        paramcd=paramcd,
        where=where,
    )


def read_arms(
    path: PathLike,
    *,
    arm: str | None = None,
    control: Values | None = None,
    trial: Values | None = None,
    **options: Any,
) -> tuple[Cohort, Cohort]:
    """The control and trial cohorts of one file. Of two arms, it is enough to name one."""
    columns = (options.get(role) for role in ("time", "event", "start", "end", "entry"))
    table = whole = read_table(
        path,
        expected=names.header_test(arm, *columns),
        **{name: options.pop(name, None) for name in ("sheet", "encoding", "separator", "decimal")},
    )
    for condition in selection.conditions(table, options.get("paramcd"), options.get("where")):
        table = selection.select(table, *condition)[0]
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
        cohort_from_table(whole, arm=arm, arm_value=sorted(controls), **options),
        cohort_from_table(whole, arm=arm, arm_value=sorted(treated), **options),
    )


def unit_warning(control: Cohort, trial: Cohort) -> str | None:
    """A warning if the files state different units of time, or their times suggest it."""
    remedy = "Both cohorts must use the same unit; nothing was converted."
    if control._unit and trial._unit:
        if control._unit == trial._unit:
            return None
        return (
            f"The control times are in {control._unit} but the trial's in {trial._unit}. {remedy}"
        )
    positive = [cohort.time[cohort.time > 0] for cohort in (control, trial)]
    if not all(map(len, positive)):
        return None
    # A unit scales every time alike; an effect or a short follow-up seldom moves both this far.
    of_control, of_trial = (np.array([np.median(times), times.max()]) for times in positive)
    ratios = of_control / of_trial
    if max(ratios.min(), 1 / ratios.max()) < _SUSPICIOUS_RATIO:
        return None
    return (
        f"The cohorts may use different units of time: the median time is {of_control[0]:.4g} in "
        f"the control and {of_trial[0]:.4g} in the trial, and the longest {of_control[1]:.4g} and "
        f"{of_trial[1]:.4g}. {remedy}"
    )
