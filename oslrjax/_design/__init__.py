"""Power, sample size and two-stage designs."""

from . import single_stage
from .conduct import MonitoredDesign, plan_of, schedule_of
from .loading import load_design
from .look import Look, conduct_of, path_of, result_in, usual_ratios
from .plan import Plan
from .result import Design
from .sequential import sequential
from .sequential_design import SequentialDesign
from .single_stage import power, sample_size
from .solving import power_or_zero
from .staged import TwoStageDesign
from .two_stage import two_stage

__all__ = [
    "Design",
    "Look",
    "MonitoredDesign",
    "Plan",
    "SequentialDesign",
    "TwoStageDesign",
    "conduct_of",
    "load_design",
    "path_of",
    "plan_of",
    "power",
    "power_or_zero",
    "result_in",
    "sample_size",
    "schedule_of",
    "sequential",
    "single_stage",
    "two_stage",
    "usual_ratios",
]
