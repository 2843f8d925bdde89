"""Test statistics. Each kernel serves a single analysis and a compiled batch alike."""

from .analysis import Analysis, Evidence, run_analysis
from .batch import (
    ON_DEVICE,
    ON_HOST,
    WITH_TIES,
    Analyser,
    HazardRatio,
    Measured,
    Test,
    batch_size,
    is_user_defined,
    list_specs,
    memory_cost,
    needs_fit,
)
from .counts import Comparison, Counts, count_events, implied_precision, join_contrasts, standardise
from .effects import EFFECT_COLUMNS, INCIDENCE, Curves, EffectRow, tabulate_effects
from .estimate import Estimate, is_coefficient, make_estimate, make_estimate_reference, read_layout
from .expected_curves import StandardisedCurve
from .goodness import GoodnessOfFit, goodness_of_fit
from .incidence import expect_incidence, observe_incidence
from .interface import Method, Spec
from .likelihood_roots import r_star, signed_root
from .method_checks import conformance
from .methods.calibrated import CalibratedFromCounts
from .methods.cox import score_variance
from .methods.log_rank import LogRank
from .methods.restricted_mean import RestrictedMean
from .methods.survival import KNOWN_SURVIVAL_SIZE
from .model_check import find_misfit
from .options import (
    PAPER,
    PAPER_METHOD,
    TITLES,
    adapt_to_reference,
    build_procedure,
    build_spec,
    check_study_sd,
)
from .oslr import ModelMisfitError, compare_trial, oslr_test, read_trial
from .outcome import Outcome, analyse, choose_period
from .periods import Period, Periods, by_period, round_times
from .record import PAPER_CITATION
from .replicate import Replicate
from .requirements import Diagnostics, convert_unit, match_test
from .result import (
    FAMILY_COLUMNS,
    EValue,
    FamilyRow,
    Interval,
    OslrResult,
    check_confidence_level,
    compute_e_values,
    describe_effect,
    describe_tipping_point,
    find_tipping_point,
    get_analysis,
    make_result,
    rerun_result,
    tabulate_families,
    with_alpha,
)
from .statistic import ALTERNATIVES, HAZARD_RATIO, Statistic, resampled_pvalues
from .subgroups import Subgroup, Subgroups, by_subgroup
from .survival_curves import (
    ObservedCurve,
    PointEstimate,
    first_entry,
    log_log_interval,
    observed_median,
)
from .time_weights import Custom, Weight, delayed, early, fleming_harrington, middle, weight_name
from .two_sample import LogrankResult, compare_two_samples, logrank_test
from .user_method import UserMethod, method
