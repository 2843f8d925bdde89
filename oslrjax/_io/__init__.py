"""Reading and writing files."""

from . import cells, limits, names
from .cells import as_text
from .conditions import apply_conditions
from .contents import Column, as_column, as_contents, count_durations
from .curves import read_points
from .dataset_json import is_dataset_json
from .delimited import decode
from .export import write_table
from .limits import FILE_BYTES
from .messages import quoted
from .patients import FileCohort, cohort_from_table, with_data
from .reading import cohort_table, compare_cohorts, read_arms, read_cohort, read_with
from .selection import Values
from .tables import DataTable, expanded, read_table

__all__ = [
    "FILE_BYTES",
    "Column",
    "DataTable",
    "FileCohort",
    "Values",
    "apply_conditions",
    "as_column",
    "as_contents",
    "as_text",
    "cells",
    "cohort_from_table",
    "cohort_table",
    "compare_cohorts",
    "count_durations",
    "decode",
    "expanded",
    "is_dataset_json",
    "limits",
    "names",
    "quoted",
    "read_arms",
    "read_cohort",
    "read_points",
    "read_table",
    "read_with",
    "with_data",
    "write_table",
]
