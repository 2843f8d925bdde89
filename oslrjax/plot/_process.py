"""Observed minus expected events as follow-up goes on."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._fitting import Selection
from .._inference import Analysis, LogRank, Outcome, analyse
from .._models import Curve, normal_quantile
from .._references import NelsonAalen
from .._runtime import in_float64
from .._util import Confirm, InputError
from ._curves import analysed, check_overall_survival, time_grid, time_label
from ._style import BLACK, BLUE, GREY, VERMILION, axes, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more event times than this, single steps are too small to see.
_MOST_STEPS = 150
# About how many passes over the patients it takes to fit Cox's model.
_PASSES_OF_COX = 20


def observed_minus_expected(
    reference: Curve | Selection | NelsonAalen,
    time: ArrayLike,
    event: ArrayLike,
    *,
    w: float = 0.5,
    t_max: float | None = None,
    variance: str = "model",
    entry: ArrayLike | None = None,
    data: Any = None,
    sampling_weights: Any = None,
    level: float = 0.95,
    null_ratio: float = 1.0,
    between_study_sd: float | None = None,
    unit: str | None = None,
    method: str | None = None,
    confirm: Confirm = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """O(t) − E(t), within the bounds of the paper's corrected and uncorrected tests.

    The arguments are those of `oslr_test`, and the line covers the period that the test compares.
    It is outside a pair of bounds at t exactly if the paper's two-sided test with `t_max=t` rejects
    at 1 − `level`. The bounds hold for one time chosen in advance, not for the whole line. With
    `method="cox"`, E and the one pair of bounds are those of the score of Cox's model. `method`
    may also be "default" or "asymptotic".
    """
    options = {"null_ratio": null_ratio, "between_study_sd": between_study_sd, "confirm": confirm}
    # The usual w and variance select no method here, as the bounds are the paper's in any case.
    options |= {"w": None if w == 0.5 else w, "variance": None if variance == "model" else variance}
    columns = time, event, entry, data, sampling_weights, unit
    analysis = analysed(reference, columns, method, t_max=t_max, **options)
    if analysis.refusal:
        raise InputError(analysis.refusal)
    return draw_process(analysis, level, ax)


def draw_process(analysis: Analysis, level: float, ax: "Axes | None", steps: bool = True) -> "Axes":
    """Without `steps`, the line is drawn at fixed times, and so holds no patient's own."""
    check_overall_survival(analysis.source)
    if analysis.spec.method.uses_milestone:
        raise InputError(
            "A published figure is known at one time alone, so method='milestone' has no expected "
            "events over time. Use oj.plot.survival, or give the reference a shape=."
        )
    times = _times(analysis, steps)
    found = _bounds(analysis.outcome, times[1:], normal_quantile(level))
    difference, corrected, uncorrected = np.nan_to_num(np.transpose([(0.0, 0.0, 0.0), *found]))
    ax = axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.plot(times, difference, color=BLACK, linewidth=1.4, label="Observed − expected")
    pairs = [("Corrected", corrected, BLUE, "-"), ("Uncorrected", uncorrected, VERMILION, "--")]
    if analysis.spec.method.uses_controls:
        pairs = [("Cox's", corrected, BLUE, "-")]
    for name, bound, colour, dash in pairs:
        ax.plot(times, bound, dash, color=colour, lw=1.2, label=f"{name} {100 * level:g}% bounds")
        ax.plot(times, -bound, dash, color=colour, lw=1.2)
    ax.set(xlabel=time_label(analysis.unit), ylabel="Observed − expected events")
    legend_above(ax, 3)
    return ax


def _times(analysis: Analysis, with_steps: bool) -> np.ndarray:
    """From the start of the period that was compared to its end, with both sides of each step."""
    (start, end), (_, trial, control) = analysis.period, analysis.outcome.comparison
    cost = len(trial.event)
    if analysis.spec.method.uses_controls and control is not None:
        cost = _PASSES_OF_COX * (len(trial.event) + len(control.event))
    grid = start + time_grid(end - start, cost)
    steps = np.unique(trial.time[trial.event])
    if not with_steps or len(steps) > _MOST_STEPS:
        return grid
    return np.unique([*grid, *steps, *np.nextafter(steps, 0)])


@in_float64
def _bounds(whole: Outcome, times: np.ndarray, z: float) -> list[tuple[float, float, float]]:
    """O − E and both its bounds up to each time, in Cox's or the paper's unweighted test."""
    spec = whole.spec.replace(weights=(), correct=True, variance="model")
    if not spec.method.uses_controls:
        spec = spec.replace(method=LogRank())

    def until(t: float) -> tuple[float, float, float]:
        own = analyse(spec.replace(t_max=t), *whole.comparison)
        counts, parts = own.counts_at(), own.variances()
        corrected = own.effect.t_quantile(z) * np.sqrt(np.sum(parts))
        return (counts.observed - counts.expected)[0], corrected, z * np.sqrt(parts.trial[0])

    return list(map(until, times))
