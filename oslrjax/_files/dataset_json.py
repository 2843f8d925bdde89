"""CDISC Dataset-JSON, versions 1.0 and 1.1, also with one row a line (NDJSON)."""

import json
import re

from .._base.errors import InputError
from . import limits
from .contents import Column, Contents
from .messages import unreadable_as
from .typed import as_cells, as_contents


def is_dataset_json(content: bytes) -> bool:
    opens = re.match(rb"(\xef\xbb\xbf)?\s*\{", content[:100])
    return bool(opens) and (b'"datasetJSONVersion"' in content or b'"itemGroupData"' in content)


def read_dataset_json(content: bytes) -> Contents:
    # Every cell but the last is followed by a comma.
    limits.check_shape(0, 0, cells=content.count(b","))
    with unreadable_as("Dataset-JSON"):
        text = content.decode("utf-8-sig").lstrip()
        data, end = json.JSONDecoder().raw_decode(text)
        if study := data.get("clinicalData") or data.get("referenceData"):
            (data,) = study["itemGroupData"].values()
        columns = data.get("columns") or data["items"]
        lines = (json.loads(line) for line in text[end:].split("\n") if line.strip())
        rows = [*(data.get("rows") or data.get("itemData") or ()), *lines]
        if data.get("records", len(rows)) != len(rows) or {*map(len, rows)} - {len(columns)}:
            raise InputError(
                "The rows do not agree with the file's own count of records or of columns. Copy "
                "or export it again."
            )
        found = [
            Column(as_cells([row[k] for row in rows]), str(own.get("label") or ""))
            for k, own in enumerate(columns)
        ]
        return as_contents([own["name"] for own in columns], found)
