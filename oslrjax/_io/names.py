"""The usual names of columns, by which a role such as the time is recognised without an option.

Names are compared in their `simplify_name` form, so the patterns here have no case or punctuation.
"""

import re

from .._util import option
from .cells import clean_text
from .layout import HeaderTest
from .messages import COLUMNS_SHOWN, quote_all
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
