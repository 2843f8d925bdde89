"""Reading SAS, Stata and SPSS files with pyreadstat, and their successor, CDISC's Dataset-JSON.

These formats keep labels, which may give away how events are coded. They store a date as a count
of days or of another step, and only the column's display format says that it is one.
"""

import json
import re
from dataclasses import replace
from datetime import datetime, timedelta
from typing import TYPE_CHECKING

from ..._util import InputError, option
from .. import limits
from ..cells import StoredNumber, as_category, as_text
from ..contents import Column, FileContents, choose_table, make_column, make_contents
from ..messages import report_damage
from .delimited import decode_text
from .readstat_process import read_in_child

if TYPE_CHECKING:
    from pyreadstat import metadata_container

# By pyreadstat's names for the formats.
_PROGRAMS = {"xport": "SAS", "sas7bdat": "SAS", "dta": "Stata", "sav": "SPSS", "por": "SPSS"}
_DATE_ORIGINS = {
    "SAS": datetime(1960, 1, 1),
    "Stata": datetime(1960, 1, 1),
    "SPSS": datetime(1582, 10, 14),
}
# What a number with each display format counts; "time" is the seconds of a time of day or of a
# duration. ReadStat knows few of the formats. These are from each manual, without their widths.
_DATE_STEPS = {
    "SAS": {
        "seconds": "DATE(TIME|AMPM)|MDYAMPM|NLDATM.*|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|...DFDT"
        "|(IS|ND|[EB])8601(D[NTXZ]|LX)",
        "days": "DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(WORD|WEEK)DAT[EX]|MONYY"
        "|YYMON|NLDATE.*|(IS|ND|[EB])8601DA|...DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|JULIAN|JULDAY"
        "|PDJUL[GI]|(YY)?WEEK[UVW]|DAY|WEEKDAY|DOWNAME|MONTH|MONNAME|QTRR?|YEAR|NENGO|MINGUO"
        "|H(EB)?DATE",
        "time": "TIME(AMPM)?|HHMM|HOUR|MMSS|TOD|NLTIM(E|AP)|(IS|ND|[EB])8601(T[MXZ]|LZ)",
    },
    "SPSS": {"seconds": "[AEJS]?DATE|DATETIME|YMDHMS|(Q|MO|WK)YR", "time": "[DM]?TIME"},
    "Stata": {
        "days": "%-?T?D.*",
        "milliseconds": "%-?TC.*",
        "weeks": "%-?TW.*",
        "months": "%-?TM.*",
        "quarters": "%-?TQ.*",
        "half-years": "%-?TH.*",
    },
}
# Stata's years each have a whole number of these periods.
_PERIODS_IN_YEAR = {"weeks": 52, "months": 12, "quarters": 4, "half-years": 2}

# A SAS transport file is made of records of this many bytes.
_XPORT_RECORD = 80

_JSON_NUMBER_TYPES = ("integer", "decimal", "float", "double")
# Dataset-JSON fixes the point as the decimal mark, and the comma for thousands.
_JSON_DECIMAL = re.compile(r"[-+]?((\d{1,3}(,\d{3})+|\d+)\.?\d*|\.\d+)([eE][-+]?\d+)?")


def read_statistical(content: bytes, file_format: str, *, encoding: str | None) -> FileContents:
    """Read a file in the format "xport", "sas7bdat", "dta", "sav" or "por"."""
    program = _PROGRAMS[file_format]
    with report_damage(f"{program} data"):
        data, metadata = _call_pyreadstat(content, file_format, encoding)
    limits.check_shape(metadata.number_rows or 0, metadata.number_columns or 1)
    columns = [_convert_variable(name, values, metadata, program) for name, values in data.items()]
    contents = make_contents(list(data), columns)
    if file_format == "xport":
        row_bytes = sum(metadata.variable_storage_width.values())
        _check_xport_is_whole(content, bytes_read=len(contents.lines) * row_bytes)
    return contents


def _call_pyreadstat(
    content: bytes, file_format: str, encoding: str | None
) -> tuple[dict[str, list], "metadata_container"]:
    from pyreadstat import ReadstatError

    try:
        return read_in_child(
            content, file_format, encoding=encoding, max_rows=limits.ROWS, max_cells=limits.CELLS
        )
    except (UnicodeError, ReadstatError) as error:
        # ReadStat's errors have no code, but only their text.
        if isinstance(error, UnicodeError) or "encoding" in str(error):
            raise InputError(
                f"The file's text cannot be decoded. Give its {option('encoding')}, "
                "for example windows-1252.",
                option="encoding",
            ) from error
        raise


def _convert_variable(
    name: str, values: list, metadata: "metadata_container", program: str
) -> Column:
    step = _find_date_step(program, metadata.original_variable_types.get(name))
    is_float32 = metadata.readstat_variable_types[name] == "float"
    labels = metadata.variable_value_labels.get(name, {})
    return replace(
        make_column(_convert_dates(values, step, program), single_precision=is_float32),
        label=metadata.column_names_to_labels.get(name) or "",
        value_labels={as_category(code): str(label) for code, label in labels.items()},
        assumption=f"holds {step}, each read as its first day." if step in _PERIODS_IN_YEAR else "",
    )


def _check_xport_is_whole(content: bytes, bytes_read: int) -> None:
    """ReadStat reads a file that was cut short, or has a second data set, without complaint."""
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("The transport file holds several data sets. Export one on its own.")
    first_row = content.find(b"HEADER RECORD*******OBS") + _XPORT_RECORD
    unread = content[first_row + bytes_read :]
    if len(content) % _XPORT_RECORD or unread.strip(b" \0"):
        raise InputError("The transport file is damaged or incomplete. Copy or export it again.")


def _find_date_step(program: str, display_format: str | None) -> str | None:
    """Return what a number with this display format counts, if it is a date or a time."""
    stem = (display_format or "").upper().rstrip("0123456789.")
    for step, formats in _DATE_STEPS[program].items():
        if re.fullmatch(formats, stem):
            return step
    return None


def _convert_dates(values: list, step: str | None, program: str) -> list[object]:
    if step is None:
        return list(values)
    return [_convert_date(count, step, _DATE_ORIGINS[program]) for count in values]


def _convert_date(count: float, step: str, origin: datetime) -> object:
    """Convert a count to a date or time. One that is no date, such as 99999999 days, is kept."""
    try:
        if step == "time":
            duration = timedelta(seconds=count)
            return duration if duration.days else (origin + duration).time()
        if step not in _PERIODS_IN_YEAR:
            return origin + timedelta(**{step: count})
        years, period = divmod(int(count), _PERIODS_IN_YEAR[step])
        if step == "weeks":
            return datetime(origin.year + years, 1, 1) + timedelta(weeks=period)
        return datetime(origin.year + years, 1 + period * 12 // _PERIODS_IN_YEAR[step], 1)
    except (TypeError, ValueError, OverflowError):
        return count


def is_dataset_json(content: bytes) -> bool:
    # Without its zero bytes, a key in UTF-16 or UTF-32 is as in UTF-8.
    if not re.match(rb"[\xef\xbb\xbf\xfe\xff]*\s*\{", content[:400].replace(b"\0", b"")):
        return False
    content = content.replace(b"\0", b"")
    return b'"datasetJSONVersion"' in content or b'"itemGroupData"' in content


def read_dataset_json(content: bytes, *, sheet: str | None, encoding: str | None) -> FileContents:
    """Read Dataset-JSON of version 1.0 or 1.1, also with one row on each line (NDJSON)."""
    # Every cell but the last is followed by a comma.
    limits.check_cells(content.count(b","))
    with report_damage("Dataset-JSON"):
        text, notes = decode_text(content, encoding)
        text = text.lstrip()
        dataset, end_of_object = json.JSONDecoder().raw_decode(text)
        dataset_name = None
        # Version 1.0 wraps its data sets in a study, and has other keys for columns and rows.
        if study := dataset.get("clinicalData") or dataset.get("referenceData"):
            groups = study["itemGroupData"].items()
            datasets = {group.get("name", identifier): group for identifier, group in groups}
            dataset, dataset_name = choose_table(datasets, sheet, "data set")
        declarations = dataset.get("columns") or dataset["items"]
        names = [declaration["name"] for declaration in declarations]

        rows = list(dataset.get("rows") or dataset.get("itemData") or ())
        further_lines = re.split("[\r\n]", text[end_of_object:])
        rows += [json.loads(line) for line in further_lines if line.strip()]
        rows = [list(map(row.get, names)) if isinstance(row, dict) else row for row in rows]
        has_all_rows = dataset.get("records", len(rows)) == len(rows)
        if not has_all_rows or any(len(row) != len(names) for row in rows):
            raise InputError(
                "The rows do not agree with the file's own count of records or of columns. Copy "
                "or export it again."
            )
        columns = [
            _convert_json_column(declaration, [row[index] for row in rows])
            for index, declaration in enumerate(declarations)
        ]
        return make_contents(names, columns, notes=notes, sheet=dataset_name)


def _convert_json_column(declaration: dict[str, str], values: list[object]) -> Column:
    data_type = declaration.get("dataType") or declaration.get("type")
    if data_type in _JSON_NUMBER_TYPES:
        values = [_convert_json_number(value) for value in values]
    elif data_type == "string":
        values = [str(as_text(value)) for value in values]
    # Version 1.0 has no type for dates, and keeps SAS's numbers with their display format.
    is_date = data_type in ("date", "datetime")
    step = _find_date_step("SAS", data_type if is_date else declaration.get("displayFormat"))
    column = make_column(_convert_dates(values, step, "SAS"))
    column = replace(column, label=str(declaration.get("label") or ""))
    return column if data_type in ("string", "URI") else column.ignore_text_type()


def _convert_json_number(value: object) -> object:
    """A decimal is exchanged as a string, so that it keeps its digits."""
    if isinstance(value, str) and _JSON_DECIMAL.fullmatch(value.strip()):
        return StoredNumber(value.strip().replace(",", ""))
    return value
