"""Covariates that are probably not what their type says.

A code such as 999 among ages would act as an age. One stray word among numbers would make every
number a level of a factor. "Male" and "male" would be two levels. None would stop a fit.
"""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._util import (
    Confirm,
    InputError,
    Note,
    describe_rows,
    find_unknown_codes,
    require_confirmation,
)
from .columns import Covariate, fold_text, name_imputation

_NUMBER = re.compile(r"\s*[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?\s*")
# Also a date, or a number with a separator of thousands, a bound or a per cent sign.
_FIGURE = re.compile(r"\s*[<>≤≥]?=?\s*[-+−]?[.,]?\d[\d\s.,'’:/\-eET]*%?\s*")
_NOT_FINITE = re.compile(r"\s*[-+]?(inf|infinity|nan|∞)\s*", re.IGNORECASE)
# A factor may well have this many figures as its levels, as a stage or a site does.
_MAX_FIGURE_LEVELS = 10
# Text is taken for numbers with stray words if this share of its rows is numbers.
_MIN_SHARE_OF_NUMBERS = 0.9


class Doubt(NamedTuple):
    """Input that is refused unless the user confirms its note's kind.

    Only a refusal shows the `remedy`, which may therefore quote cells.
    """

    note: Note
    remedy: str


def confirm_doubts(doubts: Iterable[Doubt], confirm: Confirm) -> list[Note]:
    """Refuse the first doubt that is not confirmed, and otherwise return the notes to keep."""
    notes = [require_confirmation(doubt.note, confirm, doubt.remedy) for doubt in doubts]
    return list(dict.fromkeys(notes))


def doubt_unknown_codes(name: str, values: np.ndarray) -> list[Doubt]:
    """Doubt a number such as 9999 or −9, which registries write for "unknown"."""
    doubts = []
    for code in find_unknown_codes(values):
        is_code = values >= code if code > 0 else values <= code
        count = int(is_code.sum())
        message = (
            f"{name!r} is far from all its other values in {count:,} of {len(values):,} rows, as a "
            "code for unknown would be."
        )
        remedy = (
            f"See {describe_rows(is_code, values)}. If it is such a code, make those values "
            f"missing, and impute them with {name_imputation()}."
        )
        note = Note("covariate_code", message, column=name, rows=count)
        doubts.append(Doubt(note=note, remedy=remedy))
    return doubts


def refuse_figures_as_levels(name: str, column: Covariate) -> None:
    """Refuse text that would become a factor, although it is nearly all numbers or dates.

    That is text with more than ten figures as most of its levels, or that is numbers in nine
    tenths of its rows, or that is numbers and "inf". Writing factor(x) accepts it.
    """
    counts = Counter(column.values.tolist())
    numbers = set(filter(_NUMBER.fullmatch, counts))
    figures = set(filter(_FIGURE.fullmatch, counts))
    words = counts.keys() - numbers
    has_many_figures = len(figures) > max(_MAX_FIGURE_LEVELS, len(counts) / 2)
    if column.levels is not None:
        # Declared levels are a factor's, unless R made them from numbers with a stray word.
        is_suspect = has_many_figures and len(numbers) > len(counts) / 2 and bool(words)
    else:
        n_numeric_rows = sum(counts[number] for number in numbers)
        words_are_stray = n_numeric_rows >= _MIN_SHARE_OF_NUMBERS * len(column.values) or all(
            map(_NOT_FINITE.fullmatch, words)
        )
        is_suspect = has_many_figures or bool(numbers and words and words_are_stray)
    if not is_suspect:
        return

    expected = numbers if len(numbers) > len(figures) / 2 else figures
    is_unexpected = np.array([value not in expected for value in column.values])
    if is_unexpected.any():
        cause = f"is figures, except in {describe_rows(is_unexpected, column.values)}"
        remedy = f"Correct those cells, or empty them and impute with {name_imputation()}"
    else:
        examples = describe_rows(~is_unexpected, column.values, limit=2)
        cause = f"holds figures as text, as in {examples}"
        remedy = "For a slope, make it a column of numbers or dates"
    in_formula = name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"
    raise InputError(
        f"{name!r} {cause}, so each of its {len(counts):,} values would be a level of a factor. "
        f"{remedy}. If it is a factor, write factor({in_formula})."
    )


def refuse_similar_levels(name: str, levels: Iterable[str], remedy: str) -> None:
    """Refuse levels that differ only in letter case or spaces."""
    first_spellings: dict[str, str] = {}
    for level in sorted(set(levels)):
        first = first_spellings.setdefault(fold_text(level), level)
        if first != level:
            raise InputError(
                f"{name!r} has both {first!r} and {level!r}, which would count as different "
                f"levels. Spell them alike, or if they do differ, {remedy}."
            )
