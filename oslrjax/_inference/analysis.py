"""One trial's test, ready to be asked about any hazard ratio."""

import dataclasses
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._family.model import Rows
from .._fitting.studies import StudyEffect
from .comparison import Comparison
from .counts import Counts, standardised
from .method import HAZARD_RATIO, Statistic, resampled_pvalues
from .options import check_study_sd
from .procedure import ALTERNATIVES, Procedure
from .survival_curves import ObservedCurve, StandardisedCurve
from .weight import weight_name

_FARTHEST_LOG_RATIO = 32


@dataclass(frozen=True, eq=False)
class Analysis:
    procedure: Procedure
    alternative: str
    counts: Counts
    # None for a Nelson-Aalen reference.
    comparison: Comparison | None
    # The trial before any cut at t_max.
    trial: Rows
    control: Rows | None
    # A bootstrap's sorted statistics.
    resampled: np.ndarray | None = None

    @property
    def effect(self) -> StudyEffect:
        return self.procedure.study_effect or StudyEffect(0.0)

    @property
    def title(self) -> str:
        chosen = self.procedure
        estimated = self.comparison is None or self.comparison.reference.covariance.any()
        status = "corrected " if chosen.correct else "uncorrected "
        return status * bool(estimated and "correct" in chosen.method.options) + chosen.title

    def assuming(self, sd: float) -> "Analysis":
        chosen = dataclasses.replace(
            self.procedure, study_effect=StudyEffect(check_study_sd(sd) ** 2)
        )
        return dataclasses.replace(self, procedure=chosen)

    def tested(self, log_ratio: float | None = None) -> Statistic:
        return self.procedure.tested(self.counts, self.comparison, log_ratio)

    def pvalue(self, tested: Statistic) -> float:
        drawn, side = self.resampled, ALTERNATIVES.index(self.alternative)
        return (tested.tails() if drawn is None else resampled_pvalues(float(tested.z), drawn))[
            side
        ]

    def critical_values(self, alpha: float) -> tuple[float, float]:
        tail = alpha / 2 if self.alternative == "two-sided" else alpha
        lowest, highest = NormalDist().inv_cdf(tail), -NormalDist().inv_cdf(tail)
        if self.resampled is not None:
            rank = math.floor(tail * (len(self.resampled) + 1) + 1e-9)
            padded = np.concatenate([[-math.inf], self.resampled, [math.inf]])
            lowest, highest = padded[rank], padded[-1 - rank]
        return (
            -math.inf if self.alternative == "greater" else lowest,
            math.inf if self.alternative == "less" else highest,
        )

    def check_one_ratio(self) -> None:
        if len(self.procedure.weights) > 1:
            raise InputError(
                "A max-combo test has no single hazard ratio. Test one weight for its interval."
            )

    def ratio_where(self, critical: float) -> float:
        """The hazard ratio at which the statistic, which falls as it grows, equals `critical`."""
        from scipy.optimize import brentq

        def excess(log_ratio: float) -> float:
            if math.isnan(value := float(self.tested(log_ratio).z)):
                raise InputError(
                    f"The {self.title} fails at a hazard ratio of {math.exp(log_ratio):.3g}, so "
                    "it has no interval here. Use method='signed_root' or a simpler family."
                )
            return value - critical

        self.check_one_ratio()
        if math.isinf(critical):
            return np.float64(0.0 if critical > 0 else math.inf)
        estimate = self._hazard_ratio(self.tested())
        near = math.log(estimate) if 0 < estimate < math.inf else 0.0
        direction, step = math.copysign(1, excess(near)), 0.25
        while step < _FARTHEST_LOG_RATIO:
            far = near + direction * step
            if direction * excess(far) <= 0:
                return np.exp(brentq(excess, near, far, xtol=1e-10))
            near, step = far, 1.5 * step
        return np.float64(math.inf if direction > 0 else 0.0)

    def differences_at(self, critical: tuple[float, float]) -> list[float]:
        """The values of O − E that lie this many standard errors from the estimate."""
        counts, _, inflation = self._at(0.0)
        se = np.sqrt((counts.by_events + counts.reference) * inflation).item()
        difference = (counts.observed - counts.expected).item()
        return [difference + self.effect.before_scoring(own) * se for own in critical]

    def curves(self) -> tuple[ObservedCurve, ObservedCurve | StandardisedCurve, StudyEffect, float]:
        """The trial's curve, the reference's with its study effect, and the controls' last time."""
        if self.comparison is None:
            assert self.control is not None
            controls = ObservedCurve(self.control)
            return ObservedCurve(self.trial), controls, self.effect, controls.last
        curve = self.comparison.reference
        if curve.origin.background:
            raise InputError(
                "A background or population hazard is known only as each patient's total, so "
                "there is no curve to compare with. For a fit, predict gives the net survival."
            )
        other = StandardisedCurve(curve, self.trial, self.effect.shift)
        return ObservedCurve(self.trial), other, self.effect, curve.origin.last_time

    def _at(self, log_ratio: float | None) -> tuple[Counts, np.ndarray, np.ndarray]:
        """The counts; and by weight, Z and the factor by which studies inflate its variance."""
        chosen = self.procedure
        given = self.counts, self.comparison, chosen.log_ratio_at(log_ratio)
        counts = chosen.method.at_ratio(chosen, *given)
        z = standardised(counts, chosen.w)
        if not chosen.study_effect:
            return counts, z, np.ones(len(z))
        found = Statistic(z) if len(z) > 1 else chosen.method.statistic(chosen, *given)
        precision = chosen.precision(found, self.counts, given[2])
        return counts, self.effect.applied(z, precision), 1 + self.effect.variance * precision

    def _hazard_ratio(self, tested: Statistic) -> float:
        if self.procedure.method.effect != HAZARD_RATIO or len(self.procedure.weights) > 1:
            return np.float64(math.nan)
        ratio = self.counts.observed[0] / self.counts.expected[0]
        ratio = ratio if tested.log_estimate is None else np.exp(tested.log_estimate)
        return np.float64(ratio / np.exp(self.effect.shift))

    def summary(self) -> tuple[dict[str, Any], list[str]]:
        """The public fields of a result, and its notes."""
        chosen, tested, n = self.procedure, self.tested(), len(self.trial.event)
        if np.isnan(tested.z):
            raise InputError(
                f"The {chosen.title} cannot be computed: the joint model of both cohorts has no "
                "regular maximum. Use method='signed_root' or a simpler family."
            )
        (_, z, inflation), shown, notes, statistic = self._at(None), 0, [], tested.z
        if len(chosen.weights) > 1:
            shown = int(np.argmax([-z, z, np.abs(z)][ALTERNATIVES.index(self.alternative)]))
            each = (f"{weight_name(w)} {x:.3f}" for w, x in zip(chosen.weights, z, strict=True))
            notes.append(f"Z by weight: {', '.join(each)}. The table shows the most extreme.")
            statistic = z[shown]
        if (effect := self.effect).df < math.inf:
            notes.append(
                f"The between-study SD is estimated from {effect.df + 1} studies, and includes the "
                "error in their mean. The trial is compared with a typical study, whose hazard is "
                f"{np.exp(effect.shift):.3f} times the pooled curve's, by a t statistic; Z is the "
                "normal score of that."
            )
        drawn, with_v2 = self.resampled, dataclasses.replace(chosen, correct=True)
        null, level = (
            chosen.method.at_ratio(with_v2, self.counts, self.comparison, chosen.log_ratio_at(at))
            for at in (None, 0.0)
        )
        own = null.own_variance(chosen.w)[shown, shown]
        reference = np.maximum(null.reference[shown, shown], 0.0)
        between = (inflation[shown] - 1) * (own + chosen.correct * reference)
        # Counts are sums over patients, and a restricted mean is an average.
        per_patient = 1 / n if chosen.method.effect == HAZARD_RATIO else n
        return {
            "observed": level.observed[shown],
            "expected": level.expected[shown],
            "v1": own * per_patient,
            "v2": reference * per_patient * chosen.correct,
            "statistic": np.float64(statistic),
            "pvalue": self.pvalue(tested),
            "reference_share": reference / (own + reference + between),
            "hazard_ratio": self._hazard_ratio(tested),
            "n": n,
            "method": chosen.method.name,
            "alternative": self.alternative,
            "failed_resamples": 0 if drawn is None else (chosen.resamples or 0) - len(drawn),
            "null_ratio": chosen.null_ratio,
            "between_study_sd": float(np.sqrt(effect.variance)),
            "between_study_share": between / (own + reference + between),
        }, notes
