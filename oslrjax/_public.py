"""The public names, which `oslrjax` itself takes from here on first use."""

from . import core, families, special, weights
from ._base.errors import ConvergenceError, DeclarationError, InputError, OslrWarning
from ._design.loading import load_design
from ._design.look import Look
from ._design.result import Design
from ._design.sequential import sequential
from ._design.sequential_design import SequentialDesign
from ._design.single_stage import power, sample_size
from ._design.staged import TwoStageDesign
from ._design.two_stage import two_stage
from ._family.curve import Curve
from ._family.family import Family, family
from ._family.parameters import Between, Positive, Real, Unit
from ._files.cohort import Cohort, read_cohort
from ._files.study_file import run_study
from ._fitting.conformance import Conformance
from ._fitting.fit import fit
from ._fitting.result import Fit
from ._fitting.selection import Selection, select
from ._imputation import Imputations, Pooled, impute, pool
from ._inference.conformance import conformance
from ._inference.goodness import GoodnessOfFit, goodness_of_fit
from ._inference.oslr import oslr_test
from ._inference.replicate import Replicate
from ._inference.result import OslrResult
from ._inference.two_sample import LogrankResult, logrank_test
from ._inference.user_method import method
from ._reconstruction import Reconstruction, reconstruct
from ._reconstruction.limits import published_curve
from ._reference.loading import load
from ._reference.nelson_aalen import nelson_aalen
from ._reference.population import population
from ._reference.published import published
from ._reference.summary import published_summary
from ._report.report import report
from ._report.result import TrialAnalysis
from ._runtime.cache import use_cache
from ._sample.balance import Balance, balance
from ._simulation.censoring import Censoring
from ._simulation.grid import grid
from ._simulation.result import Simulation
from ._simulation.scenario import Scenario
from ._simulation.simulate import simulate
from ._version import __version__
from ._workflow.analyze import analyze

__all__ = [
    "Balance",
    "Between",
    "Censoring",
    "Cohort",
    "Conformance",
    "ConvergenceError",
    "Curve",
    "DeclarationError",
    "Design",
    "Family",
    "Fit",
    "GoodnessOfFit",
    "Imputations",
    "InputError",
    "LogrankResult",
    "Look",
    "OslrResult",
    "OslrWarning",
    "Pooled",
    "Positive",
    "Real",
    "Reconstruction",
    "Replicate",
    "Scenario",
    "Selection",
    "SequentialDesign",
    "Simulation",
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
