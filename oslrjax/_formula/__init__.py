"""Covariate formulas."""

from .balancing import both_cohorts, joined
from .columns import (
    Covariate,
    as_numbers,
    as_series,
    column_names,
    count_rows,
    find_column,
    folded,
    read_column,
    require_full_rank,
)
from .design import Design, confirm_covariates
from .doubts import Doubt, confirm_doubts
from .evaluation import Evaluation
from .grammar import OPERATORS, PLAIN, Parsed
from .size import MAX_COLUMNS, too_many_columns
from .spelling import respelt

__all__ = [
    "MAX_COLUMNS",
    "OPERATORS",
    "PLAIN",
    "Covariate",
    "Design",
    "Doubt",
    "Evaluation",
    "Parsed",
    "as_numbers",
    "as_series",
    "both_cohorts",
    "column_names",
    "confirm_covariates",
    "confirm_doubts",
    "count_rows",
    "find_column",
    "folded",
    "joined",
    "read_column",
    "require_full_rank",
    "respelt",
    "too_many_columns",
]
