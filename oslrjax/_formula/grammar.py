"""The expressions that a formula may hold, checked without evaluating any of them."""

import ast
import functools
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._base.errors import InputError

OPERATORS: dict[type, Any] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide,
    ast.Pow: np.power, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.Lt: np.less, ast.LtE: np.less_equal,
    ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip
PLAIN = {name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")}
PLAIN |= {"abs": np.abs} | {f"np.{name}": function for name, function in PLAIN.items()}
PLAIN |= {"np.abs": np.abs, "I": np.asarray, "offset": np.asarray}
# The options of each function that learns from the controls; the first may be positional.
_OPTIONS = {
    "center": (),
    "scale": (),
    "C": ("levels",),
    "factor": ("levels",),
    "poly": ("degree",),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound"),
    "cr": ("df", "knots", "lower_bound", "upper_bound"),
    "ns": ("df", "knots", "Boundary_knots"),
}
FACTORS = ("C", "factor")
WHOLE_FACTORS = (*FACTORS, "poly", "bs", "cr", "ns", "offset")
_MOST_DEGREES = 50
_GRAMMAR = (
    "Use column names (back-quoted if unusual), numbers, + - * / **, single comparisons and the "
    f"functions {', '.join(name for name in (*PLAIN, *_OPTIONS) if '.' not in name)}; a factor, a "
    "basis or an offset cannot be inside another expression. Compute anything else as a column "
    "of the data."
)


class Parsed:
    """The terms of a formula and the checked syntax tree of each factor. Nothing is evaluated."""

    def __init__(self, formula: str) -> None:
        from formulaic import Formula, SimpleFormula
        from formulaic.errors import FormulaicError

        if not isinstance(formula, str) or not formula.strip():
            raise InputError(f"A formula is text such as 'age + sex', not {formula!r:.60}.")
        self.formula = formula
        self.quoted = list(dict.fromkeys(re.findall(r"`([^`]+)`", formula)))
        text = re.sub(r"`([^`]+)`", lambda name: f"_quoted{self.quoted.index(name[1])}_", formula)
        # R's spellings that are no Python.
        text = re.sub(
            r"\bas\.factor\(", "factor(", text.replace("Boundary.knots", "Boundary_knots")
        )
        text = text.replace("splines::", "")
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
            if any(is_offset(x) for term in self.terms if len(term) > 1 for x in term):
                raise self._refusal(
                    "an offset has no coefficient, so it cannot be in an interaction."
                )
        except InputError:
            raise
        except (FormulaicError, SyntaxError, ValueError, TypeError, RecursionError) as error:
            cause = self.unquote(str(error).partition("\n")[0].rstrip("."))
            raise self._refusal(f"{cause}. {_GRAMMAR}") from error

    @property
    def columns(self) -> list[str]:
        """The data's columns that it names."""
        return list(dict.fromkeys(x for own in self.factors.values() for x in self.columns_in(own)))

    def columns_in(self, node: ast.AST) -> list[str]:
        if isinstance(node, ast.Name | ast.Attribute):
            return [self.label(node)]
        inner = node.args[:1] if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
        return [name for own in inner for name in self.columns_in(own)]

    @functools.cached_property
    def as_they_are(self) -> set[str]:
        """The columns that are a term on their own, in C(), or compared with text."""
        found = [self._bare(node) for node in self.factors.values()]
        for node in (node for factor in self.factors.values() for node in ast.walk(factor)):
            sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
            numeric = any(isinstance(getattr(x, "value", None), int | float) for x in sides)
            found += [] if numeric else sides
        return set(map(self.label, found))

    @functools.cached_property
    def calculated(self) -> set[str]:
        """The columns whose size matters, if they are numbers."""
        factors = (x for x in self.factors.values() if self._bare(x) is x)
        return {name for node in factors for name in self.columns_in(node)}

    def _bare(self, node: ast.expr) -> ast.expr:
        wrapped = isinstance(node, ast.Call) and ast.unparse(node.func) in FACTORS
        return node.args[0] if wrapped and isinstance(node, ast.Call) else node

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
                type(op) in OPERATORS
            ):
                self._check(left)
                self._check(right)
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                self._check(operand)
            case ast.Call(function, [argument, *_]) if (
                name := ast.unparse(function)
            ) in PLAIN | _OPTIONS and (outermost or name not in WHOLE_FACTORS):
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
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "c":
                node = ast.List(node.args)
            try:
                value = ast.literal_eval(node)
                listed = option == "knots" and type(value) in (int, float)
                value = options[option] = [value] if listed else value
            except ValueError:
                value = None
            if option in ("df", "degree"):
                valid = type(value) is int and 1 <= value <= _MOST_DEGREES
                expected = f"a whole number from 1 to {_MOST_DEGREES}"
            elif option == "levels":
                valid, expected = are_levels(value), "a list of distinct values"
            elif option.endswith("knots"):
                valid = are_levels(value) and not isinstance(value[0], str)
                valid, expected = valid and value == sorted(value), "a list of rising numbers"
                valid = valid and (option == "knots" or len(value) == 2)
            else:
                valid, expected = type(value) in (int, float), "a number"
            if not valid:
                raise self._refusal(f"{option} in {name}() must be {expected}.")
        return options


def is_offset(factor: str) -> bool:
    return factor.startswith("offset(")


def respelt(given: Any, names: Iterable[str]) -> dict[str, Any]:
    """With keys such as "I(age**2)" in the spelling of `names`, which has "I(age ** 2)"."""

    def squeezed(name: Any) -> str:
        return re.sub(r"[\s`]", "", str(name)).replace('"', "'").replace("as.factor(", "factor(")

    ours = list(names)
    found = {}
    for key, value in given.items():
        alike = [name for name in ours if squeezed(name) == squeezed(key)]
        alike = alike or [x for x in ours if squeezed(x).casefold() == squeezed(key).casefold()]
        free = len(alike) == 1 and alike[0] not in given and alike[0] not in found
        found[alike[0] if free else key] = value
    return found


def are_levels(levels: Any) -> bool:
    kinds = set(map(type, levels)) if isinstance(levels, list) else set()
    return (
        bool(kinds)
        and kinds <= ({str} if str in kinds else {int, float})
        and (len(set(levels)) == len(levels))
    )
