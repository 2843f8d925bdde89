"""The built-in families, of which `oslrjax.families` is the public face."""

from .classic import (
    CLASSIC,
    exponential,
    gamma,
    genf,
    gengamma,
    gompertz,
    loglogistic,
    lognormal,
    weibull,
    weibull_ph,
)
from .combinators import mixture, mixture_cure, nonmixture_cure, sum_of_hazards
from .flexible import piecewise_exponential, spline
from .names import PATTERNS, parse_family, standard
from .tabulated import (
    BANDS,
    MAX_POINTS,
    MULTIPLE,
    PRINTED,
    make_proportional_family,
    make_tabulated_family,
)

__all__ = [
    "BANDS",
    "CLASSIC",
    "MAX_POINTS",
    "MULTIPLE",
    "PATTERNS",
    "PRINTED",
    "exponential",
    "gamma",
    "genf",
    "gengamma",
    "gompertz",
    "loglogistic",
    "lognormal",
    "make_proportional_family",
    "make_tabulated_family",
    "mixture",
    "mixture_cure",
    "nonmixture_cure",
    "parse_family",
    "piecewise_exponential",
    "spline",
    "standard",
    "sum_of_hazards",
    "weibull",
    "weibull_ph",
]
