"""The built-in families, the makers of flexible ones, and combinators for any family."""

from ._classic import (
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
from ._combinators import mixture, mixture_cure, nonmixture_cure, sum_of_hazards
from ._flexible import piecewise_exponential, spline

# What `--family auto` compares: the usual parametric candidates and one spline.
standard = (exponential, weibull, gompertz, lognormal, loglogistic, gamma, gengamma, spline(1))

__all__ = [
    "exponential",
    "gamma",
    "genf",
    "gengamma",
    "gompertz",
    "loglogistic",
    "lognormal",
    "mixture",
    "mixture_cure",
    "nonmixture_cure",
    "piecewise_exponential",
    "spline",
    "standard",
    "sum_of_hazards",
    "weibull",
    "weibull_ph",
]
