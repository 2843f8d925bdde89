"""Observed minus expected events as follow-up goes on."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._data import Balance
from .._formula import TableLike
from .._inference import Analysis, LogRank, Outcome, analyse, read_trial
from .._models import normal_quantile
from .._references import ReferenceLike, as_reference
from .._runtime import in_float64
from .._util import Confirm, InputError
from .curves import analyse_for_plot, check_has_curve, label_time, make_time_grid
from .style import BLACK, BLUE, GREY, VERMILION, add_legend_above, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more event times than this, single steps are too small to see.
_MAX_STEPS = 150
# About how many passes over the patients it takes to fit Cox's model.
_PASSES_OF_COX = 20


def observed_minus_expected(
    reference: ReferenceLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    w: float = 0.5,
    t_max: float | None = None,
    variance: str = "model",
    competing: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    data: TableLike | None = None,
    sampling_weights: ArrayLike | Balance | None = None,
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
    may also be "default" or "asymptotic". With `competing`, these are the cause-specific tests.
    """
    check_has_curve(as_reference(reference))
    trial = read_trial(
        reference,
        time,
        event,
        competing=competing,
        entry=entry,
        data=data,
        sampling_weights=sampling_weights,
        unit=unit,
    )
    analysis = analyse_for_plot(
        reference,
        trial,
        method,
        # The usual w and variance select no method here, as the bounds are the paper's anyway.
        w=None if w == 0.5 else w,
        variance=None if variance == "model" else variance,
        t_max=t_max,
        null_ratio=null_ratio,
        between_study_sd=between_study_sd,
        confirm=confirm,
    )
    if analysis.refusal:
        raise InputError(analysis.refusal)
    return draw_process(analysis, level, ax)


def draw_process(
    analysis: Analysis, level: float, ax: "Axes | None", with_steps: bool = True
) -> "Axes":
    """Without steps, the line is drawn at fixed times, and so holds no patient's time."""
    check_has_curve(analysis.reference)
    if analysis.spec.method.uses_milestone:
        raise InputError(
            "A published figure is known at one time alone, so method='milestone' has no expected "
            "events over time.",
            remedy="Use oj.plot.survival, or give the reference a shape=.",
        )
    times = _choose_times(analysis, with_steps)
    difference, corrected, uncorrected = _repeat_test(analysis.outcome, times, level)
    if analysis.spec.method.uses_controls:
        bounds = [("Cox's", corrected, BLUE, "-")]
    else:
        bounds = [
            ("Corrected", corrected, BLUE, "-"),
            ("Uncorrected", uncorrected, VERMILION, "--"),
        ]

    ax = prepare_axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.plot(times, difference, color=BLACK, linewidth=1.4, label="Observed − expected")
    for name, bound, colour, dash in bounds:
        ax.plot(times, bound, dash, color=colour, lw=1.2, label=f"{name} {100 * level:g}% bounds")
        ax.plot(times, -bound, dash, color=colour, lw=1.2)
    ax.set(xlabel=label_time(analysis.unit), ylabel="Observed − expected events")
    add_legend_above(ax, 3)
    return ax


def _choose_times(analysis: Analysis, with_steps: bool) -> np.ndarray:
    """Return times through the period that was compared, with both sides of each step."""
    start, end = analysis.period
    trial, controls = analysis.outcome.comparison.trial, analysis.control
    cost = len(trial.event)
    if analysis.spec.method.uses_controls and controls is not None:
        cost = _PASSES_OF_COX * (len(trial.event) + len(controls.event))
    grid = start + make_time_grid(end - start, cost)
    steps = np.unique(trial.time[trial.event])
    if not with_steps or len(steps) > _MAX_STEPS:
        return grid
    return np.unique(np.concatenate([grid, steps, np.nextafter(steps, 0)]))


@in_float64
def _repeat_test(outcome: Outcome, times: np.ndarray, level: float) -> np.ndarray:
    """Run Cox's or the paper's unweighted test up to each time. All is 0 at the first.

    Returns O − E, its corrected bound and its uncorrected bound, shape (3, times).
    """
    z = normal_quantile(level)
    spec = outcome.spec.replace(weights=(), correct=True, variance="model")
    if not spec.method.uses_controls:
        spec = spec.replace(method=LogRank())
    lines = np.zeros((3, len(times)))
    for index in range(1, len(times)):
        so_far = analyse(spec.replace(t_max=times[index]), *outcome.comparison)
        counts, variances = so_far.counts_at(), so_far.variances()
        lines[:, index] = (
            (counts.observed - counts.expected)[0],
            so_far.effect.t_quantile(z) * np.sqrt(np.sum(variances)),
            z * np.sqrt(variances.trial[0]),
        )
    return np.nan_to_num(lines)
