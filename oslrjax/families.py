"""The built-in families, the makers of flexible ones, and combinators for any family."""

from ._catalogue import (
    exponential,
    gamma,
    genf,
    gengamma,
    gompertz,
    loglogistic,
    lognormal,
    mixture,
    mixture_cure,
    nonmixture_cure,
    piecewise_exponential,
    spline,
    standard,
    sum_of_hazards,
    weibull,
    weibull_ph,
)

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
