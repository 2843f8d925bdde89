"""A checked formula evaluated on data, with no call to `eval`."""

import ast
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from .._base.rows import first_rows
from .columns import count_rows, read_column, require_finite
from .grammar import OPERATORS, PLAIN, WHOLE_FACTORS, Parsed

DAMAGED = "The stored covariate design is damaged. Fit the controls and save the fit again."


class Evaluation:
    """One pass of a formula over data, which fills `learnt` or follows it."""

    def __init__(self, formula: str, data: Any, learnt: dict[str, Any], *, learning: bool) -> None:
        self.parsed, self.data, self.rows = Parsed(formula), data, count_rows(data)
        self.learnt, self.learning = learnt, learning

    def matrix(self) -> tuple[tuple[str, ...], NDArray[np.float64]]:
        import pandas as pd
        from formulaic import Formula

        # formulaic sees only aliases and level numbers, none of the user's text.
        aliases = {factor: f"f{index}" for index, factor in enumerate(self.parsed.factors)}
        labels, values = {}, {}
        with np.errstate(all="ignore"):
            for factor, node in self.parsed.factors.items():
                alias, label = aliases[factor], self.parsed.label(node)
                values[alias], labels[alias] = self._factor(node), label
                for code, level in enumerate(self.learnt["levels"].get(label, ())):
                    shown = str(level).removesuffix(".0") if isinstance(level, float) else level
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

    def _factor(self, node: ast.expr) -> Any:
        import pandas as pd

        label = self.parsed.label(node)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "C":
            values = self._value(node.args[0])
            order = self.learnt["levels"].get(self.parsed.label(node.args[0]))
            self._levels(label, values, order, self.parsed.options(node).get("levels"))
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
                sides = self._value(left), self._value(right)
                if sides[0].dtype != sides[1].dtype:
                    raise InputError(f"{label!r} compares text with numbers. Check the quotes.")
                result = OPERATORS[type(op)](*sides)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                result = OPERATORS[type(op)](self._numbers(left), self._numbers(right))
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

    def _numbers(self, node: ast.expr, values: Any = None) -> NDArray[np.float64]:
        values = self._value(node) if values is None else values
        if values.dtype == object:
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
        if not state and not self.learning:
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
            result: Any = TRANSFORMS[name](values, **options, _state=state)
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
        values, order = read_column(self.data, name, self.rows)
        kind = "text" if values.dtype == object else "numbers"
        if (before := self.learnt["columns"].setdefault(name, kind)) != kind:
            raise InputError(
                f"Column {name!r} held {before} in the controls but holds {kind} here, in "
                f"{first_rows(np.ones(self.rows), values)}. Code it the same way in all cohorts."
            )
        if kind == "text" or (order if self.learning else name in self.learnt["levels"]):
            self._levels(name, values, order)
        return values
