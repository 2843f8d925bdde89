"""The signed likelihood root for two Poisson counts: O, and E²/Var(E) control events."""

from typing import Any

from ..counts import Counts
from ..method import OURS, Method, Statistic
from ..poisson import as_poisson, signed_root
from ..procedure import Procedure


class SignedRoot(Method):
    name, title = "signed_root", "signed-root one-sample test"

    def statistic(
        self, procedure: Procedure, counts: Counts, comparison: Any, log_ratio: float = 0.0
    ) -> Statistic:
        return Statistic(signed_root(*as_poisson(procedure.under_null(counts, log_ratio))))

    def sentences(self, procedure: Procedure) -> list[str]:
        return [
            "The trial was tested with the signed likelihood root for its observed events against "
            f"those expected under the reference. This test is {OURS}."
        ]
