"""The trial's Kaplan-Meier area up to t_max against the reference's."""

from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._family.calculus import unit_quadrature
from ..._runtime.arrays import namespace
from ..comparison import Comparison
from ..counts import Counts, standardised
from ..method import Effect, Method, Statistic
from ..procedure import Procedure
from ..risk_sets import at_risk, events_at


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
        reference, trial, horizon = comparison.reference, comparison.trial, procedure.t_max
        assert horizon is not None
        xp = namespace(trial.time.value)
        order = xp.argsort(trial.time.actual)
        time, event = trial.time.actual[order], trial.event[order]
        exposed, tied = xp.maximum(at_risk(trial, time), 1.0), events_at(time, event)
        # Tied events share their step equally, so that each row can be treated alone.
        steps = xp.where(event, (1 - tied / exposed) ** (1 / xp.maximum(tied, 1)), 1.0)
        survival = xp.cumprod(steps)
        areas = survival * xp.diff(time, append=horizon)
        remaining = xp.cumsum(areas[::-1])[::-1]
        greenwood = xp.where(event, remaining**2 / (exposed * xp.maximum(exposed - tied, 1.0)), 0.0)
        known = (time[-1] >= horizon) | (survival[-1] == 0)
        observed = xp.where(known, time[0] + areas.sum(), xp.nan)

        nodes, weights = unit_quadrature()
        cumulative, gradient = reference.cumulative(xp.asarray(horizon * nodes))
        mass = weights * xp.exp(-cumulative)
        slope = xp.where(mass[:, None] > 0, mass[:, None] * gradient, 0.0).sum(axis=0)
        added = horizon**2 * reference.variance_of(slope[None, :], mass.sum())
        own = greenwood.sum().reshape(1, 1)
        return Counts(observed[None], horizon * mass.sum()[None], own, own, added)

    def statistic(
        self, procedure: Procedure, counts: Counts, comparison: Any, log_ratio: float = 0.0
    ) -> Statistic:
        return Statistic(-standardised(procedure.under_null(counts), procedure.w)[0])

    def check(self, comparison: Comparison) -> None:
        if comparison.trial.covariates is not None:
            raise InputError("method='rmst' does not adjust for covariates. Use a weighted test.")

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
