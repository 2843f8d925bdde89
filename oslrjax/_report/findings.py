"""Everything that an analysis reports, computed once for the terminal, the JSON and the page."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError, warn
from .._base.numbers import p_equals
from .._design.look import Look
from .._family.curve import Curve, reference_of
from .._family.model import Rows
from .._files.cohort import _SUSPICIOUS_RATIO, Cohort
from .._files.tables import expanded
from .._fitting.balance import Balance
from .._fitting.published import ASSUMED
from .._fitting.result import Fit
from .._fitting.selection import Selection, best_of
from .._inference.goodness import GoodnessOfFit, goodness_of_fit
from .._inference.nonparametric import NelsonAalen, logrank_test
from .._inference.options import PAPER, procedure
from .._inference.procedure import Procedure
from .._inference.result import Interval, LogrankResult, OslrResult
from ..families._names import in_words
from .words import Words

FOUR_TESTS = ("uncorrected_w0", "uncorrected_wu", "corrected_w0", "corrected_wu")
_POOR_FIT = 0.05
_ROUND_TIMES = {
    "days": (30, 90, 180, 365, 730, 1095, 1825, 3650),
    "weeks": (4, 12, 26, 52, 104, 156, 260),
    "months": (1, 3, 6, 12, 24, 36, 60, 120),
    "years": (0.25, 0.5, 1, 2, 3, 5, 10, 20),
}


class Source(NamedTuple):
    role: str
    path: Path
    sha256: str

    @classmethod
    def of(cls, role: str, path: Path) -> "Source":
        return cls(role, path, hashlib.sha256(expanded(path).read_bytes()).hexdigest())


@dataclass(frozen=True)
class Examined:
    """What the trial is compared with, and how well it describes the controls."""

    curve: Curve | Selection | NelsonAalen
    goodness: GoodnessOfFit | None
    # Why a fit has no goodness of fit.
    unchecked: str | None

    @property
    def selection(self) -> Selection | None:
        return self.curve if isinstance(self.curve, Selection) else None

    @property
    def fit(self) -> Fit | None:
        curve = best_of(self.curve)
        return curve if isinstance(curve, Fit) else None


def default_alpha(alternative: str) -> float:
    return 0.05 if alternative == "two-sided" else 0.025


def reference_warnings(fit: Fit | None) -> list[str]:
    return [note for note in (fit.notes if fit else ()) if not note.startswith(ASSUMED)]


def examine(curve: Curve | Selection | NelsonAalen) -> Examined:
    fit = Examined(curve, None, None).fit
    if fit is None:
        return Examined(curve, None, None)
    origin = reference_of(fit).origin
    if origin.rows is None:
        saved = "Goodness of fit needs the control rows, which are not saved."
        return Examined(curve, None, None if np.isnan(fit.loglik) else saved)
    if origin.rows.upper is not None or origin.background:
        reason = "Goodness of fit needs exact event times and no background hazard."
        return Examined(curve, None, reason)
    try:
        goodness = goodness_of_fit(fit)
    except InputError as error:
        return Examined(curve, None, str(error))
    if goodness.pvalue < _POOR_FIT:
        warn(
            f"The {in_words(fit.family.name)} family describes the controls poorly (goodness of "
            f"fit, {p_equals(goodness.pvalue)}), which can bias the expected events. Try a more "
            "flexible family, such as spline_hazard_2, or the Nelson-Aalen reference."
        )
    return Examined(curve, goodness, None)


@dataclass(frozen=True, kw_only=True)
class Findings:
    reference: Examined
    control: Cohort | None
    trial: Cohort | None
    words: Words
    alpha: float
    result: OslrResult
    # If the result is one look of a two-stage trial.
    look: Look | None
    milestones: Sequence[float]
    interval: Interval | None
    # The paper's four tests and "two_sample"; text says why one is not available.
    comparisons: Mapping[str, OslrResult | LogrankResult | str]
    sources: Sequence[Source]
    balance: Balance | None
    # Rows of `result.effects` and `result.by_family`, where they were asked for.
    effects: list[tuple[Any, ...]] | str | None
    families: list[tuple[Any, ...]] | None

    @property
    def procedure(self) -> Procedure:
        return self.result._request.procedure

    @property
    def two_sided_level(self) -> float:
        """A one-sided test at alpha has the bound of a two-sided test at twice that."""
        return 1 - self.alpha * (1 if self.result.alternative == "two-sided" else 2)


def assess(
    found: OslrResult | Look,
    reference: Examined,
    control: Cohort | None,
    trial: Cohort | None,
    words: Words,
    *,
    alpha: float,
    sources: Sequence[Source],
    balance: Balance | None,
    milestones: Sequence[float] | None,
    in_full: bool,
) -> Findings:
    """What is shown beside a result. Other families compile, so they come only `in_full`."""
    look, result = (found, found._test) if isinstance(found, Look) else (None, found)
    comparisons = {name: _standard_test(result, name) for name in (*FOUR_TESTS, "two_sample")}
    analysis = result._analysis
    seen = analysis.control.time.actual.max() if analysis.control else np.nan
    if analysis.control is None:
        seen = reference_of(reference.curve).origin.last_time
        _check_unit(seen, analysis.trial.time.actual.max(), comparisons["corrected_wu"])
    findings = Findings(
        reference=reference,
        control=control,
        trial=trial,
        alpha=alpha,
        result=result,
        words=words,
        look=look,
        milestones=milestones or _milestones(analysis.trial, seen, words.unit),
        interval=None if len(result._request.procedure.weights) > 1 else _interval(result, alpha),
        comparisons=comparisons,
        sources=sources,
        balance=balance,
        effects=None,
        families=result._family_rows(1 - alpha) if in_full and reference.selection else None,
    )
    if not (in_full or milestones):
        return findings
    try:
        effects = result._effect_rows(findings.milestones, findings.two_sided_level)
        return dataclasses.replace(findings, effects=effects)
    except InputError as error:
        if milestones:
            raise
        return dataclasses.replace(findings, effects=str(error))


def _milestones(trial: Rows, controls_last: float, unit: str | None) -> list[float]:
    """Two round times that a fifth of the trial is followed to, within the controls' follow-up."""
    latest = np.fmin(np.quantile(trial.time.actual, 0.8), controls_last)
    if not latest > 0:
        return []
    plain = np.outer([0.1, 1], [1, 2, 5]).ravel() * 10 ** np.floor(np.log10(latest))
    usual = [x for x in _ROUND_TIMES.get(unit or "", ()) if latest / 5 < x <= latest]
    return usual[-2:] or [float(f"{x:.1g}") for x in plain[plain <= latest][-2:]]


def _standard_test(result: OslrResult, name: str) -> OslrResult | LogrankResult | str:
    request, control = result._request, result._analysis.control
    own: dict[str, Any] = {
        "t_max": request.procedure.t_max,
        "reference": request.procedure.reference,
    }
    if name in FOUR_TESTS:
        return request.varied(procedure=procedure(**PAPER[name] | own, between_study_sd=0))
    if control is None:
        return "It needs the control rows, which this reference does not have."
    if control.upper is not None or (control.weight is not None and control.sampling is None):
        return "It needs one row for each control, with an exact time."
    cohorts = {"control": control, "trial": request.trial}
    columns = (x for rows in cohorts.values() for x in (rows.time.actual, rows.event))
    options: dict[str, Any] = {f"{k}_entry": x.entry and x.entry.actual for k, x in cohorts.items()}
    try:
        return logrank_test(*columns, alternative=result.alternative, t_max=own["t_max"], **options)
    except InputError as error:
        return str(error)


def _interval(result: OslrResult, alpha: float) -> Interval | None:
    try:
        return result.confidence_interval(1 - alpha)
    except InputError as error:
        warn(str(error))
        return None


def _check_unit(last: float, of_trial: float, counts: Any) -> None:
    """A saved fit may state no unit. The test itself warns only if the trial's times are longer."""
    shorter = last >= _SUSPICIOUS_RATIO * of_trial
    if shorter and isinstance(counts, OslrResult) and counts.hazard_ratio >= _SUSPICIOUS_RATIO:
        warn(
            f"The saved fit and the trial may use different units of time: the longest times are "
            f"{last:.4g} and {of_trial:.4g}, and the trial has "
            f"{counts.hazard_ratio:.3g} times the expected events. Nothing was converted."
        )
