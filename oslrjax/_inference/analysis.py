"""One real trial's analysis: the outcome, with what was checked, resampled and recorded.

`run_analysis` is the thin layer around the pure `analyse` that real data need. `Analysis` then
gives p-values, and confidence intervals by inverting the test.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from .._data import Cohort, cut_at, note_cohort_weights, times_at_risk
from .._fitting import FittedReference, Selection
from .._protocol import Reference
from .._references import ReferenceLike, as_reference
from .._runtime import in_float64
from .._util import InputError, Note, caveat, option, refusal_text
from .comparability import check_comparable, describe_period, diagnose_follow_up
from .interface import Method, Resamples, Spec
from .max_combo import MaxCombo
from .model_check import diagnose_causes, find_misfit
from .options import adapt_to_reference
from .outcome import Outcome, analyse
from .record import Record, write_record
from .requirements import Diagnostics, check_informative, prepare_test
from .statistic import ALTERNATIVES, Statistic, resampled_pvalues
from .time_weights import describe_weight

# An interval whose limit is not within this of the log estimate is open on that side.
_FARTHEST_LOG_RATIO = 32
# In standard errors, the bias of O / E at which a bootstrap's own estimate replaces it.
_BIASED = 0.5


class Evidence(NamedTuple):
    """What one component of a test shows.

    Attributes:
        where: The part of follow-up that it is about; empty for all of it.
        side: "less" or "greater".
        pvalue: Allowing for the other components.
    """

    where: str
    side: str
    pvalue: float


@dataclass(frozen=True, eq=False)
class Analysis:
    """One trial against one reference.

    Attributes:
        spec, source, original_trial: The test, the reference and the trial as they were passed.
            `outcome.spec` has the method and the period that were used.
        trial: The whole trial in the reference's unit and basis.
        resamples: A bootstrap's distribution of the statistic.
        refusal, misfit: Why it must not be shown as a result, with and without the remedy: the
            controls contradict the model.
    """

    spec: Spec
    source: ReferenceLike
    original_trial: Cohort
    trial: Cohort
    outcome: Outcome
    record: Record
    resamples: Resamples | None = None
    refusal: str | None = None
    misfit: Note | None = None

    @property
    def reference(self) -> Reference:
        """With the variance components that the test allowed for."""
        return self.outcome.comparison.reference

    @property
    def control(self) -> Cohort | None:
        return self.outcome.comparison.control

    @property
    def period(self) -> tuple[float, float]:
        """The times between which the trial was compared."""
        spec, scope = self.outcome.spec, self.reference.scope
        if spec.method.uses_milestone and scope.milestone is not None:
            return 0.0, scope.milestone.time
        last = times_at_risk(self.outcome.comparison.trial).max()
        if spec.method.uses_controls:
            last = min(last, scope.last)
        return float(spec.t_min or 0.0), float(last)

    @property
    def unit(self) -> str | None:
        return self.reference.unit or self.original_trial.metadata.time.unit

    @in_float64
    def rerun(self, **changes: Any) -> "Analysis | str":
        """With another `spec` or `source` and no resampling; or why that cannot be done."""
        changed = dataclasses.replace(self, **changes)
        spec = changed.spec.method.before_resampling(changed.spec)
        spec = spec.replace(confirm=self.spec.confirm)
        try:
            analysis = run_analysis(spec, changed.source, changed.original_trial, is_primary=False)
        except InputError as error:
            return error.cause
        return analysis.misfit or analysis

    def with_caveats(self, caveats: list[Note]) -> "Analysis":
        record = self.record._replace(
            notes=(*self.record.notes, *caveats), caveats=(*self.record.caveats, *caveats)
        )
        return dataclasses.replace(self, record=record)

    @in_float64
    def assume_variation(self, sd: float) -> "Analysis":
        """With this variation between studies, and the same resamples."""
        # The comparison's reference has any sandwich covariance already.
        spec = self.outcome.spec.replace(between_study_sd=sd, variance="model")
        return dataclasses.replace(self, outcome=analyse(spec, *self.outcome.comparison))

    def _resampled_statistics(self, at: float | None) -> np.ndarray | None:
        if self.resamples is None:
            return None
        return self.resamples(math.log(self.spec.null_ratio) if at is None else at)

    def tails(self, at: float | None = None) -> np.ndarray:
        """The p-values for "less", "greater" and "two-sided", of the log hazard ratio `at`."""
        statistic, resampled = self.outcome.test(at), self._resampled_statistics(at)
        if resampled is None or np.isnan(statistic.z):
            return statistic.tails()
        return resampled_pvalues(float(statistic.z), resampled)

    def pvalue(self, at: float | None = None) -> float:
        return self.tails(at)[ALTERNATIVES.index(self.spec.alternative)]

    @in_float64
    def evidence(self) -> list[Evidence]:
        """Each component's direction, which is that of its smaller tail and not of its sign."""
        spec, outcome = self.outcome.spec, self.outcome
        if isinstance(spec.method, MaxCombo):
            all_tails = spec.method.each_tails(spec, outcome.counts, outcome.log_ratio())
        else:
            all_tails = [self.tails()]
        periods = [describe_weight(weight) for weight in spec.weights] or [""]
        evidence = []
        for period, tails in zip(periods, all_tails, strict=True):
            side = spec.alternative
            if side == "two-sided":
                side = ALTERNATIVES[np.argmin(tails[:2])]
            pvalue = tails[ALTERNATIVES.index(spec.alternative)]
            evidence.append(Evidence(where=period, side=side, pvalue=pvalue))
        return evidence

    def critical_values(self, alpha: float, at: float | None = None) -> tuple[float, float]:
        """The statistic is significant at or below the first, and at or above the second."""
        alternative = self.spec.alternative
        tail = alpha / 2 if alternative == "two-sided" else alpha
        lowest, highest = NormalDist().inv_cdf(tail), -NormalDist().inv_cdf(tail)
        if (resampled := self._resampled_statistics(at)) is not None:
            rank = math.floor(tail * (len(resampled) + 1) + 1e-9)
            padded = np.concatenate([[-math.inf], resampled, [math.inf]])
            lowest, highest = padded[rank], padded[-1 - rank]
        return (
            -math.inf if alternative == "greater" else lowest,
            math.inf if alternative == "less" else highest,
        )

    @functools.cached_property
    def _at_null(self) -> Statistic:
        return self.outcome.test()

    @functools.cached_property
    def _limits(self) -> dict[tuple[float, bool], float]:
        """Those found so far. Each takes about ten tests, and a report asks for it many times."""
        return {}

    def check_one_ratio(self) -> None:
        """Refuse an interval for a test that does not estimate one hazard ratio."""
        if self.spec.is_combination:
            raise InputError(
                "A max-combo test has no single hazard ratio. Test one weight for its interval."
            )
        log_estimate = self._at_null.log_estimate
        if log_estimate is not None and np.isnan(log_estimate):
            raise InputError(
                f"The {self.record.title} does not follow the hazard ratio, so it has no interval."
            )

    def limit(self, alpha: float, upper: bool) -> float:
        """One end of the hazard ratios that are not rejected."""
        self.check_one_ratio()
        # The statistic falls as the hypothesis rises, so the upper limit has the lower bound.
        bound = 0 if upper else 1
        if math.isinf(self.critical_values(alpha)[bound]):
            return np.float64(math.inf if upper else 0.0)
        key = (float(f"{alpha:.12g}"), upper)
        if key not in self._limits:
            self._limits[key] = self._solve_ratio(lambda at: self.critical_values(alpha, at)[bound])
        return self._limits[key]

    def _solve_ratio(self, critical: Callable[[float], float]) -> float:
        """The hazard ratio at whose logarithm the statistic equals `critical`."""
        from scipy.optimize import brentq

        @functools.cache
        def excess(at: float) -> float:
            z = float(self.outcome.test(at).z)
            if math.isnan(z):
                raise InputError(
                    f"The {self.record.title} fails at a hazard ratio of {math.exp(at):.3g}, so "
                    f"it has no interval here. Use {option('method', 'signed_root')} or a simpler "
                    "family."
                )
            return float(np.clip(z - critical(at), -1e9, 1e9))

        # Step outwards from the estimate until the root is bracketed.
        estimate = self.outcome.hazard_ratio(self._at_null)
        near = math.log(estimate) if 0 < estimate < math.inf else 0.0
        direction, step = math.copysign(1, excess(near)), 0.25
        while step < _FARTHEST_LOG_RATIO:
            far = near + direction * step
            if direction * excess(far) <= 0:
                return np.exp(brentq(excess, near, far, xtol=1e-10))
            near, step = far, 1.5 * step
        return np.float64(math.inf if direction > 0 else 0.0)

    def difference_interval(self, alpha: float) -> tuple[float, float]:
        """The interval of O − E, for a method whose effect is that."""
        outcome, (lowest, highest) = self.outcome, self.critical_values(alpha)

        def limit(score: float) -> float:
            by_method = self.spec.method.difference_limit(outcome, score)
            if by_method is not None:
                return by_method
            counts, parts = outcome.counts_at(0.0), outcome.variances(0.0)
            variance = parts.trial + parts.studies + (parts.reference if self.spec.correct else 0)
            half_width = outcome.effect.t_quantile(score) * np.sqrt(variance)
            return (counts.observed - counts.expected + half_width).item()

        if self.spec.method.lower_is_better:
            return limit(-highest), limit(-lowest)
        return limit(lowest), limit(highest)

    def hazard_ratio(self, statistic: Statistic) -> tuple[float, list[Note]]:
        """The estimate, and a warning if resampling shows O / E to be biased."""
        ratio, resamples = np.float64(self.outcome.hazard_ratio(statistic)), self.resamples
        if not (resamples and self.spec.method.frees_family and 0 < ratio < math.inf):
            return ratio, []
        if abs(np.median(resamples(math.log(ratio)))) < _BIASED:
            return ratio, []
        text = (
            f"The family fits so poorly that O / E, which is {ratio:.3g}, is biased, and Z is not "
            "centred on 0. The hazard ratio is the one whose resamples have this Z as their "
            "median. Try a more flexible family."
        )
        median_unbiased = self._solve_ratio(lambda at: float(np.median(resamples(at))))
        return median_unbiased, [caveat("biased_ratio", text, ratio=ratio)]


def run_analysis(
    spec: Spec,
    source: ReferenceLike,
    original_trial: Cohort,
    is_primary: bool = True,
    diagnostics: Diagnostics | None = None,
) -> Analysis:
    """Check, analyse and record.

    A test that is not primary is one look of a design, or one of several that are shown.
    """
    selection = source if isinstance(source, Selection) else None
    if spec.reselect and selection is None:
        raise InputError(
            "reselect=True needs the candidates. Pass the result of oj.select.", option="reselect"
        )
    diagnostics, reference = diagnostics or Diagnostics(), as_reference(source)
    if spec.reselect and reference.scope.stratum_ends is not None:
        raise InputError(
            f"{option('reselect')} does not go with strata. Leave it out.", option="reselect"
        )
    spec = adapt_to_reference(spec, reference)

    # Before the test: the unit, what the reference can do, and whether the cohorts are alike.
    diagnostics.warnings += note_cohort_weights(original_trial, "trial")
    used, reference, converted = prepare_test(
        spec, reference, original_trial, diagnostics, is_primary
    )
    check_comparable(spec, reference, converted, diagnostics)
    trial = reference.in_basis(converted)

    outcome = analyse(used, reference, trial, reference.controls)

    # After it: whether its numbers mean anything, and whether the controls support them.
    on_counts = used.method.caveats(used, outcome.contrast, outcome.counts, is_primary)
    check_informative(outcome)
    diagnose_follow_up(outcome, cut_at(trial, spec.t_max), diagnostics)
    leading = _notes_on_reference(outcome.comparison.reference, used.method)
    if (period := describe_period(spec, outcome, trial)) is not None:
        leading.append(period)
    diagnostics.notes[:0] = leading
    diagnostics.warnings += on_counts + diagnose_causes(outcome)
    refusal = unconfirmed = None
    if misfit := find_misfit(outcome):
        doubt, remedy = misfit
        if doubt.kind in spec.confirm:
            diagnostics.notes.append(doubt.confirmed())
        else:
            refusal, unconfirmed = refusal_text(doubt, remedy), doubt

    resamples = used.method.resampler(outcome, source, converted, True) if used.resamples else None
    record = write_record(
        outcome,
        diagnostics,
        has_delayed_entry=original_trial.entry is not None,
        selection=selection,
        resamples=resamples,
    )
    return Analysis(
        spec=spec,
        source=source,
        original_trial=original_trial,
        trial=trial,
        outcome=outcome,
        record=record,
        resamples=resamples,
        refusal=refusal,
        misfit=unconfirmed,
    )


def _notes_on_reference(reference: Reference, method: Method) -> list[Note]:
    """Those of the reference's notes that bear on this test."""
    if method.uses_controls and reference.controls is not None:
        return list(reference.controls.metadata.notes)
    notes = list(reference.notes)
    is_unchecked = isinstance(reference, FittedReference) and reference.scope.life_table is None
    if method.checks_model and is_unchecked and np.isfinite(reference.scope.last):
        text = (
            "The model could not be checked against its controls. That needs exact event times, "
            "no background hazard, and a fresh fit or one saved by release 0.4 or later."
        )
        notes.append(Note("model_unchecked", text))
    return notes
