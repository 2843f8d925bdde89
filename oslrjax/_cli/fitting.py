"""The steps of `oj.analyze` that `fit`, `design` and `published` take too."""

from .._workflow import covariate_columns, fit_cohort, formulas

__all__ = ["covariate_columns", "fit_cohort", "formulas"]
