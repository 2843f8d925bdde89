"""Special functions for cumulative hazards, differentiable in every argument to any order.

Arguments broadcast. A call with plain numbers or arrays computes in float64 and returns NumPy, and
under `jit`, `vmap` or `grad` the type follows the arguments. Both forward and reverse mode work.

Outside its domain a function is NaN, since compiled code cannot raise an error. Exactly at an end
of the support (x = 0, 1 or ∞) a tail is the constant 0 or −∞, whose derivatives are 0.

Values and two derivatives agree with mpmath to 1e-8, relatively, for gamma shapes from 1e-8 to 1e12
with x from 1e-300 to 1e300, and for beta shapes from 1e-8 to 3e8 (`pytest tests/special`).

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
    solve_ode,
)

__all__ = [
    "betaln",
    "expm1_ratio",
    "log1p_ratio",
    "log_betainc",
    "log_betaincc",
    "log_gammainc",
    "log_gammaincc",
    "solve_ode",
]
