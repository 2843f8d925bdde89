"""References that are not fitted here: saved, published, non-parametric and matched ones."""

from .loading import load, read_saved, restored
from .nelson_aalen import NelsonAalen, Steps, any_reference, nelson_aalen
from .population import Population, background_of, population
from .published import of_controls, published, with_covariance
from .summary import published_summary

__all__ = [
    "NelsonAalen",
    "Population",
    "Steps",
    "any_reference",
    "background_of",
    "load",
    "nelson_aalen",
    "of_controls",
    "population",
    "published",
    "published_summary",
    "read_saved",
    "restored",
    "with_covariance",
]
