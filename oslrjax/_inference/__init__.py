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

__all__ = [
    "ALTERNATIVES",
    "EFFECT_COLUMNS",
    "FAMILY_COLUMNS",
    "HAZARD_RATIO",
    "INCIDENCE",
    "KNOWN_SURVIVAL_SIZE",
    "ON_DEVICE",
    "ON_HOST",
    "PAPER",
    "PAPER_CITATION",
    "PAPER_METHOD",
    "TITLES",
    "WITH_TIES",
    "Analyser",
    "Analysis",
    "CalibratedFromCounts",
    "Comparison",
    "Counts",
    "Curves",
    "Custom",
    "Diagnostics",
    "EValue",
    "EffectRow",
    "Estimate",
    "Evidence",
    "FamilyRow",
    "GoodnessOfFit",
    "HazardRatio",
    "Interval",
    "LogRank",
    "LogrankResult",
    "Measured",
    "Method",
    "ModelMisfitError",
    "ObservedCurve",
    "OslrResult",
    "Outcome",
    "Period",
    "Periods",
    "PointEstimate",
    "Replicate",
    "RestrictedMean",
    "Spec",
    "StandardisedCurve",
    "Statistic",
    "Subgroup",
    "Subgroups",
    "Test",
    "UserMethod",
    "Weight",
    "adapt_to_reference",
    "analyse",
    "batch_size",
    "build_procedure",
    "build_spec",
    "by_period",
    "by_subgroup",
    "check_confidence_level",
    "check_study_sd",
    "choose_period",
    "compare_trial",
    "compare_two_samples",
    "compute_e_values",
    "conformance",
    "convert_unit",
    "count_events",
    "delayed",
    "describe_effect",
    "describe_tipping_point",
    "early",
    "expect_incidence",
    "find_misfit",
    "find_tipping_point",
    "first_entry",
    "fleming_harrington",
    "get_analysis",
    "goodness_of_fit",
    "implied_precision",
    "is_coefficient",
    "is_user_defined",
    "join_contrasts",
    "list_specs",
    "log_log_interval",
    "logrank_test",
    "make_estimate",
    "make_estimate_reference",
    "make_result",
    "match_test",
    "memory_cost",
    "method",
    "middle",
    "needs_fit",
    "observe_incidence",
    "observed_median",
    "oslr_test",
    "r_star",
    "read_layout",
    "read_trial",
    "rerun_result",
    "resampled_pvalues",
    "round_times",
    "run_analysis",
    "score_variance",
    "signed_root",
    "standardise",
    "tabulate_effects",
    "tabulate_families",
    "weight_name",
    "with_alpha",
]
