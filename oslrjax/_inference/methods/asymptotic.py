"""The one-sample log-rank test of Danzer & Schmidt, with its weighted and max-combo forms."""

from typing import Any

from ..._runtime.arrays import namespace
from ..comparison import Comparison
from ..counts import Counts, count_events, standardised
from ..max_combo import max_combo_pvalues
from ..method import Method, Statistic
from ..procedure import Procedure
from ..weighted import weighted_counts


class LogRank(Method):
    name, title = "asymptotic", "one-sample log-rank test"
    options = Method.options | {"w", "weight", "weights"}
    references = Method.references | {"controls"}
    divides_by_v1 = True

    def counts(self, procedure: Procedure, comparison: Comparison) -> Counts:
        if procedure.weights:
            return weighted_counts(comparison, procedure.weights)
        return count_events(comparison)

    def statistic(
        self, procedure: Procedure, counts: Counts, comparison: Any, log_ratio: float = 0.0
    ) -> Statistic:
        null = procedure.under_null(counts, log_ratio)
        z = standardised(null, procedure.w)
        if len(z) == 1:
            return Statistic(z[0])
        covariance = null.own_variance(procedure.w) + null.reference
        if effect := procedure.study_effect:
            z = effect.applied(z, procedure.precision(Statistic(z), counts, log_ratio))
            covariance += effect.variance * null.expected[:, None] * null.expected
        pvalues = max_combo_pvalues(z, covariance, 17 if comparison.reference.on_host else 10)
        return Statistic(z[namespace(z).argmax(abs(z))] + 0 * z.sum(), pvalues)

    def details(self, procedure: Procedure) -> list[str]:
        title = "max-combo test" if len(procedure.weights) > 1 else self.title
        return [title, f"w = {procedure.w:g}"]

    def sentences(self, procedure: Procedure) -> list[str]:
        variance = {0.0: "from the expected events", 0.5: "as in Wu 2014"}.get(
            procedure.w, "from the observed and expected events"
        )
        return [
            "The trial was tested with the one-sample log-rank test (Breslow 1975), with its own "
            f"variance estimated {variance} (w = {procedure.w:g})."
        ]
