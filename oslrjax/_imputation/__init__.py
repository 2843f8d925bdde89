"""Multiple imputation of missing covariates, and the pooling of tests over the completed sets."""

from .pooling import Pooled, pool
from .sets import Imputations, impute

__all__ = ["Imputations", "Pooled", "impute", "pool"]
