"""Patient rows from a digitised Kaplan-Meier curve."""

from .limits import published_curve
from .result import Reconstruction, reconstruct

__all__ = ["Reconstruction", "published_curve", "reconstruct"]
