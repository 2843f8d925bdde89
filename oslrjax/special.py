"""Special functions for cumulative hazards, differentiable in every argument to any order.

>>> print(oj.special.log_gammaincc(2.0, 1000.0).round(2))  # though the tail itself underflows
-993.09
"""

from ._special import (
    betaln,
    expm1_ratio,
    log1p_ratio,
    log_betainc,
    log_betaincc,
    log_gammainc,
    log_gammaincc,
)

__all__ = [
    "betaln",
    "expm1_ratio",
    "log1p_ratio",
    "log_betainc",
    "log_betaincc",
    "log_gammainc",
    "log_gammaincc",
]
