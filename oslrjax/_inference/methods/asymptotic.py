"""The one-sample log-rank test of Danzer & Schmidt, with any weights."""

from typing import Any

from ..._protocol import Contrast
from ..._util import Note
from ..counts import Comparison, Counts, standardise
from ..method import Method, Spec
from ..poisson import liberal_caveats
from ..requirements import check_trial_variance
from ..statistic import Statistic
from ..weighted import weighted_contrast


class LogRank(Method):
    name, title = "asymptotic", "one-sample log-rank test"
    options = Method.options | {"w", "weight", "weights"}

    def contrast(self, spec: Spec, comparison: Comparison) -> Contrast:
        if spec.weights:
            return weighted_contrast(comparison, spec.weights)
        return super().contrast(spec, comparison)

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Statistic:
        return Statistic(standardise(spec.under_null(counts, log_ratio), spec.w)[0])

    def details(self, spec: Spec) -> list[str]:
        return [self.title, f"w = {spec.w:g}"]

    def caveats(self, spec: Spec, contrast: Contrast, counts: Counts, alone: bool) -> list[Note]:
        found = super().caveats(spec, contrast, counts, alone)
        check_trial_variance(spec, counts)
        return found + (liberal_caveats(spec, counts) if alone else [])

    def sentences(self, spec: Spec) -> list[str]:
        variance = {0.0: "from the expected events", 0.5: "as in Wu 2014"}.get(
            spec.w, "from the observed and expected events"
        )
        return [
            "The trial was tested with the one-sample log-rank test (Breslow 1975), with its own "
            f"variance estimated {variance} (w = {spec.w:g})."
        ]
