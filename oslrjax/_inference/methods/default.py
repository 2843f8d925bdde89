"""The test that a fitted family gets unless another is named.

It has the paper's O, E and V2, and differs in three ways. It keeps to the period that the
controls support (`_protocol/life_table.py`). It is refused if they contradict the model there
(`model_check.py`). And its statistic is r*, which holds its level with few events.
"""

from typing import Any

from ..._protocol import UNPUBLISHED, Contrast
from ..._util import Note
from ..counts import Comparison, Counts
from ..method import Method, Spec
from ..poisson import r_star_of
from ..statistic import Statistic
from .asymptotic import LogRank


class Default(LogRank):
    name = "default"
    options = {"background", "weight", "weights"}  # noqa: RUF012
    keeps_to_controls = checks_model = True

    def contrast(self, spec: Spec, comparison: Comparison) -> Contrast:
        contrast, table = super().contrast(spec, comparison), comparison.reference.scope.life_table
        if table is None or table.departure is None:
            return contrast
        coefficients = comparison.reference.model.coefficients
        return contrast._replace(overfitting=coefficients / table.expected.sum())

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Statistic:
        if spec.weights:
            # Weighted events are no Poisson counts, which r* needs.
            return super().statistic(spec, counts, comparison, log_ratio)
        return r_star_of(spec.under_null(counts, log_ratio))

    def details(self, spec: Spec) -> list[str]:
        return super().details(spec) if spec.weights else [self.title]

    def caveats(self, spec: Spec, contrast: Contrast, counts: Counts, alone: bool) -> list[Note]:
        return Method.caveats(self, spec, contrast, counts, alone)

    def sentences(self, spec: Spec) -> list[str]:
        if spec.weights:
            return super().sentences(spec)
        return [
            "The trial's observed events were compared with those expected under the reference, as "
            "in the one-sample log-rank test (Breslow 1975). The p-value and the interval are from "
            "Barndorff-Nielsen's modified signed likelihood root r* for these counts, which is "
            f"accurate with few events; its use here is {UNPUBLISHED}."
        ]
