"""Covariate formulas, written as in R: from "age + log(nodes) + sex" and a table to a matrix.

`CovariateDesign` is the way in. formulaic parses a formula, codes contrasts and supplies most
transforms. It would pass the expressions to `eval`, so that opening a saved fit could run any code.
They are therefore checked against a small grammar (`grammar.py`, `parsing.py`) and interpreted
here (`evaluation.py`).
"""

from .columns import (
    Covariate,
    TableLike,
    as_data_frame,
    find_column,
    fold_text,
    read_covariate,
    texts_to_numbers,
)
from .design import CovariateDesign, confirm_covariates
from .doubts import Doubt, confirm_doubts
from .evaluation import FormulaEvaluator
from .grammar import ELEMENTWISE_FUNCTIONS, OPERATORS, respell_terms
from .matrix import MAX_COLUMNS, require_full_rank, too_many_columns
from .parsing import ParsedFormula
from .stacking import BalanceColumns, make_balance_columns, stack_covariates
