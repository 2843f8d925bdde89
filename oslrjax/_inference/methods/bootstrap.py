"""Z referred to its distribution in resampled studies."""

from ..._protocol import Capability
from ..._util import InputError
from ..counts import Comparison
from ..method import Spec
from ..resampling import Resampler
from .asymptotic import LogRank


class Bootstrap(LogRank):
    name, frees_family = "bootstrap", True
    options = LogRank.options - {"weights", "background"} | {"resamples"}
    requires = Capability.REFIT

    def check(self, spec: Spec, comparison: Comparison) -> None:
        cohorts = filter(None, comparison[1:])
        if any(
            x is not None
            for rows in cohorts
            for x in (rows.weight, rows.entry_times, rows.upper_times)
        ):
            raise InputError(
                "The bootstrap needs plain right-censored cohorts: no entry, intervals or weights. "
                "Use method='calibrated' or variance='sandwich'."
            )

    def before_resampling(self, spec: Spec) -> Spec:
        return spec.replace(method=LogRank(), resamples=None, reselect=False)

    resampler = Resampler


class ParametricBootstrap(Bootstrap):
    name, frees_family = "parametric_bootstrap", False
