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
