"""Which endpoint a column or a table is about, so that two are never mixed."""

import itertools
import re
from collections.abc import Collection
from typing import NamedTuple

from .._util import Note, caveat
from .messages import option, quoted
from .names import PATTERNS, bare, called, subject_columns, words_of
from .tables import DataTable

# Each one's name, abbreviations, and the words that give it away. The first that fits counts.
_ENDPOINTS = {
    "time to progression": ("ttp", "(?!)"),
    "progression-free survival": ("pfs|pfi", "progress"),
    "disease-free survival": ("dfs|dfi", "diseasefree"),
    "event-free survival": ("efs", "eventfreesurv"),
    "recurrence-free survival": ("rfs", "relapse|recur"),
    "disease-specific survival": ("dss|css", "(disease|cancer|cause)specific"),
    "overall survival": ("os", "overall(surv|$)|dead|death|died|deceased|alive|vital"),
}
# One file may call these by either name.
_ALIKE = [
    {"time to progression", "progression-free survival"},
    {"disease-free survival", "recurrence-free survival"},
]
_OF_TIME = "times?(?:to)?|(?:day|week|month|year)s?|duration|date"
_OF_EVENT = "events?|status|censor(?:ed|ing)?|cens|cnsr|indicator|flag"
_GENERIC = f"{_OF_TIME}|{_OF_EVENT}"
_LONG_FORM = re.compile("paramn?|parameter(?:code|name)?|end?point(?:code|name|type)?")
_PERHAPS_LONG = re.compile("e(?:v|vent)?type|type|outcome(?:type|name)?|measure|variable")


class Endpoint(NamedTuple):
    """`key` is one of our names for it, or else a file's own code. `name` is for a report."""

    key: str
    name: str


def endpoint_in(text: str) -> str | None:
    words = words_of(text)
    for name, (short, _) in _ENDPOINTS.items():
        if any(re.fullmatch(f"(?:{_GENERIC})*(?:{short})(?:{_GENERIC})*", x) for x in words):
            return name
    return next((x for x, (_, long) in _ENDPOINTS.items() if re.search(long, "".join(words))), None)


def _of_column(table: DataTable, name: str) -> str | None:
    # A legend such as "(1 = dead, 0 = alive)" is about the coding.
    label = table.columns[name].label
    return endpoint_in(re.sub(r"\(.*", "", name)) or endpoint_in(re.sub(r"[(:,].*", "", label))


def endpoint_of(table: DataTable, time: str, event: str) -> Endpoint | None:
    """Of a table that has been cut down to one endpoint."""
    columns = [*called(table, "param"), *filter(None, [endpoint_column(table, (time, event))])]
    stated = [table.texts(name)[0].strip() for name in columns]
    stated = [text for text in stated if re.search("[a-zA-Z]", text)]
    if stated:
        key = next(filter(None, map(endpoint_in, stated[::-1])), stated[-1].upper())
        spelt_out = " " in stated[0] or key not in _ENDPOINTS
        return Endpoint(key, re.sub(r"\s*\(\w+\)$", "", stated[0]) if spelt_out else key)
    found = _of_column(table, time) or _of_column(table, event)
    return Endpoint(found, found) if found else None


def endpoint_column(table: DataTable, used: Collection[str]) -> str | None:
    """The column, apart from those `used`, that says which endpoint a row is for."""
    others = (name for name in table.names if name not in used)
    return next(
        itertools.chain(
            called(table, "paramcd"), (x for x in others if _lists_endpoints(table, x))
        ),
        None,
    )


def _lists_endpoints(table: DataTable, name: str) -> bool:
    usual, first = _LONG_FORM.fullmatch(bare(name)), str(table.columns[name].cells[0])
    if not (usual or _PERHAPS_LONG.fullmatch(bare(name)) or endpoint_in(first[:60])):
        return False
    values = set(table.categories(name))
    if values <= {"", "0", "1", "yes", "no", "true", "false"} and bare(name) != "paramn":
        return False
    if all(re.search("^[a-z]{2,3}$|survival|^time to", x) and endpoint_in(x) for x in values):
        return True
    if not (identifiers := subject_columns(table)) or len(values) == 1:
        return bool(usual) and "" not in values
    # Each patient has a row for each endpoint, which a cause or a status would not give.
    subjects = table.texts(identifiers[0])
    pairs = set(zip(subjects, table.texts(name), strict=True))
    return (
        len(table) > len(set(subjects))
        if usual
        else len(pairs) == len(table) >= 1.5 * len(set(subjects))
    )


def pairing_doubt(table: DataTable, time: str, event: str, named: Collection[str]) -> Note | None:
    """If they seem to belong to different endpoints: an error, unless both were `named`."""
    of_time, of_event = _of_column(table, time), _of_column(table, event)
    differ = of_time and of_event and of_time != of_event and {of_time, of_event} not in _ALIKE
    usual = any(PATTERNS[role].fullmatch(bare(time)) for role in ("time", "end"))
    rival = _rival(table, time, event)
    if not (differ or rival or (of_event and not (of_time or usual or event in named))):
        return None
    doubt = f"Columns {quoted(time)} and {quoted(event)} may belong to different endpoints"
    doubt += f": {quoted(rival[0])} looks like the partner of {quoted(rival[1])}." if rival else "."
    if time not in named or event not in named:
        raise table.error(f"{doubt} Name both, with {option('time')} and {option('event')}.")
    return caveat("endpoints_differ", f"{doubt} They were read as you asked.")


def _rival(table: DataTable, time: str, event: str) -> tuple[str, str] | None:
    """Another column that goes better with one of the two, and that one."""

    def related(first: str, second: str) -> bool:
        if (own := _of_column(table, first)) and (other := _of_column(table, second)):
            return own == other or {own, other} in _ALIKE
        short, long = sorted((re.sub(_GENERIC, "", bare(x)) for x in (first, second)), key=len)
        return bool(short) and long.startswith(short)

    if related(time, event):
        return None
    dated = bool(re.search("date|dt$", bare(time)))
    for other in (
        name
        for name in table.names
        if name not in (time, event) and not name.startswith(f"{time} or ")
    ):
        is_time = re.search(_OF_TIME, bare(other)) and ("date" in bare(other)) == dated
        if is_time and related(other, event) and not re.search("^(year|age)", bare(other)):
            return other, event
        is_event = re.search(_OF_EVENT, bare(other)) or _of_column(table, other)
        if is_event and related(other, time) and len(set(table.categories(other)) - {""}) <= 2:
            return other, time
    return None
