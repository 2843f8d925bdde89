"""The trial's Kaplan-Meier area up to t_max against the reference's."""

from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._runtime.arrays import Array
from ..comparison import Comparison
from ..counts import Counts, plain_counts, standardised
from ..method import Effect, Method, Statistic
from ..procedure import Procedure
from ..survival_curves import ObservedCurve, StandardisedCurve


class RestrictedMean(Method):
    name, title = "rmst", "restricted-mean test"
    options, references = {"correct", "variance"}, {"fit", "true"}
    needs_t_max = divides_by_v1 = True
    effect = Effect(
        "difference",
        "difference in means",
        "mean",
        "restricted mean survival",
        ("longer", "shorter"),
    )

    def counts(self, procedure: Procedure, comparison: Comparison) -> Counts:
        """The two areas. The trial's is NaN if its curve is not known up to t_max."""
        assert procedure.t_max is not None
        own = ObservedCurve(comparison.trial).area(procedure.t_max)
        other = StandardisedCurve(*comparison[:2]).area(procedure.t_max)
        return plain_counts(own.value, other.value, own.variance, own.variance, other.variance)

    def _against(
        self, procedure: Procedure, counts: Counts, comparison: Any, log_ratio: float
    ) -> tuple[Counts, Array]:
        """The counts at this ratio, and the slope of the reference's area there."""
        assert procedure.t_max is not None
        curve = StandardisedCurve(comparison.reference, comparison.trial, log_ratio)
        area, variance, slope = curve.area(procedure.t_max)
        counts = counts._replace(expected=area[None], reference=variance[None, None])
        return procedure.under_null(counts), slope

    def at_ratio(self, *given: Any) -> Counts:
        return self._against(*given)[0]

    def statistic(
        self, procedure: Procedure, counts: Counts, comparison: Any, log_ratio: float = 0.0
    ) -> Statistic:
        counts, slope = self._against(procedure, counts, comparison, log_ratio)
        precision = slope**2 / (counts.by_events + counts.reference)[0, 0]
        return Statistic(-standardised(counts, procedure.w)[0], precision=precision)

    def check_counts(self, counts: Counts) -> None:
        if np.isnan(counts.observed).any():
            raise InputError(
                "The trial's Kaplan-Meier curve ends before t_max. Choose a t_max within its "
                "follow-up."
            )

    def sentences(self, procedure: Procedure) -> list[str]:
        return [
            f"The trial's Kaplan-Meier restricted mean survival up to time {procedure.t_max:g} was "
            "compared with the reference's."
        ]
