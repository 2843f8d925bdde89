"""The signed likelihood root for two Poisson counts: O, and E²/Var(E) control events."""

from typing import Any

from ..._runtime.arrays import Array, namespace
from ..counts import Counts, log1p_over
from ..method import OURS, Method, Statistic
from ..procedure import Procedure


class SignedRoot(Method):
    name, title = "signed_root", "signed-root one-sample test"

    def statistic(
        self, procedure: Procedure, counts: Counts, comparison: Any, log_ratio: float = 0.0
    ) -> Statistic:
        counts, xp = procedure.under_null(counts, log_ratio), namespace(counts.expected)
        # Counts with sampling weights are scaled until their variance is their mean.
        scale, v = counts.expected[0] / counts.by_exposure[0, 0], counts.relative_variance
        observed, expected = scale * counts.observed[0], scale * counts.expected[0]

        def pooled(count: Array) -> Array:
            return (1 + v * observed) * count * log1p_over(v * count)

        own = observed * xp.log(xp.where(observed > 0, observed, 1.0) / expected)
        deviance = 2 * (own - pooled(observed) + pooled(expected))
        return Statistic(xp.sign(observed - expected) * xp.sqrt(xp.maximum(deviance, 0.0)))

    def sentences(self, procedure: Procedure) -> list[str]:
        return [
            "The trial was tested with the signed likelihood root for its observed events against "
            f"those expected under the reference. This test is {OURS}."
        ]
