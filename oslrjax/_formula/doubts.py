"""Covariates that are probably not what their type says."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._util import Confirm, InputError, Note, first_rows, require_confirmation, unknown_codes
from .columns import Covariate, folded

_NUMBER = re.compile(r"\s*[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")
# Also dates, and numbers with a separator of thousands, a bound or a per cent sign.
_FIGURES = re.compile(r"\s*[<>≤≥]?=?\s*[-+−]?[.,]?\d[\d\s.,'’:/\-eET]*%?\s*")
_NOT_FINITE = re.compile(r"\s*[-+]?(inf|infinity|nan|∞)\s*", re.IGNORECASE)
_FEW_LEVELS = 10
_NEARLY_ALL = 0.9


class Doubt(NamedTuple):
    """A note that needs confirming. Only a refusal shows the `remedy`, which quotes cells."""

    note: Note
    remedy: str


def confirm_doubts(doubts: Iterable[Doubt], confirm: Confirm) -> list[Note]:
    """Refuse the first doubt that is not confirmed; otherwise the notes for the result."""
    notes = (require_confirmation(doubt.note, confirm, doubt.remedy) for doubt in doubts)
    return list(dict.fromkeys(notes))


def code_doubts(name: str, values: np.ndarray) -> list[Doubt]:
    """Of a number such as 9999 or −9, which registries write for "unknown"."""
    doubts = []
    for code in unknown_codes(values):
        coded = values >= code if code > 0 else values <= code
        count = int(coded.sum())
        note = Note(
            "covariate_code",
            f"{name!r} is far from all its other values in {count:,} of {len(values):,} rows, as "
            "a code for unknown would be.",
            column=name,
            rows=count,
        )
        remedy = (
            f"See {first_rows(coded, values)}. If it is such a code, make those values missing, "
            "and impute them with oj.impute."
        )
        doubts.append(Doubt(note, remedy))
    return doubts


def refuse_figures(name: str, column: Covariate) -> None:
    """Refuse text that would become a factor, although it is nearly all numbers or dates."""
    counts = Counter(column.values.tolist())
    numbers = set(filter(_NUMBER.fullmatch, counts))
    figures = set(filter(_FIGURES.fullmatch, counts))
    words = counts.keys() - numbers
    # Declared levels are a factor's, unless R made them from a column with a stray word.
    declared = column.order is not None
    many = len(figures) > max(_FEW_LEVELS, len(counts) / 2)
    if many and declared:
        many = len(numbers) > len(counts) / 2 and bool(words)
    nearly_all = sum(counts[level] for level in numbers) >= _NEARLY_ALL * len(column.values)
    stray = words and numbers and (nearly_all or all(map(_NOT_FINITE.fullmatch, words)))
    if not (many or (stray and not declared)):
        return
    expected = numbers if len(numbers) > len(figures) / 2 else figures
    odd = np.array([value not in expected for value in column.values])
    if odd.any():
        cause = f"is figures, except in {first_rows(odd, column.values)}"
        remedy = "Correct those cells, or empty them and impute with oj.impute"
    else:
        cause = f"holds figures as text, as in {first_rows(~odd, column.values, 2)}"
        remedy = "For a slope, make it a column of numbers or dates"
    written = name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"
    raise InputError(
        f"{name!r} {cause}, so each of its {len(counts):,} values would be a level of a factor. "
        f"{remedy}. If it is a factor, write factor({written})."
    )


def refuse_similar_levels(name: str, levels: Iterable[str], remedy: str) -> None:
    """Refuse levels that differ only in letter case or spaces."""
    spellings: dict[str, str] = {}
    for level in sorted(set(levels)):
        if (other := spellings.setdefault(folded(level), level)) != level:
            raise InputError(
                f"{name!r} has both {other!r} and {level!r}, which would count as different "
                f"levels. Spell them alike, or if they do differ, {remedy}."
            )
