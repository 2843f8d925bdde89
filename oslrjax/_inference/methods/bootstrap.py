"""The paper's Z, referred to its distribution in resampled studies, which `resampling.py` draws."""

from ..._protocol import Capability
from ..._util import InputError, option
from ..counts import Comparison
from ..interface import Spec
from ..resampling import Resampler
from .log_rank import LogRank


class Bootstrap(LogRank):
    """Event times are drawn from both cohorts' Kaplan-Meier curve, so the family may be wrong."""

    name = "bootstrap"
    options = LogRank.options - {"weights", "background"} | {"resamples"}
    requires = Capability.REFIT
    frees_family = True
    resampler = Resampler

    def check(self, spec: Spec, comparison: Comparison) -> None:
        for cohort in filter(None, (comparison.trial, comparison.control)):
            extras = (cohort.weight, cohort.entry_times, cohort.upper_times)
            if any(column is not None for column in extras):
                raise InputError(
                    "The bootstrap needs plain right-censored cohorts: no entry, intervals or "
                    f"weights. Use {option('method', 'calibrated')} or "
                    f"{option('variance', 'sandwich')}.",
                    option="method",
                )

    def before_resampling(self, spec: Spec) -> Spec:
        return spec.replace(method=LogRank(), resamples=None, reselect=False)


class ParametricBootstrap(Bootstrap):
    """Event times are drawn from the fit."""

    name = "parametric_bootstrap"
    frees_family = False
