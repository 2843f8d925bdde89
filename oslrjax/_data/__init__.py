"""The cohort: how it is made and checked, its unit of time, its weights and its risk sets."""

from .aalen_johansen import AalenJohansen
from .balancing import NEGLIGIBLE_DIFFERENCE, Balance, balance
from .building import (
    check_column,
    check_entry_times,
    check_event_after_zero,
    check_event_flags,
    check_follow_up_times,
    check_optional_column,
    check_right_censored,
    make_cohort,
    note_cohort_weights,
)
from .cohort import (
    COMPETING,
    STRATUM,
    Cohort,
    CohortMetadata,
    Times,
    apply_variance_weights,
    apply_weights,
    cut_at,
    scale_times,
    start_at,
    times_at_risk,
)
from .covariate_ranges import check_overlap
from .risk_sets import (
    KaplanMeier,
    at_risk,
    events_at,
    logrank_z_from_keys,
    make_sort_keys,
    sum_weights_from,
    two_sample_logrank,
)
from .ties import TIE_TOLERANCE, tie_cohorts
from .traced import as_traceable, make_traced_cohort, select_numeric_columns, split_plain_formulas
from .units import (
    DAYS_IN,
    TimeColumn,
    TimeMetadata,
    TimesWithUnit,
    check_unit,
    conversion_factor,
    find_unit,
    read_time_metadata,
)
from .weights import WeightEstimation, estimate_weights
