"""Test statistics. Each kernel serves a single analysis and a compiled batch alike."""

from . import effects, resampling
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
    is_users,
    memory_cost,
    needs_fit,
    specs_of,
)
from .conformance import conformance
from .counts import Comparison, Counts, count_events, implied_precision, standardise
from .effects import COLUMNS, Curves, band, effect_rows, observed_median
from .estimate import Estimate, estimate_of, layout_of, reference_from
from .goodness import GoodnessOfFit, goodness_of_fit
from .method import Method, Spec
from .methods.asymptotic import LogRank
from .methods.cox import score_variance
from .methods.restricted_mean import RestrictedMean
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
from .outcome import Outcome, analyse, choose_period, join_outcomes
from .periods import Period, Periods, by_period, round_times
from .poisson import CalibratedFromCounts, r_star, signed_root
from .record import PAPER_CITATION
from .replicate import Replicate
from .requirements import Diagnostics, convert_unit, match_test
from .result import (
    BY_FAMILY,
    Interval,
    OslrResult,
    analysis_of,
    at_level,
    effect_in_words,
    family_rows,
    result_of,
    usable_tipping_point,
    varied,
)
from .sensitivity import EValue, e_value, in_words
from .statistic import ALTERNATIVES, HAZARD_RATIO, Statistic, resampled_pvalues
from .stepwise_curve import StepwiseCurve
from .survival_curves import ObservedCurve, PointEstimate, StandardisedCurve, entered_from
from .two_sample import LogrankResult, compared, logrank_test
from .user_method import UserMethod, method
from .weight import Custom, delayed, early, fleming_harrington, middle, weight_name

__all__ = [
    "ALTERNATIVES",
    "BY_FAMILY",
    "COLUMNS",
    "HAZARD_RATIO",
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
    "Estimate",
    "Evidence",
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
    "StepwiseCurve",
    "Test",
    "UserMethod",
    "adapt_to_reference",
    "analyse",
    "analysis_of",
    "at_level",
    "band",
    "batch_size",
    "build_procedure",
    "build_spec",
    "by_period",
    "check_study_sd",
    "choose_period",
    "compare_trial",
    "compared",
    "conformance",
    "convert_unit",
    "count_events",
    "delayed",
    "e_value",
    "early",
    "effect_in_words",
    "effect_rows",
    "effects",
    "entered_from",
    "estimate_of",
    "family_rows",
    "find_misfit",
    "fleming_harrington",
    "goodness_of_fit",
    "implied_precision",
    "in_words",
    "is_users",
    "join_outcomes",
    "layout_of",
    "logrank_test",
    "match_test",
    "memory_cost",
    "method",
    "middle",
    "needs_fit",
    "observed_median",
    "oslr_test",
    "r_star",
    "read_trial",
    "reference_from",
    "resampled_pvalues",
    "resampling",
    "result_of",
    "round_times",
    "run_analysis",
    "score_variance",
    "signed_root",
    "specs_of",
    "standardise",
    "usable_tipping_point",
    "varied",
    "weight_name",
]
