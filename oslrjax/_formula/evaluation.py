"""The interpreter of formulas: it walks each factor's checked syntax tree, with no call to `eval`.

On the controls it learns: each column's kind, the levels of factors, and what transforms need,
such as knots. On any other data it follows what was learnt, and refuses what does not fit that.
"""

import ast
import copy
import re
from collections.abc import Mapping, Sequence
from datetime import time
from typing import Any, NotRequired, Self, TypedDict

import numpy as np
from numpy.typing import NDArray

from .._util import InputError, describe_rows, parse_unambiguous_date, refuse_rows
from .columns import (
    ColumnKind,
    Covariate,
    Level,
    TableLike,
    ValueCodes,
    count_rows,
    days_since_1970,
    describe_non_numbers,
    format_level,
    read_covariate,
    texts_to_numbers,
)
from .doubts import Doubt, doubt_unknown_codes, refuse_figures_as_levels, refuse_similar_levels
from .grammar import (
    BASIS_FUNCTIONS,
    ELEMENTWISE_FUNCTIONS,
    OPERATORS,
    called_function,
    declares_levels,
)
from .matrix import (
    BasisColumns,
    Factor,
    check_column_count,
    make_model_matrix,
    require_finite,
    require_moderate_size,
)
from .parsing import ParsedFormula
from .transforms import DAMAGED_DESIGN, apply_transform, has_nothing_to_learn


class FormulaState(TypedDict):
    """What a formula learnt from the controls. A saved fit holds it with these keys.

    Attributes:
        columns: The kind of each column.
        levels: By a column's name or a factor's label, its levels, with the baseline first.
        transforms: By the label of each call, what it learnt.
        codes: By column, the numbers behind its value labels.
        logical: The labels of the comparisons that are coded as factors.
    """

    columns: dict[str, ColumnKind]
    levels: dict[str, list[Level]]
    transforms: dict[str, dict[str, Any]]
    codes: NotRequired[dict[str, ValueCodes]]
    logical: NotRequired[list[str]]


class FormulaEvaluator:
    """One pass of a formula over a table. It follows `state`, or learns one if that is None.

    An expression's value is an array of shape (n,): strings as objects, or else float64.

    Attributes:
        columns: The covariates that have been read, as the formula takes them.
    """

    def __init__(self, formula: str, data: TableLike, state: FormulaState | None = None) -> None:
        self.parsed = ParsedFormula(formula)
        self.n_rows = count_rows(data)
        self.is_learning = state is None
        self.state: FormulaState = state or {"columns": {}, "levels": {}, "transforms": {}}
        self.columns: dict[str, Covariate] = {}
        self._data = data
        self._allows_any_levels = False
        if self.is_learning:
            self.parsed.check_nothing_is_lost()

    @classmethod
    def from_columns(
        cls, formula: str, columns: Mapping[str, Covariate], *, any_levels: bool = False
    ) -> Self:
        """Make one that learns from covariates which were already read.

        A fit needs every level of a factor, but a trial alone may lack some. With `any_levels`,
        a factor has the levels that occur, whatever it lists, and a single level is a constant.
        """
        evaluator = cls(formula, {name: column.values for name, column in columns.items()})
        evaluator.columns = dict(columns)
        evaluator._allows_any_levels = any_levels
        return evaluator

    def with_columns(self, columns: Mapping[str, Covariate]) -> Self:
        """Return one that applies what this has learnt to other rows of (some of) its `columns`."""
        evaluator = copy.copy(self)
        evaluator.columns = dict(columns)
        evaluator.n_rows = len(next(iter(columns.values())).values)
        evaluator.is_learning = False
        return evaluator

    def make_matrix(self) -> tuple[tuple[str, ...], NDArray[np.float64]]:
        """Return the names of the model's k columns, offsets included, and their (n, k) matrix."""
        labels = {key: self.parsed.label(node) for key, node in self.parsed.factors.items()}
        terms = [[labels[key] for key in term] for term in self.parsed.terms]
        factors: dict[str, Factor] = {}
        with np.errstate(all="ignore"):
            for key, label in labels.items():
                factor = factors[label] = self.evaluate_factor(key)
                # The size is checked as soon as more of it is known.
                if factor.levels or isinstance(factor.values, dict):
                    check_column_count(terms, factors)
            names, matrix = make_model_matrix(terms, factors, self.n_rows)
        for name, column in zip(names, matrix.T, strict=True):
            require_finite(name, column)
            if self.is_learning:
                require_moderate_size(name, column)
        return names, matrix

    def find_doubts(self) -> list[Doubt]:
        """Doubt codes for unknown among the numbers of the `columns` that have been read."""
        doubts = []
        for name, column in self.columns.items():
            is_quantity = (
                name in self.parsed.quantitative_columns and name not in self.state["levels"]
            )
            if column.kind == "numbers" and is_quantity:
                doubts += doubt_unknown_codes(name, column.values)
        return doubts

    # Factors

    def evaluate_factor(self, key: str) -> Factor:
        """Evaluate one of `parsed.factors`."""
        node = self.parsed.factors[key]
        label = self.parsed.label(node)
        if isinstance(node, ast.Call) and called_function(node) in BASIS_FUNCTIONS:
            return Factor(values=self._apply_transform(node))
        if declares_levels(node):
            values = self._evaluate_declared_factor(node)
        else:
            values = self._evaluate(node)
            if self.is_learning and isinstance(node, ast.Name) and _is_text(values):
                refuse_figures_as_levels(label, self.columns[label])
                if self.columns[label].levels is None:
                    refuse_similar_levels(label, values, "put the column in factor()")

        if label in self.state["levels"]:
            return self._code_levels(label, values)
        numbers = self._require_numbers(node, values)
        if self.is_learning and self._is_logical(node) and self._is_in_interaction(key):
            self.state["logical"] = sorted({*self.state.get("logical", ()), label})
        if label in self.state.get("logical", ()):
            return _code_logical(label, numbers)
        return Factor(values=numbers)

    def _evaluate_declared_factor(self, call: ast.Call) -> np.ndarray:
        """Evaluate C(x) or factor(x), whose levels are those listed, or x's own, or sorted."""
        argument = call.args[0]
        values = self._evaluate(argument)
        listed = self.parsed.options(call).get("levels")
        if listed and _is_text(values) and not isinstance(listed[0], str):
            values = self._require_numbers(argument, values)
        label = self.parsed.label(call)
        if self.is_learning:
            order = self.state["levels"].get(self.parsed.label(argument))
            if listed and not self._allows_any_levels:
                order = listed
                present = set(values.tolist())
                if absent := [level for level in listed if level not in present]:
                    raise InputError(f"No control has level {absent[0]!r} of {label!r}. Remove it.")
            self._learn_levels(label, values, order)
        self._find_level_indices(label, values)
        return values

    def _learn_levels(self, label: str, values: np.ndarray, order: Sequence[Level] | None) -> None:
        present = set(values.tolist())
        self.state["levels"][label] = [
            level for level in order or sorted(present) if level in present
        ]

    def _find_level_indices(self, label: str, values: np.ndarray) -> np.ndarray:
        """Return the index of each value among the levels that were learnt, or refuse it."""
        import pandas as pd

        if label not in self.state["levels"]:
            raise InputError(DAMAGED_DESIGN)
        levels = self.state["levels"][label]
        indices = pd.Index(levels).get_indexer(values)
        if (indices < 0).any():
            raise InputError(
                f"{label!r} has an unknown level in {describe_rows(indices < 0, values)}. The "
                f"controls' levels are {levels!r:.200}. Correct the spelling, or merge levels in "
                "all cohorts."
            )
        return indices

    def _code_levels(self, label: str, values: np.ndarray) -> Factor:
        levels = self.state["levels"][label]
        if len(levels) > 1:
            indices = self._find_level_indices(label, values)
            return Factor(values=indices, levels=tuple(map(format_level, levels)))
        if self._allows_any_levels:
            return Factor(values=np.ones(self.n_rows))
        raise InputError(f"{label!r} is constant in the controls. Remove it from the formula.")

    def _is_logical(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Call) and called_function(node) == "I":
            return self._is_logical(node.args[0])
        if isinstance(node, ast.Name):
            return self.columns[self.parsed.label(node)].is_logical
        return isinstance(node, ast.Compare)

    def _is_in_interaction(self, key: str) -> bool:
        return any(len(term) > 1 and key in term for term in self.parsed.terms)

    # Expressions

    def _evaluate(self, node: ast.expr) -> np.ndarray:
        label = self.parsed.label(node)
        result: object
        match node:
            case ast.Constant(value=str(text)):
                return np.full(self.n_rows, text, dtype=object)
            case ast.Constant(value=int(number) | float(number)):
                # A Python integer can be beyond every float.
                result = np.full(self.n_rows, number if number < 1e308 else np.inf, dtype=float)
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [right]):
                result = OPERATORS[type(op)](*self._evaluate_for_equality(label, left, right))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                is_comparison = isinstance(node, ast.Compare)
                first, second = self._evaluate_operands(left, right, is_comparison=is_comparison)
                result = OPERATORS[type(op)](
                    self._require_numbers(left, first), self._require_numbers(right, second)
                )
            case ast.UnaryOp(op, operand):
                result = OPERATORS[type(op)](self._evaluate_numbers(operand))
            case ast.Call(function, [argument]) if ast.unparse(function) in ELEMENTWISE_FUNCTIONS:
                result = ELEMENTWISE_FUNCTIONS[ast.unparse(function)](
                    self._evaluate_numbers(argument)
                )
            case ast.Call():
                result = self._apply_transform(node)
            case _:
                return self._read_column(label)
        numbers = np.asarray(result, dtype=np.float64)
        require_finite(label, numbers)
        return numbers

    def _evaluate_numbers(self, node: ast.expr) -> NDArray[np.float64]:
        return self._require_numbers(node, self._evaluate(node))

    def _require_numbers(self, node: ast.expr, values: np.ndarray) -> NDArray[np.float64]:
        """Return a node's values as numbers. A column of text may be numbers, or their labels."""
        if not _is_text(values):
            return values
        numbers = texts_to_numbers(values, self._find_codes(node))
        if numbers is None or isinstance(node, ast.Constant):
            raise InputError(
                f"The formula calculates with {self.parsed.label(node)!r}, which is text in "
                f"{describe_non_numbers(values, self._find_codes(node))}. Correct those cells, or "
                "use it as a factor."
            )
        return numbers

    def _find_codes(self, node: ast.expr) -> ValueCodes | None:
        return self.state.get("codes", {}).get(self.parsed.label(node))

    def _evaluate_for_equality(
        self, label: str, left: ast.expr, right: ast.expr
    ) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate the sides of == or !=, as both text or both numbers."""
        first, second = self._evaluate_operands(left, right, is_comparison=True)
        if _is_text(first) and _is_text(second):
            if self.is_learning:
                # In I(sex == 'Male'), a cell 'male' would count as a woman's.
                name = self.parsed.label(right if isinstance(left, ast.Constant) else left)
                for pair in sorted(set(zip(first, second, strict=True))):
                    refuse_similar_levels(name, pair, "make the comparison a column of the data")
            return first, second

        def to_numbers(node: ast.expr, values: np.ndarray) -> np.ndarray:
            if not _is_text(values):
                return values
            if isinstance(node, ast.Constant):
                raise InputError(f"{label!r} compares text with numbers. Check the quotes.")
            numbers = texts_to_numbers(values, self._find_codes(node))
            if numbers is None:
                raise InputError(
                    f"{label!r} compares text with numbers: see {describe_non_numbers(values)}. "
                    "Check those cells, and the quotes."
                )
            return numbers

        return to_numbers(left, first), to_numbers(right, second)

    def _evaluate_operands(
        self, left: ast.expr, right: ast.expr, *, is_comparison: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate both sides of an operator. One may be a date, beside a column of dates."""
        first, second = self._evaluate(left), self._evaluate(right)
        if self._is_date_beside(right, column=left):
            first, second = self._read_date(right, left, first, is_comparison=is_comparison)
        elif self._is_date_beside(left, column=right):
            second, first = self._read_date(left, right, second, is_comparison=is_comparison)
        return first, second

    def _is_date_beside(self, node: ast.expr, column: ast.expr) -> bool:
        """Beside a column of dates, text is a date, and a number that is like a year is refused."""
        name, text = self.parsed.label(column), self.parsed.label(node)
        if not isinstance(node, ast.Constant) or self.state["columns"].get(name) != "dates":
            return False
        if re.fullmatch(r"19\d\d|20\d\d", text):
            raise InputError(f"{name!r} holds dates. Write a date as '{text}-01-01'.")
        return isinstance(node.value, str)

    def _read_date(
        self, constant: ast.expr, column: ast.expr, days: np.ndarray, *, is_comparison: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a column's `days` and a date's. Compared, a date with no time is its whole day."""
        text = ast.literal_eval(constant)
        moment = parse_unambiguous_date(text.strip())
        if not moment:
            raise InputError(
                f"{self.parsed.label(column)!r} holds dates, but {text!r} is not a whole date with "
                "one meaning. Write it like '2020-01-31'."
            )
        if is_comparison and moment.time() == time():
            days = np.floor(days)
        return days, np.full(self.n_rows, days_since_1970(moment))

    def _apply_transform(self, call: ast.Call) -> np.ndarray | BasisColumns:
        function, label = ast.unparse(call.func), self.parsed.label(call)
        options = self.parsed.options(call)
        values = self._evaluate_numbers(call.args[0])
        state = {}
        if not has_nothing_to_learn(function, options):
            state = self.state["transforms"].setdefault(label, {})
        return apply_transform(
            function, values, options, state, label=label, is_learning=self.is_learning
        )

    def _read_column(self, name: str) -> np.ndarray:
        """Read a column as the controls held it, and learn or check its kind and its levels."""
        is_new = name not in self.columns
        column = read_covariate(self._data, name, self.n_rows) if is_new else self.columns[name]
        wants_numbers = self.state["columns"].get(name, "numbers") == "numbers"
        is_only_calculated = name not in self.parsed.columns_with_levels
        if column.kind == "text" and is_only_calculated and (self.is_learning or wants_numbers):
            # Figures that are stored as text have no levels if the formula only calculates.
            column = column._replace(levels=None).to_numbers()
        kind = self.state["columns"].setdefault(name, column.kind)
        if self.is_learning and column.codes:
            self.state.setdefault("codes", {})[name] = column.codes
        if is_new and not self.is_learning:
            codes = self.state.get("codes", {}).get(name)
            column = column.convert_to(kind, self.state["levels"].get(name), codes)
        self.columns[name] = column

        if column.kind != kind:
            if column.kind == "text":
                rows = describe_non_numbers(column.values)
            else:
                rows = describe_rows(np.ones(self.n_rows), column.values)
            raise InputError(
                f"Column {name!r} held {kind} in the controls but holds {column.kind} here, in "
                f"{rows}. Code it the same way in all cohorts."
            )
        if self.is_learning and (kind == "text" or column.levels):
            self._learn_levels(name, column.values, column.levels)
        if kind == "text" or name in self.state["levels"]:
            self._find_level_indices(name, column.values)
        return column.values


def _is_text(values: np.ndarray) -> bool:
    return values.dtype == object


def _code_logical(label: str, values: np.ndarray) -> Factor:
    """In R a comparison is a factor, so age:I(size > 2) has a slope on each side of 2."""
    refuse_rows(
        ~np.isin(values, (0, 1)),
        f"{label!r} is neither true nor false",
        "Code it the same way in all cohorts.",
        values,
    )
    return Factor(values=values.astype(int), levels=("FALSE", "TRUE"), is_logical=True)
