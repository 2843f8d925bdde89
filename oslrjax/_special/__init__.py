"""Differentiable special functions."""

from .beta import betaln, log_beta_tails, log_beta_tails_of_logit, log_betainc, log_betaincc
from .elementary import (
    log1mexp,
    mixture_cumulative_hazard,
    softplus,
    stable_exp1,
    stable_expm1,
    stable_tanh,
)
from .gamma import log_gamma_tails, log_gammainc, log_gammaincc
from .normal import log_ndtr
from .prentice import genf_log_survival, gengamma_log_survival
from .removable import expm1_ratio, log1p_ratio
from .vectorised import VECTORISED, log_of_normal

__all__ = [
    "VECTORISED",
    "betaln",
    "expm1_ratio",
    "genf_log_survival",
    "gengamma_log_survival",
    "log1mexp",
    "log1p_ratio",
    "log_beta_tails",
    "log_beta_tails_of_logit",
    "log_betainc",
    "log_betaincc",
    "log_gamma_tails",
    "log_gammainc",
    "log_gammaincc",
    "log_ndtr",
    "log_of_normal",
    "mixture_cumulative_hazard",
    "softplus",
    "stable_exp1",
    "stable_expm1",
    "stable_tanh",
]
