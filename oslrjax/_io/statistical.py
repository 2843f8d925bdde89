"""SAS, Stata and SPSS files, with their labels and what their display formats declare."""

import io
import re
from datetime import datetime, timedelta
from typing import Any

from .._util import InputError
from . import limits
from .cells import category
from .contents import Contents, as_column, as_contents
from .messages import option, unreadable_as

# A date is a count of days, or of another step, and only its display format says so. ReadStat
# knows few of those formats. These are from each program's manual, without their widths.
_COUNTS = {
    "SAS": {
        "DATE(TIME|AMPM)|MDYAMPM|NLDATM.*|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|...DFDT"
        "|(IS|ND|[EB])8601(D[NTXZ]|LX)": "seconds",
        "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WORD|WEEK)DAT[EX]|MONYY|YYMON|NLDATE.*"
        "|(IS|ND|[EB])8601DA|...DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|JULIAN|JULDAY|PDJUL[GI]|(YY)?WEEK[UVW]"
        "|DAY|WEEKDAY|DOWNAME|MONTH|MONNAME|QTRR?|YEAR|NENGO|MINGUO|H(EB)?DATE": "days",
        "TIME(AMPM)?|HHMM|HOUR|MMSS|TOD|NLTIM(E|AP)|(IS|ND|[EB])8601(T[MXZ]|LZ)": "time",
    },
    "SPSS": {"[AEJS]?DATE|DATETIME|YMDHMS|(Q|MO|WK)YR": "seconds", "[DM]?TIME": "time"},
    "Stata": {"%-?T?D.*": "days", "%-?TC.*": "milliseconds", "%-?TW.*": "weeks"}
    | {"%-?TM.*": "months", "%-?TQ.*": "quarters", "%-?TH.*": "half-years"},
}
_PERIODS_IN_YEAR = {"weeks": 52, "months": 12, "quarters": 4, "half-years": 2}
_TRANSPORT_RECORD = 80
# By pyreadstat's names for the formats.
_PROGRAMS = {"xport": "SAS", "sas7bdat": "SAS", "dta": "Stata", "sav": "SPSS", "por": "SPSS"}


def read_statistical(content: bytes, kind: str, encoding: str | None) -> Contents:
    """Read a file, keeping the labels that may give away an event's coding."""
    import pyreadstat

    program = _PROGRAMS[kind]

    def read(**options: Any) -> Any:
        options |= {"output_format": "dict", "disable_datetime_conversion": True}
        if encoding and kind != "por":
            options["encoding"] = encoding
        try:
            return getattr(pyreadstat, f"read_{kind}")(io.BytesIO(content), **options)
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                raise InputError(
                    f"The file's text cannot be decoded. Give its {option('encoding')}, "
                    "for example windows-1252."
                ) from error
            raise

    with unreadable_as(f"{program} data"):
        _, details = read(metadataonly=True)
        width = max(details.number_columns, 1)
        row_bytes = max(sum(details.variable_storage_width.values()), 1)
        rows = details.number_rows or 0
        if kind == "xport":
            # It does not record its rows, but they have one length, and at most a record pads them.
            rows = (len(content) - _transport_start(content) - _TRANSPORT_RECORD) // row_bytes
        limits.check_shape(rows, width)
        values, details = read(row_limit=min(limits.ROWS, limits.CELLS // width) + 1)
    columns = []
    for name in values:
        step = find_step(program, details.original_variable_types.get(name))
        labels = details.variable_value_labels.get(name, {})
        column = as_column(
            [as_moment(x, step, program) for x in values[name]] if step else list(values[name]),
            details.column_names_to_labels.get(name) or "",
            value_labels={category(code): str(label) for code, label in labels.items()},
            note=f"holds {step}, each read as its first day." if step in _PERIODS_IN_YEAR else "",
            is_single=details.readstat_variable_types[name] == "float",
        )
        columns.append(column)
    contents = as_contents(list(values), columns)
    if kind == "xport":
        _check_transport(content, len(contents.lines) * row_bytes)
    return contents


def _transport_start(content: bytes) -> int:
    return content.find(b"HEADER RECORD*******OBS") + _TRANSPORT_RECORD


def _check_transport(content: bytes, bytes_read: int) -> None:
    """ReadStat reads a file that was cut short, or has a second data set, without complaint."""
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("The transport file holds several data sets. Export one on its own.")
    unread = content[_transport_start(content) + bytes_read :]
    if len(content) % _TRANSPORT_RECORD or unread.strip(b" \0"):
        raise InputError("The transport file is damaged or incomplete. Copy or export it again.")


def find_step(program: str, display_format: str | None) -> str | None:
    """What a number with this format counts, if it is a date or a time."""
    stem = (display_format or "").upper().rstrip("0123456789.")
    return next((step for form, step in _COUNTS[program].items() if re.fullmatch(form, stem)), None)


def as_moment(count: Any, step: str | None, program: str) -> Any:
    """A count as its date or time. One that is no date, such as 99999999 days, stays as it is."""
    origin = datetime(1582, 10, 14) if program == "SPSS" else datetime(1960, 1, 1)
    try:
        if step == "time":
            length = timedelta(seconds=count)
            return length if length.days else (origin + length).time()
        if step in _PERIODS_IN_YEAR:
            years, period = divmod(int(count), _PERIODS_IN_YEAR[step])
            if step == "weeks":
                return datetime(1960 + years, 1, 1) + timedelta(weeks=period)
            return datetime(1960 + years, 1 + period * 12 // _PERIODS_IN_YEAR[step], 1)
        return origin + timedelta(**{step: count}) if step else count
    except (TypeError, ValueError, OverflowError):
        return count
