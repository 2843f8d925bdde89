"""Observed minus expected events as follow-up goes on."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._family.curve import Curve, normal_quantile
from .._family.model import Rows
from .._fitting.selection import Selection, best_of
from .._inference.comparison import cut_at
from .._inference.counts import Counts, count_events
from .._inference.nonparametric import NelsonAalen, control_rows
from .._inference.options import procedure
from .._inference.oslr import trial_rows
from .._inference.procedure import Procedure
from .._inference.risk_sets import nelson_aalen_counts
from .._runtime.arrays import in_float64
from ._curves import plain_comparison, time_grid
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
    ax: "Axes | None" = None,
) -> "Axes":
    """O(t) − E(t), within the bounds of the corrected and the uncorrected test.

    The arguments are those of `oslr_test`. The line is outside a pair of bounds at t exactly if
    that two-sided test with `t_max=t` rejects at 1 − `level`. The bounds hold for one time chosen
    in advance, not for the whole line.
    """
    curve = best_of(reference)
    kind = "nelson_aalen" if isinstance(curve, NelsonAalen) else "fit"
    chosen = procedure(w=w, t_max=t_max, variance=variance, reference=kind)
    trial = trial_rows(curve, time, event, entry, data, sampling_weights)
    return draw_process(curve, trial, chosen, level, ax)


def draw_process(
    curve: Any, trial: Rows, chosen: Procedure, level: float, ax: "Axes | None"
) -> "Axes":
    z, w, trial = normal_quantile(level), chosen.w, cut_at(trial, chosen.t_max)
    times = _times(trial)
    counts = _counts_until(times[1:], curve, trial, chosen.variance)
    difference, own, added = np.transpose(
        [(0.0, 0.0, 0.0)]
        + [(*(c.observed - c.expected), *c.own_variance(w)[0], *c.reference[0]) for c in counts]
    )

    ax = axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.plot(times, difference, color=BLACK, linewidth=1.4, label="Observed − expected")
    for name, total, colour, dash in (
        ("Corrected", own + added, BLUE, "-"),
        ("Uncorrected", own, VERMILION, "--"),
    ):
        bound = z * np.sqrt(np.maximum(total, 0.0))
        ax.plot(times, bound, dash, color=colour, lw=1.2, label=f"{name} {100 * level:g}% bounds")
        ax.plot(times, -bound, dash, color=colour, lw=1.2)
    ax.set(xlabel="Time", ylabel="Observed − expected events")
    legend_above(ax, 3)
    return ax


def _times(trial: Rows) -> np.ndarray:
    """From 0 to the end of follow-up, with both sides of each step."""
    steps = np.unique(trial.time.actual[trial.event])
    if len(steps) > _MOST_STEPS:
        steps = steps[:0]
    return np.unique([*time_grid(trial.time.actual.max()), *steps, *np.nextafter(steps, 0)])


@in_float64
def _counts_until(times: np.ndarray, curve: Any, trial: Rows, variance: str) -> list[Counts]:
    if isinstance(curve, NelsonAalen):
        control: Any = control_rows(curve)
        return [nelson_aalen_counts(control, cut_at(trial, t)) for t in times]
    comparison = plain_comparison(curve, trial, variance=variance)
    return [count_events(comparison.cut_at(t)) for t in times]
