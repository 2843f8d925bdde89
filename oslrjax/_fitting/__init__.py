"""Maximum likelihood: starts, optimisers, diagnosis, and the fit that results."""

from . import batch
from .basis import report_in_original_columns
from .batch import BatchFitter, condense_on_demand, fit_or_none
from .data import check_targets, event_times, row_weights, timed_events
from .derivatives import real_parameters
from .estimation import fit, fit_in_basis
from .family_conformance import Conformance, check_family_conformance
from .fitted import FittedReference
from .likelihood import pad_cohort, row_capacity
from .pilot import get_fitter, make_fitter, validation_size
from .profile import Profile
from .result import Fit, check_covariance, store_curve
from .saving import probe_curve, store_family
from .search import Reason, has_estimate
from .selection import (
    COLUMNS,
    Selection,
    best_of,
    candidates_of,
    check_candidates,
    map_families,
    select,
)
from .starts import has_few_parameters
from .strata import StratifiedReference, list_strata_targets, separate_strata
from .studies import Studies
from .traced import search_traced

__all__ = [
    "COLUMNS",
    "BatchFitter",
    "Conformance",
    "Fit",
    "FittedReference",
    "Profile",
    "Reason",
    "Selection",
    "StratifiedReference",
    "Studies",
    "batch",
    "best_of",
    "candidates_of",
    "check_candidates",
    "check_covariance",
    "check_family_conformance",
    "check_targets",
    "condense_on_demand",
    "event_times",
    "fit",
    "fit_in_basis",
    "fit_or_none",
    "get_fitter",
    "has_estimate",
    "has_few_parameters",
    "list_strata_targets",
    "make_fitter",
    "map_families",
    "pad_cohort",
    "probe_curve",
    "real_parameters",
    "report_in_original_columns",
    "row_capacity",
    "row_weights",
    "search_traced",
    "select",
    "separate_strata",
    "store_curve",
    "store_family",
    "timed_events",
    "validation_size",
]
