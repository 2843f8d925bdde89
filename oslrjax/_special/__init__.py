"""Differentiable special functions."""

from . import logarithm, stable
from .beta import betaln, log_beta_tails, log_beta_tails_of_logit, log_betainc, log_betaincc
from .gamma import log_gamma_tails, log_gammainc, log_gammaincc
from .logarithm import log_of_normal
from .normal import log_ndtr
from .prentice import genf_log_survival, gengamma_log_survival
from .removable import expm1_ratio, log1p_ratio
from .stable import mixture_cumulative_hazard

__all__ = [
    "betaln",
    "expm1_ratio",
    "genf_log_survival",
    "gengamma_log_survival",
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
    "logarithm",
    "mixture_cumulative_hazard",
    "stable",
]
