"""A checked formula evaluated on data, with no call to `eval`."""

import ast
import re
from datetime import time
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.date_text import only_reading
from .._base.errors import InputError
from .._base.rows import FROM_FILE, first_rows
from .columns import (
    Covariate,
    as_numbers,
    count_rows,
    days_since_1970,
    folded,
    level_name,
    read_column,
    require_finite,
)
from .doubts import doubt_numbers, doubt_text
from .grammar import FACTORS, OPERATORS, PLAIN, WHOLE_FACTORS, Parsed
from .natural import natural_spline

DAMAGED = "The stored covariate design is damaged. Fit the controls and save the fit again."


class Evaluation:
    """One pass of a formula over data, which fills `learnt` or follows it."""

    def __init__(self, formula: str, data: Any, learnt: dict[str, Any], *, learning: bool) -> None:
        self.parsed, self.data, self.rows = Parsed(formula), data, count_rows(data)
        self.learnt, self.learning = learnt, learning
        # Those that were read, or that the caller put in their place.
        self.columns: dict[str, Covariate] = {}

    @classmethod
    def of_columns(cls, formula: str, columns: dict[str, Covariate]) -> "Evaluation":
        """To learn from columns that were already read."""
        learnt: dict[str, Any] = {"columns": {}, "levels": {}, "transforms": {}}
        own = cls(formula, {name: x.values for name, x in columns.items()}, learnt, learning=True)
        own.columns = dict(columns)
        return own

    def doubt_levels(self) -> None:
        for name in map(self.parsed.label, self.parsed.factors.values()):
            if (own := self.columns.get(name)) and own.kind == "text" and own.order is None:
                doubt_text(name, own.values)

    def doubt_values(self, data: Any) -> None:
        checked = set(map(folded, getattr(data, "attrs", {}).get(FROM_FILE, ())))
        for name, own in self.columns.items():
            numeric = own.kind == "numbers" and name not in self.learnt["levels"]
            if numeric and name in self.parsed.calculated and folded(name) not in checked:
                doubt_numbers(name, own.values)

    def matrix(self) -> tuple[tuple[str, ...], NDArray[np.float64]]:
        import pandas as pd
        from formulaic import Formula

        # formulaic sees only aliases and level numbers, none of the user's text.
        aliases = {factor: f"f{index}" for index, factor in enumerate(self.parsed.factors)}
        labels, values = {}, {}
        with np.errstate(all="ignore"):
            for factor, node in self.parsed.factors.items():
                alias, label = aliases[factor], self.parsed.label(node)
                values[alias], labels[alias] = self.factor(node), label
                for code, level in enumerate(self.learnt["levels"].get(label, ())):
                    shown = level_name(level)
                    labels[f"{alias}[{code}]"] = f"{label}[{shown}]"
                    labels[f"{alias}[T.{code}]"] = f"{label}[T.{shown}]"
                if isinstance(values[alias], dict):
                    labels |= {f"{alias}[{key}]": f"{label}[{key}]" for key in values[alias]}
            terms = [":".join(aliases[factor] for factor in term) for term in self.parsed.terms]
            table = Formula(" + ".join(["1", *terms])).get_model_matrix(
                pd.DataFrame(index=range(self.rows)), context=values, na_action="ignore"
            )
        names = [":".join(labels[part] for part in name.split(":")) for name in table.columns[1:]]
        matrix = np.array(table.to_numpy(np.float64)[:, 1:], order="C")
        for name, column in zip(names, matrix.T, strict=True):
            require_finite(name, column)
        return tuple(names), matrix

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
                    if numbers is None or isinstance((left, right)[side], ast.Constant):
                        raise InputError(f"{label!r} compares text with numbers. Check the quotes.")
                    sides[side] = numbers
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
                f"{first_rows(np.ones(self.rows), values)}. Convert it, or use it as a factor."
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
            raise InputError(
                f"Column {name!r} held {before} in the controls but holds {kind} here, in "
                f"{first_rows(np.ones(self.rows), values)}. Code it the same way in all cohorts."
            )
        if kind == "text" or (order if self.learning else name in self.learnt["levels"]):
            self._levels(name, values, order)
        return values
