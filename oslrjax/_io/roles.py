"""Which columns give the time and the event, in the layouts that registries and programs use.

A role is recognised without an option if just one column has a usual name for it. Names are
compared in their `simplify_name` form, so the patterns here have no case or punctuation.

The plain layout has a column of times and a column of events. The others are turned into it here,
by adding columns to the table:

- a date of the event beside a date of the last contact, as in registries;
- times as R prints them: 6, 6+ if censored, and (2,6] with delayed entry;
- Prism's, with a column of 1 and 0 for each group.
"""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._util import Note, option
from .cells import StoredNumber, as_category, clean_text
from .formats.layout import HeaderTest
from .messages import COLUMNS_SHOWN, quote, quote_all
from .table import DataTable

_ENDPOINT = "os|pfs|pfi|dfs|dfi|efs|rfs|dss|ttp"
_PREFIX = f"(?:{_ENDPOINT}|overallsurvival|survival|surv|followup|fu)"
_UNIT = "(?:in)?(?:days|weeks|months|years)"

# By role, which is also the name of the option that gives the column.
_USUAL_NAMES = {
    # Such as "futime", "OS_months" and CDISC's AVAL.
    "time": re.compile(
        f"(?:(?:{_PREFIX}|event|obs|observed|s)?times?|duration|followup|tte|timetoevent"
        f"|timetodeath)(?:{_UNIT})?|{_PREFIX}?{_UNIT}|time(?:{_ENDPOINT})|t|aval"
    ),
    # Such as "status", "is_dead", "pfs_event" and CDISC's CNSR.
    "event": re.compile(
        f"(?:{_PREFIX}|is|has)?"
        "(?:events?|status|dead|death|died|deceased|cens|censor|censored|censoring|cnsr|alive)"
        f"(?:observed|occurred|indicator|ind|flag|status|event|{_ENDPOINT})?"
        "|delta|observed|fustat|failure|outcome|vitalstatus"
    ),
    "start": re.compile("start(?:date|dt)?|datestart|randdt|randomi[sz]ationdate"),
    "end": re.compile("end(?:date|dt)?|dateend|stopdate|adt"),
    "arm": re.compile("arm|armcd|group|cohort|treat|treatment|treatmentarm|trt|trt(?:01)?[pa]|rx"),
}
_PATIENT_ID = re.compile(
    "id|pid|mrn|usubjid|submitterid|miid|(?:id)?(?:subject|subj|patient|pat|participant)"
    "|(?:bcr|study|unique)?(?:subj(?:ect)?|pat(?:ient(?:en)?)?|pt|participant|person|case|record)"
    "(?:submitter)?(?:id|no|nr|num|number|code|barcode|uuid|identifier|key)"
    "|casessubmitterid|casescaseid"
)


def simplify_name(name: str) -> str:
    """Remove case, punctuation and what is in brackets: "Time (days)" gives "time"."""
    return re.sub(r"\([^()]*\)|\[[^\[\]]*\]|[\W_]", "", clean_text(name).casefold())


def split_words(name: str) -> list[str]:
    """Give the words in lower case, however they are joined: "osStatus_2" has "os" and "status"."""
    return re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def is_usual_name(name: str, role: str) -> bool:
    return _USUAL_NAMES[role].fullmatch(simplify_name(name)) is not None


def find_named(table: DataTable, *simple_names: str) -> list[str]:
    """Return the columns whose simplified name is one of these."""
    return [name for name in table.names if simplify_name(name) in simple_names]


def find_candidates(table: DataTable, role: str) -> list[str]:
    """Return the columns with a usual name for this role."""
    return [
        name
        for name, column in table.columns.items()
        if column.kind not in ("surv", "group") and is_usual_name(name, role)
    ]


def find_id_columns(table: DataTable) -> list[str]:
    """Return the columns that identify a patient, by their names. CDISC's USUBJID overrules all."""
    usual = [name for name in table.names if _PATIENT_ID.fullmatch(simplify_name(name))]
    return find_named(table, "usubjid") or usual


def make_header_test(*names: str | None) -> HeaderTest:
    """Make a test of whether a cell is a usual name for any role, or one of these names."""
    expected = {simplify_name(name) for name in names if name}

    def is_expected(cell: str) -> bool:
        name = simplify_name(cell)
        return name in expected or any(usual.fullmatch(name) for usual in _USUAL_NAMES.values())

    return is_expected


def choose_column(table: DataTable, role: str, name: str | None) -> str:
    """Return the column that the user named for `role`, or else the only one with a usual name.

    If there is none, the error has the kind "no_usual_column", and the role as its option.
    """
    if name is not None:
        return table.find_column(name, role)
    matches = find_candidates(table, role)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise table.error(
            f"Several columns could be the {role}: {quote_all(matches)}. Name one with "
            f"{option(role)}.",
            option=role,
        )
    cause = f"No column has a usual name for the {role}"
    if not table.has_header:
        cause = "The table has no row of column names"
    remedy = f"Give {option(role)} one of {quote_all(table.names, COLUMNS_SHOWN)}"
    if role == "time":
        remedy += f", or name two date columns with {option('start')} and {option('end')}"
    if table.separator and len(table.names) == 1:
        remedy += f". If the columns were not split, give {option('separator')}"
    raise table.error(f"{cause}. {remedy}.", option=role, kind="no_usual_column")


_INTERVAL = re.compile(r"\s*\( *(?P<entry>[-+\d.e]+) *,(?P<exit>.+)\]\s*")
# Enough rows to pass quickly over a column of measurements.
_PRISM_SAMPLE_ROWS = 200
# Beside its groups, Prism has the times and perhaps the rows' titles.
_PRISM_OTHER_COLUMNS = 2


@dataclass(frozen=True, kw_only=True)
class ColumnRoles:
    """The names of the columns that a cohort is read from.

    Attributes:
        time: The follow-up times, or the dates at which they end if there is a `start`.
        start: The dates at which time starts.
        implied_event: A column that we added, if the times themselves say who had an event. It
            holds "censored", "event" or the name of a state, and may also be `event`.
        implied_rule: How the times say so, in words.
        event_is_guessed: Whether nothing but its usual name speaks for the column of events.
    """

    time: str
    event: str
    start: str | None
    entry: str | None
    implied_event: str | None
    implied_rule: str
    event_is_guessed: bool

    @property
    def columns(self) -> list[str]:
        """The columns in which every patient needs a value."""
        return [name for name in (self.time, self.start, self.entry, self.event) if name]


def find_roles(
    table: DataTable,
    *,
    time: str | None,
    event: str | None,
    start: str | None,
    end: str | None,
    last_contact: str | None,
    entry: str | None,
) -> tuple[DataTable, ColumnRoles]:
    """Return the table with any columns that its layout implies, and the columns' roles.

    The arguments are the user's options. For each that is None, a usual name is looked for.
    """
    uses_dates = any(name is not None for name in (start, end, last_contact))
    if uses_dates and time is not None:
        raise table.error(
            f"Give either {option('time')} or the dates {option('start')} and {option('end')}. "
            f"For delayed entry, use {option('entry')}.",
            option="time",
        )
    standard_time, standard_event = _find_standard_pair(table)
    if time is None and not uses_dates:
        time = standard_time or _find_surv_column(table, event)
        uses_dates = not time and _has_dates(table) and not find_candidates(table, "time")

    if entry is not None:
        entry = table.find_column(entry, "entry")
    if uses_dates:
        start = choose_column(table, "start", start)
        time = choose_column(table, "end", end)
    else:
        time = choose_column(table, "time", time)
    if event is None and time == standard_time:
        event = standard_event
    if last_contact:
        last_contact = table.find_column(last_contact, "last_contact")
    for name in filter(None, (time, start, entry, last_contact)):
        table = table.with_column(name, table.columns[name].ignore_text_type())

    is_surv = table.columns[time].kind == "surv"
    states, implied_rule = None, ""
    if last_contact:
        has_event = ~table.is_empty(time)
        states = np.where(has_event, "event", "censored")
        implied_rule = f"an event where {quote(time)} has a date"
        last_dates = np.where(has_event, table.texts(time), table.texts(last_contact))
        table, time = table.add_column(f"{time} or {last_contact}", last_dates)
    elif uses_dates:
        _refuse_only_event_dates(table, time, event)
    elif parts := _split_r_notation(table, time):
        states = parts.states
        implied_rule = "with its own events" if is_surv else "censored where a + follows it"
        table = table.with_column(time, replace(table.columns[time], cells=parts.times))
        if entry is None and any(parts.entries):
            table, entry = table.add_column(f"start of {time}", parts.entries)

    implied_event = None
    event_is_guessed = event is None and states is None
    if states is not None:
        has_no_other = event is None and (is_surv or not find_candidates(table, "event"))
        table, implied_event = table.add_column(
            f"status of {time}" if is_surv else "implied", states
        )
        if has_no_other:
            event = implied_event
    event = choose_column(table, "event", event)
    if event == time:
        raise table.error(
            f"Column {quote(time)} cannot be both {option('time')} and {option('event')}.",
            option="time",
        )
    table = table.with_column(event, table.columns[event].ignore_text_type())
    return table, ColumnRoles(
        time=time,
        event=event,
        start=start,
        entry=entry,
        implied_event=implied_event,
        implied_rule=implied_rule,
        event_is_guessed=event_is_guessed,
    )


def _find_standard_pair(table: DataTable) -> tuple[str, str] | tuple[None, None]:
    """CDISC's AVAL and CNSR, and the _t and _d of Stata's stset, overrule other usual names."""
    values, flags = find_named(table, "aval"), find_named(table, "cnsr")
    if len(values) == len(flags) == 1:
        return values[0], flags[0]
    if "_t" in table.columns and "_d" in table.columns:
        return "_t", "_d"
    return None, None


def _has_dates(table: DataTable) -> bool:
    return bool(find_candidates(table, "start") and find_candidates(table, "end"))


def _find_surv_column(table: DataTable, event: str | None) -> str | None:
    """Return R's Surv column, unless plain columns give the time and the event."""
    names = [name for name, column in table.columns.items() if column.kind == "surv"]
    if not names:
        return None
    has_usual_event = bool(find_candidates(table, "event"))
    if find_candidates(table, "time") and (event or has_usual_event):
        return None
    if _has_dates(table) and has_usual_event:
        return None
    if len(names) > 1:
        raise table.error(
            f"There are several Surv columns: {quote_all(names)}. Name one with {option('time')}.",
            option="time",
        )
    return names[0]


def _refuse_only_event_dates(table: DataTable, end: str, event: str | None) -> None:
    """If just the censored may lack a date, dropping those rows would ruin the cohort."""
    lacks_date = table.is_empty(end)
    if not lacks_date.any():
        return
    statuses = [table.find_column(event, "event")] if event else find_candidates(table, "event")
    if all(len(set(table.categories(name)[~lacks_date])) == 1 for name in statuses):
        raise table.error(
            f"Column {quote(end)} has no value in {table.describe_rows(lacks_date)}. If it has "
            "only the dates of events, name the column of censoring dates with "
            f"{option('last_contact')}.",
            option="last_contact",
        )


class _SurvParts(NamedTuple):
    """Three columns of text. A row without delayed entry has "" in `entries`."""

    entries: np.ndarray
    times: np.ndarray
    states: np.ndarray


def _split_r_notation(table: DataTable, name: str) -> _SurvParts | None:
    """Split a column of times such as 6, 6+ or (2,6+]. Return None for a plain column."""
    column = table.columns[name]
    is_surv = column.kind == "surv"
    if not is_surv and not (column.holds_strings and re.search(r"\+|\]", "".join(column.cells))):
        return None
    rows = [_split_r_cell(text, is_surv=is_surv) for text in column.cells]
    if not is_surv and not any(entry or state == "censored" for entry, _, state in rows):
        return None
    entries, times, states = np.array(rows, dtype=object).T
    return _SurvParts(entries=entries, times=times, states=states)


def _split_r_cell(text: str, *, is_surv: bool) -> tuple[str, str, str]:
    """Return the entry, the time and the state. Only a real Surv column has named states."""
    entry, time, state = "", text, ""
    if interval := _INTERVAL.fullmatch(text):
        entry, time = interval["entry"], interval["exit"]
    if is_surv:
        time, _, state = time.partition(":")
    if time.rstrip().endswith("+"):
        time, state = time.rstrip().removesuffix("+"), "censored"
    if not state and as_category(text):
        state = "event"
    if is_surv:
        # We wrote these numbers ourselves, with a decimal point.
        entry = StoredNumber(entry) if entry else ""
        time = StoredNumber(time) if time else ""
    return entry, time, state


def convert_prism_layout(table: DataTable) -> DataTable:
    """Add "group" and "event" if each row has a 1 or a 0 in just one of several groups' columns."""
    if find_candidates(table, "event"):
        return table
    groups = [
        name
        for name, column in table.columns.items()
        if set(map(as_category, column.cells[:_PRISM_SAMPLE_ROWS].tolist())) <= {"0", "1", ""}
    ]
    if len(groups) < 2 or len(table.names) - len(groups) > _PRISM_OTHER_COLUMNS:
        return table
    cells = np.array([table.categories(name) for name in groups])  # (groups, rows)
    is_filled = cells != ""
    if not (is_filled.sum(axis=0) == 1).all():
        return table

    group_index = is_filled.argmax(axis=0)
    for name in groups:
        table = table.with_column(name, replace(table.columns[name], kind="group"))
    table, _ = table.add_column("group", np.array(groups)[group_index])
    table, _ = table.add_column("event", cells[group_index, np.arange(len(table))])
    message = f"The layout is Prism's, so 'group' and 'event' were made from {quote_all(groups)}."
    return replace(table, notes=(*table.notes, Note("prism_layout", message)))


def find_entry_candidates(table: DataTable, roles: ColumnRoles) -> list[str]:
    """Return the unused columns whose name says "entry" and, beyond that, only "a time"."""
    entry = "entry|enter(?:ed)?|enrol+(?:ment|ed)?|trunc[a-z]*|start|begin|delay|^t(?:ime)?(?:0|in)"
    filler = "delayed|left|study|time|date|dt|t|to|at|of|in|(?:day|week|month|year)s?"
    if "age" in simplify_name(roles.time):
        filler += "|age"
    pattern = re.compile(f"(?:{filler})*(?:{entry})(?:{filler})*")
    return [
        name
        for name in table.names
        if name not in roles.columns and pattern.fullmatch(simplify_name(name))
    ]
