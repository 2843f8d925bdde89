"""Tests of the cumulative incidence of an event that another competes with.

The other tests count a competing event as censoring, and so compare cause-specific hazards. A
treatment that only causes more competing events leaves that hazard as it is, but lowers the
incidence. Here the reference's incidence F rests on both causes' curves, and so does its error.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._data import AalenJohansen, apply_weights
from ..._models import incidence_by_time, mean_incidence
from ..._protocol import NO_EFFECT, UNPUBLISHED, Capability, Contrast
from ..._runtime import Array, Scalar, namespace
from ..._util import InputError, Note, option
from ..counts import Comparison, Counts, standardise
from ..incidence import arcsine, difference_from_arcsine, find_incidence_start
from ..interface import Method, Spec
from ..likelihood_roots import PoissonCounts, signed_root
from ..outcome import Outcome
from ..statistic import Effect, Statistic


@dataclass(frozen=True)
class Gray(Method):
    """The one-sample form of Gray's (1988) test, which compares subdistribution hazards.

    The subdistribution's cumulative hazard is Γ = −log(1 − F). The trial's expected events are
    E = Σ Y* ΔΓ over its times, where Y* also counts those who have had the competing event, for as
    long as they would have been followed. O / E is the ratio of Fine & Gray (1999).

    Attributes:
        as_in_paper: Whether Z is the paper's, and not the signed root, which is better with few
            events. Giving `w` or `correct` chooses it.
    """

    as_in_paper: bool = False

    name, title = "gray", "one-sample Gray test"
    requires = Capability.COMPETING
    keeps_to_controls = True
    hazard = "subdistribution hazard"

    @property
    def options(self) -> set[str]:  # type: ignore[override]
        return {"w", "correct"} if self.as_in_paper else set()

    def with_papers_statistic(self) -> "Gray":
        return Gray(as_in_paper=True)

    def contrast(self, spec: Spec, comparison: Comparison) -> Contrast:
        trial, curve = comparison.trial, AalenJohansen(comparison.trial)
        xp = namespace(curve.time)
        incidence = incidence_by_time(comparison.curve, curve.time)
        free = xp.maximum(1 - incidence.value[0], 1e-300)
        # By parts, E = Σ Γ(u) (Y*(u) − Y*(next u)). The sum ends with the trial's last time, after
        # which nothing shows how long its patients would have been followed.
        at_risk = curve.subdistribution_at_risk
        leaving = at_risk - xp.append(at_risk[1:], 0.0)
        expected = xp.reshape(-leaving @ xp.log(free), 1)
        observed = xp.reshape(apply_weights(1.0 * trial.event, trial).sum(), 1)
        return Contrast(
            observed=observed,
            expected=expected,
            by_events=observed[:, None],
            by_exposure=expected[:, None],
            gradient=(leaving / free @ incidence.gradient[0])[None],
            competing_gradient=(leaving / free @ incidence.competing_gradient[0])[None],
            slope=expected,
        )

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Statistic:
        null = spec.under_null(counts, log_ratio)
        if self.as_in_paper:
            return Statistic(standardise(null, spec.w)[0])
        return Statistic(signed_root(*PoissonCounts.of(null)))

    def check(self, spec: Spec, comparison: Comparison) -> None:
        reference, trial = comparison.reference, comparison.trial
        obstacle = None
        if reference.formulas:
            obstacle = "covariates or strata"
        elif reference.weighting or trial.sampling is not None:
            obstacle = "sampling weights"
        elif reference.scope.first or (trial.entry is not None and trial.entry.any()):
            obstacle = "delayed entry"
        if obstacle:
            raise InputError(
                f"{option('method', self.name)} takes no {obstacle}. Leave method out for the "
                f"cause-specific test, or compare at a time with {option('method', 'incidence')}.",
                option="method",
            )

    def details(self, spec: Spec) -> list[str]:
        return [self.title, f"w = {spec.w:g}"] if self.as_in_paper else [self.title]

    def sentences(self, spec: Spec) -> list[str]:
        statistic = "the signed likelihood root for those counts"
        if self.as_in_paper:
            statistic = f"their standardised difference (w = {spec.w:g})"
        return [
            "The trial's events were compared with those expected under the reference's cumulative "
            "incidence, with patients who had the competing event kept at risk as in Gray's test "
            f"(Gray 1988), by {statistic}. This one-sample form is {UNPUBLISHED}."
        ]


class IncidenceAtMilestone(Method):
    """The trial's Aalen-Johansen estimate at `t_max` against the reference's incidence.

    They are compared as arcsin √F, on which scale a proportion's variance does not depend on its
    size. A null ratio multiplies the reference's cause-specific hazard.
    """

    name, title = "incidence", "test of the cumulative incidence"
    options: ClassVar[set[str]] = {"correct"}
    requires = Capability.COMPETING
    needs_t_max = lower_is_better = True
    effect = Effect(
        key="difference",
        label="difference in incidence",
        counted="incidence",
        subject="cumulative incidence",
        directions=("lower", "higher"),
    )

    def contrast(self, spec: Spec, comparison: Comparison, log_ratio: Scalar = 0.0) -> Contrast:
        assert spec.t_max is not None
        trial, xp = comparison.trial, namespace(comparison.trial.times.value)
        observed = AalenJohansen(trial).at(spec.t_max)
        start = find_incidence_start(comparison.reference, trial)
        expected = mean_incidence(comparison.curve, trial, xp.full(1, spec.t_max), log_ratio, start)
        binomial = expected.expected * (1 - expected.expected) / observed.size
        variance = xp.where(observed.variance > 1e-20, observed.variance, binomial).reshape(1, 1)
        return expected._replace(
            observed=xp.reshape(observed.value, 1),
            by_events=variance,
            by_exposure=variance,
            fitted=observed.size,
        )

    def at_ratio(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Counts:
        contrast = self.contrast(spec, comparison, log_ratio)
        counts = Counts.of(contrast, comparison.reference.uncertainty(contrast))
        return spec.under_null(counts)._replace(fitted=(contrast.fitted, contrast.slope[0]))

    def _on_arcsine_scale(self, null: Counts) -> tuple[Array, Array]:
        """The sampling variance of the difference, and its derivative in the log ratio."""
        size, slope = null.fitted
        binomial = namespace(size).maximum(null.expected[0] * (1 - null.expected[0]), 1e-300)
        return (1 / size + null.reference[0, 0] / binomial) / 4, slope / (2 * binomial**0.5)

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Statistic:
        null = self.at_ratio(spec, counts, comparison, log_ratio)
        variance, slope = self._on_arcsine_scale(null)
        z = (arcsine(null.observed[0]) - arcsine(null.expected[0])) / variance**0.5
        z = (counts.effect or NO_EFFECT).widen(z, slope**2 / variance)
        # With p-values of its own, it says that it has allowed for any variation between studies.
        pvalues = None if counts.effect is None else Statistic(z).tails()
        return Statistic(z, pvalues=pvalues, precision=slope**2 / variance)

    def difference_limit(self, outcome: Outcome, z: float) -> float:
        if math.isinf(z):
            return math.copysign(1.0, z)
        null = self.at_ratio(
            outcome.spec, outcome.counts, outcome.comparison, outcome.log_ratio(0.0)
        )
        variance, slope = self._on_arcsine_scale(null)
        se = np.sqrt(variance + outcome.effect.variance * slope**2)
        shift = float(outcome.effect.t_quantile(z) * se)
        return difference_from_arcsine(null.observed[0], null.expected[0], shift)

    def caveats(
        self, spec: Spec, contrast: Contrast, counts: Counts, is_primary: bool
    ) -> list[Note]:
        if np.isnan(counts.observed).any():
            raise InputError(
                "The trial's follow-up ends before the milestone. Choose a "
                f"{option('t_max')} within it.",
                option="t_max",
            )
        return []

    def sentences(self, spec: Spec) -> list[str]:
        return [
            f"The trial's cumulative incidence at time {spec.t_max:g} (Aalen & Johansen 1978) was "
            "compared with the reference's, on the arcsine scale."
        ]
