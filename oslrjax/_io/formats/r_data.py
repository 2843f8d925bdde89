"""Reading a data frame that R saved as .rds or .RData, with what each column's class declares.

Factors keep their levels, durations their unit, and the columns of the haven package their labels
and missing values. A `Surv` object becomes one column of text, as R prints it.
"""

import contextlib
import zoneinfo
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from ..._util import Note
from .. import limits
from ..cells import as_category, as_text
from ..contents import Column, FileContents, choose_table, make_column, make_contents
from ..messages import quote, quote_all, report_damage
from .r_objects import RFile, RObject

_EPOCH = datetime(1970, 1, 1)
_SECONDS_IN_HOUR = 3600
_SECONDS_IN_DAY = 86_400
# Every time zone differs from UTC by a multiple of a quarter of an hour.
_TIME_ZONE_STEP = 900
_UNIT_NAMES = {"secs": "seconds", "mins": "minutes"}
_MISSING_INTEGER64 = -(2**63)
# The types of Surv object that are read, with their number of columns.
_SURV_WIDTHS = {"right": 2, "mright": 2, "counting": 3, "mcounting": 3}


def read_r_data(content: bytes, *, sheet: str | None, encoding: str | None) -> FileContents:
    """Read the file's only data frame or `Surv` object, or the one that `sheet` names."""
    with report_damage("an R file"):
        file = RFile(content, encoding)
        tables = _find_objects(file, "data.frame") or _find_objects(file, "Surv")
        remedy = "Save one with saveRDS(), and read that."
        table, table_name = choose_table(tables, sheet, "data frame", remedy)
        if "Surv" in table.get_attribute("class"):
            vectors = [("Surv", table)]
        else:
            vectors = list(zip(table.get_attribute("names"), table.value, strict=True))
        limits.check_shape(0, len(vectors))

        names, columns, skipped = [], [], []
        for name, vector in vectors:
            if column := _convert_vector(vector):
                names.append(name or "")
                columns.append(replace(column, label=_read_label(vector)))
            else:
                skipped.append(name)
        notes = list(file.notes)
        if skipped:
            message = (
                f"Skipped {quote_all(skipped)}: a list, a matrix, raw bytes, or a Surv object with "
                "left or interval censoring is not read as one column."
            )
            notes.append(Note("skipped_columns", message, columns=skipped))
        return make_contents(names, columns, notes=notes, sheet=table_name)


def _find_objects(file: RFile, class_name: str) -> dict[str, RObject]:
    """Return the file's objects of a class, or failing that those within its named lists."""
    top_level, in_lists = {}, {}
    for name, item in file.objects.items():
        classes = item.get_attribute("class")
        if class_name in classes:
            top_level[name] = item
        elif item.kind == "list" and not classes:
            for member_name, member in zip(item.get_attribute("names"), item.value, strict=False):
                if class_name in member.get_attribute("class"):
                    in_lists[member_name] = member
    return top_level or in_lists


def _read_units(vector: RObject) -> list[str]:
    return [_UNIT_NAMES.get(unit, unit) for unit in vector.get_attribute("units")]


def _read_label(vector: RObject) -> str:
    """Hmisc keeps any variable's units beside its label. A difftime's are the column's unit."""
    units = [] if "difftime" in vector.get_attribute("class") else _read_units(vector)
    return " ".join(map(str, vector.get_attribute("label") + units))


def _convert_vector(vector: RObject) -> Column | None:
    """Make a column of a vector, or return None if it has no single value for each row."""
    classes = set(vector.get_attribute("class"))
    values = vector.elements
    if "POSIXlt" in classes:
        return _convert_posixlt(vector)
    # lubridate's periods and intervals keep most of their value in attributes.
    if values is None or classes & {"Period", "Interval"}:
        return None
    if "Surv" in classes:
        return _convert_surv(vector)
    if np.prod(vector.get_attribute("dim")[1:]) > 1:
        return None
    if "factor" in classes:
        levels = vector.get_attribute("levels")
        column = make_column([levels[code - 1] if code else code for code in values])
        return replace(column, levels=tuple(filter(None, levels)))
    if "POSIXct" in classes:
        zones = vector.get_attribute("tzone")
        return _convert_posixct(values, zones[0] if zones else "")

    if "integer64" in classes:
        integers = vector.value.view(np.int64).tolist()
        values = [None if value == _MISSING_INTEGER64 else value for value in integers]
    elif "Date" in classes:
        values = [_to_datetime(days, _SECONDS_IN_DAY) for days in values]
    unit = None
    if "difftime" in classes:
        unit = _read_units(vector)[-1]
    elif "Duration" in classes:
        unit = "seconds"
    column = make_column(_blank_declared_missing(vector, values))
    return replace(column, value_labels=_read_value_labels(vector), unit=unit)


def _blank_declared_missing(vector: RObject, values: list) -> list:
    """Replace by None the codes that SPSS declared missing, as the haven package keeps them."""
    missing_codes = set(vector.get_attribute("na_values"))
    low, high = vector.get_attribute("na_range") or (None, None)
    if low is not None:
        missing_codes |= {value for value in values if value is not None and low <= value <= high}
    if not missing_codes:
        return values
    return [None if value in missing_codes else value for value in values]


def _read_value_labels(vector: RObject) -> dict[str, str]:
    """haven keeps them as a vector of codes, whose names are the labels."""
    codes = vector.attributes.get("labels", RObject())
    pairs = zip(codes.elements or [], codes.get_attribute("names"), strict=False)
    return {as_category(code): label for code, label in pairs}


def _to_datetime(count: float | None, step_seconds: int = 1) -> datetime | str | None:
    """Convert a count of steps since 1970. One beyond the year 9999 is kept as text."""
    # The min() of no dates is infinite.
    if count is None or np.isinf(count):
        return None
    try:
        return _EPOCH + timedelta(seconds=count * step_seconds)
    except OverflowError:
        return f"{count * step_seconds / _SECONDS_IN_DAY:g} days after 1970"


def _convert_posixlt(vector: RObject) -> Column:
    """A POSIXlt is a list of vectors, with years from 1900 and months from 0."""
    parts = dict(zip(vector.get_attribute("names"), vector.value, strict=True))
    fields = [parts[name].elements for name in ("year", "mon", "mday", "hour", "min", "sec")]
    datetimes: list[datetime | None] = []
    for row in zip(*fields, strict=True):
        if None in row:
            datetimes.append(None)
            continue
        year, month, day, hour, minute, second = row
        month_start = datetime(1900 + int(year), 1 + int(month), 1)
        offset = timedelta(days=day - 1, hours=hour, minutes=minute, seconds=second)
        datetimes.append(month_start + offset)
    return make_column(datetimes)


def _convert_posixct(seconds: list[float | None], zone_name: str) -> Column:
    """A POSIXct is an instant, whose date depends on the time zone."""
    values = [_to_datetime(count) for count in seconds]
    instants = {value for value in values if isinstance(value, datetime)}

    def replace_instants(replacements: dict) -> Column:
        return make_column([replacements.get(value, value) for value in values])

    with contextlib.suppress(LookupError, ValueError, OSError, OverflowError):
        zone = zoneinfo.ZoneInfo(zone_name)
        return replace_instants({utc: utc.replace(tzinfo=UTC).astimezone(zone) for utc in instants})

    # R then uses the zone of whoever opens the file, so only the times of day can tell.
    times_of_day = sorted({(utc - _EPOCH).total_seconds() % _SECONDS_IN_DAY for utc in instants})
    if not any(times_of_day):
        return make_column(values)
    cause = f"has the unknown time zone {quote(zone_name)}" if zone_name else "has no time zone"
    if not _are_local_midnights(times_of_day):
        return replace(make_column(values), assumption=f"{cause}, so it was read in UTC.")
    # Midnight is at 11:00 UTC in New Zealand's summer, and at 10:00 in Hawaii.
    column = replace_instants({utc: (utc + timedelta(hours=13)).date() for utc in instants})
    assumption = f"{cause} and one time of day, which was read as local midnight."
    return replace(column, assumption=assumption)


def _are_local_midnights(times_of_day: list[float]) -> bool:
    """Whether these sorted seconds after midnight UTC are one zone's midnight, summer or winter."""
    gaps = np.diff(times_of_day).tolist()
    is_one_time = gaps in ([], [_SECONDS_IN_HOUR], [_SECONDS_IN_DAY - _SECONDS_IN_HOUR])
    return is_one_time and times_of_day[0] % _TIME_ZONE_STEP == 0


def _convert_surv(vector: RObject) -> Column | None:
    """Write it as R prints it: 5, 5+ if censored, 5:relapse for a state, (2,5] with late entry."""
    width = _SURV_WIDTHS.get(vector.get_attribute("type")[0])
    if width is None:
        return None
    # By the status, which is 0 for censoring.
    states = vector.get_attribute("states")
    suffixes = ["+", *(f":{state}" for state in states)] if states else ["+", ""]
    cells = []
    for row in np.array(vector.elements, dtype=object).reshape(width, -1).T.tolist():
        if None in row:
            cells.append("")
            continue
        *entry, time, status = row
        text = as_text(time) + suffixes[int(status)]
        cells.append(f"({as_text(entry[0])},{text}]" if entry else text)
    return replace(make_column(cells), kind="surv")
