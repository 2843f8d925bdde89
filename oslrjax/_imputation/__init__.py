"""Multiple imputation of missing covariates, and the pooling of results over the completed sets.

`sets.py` has `oj.impute`, which runs the Gibbs sampler of `sampler.py` on the models of the other
files. `pooling.py` combines the sets' tests by the rules of `rubin.py`, and `fits.py` their fits.
"""

from .fits import pool_fits
from .pooling import (
    Pooled,
    check_poolable,
    describe_pooled_ratio,
    find_pooled_tipping_point,
    pool,
    pool_families,
    pooled_with_alpha,
)
from .sets import Imputations, impute
from .tables import pool_effects, pool_periods, pool_subgroups
