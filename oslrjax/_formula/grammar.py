"""The expressions that a formula may hold, checked without evaluating any of them."""

import ast
import functools
from typing import Any

import numpy as np

from .._util import InputError
from .size import MAX_COLUMNS, check_term_count, operations
from .spelling import with_aliases, without_aliases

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
    "Use column names (back-quoted if unusual), arithmetic and single comparisons within I(), and "
    f"the functions {', '.join(name for name in (*PLAIN, *_OPTIONS) if '.' not in name)}; a "
    "factor, a basis or an offset cannot be inside another expression. Compute anything else as a "
    "column of the data."
)
_AS_STUDY = "Give the centres or studies as study=, which allows for the variation between them."
# What to write for the special terms of R's survival package.
_SPECIALS = {
    "strata": "As a factor, it gives each stratum a hazard ratio against one baseline curve.",
    "cluster": _AS_STUDY,
    "frailty": _AS_STUDY,
    "pspline": "Use a spline of fixed size, such as ns(age, df=3).",
    "tt": "For an effect that changes over time, put the covariate on a shape parameter too.",
}


class Parsed:
    """The terms of a formula and the checked syntax tree of each factor. Nothing is evaluated."""

    def __init__(self, formula: str) -> None:
        from formulaic import Formula, SimpleFormula
        from formulaic.errors import FormulaicError
        from formulaic.parser import DefaultFormulaParser

        if not isinstance(formula, str) or not formula.strip():
            raise InputError(f"A formula is text such as 'age + sex', not {formula!r:.60}.")
        self.formula = formula
        text, self._names = with_aliases(formula)
        try:
            self._check_powers(text)
            self._tree: Any = DefaultFormulaParser().get_ast(text)
            check_term_count(self._tree)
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
        except SyntaxError as error:
            expression = self.unquote((error.text or text).strip())
            raise self._refusal(f"{expression!r:.80} is not allowed. {_GRAMMAR}") from error
        except (FormulaicError, ValueError, TypeError, RecursionError) as error:
            cause = self.unquote(str(error).partition("\n")[0].rstrip("."))
            raise self._refusal(f"{cause}. {_GRAMMAR}") from error

    def check_nothing_is_lost(self) -> None:
        """Refuse what the algebra of formulas would leave out in silence.

        A fit that was saved with such a formula still opens, so parsing does not ask this.
        """
        for node in operations(self._tree):
            symbol = node.operator.symbol
            if symbol in ("+", "~"):
                continue
            sides = [
                [{x.expr for x in term.factors} for term in side.to_terms()] for side in node.args
            ]
            if symbol == "-":
                self._check_subtraction(sides[0] if len(sides) == 2 else [], sides[-1])
                continue
            if symbol == "in":
                self._check_nesting()
            crossed = [sides[:1] * 2] if symbol in ("**", "^") else [sides, sides[::-1]]
            for single, others in crossed:
                if len(single) == 1 and any(single[0] <= term for term in others):
                    name = self.unquote(":".join(sorted(single[0])))
                    raise self._refusal(
                        f"{name!r} is crossed with itself, which adds nothing. Write a power as "
                        "I(age**2)."
                    )
        for node in self.factors.values():
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "ns":
                options = self.options(node)
                implied = len(options.get("knots", ())) + 1
                if "knots" in options and options.get("df", implied) != implied:
                    raise self._refusal(
                        f"those knots give ns() df={implied}. Leave out one of them."
                    )

    def _check_nesting(self) -> None:
        """formulaic reads a %in% b as b + a:b, and R as a:b."""
        as_in_r = Parsed(self.formula.replace("%in%", ":"))
        if set(map(frozenset, as_in_r.terms)) != set(map(frozenset, self.terms)):
            raise self._refusal("write a %in% b as a:b, or as b/a with the effect of b itself.")

    def _check_subtraction(self, present: list[set[str]], removed: list[set[str]]) -> None:
        for term in removed:
            name = self.unquote(":".join(sorted(term)))
            if any(map(is_offset, term)):
                raise self._refusal(
                    f"'-' removes a term, so {name} would be left out. For the coefficient -1, put "
                    "the sign inside, as in + offset(-x)."
                )
            if term not in present:
                raise self._refusal(
                    f"'-' removes a term, but {name!r} is not among those before it. Write a "
                    "difference as I(a - b), and a name with a hyphen in back-quotes."
                )

    @property
    def columns(self) -> list[str]:
        """The data's columns that it names."""
        return list(dict.fromkeys(x for own in self.factors.values() for x in self.columns_in(own)))

    def columns_in(self, node: ast.AST) -> list[str]:
        if isinstance(node, ast.Name):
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
        return without_aliases(text, self._names)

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
            case ast.Name():
                return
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
            case ast.Call(function) if advice := _SPECIALS.get(ast.unparse(function).split(".")[0]):
                raise self._refusal(f"{self.label(node)!r:.80} is not allowed. {advice}")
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
                valid, expected = (
                    valid and value == sorted(value),
                    f"a list of rising numbers, fewer than {MAX_COLUMNS}",
                )
                valid = valid and (
                    len(value) < MAX_COLUMNS if option == "knots" else len(value) == 2
                )
            else:
                valid, expected = type(value) in (int, float), "a number"
            if not valid:
                raise self._refusal(f"{option} in {name}() must be {expected}.")
        return options


def is_offset(factor: str) -> bool:
    return factor.startswith("offset(")


def are_levels(levels: Any) -> bool:
    kinds = set(map(type, levels)) if isinstance(levels, list) else set()
    return (
        bool(kinds)
        and kinds <= ({str} if str in kinds else {int, float})
        and (len(set(levels)) == len(levels))
    )
