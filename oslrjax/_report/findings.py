"""Everything that an analysis reports, computed once for the terminal, the JSON and the page."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError, warn
from .._family.curve import reference_of
from .._files.cohort import _SUSPICIOUS_RATIO, Cohort
from .._fitting.balance import Balance
from .._fitting.result import Fit
from .._fitting.selection import Selection, best_of
from .._inference.goodness import GoodnessOfFit, goodness_of_fit
from .._inference.nonparametric import NelsonAalen, logrank_test
from .._inference.options import PAPER, procedure
from .._inference.procedure import Procedure
from .._inference.result import Interval, LogrankResult, OslrResult

FOUR_TESTS = ("uncorrected_w0", "uncorrected_wu", "corrected_w0", "corrected_wu")
_POOR_FIT = 0.05


class Source(NamedTuple):
    role: str
    path: Path
    sha256: str


@dataclass(frozen=True)
class Examined:
    """What the trial is compared with, and how well it describes the controls."""

    curve: Fit | Selection | NelsonAalen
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


def examine(curve: Fit | Selection | NelsonAalen) -> Examined:
    fit = Examined(curve, None, None).fit
    if fit is None:
        return Examined(curve, None, None)
    origin = reference_of(fit).origin
    if origin.rows is None:
        return Examined(curve, None, "Goodness of fit needs the control rows, which are not saved.")
    if origin.rows.upper is not None or origin.background:
        reason = "Goodness of fit needs exact event times and no background hazard."
        return Examined(curve, None, reason)
    try:
        goodness = goodness_of_fit(fit)
    except InputError as error:
        return Examined(curve, None, str(error))
    if goodness.pvalue < _POOR_FIT:
        warn(
            f"The {fit.family.name} family describes the controls poorly (goodness of fit, "
            f"p = {goodness.pvalue:.2g}), which can bias the expected events. Try a more flexible "
            "family, such as spline_hazard_2, or the Nelson-Aalen reference."
        )
    return Examined(curve, goodness, None)


@dataclass(frozen=True, kw_only=True)
class Findings:
    reference: Examined
    control: Cohort | None
    trial: Cohort
    alpha: float
    result: OslrResult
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
    result: OslrResult,
    reference: Examined,
    control: Cohort | None,
    trial: Cohort,
    *,
    alpha: float,
    sources: Sequence[Source],
    balance: Balance | None,
    milestones: Sequence[float] | None,
    in_full: bool,
) -> Findings:
    """What is shown beside a result. Other families compile, so they come only `in_full`."""
    comparisons = {name: _standard_test(result, name) for name in (*FOUR_TESTS, "two_sample")}
    if control is None and reference.fit is not None:
        _check_unit(reference.fit, trial, comparisons["corrected_wu"])
    findings = Findings(
        reference=reference,
        control=control,
        trial=trial,
        alpha=alpha,
        result=result,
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
        at = milestones or _milestones(result)
        return dataclasses.replace(
            findings, effects=result._effect_rows(at, findings.two_sided_level)
        )
    except InputError as error:
        if milestones:
            raise
        return dataclasses.replace(findings, effects=str(error))


def _milestones(result: OslrResult) -> list[float]:
    """A round time that a fifth of the trial is followed to, within the controls' follow-up."""
    *_, seen = result._analysis.curves()
    latest = np.fmin(np.quantile(result._analysis.trial.time.actual, 0.8), seen)
    if not latest > 0:
        return []
    rounds = np.array([1, 2, 3, 5]) * 10 ** np.floor(np.log10(latest))
    return [float(f"{rounds[rounds <= latest].max():.1g}")]


def _standard_test(result: OslrResult, name: str) -> OslrResult | LogrankResult | str:
    request, control = result._request, result._analysis.control
    own: dict[str, Any] = {
        "t_max": request.procedure.t_max,
        "reference": request.procedure.reference,
    }
    if name in FOUR_TESTS:
        return request.varied(procedure=procedure(**PAPER[name] | own, between_study_sd=0))
    if control is None:
        return "It needs the control rows, which a saved fit does not have."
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


def _check_unit(saved: Fit, trial: Cohort, counts: Any) -> None:
    """A saved fit states no unit. The test itself warns only if the trial's times are longer."""
    last = reference_of(saved).origin.last_time
    shorter = last >= _SUSPICIOUS_RATIO * trial.time.max()
    if shorter and isinstance(counts, OslrResult) and counts.hazard_ratio >= _SUSPICIOUS_RATIO:
        warn(
            f"The saved fit and the trial may use different units of time: the longest times are "
            f"{last:.4g} and {trial.time.max():.4g}, and the trial has "
            f"{counts.hazard_ratio:.3g} times the expected events. Nothing was converted."
        )
