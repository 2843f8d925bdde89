"""Patient rows from a digitised Kaplan-Meier curve."""

from .result import Reconstruction, reconstruct

__all__ = ["Reconstruction", "reconstruct"]
