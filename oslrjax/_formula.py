"""Covariate formulas that can be stored as JSON and loaded without running code.

formulaic parses a formula, codes its contrasts and supplies the transforms. It would pass the
expressions to `eval`, so they are checked against a small grammar and interpreted here instead.
"""

import ast
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from oslrjax._errors import InputError, first_rows

_OPERATORS: dict[type, Any] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Lt: np.less, ast.LtE: np.less_equal,
    ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip
_PLAIN = {name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")}
_PLAIN |= {"abs": np.abs} | {f"np.{name}": function for name, function in _PLAIN.items()}
_PLAIN |= {"np.abs": np.abs, "I": np.asarray}
# The options of each function that learns from the controls; the first may be positional.
_OPTIONS = {
    "center": (),
    "scale": (),
    "C": ("levels",),
    "poly": ("degree",),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "lower_bound", "upper_bound"),
}
_WHOLE_FACTORS = ("C", "poly", "bs", "cr")
_MOST_DEGREES = 50
_GRAMMAR = (
    "Use column names (back-quoted if unusual), numbers, + - * / **, single comparisons and the "
    f"functions {', '.join(name for name in (*_PLAIN, *_OPTIONS) if '.' not in name)}; C, poly, bs "
    "and cr cannot be inside another expression. Compute anything else as a column of the data."
)
_DAMAGED = "The stored covariate design is damaged. Fit the controls and save the fit again."


@dataclass(frozen=True)
class Design:
    """A formula with the levels and transforms that it learnt from the controls.

    There is no intercept column: the family's own parameter is the intercept, so factors get
    treatment contrasts against their first level.
    """

    formula: str
    names: tuple[str, ...]
    _learnt: str = field(repr=False)  # JSON text: immutable, hashable and exactly what is saved

    @classmethod
    def learn(cls, formula: str, data: Any) -> "Design":
        """Learn from a pandas or polars DataFrame, or a dict of columns."""
        learnt: dict[str, Any] = {"columns": {}, "levels": {}, "transforms": {}}
        names, matrix = _Evaluation(formula, data, learnt, learning=True).matrix()
        _require_full_rank(names, matrix)
        return cls(formula, names, json.dumps(learnt, sort_keys=True))

    def matrix(self, data: Any) -> NDArray[np.float64]:
        """One row for each row of `data` and one column for each of `names`."""
        evaluation = _Evaluation(self.formula, data, json.loads(self._learnt), learning=False)
        names, matrix = evaluation.matrix()
        # A gap in what was stored would have been filled from the new data.
        if names != self.names or evaluation.learnt != json.loads(self._learnt):
            raise InputError(_DAMAGED)
        return matrix

    def to_json(self) -> dict[str, Any]:
        return {"formula": self.formula, "names": list(self.names), **json.loads(self._learnt)}

    @classmethod
    def from_json(cls, stored: Any) -> "Design":
        try:
            formula, names = stored["formula"], stored["names"]
            learnt = {part: stored[part] for part in ("columns", "levels", "transforms")}
            text = json.dumps(learnt, sort_keys=True, allow_nan=False)
            sound = (
                isinstance(names, list)
                and all(isinstance(name, str) for name in names)
                and all(kind in ("numbers", "text") for kind in learnt["columns"].values())
                and all(_are_levels(levels) for levels in learnt["levels"].values())
                and all(isinstance(state, dict) for state in learnt["transforms"].values())
            )
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(_DAMAGED) from error
        if not sound:
            raise InputError(_DAMAGED)
        _Parsed(formula)
        return cls(formula, tuple(names), text)


class _Parsed:
    """The terms of a formula and the checked syntax tree of each factor. Nothing is evaluated."""

    def __init__(self, formula: str) -> None:
        from formulaic import Formula, SimpleFormula
        from formulaic.errors import FormulaicError

        if not isinstance(formula, str) or not formula.strip():
            raise InputError(f"A formula is text such as 'age + sex', not {formula!r:.60}.")
        self.formula = formula
        self.quoted = list(dict.fromkeys(re.findall(r"`([^`]+)`", formula)))
        text = re.sub(r"`([^`]+)`", lambda name: f"_quoted{self.quoted.index(name[1])}_", formula)
        try:
            self._check_powers(text)
            parsed = Formula(text)
            if not isinstance(parsed, SimpleFormula):
                raise self._refusal("give only the covariates, with no response and no '|'.")
            terms = [[factor.expr for factor in term.factors] for term in parsed]
            if ["1"] not in terms:
                raise self._refusal("the family's parameter is the intercept; remove '0' or '- 1'.")
            self.terms = [term for term in terms if term != ["1"]]
            self.factors = {
                factor: ast.parse(factor, mode="eval").body
                for term in self.terms
                for factor in term
            }
            for node in self.factors.values():
                self._check(node, outermost=True)
        except InputError:
            raise
        except (FormulaicError, SyntaxError, ValueError, TypeError, RecursionError) as error:
            cause = self.unquote(str(error).partition("\n")[0].rstrip("."))
            raise self._refusal(f"{cause}. {_GRAMMAR}") from error

    def unquote(self, text: str) -> str:
        for index, name in enumerate(self.quoted):
            text = text.replace(f"_quoted{index}_", name)
        return text

    def label(self, node: ast.expr) -> str:
        return self.unquote(ast.unparse(node))

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"The formula {self.formula!r:.200} cannot be used: {reason}")

    def _check_powers(self, text: str) -> None:
        """Outside I(), `age**2` crosses age with itself and would silently mean `age`."""
        from formulaic.parser.algos.tokenize import tokenize

        tokens = ["", *(token.token for token in tokenize(text)), ""]
        for before, token, after in zip(tokens, tokens[1:], tokens[2:], strict=False):
            if token in ("**", "^") and (before != ")" or after not in ("2", "3", "4")):
                raise self._refusal("write a power as I(age**2), or interactions as (a + b)**2.")

    def _check(self, node: ast.expr, outermost: bool = False) -> None:
        match node:
            case ast.Name() | ast.Attribute() if re.fullmatch(r"[\w.]+", ast.unparse(node)):
                return  # R's ph.ecog is looked up as a column, never as an attribute
            case ast.Constant(value=int() | float() | str()) if not outermost:
                return
            case ast.BinOp(op=ast.BitXor()):
                raise self._refusal("write a power with **, as in I(age**2).")
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in _OPERATORS
            ):
                self._check(left)
                self._check(right)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                self._check(operand)
            case ast.Call(function, [argument, *_]) if (
                name := ast.unparse(function)
            ) in _PLAIN | _OPTIONS and (outermost or name not in _WHOLE_FACTORS):
                self.options(node)
                self._check(argument)
            case _:
                raise self._refusal(f"{self.label(node)!r:.80} is not allowed. {_GRAMMAR}")

    def options(self, call: ast.Call) -> dict[str, Any]:
        """The arguments after the first, which must be literals."""
        name = ast.unparse(call.func)
        allowed = _OPTIONS.get(name, ())
        given = dict(zip(allowed[:1], call.args[1:], strict=False))
        given |= {keyword.arg or "**": keyword.value for keyword in call.keywords}
        if len(given) != len(call.args) + len(call.keywords) - 1 or set(given) - set(allowed):
            raise self._refusal(f"{name} takes one column and {', '.join(allowed) or 'no more'}.")
        options = {}
        for option, node in given.items():
            try:
                value = options[option] = ast.literal_eval(node)
            except ValueError:
                value = None
            if option in ("df", "degree"):
                valid = type(value) is int and 1 <= value <= _MOST_DEGREES
                expected = f"a whole number from 1 to {_MOST_DEGREES}"
            elif option == "levels":
                valid, expected = _are_levels(value), "a list of distinct values"
            elif option == "knots":
                valid = _are_levels(value) and not isinstance(value[0], str)
                valid, expected = valid and value == sorted(value), "a list of rising numbers"
            else:
                valid, expected = type(value) in (int, float), "a number"
            if not valid:
                raise self._refusal(f"{option} in {name}() must be {expected}.")
        return options


class _Evaluation:
    """One pass of a formula over data, which fills `learnt` or follows it."""

    def __init__(self, formula: str, data: Any, learnt: dict[str, Any], *, learning: bool) -> None:
        self.parsed, self.data, self.rows = _Parsed(formula), data, _count_rows(data)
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
            _require_finite(name, column)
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
            raise InputError(_DAMAGED)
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
                result = _OPERATORS[type(op)](*sides)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                result = _OPERATORS[type(op)](self._numbers(left), self._numbers(right))
            case ast.UnaryOp(op, operand):
                result = _OPERATORS[type(op)](self._numbers(operand))
            case ast.Call(function, [argument]) if ast.unparse(function) in _PLAIN:
                result = _PLAIN[ast.unparse(function)](self._numbers(argument))
            case ast.Call():
                result = self._transform(node, label)
                if isinstance(result, dict):
                    return result
            case _:
                return self._column(label)
        return _require_finite(label, np.asarray(result, dtype=np.float64))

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
            raise InputError(_DAMAGED)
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
            advice = "Change its options." if self.learning else _DAMAGED
            raise InputError(f"{label!r} cannot be computed: {error} {advice}") from error
        for key, value in state.items():  # poly keeps its sequences as dicts
            listed = [value[k] for k in sorted(value)] if isinstance(value, dict) else value
            state[key] = np.asarray(listed).tolist()
        if name == "poly":
            return dict(enumerate(np.asarray(result).T, start=1))
        return dict(result) if name in _WHOLE_FACTORS else result

    def _column(self, name: str) -> NDArray:
        values, order = _read_column(self.data, name, self.rows)
        kind = "text" if values.dtype == object else "numbers"
        if (before := self.learnt["columns"].setdefault(name, kind)) != kind:
            raise InputError(
                f"Column {name!r} held {before} in the controls but holds {kind} here, in "
                f"{first_rows(np.ones(self.rows), values)}. Code it the same way in all cohorts."
            )
        if kind == "text" or (order if self.learning else name in self.learnt["levels"]):
            self._levels(name, values, order)
        return values


def _are_levels(levels: Any) -> bool:
    kinds = set(map(type, levels)) if isinstance(levels, list) else set()
    return (
        bool(kinds)
        and kinds <= ({str} if str in kinds else {int, float})
        and (len(set(levels)) == len(levels))
    )


def _count_rows(data: Any) -> int:
    if isinstance(data, Mapping):
        sized = {name: column for name, column in data.items() if not _is_scalar(column)}
        lengths = {name: len(column) for name, column in sized.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"The columns differ in length: {lengths}. Give one value a patient.")
        rows = max(lengths.values(), default=1)
    elif hasattr(data, "columns") and hasattr(data, "__len__"):
        rows = len(data)
    else:
        raise InputError(
            f"Give covariates as a DataFrame or a dict of columns, not as {type(data).__name__}."
        )
    if rows == 0:
        raise InputError("The covariates have no rows. Give one row for each patient.")
    return rows


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0


def _read_column(data: Any, name: str, rows: int) -> tuple[NDArray, list[Any] | None]:
    """A complete column as float64 or as text objects, and the order of its levels if declared."""
    import pandas as pd

    present = list(data if isinstance(data, Mapping) else data.columns)
    if present.count(name) != 1:
        raise InputError(
            f"The formula needs one column {name!r}, but the data have {present.count(name)}. "
            f"Their columns are {present!r:.300}. Correct the formula or rename the column."
        )
    column = data[name]
    if _is_scalar(column):
        column = [np.asarray(column).item()] * rows
    elif hasattr(column, "to_pandas"):  # polars: only an Enum declares an order
        column = column.to_pandas() if column.dtype.__class__.__name__ == "Enum" else list(column)
    if getattr(column, "ndim", 1) != 1 or isinstance(column, Mapping | set):
        raise InputError(f"Column {name!r} must be a flat sequence with one value a patient.")
    series = pd.Series(column)
    order = series.cat.categories.tolist() if series.dtype == "category" else None
    if order is not None:
        series = series.astype(object)
    kind = pd.api.types.infer_dtype(series)
    missing = series.isna().to_numpy()
    if kind == "string":
        missing = missing | (series.fillna("").str.strip() == "").to_numpy(bool)
    if missing.any():
        raise InputError(
            f"Column {name!r} is missing in {first_rows(missing)}. No row is dropped for you: "
            "impute the values, or remove those patients or this covariate."
        )
    if kind == "string":
        return np.array([str(value) for value in series], dtype=object), order
    if kind not in ("floating", "integer", "mixed-integer-float", "boolean", "decimal"):
        odd = [not isinstance(value, int | float) for value in series]
        raise InputError(
            f"Column {name!r} must be all numbers or all text: see "
            f"{first_rows(odd, series.astype(object))}. Convert it to one or the other."
        )
    return _require_finite(name, series.to_numpy(np.float64)), order


def _require_finite(label: str, values: NDArray[np.float64]) -> NDArray[np.float64]:
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"{label!r} is not finite in {first_rows(bad, values)}. Correct the values, or use a "
            "transform that is defined for all of them."
        )
    return values


def _require_full_rank(names: tuple[str, ...], matrix: NDArray[np.float64]) -> None:
    for name, column in zip(names, matrix.T, strict=True):
        if np.ptp(column) <= 1e-12 * np.abs(column).max():
            raise InputError(
                f"{name!r} is constant in the controls ({column[0]:g} in every row), so its "
                "effect cannot be estimated. Remove it from the formula, or merge levels."
            )
    # Centred and scaled, so that the verdict depends on no column's unit or origin.
    centred = matrix - matrix.mean(axis=0)
    centred /= np.abs(centred).max(axis=0)
    triangle = np.asarray(np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r"))
    for index, name in enumerate(names):
        if index >= len(matrix) - 1 or abs(triangle[index, index]) < 1e-7:
            weights = np.linalg.solve(triangle[:index, :index], triangle[:index, index])
            others = ", ".join(repr(names[other]) for other in np.flatnonzero(abs(weights) > 1e-6))
            raise InputError(
                f"{name!r} is collinear with {others} in the controls, so their effects cannot "
                "be told apart. Remove one of them from the formula."
            )
