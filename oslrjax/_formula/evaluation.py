"""A checked formula evaluated on data, with no call to `eval`."""

import ast
import re
from datetime import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._util import InputError, first_rows, only_reading
from .coding import Factor, model_matrix
from .columns import (
    Covariate,
    as_numbers,
    count_rows,
    days_since_1970,
    level_name,
    read_column,
    require_finite,
    require_moderate,
    words_among,
)
from .doubts import Doubt, code_doubts, refuse_figures, refuse_similar_levels
from .grammar import FACTORS, OPERATORS, PLAIN, WHOLE_FACTORS, Parsed
from .natural import natural_spline
from .size import check_column_count

DAMAGED = "The stored covariate design is damaged. Fit the controls and save the fit again."


class Evaluation:
    """One pass of a formula over data, which fills `learnt` or follows it."""

    def __init__(self, formula: str, data: Any, learnt: dict[str, Any], *, learning: bool) -> None:
        self.parsed, self.data, self.rows = Parsed(formula), data, count_rows(data)
        self.learnt, self.learning = learnt, learning
        if learning:
            self.parsed.check_nothing_is_lost()
        # Those that were read, or that the caller put in their place.
        self.columns: dict[str, Covariate] = {}

    @classmethod
    def of_columns(cls, formula: str, columns: dict[str, Covariate]) -> "Evaluation":
        """To learn from columns that were already read."""
        learnt: dict[str, Any] = {"columns": {}, "levels": {}, "transforms": {}}
        own = cls(formula, {name: x.values for name, x in columns.items()}, learnt, learning=True)
        own.columns = dict(columns)
        return own

    def doubts(self) -> list[Doubt]:
        """Of the numbers that the formula calculates with. Ask after `matrix`."""
        return [
            doubt
            for name, column in self.columns.items()
            if column.kind == "numbers"
            and name in self.parsed.calculated
            and name not in self.learnt["levels"]
            for doubt in code_doubts(name, column.values)
        ]

    def matrix(self) -> tuple[tuple[str, ...], NDArray[np.float64]]:
        """The model's columns with their names, offsets included."""
        with np.errstate(all="ignore"):
            names, matrix = model_matrix(self._terms(), self._coded_factors(), self.rows)
        for name, column in zip(names, matrix.T, strict=True):
            require_finite(name, column)
            if self.learning:
                require_moderate(name, column)
        return names, matrix

    def _terms(self) -> list[list[str]]:
        labels = {factor: self.parsed.label(node) for factor, node in self.parsed.factors.items()}
        return [[labels[factor] for factor in term] for term in self.parsed.terms]

    def _coded_factors(self) -> dict[str, Factor]:
        """By label. The size of the model is checked as soon as more of it is known."""
        terms = self._terms()
        crossed = {label for term in terms if len(term) > 1 for label in term}
        factors: dict[str, Factor] = {}
        widths: dict[str, int] = {}
        levels: dict[str, int] = {}
        for node in self.parsed.factors.values():
            label, values = self.parsed.label(node), self.factor(node)
            if self.learning and label in crossed and self._is_logical(node):
                self.learnt["logical"] = sorted({*self.learnt.get("logical", ()), label})
            if label in self.learnt.get("logical", ()):
                factors[label] = Factor.of_logical(label, values)
            else:
                names = tuple(map(level_name, self.learnt["levels"].get(label, ())))
                factors[label] = Factor(values, names)
            if factors[label].levels:
                levels[label] = len(factors[label].levels)
            elif isinstance(values, dict):
                widths[label] = len(values)
            else:
                continue
            check_column_count(terms, widths, levels)
        return factors

    def _is_logical(self, node: ast.expr) -> bool:
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "I":
            return self._is_logical(node.args[0])
        if isinstance(node, ast.Name):
            return self.columns[self.parsed.label(node)].logical
        return isinstance(node, ast.Compare)

    def factor(self, node: ast.expr) -> Any:
        import pandas as pd

        label = self.parsed.label(node)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in FACTORS:
            values, chosen = self._value(node.args[0]), self.parsed.options(node).get("levels")
            order = self.learnt["levels"].get(self.parsed.label(node.args[0]))
            if chosen and values.dtype == object and not isinstance(chosen[0], str):
                values = self._numbers(node.args[0], values)
            self._levels(label, values, order, chosen)
        else:
            values = self._value(node)
            if self.learning and isinstance(node, ast.Name) and values.dtype == object:
                refuse_figures(label, self.columns[label])
                if self.columns[label].order is None:
                    refuse_similar_levels(label, values, "put the column in factor()")
        if isinstance(values, dict):
            return values
        if label not in self.learnt["levels"]:
            return pd.Series(self._numbers(node, values))
        levels = self.learnt["levels"][label]
        if len(levels) < 2:
            raise InputError(f"{label!r} is constant in the controls. Remove it from the formula.")
        codes = pd.Index(levels).get_indexer(values)
        return pd.Series(pd.Categorical.from_codes(codes, range(len(levels))))

    def _levels(self, label: str, values: NDArray, order: Any, chosen: Any = None) -> None:
        import pandas as pd

        if self.learning:
            seen = set(values.tolist())
            if absent := [level for level in chosen or () if level not in seen]:
                raise InputError(f"No control has level {absent[0]!r} of {label!r}. Remove it.")
            levels = chosen or order or sorted(seen)
            self.learnt["levels"][label] = [level for level in levels if level in seen]
        if label not in self.learnt["levels"]:
            raise InputError(DAMAGED)
        levels = self.learnt["levels"][label]
        if (unseen := pd.Index(levels).get_indexer(values) < 0).any():
            raise InputError(
                f"{label!r} has an unknown level in {first_rows(unseen, values)}. The controls' "
                f"levels are {levels!r:.200}. Correct the spelling, or merge levels in all cohorts."
            )

    def _value(self, node: ast.expr) -> Any:
        label = self.parsed.label(node)
        match node:
            case ast.Constant(value=str(text)):
                return np.full(self.rows, text, dtype=object)
            case ast.Constant(value=int(number) | float(number)):
                result = np.full(self.rows, number if number < 1e308 else np.inf, dtype=float)
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as op], [right]):
                sides = self._sides(left, right, by_day=True)
                if sides[0].dtype != sides[1].dtype:
                    side = 0 if sides[0].dtype == object else 1
                    numbers = as_numbers(sides[side], self._codes((left, right)[side]))
                    if isinstance((left, right)[side], ast.Constant):
                        raise InputError(f"{label!r} compares text with numbers. Check the quotes.")
                    if numbers is None:
                        raise InputError(
                            f"{label!r} compares text with numbers: see "
                            f"{words_among(sides[side])}. Check those cells, and the quotes."
                        )
                    sides[side] = numbers
                elif self.learning and sides[0].dtype == object:
                    self._refuse_near_misses(left, right, sides)
                result = OPERATORS[type(op)](*sides)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                sides = self._sides(left, right, by_day=isinstance(node, ast.Compare))
                both = map(self._numbers, (left, right), sides)
                result = OPERATORS[type(op)](*both)
            case ast.UnaryOp(op, operand):
                result = OPERATORS[type(op)](self._numbers(operand))
            case ast.Call(function, [argument]) if ast.unparse(function) in PLAIN:
                result = PLAIN[ast.unparse(function)](self._numbers(argument))
            case ast.Call():
                result = self._transform(node, label)
                if isinstance(result, dict):
                    return result
            case _:
                return self._column(label)
        return require_finite(label, np.asarray(result, dtype=np.float64))

    def _refuse_near_misses(self, left: ast.expr, right: ast.expr, sides: list[NDArray]) -> None:
        """In I(sex == 'Male'), a cell 'male' would count as a woman's."""
        name = self.parsed.label(right if isinstance(left, ast.Constant) else left)
        for pair in sorted(set(zip(*sides, strict=True))):
            refuse_similar_levels(name, pair, "make the comparison a column of the data")

    def _sides(self, *nodes: ast.expr, by_day: bool) -> list[NDArray]:
        """Beside a column of dates, text such as '2020-01-31' is a date, and a number is not.

        In a comparison, which is `by_day`, a date without a time stands for its whole day.
        """
        sides, labels = list(map(self._value, nodes)), list(map(self.parsed.label, nodes))
        for index, (node, other) in enumerate(zip(nodes, labels[::-1], strict=True)):
            if isinstance(node, ast.Constant) and self.learnt["columns"].get(other) == "dates":
                if re.fullmatch(r"19\d\d|20\d\d", labels[index]):
                    raise InputError(
                        f"{other!r} holds dates. Write a date as '{labels[index]}-01-01'."
                    )
                if not isinstance(node.value, str):
                    continue
                if not (moment := only_reading(node.value.strip())):
                    raise InputError(
                        f"{other!r} holds dates, but {node.value!r} is not a whole date with one "
                        "meaning. Write it like '2020-01-31'."
                    )
                sides[index] = np.full(self.rows, days_since_1970(moment))
                if by_day and moment.time() == time():
                    sides[1 - index] = np.floor(sides[1 - index])
        return sides

    def _codes(self, node: ast.expr) -> dict[str, float] | None:
        return self.learnt.get("codes", {}).get(self.parsed.label(node))

    def _numbers(self, node: ast.expr, values: Any = None) -> NDArray[np.float64]:
        values = self._value(node) if values is None else values
        if values.dtype == object:
            numbers = as_numbers(values, self._codes(node))
            if numbers is not None and not isinstance(node, ast.Constant):
                return numbers
            raise InputError(
                f"The formula calculates with {self.parsed.label(node)!r}, which is text in "
                f"{words_among(values, self._codes(node))}. Correct those cells, or use it as a "
                "factor."
            )
        return values

    def _transform(self, call: ast.Call, label: str) -> Any:
        from formulaic.transforms import TRANSFORMS

        name, options = ast.unparse(call.func), self.parsed.options(call)
        values = self._numbers(call.args[0])
        state = self.learnt["transforms"].setdefault(label, {})
        needed = options.get("degree", 1) + 1
        if name == "ns" and {"knots", "Boundary_knots"} <= options.keys():
            state, needed = self.learnt["transforms"].pop(label), 0  # there is nothing to learn
        elif not state and not self.learning:
            raise InputError(DAMAGED)
        if self.learning and len(np.unique(values)) < needed:
            raise InputError(
                f"{label!r} needs {needed} distinct values in the controls, but its column is "
                "constant or has too few. Simplify the term or remove it."
            )
        if name == "cr":
            options["constraints"] = "center"  # or its columns would sum to the intercept
        try:
            if "constraints" in state:
                state["constraints"] = np.array(state["constraints"], dtype=float)
            if name == "bs":
                low, high = (
                    (options | state).get(bound, default)
                    for bound, default in (("lower_bound", -np.inf), ("upper_bound", np.inf))
                )
                if (outside := (values < low) | (values > high)).any():
                    raise InputError(
                        f"{label!r} is defined from {low:g} to {high:g}, which excludes "
                        f"{first_rows(outside, values)}. Widen it with lower_bound= and "
                        "upper_bound=, or use cr(), which continues as a straight line."
                    )
            transform: Any = natural_spline if name == "ns" else TRANSFORMS[name]
            result = transform(values, **options, _state=state)
            if name == "bs" and (np.diff(state["knots"]) < 0).any():
                raise ValueError("its knots must lie within its bounds.")
        except InputError:
            raise
        except (ValueError, TypeError, LookupError) as error:
            advice = "Change its options." if self.learning else DAMAGED
            raise InputError(f"{label!r} cannot be computed: {error} {advice}") from error
        for key, value in state.items():  # poly keeps its sequences as dicts
            listed = [value[k] for k in sorted(value)] if isinstance(value, dict) else value
            state[key] = np.asarray(listed).tolist()
        if name == "poly":
            return dict(enumerate(np.asarray(result).T, start=1))
        return dict(result) if name in WHOLE_FACTORS else result

    def _column(self, name: str) -> NDArray:
        own = self.columns.get(name) or read_column(self.data, name, self.rows)
        if self.learning and own.kind == "text" and name not in self.parsed.as_they_are:
            # Figures that are stored as text have no levels if the formula only calculates.
            own = own._replace(from_file=True, order=None).like("numbers", None)
        before = self.learnt["columns"].setdefault(name, own.kind)
        if name not in self.columns and not self.learning:
            own = own.like(before, *(self.learnt.get(x, {}).get(name) for x in ("levels", "codes")))
        if self.learning and own.codes:
            self.learnt.setdefault("codes", {})[name] = own.codes
        self.columns[name] = own
        values, order, kind = own[:3]
        if before != kind:
            rows = words_among(values) if kind == "text" else first_rows(np.ones(self.rows), values)
            raise InputError(
                f"Column {name!r} held {before} in the controls but holds {kind} here, in "
                f"{rows}. Code it the same way in all cohorts."
            )
        if kind == "text" or (order if self.learning else name in self.learnt["levels"]):
            self._levels(name, values, order)
        return values
