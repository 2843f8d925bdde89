"""One formula's columns in two cohorts, with a column for every level of a factor."""

import re
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.rows import rows_of
from .columns import count_rows, read_column
from .evaluation import Evaluation
from .grammar import Parsed


def both_cohorts(
    formula: str, trial: Any, controls: Any
) -> tuple[tuple[str, ...], np.ndarray, np.ndarray, dict[str, list[str]]]:
    """The names, each cohort's rows, and each factor's first level with the factor's others."""
    import pandas as pd

    tables = {"trial": trial} | ({} if controls is None else {"controls": controls})
    joined = {}
    for name in Parsed(formula).columns:
        parts = []
        for cohort, table in tables.items():
            try:
                with rows_of(table):
                    parts.append(read_column(table, name, count_rows(table)))
            except InputError as error:
                raise InputError(f"In the {cohort}: {error}") from None
        if len({values.dtype for values, _ in parts}) > 1:
            raise InputError(
                f"Column {name!r} is text in one cohort and numbers in the other. Code it alike."
            )
        joined[name] = values = np.concatenate([values for values, _ in parts])
        if order := parts[-1][1]:
            joined[name] = pd.Categorical(values, list(dict.fromkeys([*order, *values])))
    learnt: dict[str, Any] = {"columns": {}, "levels": {}, "transforms": {}}
    with rows_of(*tables.values()):
        names, matrix = Evaluation(formula, joined, learnt, learning=True).matrix()
    columns: dict[str, np.ndarray] = {}
    derived: dict[str, list[str]] = {}
    for name, column in zip(names, matrix.T, strict=True):
        level = re.fullmatch(r"(.*?)\[T\.([^\]]*)\]", name)
        if level and level[1] in learnt["levels"]:
            first = learnt["levels"][level[1]][0]
            first = str(first).removesuffix(".0") if isinstance(first, float) else first
            first, name = f"{level[1]}[{first}]", f"{level[1]}[{level[2]}]"
            columns[first] = columns.get(first, 1.0) - column
            derived[first] = [*derived.get(first, ()), name]
        columns[name] = column
    of_trial, of_controls = np.split(np.column_stack(list(columns.values())), [count_rows(trial)])
    return tuple(columns), of_trial, of_controls, derived
