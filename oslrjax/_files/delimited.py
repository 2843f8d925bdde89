"""Text files: their encoding, their separator and their rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from .._base.errors import InputError
from .._base.notes import Confirm, Note, require_confirmation
from . import limits
from .cells import is_figure
from .contents import Grid
from .layout import opening_comments
from .messages import option, places, quoted

# Left to choose among all encodings, charset-normalizer misreads half of the Western European
# tables that have a single accent, and chardet a sixth. Among these it misreads none.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_LINES = 200


def read_delimited(
    content: bytes, encoding: str | None, separator: str | None, confirm: Confirm
) -> Grid:
    text, notes = decode(content, encoding)
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:2000])) > 4:
        raise InputError("The file is neither text nor in a known format. Save it as CSV.")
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

    rows, lines, hiding = [], [], []
    reader = _reader(io.StringIO(text), separator, strict=True)
    line = 1
    try:
        for row in reader:
            if "".join(row).strip():
                rows.append(row)
                lines.append(line)
            if reader.line_num > line and _hides_rows(
                row, len(rows[-2:][0]) if rows else 0, separator
            ):
                hiding.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} cannot be split at {quoted(separator)} ({error}). Look for a stray "
            f"quotation mark there, or give {option('separator')}."
        ) from error
    if hiding:
        doubt = Note(
            "quoted_rows",
            f"A quoted cell runs on from {places('line', hiding)} over what look like rows.",
            lines=hiding,
        )
        notes += (
            require_confirmation(doubt, confirm, "A stray quotation mark hides them: remove it."),
        )
    return Grid(rows, lines, notes, separator)


def _hides_rows(row: list[str], width: int, separator: str) -> bool:
    """Whether two of the lines of one row would each be a row of data. A long remark is not."""
    lines = (line.split(separator) for line in separator.join(row).split("\n"))
    return sum(len(cells) >= width and any(map(is_figure, cells)) for cells in lines) > 1


def _without_comments(text: str, notes: tuple[Note, ...]) -> tuple[str, tuple[Note, ...]]:
    """Blank the opening lines that start with #, before their commas and quotes can mislead."""
    lines = text.split("\n")
    comments = opening_comments(lines)
    for index, line in enumerate(lines[: max(comments, default=-1) + 100]):
        if index not in comments and line.strip():
            lines[index] = re.sub("^ *# *", "", line)
            break
        lines[index] = ""
    skipped = f"Skipped {places('line', [k + 1 for k in comments])} as comments above the table."
    return "\n".join(lines), (*notes, Note("skipped_lines", skipped)) if comments else notes


def _reader(lines: Iterable[str], separator: str, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def decode(content: bytes, encoding: str | None) -> tuple[str, tuple[Note, ...]]:
    """The text, with a note if it is not Unicode. A byte-order mark overrules `encoding`."""
    from charset_normalizer import from_bytes

    # Tables are not prose, so no encoding is ruled out for the mess that it leaves.
    match = from_bytes(
        content, cp_isolation=_ENCODINGS, threshold=float("inf"), preemptive_behaviour=False
    )[0]
    try:
        text = content.decode(encoding) if encoding and not match.bom else str(match)
    except (LookupError, UnicodeError) as error:
        raise InputError(
            f"The file cannot be read as {quoted(encoding)} ({error}). Give {option('encoding')} "
            "the right name, such as utf-8, cp1252 or shift_jis."
        ) from error
    guess = Note(
        "encoding",
        "The file is not Unicode, and was read as Western European text. If words look wrong, "
        f"give {option('encoding')}.",
    )
    return text.removeprefix("\ufeff"), () if encoding or match.encoding.startswith(
        ("ascii", "utf")
    ) else (guess,)


def _check_separator(given: str) -> str:
    separator = _SEPARATOR_NAMES.get(given.lower(), given)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(
            f"{option('separator')} must be one character, 'tab' or 'space', not {quoted(given)}."
        )
    return separator


def _find_separator(text: str) -> str:
    """The separator that leaves the most whole numbers and dates: "1,5;0" splits at ";".

    Libraries go by even rows alone. Of 128 tables with titles, remarks, decimal commas or no
    header, and no spaces as separators, csv.Sniffer got 40 wrong, CleverCSV 6 and this none.
    """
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
