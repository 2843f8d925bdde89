"""Text files: their encoding, their separator and their rows."""

import csv
import io
import re
from collections import Counter

from .._util import Confirm, InputError, Note, require_confirmation
from . import limits
from .cells import is_figure
from .contents import Grid
from .layout import opening_comments
from .messages import option, places, quoted

# Left to choose among all encodings, chardet misreads a sixth of the Western European tables
# that have one accent. Even among these few, charset-normalizer misreads some short UTF-8 tables.
_MARKED = ["utf-8-sig", "utf-16", "utf-32"]
_ENCODINGS = [*_MARKED, "ascii", "utf-8", "utf-16-le", "utf-16-be", "cp1252"]
_MARKUP = re.compile(r'(?i)\s*(<[!?]|<(html|head|body|meta|div|table|workbook)\b|\{\s*"|\[\s*\{)')
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SAMPLE_LINES = 200


def read_delimited(
    content: bytes, encoding: str | None, separator: str | None, confirm: Confirm
) -> Grid:
    text, notes = decode(content, encoding)
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a")
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:2000])) > 4:
        raise InputError("The file is neither text nor in a known format. Save it as CSV.")
    if _MARKUP.match(text[:200]):
        raise InputError("The file holds HTML, XML or JSON, not a table. Save it as CSV or xlsx.")
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        separator, text = separator or declared[1], text[declared.end() :]
    if text.lstrip().startswith("#"):
        text, comments = _without_comments(text)
        skipped = f"Skipped {places('line', comments)} as comments above the table."
        notes += (Note("skipped_lines", skipped, count=len(comments)),) if comments else ()
    line_count = text.count("\n")
    limits.check_shape(line_count - 1, 1)
    separator = _find_separator(text) if separator is None else _check_separator(separator)
    if separator == " ":
        text = re.sub(r"(?m)(?<! ) +$", "", text)
    limits.check_shape(0, 0, cells=line_count + (text.count(separator) if separator != " " else 0))
    rows, lines, hiding = _split(text, separator)
    if hiding:
        doubt = f"A quoted cell runs on from {places('line', hiding)} over what look like rows."
        remedy = "A stray quotation mark hides them: remove it."
        notes += (require_confirmation(Note("quoted_rows", doubt, lines=hiding), confirm, remedy),)
    return Grid(rows, lines, notes, separator)


def _split(text: str, separator: str) -> tuple[list[list[str]], list[int], list[int]]:
    """The rows that are not blank, their lines, and the lines of any that hide other rows."""
    rows: list[list[str]] = []
    lines, hiding, line = [], [], 1
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        for row in reader:
            if reader.line_num > line and _hides_rows(row, rows[-1] if rows else row, separator):
                hiding.append(line)
            if "".join(row).strip():
                rows.append(row)
                lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} cannot be split at {quoted(separator)} ({error}). Look for a stray "
            f"quotation mark there, or give {option('separator')}."
        ) from error
    return rows, lines, hiding


def _hides_rows(row: list[str], above: list[str], separator: str) -> bool:
    """Whether two of the lines of one row would each be a row of data. A long remark's are not."""
    lines = (line.split(separator) for line in separator.join(row).split("\n"))
    return sum(len(cells) >= len(above) and any(map(is_figure, cells)) for cells in lines) > 1


def _without_comments(text: str) -> tuple[str, list[int]]:
    """Blank the opening lines that start with #, before their commas and quotes can mislead."""
    lines, comments = text.split("\n"), opening_comments(io.StringIO(text))
    for index in comments:
        lines[index] = ""
    # The header may begin with # as well.
    return re.sub(r"^(\s*)# *", r"\1", "\n".join(lines)), [index + 1 for index in comments]


def decode(content: bytes, encoding: str | None) -> tuple[str, tuple[Note, ...]]:
    """The text, with a note if it is not Unicode. A byte-order mark overrules `encoding`."""
    from chardet import detect

    guess = detect(
        content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS, compat_names=False
    )["encoding"]
    if encoding and guess not in _MARKED:
        try:
            return content.decode(encoding), ()
        except (LookupError, UnicodeError) as error:
            raise InputError(
                f"The file cannot be read as {quoted(encoding)} ({error}). Give "
                f"{option('encoding')} the right name, such as utf-8, cp1252 or shift_jis."
            ) from error
    note = f"The text was read as Windows-1252. If words look wrong, give {option('encoding')}."
    text = content.decode(guess or "utf-8", "backslashreplace")
    return text, (Note("encoding", note),) if guess == "cp1252" else ()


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
        split = (next(csv.reader([x], delimiter=separator, skipinitialspace=True)) for x in lines)
        rows = [row for row in split if len(row) > 1]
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
