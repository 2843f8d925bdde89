"""One formula's covariates in two cohorts together, as balancing and imputation need them.

Unlike a fit, these favour neither cohort: levels and knots are learnt from the rows of both.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._util import InputError, match_rows
from .columns import Covariate, TableLike, count_rows, format_level, read_covariate
from .doubts import Doubt
from .evaluation import FormulaEvaluator
from .parsing import ParsedFormula

# The name of a main effect's column, such as "stage[T.II]".
_CONTRAST = re.compile(r"(?P<factor>.*?)\[T\.(?P<level>(?:(?!\]:).)*)\]")


class BalanceColumns(NamedTuple):
    """A formula's k columns in both cohorts, with a column for every level of a factor.

    Attributes:
        trial, controls: Matrices with a row for each patient, and k columns.
        baselines: By the column of each factor's first level, the columns of its other levels,
            which determine it.
    """

    names: tuple[str, ...]
    trial: np.ndarray
    controls: np.ndarray
    baselines: dict[str, list[str]]
    doubts: list[Doubt]


def stack_covariates(
    formula: str, tables: Mapping[str, TableLike], allow_missing: bool = False
) -> dict[str, Covariate]:
    """Read each column that the formula names, with one cohort's rows below the other's.

    `tables` has each cohort's table, by what messages call the cohort.
    """
    stacked = {}
    for name in ParsedFormula(formula).columns:
        parts = []
        for cohort, table in tables.items():
            try:
                with match_rows(table):
                    n_rows = count_rows(table)
                    parts.append(read_covariate(table, name, n_rows, allow_missing=allow_missing))
            except InputError as error:
                raise InputError(f"In the {cohort}: {error}") from None
        stacked[name] = _concatenate(name, parts)
    return stacked


def _concatenate(name: str, parts: list[Covariate]) -> Covariate:
    """Join a column's parts, coded as in the last that is text, or else as in the last."""
    text_parts = [part for part in parts if part.kind == "text"]
    template = (text_parts or parts)[-1]
    texts = []
    if template.kind == "text":
        texts = sorted({*template.values[~template.missing], *(template.codes or ())})
    parts = [part.convert_to(template.kind, texts, template.codes) for part in parts]
    kinds = sorted({part.kind for part in parts}, reverse=True)
    if len(kinds) > 1:
        raise InputError(
            f"Column {name!r} is {kinds[0]} in one cohort and {kinds[1]} in the other. Code it "
            "alike."
        )
    values = np.concatenate([part.values for part in parts])
    column = template._replace(values=values, from_file=False)
    if not template.levels:
        return column
    # Levels that only the other cohort has come after the declared ones.
    levels = dict.fromkeys([*template.levels, *values[~column.missing].tolist()])
    return column._replace(levels=list(levels))


def make_balance_columns(
    formula: str, trial: TableLike, controls: TableLike | None
) -> BalanceColumns:
    """Evaluate a formula on both cohorts. Without `controls`, their matrix has no rows."""
    tables = {"trial": trial} if controls is None else {"trial": trial, "controls": controls}
    evaluator = FormulaEvaluator.from_columns(formula, stack_covariates(formula, tables))
    if not evaluator.parsed.terms:
        raise InputError(
            f"The formula {formula!r} names no covariate, so there is none to compare."
        )
    with match_rows(*tables.values()):
        names, matrix = evaluator.make_matrix()
        doubts = evaluator.find_doubts()

    levels = evaluator.state["levels"]
    columns: dict[str, np.ndarray] = {}
    baselines: dict[str, list[str]] = {}
    for name, column in zip(names, matrix.T, strict=True):
        contrast = _CONTRAST.fullmatch(name)
        if contrast and contrast["factor"] in levels:
            factor = contrast["factor"]
            name = f"{factor}[{contrast['level']}]"
            baseline = f"{factor}[{format_level(levels[factor][0])}]"
            columns[baseline] = columns.get(baseline, 1.0) - column
            baselines.setdefault(baseline, []).append(name)
        columns[name] = column
    stacked = np.column_stack(list(columns.values()))
    n_trial = count_rows(trial)
    return BalanceColumns(
        names=tuple(columns),
        trial=stacked[:n_trial],
        controls=stacked[n_trial:],
        baselines=baselines,
        doubts=doubts,
    )
