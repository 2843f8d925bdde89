"""One real trial's analysis: the outcome, with what was checked, resampled and recorded."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple, cast

import numpy as np

from .._data import Cohort, Sample, cut_at, times_at_risk
from .._fitting import Selection, best_of
from .._models import Reference, in_basis
from .._references import any_reference
from .._runtime import in_float64
from .._util import InputError, Note, caveat, require_confirmation
from .method import Spec
from .model_check import misfit
from .options import for_reference
from .outcome import Outcome, analyse
from .record import Record, recorded
from .requirements import Remarks, check_informative, prepared
from .scope import check_comparable, left_out, scope_remarks
from .statistic import ALTERNATIVES, Statistic, resampled_pvalues
from .weight import in_words

_FARTHEST_LOG_RATIO = 32
# In standard errors, the bias of O / E at which a bootstrap's own estimate replaces it.
_BIASED = 0.5
# The kinds of a fit's notes that are about the controls themselves, and not about its curve.
_ON_THE_ROWS = ("extreme_weights", "few_studies", "study_without_events", "covariate_code")


class Evidence(NamedTuple):
    """What one component of a test shows."""

    # The part of follow-up that it is about; empty for all of it.
    where: str
    side: str
    # Allowing for the other components.
    pvalue: float


@dataclass(frozen=True, eq=False)
class Analysis:
    # As they were asked for. `outcome.spec` has the method that ran.
    spec: Spec
    given: Any
    sample: Sample
    outcome: Outcome
    # The whole trial as it was analysed: in the reference's unit and basis.
    trial: Cohort
    record: Record
    # From the log of a hazard ratio to a bootstrap's sorted statistics.
    resampled: Callable[[float], np.ndarray] | None = None
    # Why it must not be shown as a result: the controls contradict the model.
    refusal: str | None = None

    @property
    def reference(self) -> Any:
        """With the errors that the test allowed for."""
        return self.outcome.comparison.reference

    @property
    def control(self) -> Cohort | None:
        return self.outcome.comparison.control

    @property
    def period(self) -> tuple[float, float]:
        """The times between which the trial was compared."""
        if self.spec.method.name == "milestone":
            return 0.0, self.reference.scope.milestone.time
        spec, last = self.outcome.spec, times_at_risk(self.outcome.comparison.trial).max()
        if spec.method.needs_rows:
            last = min(last, self.reference.scope.last)
        return float(spec.t_min or 0.0), float(last)

    @property
    def unit(self) -> str | None:
        return self.reference.scope.time_metadata.unit or self.sample.time_metadata.unit

    @in_float64
    def varied(self, **changes: Any) -> "Analysis | str":
        """With another `spec`, `given` or `sample` and no resampling, or why there is none."""
        own = dataclasses.replace(self, **changes)
        try:
            spec = own.spec.method.before_resampling(own.spec).replace(confirm=self.spec.confirm)
            analysis = run(spec, own.given, own.sample, False)
        except InputError as error:
            return str(error)
        return analysis.refusal or analysis

    def with_caveats(self, caveats: list[Note]) -> "Analysis":
        own = self.record
        record = own._replace(notes=(*own.notes, *caveats), caveats=(*own.caveats, *caveats))
        return dataclasses.replace(self, record=record)

    @in_float64
    def assuming(self, sd: float) -> "Analysis":
        """With this variation between studies, and the same resamples."""
        spec = self.outcome.spec.replace(between_study_sd=sd, variance="model")
        return dataclasses.replace(self, outcome=analyse(spec, *self.outcome.comparison))

    def _drawn(self, at: float | None) -> np.ndarray | None:
        own = math.log(self.spec.null_ratio) if at is None else at
        return self.resampled(own) if self.resampled else None

    def tails(self, at: float | None = None) -> np.ndarray:
        tested, drawn = self.outcome.tested(at), self._drawn(at)
        if drawn is None or np.isnan(tested.z):
            return tested.tails()
        return resampled_pvalues(float(tested.z), drawn)

    def pvalue(self, at: float | None = None) -> float:
        return self.tails(at)[ALTERNATIVES.index(self.spec.alternative)]

    @in_float64
    def evidence(self) -> list[Evidence]:
        """Each component's direction, which is that of its smaller tail and not of its sign."""
        spec, own = self.outcome.spec, self.outcome
        places = [in_words(weight) for weight in spec.weights] or [""]
        each = [self.tails()]
        if spec.is_combination:
            each = spec.method.each_tails(spec, own.counts, own.log_ratio())  # type: ignore[attr-defined]
        side = ALTERNATIVES.index(spec.alternative)
        return [
            Evidence(place, ALTERNATIVES[side if side < 2 else np.argmin(tails[:2])], tails[side])
            for place, tails in zip(places, each, strict=True)
        ]

    def critical_values(self, alpha: float, at: float | None = None) -> tuple[float, float]:
        alternative = self.spec.alternative
        tail = alpha / 2 if alternative == "two-sided" else alpha
        lowest, highest = NormalDist().inv_cdf(tail), -NormalDist().inv_cdf(tail)
        if (drawn := self._drawn(at)) is not None:
            rank = math.floor(tail * (len(drawn) + 1) + 1e-9)
            padded = np.concatenate([[-math.inf], drawn, [math.inf]])
            lowest, highest = padded[rank], padded[-1 - rank]
        return (
            -math.inf if alternative == "greater" else lowest,
            math.inf if alternative == "less" else highest,
        )

    @functools.cached_property
    def _at_null(self) -> Statistic:
        return self.outcome.tested()

    @functools.cached_property
    def _limits(self) -> dict[tuple[float, bool], float]:
        """Those found so far. Each takes about ten tests, and a report asks for it many times."""
        return {}

    def check_one_ratio(self) -> None:
        if self.spec.is_combination:
            raise InputError(
                "A max-combo test has no single hazard ratio. Test one weight for its interval."
            )
        if np.isnan(0.0 if (own := self._at_null.log_estimate) is None else own):
            raise InputError(
                f"The {self.record.title} does not follow the hazard ratio, so it has no interval."
            )

    def limit(self, alpha: float, upper: bool) -> float:
        """One end of the hazard ratios that are not rejected."""
        self.check_one_ratio()
        if math.isinf(self.critical_values(alpha)[not upper]):
            return np.float64(math.inf if upper else 0.0)
        if (key := (float(f"{alpha:.12g}"), upper)) not in self._limits:
            limit = self._ratio_where(lambda at: self.critical_values(alpha, at)[not upper])
            self._limits[key] = limit
        return self._limits[key]

    def _ratio_where(self, critical: Callable[[float], float]) -> float:
        """The hazard ratio at which the statistic, which falls as it grows, is `critical`."""
        from scipy.optimize import brentq

        @functools.cache
        def excess(at: float) -> float:
            if math.isnan(value := float(self.outcome.tested(at).z)):
                raise InputError(
                    f"The {self.record.title} fails at a hazard ratio of {math.exp(at):.3g}, so "
                    "it has no interval here. Use method='signed_root' or a simpler family."
                )
            return float(np.clip(value - critical(at), -1e9, 1e9))

        estimate = self.outcome.hazard_ratio(self._at_null)
        near = math.log(estimate) if 0 < estimate < math.inf else 0.0
        direction, step = math.copysign(1, excess(near)), 0.25
        while step < _FARTHEST_LOG_RATIO:
            far = near + direction * step
            if direction * excess(far) <= 0:
                return np.exp(brentq(excess, near, far, xtol=1e-10))
            near, step = far, 1.5 * step
        return np.float64(math.inf if direction > 0 else 0.0)

    def differences(self, alpha: float) -> list[float]:
        """The interval of O − E, for a method whose effect is that."""
        method, scores = self.spec.method, self.critical_values(alpha)
        limits = [method.difference_limit(self.outcome, z) for z in scores]
        if None not in limits:
            return cast(list[float], limits)
        counts, parts = self.outcome.counts_at(0.0), self.outcome.variances(0.0)
        se = np.sqrt(parts.trial + self.spec.correct * parts.reference + parts.studies).item()
        difference, effect = (counts.observed - counts.expected).item(), self.outcome.effect
        return [difference + effect.before_scoring(x) * se for x in self.critical_values(alpha)]

    def hazard_ratio(self, tested: Statistic) -> tuple[float, list[Note]]:
        """The estimate, and a warning if resampling shows O / E to be biased."""
        plain, drawn = np.float64(self.outcome.hazard_ratio(tested)), self.resampled
        if not (drawn and self.spec.method.frees_family and 0 < plain < math.inf):
            return plain, []
        if abs(np.median(drawn(math.log(plain)))) < _BIASED:
            return plain, []
        text = (
            f"The family fits so poorly that O / E, which is {plain:.3g}, is biased, and Z is not "
            "centred on 0. The hazard ratio is the one whose resamples have this Z as their "
            "median. Try a more flexible family."
        )
        estimate = self._ratio_where(lambda at: float(np.median(drawn(at))))
        return estimate, [caveat("biased_ratio", text, ratio=plain)]


def run(
    spec: Spec, given: Any, sample: Sample, alone: bool = True, said: Remarks | None = None
) -> Analysis:
    """Check, analyse and record. A test that is not `alone` is a look, or one of many shown."""
    if spec.reselect and not isinstance(given, Selection):
        raise InputError("reselect=True needs the candidates. Pass the result of oj.select.")
    said, reference = said or Remarks(), any_reference(given)
    spec = for_reference(spec, reference)
    said.caveats += sample.caveats("trial")
    ran, reference, plain = prepared(spec, reference, sample, said, alone)
    check_comparable(spec, reference, sample, plain, said)
    trial = in_basis(plain, reference.origin.basis)
    outcome = analyse(ran, reference, trial, reference.origin.rows)
    caveats = ran.method.caveats(ran, outcome.contrast, outcome.counts, alone)
    check_informative(outcome)
    scope_remarks(outcome, cut_at(trial, spec.t_max), said)
    said.notes[:0] = [*_notes_on_reference(outcome, given), *left_out(spec, outcome, trial)]
    said.caveats += caveats
    refusal = None
    if doubt := misfit(outcome):
        try:
            said.notes.append(require_confirmation(doubt[0], spec.confirm, doubt[1]))
        except InputError as error:
            refusal = str(error)
    resampled = ran.method.resampler(outcome, given, plain, True) if ran.resamples else None
    return Analysis(
        spec=spec,
        given=given,
        sample=sample,
        outcome=outcome,
        trial=trial,
        record=recorded(outcome, given, sample, said, resampled),
        resampled=resampled,
        refusal=refusal,
    )


def _notes_on_reference(outcome: Outcome, given: Any) -> list[Note]:
    """Those that bear on this test."""
    notes, method = list(getattr(best_of(given), "notes", ())), outcome.spec.method
    reference = outcome.comparison.reference
    if method.needs_rows:
        return [note for note in notes if note.kind in _ON_THE_ROWS]
    is_fit = isinstance(reference, Reference) and np.isfinite(
        reference.loglik + reference.scope.last
    )
    if method.checks_model and is_fit and reference.scope.life_table is None:
        text = (
            "The model could not be checked against its controls. That needs exact event times, "
            "no background hazard, and a fresh fit or one saved by release 0.4 or later."
        )
        notes.append(Note("model_unchecked", text))
    return notes
