"""Text files: their encoding, their separator and their rows."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from .._base.errors import InputError
from . import limits
from .cells import is_figure
from .contents import Grid
from .layout import opening_comments
from .messages import option, places, quoted

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_LINES = 200


def read_delimited(content: bytes, encoding: str | None, separator: str | None) -> Grid:
    text, notes = decode(content, encoding)
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\0", "").rstrip("\x1a")
    if re.match(
        r"(?i)\s*(<[!?]|<(html|head|body|meta|div|table|workbook)\b|\{\s*\"|\[\s*\{)", text[:200]
    ):
        raise InputError("The file holds HTML, XML or JSON, not a table. Save it as CSV or xlsx.")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    if text.lstrip().startswith("#"):
        text, notes = _without_comments(text, notes)
    line_count = text.count("\n")
    limits.check_shape(line_count - 1, 1)
    separator = _find_separator(text) if separator is None else _check_separator(separator)
    if separator == " ":
        text = re.sub(r"(?m)(?<! ) +$", "", text)
    limits.check_shape(0, 0, cells=line_count + (text.count(separator) if separator != " " else 0))

    rows, lines, spanning = [], [], []
    reader = _reader(io.StringIO(text), separator, strict=True)
    line = 1
    try:
        for row in reader:
            if "".join(row).strip():
                rows.append(row)
                lines.append(line)
            if reader.line_num > line:
                spanning.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} cannot be split at {quoted(separator)} ({error}). Look for a stray "
            f"quotation mark there, or give {option('separator')}."
        ) from error
    if spanning:
        notes += (
            f"A quoted cell runs over several lines from {places('line', spanning)}; "
            "if a quotation mark is stray, it hides the rows that follow it.",
        )
    return Grid(rows, lines, notes, separator)


def _without_comments(text: str, notes: tuple[str, ...]) -> tuple[str, tuple[str, ...]]:
    """Blank the opening lines that start with #, before their commas and quotes can mislead."""
    lines = text.split("\n")
    comments = opening_comments(lines)
    for index, line in enumerate(lines[: max(comments, default=-1) + 100]):
        if index not in comments and line.strip():
            lines[index] = re.sub("^ *# *", "", line)
            break
        lines[index] = ""
    skipped = f"Skipped {places('line', [k + 1 for k in comments])} as comments above the table."
    return "\n".join(lines), notes + (skipped,) * bool(comments)


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def decode(content: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = next(marked, encoding) or _unmarked_utf16(content[:2000])
    if encoding:
        try:
            return content.decode(encoding), ()
        except LookupError:
            raise InputError(
                f"{quoted(encoding)} is not a known encoding. Give {option('encoding')} "
                "a name such as utf-8, cp1252 or shift_jis."
            ) from None
        except UnicodeError as error:
            raise InputError(
                f"The file is not valid {encoding} ({error}). Give the right "
                f"{option('encoding')}, or save it as UTF-8."
            ) from error
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", content[:2000])) > 4:
        raise InputError("The file is neither text nor in a known format. Save it as CSV.")
    try:
        return content.decode(), ()
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    # Byte by byte, because files that were edited on two systems mix the two encodings.
    western = {
        0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte)
        for byte in range(128, 256)
    }
    note = (
        f"Line {line} is not UTF-8, so such text was read as Windows-1252. Numbers are "
        f"unaffected; if words look wrong, give {option('encoding')}."
    )
    return content.decode(errors="surrogateescape").translate(western), (note,)


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _check_separator(given: str) -> str:
    separator = _SEPARATOR_NAMES.get(given.lower(), given)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(
            f"{option('separator')} must be one character, 'tab' or 'space', not {quoted(given)}."
        )
    return separator


def _find_separator(text: str) -> str:
    """The separator that leaves the most whole numbers and dates: "1,5;0" splits at ";"."""
    lines = [line[:100_000].strip(" ") for line in text[:1_000_000].split("\n") if line.strip()]
    del lines[_SAMPLE_LINES:]

    def merit(separator: str) -> tuple[int, int]:
        rows = [row for line in lines for row in _reader([line], separator) if len(row) > 1]
        if not rows:
            return 0, 0
        width, count = Counter(map(len, rows)).most_common(1)[0]
        cells = (cell for row in rows if len(row) == width for cell in row)
        return sum(is_figure(cell) and "\t" not in cell for cell in cells), count

    merits = {separator: merit(separator) for separator in "\t;|, "}
    best = max("\t;|,", key=merits.__getitem__)
    # Spaces also occur within cells, so they must split more of the lines evenly as well.
    if merits[" "] > merits[best] and merits[" "][1] > max(merits[best][1], len(lines) / 2):
        return " "
    return best if merits[best][1] else ","
