"""Power, sample size and two-stage designs."""

from .conduct import MonitoredDesign
from .loading import load_design
from .look import Look
from .result import Design
from .sequential import sequential
from .sequential_design import SequentialDesign
from .single_stage import power, sample_size
from .staged import TwoStageDesign
from .two_stage import two_stage

__all__ = [
    "Design",
    "Look",
    "MonitoredDesign",
    "SequentialDesign",
    "TwoStageDesign",
    "load_design",
    "power",
    "sample_size",
    "sequential",
    "two_stage",
]
