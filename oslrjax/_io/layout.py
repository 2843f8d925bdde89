"""Finding the table in a grid of cells: below titles, above totals, beside row names."""

import re
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np

from .._util import InputError, Note
from . import limits
from .cells import is_figure, is_missing, tidy
from .contents import Column, Contents, Grid, distinct_names
from .messages import counted, option, places, quoted

_SAMPLE_ROWS = 200
_UNIT = re.compile(
    r"[(\[].*[)\]]|(in )?(second|minute|hour|day|week|month|year)s?|[%-]|0/1|yes/no|[mk]?[gml]|cm"
    # The form of a date, in English, German or French; a concentration; a legend of codes.
    r"|([dtjmya]{1,4}|mon)[-/. ]?([dtjm]{1,3}|mon)[-/. ]?[dtjya]{2,4}([ T]hh?:mm(:ss)?)?"
    r"|date|yrs?|mos?|[a-zµμ]{1,4}/[a-zµμ]{1,3}[2²3³]?|\d ?= ?[a-z].*",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average|median):?", re.IGNORECASE)
_FOOTNOTE = re.compile(r"[#*`]|(foot)?notes?\b|source\b", re.IGNORECASE)


def find_table(grid: Grid, expected: Callable[[str], bool] | None) -> Contents:
    """Cut the table out of `grid`, with a note for every row that is left out."""
    if not grid.rows:
        raise InputError("The file is empty. Export the data again.")
    above = len(opening_comments(map("\t".join, grid.rows)))
    header, first = _find_header(grid.rows[above : above + _SAMPLE_ROWS], expected)
    header, first = None if header is None else header + above, first + above
    names = [] if header is None else [" ".join(tidy(cell).split()) for cell in grid.rows[header]]
    notes, line_word = list(grid.notes), "line" if grid.separator else "row"

    def skip(start: int, stop: int, what: str) -> None:
        if start < stop:
            lines = places(line_word, grid.lines[start:stop])
            notes.append(Note("skipped_lines", f"Skipped {lines} {what}.", count=stop - start))

    skip(0, first if header is None else header, "above the table")
    units: list[str] = []
    if names and grid.rows[first:] and _is_units(grid.rows[first], grid.rows[first + 1 :][:50]):
        skip(first, first + 1, "as a row of units")
        units, first = grid.rows[first], first + 1
    last = _find_end(grid, first, len(names) or len(grid.rows[first]))
    skip(last, len(grid.rows), "below the table")
    rows, lines = grid.rows[first:last], np.array(grid.lines[first:last], dtype=np.int64)

    lengths = np.fromiter(map(len, rows), np.int64, len(rows))
    width = max(len(names), int(lengths.max(initial=0)))
    limits.check_shape(len(rows), width)
    if names and _has_row_names(rows, len(names), grid.separator):
        names = ["", *names]
    if grid.separator and rows:
        notes += _check_lengths(grid, rows, lines, len(names) or int(np.bincount(lengths).argmax()))
    for index in np.flatnonzero(lengths < width):
        rows[index] = rows[index] + [""] * (width - len(rows[index]))
    cells = np.array(rows, dtype=object).reshape(len(rows), width)
    titles = tuple(map(tidy, grid.rows[header - 1] if header else ()))
    names, units = (row + [""] * (width - len(row)) for row in (names, units))
    merged = {index for index, line in grid.last_merged.items() if (lines <= line).any()}
    columns = {
        name: Column(cells[:, index], units[index], is_merged=index in merged)
        for index, name in enumerate(distinct_names(names))
        if names[index] or any(map(str.strip, cells[:, index]))
    }
    of_file = header is not None, grid.separator, grid.sheet, titles
    return Contents(columns, lines, line_word, tuple(notes), *of_file)


def opening_comments(lines: Iterable[str]) -> list[int]:
    """The places of the first lines that start with #, except one that heads the data itself."""
    found = []
    for index, line in enumerate(lines):
        if line.lstrip().startswith("#"):
            found.append(index)
        elif line.strip():
            cells = re.split("[\t;|,]" if re.search("[\t;|,]", line) else " ", line)
            return found[:-1] if any(map(is_figure, cells)) else found
    return []


def _filled(row: list[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def _is_units(row: list[str], below: list[list[str]]) -> bool:
    """All its cells are units; or one stands above figures, and none is like a value."""
    cells = _filled(row)
    if all(map(_UNIT.fullmatch, cells)):
        return not all(cell == "-" or is_missing(cell) for cell in cells)
    above_figures = False
    for index, cell in enumerate(map(str.strip, row)):
        column = [own[index].strip() for own in below if index < len(own)]
        if cell not in ("", "-") and not is_missing(cell):
            if (is_figure(cell) and not _UNIT.fullmatch(cell)) or cell in column:
                return False
            above_figures |= bool(_UNIT.fullmatch(cell)) and any(map(is_figure, column))
    return above_figures


def _find_header(
    rows: list[list[str]], expected: Callable[[str], bool] | None
) -> tuple[int | None, int]:
    """The index of the header, if there is one, and of the first row after it."""
    filled = [_filled(row) for row in rows]
    figures = [sum(map(is_figure, cells)) for cells in filled]
    # The later rows show what data look like, whatever stands above them.
    later = slice(len(rows) // 2, None)
    usual_figures = Counter(figures[later]).most_common(1)[0][0]
    usual_width = Counter(map(len, filled[later])).most_common(1)[0][0]
    first_data = next(index for index, count in enumerate(figures) if count >= usual_figures)

    if expected:
        hits = [
            sum(map(expected, set(cells))) if index < first_data or not figures[index] else 0
            for index, cells in enumerate(filled)
        ]
        # Data have figures, and may also have words such as "days" and "death".
        ranks = [(n > 1, not figures[k], n, len(filled[k])) for k, n in enumerate(hits)]
        best = ranks.index(max(ranks))
        if hits[best] > 1 and not any(map(_is_plain_data, filled[:best])):
            return best, best + 1
    worded = [
        index
        for index in range(first_data if usual_figures else len(rows))
        if 2 * figures[index] < len(filled[index])
        and 2 * len(filled[index]) > usual_width
        and not all(map(is_missing, filled[index]))
    ]
    if worded:
        best = max(worded, key=lambda index: (not figures[index], len(filled[index])))
        return best, best + 1
    titles = (len(filled[index]) == 1 and not figures[index] for index in range(first_data))
    return None, next((index for index, title in enumerate(titles) if not title), first_data)


def _is_plain_data(cells: list[str]) -> bool:
    return len(cells) > 1 and all(map(is_figure, cells))


def _find_end(grid: Grid, first: int, width: int) -> int:
    """One past the last row of data. A lone cell may be a patient without data, and stays."""
    end = index = len(grid.rows)
    while index > first + 1 and width > 1:
        index -= 1
        cells = _filled(grid.rows[index])
        lone_text = len(cells) == 1 and not is_figure(cells[0])
        set_apart = grid.lines[index] > grid.lines[index - 1] + 1 and " " in cells[0]
        leading = next(position for position, cell in enumerate(grid.rows[index]) if cell.strip())
        summary = _SUMMARY.fullmatch(cells[0]) and not any(
            # "Total" can also be a category, as of a resection.
            row[leading : leading + 1] == grid.rows[index][leading : leading + 1]
            for row in grid.rows[first:index]
        )
        if summary or (lone_text and (set_apart or _FOOTNOTE.match(cells[0]))):
            end = index
        elif not lone_text:
            break
    return end


def _has_row_names(rows: list[list[str]], named: int, separator: str | None) -> bool:
    """R's write.table gives the row names no heading, so its header is one cell short."""
    if not separator or not rows or any(len(row) != named + 1 for row in rows):
        return False
    names = [row[0] for row in rows]
    if len(set(names)) < len(names) or not any(row[-1].strip() for row in rows):
        return False
    # With commas, unquoted decimal commas look the same, so only 1, 2, 3... will do.
    counting = names == [str(number + 1) for number in range(len(names))]
    if counting or not any(map(is_figure, names)):
        return True
    return separator != "," and all(map(str.isdigit, names))


def _check_lengths(grid: Grid, rows: list[list[str]], lines: np.ndarray, width: int) -> list[Note]:
    """A cell too many, or a gap between spaces, would shift values into other columns."""
    uneven = [index for index, row in enumerate(rows) if len(row) != width]
    short = [index for index in uneven if len(rows[index]) < width]
    shifted = [index for index in uneven if _filled(rows[index][width:])]
    if grid.separator == " ":
        shifted = uneven
    if shifted:
        raise InputError(
            f"The table has {counted(width, 'column')} when split at {quoted(grid.separator)}, "
            f"but not in {places('line', lines[shifted].tolist())}. Put cells that contain the "
            f"separator, such as decimal commas, in quotation marks, or give {option('separator')}."
        )
    text = f"The last cells of {places('line', lines[short].tolist())} are absent: read as empty."
    return [Note("short_lines", text, count=len(short))] if short else []
