"""The operators and functions that a formula may hold, and how R's spellings become Python's."""

import ast
import re
from collections.abc import Callable, Iterable, Mapping
from typing import TypeGuard, TypeVar

import numpy as np

from .matrix import MAX_COLUMNS

T = TypeVar("T")

OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_MATH_NAMES = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
# The functions of one value at a time, which learn nothing from the controls.
ELEMENTWISE_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    **{name: getattr(np, name) for name in _MATH_NAMES},
    **{f"np.{name}": getattr(np, name) for name in _MATH_NAMES},
    "I": np.asarray,
    "offset": np.asarray,
}
# The functions that learn from the controls, with their options. The first may be positional.
FUNCTION_OPTIONS = {
    "center": (),
    "scale": (),
    "C": ("levels",),
    "factor": ("levels",),
    "poly": ("degree",),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "lower_bound", "upper_bound"),
    "ns": ("df", "knots", "Boundary_knots"),
}
_FACTOR_FUNCTIONS = ("C", "factor")
# Each of these gives several columns.
BASIS_FUNCTIONS = ("poly", "bs", "cr", "ns")
# These cannot be inside another expression.
OUTERMOST_FUNCTIONS = (*_FACTOR_FUNCTIONS, *BASIS_FUNCTIONS, "offset")

_MAX_DEGREE = 50

_FUNCTION_NAMES = [name for name in (*ELEMENTWISE_FUNCTIONS, *FUNCTION_OPTIONS) if "." not in name]
GRAMMAR_ADVICE = (
    "Use column names (back-quoted if unusual), arithmetic and single comparisons within I(), and "
    f"the functions {', '.join(_FUNCTION_NAMES)}; a factor, a basis or an offset cannot be inside "
    "another expression. Compute anything else as a column of the data."
)

_LETTER = r"(?:[\w.]|[^\x00-\x7f\s])"
_TOKEN = re.compile(
    rf"""
    (?P<literal> "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' | %in%
        | \.?\d[\w.]*(?:(?<=[eE])[-+]\d+)? | \.(?!{_LETTER}) )   # text, a number, or R's dot
    | `(?P<quoted>[^`]+)`
    | (?P<package> {_LETTER}+ :: )
    | (?P<function_or_option> {_LETTER}+ ) (?= \s* (?: \( | =(?!=) ) )
    | (?P<name> {_LETTER}+ )
    """,
    re.VERBOSE,
)
_ALIAS = re.compile(r"\b_column(\d+)_")
_PYTHON_SPELLINGS = {"as.factor": "factor", "Boundary.knots": "Boundary_knots"}
_BOOLEANS = {"TRUE": "True", "FALSE": "False", "True": "True", "False": "False"}


def called_function(node: ast.AST) -> str | None:
    """The name of the function that a node calls, or None if it is no call."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


def declares_levels(node: ast.AST) -> TypeGuard[ast.Call]:
    """Whether a node is C(...) or factor(...)."""
    return called_function(node) in _FACTOR_FUNCTIONS


def is_offset(factor: str) -> bool:
    return factor.startswith("offset(")


def are_levels(levels: object) -> bool:
    """Whether this is a list of distinct values that are all text or all numbers."""
    if not isinstance(levels, list) or not levels:
        return False
    types = set(map(type, levels))
    return (types == {str} or types <= {int, float}) and len(set(levels)) == len(levels)


def find_unmet_requirement(option_name: str, value: object) -> str | None:
    """Return what a function's option must be, in words, unless `value` is that."""
    if option_name in ("df", "degree"):
        is_valid = type(value) is int and 1 <= value <= _MAX_DEGREE
        requirement = f"a whole number from 1 to {_MAX_DEGREE}"
    elif option_name == "levels":
        is_valid = are_levels(value)
        requirement = "a list of distinct values"
    elif option_name == "knots":
        is_valid = 0 < _count_rising_numbers(value) < MAX_COLUMNS
        requirement = f"a list of rising numbers, fewer than {MAX_COLUMNS}"
    elif option_name == "Boundary_knots":
        is_valid = _count_rising_numbers(value) == 2
        requirement = "a list of rising numbers, the lower and the upper bound"
    else:
        is_valid = type(value) in (int, float)
        requirement = "a number"
    return None if is_valid else requirement


def _count_rising_numbers(value: object) -> int:
    """Return the length of a list of strictly rising numbers, and 0 for anything else."""
    if not isinstance(value, list) or not are_levels(value) or isinstance(value[0], str):
        return 0
    return len(value) if value == sorted(value) else 0


def insert_aliases(formula: str) -> tuple[str, list[str]]:
    """Give each column an alias such as _column0_, and return the names by the alias's number.

    Many of R's names are not valid in Python: Ki.67, CA19.9, class, lambda.
    """
    numbers: dict[str, int] = {}

    def translate(token: re.Match[str]) -> str:
        if token["package"]:
            return ""
        if token["literal"] or token["function_or_option"]:
            return _PYTHON_SPELLINGS.get(token[0], token[0])
        if token["name"] in _BOOLEANS:
            return _BOOLEANS[token["name"]]
        number = numbers.setdefault(token["quoted"] or token["name"], len(numbers))
        return f"_column{number}_"

    return _TOKEN.sub(translate, formula), list(numbers)


def remove_aliases(text: str, names: list[str]) -> str:
    by_number = {str(number): name for number, name in enumerate(names)}
    return _ALIAS.sub(lambda alias: by_number.get(alias[1], alias[0]), text)


def respell_terms(values: Mapping[str, T], names: Iterable[str]) -> dict[str, T]:
    """Give a user's keys, such as "I(age**2)", the spelling of `names`, which has "I(age ** 2)".

    A key that matches no name, or several, stays as it is, for the caller to refuse.
    """
    squeezed_names = {name: _squeeze(name) for name in names}
    respelled: dict[str, T] = {}
    for key, value in values.items():
        wanted = _squeeze(key)
        matches = [name for name, text in squeezed_names.items() if text == wanted]
        if not matches:
            matches = [
                name
                for name, text in squeezed_names.items()
                if text.casefold() == wanted.casefold()
            ]
        is_free = len(matches) == 1 and matches[0] not in values and matches[0] not in respelled
        respelled[matches[0] if is_free else key] = value
    return respelled


def _squeeze(term: str) -> str:
    return re.sub(r"[\s`]", "", str(term)).replace('"', "'").replace("as.factor(", "factor(")
