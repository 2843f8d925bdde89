"""A cohort as an analysis takes it: its rows, its weights and its unit."""

from .aalen_johansen import AalenJohansen
from .balance import NEGLIGIBLE, Balance, balance, overlap
from .building import make_cohort, weight_warnings
from .checks import (
    check_event_after_zero,
    column_like,
    entry_times,
    event_flags,
    follow_up_times,
    optional_column,
    right_censored,
)
from .cohort import COMPETING, STRATUM, Cohort, CohortMetadata, Times, for_variance, weighted
from .follow_up import converted, cut_at, from_time, times_at_risk
from .kaplan_meier import KaplanMeier
from .risk_sets import at_risk, events_at, sort_keys, two_sample, two_sample_of_sorted, weight_from
from .ties import TOLERANCE, tie_cohorts
from .traced import Columns, named_columns, terms_of
from .units import (
    TimeColumn,
    TimeMetadata,
    TimesWithUnit,
    check_unit,
    conversion_factor,
    find_unit,
    read_time_metadata,
)
from .weights import Estimation

__all__ = [
    "COMPETING",
    "NEGLIGIBLE",
    "STRATUM",
    "TOLERANCE",
    "AalenJohansen",
    "Balance",
    "Cohort",
    "CohortMetadata",
    "Columns",
    "Estimation",
    "KaplanMeier",
    "TimeColumn",
    "TimeMetadata",
    "Times",
    "TimesWithUnit",
    "at_risk",
    "balance",
    "check_event_after_zero",
    "check_unit",
    "column_like",
    "conversion_factor",
    "converted",
    "cut_at",
    "entry_times",
    "event_flags",
    "events_at",
    "find_unit",
    "follow_up_times",
    "for_variance",
    "from_time",
    "make_cohort",
    "named_columns",
    "optional_column",
    "overlap",
    "read_time_metadata",
    "right_censored",
    "sort_keys",
    "terms_of",
    "tie_cohorts",
    "times_at_risk",
    "two_sample",
    "two_sample_of_sorted",
    "weight_from",
    "weight_warnings",
    "weighted",
]
