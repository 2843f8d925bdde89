"""The whole analysis of a trial, from data to a conclusion: `oj.analyze` and its steps."""

from . import comparison
from .analyze import analyze
from .fitting import covariate_columns, fit_cohort, formulas
from .reading import is_saved_fit, labels, numbers

__all__ = [
    "analyze",
    "comparison",
    "covariate_columns",
    "fit_cohort",
    "formulas",
    "is_saved_fit",
    "labels",
    "numbers",
]
