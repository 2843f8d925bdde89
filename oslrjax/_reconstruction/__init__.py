"""Patient rows from a digitised Kaplan-Meier curve."""

from oslrjax._reconstruction.result import Reconstruction, reconstruct

__all__ = ["Reconstruction", "reconstruct"]
