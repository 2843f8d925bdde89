"""Maximum likelihood: starts, optimisers, diagnosis, and the fit that results."""

from . import batch, lanes, problem, studies
from .batch import BatchFitter, condenser, fit_or_none
from .conformance import Conformance, conformance
from .data import check_targets, event_times, row_weights, take, timed_events
from .fit import fit
from .fitted import FittedReference
from .pilot import audit_size, fitter_for, from_pilot
from .policy import Reason, has_estimate
from .problem import capacity, padded, real_elements
from .profile import Profile
from .result import Fit, check_covariance, store_curve
from .saving import probe_curve, store_family
from .selection import (
    COLUMNS,
    Selection,
    best_of,
    candidates_of,
    check_candidates,
    map_families,
    select,
)
from .starts import start_count
from .strata import StratifiedReference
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
    "audit_size",
    "batch",
    "best_of",
    "candidates_of",
    "capacity",
    "check_candidates",
    "check_covariance",
    "check_targets",
    "condenser",
    "conformance",
    "event_times",
    "fit",
    "fit_or_none",
    "fitter_for",
    "from_pilot",
    "has_estimate",
    "lanes",
    "map_families",
    "padded",
    "probe_curve",
    "problem",
    "real_elements",
    "row_weights",
    "search_traced",
    "select",
    "start_count",
    "store_curve",
    "store_family",
    "studies",
    "take",
    "timed_events",
]
