"""Parsing a formula into its terms, and checking it, without evaluating anything.

The words are those of Chambers and Hastie (1992, Statistical Models in S, chapter 2). A formula is
a sum of terms, and a term is a product of factors: "age + sex:log(size)" has two terms and three
factors. A factor in this sense may be numeric.
"""

import ast
import functools
import math
from typing import TYPE_CHECKING, Any

from .._util import InputError, option
from .grammar import (
    ELEMENTWISE_FUNCTIONS,
    FUNCTION_OPTIONS,
    GRAMMAR_ADVICE,
    OPERATORS,
    OUTERMOST_FUNCTIONS,
    called_function,
    declares_levels,
    find_unmet_requirement,
    insert_aliases,
    is_offset,
    remove_aliases,
)
from .matrix import MAX_COLUMNS, too_many_columns

if TYPE_CHECKING:
    from formulaic.parser.types import ASTNode

_INTERCEPT = ["1"]


class ParsedFormula:
    """A formula that keeps to the grammar. Any other is refused on construction.

    Attributes:
        terms: Each term but the intercept, as a list of the keys of its factors.
        factors: Each factor's syntax tree, by its text. Both have aliases in place of the columns'
            names, and `label` gives the user's spelling.
    """

    def __init__(self, formula: str) -> None:
        from formulaic.errors import FormulaicError

        if not isinstance(formula, str) or not formula.strip():
            raise InputError(f"A formula is text such as 'age + sex', not {formula!r:.60}.")
        self.formula = formula
        text, self._column_names = insert_aliases(formula)
        try:
            self._check_powers(text)
            self._operations = _list_operations(text)
            _check_term_count(self._operations)
            self.terms = self._expand_terms(text)
            self.factors = {
                factor: ast.parse(factor, mode="eval").body
                for term in self.terms
                for factor in term
            }
            for node in self.factors.values():
                self._check_expression(node, is_outermost=True)
        except InputError:
            raise
        except SyntaxError as error:
            expression = self._restore_names((error.text or text).strip())
            raise self._error(f"{expression!r:.80} is not allowed. {GRAMMAR_ADVICE}") from error
        except (FormulaicError, ValueError, TypeError, RecursionError) as error:
            cause = self._restore_names(str(error).partition("\n")[0].rstrip("."))
            raise self._error(f"{cause}. {GRAMMAR_ADVICE}") from error
        if any(len(term) > 1 and any(map(is_offset, term)) for term in self.terms):
            raise self._error("an offset has no coefficient, so it cannot be in an interaction.")

    def label(self, node: ast.expr) -> str:
        """The text of an expression with the columns' own names. It names coefficients."""
        return self._restore_names(ast.unparse(node))

    @property
    def columns(self) -> list[str]:
        """The columns of the data that it names, in order."""
        names = [name for node in self.factors.values() for name in self.columns_in(node)]
        return list(dict.fromkeys(names))

    def columns_in(self, node: ast.AST) -> list[str]:
        if isinstance(node, ast.Name):
            return [self.label(node)]
        # A function's further arguments are options.
        children = node.args[:1] if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
        return [name for child in children for name in self.columns_in(child)]

    @functools.cached_property
    def columns_with_levels(self) -> set[str]:
        """The columns whose text, if they are text, is used as such and not as numbers.

        Those are a factor on their own or in C(), or are compared with something but a number.
        """
        nodes = []
        for factor in self.factors.values():
            nodes.append(factor.args[0] if declares_levels(factor) else factor)
            for node in ast.walk(factor):
                if isinstance(node, ast.Compare):
                    sides = [node.left, *node.comparators]
                    if not any(map(_is_number, sides)):
                        nodes += sides
        return {self.label(node) for node in nodes if isinstance(node, ast.Name)}

    @functools.cached_property
    def quantitative_columns(self) -> set[str]:
        """The columns whose size matters, if they are numbers: all but those only within C()."""
        factors = [node for node in self.factors.values() if not declares_levels(node)]
        return {name for node in factors for name in self.columns_in(node)}

    def options(self, call: ast.Call) -> dict[str, Any]:
        """A function's arguments after the first, which must be literals, by their names."""
        function = ast.unparse(call.func)
        allowed = FUNCTION_OPTIONS.get(function, ())
        arguments = dict(zip(allowed[:1], call.args[1:], strict=False))
        arguments |= {keyword.arg or "**": keyword.value for keyword in call.keywords}
        n_arguments = len(call.args) - 1 + len(call.keywords)
        if len(arguments) != n_arguments or not set(arguments) <= set(allowed):
            raise self._error(f"{function} takes one column and {', '.join(allowed) or 'no more'}.")
        options = {}
        for name, node in arguments.items():
            value = _read_literal(node)
            if name == "knots" and type(value) in (int, float):
                value = [value]
            if requirement := find_unmet_requirement(name, value):
                raise self._error(f"{name} in {function}() must be {requirement}.")
            options[name] = value
        return options

    def check_nothing_is_lost(self) -> None:
        """Refuse what the algebra of formulas would leave out in silence, such as age * age.

        A fit that was saved with such a formula still opens, so parsing does not ask this.
        """
        for operation in self._operations:
            symbol = operation.operator.symbol
            if symbol in ("+", "~"):
                continue
            sides = [_list_terms(side) for side in operation.args]
            if symbol == "-":
                self._check_subtraction(sides[0] if len(sides) == 2 else [], removed=sides[-1])
            elif symbol in ("**", "^"):
                self._check_crossing(sides[0], sides[0])
            else:
                if symbol == "in":
                    self._check_nesting()
                self._check_crossing(sides[0], sides[1])
                self._check_crossing(sides[1], sides[0])
        for node in self.factors.values():
            if isinstance(node, ast.Call) and called_function(node) == "ns":
                options = self.options(node)
                if "knots" in options and "df" in options:
                    implied_df = len(options["knots"]) + 1
                    if options["df"] != implied_df:
                        reason = f"those knots give ns() df={implied_df}. Leave out one of them."
                        raise self._error(reason)

    def _check_crossing(self, terms: list[set[str]], others: list[set[str]]) -> None:
        if len(terms) == 1 and any(terms[0] <= other for other in others):
            raise self._error(
                f"{self._name_term(terms[0])!r} is crossed with itself, which adds nothing. Write "
                "a power as I(age**2)."
            )

    def _check_nesting(self) -> None:
        """formulaic reads a %in% b as b + a:b, and R as a:b."""
        as_in_r = ParsedFormula(self.formula.replace("%in%", ":"))
        if set(map(frozenset, as_in_r.terms)) != set(map(frozenset, self.terms)):
            raise self._error("write a %in% b as a:b, or as b/a with the effect of b itself.")

    def _check_subtraction(self, present: list[set[str]], removed: list[set[str]]) -> None:
        for term in removed:
            name = self._name_term(term)
            if any(map(is_offset, term)):
                raise self._error(
                    f"'-' removes a term, so {name} would be left out. For the coefficient -1, put "
                    "the sign inside, as in + offset(-x)."
                )
            if term not in present:
                raise self._error(
                    f"'-' removes a term, but {name!r} is not among those before it. Write a "
                    "difference as I(a - b), and a name with a hyphen in back-quotes."
                )

    def _check_powers(self, text: str) -> None:
        """Outside I(), `age**2` crosses age with itself and would silently mean `age`."""
        from formulaic.parser.algos.tokenize import tokenize

        tokens = ["", *(token.token for token in tokenize(text)), ""]
        for before, token, after in zip(tokens, tokens[1:], tokens[2:], strict=False):
            if token in ("**", "^") and (before != ")" or after not in ("2", "3", "4")):
                raise self._error("write a power as I(age**2), or interactions as (a + b)**2.")

    def _expand_terms(self, text: str) -> list[list[str]]:
        from formulaic import Formula, SimpleFormula

        expanded = Formula(text)
        if not isinstance(expanded, SimpleFormula):
            raise self._error("give only the covariates, with no response and no '|'.")
        terms = [[factor.expr for factor in term.factors] for term in expanded]
        if _INTERCEPT not in terms:
            raise self._error("the family's parameter is the intercept; remove '0' or '- 1'.")
        return [term for term in terms if term != _INTERCEPT]

    def _check_expression(self, node: ast.expr, *, is_outermost: bool = False) -> None:
        """Refuse anything but columns, constants, and the grammar's operators and functions."""
        match node:
            case ast.Name():
                pass
            case ast.Constant(value=int() | float() | str()) if not is_outermost:
                pass
            case ast.BinOp(op=ast.BitXor()):
                raise self._error("write a power with **, as in I(age**2).")
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
                type(op) in OPERATORS
            ):
                self._check_expression(left)
                self._check_expression(right)
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                self._check_expression(operand)
            case ast.Call(args=[argument, *_]) if _is_allowed_call(node, is_outermost):
                self.options(node)
                self._check_expression(argument)
            case _:
                advice = _advise_on(called_function(node))
                raise self._error(f"{self.label(node)!r:.80} is not allowed. {advice}")

    def _name_term(self, term: set[str]) -> str:
        return self._restore_names(":".join(sorted(term)))

    def _restore_names(self, text: str) -> str:
        return remove_aliases(text, self._column_names)

    def _error(self, reason: str) -> InputError:
        return InputError(f"The formula {self.formula!r:.200} cannot be used: {reason}")


def _is_number(node: ast.expr) -> bool:
    if isinstance(node, ast.UnaryOp):
        return _is_number(node.operand)
    return isinstance(node, ast.Constant) and isinstance(node.value, int | float)


def _is_allowed_call(call: ast.Call, is_outermost: bool) -> bool:
    function = called_function(call)
    if function in OUTERMOST_FUNCTIONS:
        return is_outermost
    return function in ELEMENTWISE_FUNCTIONS or function in FUNCTION_OPTIONS


def _advise_on(function: str | None) -> str:
    """Say what to write in place of a special term of R's survival package, or of anything else."""
    match (function or "").split(".")[0]:
        case "strata":
            return "As a factor, it gives each stratum a hazard ratio against one baseline curve."
        case "cluster" | "frailty":
            return (
                f"Give the centres or studies as {option('study')}, which allows for the variation "
                "between them."
            )
        case "pspline":
            return "Use a spline of fixed size, such as ns(age, df=3)."
        case "tt":
            return (
                "For an effect that changes over time, put the covariate on a shape parameter too."
            )
        case _:
            return GRAMMAR_ADVICE


def _read_literal(node: ast.expr) -> object:
    """Return the value of a literal, with R's c(...) as a list, or None if it is no literal."""
    if isinstance(node, ast.Call) and called_function(node) == "c":
        node = ast.List(node.args)
    try:
        return ast.literal_eval(node)
    except ValueError:
        return None


def _list_operations(text: str) -> list["ASTNode"]:
    """Return a formula's operators, such as + and :, each after those within it."""
    from formulaic.parser import DefaultFormulaParser
    from formulaic.parser.types import ASTNode

    # A long sum is too deep for recursion.
    pending = [DefaultFormulaParser().get_ast(text)]
    outermost_first = []
    while pending:
        node = pending.pop()
        if isinstance(node, ASTNode):
            outermost_first.append(node)
            pending.extend(node.args)
    return outermost_first[::-1]


def _list_terms(node: "ASTNode") -> list[set[str]]:
    """Expand one side of an operator into its terms, each a set of factors."""
    return [{factor.expr for factor in term.factors} for term in node.to_terms()]


def _check_term_count(operations: list["ASTNode"]) -> None:
    """Count the terms before expanding them, as if none repeated: a * b * ... has 2ⁿ − 1."""
    counts: dict[int, int] = {}
    for operation in operations:
        sides = [counts.get(id(side), 1) for side in operation.args]
        match operation.operator.symbol:
            case ":":
                count = math.prod(sides)
            case "*":
                count = math.prod(sides) + sum(sides)
            case "**" | "^":
                highest_order = int(str(operation.args[1]))
                count = sum(math.comb(sides[0], order) for order in range(1, highest_order + 1))
            case "-":
                count = sides[0]
            case _:
                count = sum(sides)
        if count > MAX_COLUMNS + 1:  # the intercept is a term, and no column
            raise too_many_columns("the formula has more terms than that")
        counts[id(operation)] = count
