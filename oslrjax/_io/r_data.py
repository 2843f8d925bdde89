"""A data frame that R saved as .rds or .RData, with what each column's class declares."""

import contextlib
import dataclasses
import zoneinfo
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from .._util import Note
from . import limits
from .cells import as_text, category
from .contents import Column, Contents, as_column, as_contents, one_of
from .messages import listed, quoted, unreadable_as
from .r_objects import RFile, RObject

_EPOCH = datetime(1970, 1, 1)
_DAY = 86_400
_UNITS = {"secs": "seconds", "mins": "minutes"}


def read_r(content: bytes, sheet: str | None, encoding: str | None) -> Contents:
    with unreadable_as("an R file"):
        file = RFile(content, encoding)
        frames = _tables(file, "data.frame") or _tables(file, "Surv")
        frame = one_of(frames, sheet, "data frame", "Save one with saveRDS(), and read that.")
        names, vectors = ["Surv"], [frame]
        if "Surv" not in frame.attribute("class"):
            names, vectors = frame.attribute("names"), frame.value
        limits.check_shape(0, len(vectors))
        columns = list(map(_column, vectors))
        kept = [k for k, own in enumerate(columns) if own]
        notes = list(file.notes)
        if others := [name for name, column in zip(names, columns, strict=True) if not column]:
            text = (
                f"Skipped {listed(others)}: a list, a matrix, raw bytes, or a Surv object with "
                "left or interval censoring is not read as one column."
            )
            notes.append(Note("skipped_columns", text, columns=others))
        return as_contents([names[k] or "" for k in kept], list(filter(None, columns)), notes)


def _tables(file: RFile, kind: str) -> dict[str, RObject]:
    """The objects of a class, or failing that those in a named list."""
    found = {k: x for k, x in file.objects.items() if kind in x.attribute("class")}
    lists = [x for x in file.objects.values() if x.kind == "list" and not x.attribute("class")]
    inner = (pair for x in lists for pair in zip(x.attribute("names"), x.value, strict=False))
    return found or {k: x for k, x in inner if kind in x.attribute("class")}


def _column(vector: RObject) -> Column | None:
    attribute = vector.attribute
    classes, values = set(attribute("class")), vector.values
    units = [_UNITS.get(x, x) for x in attribute("units")]
    unit = units.pop() if "difftime" in classes else "seconds" if "Duration" in classes else None
    # Hmisc keeps any variable's units beside its label.
    label = " ".join(map(str, attribute("label") + units))
    if "POSIXlt" in classes:
        parts = dict(zip(attribute("names"), (x.values for x in vector.value), strict=True))
        return as_column(_from_parts(parts), label)
    if values is None or classes & {"Period", "Interval"}:
        return None
    if "Surv" in classes:
        return _surv(values, attribute("type")[0], attribute("states"), label)
    if np.prod(attribute("dim")[1:]) > 1:
        return None
    if "factor" in classes:
        levels = attribute("levels")
        values = [x and levels[x - 1] for x in values]
        return as_column(values, label, levels=tuple(filter(None, levels)))
    if "integer64" in classes:
        values = [None if x == -(2**63) else x for x in vector.value.view(np.int64).tolist()]
    elif "Date" in classes:
        values = [_moment(x, _DAY) for x in values]
    elif "POSIXct" in classes:
        return _instants(values, [*attribute("tzone"), ""][0], label)
    # As the haven package keeps SPSS's missing values, and the labels of any program.
    absent, (low, high) = attribute("na_values"), attribute("na_range") or (None, None)
    if absent or low is not None:
        ranged = {x for x in values if None not in (x, low) and low <= x <= high}
        values = [None if x in ranged or x in absent else x for x in values]
    codes = vector.attributes.get("labels", RObject())
    named = zip(attribute("labels"), codes.attribute("names"), strict=False)
    value_labels = {category(code): text for code, text in named}
    return as_column(values, label, value_labels=value_labels, unit=unit)


def _moment(count: float | None, seconds: int = 1) -> Any:
    """Infinity, as min() of no dates gives, is no date. One beyond year 9999 is kept as text."""
    if count is None or np.isinf(count):
        return None
    try:
        return _EPOCH + timedelta(seconds=count * seconds)
    except OverflowError:
        return f"{count * seconds / _DAY:g} days after 1970"


def _from_parts(parts: dict[str, Any]) -> list[datetime | None]:
    rows = zip(*(parts[x] for x in ("year", "mon", "mday", "hour", "min", "sec")), strict=True)
    return [
        None
        if None in row
        else datetime(1900 + int(row[0]), 1 + int(row[1]), 1)
        + timedelta(row[2] - 1, 3600 * row[3] + 60 * row[4] + row[5])
        for row in rows
    ]


def _instants(seconds: list[Any], zone_name: str, label: str) -> Column:
    moments = list(map(_moment, seconds))
    known = [x for x in moments if isinstance(x, datetime)]
    with contextlib.suppress(LookupError, ValueError, OSError, OverflowError):
        zone = zoneinfo.ZoneInfo(zone_name)
        local = {x: x.replace(tzinfo=UTC).astimezone(zone) for x in known}
        return as_column([local.get(x, x) for x in moments], label)
    # R then uses the zone of whoever opens the file, so only the times of day can tell.
    clock = sorted({(x - _EPOCH).total_seconds() % _DAY for x in known})
    cause = f"has the unknown time zone {quoted(zone_name)}" if zone_name else "has no time zone"
    note = f"{cause}, so it was read in UTC." * any(clock)
    if note and clock[0] % 900 == 0 and np.diff(clock).tolist() in ([], [3600], [_DAY - 3600]):
        # Midnight is at 11:00 UTC in New Zealand's summer, and at 10:00 in Hawaii.
        days = {x: (x + timedelta(hours=13)).date() for x in known}
        moments = [days.get(x, x) for x in moments]
        note = f"{cause} and one time of day, which was read as local midnight."
    return as_column(moments, label, note=note)


def _surv(values: list[Any], kind: str, states: list[str], label: str) -> Column | None:
    """As R prints it: 5, 5+ if censored, 5:relapse for a state, and (2,5] with delayed entry."""
    width = {"right": 2, "mright": 2, "counting": 3, "mcounting": 3}.get(kind)
    if width is None:
        return None
    ends = ["+", *([f":{state}" for state in states] or [""])]
    cells = []
    for row in np.array(values, dtype=object).reshape(width, -1).T.tolist():
        text = "" if None in row else as_text(row[-2]) + ends[int(row[-1])]
        cells.append(f"({as_text(row[0])},{text}]" if text and width == 3 else text)
    return dataclasses.replace(as_column(cells, label), kind="surv")
