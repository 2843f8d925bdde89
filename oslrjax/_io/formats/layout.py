"""Finding the table in a grid of cells, as people lay one out.

Above the data there may be comments, titles, a header and a row of units. Below it there may be
totals and footnotes. A row is left out only when it cannot be a patient, and always with a note.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from ..._util import InputError, Note, option
from .. import limits
from ..cells import clean_text, is_figure, is_missing
from ..contents import CellGrid, Column, FileContents, make_names_distinct
from ..messages import describe_lines, pluralize, quote

# Says whether a cell is a name that is expected in the header.
HeaderTest = Callable[[str], bool]

# How many rows are searched for the header, and how many a row of units is compared with.
_HEADER_SAMPLE_ROWS = 200
_UNITS_SAMPLE_ROWS = 50
_UNIT = re.compile(
    r"[(\[].*[)\]]|(in )?(second|minute|hour|day|week|month|year)s?|[%-]|0/1|yes/no|[mk]?[gml]|cm"
    # The form of a date, in English, German or French; a concentration; a legend of codes.
    r"|([dtjmya]{1,4}|mon)[-/. ]?([dtjm]{1,3}|mon)[-/. ]?[dtjya]{2,4}([ T]hh?:mm(:ss)?)?"
    r"|date|yrs?|mos?|[a-zµμ]{1,4}/[a-zµμ]{1,3}[2²3³]?|\d ?= ?[a-z].*",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|median):?", re.IGNORECASE)
_FOOTNOTE = re.compile(r"[#*`]|(foot)?notes?\b|source\b", re.IGNORECASE)


def find_table(grid: CellGrid, is_expected: HeaderTest | None) -> FileContents:
    """Cut the table out of `grid`, with a note on every row that is left out."""
    if not grid.rows:
        raise InputError("The file is empty. Export the data again.")
    line_word = "line" if grid.separator else "row"
    notes = list(grid.notes)

    def note_skipped(start: int, stop: int, reason: str) -> None:
        if start < stop:
            where = describe_lines(line_word, grid.lines[start:stop])
            notes.append(Note("skipped_lines", f"Skipped {where} {reason}.", count=stop - start))

    n_comments = len(find_opening_comments(map("\t".join, grid.rows)))
    sample = grid.rows[n_comments : n_comments + _HEADER_SAMPLE_ROWS]
    top, has_header = _find_top(sample, is_expected)
    top += n_comments
    note_skipped(0, top, "above the table")

    start = top
    names: list[str] = []
    units: list[str] = []
    titles: list[str] = []
    if has_header:
        names = [" ".join(clean_text(cell).split()) for cell in grid.rows[top]]
        titles = grid.rows[top - 1] if top > 0 else []
        start += 1
        following = grid.rows[start : start + 1 + _UNITS_SAMPLE_ROWS]
        if following and _is_row_of_units(following[0], following[1:]):
            note_skipped(start, start + 1, "as a row of units")
            units = following[0]
            start += 1
    stop = _find_bottom(grid, start, width=len(names) or len(grid.rows[start]))
    note_skipped(stop, len(grid.rows), "below the table")

    rows = grid.rows[start:stop]
    lines = np.array(grid.lines[start:stop], dtype=np.int64)
    width = max(len(names), max(map(len, rows), default=0))
    limits.check_shape(len(rows), width)
    if grid.separator and rows:
        if names and _has_row_names(rows, len(names), grid.separator):
            names = ["", *names]
        notes += _check_row_lengths(rows, lines, len(names), grid.separator)

    padded_rows = [_pad(row, width) for row in rows]
    cells = np.array(padded_rows, dtype=object).reshape(len(rows), width)
    names, units = _pad(names, width), _pad(units, width)
    columns = {}
    for index, name in enumerate(make_names_distinct(names)):
        if names[index] or any(map(str.strip, cells[:, index])):
            is_merged = bool((lines <= grid.last_merged_lines.get(index, 0)).any())
            columns[name] = Column(cells=cells[:, index], label=units[index], is_merged=is_merged)
    return FileContents(
        columns=columns,
        lines=lines,
        line_word=line_word,
        notes=tuple(notes),
        has_header=has_header,
        separator=grid.separator,
        sheet=grid.sheet,
        titles=tuple(map(clean_text, titles)),
    )


def find_opening_comments(lines: Iterable[str]) -> list[int]:
    """Return the indices of the first lines that start with #, except one that heads the data."""
    comments = []
    for index, line in enumerate(lines):
        if line.lstrip().startswith("#"):
            comments.append(index)
        elif line.strip():
            separators = "[\t;|,]" if re.search("[\t;|,]", line) else " "
            is_data = any(map(is_figure, re.split(separators, line)))
            return comments[:-1] if is_data else comments
    return []


def _pad(row: list[str], width: int) -> list[str]:
    return row if len(row) == width else row + [""] * (width - len(row))


def _drop_blanks(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _mode(counts: Iterable[int]) -> int:
    return Counter(counts).most_common(1)[0][0]


def _find_top(rows: list[list[str]], is_expected: HeaderTest | None) -> tuple[int, bool]:
    """Return the index of the table's first row, and whether that row is a header."""
    rows = [_drop_blanks(row) for row in rows]
    n_figures = [sum(map(is_figure, row)) for row in rows]
    # The later rows show what data look like, whatever stands above them.
    middle = len(rows) // 2
    usual_figures = _mode(n_figures[middle:])
    usual_width = _mode(map(len, rows[middle:]))
    first_data = next(index for index, count in enumerate(n_figures) if count >= usual_figures)

    # First choice: a row with several of the names that are expected.
    if is_expected:
        ranks = []
        for index, row in enumerate(rows):
            # Data have figures, and may also have words such as "days" and "death".
            is_data = index >= first_data and n_figures[index] > 0
            n_expected = 0 if is_data else sum(map(is_expected, set(row)))
            ranks.append((n_expected > 1, n_figures[index] == 0, n_expected, len(row)))
        best = ranks.index(max(ranks))
        has_several_names = ranks[best][0]
        if has_several_names and not any(map(_is_all_figures, rows[:best])):
            return best, True

    # Second choice: the fullest row of words above the data.
    rows_of_words = [
        index
        for index in range(first_data if usual_figures else len(rows))
        if n_figures[index] < len(rows[index]) / 2
        and len(rows[index]) > usual_width / 2
        and not all(map(is_missing, rows[index]))
    ]
    if rows_of_words:
        return max(rows_of_words, key=lambda index: (n_figures[index] == 0, len(rows[index]))), True

    # There is no header, and only titles of one cell are passed over.
    for index in range(first_data):
        if len(rows[index]) != 1 or n_figures[index]:
            return index, False
    return first_data, False


def _is_all_figures(row: list[str]) -> bool:
    return len(row) > 1 and all(map(is_figure, row))


def _is_row_of_units(row: list[str], rows_below: list[list[str]]) -> bool:
    """Whether all its cells are units; or one stands above figures, and none is like a value."""

    def is_empty(cell: str) -> bool:
        return cell == "-" or is_missing(cell)

    filled = _drop_blanks(row)
    if all(map(_UNIT.fullmatch, filled)):
        return not all(map(is_empty, filled))
    has_unit_above_figures = False
    for index, cell in enumerate(map(str.strip, row)):
        if is_empty(cell):
            continue
        column = [below[index].strip() for below in rows_below if index < len(below)]
        is_unit = _UNIT.fullmatch(cell)
        if cell in column or (is_figure(cell) and not is_unit):
            return False
        if is_unit and any(map(is_figure, column)):
            has_unit_above_figures = True
    return has_unit_above_figures


def _find_bottom(grid: CellGrid, start: int, width: int) -> int:
    """Return the index after the last row of data, going up past totals and footnotes.

    A lone cell may be the identifier of a patient without data. It stays, unless it reads as a
    footnote or a footnote stands above it.
    """
    stop = len(grid.rows)
    if width <= 1:
        return stop
    for index in reversed(range(start + 1, len(grid.rows))):
        filled = _drop_blanks(grid.rows[index])
        is_lone_text = len(filled) == 1 and not is_figure(filled[0])
        follows_gap = grid.lines[index] > grid.lines[index - 1] + 1
        reads_as_footnote = _FOOTNOTE.match(filled[0]) or (follows_gap and " " in filled[0])
        if _is_summary(grid.rows, start, index) or (is_lone_text and reads_as_footnote):
            stop = index
        elif not is_lone_text:
            break
    return stop


def _is_summary(rows: list[list[str]], start: int, index: int) -> bool:
    """Whether a row begins with a word such as "Total" that no row above it has there."""
    position, word = next(pair for pair in enumerate(rows[index]) if pair[1].strip())
    if not _SUMMARY.fullmatch(word.strip()):
        return False
    # "Total" can also be a category, as of a resection.
    return not any(position < len(row) and row[position] == word for row in rows[start:index])


def _has_row_names(rows: list[list[str]], n_names: int, separator: str) -> bool:
    """R's write.table gives the row names no heading, so that its header is one cell short."""
    if any(len(row) != n_names + 1 for row in rows):
        return False
    first_cells = [row[0] for row in rows]
    only_ends_with_separator = not any(row[-1].strip() for row in rows)
    if only_ends_with_separator or len(set(first_cells)) < len(rows):
        return False
    # With commas, unquoted decimal commas look the same, so of numbers only 1, 2, 3... will do.
    counts_rows = first_cells == [str(number + 1) for number in range(len(rows))]
    if counts_rows or not any(map(is_figure, first_cells)):
        return True
    return separator != "," and all(map(str.isdigit, first_cells))


def _check_row_lengths(
    rows: list[list[str]], lines: NDArray[np.int64], n_names: int, separator: str
) -> list[Note]:
    """Refuse rows whose values may have shifted into other columns, and note short ones."""
    width = n_names or int(np.bincount([len(row) for row in rows]).argmax())
    uneven = [index for index, row in enumerate(rows) if len(row) != width]
    if separator == " ":
        # Between spaces, an empty cell leaves no trace of where it was.
        shifted = uneven
    else:
        shifted = [index for index in uneven if _drop_blanks(rows[index][width:])]
    if shifted:
        raise InputError(
            f"The table has {pluralize(width, 'column')} when split at {quote(separator)}, but not "
            f"in {describe_lines('line', lines[shifted].tolist())}. Put cells that contain the "
            "separator, such as decimal commas, in quotation marks, or give "
            f"{option('separator')}.",
            option="separator",
        )
    short = [index for index in uneven if len(rows[index]) < width]
    if not short:
        return []
    where = describe_lines("line", lines[short].tolist())
    message = f"The last cells of {where} are absent: read as empty."
    return [Note("short_lines", message, count=len(short))]
