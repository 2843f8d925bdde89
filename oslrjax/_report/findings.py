"""Everything that an analysis reports, computed once for the terminal, the JSON and the page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError, warn
from .._family.curve import reference_of
from .._files.cohort import _SUSPICIOUS_RATIO, Cohort
from .._fitting.result import Fit
from .._fitting.selection import Selection, best_of
from .._inference.goodness import GoodnessOfFit, goodness_of_fit
from .._inference.nonparametric import NelsonAalen, logrank_test
from .._inference.options import PAPER, procedure
from .._inference.oslr import oslr_test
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
    # The trial's covariates, if the fit has any.
    data: Any
    procedure: Procedure
    alpha: float
    seed: int
    result: OslrResult
    interval: Interval | None
    # The paper's four tests and "two_sample"; text says why one is not available.
    comparisons: Mapping[str, OslrResult | LogrankResult | str]
    sources: Sequence[Source]


def assess(
    reference: Examined,
    control: Cohort | None,
    trial: Cohort,
    *,
    options: Mapping[str, Any],
    alternative: str,
    alpha: float,
    seed: int,
    background: np.ndarray | None,
    sources: Sequence[Source],
) -> Findings:
    """Run the test that `options` choose, and the tests that are shown beside it."""
    fit = reference.fit
    chosen = procedure(**options, reference="fit" if fit else "nelson_aalen")
    data = trial.data if fit and reference_of(fit).origin.designs else None
    common: dict[str, Any] = {"alternative": alternative, "t_max": chosen.t_max}

    def test(**own: Any) -> OslrResult:
        own |= common | {"entry": trial.entry, "data": data}
        return oslr_test(
            reference.curve, trial.time, trial.event, background_cumulative_hazard=background, **own
        )

    def comparison(name: str) -> OslrResult | LogrankResult | str:
        try:
            if name in FOUR_TESTS:
                return test(**PAPER[name])
            if control is None:
                return "It needs the control rows, which a saved fit does not have."
            columns = (control.time, control.event, trial.time, trial.event)
            entries: dict[str, Any] = {"control_entry": control.entry, "trial_entry": trial.entry}
            return logrank_test(*columns, **entries | common)
        except InputError as error:
            return str(error)

    result = test(**options, seed=seed)
    comparisons = {name: comparison(name) for name in (*FOUR_TESTS, "two_sample")}
    if control is None and fit is not None:
        _check_unit(fit, trial, comparisons["corrected_wu"])
    return Findings(
        reference=reference,
        control=control,
        trial=trial,
        data=data,
        procedure=chosen,
        alpha=alpha,
        seed=seed,
        result=result,
        interval=None if len(chosen.weights) > 1 else _interval(result, alpha),
        comparisons=comparisons,
        sources=sources,
    )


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
