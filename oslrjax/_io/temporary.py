"""TEMPORARY, all of it: the old interface, until _cli and _workflow have moved to the new one."""

from dataclasses import replace
from typing import Any

from .contents import Column, make_column
from .file_cohort import FileCohort
from .reading import _make_cohort, _open_table, _Options
from .selection import choose_rows
from .table import DataTable


def as_column(values: list, levels: Any = None, is_single: bool = False) -> Column:
    return replace(make_column(values, single_precision=is_single), levels=levels)


def cohort_table(path: Any, options: dict[str, Any], *columns: Any) -> DataTable:
    return _open_table(path, _Options(**options), *columns)


def cohort_from_table(table: DataTable, **options: Any) -> FileCohort:
    return _make_cohort(table, _Options(**options))


def apply_conditions(table: DataTable, paramcd: Any, where: Any) -> Any:
    chosen = choose_rows(table, paramcd=paramcd, where=where)
    return chosen.table, chosen.conditions, chosen.notes
