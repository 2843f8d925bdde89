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
