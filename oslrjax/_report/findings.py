"""Everything that an analysis reports, computed once for the terminal, the JSON and the page."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._data import Balance, times_at_risk
from .._design import Look, result_in
from .._fitting import Fit, Selection, best_of
from .._imputation import Pooled, pooled_effect_rows, pooled_family_rows, pooled_periods
from .._inference import (
    Analysis,
    GoodnessOfFit,
    Interval,
    LogrankResult,
    OslrResult,
    Periods,
    Spec,
    by_period,
    first_entry,
    get_analysis,
    goodness_of_fit,
    round_times,
    tabulate_effects,
    tabulate_families,
)
from .._io import FileCohort, expand_home
from .._models import format_family_name, reference_of
from .._references import ReferenceLike
from .._runtime import in_float64
from .._util import (
    Confirm,
    InputError,
    Note,
    as_times,
    caveat,
    p_equals,
    printable,
    require_confirmation,
    warn,
)
from .beside import Beside, Test, cox_test, papers_test, standard_tests
from .words import Words

_POOR_FIT = 0.05
_UNUSED_WEIGHTS = Note(
    "unused_weights",
    "The weights of this balance were not used in the test.",
)
_USING_WEIGHTS = (
    "To use them, pass the balance as sampling_weights=. To show the cohorts as they were tested, "
    "make the balance without weights=."
)


class Source(NamedTuple):
    role: str
    path: Path
    sha256: str

    @classmethod
    def of(cls, role: str, path: Path) -> "Source":
        return cls(role, path, hashlib.sha256(expand_home(path).read_bytes()).hexdigest())


@dataclass(frozen=True)
class Examined:
    """What the trial is compared with, and how well it describes the controls."""

    curve: ReferenceLike
    goodness: GoodnessOfFit | None
    # Why a fit has no goodness of fit.
    unchecked: str | None
    # Why the curve is not the one that was asked for.
    substitute: Note | None = None

    @property
    def selection(self) -> Selection | None:
        return self.curve if isinstance(self.curve, Selection) else None

    @property
    def fit(self) -> Fit | None:
        curve = best_of(self.curve)
        return curve if isinstance(curve, Fit) else None

    @property
    def fits_poorly(self) -> bool:
        return self.goodness is not None and self.goodness.pvalue < _POOR_FIT


def sources_of(control: FileCohort | None, trial: FileCohort | None) -> list[Source]:
    cohorts = {"controls": control, "trial": trial}
    return [Source(role, x.path, x.sha256) for role, x in cohorts.items() if x is not None]


def warnings_of(*results: object) -> tuple[Note, ...]:
    """The distinct warnings among the notes of cohorts, fits and results. None has none."""
    warnings: list[Note] = []
    for result in results:
        notes = getattr(best_of(result), "notes", ())
        for note in (note for note in notes if getattr(note, "is_warning", False)):
            if isinstance(result, FileCohort):
                note = note.reworded(f"{printable(result.path.name)}: {note}")
            warnings.append(note)
    return tuple(dict.fromkeys(warnings))


def listed_times(name: str, times: Sequence[float] | None) -> list[float] | None:
    return None if times is None else as_times(name, times).ravel().tolist()


def examine(curve: ReferenceLike) -> Examined:
    fit = Examined(curve, None, None).fit
    if fit is None:
        return Examined(curve, None, None)
    reference = reference_of(fit)
    if reference.controls is None:
        saved = "Goodness of fit needs the control rows, which are not saved."
        return Examined(curve, None, None if np.isnan(fit.loglik) else saved)
    if reference.controls.upper is not None or reference.has_background:
        reason = "Goodness of fit needs exact event times and no background hazard."
        return Examined(curve, None, reason)
    try:
        goodness = goodness_of_fit(fit)
    except InputError as error:
        return Examined(curve, None, str(error))
    return Examined(curve, goodness, None)


class UnderFamily(NamedTuple):
    """A row of `result.by_family`."""

    family: str
    delta: float
    expected: float
    hazard_ratio: float
    low: float
    high: float
    pvalue: float
    notes: str


class Asked(NamedTuple):
    """What `assess` was given, so that a later report of the same analysis can repeat it."""

    names: Mapping[str, str | None]
    milestones: Sequence[float] | None
    periods: Sequence[float] | None


@dataclass(frozen=True, kw_only=True)
class Findings:
    asked: Asked
    reference: Examined
    control: FileCohort | None
    trial: FileCohort | None
    words: Words
    result: OslrResult
    # If the result is one look of a design.
    look: Look | None
    # If the result is only that of the first of several imputed sets.
    pooled: Pooled | None
    milestones: Sequence[float]
    interval: Interval | None
    # The paper's four tests and "two_sample"; text says why one is not available.
    comparisons: Mapping[str, OslrResult | LogrankResult | str]
    # The paper's corrected test and Cox's, of the result's own hypothesis.
    paper: Beside
    cox: Beside
    sources: Sequence[Source]
    balance: Balance | None
    # Whether the weights of `balance`, if it has any, are those of the analysis.
    balance_used: bool
    # Rows of `result.effects` and `result.by_family`, where they were asked for.
    effects: list[tuple[Any, ...]] | str | None
    families: list[UnderFamily] | None
    periods: Periods | None
    # Those of the cohorts, the reference and the result, and any on what is shown beside it.
    warnings: tuple[Note, ...]

    @property
    def test(self) -> Test:
        """The test from which the conclusion comes."""
        return self.pooled or self.result

    @property
    def analysis(self) -> Analysis:
        return get_analysis(self.result)

    @property
    def spec(self) -> Spec:
        return self.analysis.spec

    @property
    def alpha(self) -> float:
        return self.spec.level

    @property
    def two_sided_level(self) -> float:
        return _two_sided_level(self.spec)


def _two_sided_level(spec: Spec) -> float:
    """A one-sided test at alpha has the bound of a two-sided test at twice that."""
    return 1 - spec.level * (1 if spec.alternative == "two-sided" else 2)


def test_of(found: OslrResult | Look | Pooled) -> OslrResult:
    if isinstance(found, Pooled):
        return found.results[0]
    return result_in(found) if isinstance(found, Look) else found


@in_float64
def assess(
    found: OslrResult | Look | Pooled,
    reference: Examined,
    control: FileCohort | None,
    trial: FileCohort | None,
    names: dict[str, Any],
    *,
    sources: Sequence[Source],
    balance: Balance | None = None,
    milestones: Sequence[float] | None,
    periods: Sequence[float] | None = None,
    in_full: bool,
    notes: Sequence[Note] = (),
    confirm: Confirm = None,
) -> Findings:
    """What is shown beside a result. Other families compile, so they come only `in_full`."""
    look, result = found if isinstance(found, Look) else None, test_of(found)
    pooled = found if isinstance(found, Pooled) else None
    analysis = get_analysis(result)
    words, spec = Words.of(analysis, control, trial, names), analysis.spec
    level, times = _two_sided_level(spec), milestones or _milestones(analysis, words.unit)
    effects: list[tuple[Any, ...]] | str | None = None
    if in_full or milestones:
        try:
            effects = _effects(pooled or result, times, level)
        except InputError as error:
            if milestones:
                raise
            effects = str(error)
    try:
        by_time = _periods(pooled or result, periods or (), level, words.unit)
    except InputError:
        if periods:
            raise
        by_time = None
    families = None
    if in_full and reference.selection:
        families = _by_family(pooled or result, 1 - spec.level)
    new_notes = _poor_fit_caveats(reference, spec)
    interval = None
    try:
        if not (look or spec.is_combination):
            interval = (pooled or result).confidence_interval(1 - spec.level)
    except InputError as error:
        new_notes.append(caveat("no_interval", str(error)))
    if not (balance_used := _is_used(balance, analysis)):
        require_confirmation(_UNUSED_WEIGHTS, confirm, _USING_WEIGHTS)
    for note in new_notes:
        warn(note)
    if isinstance(effects, list):
        new_notes += _late_milestone_caveats(times, analysis)  # `effect_rows` has issued these
    # A test's notes include those of its reference that bear on it.
    warnings = warnings_of(control, trial, balance, pooled or result, look)
    warnings += (*(note for note in notes if note.is_warning), *new_notes)
    return Findings(
        asked=Asked(names, milestones, periods),
        reference=reference,
        control=control,
        trial=trial,
        result=result,
        words=words,
        look=look,
        pooled=pooled,
        milestones=times,
        interval=interval,
        comparisons={} if look or pooled else standard_tests(result),
        paper=papers_test(pooled or result),
        cox=cox_test(pooled or result, interval),
        sources=sources,
        balance=balance,
        balance_used=balance_used,
        effects=effects,
        families=families,
        periods=by_time if by_time and len(by_time.rows) > 1 else None,
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _effects(test: Test, times: Sequence[float], level: float) -> list[tuple[Any, ...]]:
    if isinstance(test, Pooled):
        return pooled_effect_rows(test.results, times, level)
    return tabulate_effects(get_analysis(test), times, level)


def _periods(test: Test, cuts: Sequence[float], level: float, unit: str | None) -> Periods:
    if isinstance(test, Pooled):
        return pooled_periods(test.results, cuts, level, unit)
    return by_period(get_analysis(test), cuts, level, unit)


def _by_family(test: Test, level: float) -> list[UnderFamily]:
    rows = (
        pooled_family_rows(test, level)
        if isinstance(test, Pooled)
        else tabulate_families(test, level)
    )
    return [UnderFamily(*row) for row in rows]


def _late_milestone_caveats(times: Sequence[float], analysis: Analysis) -> list[Note]:
    last = analysis.reference.scope.last
    return [
        caveat(
            "extrapolation",
            f"The milestone {time:g} is after the controls' last time, {last:.6g}: extrapolation.",
            last=last,
        )
        for time in times
        if time > last
    ]


def _poor_fit_caveats(reference: Examined, spec: Spec) -> list[Note]:
    """A poor fit is a warning only beside a test that relies on the family unchecked."""
    method = spec.method
    is_safe = not method.uses_curve or method.checks_model or method.frees_family
    if is_safe or not reference.fits_poorly:
        return []
    assert reference.fit is not None and reference.goodness is not None
    family, pvalue = reference.fit.family.name, reference.goodness.pvalue
    text = (
        f"The {format_family_name(family)} family describes the controls poorly (goodness of fit, "
        f"{p_equals(pvalue)}), which can bias the expected events. Use method='cox', which needs "
        "no family, or a more flexible one, such as spline_hazard_2."
    )
    return [caveat("poor_fit", text, family=family, pvalue=pvalue)]


def _is_used(balance: Balance | None, analysis: Analysis) -> bool:
    if balance is None or balance.weights is None:
        return True
    rows = analysis.trial if balance.weighted == "trial" else analysis.control
    if rows is None:
        weighting = analysis.reference.weighting
        used = bool(weighting) and math.isclose(
            analysis.reference.n_controls, balance.effective_sample_size
        )
    else:
        own, given = (x[x > 0] / x.sum() for x in (_or_none(rows.sampling), balance.weights))
        used = own.shape == given.shape and np.allclose(own, given, rtol=1e-6, atol=0)
    return used


def _or_none(weights: np.ndarray | None) -> np.ndarray:
    return np.zeros(0) if weights is None else weights


def _milestones(analysis: Analysis, unit: str | None) -> list[float]:
    """The last round time that a tenth of the trial is followed to, and one about half of that."""
    if analysis.spec.method.uses_milestone:
        return [analysis.period[1]]
    trial = analysis.outcome.comparison.trial
    latest = np.fmin(np.quantile(times_at_risk(trial), 0.9), analysis.reference.scope.last)
    start = first_entry(trial)
    if not latest > 0 or not (times := [x for x in round_times(latest, unit) if x > start]):
        return []
    earlier = sorted(times[:-1], key=lambda x: abs(x - (start + times[-1]) / 2))
    return [*earlier[:1], times[-1]]
