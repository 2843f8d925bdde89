"""The column names that are recognised without being given."""

import re
from collections.abc import Callable

from .cells import tidy
from .messages import listed, option
from .tables import DataTable

_ENDPOINTS = "os|pfs|pfi|dfs|dfi|efs|rfs|dss|ttp"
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
_SUBJECT = re.compile(
    "id|pid|mrn|usubjid|submitterid|miid|(?:id)?(?:subject|subj|patient|pat|participant)"
    "|(?:bcr|study|unique)?(?:subj(?:ect)?|pat(?:ient(?:en)?)?|pt|participant|person|case|record)"
    "(?:submitter)?(?:id|no|nr|num|number|code|barcode|uuid|identifier|key)|casessubmitterid|casescaseid"
)

PATTERNS = {"time": _TIME, "event": _EVENT, "start": _START, "end": _END, "arm": _ARM}


def bare(name: str) -> str:
    """A name without case, punctuation or what is in brackets: "Time (days)" gives "time"."""
    return re.sub(r"\([^()]*\)|\[[^\[\]]*\]|[\W_]", "", tidy(name).casefold())


def words_of(name: str) -> list[str]:
    """Its words in lower case, however they are joined: "osStatus_2" gives "os" and "status"."""
    return re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def called(table: DataTable, *names: str) -> list[str]:
    return [name for name in table.names if bare(name) in names]


def candidates(table: DataTable, role: str) -> list[str]:
    plain = (name for name, own in table.columns.items() if own.kind not in ("surv", "group"))
    return [name for name in plain if PATTERNS[role].fullmatch(bare(name))]


def subject_columns(table: DataTable) -> list[str]:
    found = [name for name in table.names if _SUBJECT.fullmatch(bare(name))]
    return called(table, "usubjid") or found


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
