"""The column names that are recognised without being given."""

import re
from collections.abc import Callable

from .cells import tidy
from .messages import listed, option, quoted
from .tables import DataTable

_ENDPOINTS = "os|pfs|dfs|efs|rfs|dss|ttp"
_PREFIX = f"(?:{_ENDPOINTS}|overallsurvival|survival|surv|followup|fu)"
_UNIT = "(?:in)?(?:days|weeks|months|years)"
_DEATH = "dead|death|died|deceased"
_TIME = re.compile(
    f"(?:(?:{_PREFIX}|event|obs|observed|s)?times?|duration|followup|tte|timetoevent|timetodeath)"
    f"(?:{_UNIT})?|{_PREFIX}?{_UNIT}|time(?:{_ENDPOINTS})|t|aval"
)
_EVENT = re.compile(
    f"(?:{_PREFIX}|is|has)?"
    f"(?:events?|status|{_DEATH}|cens|censor|censored|censoring|cnsr|alive)"
    f"(?:observed|occurred|indicator|ind|flag|status|event|{_ENDPOINTS})?"
    "|delta|observed|fustat|failure|outcome|vitalstatus"
)
_START = re.compile("start(?:date|dt)?|datestart|randdt|randomi[sz]ationdate")
_END = re.compile("end(?:date|dt)?|dateend|stopdate|adt")
_ARM = re.compile("arm|armcd|group|cohort|treat|treatment|treatmentarm|trt|trt(?:01)?[pa]|rx")
_SUBJECT = re.compile("id|u?subjid|(?:subject|patient|pat)(?:id)?")

PATTERNS = {"time": _TIME, "event": _EVENT, "start": _START, "end": _END, "arm": _ARM}


def bare(name: str) -> str:
    """A name without case, punctuation or what is in brackets: "Time (days)" gives "time"."""
    return re.sub(r"\([^()]*\)|\[[^\[\]]*\]|[\W_]", "", tidy(name).casefold())


def called(table: DataTable, *names: str) -> list[str]:
    return [name for name in table.names if bare(name) in names]


def candidates(table: DataTable, role: str) -> list[str]:
    return [name for name in table.names if PATTERNS[role].fullmatch(bare(name))]


def subject_column(table: DataTable) -> str | None:
    found = [name for name in table.names if _SUBJECT.fullmatch(bare(name))]
    return next(iter(called(table, "usubjid") or found), None)


def header_test(*given: str | None) -> Callable[[str], bool]:
    """Whether a cell is a recognised column name or one of those given."""
    own = {bare(name) for name in given if name}
    return lambda cell: bare(cell) in own or any(p.fullmatch(bare(cell)) for p in PATTERNS.values())


def choose(table: DataTable, role: str, given: str | None) -> str:
    """The column given for `role`, or the only one with a usual name."""
    if given is not None:
        return table.find(given, role)
    found = candidates(table, role)
    if len(found) == 1:
        return found[0]
    if found:
        raise table.error(
            f"Several columns could be the {role}: {listed(found)}. Name one with {option(role)}."
        )
    cause = f"No column has a usual name for the {role}"
    if not table.has_header:
        cause = "The table has no row of column names"
    remedy = f"Give {option(role)} one of {listed(table.names, 40)}"
    if role == "time":
        remedy += f", or name two date columns with {option('start')} and {option('end')}"
    if table.separator and len(table.names) == 1:
        remedy += f". If the columns were not split, give {option('separator')}"
    raise table.error(f"{cause}. {remedy}.")


def check_same_endpoint(table: DataTable, time: str, event: str) -> None:
    """Refuse to pair, unasked, the time of one endpoint with the event of another."""
    of_time, of_event = _endpoint(time), _endpoint(event)
    unknown_time = of_time is None and not _TIME.fullmatch(bare(time))
    if of_event and (unknown_time or of_time not in (None, of_event)):
        raise table.error(
            f"Columns {quoted(time)} and {quoted(event)} may belong to different endpoints. "
            f"Name both, with {option('time')} and {option('event')}."
        )


def _endpoint(name: str) -> str | None:
    if found := re.search(f"^(?:{_ENDPOINTS})|(?:{_ENDPOINTS})$", bare(name)):
        return found[0]
    return "os" if re.search(f"{_DEATH}|alive|vital|overallsurvival", bare(name)) else None
