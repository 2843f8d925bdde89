"""The signed likelihood root for two Poisson counts: O, and E²/Var(E) control events."""

from typing import Any

from ..._protocol import UNPUBLISHED
from ..counts import Comparison, Counts
from ..method import Method, Spec
from ..poisson import as_poisson, signed_root
from ..statistic import Statistic


class SignedRoot(Method):
    name, title = "signed_root", "signed-root one-sample test"

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Statistic:
        return Statistic(signed_root(*as_poisson(spec.under_null(counts, log_ratio))))

    def sentences(self, spec: Spec) -> list[str]:
        return [
            "The trial was tested with the signed likelihood root for its observed events against "
            f"those expected under the reference. This test is {UNPUBLISHED}."
        ]
