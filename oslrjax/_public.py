"""The public names, which `oslrjax` itself takes from here on first use."""

from ._models import competing_risks
from . import core, families, special, weights
from ._data import Balance, Cohort, balance, make_cohort
from ._design import (
    Design,
    Look,
    SequentialDesign,
    TwoStageDesign,
    load_design,
    power,
    sample_size,
    sequential,
    two_stage,
)
from ._fitting import Conformance, Fit, Profile, Reason, Selection, Studies, fit, select
from ._imputation import Imputations, Pooled, impute, pool
from ._inference import (
    EValue,
    GoodnessOfFit,
    Interval,
    LogrankResult,
    OslrResult,
    Replicate,
    conformance,
    goodness_of_fit,
    logrank_test,
    method,
    oslr_test,
)
from ._io import FileCohort, read_cohort
from ._models import Between, Curve, Family, Positive, Real, Unit, family
from ._protocol import Capability, Reference
from ._reconstruction import Reconstruction, published_curve, reconstruct
from ._references import (
    NelsonAalen,
    Population,
    load,
    nelson_aalen,
    population,
    published,
    published_summary,
)
from ._report import TrialAnalysis, report
from ._runtime import use_cache
from ._simulation import Censoring, Scenario, Simulation, grid, run_study, simulate
from ._util import ConvergenceError, DeclarationError, InputError, Note, OslrWarning
from ._version import __version__
from ._workflow import analyze

__all__ = [
    "Balance",
    "competing_risks",
    "Between",
    "Capability",
    "Censoring",
    "Cohort",
    "Conformance",
    "ConvergenceError",
    "Curve",
    "DeclarationError",
    "Design",
    "EValue",
    "Family",
    "FileCohort",
    "Fit",
    "GoodnessOfFit",
    "Imputations",
    "InputError",
    "Interval",
    "LogrankResult",
    "Look",
    "NelsonAalen",
    "Note",
    "OslrResult",
    "OslrWarning",
    "Pooled",
    "Population",
    "Positive",
    "Profile",
    "Real",
    "Reason",
    "Reconstruction",
    "Reference",
    "Replicate",
    "Scenario",
    "Selection",
    "SequentialDesign",
    "Simulation",
    "Studies",
    "TrialAnalysis",
    "TwoStageDesign",
    "Unit",
    "__version__",
    "analyze",
    "balance",
    "conformance",
    "core",
    "families",
    "family",
    "fit",
    "goodness_of_fit",
    "grid",
    "impute",
    "load",
    "load_design",
    "logrank_test",
    "make_cohort",
    "method",
    "nelson_aalen",
    "oslr_test",
    "pool",
    "population",
    "power",
    "published",
    "published_curve",
    "published_summary",
    "read_cohort",
    "reconstruct",
    "report",
    "run_study",
    "sample_size",
    "select",
    "sequential",
    "simulate",
    "special",
    "two_stage",
    "use_cache",
    "weights",
]
