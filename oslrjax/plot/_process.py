"""Observed minus expected events as follow-up goes on."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._family.curve import Curve, normal_quantile
from .._family.model import Rows
from .._fitting.selection import Selection
from .._inference.analysis import Analysis
from .._inference.methods.asymptotic import LogRank
from .._inference.outcome import Outcome, analyse
from .._reference.nelson_aalen import NelsonAalen
from .._runtime.arrays import in_float64
from ._curves import analysed, check_overall_survival, time_grid, time_label
from ._style import BLACK, BLUE, GREY, VERMILION, axes, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more event times than this, single steps are too small to see.
_MOST_STEPS = 150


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
    ax: "Axes | None" = None,
) -> "Axes":
    """O(t) − E(t), within the bounds of the corrected and the uncorrected test.

    The arguments are those of `oslr_test`. The line is outside a pair of bounds at t exactly if
    that two-sided test with `t_max=t` rejects at 1 − `level`. The bounds hold for one time chosen
    in advance, not for the whole line.
    """
    options = {"null_ratio": null_ratio, "between_study_sd": between_study_sd}
    columns = time, event, entry, data, sampling_weights, unit
    analysis = analysed(reference, columns, w=w, t_max=t_max, variance=variance, **options)
    return draw_process(analysis, level, ax)


def draw_process(analysis: Analysis, level: float, ax: "Axes | None", steps: bool = True) -> "Axes":
    """Without `steps`, the line is drawn at fixed times, and so holds no patient's own."""
    check_overall_survival(analysis.given)
    times = _times(analysis.outcome.comparison.trial, steps)
    found = _bounds(analysis.outcome, times[1:], normal_quantile(level))
    difference, corrected, uncorrected = np.nan_to_num(np.transpose([(0.0, 0.0, 0.0), *found]))
    ax = axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.plot(times, difference, color=BLACK, linewidth=1.4, label="Observed − expected")
    for name, bound, colour, dash in (
        ("Corrected", corrected, BLUE, "-"),
        ("Uncorrected", uncorrected, VERMILION, "--"),
    ):
        ax.plot(times, bound, dash, color=colour, lw=1.2, label=f"{name} {100 * level:g}% bounds")
        ax.plot(times, -bound, dash, color=colour, lw=1.2)
    ax.set(xlabel=time_label(analysis.unit), ylabel="Observed − expected events")
    legend_above(ax, 3)
    return ax


def _times(trial: Rows, with_steps: bool) -> np.ndarray:
    """From 0 to the end of follow-up, with both sides of each step."""
    grid = time_grid(trial.time.actual.max(), len(trial.event))
    steps = np.unique(trial.time.actual[trial.event])
    if not with_steps or len(steps) > _MOST_STEPS:
        return grid
    return np.unique([*grid, *steps, *np.nextafter(steps, 0)])


@in_float64
def _bounds(whole: Outcome, times: np.ndarray, z: float) -> list[tuple[float, float, float]]:
    """O − E and both its bounds, in the unweighted log-rank test up to each time."""
    spec = whole.spec.replace(method=LogRank(), weights=(), correct=True, variance="model")

    def until(t: float) -> tuple[float, float, float]:
        own = analyse(spec.replace(t_max=t), *whole.comparison)
        counts, parts = own.counts_at(), own.variances()
        corrected = own.effect.before_scoring(z) * np.sqrt(np.sum(parts))
        return (counts.observed - counts.expected)[0], corrected, z * np.sqrt(parts.trial[0])

    return list(map(until, times))
