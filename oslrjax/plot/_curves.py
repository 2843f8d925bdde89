"""Kaplan-Meier curves beside the reference, and beside the candidate families."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError
from .._family.curve import Curve, normal_quantile, reference_of
from .._family.model import Rows, Times
from .._fitting.selection import Selection, best_of
from .._inference.comparison import Comparison
from .._inference.kaplan_meier import KaplanMeier
from .._inference.nonparametric import NelsonAalen, cohort_rows, control_rows
from .._inference.options import procedure
from .._inference.oslr import checked_comparison
from .._inference.risk_sets import nelson_aalen_counts
from .._runtime.arrays import in_float64
from ._style import BLACK, BLUE, COLOURS, DASHES, GREY, VERMILION, axes, literal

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
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Kaplan-Meier curves with numbers at risk, over the reference and its pointwise band.

    The arguments are those of `oslr_test`. The controls are drawn if the reference has their rows.
    With covariates, the reference is the average of the trial patients' own curves.
    """
    curve = best_of(reference)
    trial, controls = cohort_rows("trial", time, event, entry), _drawable_controls(curve)
    cohorts = [("Controls", controls, BLUE)] if controls else []
    cohorts.append(("Trial", trial, VERMILION))
    last = max(rows.time.actual.max() for _, rows, _ in cohorts)
    times, estimate, lower, upper = _reference_band(curve, trial, data, time_grid(last), level)

    ax = axes(ax)
    name = "Nelson-Aalen" if isinstance(curve, NelsonAalen) else literal(curve.family.name)
    averaged = "" if data is None else ", for the trial's patients"
    ax.plot(times, estimate, "--", color=BLACK, linewidth=1.2, label=f"Reference: {name}{averaged}")
    if (upper > lower).any():
        label = f"Its {100 * level:g}% pointwise band"
        ax.fill_between(times, lower, upper, color=GREY, alpha=0.22, linewidth=0, label=label)
    drawn = [(name, _draw_cohort(ax, rows, name, colour), colour) for name, rows, colour in cohorts]
    _finish(ax, last)
    _numbers_at_risk(ax, drawn, last)
    return ax


def candidates(selection: Selection, *, ax: "Axes | None" = None) -> "Axes":
    """Each fitted family over the controls' Kaplan-Meier curve, from best to worst.

    With covariates, each curve is the average of the controls' own curves.
    """
    if not isinstance(selection, Selection):
        raise InputError("candidates draws the result of oj.select. Pass that.")
    _check_overall_survival(selection.best)
    controls = _drawable_controls(selection.best)
    if controls is None:
        raise InputError(
            "Interval-censored controls have no Kaplan-Meier curve to compare families with. "
            "Use the selection's table."
        )
    ax, times = axes(ax), time_grid(controls.time.actual.max())
    _draw_cohort(ax, controls, "Controls", BLACK, marks=False)
    for rank, (fit, row) in enumerate(zip(selection.fits, selection._ranking(), strict=True)):
        cumulative, _ = _average(
            reference_of(fit).cumulative, times, controls.covariates, controls.weight
        )
        ax.plot(
            times,
            np.exp(-cumulative),
            color=COLOURS[rank % len(COLOURS)],
            linestyle=DASHES[1 + (rank + rank // len(COLOURS)) % 3] if rank else "-",
            linewidth=1.3 if rank else 2.2,
            label=f"{literal(row[0])} (Δ{selection.criterion.upper()} {row[-1]:.1f})",
        )
    _finish(ax, times[-1])
    return ax


def time_grid(last: float) -> np.ndarray:
    """Times that are closer together at the start, where a curve can be steep."""
    if last == 0:
        raise InputError("Every time is 0, so there is nothing to draw. Check the times.")
    return last * np.linspace(0, 1, _POINTS) ** 1.5


def _drawable_controls(curve: Any) -> Rows | None:
    rows = control_rows(curve)
    return rows if rows is not None and rows.upper is None else None


def _check_overall_survival(curve: Any) -> None:
    if reference_of(curve).origin.background:
        raise InputError(
            "This fit describes the excess over a background hazard, so it cannot be drawn beside "
            "the patients' overall survival. Use fit.predict for the net survival."
        )


def plain_comparison(curve: Any, trial: Rows, data: Any, **options: Any) -> Comparison:
    """What `oslr_test` would work from, for a reference with no background hazard."""
    _check_overall_survival(curve)
    return checked_comparison(procedure(**options), curve, trial, data)


def check_no_data(data: Any) -> None:
    if data is not None:
        raise InputError("A Nelson-Aalen reference takes no data=. Use a fit.")


@in_float64
def _reference_band(
    curve: Any, trial: Rows, data: Any, times: np.ndarray, level: float
) -> tuple[np.ndarray, ...]:
    """Times, survival, and limits that are symmetric in log(−log S), as `predict` has them."""
    if isinstance(curve, NelsonAalen):
        check_no_data(data)
        control: Any = control_rows(curve)
        times = times[times <= control.time.actual.max()]
        # For one patient followed to t, E is Λ(t) and its variance that of Λ(t).
        alone = (Rows(Times.of(np.array([t])), np.array([False])) for t in times)
        counts = [nelson_aalen_counts(control, patient) for patient in alone]
        cumulative, variance = np.array([(c.expected[0], c.reference[0, 0]) for c in counts]).T
    else:
        own, trial, _ = plain_comparison(curve, trial, data)
        cumulative, gradient = _average(own.cumulative, times, trial.covariates)
        pairs = zip(gradient[:, None], cumulative, strict=True)
        variance = np.array([own.variance_of(*pair)[0, 0] for pair in pairs])
    spread = np.where(variance == 0, 0.0, normal_quantile(level) * variance**0.5 / cumulative)
    return times, *(np.exp(-cumulative * np.exp(sign * spread)) for sign in (0, 1, -1))


@in_float64
def _average(
    cumulative_at: Any, times: np.ndarray, covariates: Any, weights: Any = None
) -> tuple[np.ndarray, np.ndarray]:
    """−log of the patients' mean survival at each time, and its gradient."""
    if covariates is None:
        return cumulative_at(times)
    kinds, kind = np.unique(covariates, axis=0, return_inverse=True)
    shares = np.bincount(kind.ravel(), weights)
    values, gradients = [], []
    for t in times:
        cumulative, gradient = cumulative_at(np.full(len(kinds), t), kinds)
        alive = shares * np.exp(-cumulative)
        values.append(-np.log(alive.sum() / shares.sum()))
        gradients.append(alive @ gradient / alive.sum())
    return np.array(values), np.array(gradients)


def _draw_cohort(ax: "Axes", rows: Rows, name: str, colour: str, marks: bool = True) -> KaplanMeier:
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


def _finish(ax: "Axes", last: float) -> None:
    ax.set(xlabel="Time", ylabel="Survival", xlim=(-0.02 * last, 1.02 * last), ylim=(0, 1.02))
    ax.legend(frameon=False, fontsize="small", loc="best")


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
