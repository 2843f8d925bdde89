"""CDISC Dataset-JSON, versions 1.0 and 1.1, also with one row a line (NDJSON)."""

import json
import re
from typing import Any

from .._util import InputError
from . import limits
from .cells import StoredNumber, as_text
from .contents import Column, Contents, as_column, as_contents, one_of
from .delimited import decode
from .messages import unreadable_as
from .statistical import as_moment, find_step

_NUMERIC = ("integer", "decimal", "float", "double")
_DECIMAL = re.compile(r"[-+]?((\d{1,3}(,\d{3})+|\d+)\.?\d*|\.\d+)([eE][-+]?\d+)?")


def is_dataset_json(content: bytes) -> bool:
    # Without its zeros, a key in UTF-16 or UTF-32 is as in UTF-8.
    if not re.match(rb"[\xef\xbb\xbf\xfe\xff]*\s*\{", content[:400].replace(b"\0", b"")):
        return False
    plain = content.replace(b"\0", b"")
    return b'"datasetJSONVersion"' in plain or b'"itemGroupData"' in plain


def read_dataset_json(content: bytes, sheet: str | None, encoding: str | None) -> Contents:
    # Every cell but the last is followed by a comma.
    limits.check_shape(0, 0, cells=content.count(b","))
    with unreadable_as("Dataset-JSON"):
        text, notes = decode(content, encoding)
        text = text.lstrip()
        data, end = json.JSONDecoder().raw_decode(text)
        if study := data.get("clinicalData") or data.get("referenceData"):
            sets = {own.get("name", key): own for key, own in study["itemGroupData"].items()}
            data = one_of(sets, sheet, "data set")
        columns = data.get("columns") or data["items"]
        names = [own["name"] for own in columns]
        lines = (json.loads(line) for line in re.split("[\r\n]", text[end:]) if line.strip())
        rows = [*(data.get("rows") or data.get("itemData") or ()), *lines]
        rows = [[*map(row.get, names)] if isinstance(row, dict) else row for row in rows]
        if data.get("records", len(rows)) != len(rows) or {*map(len, rows)} - {len(columns)}:
            raise InputError(
                "The rows do not agree with the file's own count of records or of columns. Copy "
                "or export it again."
            )
        found = [_column(own, [row[k] for row in rows]) for k, own in enumerate(columns)]
        return as_contents(names, found, notes)


def _column(declared: dict[str, Any], values: list[Any]) -> Column:
    kind, label = declared.get("dataType") or declared.get("type"), str(declared.get("label") or "")
    if kind in _NUMERIC:
        values = list(map(_number, values))
    elif kind == "string":
        values = [str(as_text(value)) for value in values]
    # Version 1.0 has no type for dates, and keeps SAS's numbers with their format.
    form = {"date": "DATE", "datetime": "DATETIME"}.get(kind or "", declared.get("displayFormat"))
    step = find_step("SAS", form)
    column = as_column([as_moment(value, step, "SAS") for value in values], label)
    return column if kind in ("string", "URI") else column.undeclared()


def _number(value: Any) -> Any:
    """The format fixes the point as the decimal mark, and the comma for thousands."""
    if isinstance(value, str) and _DECIMAL.fullmatch(value.strip()):
        return StoredNumber(value.strip().replace(",", ""))
    return value
