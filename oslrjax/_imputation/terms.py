"""A formula's columns for patients who take each covariate from a donor's row.

The sampler weighs many candidate donors for every patient in every sweep, so a term of one
covariate is evaluated once and then looked up. Only a term of several is evaluated again.
"""

import ast
import functools
from collections.abc import Callable, Mapping

import numpy as np

from .._formula import (
    ELEMENTWISE_FUNCTIONS,
    OPERATORS,
    Covariate,
    Doubt,
    FormulaEvaluator,
    ParsedFormula,
    texts_to_numbers,
)
from .._util import InputError
from .covariate_model import Scores, make_scores

# By covariate, the row from which each patient's value comes.
Donors = Mapping[str, np.ndarray]


class Terms:
    """Every level has a column, so these span the fit's columns however it codes contrasts.

    An offset is a column like any other. The fit may add it to the log hazard or to the log time,
    and a coefficient of its own covers both.
    """

    def __init__(self, formula: str, columns: Mapping[str, Covariate], donors: Donors) -> None:
        """Knots and levels are learnt with `donors`, in which an observed value is its own."""
        self.is_missing = {name: column.missing for name, column in columns.items()}
        # A fit needs every level of a factor in its controls, but a trial alone may lack some.
        learn = functools.partial(FormulaEvaluator.from_columns, formula, any_levels=True)
        self.evaluator = learn(_take_donors(columns, donors))
        try:
            self.evaluator.make_matrix()
        except InputError:
            # If it can, this names the rows that hold a bad value, and not those that took it.
            learn(_fill_with_medians(columns, self.is_missing)).make_matrix()
            raise
        self.parsed = self.evaluator.parsed
        # As the formula has read them: figures that were stored as text are numbers here.
        self.filled = dict(self.evaluator.columns)
        # The covariates that each factor of the formula uses.
        self.uses = {
            factor: list(dict.fromkeys(self.parsed.columns_in(node)))
            for factor, node in self.parsed.factors.items()
        }
        # A function of one covariate is looked up in the donor's row.
        self.tables = {
            factor: self.evaluator.evaluate_factor(factor).to_columns()
            for factor, names in self.uses.items()
            if len(names) == 1
        }

    def find_doubts(self) -> list[Doubt]:
        """Of observed values, such as 9999, that would otherwise be imputed too."""
        observed = _fill_with_medians(self.filled, self.is_missing)
        return self.evaluator.with_columns(observed).find_doubts()

    def is_factor(self, name: str) -> bool:
        """Whether the covariate is a set of levels, and not a quantity."""
        column = self.filled[name]
        is_quantity = name in self.parsed.quantitative_columns
        return column.kind == "text" or bool(column.levels) or not is_quantity

    def scores(self, name: str, rows: np.ndarray) -> Scores:
        """Among those of these rows that have a value, as a table to look donors up in."""
        observed = rows[~self.is_missing[name][rows]]
        scores = make_scores(self.filled[name].values[observed], self.is_factor(name))
        table = np.zeros((len(self.is_missing[name]), len(scores.scales)))
        table[observed] = scores.columns
        return Scores(table, scores.scales)

    def involves(self, term: list[str], names: list[str]) -> bool:
        return any(name in self.uses[factor] for factor in term for name in names)

    def matrix(self, terms: list[list[str]], donors: Donors) -> np.ndarray:
        """The columns of these terms, each of which is the product of its factors."""
        rows = len(next(iter(donors.values())))
        blocks = {factor: self._evaluate(factor, donors) for term in terms for factor in term}
        products = [functools.reduce(_cross, map(blocks.__getitem__, term)) for term in terms]
        return np.hstack([np.empty((rows, 0)), *products])

    def are_defined(self, donors: Donors) -> np.ndarray:
        if len(self.tables) == len(self.uses):
            return np.ones(len(next(iter(donors.values()))), bool)
        return are_defined(self.parsed, self.filled, donors, self.evaluator.state["transforms"])

    def _evaluate(self, factor: str, donors: Donors) -> np.ndarray:
        names = self.uses[factor]
        if factor in self.tables:
            return self.tables[factor][donors[names[0]]]
        columns = _take_donors(self.filled, {name: donors[name] for name in names})
        return self.evaluator.with_columns(columns).evaluate_factor(factor).to_columns()


def are_defined(
    parsed: ParsedFormula,
    columns: Mapping[str, Covariate],
    donors: Donors,
    transforms: Mapping[str, Mapping[str, float]],
) -> np.ndarray:
    """Whether the functions of several covariates, such as log(a − b), have a value in each row.

    A function of one always has, since it has in the donor's row.
    """
    defined = np.ones(len(next(iter(donors.values()))), bool)

    def calculate(node: ast.expr) -> np.ndarray | float | None:
        """None unless it is arithmetic on numbers."""
        function: Callable[..., np.ndarray] | None
        match node:
            case ast.Constant(value=int(number) | float(number)):
                return number
            case ast.Name() | ast.Attribute():
                column = columns[parsed.label(node)]
                values = column.values[donors[parsed.label(node)]]
                return texts_to_numbers(values, column.codes) if column.kind == "text" else values
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                function, arguments = OPERATORS[type(op)], [calculate(left), calculate(right)]
            case ast.UnaryOp(op, operand):
                function, arguments = OPERATORS[type(op)], [calculate(operand)]
            case ast.Call(name, [argument, *_]):
                function = ELEMENTWISE_FUNCTIONS.get(ast.unparse(name))
                arguments = [calculate(argument)]
                if ast.unparse(name) == "bs" and (inner := arguments[0]) is not None:
                    bounds = {**transforms.get(parsed.label(node), {}), **parsed.options(node)}
                    defined[inner < bounds.get("lower_bound", -np.inf)] = False
                    defined[inner > bounds.get("upper_bound", np.inf)] = False
            case _:
                return None
        if function is None or any(argument is None for argument in arguments):
            return None
        values = 1.0 * function(*arguments)
        np.logical_and(defined, np.isfinite(values), out=defined)
        return values

    with np.errstate(all="ignore"):
        for node in parsed.factors.values():
            if len(set(parsed.columns_in(node))) > 1:
                calculate(node)
    return defined


class Whitening:
    """Uncorrelated columns with SD 1 and the same span, so that a prior depends on no coding."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.mean, spread = matrix.mean(axis=0), matrix.std(axis=0)
        spread = np.where(spread > 1e-12 * np.abs(self.mean), spread, np.inf)
        standard = (matrix - self.mean) / spread
        variances, directions = np.linalg.eigh(standard.T @ standard / len(matrix))
        kept = variances > 1e-10
        self.rotation = directions[:, kept] / np.sqrt(variances[kept]) / spread[:, None]

    def __call__(self, matrix: np.ndarray) -> np.ndarray:
        return (matrix - self.mean) @ self.rotation


def _take_donors(columns: Mapping[str, Covariate], donors: Donors) -> dict[str, Covariate]:
    return {
        name: columns[name]._replace(values=columns[name].values[rows])
        for name, rows in donors.items()
    }


def _fill_with_medians(
    columns: Mapping[str, Covariate], is_missing: Mapping[str, np.ndarray]
) -> dict[str, Covariate]:
    filled = {}
    for name, column in columns.items():
        values, observed = column.values.copy(), np.sort(column.values[~is_missing[name]])
        values[is_missing[name]] = observed[len(observed) // 2]
        filled[name] = column._replace(values=values)
    return filled


def _cross(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Every column of one times every column of the other."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
