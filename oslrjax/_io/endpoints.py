"""Which endpoint a column or a row is about, so that two endpoints are never mixed.

A wide table has a time and an event column for each endpoint, which must be paired rightly. A long
table, such as CDISC's ADTTE, has a row for each patient and endpoint, of which one must be chosen.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

from .._util import Note, caveat, option
from .messages import quote
from .roles import find_id_columns, find_named, is_usual_name, simplify_name, split_words
from .table import DataTable

# For each endpoint, its abbreviations. The first endpoint that fits counts.
_ABBREVIATIONS = {
    "time to progression": "ttp",
    "progression-free survival": "pfs|pfi",
    "disease-free survival": "dfs|dfi",
    "event-free survival": "efs",
    "recurrence-free survival": "rfs",
    "disease-specific survival": "dss|css",
    "overall survival": "os",
}
# Failing an abbreviation, the words that give it away.
_KEYWORDS = {
    "progression-free survival": "progress",
    "disease-free survival": "diseasefree",
    "event-free survival": "eventfreesurv",
    "recurrence-free survival": "relapse|recur",
    "disease-specific survival": "(disease|cancer|cause)specific",
    "overall survival": "overall(surv|$)|dead|death|died|deceased|alive|vital",
}
# One file may call these by either name.
_SYNONYMS = [
    {"time to progression", "progression-free survival"},
    {"disease-free survival", "recurrence-free survival"},
]
# The parts of a name that say only what kind of column it is.
_TIME_WORDS = "times?(?:to)?|(?:day|week|month|year)s?|duration|date"
_EVENT_WORDS = "events?|status|censor(?:ed|ing)?|cens|cnsr|indicator|flag"
_GENERIC_WORDS = f"{_TIME_WORDS}|{_EVENT_WORDS}"

# The names of a column that lists endpoints, and of one that may.
_USUAL_ENDPOINT_COLUMN = re.compile("paramn?|parameter(?:code|name)?|end?point(?:code|name|type)?")
_POSSIBLE_ENDPOINT_COLUMN = re.compile(
    "e(?:v|vent)?type|type|outcome(?:type|name)?|measure|variable"
)
_FLAG_CATEGORIES = {"", "0", "1", "yes", "no", "true", "false"}
# In a long table, patients have at least so many rows on average.
_MIN_ROWS_PER_PATIENT = 1.5


class Endpoint(NamedTuple):
    """An endpoint that a file states.

    Attributes:
        key: One of our names for it, or else the file's own code. Cohorts are compared by this.
        name: What a report calls it.
    """

    key: str
    name: str


def _recognise_endpoint(text: str) -> str | None:
    """Return our name for the endpoint that a name, a label or a cell mentions."""
    words = split_words(text)
    for endpoint, abbreviations in _ABBREVIATIONS.items():
        pattern = f"(?:{_GENERIC_WORDS})*(?:{abbreviations})(?:{_GENERIC_WORDS})*"
        if any(re.fullmatch(pattern, word) for word in words):
            return endpoint
    for endpoint, keywords in _KEYWORDS.items():
        if re.search(keywords, "".join(words)):
            return endpoint
    return None


def _recognise_column(table: DataTable, name: str) -> str | None:
    # A legend such as "(1 = dead, 0 = alive)" is about the coding, and is cut off.
    heading = re.sub(r"\(.*", "", name)
    label = re.sub(r"[(:,].*", "", table.columns[name].label)
    return _recognise_endpoint(heading) or _recognise_endpoint(label)


def _are_same(first: str, second: str) -> bool:
    return first == second or {first, second} in _SYNONYMS


def find_endpoint(table: DataTable, time: str, event: str) -> Endpoint | None:
    """Return the endpoint of a table that has been cut down to one, if it states any."""
    # CDISC has the full name in PARAM, and the code in PARAMCD.
    columns = find_named(table, "param")
    if code_column := find_endpoint_column(table, (time, event)):
        columns.append(code_column)
    cells = [table.texts(name)[0].strip() for name in columns]
    cells = [text for text in cells if re.search("[a-zA-Z]", text)]
    if not cells:
        key = _recognise_column(table, time) or _recognise_column(table, event)
        return Endpoint(key=key, name=key) if key else None

    full_name, code = cells[0], cells[-1]
    recognised = next(filter(None, map(_recognise_endpoint, reversed(cells))), None)
    if recognised and " " not in full_name:
        return Endpoint(key=recognised, name=recognised)
    without_unit = re.sub(r"\s*\(\w+\)$", "", full_name)
    return Endpoint(key=recognised or code.upper(), name=without_unit)


def find_endpoint_column(table: DataTable, outcome_columns: Collection[str]) -> str | None:
    """Return the column, other than the time and the event, that gives each row's endpoint."""
    if standard := find_named(table, "paramcd"):
        return standard[0]
    for name in table.names:
        if name not in outcome_columns and _lists_endpoints(table, name):
            return name
    return None


def _lists_endpoints(table: DataTable, name: str) -> bool:
    simple_name = simplify_name(name)
    has_usual_name = _USUAL_ENDPOINT_COLUMN.fullmatch(simple_name) is not None
    first_cell = str(table.columns[name].cells[0])[:60]
    if not (
        has_usual_name
        or _POSSIBLE_ENDPOINT_COLUMN.fullmatch(simple_name)
        or _recognise_endpoint(first_cell)
    ):
        return False
    values = set(table.categories(name))
    if values <= _FLAG_CATEGORIES and simple_name != "paramn":
        return False
    if all(map(_is_endpoint_name, values)):
        return True

    id_columns = find_id_columns(table)
    if not id_columns or len(values) == 1:
        return has_usual_name and "" not in values
    patients = table.texts(id_columns[0])
    n_patients = len(set(patients))
    if has_usual_name:
        return len(table) > n_patients
    # Each patient has one row for each endpoint, which a cause or a status would not give.
    n_pairs = len(set(zip(patients, table.texts(name), strict=True)))
    return n_pairs == len(table) and len(table) >= _MIN_ROWS_PER_PATIENT * n_patients


def _is_endpoint_name(category: str) -> bool:
    """ "os" and "time to relapse" are, but "relapse" and "dead" may be a patient's status."""
    has_form = re.search("^[a-z]{2,3}$|survival|^time to", category)
    return bool(has_form and _recognise_endpoint(category))


def check_same_endpoint(
    table: DataTable, time: str, event: str, *, time_is_named: bool, event_is_named: bool
) -> list[Note]:
    """Refuse a time and an event that seem to be of different endpoints.

    If the user named both, they are read all the same, with a warning.
    """
    time_endpoint = _recognise_column(table, time)
    event_endpoint = _recognise_column(table, event)
    if time_endpoint and event_endpoint:
        is_doubtful = not _are_same(time_endpoint, event_endpoint)
    else:
        # As with a column "dead" that was guessed, beside a time with an unusual name.
        has_usual_name = is_usual_name(time, "time") or is_usual_name(time, "end")
        is_doubtful = bool(event_endpoint) and not event_is_named and not has_usual_name
    better_pair = _find_better_partner(table, time, event)
    if not (is_doubtful or better_pair):
        return []

    doubt = f"Columns {quote(time)} and {quote(event)} may belong to different endpoints"
    if better_pair:
        doubt += f": {quote(better_pair[0])} looks like the partner of {quote(better_pair[1])}"
    if not (time_is_named and event_is_named):
        message = f"{doubt}. Name both, with {option('time')} and {option('event')}."
        raise table.error(message, option="time")
    return [caveat("endpoints_differ", f"{doubt}. They were read as you asked.")]


def _find_better_partner(table: DataTable, time: str, event: str) -> tuple[str, str] | None:
    """Return another column that goes better with the time or with the event, and that one."""
    if _are_related(table, time, event):
        return None
    time_is_date = bool(re.search("date|dt$", simplify_name(time)))
    for name in table.names:
        # "X or Y" is the column that we made of the dates of events and of the last contact.
        if name in (time, event) or name.startswith(f"{time} or "):
            continue
        simple_name = simplify_name(name)
        could_be_time = (
            re.search(_TIME_WORDS, simple_name)
            and ("date" in simple_name) == time_is_date
            and not simple_name.startswith(("year", "age"))
        )
        if could_be_time and _are_related(table, name, event):
            return name, event
        could_be_event = re.search(_EVENT_WORDS, simple_name) or _recognise_column(table, name)
        if (
            could_be_event
            and _are_related(table, name, time)
            and len(table.distinct_categories(name)) <= 2
        ):
            return name, time
    return None


def _are_related(table: DataTable, first: str, second: str) -> bool:
    """Whether two columns state one endpoint, or share a stem as "ltime" and "lstatus" do."""
    first_endpoint = _recognise_column(table, first)
    second_endpoint = _recognise_column(table, second)
    if first_endpoint and second_endpoint:
        return _are_same(first_endpoint, second_endpoint)
    stems = [re.sub(_GENERIC_WORDS, "", simplify_name(name)) for name in (first, second)]
    shorter, longer = sorted(stems, key=len)
    return bool(shorter) and longer.startswith(shorter)
