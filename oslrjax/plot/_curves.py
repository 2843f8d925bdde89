"""Kaplan-Meier curves beside the reference."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError
from .._family.curve import Curve, normal_quantile, reference_of
from .._family.model import Rows, Times
from .._family.reference import Reference
from .._fitting.selection import Selection, best_of
from .._inference.comparison import Comparison
from .._inference.kaplan_meier import KaplanMeier
from .._inference.nonparametric import NelsonAalen, control_rows
from .._inference.options import procedure
from .._inference.oslr import checked_comparison, trial_rows
from .._inference.risk_sets import nelson_aalen_counts
from .._inference.survival_curves import StandardisedCurve, limits
from .._runtime.arrays import in_float64
from ._style import BLACK, BLUE, GREY, VERMILION, axes, family_label, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 160
# Past these, steps and marks are finer than the picture, and only make its file large.
_MOST_STEPS, _MOST_MARKS = 2000, 300


def survival(
    reference: Curve | Selection | NelsonAalen,
    time: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    data: Any = None,
    sampling_weights: Any = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Kaplan-Meier curves with numbers at risk, over the reference and its pointwise band.

    The arguments are those of `oslr_test`. The controls are drawn if the reference has their rows.
    With covariates, the reference is the average of the trial patients' own curves.
    """
    curve = best_of(reference)
    return draw_survival(
        curve, trial_rows(curve, time, event, entry, data, sampling_weights), level, ax
    )


def draw_survival(
    curve: Any,
    trial: Rows,
    level: float,
    ax: "Axes | None",
    names: tuple[str, str] = ("Controls", "Trial"),
) -> "Axes":
    cohorts = [
        (literal(name) + ", weighted" * (rows.sampling is not None), rows, colour)
        for name, rows, colour in (
            (names[0], drawable_controls(curve), BLUE),
            (names[1], trial, VERMILION),
        )
        if rows is not None
    ]
    last = max(rows.time.actual.max() for _, rows, _ in cohorts)
    times, estimate, lower, upper = _reference_band(curve, trial, time_grid(last), level)

    ax = axes(ax)
    name = "Nelson-Aalen" if isinstance(curve, NelsonAalen) else family_label(curve.family.name)
    averaged = "" if trial.covariates is None else ", for the trial's patients"
    ax.plot(times, estimate, "--", color=BLACK, linewidth=1.2, label=f"Reference: {name}{averaged}")
    if (upper > lower).any():
        label = f"Its {100 * level:g}% pointwise band"
        ax.fill_between(times, lower, upper, color=GREY, alpha=0.22, linewidth=0, label=label)
    drawn = [(name, draw_cohort(ax, rows, name, colour), colour) for name, rows, colour in cohorts]
    finish(ax, last)
    legend_above(ax, 2)
    _numbers_at_risk(ax, drawn, last)
    return ax


def time_grid(last: float) -> np.ndarray:
    """Times that are closer together at the start, where a curve can be steep."""
    if last == 0:
        raise InputError("Every time is 0, so there is nothing to draw. Check the times.")
    return last * np.linspace(0, 1, _POINTS) ** 1.5


def drawable_controls(curve: Any) -> Rows | None:
    rows = control_rows(curve)
    return rows if rows is not None and rows.upper is None else None


def check_overall_survival(curve: Any) -> None:
    if reference_of(curve).origin.background:
        raise InputError(
            "A background or population hazard is known only as each patient's total, so there "
            "is no curve to draw. For a fit, predict gives the net survival."
        )


def plain_comparison(curve: Any, trial: Rows, **options: Any) -> Comparison:
    """What `oslr_test` would work from, for a reference with no background hazard."""
    check_overall_survival(curve)
    return checked_comparison(procedure(**options), curve, trial)


@in_float64
def _reference_band(
    curve: Any, trial: Rows, times: np.ndarray, level: float
) -> tuple[np.ndarray, ...]:
    """Times, survival, and limits that are symmetric in log(−log S), as `predict` has them."""
    if isinstance(curve, NelsonAalen):
        control: Any = control_rows(curve)
        times = times[times <= control.time.actual.max()]
        # For one patient followed to t, E is Λ(t) and its variance that of Λ(t).
        alone = (Rows(Times.of(np.array([t])), np.array([False])) for t in times)
        counts = [nelson_aalen_counts(control, patient) for patient in alone]
        cumulative, variance = np.array([(c.expected[0], c.reference[0, 0]) for c in counts]).T
        estimate, variance = np.exp(-cumulative), variance * np.exp(-2 * cumulative)
    else:
        own = reference_of(curve)
        end = own.origin.last_time if own.is_printed else None
        times = times[times <= (end or np.inf)]
        estimate, variance = mean_survival(*plain_comparison(curve, trial, t_max=end)[:2], times)
        if end:
            # Its variance can rise before the curve falls, where log(−log S) means nothing.
            spread = normal_quantile(level) * np.abs(variance) ** 0.5
            return times, estimate, *np.clip([estimate - spread, estimate + spread], 0, 1)
    return times, estimate, *limits(estimate, normal_quantile(level) * np.abs(variance) ** 0.5)


@in_float64
def mean_survival(curve: Reference, patients: Rows, times: np.ndarray) -> np.ndarray:
    """The patients' mean survival at each time, and its variance."""
    return np.transpose([StandardisedCurve(curve, patients).survival(t)[:2] for t in times])


def draw_cohort(ax: "Axes", rows: Rows, name: str, colour: str, marks: bool = True) -> KaplanMeier:
    time = rows.time.actual
    entry = None if rows.entry is None else rows.entry.actual
    estimate = KaplanMeier(time, rows.event, entry=entry, weights=rows.weight)
    steps = estimate.time[:: len(estimate.time) // _MOST_STEPS + 1]
    steps = np.concatenate([[0.0], steps, [time.max()]])
    ax.step(steps, estimate.survival_at(steps), where="post", color=colour, lw=1.4, label=name)
    censored = np.unique(time[~rows.event])
    if marks and len(censored) <= _MOST_MARKS:
        ax.plot(censored, estimate.survival_at(censored), "|", color=colour, markersize=5, mew=0.8)
    return estimate


def finish(ax: "Axes", last: float) -> None:
    ax.set(xlabel="Time", ylabel="Survival", xlim=(-0.02 * last, 1.02 * last), ylim=(0, 1.02))


def _numbers_at_risk(ax: "Axes", drawn: list[tuple[str, KaplanMeier, str]], last: float) -> None:
    """A table under the axis, made of the axes' own text, so that layouts leave room for it."""
    ticks = np.array([tick for tick in ax.get_xticks() if 0 <= tick <= last])
    ax.set_xticks(ticks)

    def write(text: str, time: float | None, line: int, colour: str) -> None:
        ax.annotate(
            text,
            (0 if time is None else time, 0),
            (-12 if time is None else 0, -36 - 12 * line),
            xycoords="axes fraction" if time is None else ("data", "axes fraction"),
            textcoords="offset points",
            ha="right" if time is None else "center",
            va="top",
            color=colour,
            fontsize="small",
            annotation_clip=False,
        )

    write("At risk", None, 0, BLACK)
    for line, (name, estimate, colour) in enumerate(drawn, 1):
        write(name, None, line, colour)
        for tick, count in zip(ticks, estimate.at_risk(ticks), strict=True):
            write(f"{count:.0f}", tick, line, colour)
