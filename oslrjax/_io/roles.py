"""Which columns give the time and the event, in the layouts that registries and programs use."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np

from .._util import Note
from .cells import StoredNumber, category
from .contents import Column, distinct_names
from .messages import listed, option, quoted
from .names import bare, called, candidates, choose
from .tables import DataTable

_WITH_ENTRY = re.compile(r"\s*\( *([-+\d.e]+) *,(.+)\]\s*")


class Roles(NamedTuple):
    """`time` is the column of end dates if there is a `start`."""

    time: str
    start: str | None
    entry: str | None
    event: str
    # A column of ours for the events that the times imply, and that rule in words.
    implied: str | None = None
    rule: str = ""
    # Whether nothing but its usual name speaks for the column of events.
    event_is_guessed: bool = False


def _with(table: DataTable, name: str, cells: np.ndarray) -> tuple[DataTable, str]:
    name = distinct_names([*table.names, name])[-1]
    return table.with_column(name, Column(cells.astype(object))), name


def from_prism(table: DataTable) -> DataTable:
    """Prism has a column of 1 and 0 for each group, which is filled in that group's rows."""
    if candidates(table, "event"):
        return table
    tops = {
        name: set(map(category, own.cells[:200].tolist())) for name, own in table.columns.items()
    }
    flags = [name for name, top in tops.items() if top <= {"0", "1", ""}]
    if len(flags) < 2 or len(table.names) - len(flags) > 2:
        return table
    cells = np.array([table.categories(name) for name in flags])
    if not ((cells != "").sum(axis=0) == 1).all():
        return table
    group = (cells != "").argmax(axis=0)
    note = f"The layout is Prism's, so 'group' and 'event' were made from {listed(flags)}."
    for name in flags:
        table = table.with_column(name, dataclasses.replace(table.columns[name], kind="group"))
    table = _with(table, "group", np.array(flags)[group])[0]
    table = _with(table, "event", cells[group, np.arange(len(table))])[0]
    return dataclasses.replace(table, notes=(*table.notes, Note("prism_layout", note)))


def find_roles(
    table: DataTable,
    time: str | None,
    event: str | None,
    start: str | None,
    end: str | None,
    last_contact: str | None,
    entry: str | None,
) -> tuple[DataTable, Roles]:
    """The table with any columns that it implies, and their roles."""
    dated = not (start is end is last_contact is None)
    if dated and time is not None:
        raise table.error(
            f"Give either {option('time')} or the dates {option('start')} and {option('end')}. "
            f"For delayed entry, use {option('entry')}."
        )
    # CDISC's and Stata's own pairs of columns settle the choice.
    pairs = [(*called(table, "aval"), *called(table, "cnsr")), ("_t", "_d")]
    pair = next((own for own in pairs if len(own) == 2 and set(own) <= set(table.names)), None)
    if time is None and not dated:
        time = pair[0] if pair else _only_surv(table, event)
        only_dates = candidates(table, "start") and candidates(table, "end")
        dated = bool(only_dates and not (time or candidates(table, "time")))
    entry = None if entry is None else table.find(entry, "entry")
    start = choose(table, "start", start) if dated else None
    time = choose(table, "end", end) if dated else choose(table, "time", time)
    if event is None and pair and time == pair[0]:
        event = pair[1]

    contact = last_contact and table.find(last_contact, "last_contact")
    for name in filter(None, (time, start, entry, contact)):
        table = table.with_column(name, table.columns[name].undeclared())
    states, rule, declared = None, "", table.columns[time].kind == "surv"
    if contact:
        happened, rule = table.categories(time) != "", f"an event where {quoted(time)} has a date"
        states = np.where(happened, "event", "censored")
        merged = np.where(happened, table.texts(time), table.texts(contact))
        table, time = _with(table, f"{time} or {contact}", merged)
    elif (
        dated
        and (empty := table.categories(time) == "").any()
        and _dates_of_events(table, time, event)
    ):
        raise table.error(
            f"Column {quoted(time)} has no value in {table.places(empty)}. If it has only the "
            f"dates of events, name the column of censoring dates with {option('last_contact')}."
        )
    elif not dated and (parts := _as_r_prints(table, time)):
        entered, times, states = parts
        table = table.with_column(time, dataclasses.replace(table.columns[time], cells=times))
        rule = "with its own events" if declared else "censored where a + follows it"
        if entry is None and any(entered):
            table, entry = _with(table, f"start of {time}", entered)
    unnamed, implied = event is None and (declared or not candidates(table, "event")), None
    if states is not None:
        table, implied = _with(table, f"status of {time}" if declared else "implied", states)
    guessed = event is None and not implied
    event = implied if implied and unnamed else choose(table, "event", event)
    table = table.with_column(event, table.columns[event].undeclared())
    if event == time:
        raise table.error(
            f"Column {quoted(time)} cannot be both {option('time')} and {option('event')}."
        )
    return table, Roles(time, start, entry, event, implied, rule, guessed)


def _only_surv(table: DataTable, event: str | None) -> str | None:
    """R's Surv column, unless plain columns give the time and the event."""
    found = [name for name, column in table.columns.items() if column.kind == "surv"]
    if not found or (candidates(table, "time") and (event or candidates(table, "event"))):
        return None
    if candidates(table, "start") and candidates(table, "end") and candidates(table, "event"):
        return None
    if len(found) > 1:
        raise table.error(
            f"There are several Surv columns: {listed(found)}. Name one with {option('time')}."
        )
    return found[0]


def _as_r_prints(table: DataTable, name: str) -> list[np.ndarray] | None:
    """The entries, times and states of a column such as 6, 6+ if censored, or (2,6+]."""
    declared, texts = table.columns[name].kind == "surv", table.columns[name].cells
    if not (declared or (texts.dtype == object and re.search(r"\+|\]", "".join(texts)))):
        return None
    number, rows = StoredNumber if declared else str, []
    for text in texts:
        delayed = _WITH_ENTRY.fullmatch(text)
        entry, rest = (number(delayed[1]), delayed[2]) if delayed else ("", text)
        time, _, state = rest.partition(":") if declared else (rest, "", "")
        if time.rstrip().endswith("+"):
            time, state = time.rstrip()[:-1], "censored"
        kept = text if time == text and not declared else time and number(time)
        rows.append((entry, kept, state or "event" * bool(category(text))))
    if not (declared or any(entry or state == "censored" for entry, _, state in rows)):
        return None
    return list(np.array(rows, dtype=object).T)


def _dates_of_events(table: DataTable, end: str, event: str | None) -> bool:
    """Whether just the censored may lack a date, so that dropping them would ruin the cohort."""
    status = [table.find(event, "event")] if event else candidates(table, "event")
    given = table.categories(end) != ""
    return all(len(set(table.categories(name)[given])) == 1 for name in status)


def usual_entries(table: DataTable, roles: Roles) -> list[str]:
    """The columns whose name says "entry" and, beyond that, only that it is a time."""
    entry = "entry|enter(?:ed)?|enrol+(?:ment|ed)?|trunc[a-z]*|start|begin|delay|^t(?:ime)?(?:0|in)"
    of_time = "delayed|left|study|time|date|dt|t|to|at|of|in|(?:day|week|month|year)s?"
    of_time += "|age" if "age" in bare(roles.time) else ""
    pattern = re.compile(f"(?:{of_time})*(?:{entry})(?:{of_time})*")
    return [x for x in table.names if x not in roles[:4] and pattern.fullmatch(bare(x))]
