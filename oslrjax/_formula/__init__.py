"""Covariate formulas."""

from .design import Design

__all__ = ["Design"]
