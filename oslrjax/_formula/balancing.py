"""One formula's columns in two cohorts, with a column for every level of a factor."""

import re
from typing import Any

import numpy as np

from .._util import InputError, rows_of
from .columns import Covariate, count_rows, level_name, read_column
from .doubts import Doubt
from .evaluation import Evaluation
from .grammar import Parsed


def joined(
    formula: str, tables: dict[str, Any], allow_missing: bool = False
) -> dict[str, Covariate]:
    """The formula's columns with one cohort below the other, coded as in the last of them."""
    found = {}
    for name in Parsed(formula).columns:
        parts = []
        for cohort, table in tables.items():
            try:
                with rows_of(table):
                    parts.append(
                        read_column(table, name, count_rows(table), allow_missing=allow_missing)
                    )
            except InputError as error:
                raise InputError(f"In the {cohort}: {error}") from None
        model = max(reversed(parts), key=lambda own: own.kind == "text")
        texts = {*model.values, *(model.codes or ())} if model.kind == "text" else set()
        levels = sorted(texts - {None})
        parts = [own.like(model.kind, levels, model.codes) for own in parts]
        if len(kinds := sorted({own.kind for own in parts}, reverse=True)) > 1:
            raise InputError(
                f"Column {name!r} is {kinds[0]} in one cohort and {kinds[1]} in the other. Code it "
                "alike."
            )
        values = np.concatenate([own.values for own in parts])
        given = (x for x in values.tolist() if x is not None and x == x)
        order = model.order and list(dict.fromkeys([*model.order, *given]))
        found[name] = Covariate(values, order, model.kind, codes=model.codes, logical=model.logical)
    return found


def both_cohorts(
    formula: str, trial: Any, controls: Any
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray, dict[str, list[str]], list[Doubt]]:
    """The names, each cohort's rows, each factor's first level with its others, and any doubts."""
    tables = {"trial": trial} | ({} if controls is None else {"controls": controls})
    evaluation = Evaluation.of_columns(formula, joined(formula, tables))
    learnt = evaluation.learnt
    with rows_of(*tables.values()):
        names, matrix = evaluation.matrix()
        doubts = evaluation.doubts()
    columns: dict[str, np.ndarray] = {}
    derived: dict[str, list[str]] = {}
    for name, column in zip(names, matrix.T, strict=True):
        level = re.fullmatch(r"(.*?)\[T\.((?:(?!\]:).)*)\]", name)
        if level and level[1] in learnt["levels"]:
            first = level_name(learnt["levels"][level[1]][0])
            first, name = f"{level[1]}[{first}]", f"{level[1]}[{level[2]}]"
            columns[first] = columns.get(first, 1.0) - column
            derived[first] = [*derived.get(first, ()), name]
        columns[name] = column
    of_trial, of_controls = np.split(np.column_stack(list(columns.values())), [count_rows(trial)])
    return tuple(columns), of_trial, of_controls, derived, doubts
