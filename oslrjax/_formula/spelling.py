"""R's way of writing a formula, turned into text that Python's parser takes."""

import re
from collections.abc import Iterable, Mapping
from typing import TypeVar

T = TypeVar("T")

_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"
_WORD = re.compile(
    rf"""
    (?P<kept> "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' | %in%
        | \.?\d[\w.]*(?:(?<=[eE])[-+]\d+)? | \.(?!{_LETTER}) )   # text, a number, or R's dot
    | `(?P<quoted>[^`]+)`
    | (?P<package> {_LETTER}+ :: )
    | (?P<function_or_option> {_LETTER}+ ) (?= \s* (?: \( | =(?!=) ) )
    | (?P<name> {_LETTER}+ )
    """,
    re.VERBOSE,
)
_ALIAS = re.compile(r"\b_column(\d+)_")
_IN_PYTHON = {"as.factor": "factor", "Boundary.knots": "Boundary_knots"}
_LOGICAL = {"TRUE": "True", "FALSE": "False", "True": "True", "False": "False"}


def with_aliases(formula: str) -> tuple[str, list[str]]:
    """The formula with an alias for each column, and the columns' names by the alias's number.

    Many of R's names are no Python: Ki.67, CA19.9, class, lambda.
    """
    numbers: dict[str, int] = {}

    def translate(word: re.Match[str]) -> str:
        if word["package"]:
            return ""
        if word["kept"] or word["function_or_option"]:
            return _IN_PYTHON.get(word[0], word[0])
        if word["name"] in _LOGICAL:
            return _LOGICAL[word["name"]]
        return f"_column{numbers.setdefault(word['quoted'] or word['name'], len(numbers))}_"

    return _WORD.sub(translate, formula), list(numbers)


def without_aliases(text: str, names: list[str]) -> str:
    by_number = {str(number): name for number, name in enumerate(names)}
    return _ALIAS.sub(lambda alias: by_number.get(alias[1], alias[0]), text)


def respelt(given: Mapping[str, T], names: Iterable[str]) -> dict[str, T]:
    """With keys such as "I(age**2)" in the spelling of `names`, which has "I(age ** 2)"."""

    def squeezed(name: str) -> str:
        return re.sub(r"[\s`]", "", str(name)).replace('"', "'").replace("as.factor(", "factor(")

    ours = list(names)
    renamed: dict[str, T] = {}
    for key, value in given.items():
        alike = [name for name in ours if squeezed(name) == squeezed(key)]
        alike = alike or [x for x in ours if squeezed(x).casefold() == squeezed(key).casefold()]
        free = len(alike) == 1 and alike[0] not in given and alike[0] not in renamed
        renamed[alike[0] if free else key] = value
    return renamed
