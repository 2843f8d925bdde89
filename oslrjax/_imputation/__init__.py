"""Multiple imputation of missing covariates, and the pooling of tests over the completed sets."""

from .effects import pooled_effect_rows, pooled_periods
from .pooling import (
    Pooled,
    pool,
    pooled_at_level,
    pooled_family_rows,
    pooled_tipping_point,
    ratio_in_words,
    refuse_unless_poolable,
)
from .sets import Imputations, impute

__all__ = [
    "Imputations",
    "Pooled",
    "impute",
    "pool",
    "pooled_at_level",
    "pooled_effect_rows",
    "pooled_family_rows",
    "pooled_periods",
    "pooled_tipping_point",
    "ratio_in_words",
    "refuse_unless_poolable",
]
