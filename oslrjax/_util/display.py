"""How results are shown: each kind of number written one way, and one kind of table.

A result prints as the same table in a terminal, in Jupyter and in a report.
"""

import html
import math
import re
import sys
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real

LINE_WIDTH = 100
_SMALLEST_PVALUE = 1e-4
# A number that would need this many decimals is written with an exponent.
_TOO_MANY_DECIMALS = 8
_NOT_REACHED = "NR"
_ASCII_SIGNS = {"−": "-", "±": "+/-"}
_FORMATTED_NUMBER = re.compile(r" *[-<]?[\d.,]+")


def make_printable(text: object) -> str:
    """Spell out control characters, so that a user's text cannot drive the terminal."""
    return "".join(
        repr(character)[1:-1] if unicodedata.category(character) in ("Cc", "Cf") else character
        for character in str(text)
    )


def spell_for_console(text: str) -> str:
    """Put names for the characters that standard output cannot encode, as on Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spell(character: str) -> str:
        if character.encode(encoding, "ignore"):
            return character
        name = unicodedata.name(character, "")
        if name.startswith("GREEK"):
            letter = name.split()[-1].replace("LAMDA", "LAMBDA")
            return letter.capitalize() if character.isupper() else letter.lower()
        return _ASCII_SIGNS.get(character, ascii(character)[1:-1])

    return text if text.isascii() else "".join(spell(character) for character in text)


def format_number(value: float, infinity: str = _NOT_REACHED) -> str:
    """Write three significant digits, or all that come before the point. NaN is a dash.

    By default an infinite value is "NR", for a median or a limit that is not reached.
    """
    if math.isnan(value):
        return "-"
    if math.isinf(value):
        return f"-{infinity}" if value < 0 and infinity != _NOT_REACHED else infinity
    decimals = 0
    if value != 0:
        rounded = float(f"{value:.3g}")  # which may have one more digit before the point
        decimals = max(2 - math.floor(math.log10(abs(rounded))), 0)
    return f"{value:.{decimals}f}" if decimals < _TOO_MANY_DECIMALS else f"{value:.2e}"


def format_count(count: float) -> str:
    """Write a whole number, unless weights have made it otherwise."""
    return format_number(count) if count % 1 else f"{count:.0f}"


def format_pvalue(pvalue: float) -> str:
    return "<0.0001" if pvalue < _SMALLEST_PVALUE else f"{pvalue:.4f}"


def state_pvalue(pvalue: float) -> str:
    """Write "p = 0.0123" or "p < 0.0001", for a sentence."""
    return "p < 0.0001" if pvalue < _SMALLEST_PVALUE else f"p = {format_pvalue(pvalue)}"


def format_estimate(estimate: float, low: float, high: float, infinity: str = _NOT_REACHED) -> str:
    """Write an estimate with its interval, as in "0.72 (0.55 to 0.94)"."""
    text = format_number(estimate, infinity)
    # A known value has no interval, and nor has one whose limits are both beyond the data.
    if math.isnan(estimate) or (math.isnan(low) and math.isnan(high)) or math.isclose(low, high):
        return text
    return f"{text} ({format_number(low, infinity)} to {format_number(high, infinity)})"


def format_cell(value: object) -> str:
    """Write one cell of a table: five significant digits, and a dash for what is missing."""
    if value is None:
        return "-"
    if isinstance(value, Real) and not isinstance(value, Integral):
        number = float(value)
        if math.isnan(number):
            return "-"
        return f"{number:.0f}" if 1e5 <= abs(number) < 1e9 else f"{number:.5g}"
    return make_printable(value)


@dataclass(frozen=True)
class Table:
    """A titled table with notes under it. An empty header gives a list of labelled values."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        """The table for a terminal, with columns of numbers aligned on the right."""
        grid = []
        for row in (self.header, *self.rows):
            if len(row):
                grid.append([format_cell(value) for value in row])
        padded_columns = []
        for index, column in enumerate(zip(*grid, strict=True)):
            pad = str.rjust if self._has_numbers(index) else str.ljust
            width = max(len(cell) for cell in column)
            padded_columns.append([pad(cell, width) for cell in column])

        lines = [make_printable(self.title)]
        lines += [("  " + "  ".join(row)).rstrip() for row in zip(*padded_columns, strict=True)]
        lines += [textwrap.fill(make_printable(note), LINE_WIDTH) for note in self.notes]
        return "\n".join(lines)

    def _has_numbers(self, column: int) -> bool:
        cells = [row[column] for row in self.rows] if self.header else []
        return any(not isinstance(cell, str) or _FORMATTED_NUMBER.fullmatch(cell) for cell in cells)

    def html(self) -> str:
        """The table for Jupyter."""

        def write_row(tag: str, row: Sequence[object]) -> str:
            cells = "".join(f"<{tag}>{html.escape(format_cell(value))}</{tag}>" for value in row)
            return f"<tr>{cells}</tr>"

        head = f"<thead>{write_row('th', self.header)}</thead>" if self.header else ""
        body = "".join(write_row("td", row) for row in self.rows)
        notes = "".join(f"<p>{html.escape(make_printable(note))}</p>" for note in self.notes)
        title = html.escape(make_printable(self.title))
        return f"<p><b>{title}</b></p><table>{head}<tbody>{body}</tbody></table>{notes}"


class Displayed:
    """The base of results. A subclass is `@dataclass(frozen=True, repr=False)` with a `_table`."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return spell_for_console(self._table().text())

    def _repr_html_(self) -> str:
        return self._table().html()


def tabulate_result(result: Displayed) -> Table:
    """Return the table as which a result prints, for the command line and the report."""
    return result._table()
