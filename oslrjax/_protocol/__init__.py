"""What every reference is."""

from .between_studies import StudyCounts
from .estimated_weights import EstimatedWeights, estimation_of
from .life_table import interval_edges, person_time, supported_period
from .scope import Departure, LifeTable, Milestone, Scope
from .uncertainty import (
    NO_EFFECT,
    OURS,
    Contrast,
    Source,
    StudyEffect,
    Uncertain,
    Uncertainty,
    Variation,
    case_mix,
)

__all__ = [
    "NO_EFFECT",
    "OURS",
    "Contrast",
    "Departure",
    "EstimatedWeights",
    "LifeTable",
    "Milestone",
    "Scope",
    "Source",
    "StudyCounts",
    "StudyEffect",
    "Uncertain",
    "Uncertainty",
    "Variation",
    "case_mix",
    "estimation_of",
    "interval_edges",
    "person_time",
    "supported_period",
]
