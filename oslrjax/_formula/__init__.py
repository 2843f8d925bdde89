"""Covariate formulas."""

from .design import Design, confirm_covariates
from .doubts import Doubt, confirm_doubts

__all__ = ["Design", "Doubt", "confirm_covariates", "confirm_doubts"]
