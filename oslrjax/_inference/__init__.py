"""Test statistics. Each kernel serves a single analysis and a compiled batch alike."""

from . import effects, resampling
from .analysis import Analysis, Evidence, run
from .batch import (
    ON_DEVICE,
    ON_HOST,
    WITH_TIES,
    Analyser,
    HazardRatio,
    Test,
    batch_size,
    is_users,
    memory_cost,
    needs_fit,
    specs_of,
)
from .conformance import conformance
from .counts import Comparison, Counts, count_events, precision_of, standardised
from .effects import COLUMNS, Curves, band, effect_rows, observed_median
from .estimate import Estimate, estimate_of, layout_of, reference_from
from .goodness import GoodnessOfFit, goodness_of_fit
from .method import Method, Spec
from .methods.asymptotic import LogRank
from .methods.cox import score_variance
from .methods.restricted_mean import RestrictedMean
from .model_check import misfit
from .options import (
    PAPER,
    PAPER_METHOD,
    TITLES,
    check_study_sd,
    described_spec,
    for_reference,
    spec_of,
)
from .oslr import ModelMisfitError, oslr_test, spec_for, tested, trial_sample
from .outcome import Outcome, analyse, together, within_controls
from .periods import Period, Periods, by_period, round_times
from .poisson import CalibratedFromCounts, r_star, signed_root
from .record import PAPER_CITATION
from .replicate import Replicate
from .requirements import Remarks, in_unit, supported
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
from .scope import curve_remarks
from .sensitivity import EValue, e_value, in_words
from .statistic import ALTERNATIVES, HAZARD_RATIO, Statistic, resampled_pvalues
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
    "EValue",
    "Estimate",
    "Evidence",
    "GoodnessOfFit",
    "HazardRatio",
    "Interval",
    "LogRank",
    "LogrankResult",
    "Method",
    "ModelMisfitError",
    "ObservedCurve",
    "OslrResult",
    "Outcome",
    "Period",
    "Periods",
    "PointEstimate",
    "Remarks",
    "Replicate",
    "RestrictedMean",
    "Spec",
    "StandardisedCurve",
    "Statistic",
    "Test",
    "UserMethod",
    "analyse",
    "analysis_of",
    "at_level",
    "band",
    "batch_size",
    "by_period",
    "check_study_sd",
    "compared",
    "conformance",
    "count_events",
    "curve_remarks",
    "delayed",
    "described_spec",
    "e_value",
    "early",
    "effect_in_words",
    "effect_rows",
    "effects",
    "entered_from",
    "estimate_of",
    "family_rows",
    "fleming_harrington",
    "for_reference",
    "goodness_of_fit",
    "in_unit",
    "in_words",
    "is_users",
    "layout_of",
    "logrank_test",
    "memory_cost",
    "method",
    "middle",
    "misfit",
    "needs_fit",
    "observed_median",
    "oslr_test",
    "precision_of",
    "r_star",
    "reference_from",
    "resampled_pvalues",
    "resampling",
    "result_of",
    "round_times",
    "run",
    "score_variance",
    "signed_root",
    "spec_for",
    "spec_of",
    "specs_of",
    "standardised",
    "supported",
    "tested",
    "together",
    "trial_sample",
    "usable_tipping_point",
    "varied",
    "weight_name",
    "within_controls",
]
