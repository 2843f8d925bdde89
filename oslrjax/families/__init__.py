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
from ._names import CLASSIC as CLASSIC
from ._names import PATTERNS as PATTERNS
from ._names import in_words as in_words
from ._names import named as named
from ._printed import BANDS as BANDS
from ._printed import MAX_POINTS as MAX_POINTS
from ._printed import MULTIPLE as MULTIPLE
from ._printed import for_new_controls as for_new_controls
from ._printed import printed_curve as printed_curve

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
