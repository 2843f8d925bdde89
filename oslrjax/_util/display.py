"""Results print as the same table in a terminal and in Jupyter."""

import html
import math
import re
import sys
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real

_LINE_WIDTH = 100


def printable(text: object) -> str:
    """Spell out control characters, so that a user's text cannot drive the terminal."""
    return "".join(
        repr(character)[1:-1] if unicodedata.category(character) in ("Cc", "Cf") else character
        for character in str(text)
    )


def for_console(text: str) -> str:
    """With names for the characters that standard output cannot encode, as on Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelt(character: str) -> str:
        if character.encode(encoding, "ignore"):
            return character
        name = unicodedata.name(character, "")
        if name.startswith("GREEK"):
            letter = name.split()[-1].replace("LAMDA", "LAMBDA")
            return letter.capitalize() if character.isupper() else letter.lower()
        return {"−": "-", "±": "+/-"}.get(character, ascii(character)[1:-1])

    return text if text.isascii() else "".join(map(spelt, text))


def cell(value: object) -> str:
    """One table cell: five significant digits, and a dash for what is missing."""
    if value is None:
        return "-"
    if isinstance(value, Real) and not isinstance(value, Integral):
        number = float(value)
        if math.isnan(number):
            return "-"
        return f"{number:.0f}" if 1e5 <= abs(number) < 1e9 else f"{number:.5g}"
    return printable(value)


def _is_figure(value: object) -> bool:
    return not isinstance(value, str) or bool(re.fullmatch(r" *[-<]?[\d.,]+", value))


@dataclass(frozen=True)
class Table:
    """A titled table with notes under it. An empty header gives a list of labelled values."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        grid = [[cell(value) for value in row] for row in (self.header, *self.rows) if len(row)]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        worded = [
            not self.header or not any(_is_figure(row[column]) for row in self.rows)
            for column in range(len(widths))
        ]
        lines = [printable(self.title)]
        for row in grid:
            cells = zip(row, widths, worded, strict=True)
            padded = (text.ljust(size) if left else text.rjust(size) for text, size, left in cells)
            lines.append(("  " + "  ".join(padded)).rstrip())
        lines += [textwrap.fill(printable(note), _LINE_WIDTH) for note in self.notes]
        return "\n".join(lines)

    def html(self) -> str:
        def line(tag: str, row: Sequence[object]) -> str:
            cells = "".join(f"<{tag}>{html.escape(cell(value))}</{tag}>" for value in row)
            return f"<tr>{cells}</tr>"

        head = f"<thead>{line('th', self.header)}</thead>" if self.header else ""
        body = "".join(line("td", row) for row in self.rows)
        notes = "".join(f"<p>{html.escape(printable(note))}</p>" for note in self.notes)
        title = html.escape(printable(self.title))
        return f"<p><b>{title}</b></p><table>{head}<tbody>{body}</tbody></table>{notes}"


class Displayed:
    """Base of results. Subclasses are `@dataclass(frozen=True, repr=False)` with a `_table`."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return for_console(self._table().text())

    def _repr_html_(self) -> str:
        return self._table().html()
