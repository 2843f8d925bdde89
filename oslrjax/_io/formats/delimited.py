"""Reading a text file, such as CSV, as a grid of cells: its encoding, separator and rows."""

import csv
import io
import re
from collections import Counter
from typing import NamedTuple

from ..._util import Confirm, InputError, Note, option, require_confirmation
from .. import limits
from ..cells import is_figure
from ..contents import CellGrid
from ..messages import describe_lines, quote
from .layout import find_opening_comments

# The encodings that a byte-order mark declares.
_MARKED_ENCODINGS = ["utf-8-sig", "utf-16", "utf-32"]
# Left to choose among all encodings, chardet misreads a sixth of the Western European tables
# that have one accent. Even among these few, charset-normalizer misreads some short UTF-8 tables.
_ENCODINGS = [*_MARKED_ENCODINGS, "ascii", "utf-8", "utf-16-le", "utf-16-be", "cp1252"]

_CONTROL_CHARACTER = re.compile(r"[\x01-\x08\x0e-\x19]")
# A file with more of those near its start is not text.
_MAX_CONTROL_CHARACTERS = 4
_MARKUP = re.compile(r'(?i)\s*(<[!?]|<(html|head|body|meta|div|table|workbook)\b|\{\s*"|\[\s*\{)')
# Excel's first line, such as "sep=;".
_DECLARED_SEPARATOR = re.compile(r'(?i)"?sep=(?P<separator>.)"?[,;\t]*(?=\n)')
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}

# How much of a file is used to find its separator. The csv module refuses much longer cells.
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 1_000_000
_SAMPLE_LINE_LENGTH = 100_000


def read_delimited(
    content: bytes, *, encoding: str | None, separator: str | None, confirm: Confirm
) -> CellGrid:
    """Split a text file into cells. An encoding or a separator that is None is inferred."""
    text, notes = decode_text(content, encoding)
    # DOS ends a file with Ctrl-Z.
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a")
    _check_is_table(text)
    if declaration := _DECLARED_SEPARATOR.match(text):
        separator = separator or declaration["separator"]
        text = text[declaration.end() :]
    if text.lstrip().startswith("#"):
        text, comment_lines = _blank_comments(text)
        if comment_lines:
            message = (
                f"Skipped {describe_lines('line', comment_lines)} as comments above the table."
            )
            notes.append(Note("skipped_lines", message, count=len(comment_lines)))

    n_lines = text.count("\n")
    limits.check_shape(n_lines - 1, 1)
    separator = _infer_separator(text) if separator is None else _check_separator(separator)
    if separator == " ":
        # Spaces at the end of a line would make one more cell.
        text = re.sub(r"(?m)(?<! ) +$", "", text)
    else:
        limits.check_cells(n_lines + text.count(separator))

    rows, lines, suspect_lines = _split_rows(text, separator)
    if suspect_lines:
        where = describe_lines("line", suspect_lines)
        message = f"A quoted cell runs on from {where} over what look like rows."
        doubt = Note("quoted_rows", message, lines=suspect_lines)
        remedy = "A stray quotation mark hides them: remove it."
        notes.append(require_confirmation(doubt, confirm, remedy))
    return CellGrid(rows=rows, lines=lines, notes=tuple(notes), separator=separator)


def decode_text(content: bytes, encoding: str | None) -> tuple[str, list[Note]]:
    """Return the text, with a note if its encoding is a guess.

    A byte-order mark overrules `encoding`.
    """
    from chardet import detect

    detected = detect(
        content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS, compat_names=False
    )["encoding"]
    if encoding and detected not in _MARKED_ENCODINGS:
        try:
            return content.decode(encoding), []
        except (LookupError, UnicodeError) as error:
            raise InputError(
                f"The file cannot be read as {quote(encoding)} ({error}). Give "
                f"{option('encoding')} the right name, such as utf-8, cp1252 or shift_jis.",
                option="encoding",
            ) from error
    text = content.decode(detected or "utf-8", "backslashreplace")
    if detected != "cp1252":
        return text, []
    message = f"The text was read as Windows-1252. If words look wrong, give {option('encoding')}."
    return text, [Note("encoding", message)]


def _check_is_table(text: str) -> None:
    if len(_CONTROL_CHARACTER.findall(text[:2000])) > _MAX_CONTROL_CHARACTERS:
        raise InputError("The file is neither text nor in a known format. Save it as CSV.")
    if _MARKUP.match(text[:200]):
        raise InputError("The file holds HTML, XML or JSON, not a table. Save it as CSV or xlsx.")


def _blank_comments(text: str) -> tuple[str, list[int]]:
    """Blank the opening comments before their commas and quotes mislead, and return their lines."""
    lines = text.split("\n")
    comments = find_opening_comments(lines)
    for index in comments:
        lines[index] = ""
    # The header may begin with # as well.
    text = re.sub(r"^(\s*)# *", r"\1", "\n".join(lines))
    return text, [index + 1 for index in comments]


def _split_rows(text: str, separator: str) -> tuple[list[list[str]], list[int], list[int]]:
    """Return the rows that are not blank, their lines, and the lines of any that hide rows."""
    rows: list[list[str]] = []
    lines: list[int] = []
    suspect_lines: list[int] = []
    line = 1
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            spans_lines = reader.line_num > line
            if spans_lines and _hides_rows(row, len(rows[-1] if rows else row), separator):
                suspect_lines.append(line)
            if "".join(row).strip():
                rows.append(row)
                lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} cannot be split at {quote(separator)} ({error}). Look for a stray "
            f"quotation mark there, or give {option('separator')}.",
            option="separator",
        ) from error
    return rows, lines, suspect_lines


def _hides_rows(row: list[str], width: int, separator: str) -> bool:
    """Whether two of the lines of one row would each be a row of data. A long remark's are not."""
    n_data_lines = 0
    for line in separator.join(row).split("\n"):
        cells = line.split(separator)
        if len(cells) >= width and any(map(is_figure, cells)):
            n_data_lines += 1
    return n_data_lines > 1


def _check_separator(name: str) -> str:
    separator = _SEPARATOR_NAMES.get(name.lower(), name)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(
            f"{option('separator')} must be one character, 'tab' or 'space', not {quote(name)}.",
            option="separator",
        )
    return separator


class _SeparatorScore(NamedTuple):
    """The lines that split into the most common number of cells, and the figures among those."""

    figures: int
    lines: int


def _infer_separator(text: str) -> str:
    """Choose the separator that leaves the most intact numbers and dates: "1,5;0" splits at ";".

    Libraries go by even rows alone. Of 128 tables with titles, remarks, decimal commas or no
    header, and no spaces as separators, csv.Sniffer got 40 wrong, CleverCSV 6 and this none.
    """
    filled_lines = [line for line in text[:_SAMPLE_CHARACTERS].split("\n") if line.strip()]
    sample = [line[:_SAMPLE_LINE_LENGTH].strip(" ") for line in filled_lines[:_SAMPLE_LINES]]
    scores = {separator: _score_separator(sample, separator) for separator in "\t;|,"}
    best = max(scores, key=lambda separator: scores[separator])
    # Spaces also occur within cells, so they must split more of the lines evenly as well.
    space = _score_separator(sample, " ")
    if space > scores[best] and space.lines > max(scores[best].lines, len(sample) / 2):
        return " "
    return best if scores[best].lines else ","


def _score_separator(lines: list[str], separator: str) -> _SeparatorScore:
    rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return _SeparatorScore(figures=0, lines=0)
    width, n_lines = widths.most_common(1)[0]
    cells = [cell for row in rows if len(row) == width for cell in row]
    n_figures = sum(is_figure(cell) and "\t" not in cell for cell in cells)
    return _SeparatorScore(figures=n_figures, lines=n_lines)
