"""Kaplan-Meier curves beside the reference."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._data import Cohort, KaplanMeier, Times, start_at, tie_cohorts, times_at_risk
from .._fitting import best_of, row_weights, take
from .._inference import (
    Analysis,
    Curves,
    LogRank,
    ObservedCurve,
    PointEstimate,
    StandardisedCurve,
    StepwiseCurve,
    build_spec,
    count_events,
    log_log_interval,
    read_trial,
    run_analysis,
)
from .._models import ParametricReference, normal_quantile
from .._protocol import Capability
from .._references import PublishedCurve, ReferenceLike, as_reference
from .._runtime import in_float64
from .._util import Confirm, InputError, warn
from ._style import BLACK, BLUE, GREY, VERMILION, axes, family_label, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_METHODS = ("default", "cox", "milestone", "asymptotic")
_POINTS = 160
# A point of a line can cost a pass over the patients, so a large cohort's lines have fewer.
_MOST_EVALUATIONS, _FEWEST_POINTS = 1_000_000, 20
# A mean curve is drawn from at most this many patients.
_MOST_CURVES = 1000
# Past these, steps and marks are finer than the picture, and only make its file large.
_MOST_STEPS, _MOST_MARKS = 2000, 400


def survival(
    reference: ReferenceLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    data: Any = None,
    sampling_weights: Any = None,
    level: float = 0.95,
    between_study_sd: float | None = None,
    unit: str | None = None,
    method: str | None = None,
    t_max: float | None = None,
    confirm: Confirm = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Kaplan-Meier curves with numbers at risk, over the reference and its pointwise band.

    The arguments are those of `oslr_test`. The controls are drawn if the reference has their rows.
    With covariates, the reference is the average of the trial patients' own curves. The plot ends
    with the trial's follow-up, and shades any part of it that the test does not compare. A
    published figure with no shape is drawn as one point. `method` may be "default", "cox",
    "milestone" or "asymptotic".
    """
    columns = time, event, entry, data, sampling_weights, unit
    options = {"t_max": t_max, "between_study_sd": between_study_sd, "confirm": confirm}
    return draw_survival(analysed(reference, columns, method, **options), level, ax)


@in_float64
def analysed(reference: Any, columns: tuple[Any, ...], method: Any, **options: Any) -> Analysis:
    """What a plot draws, with the warnings that its test would give."""
    check_overall_survival(reference)
    if method not in (None, *_METHODS):
        raise InputError(
            f"This plot does not show method={getattr(method, 'name', method)!r}. Use one of "
            f"{', '.join(map(repr, _METHODS))}, or leave it out."
        )
    sample = read_trial(reference, *columns)
    analysis = run_analysis(
        build_spec(method=method, **options), reference, sample, is_primary=False
    )
    for caveat in analysis.record.caveats:
        warn(caveat)
    return analysis


def draw_survival(
    analysis: Analysis,
    level: float,
    ax: "Axes | None",
    names: tuple[str, str] = ("Controls", "Trial"),
) -> "Axes":
    curve, trial = best_of(analysis.source), analysis.trial
    last = times_at_risk(trial).max()
    ax = axes(ax)
    if analysis.spec.method.uses_milestone:
        start = _draw_published_figure(ax, analysis, level)
    else:
        start = _draw_reference(ax, analysis, level)
    cohorts = [
        (literal(name) + ", weighted" * (rows.sampling is not None), start_at(rows, start), colour)
        for name, rows, colour in (
            (names[0], drawable_controls(curve), BLUE),
            (names[1], trial, VERMILION),
        )
        if rows is not None
    ]
    drawn = [
        (x, draw_cohort(ax, rows, x, colour, until=last), colour) for x, rows, colour in cohorts
    ]
    _shade_left_out(ax, analysis, last)
    finish(ax, last, analysis.unit)
    if start:
        ax.set_ylabel(f"Survival from time {start:.3g}")
    legend_above(ax, 2)
    _numbers_at_risk(ax, drawn, last)
    return ax


def _draw_reference(ax: "Axes", analysis: Analysis, level: float) -> float:
    """The curve and its band, as far as the test goes. Returns the time at which they start."""
    reference, trial = analysis.reference, analysis.trial
    grid = time_grid(analysis.period[1], 1 if trial.covariates is None else len(trial.event))
    start, times, estimate, lower, upper = _reference_band(analysis, grid, level)
    name = family_label(reference.name)
    if reference.takes_data:
        name += ", for the trial's patients"
    if analysis.outcome.effect.shift:
        name += ", typical study"
    role = "Reference" if analysis.spec.method.uses_curve else "Curve of the paper's test"
    ax.plot(times, estimate, "--", color=BLACK, linewidth=1.2, label=f"{role}: {name}")
    if (upper > lower).any():
        label = f"Its {100 * level:g}% pointwise band"
        ax.fill_between(times, lower, upper, color=GREY, alpha=0.22, linewidth=0, label=label)
    return float(start)


@in_float64
def _draw_published_figure(ax: "Axes", analysis: Analysis, level: float) -> float:
    """The one point that is known of the controls, with the error that the test gives it."""
    time, proportions = analysis.period[1], analysis.outcome.counts.fitted
    survival, size = proportions.survival[0], proportions.size[0]
    published = PointEstimate(
        value=survival,
        variance=survival * (1 - survival) / size,
        slope=survival * np.log(survival),
    )
    estimate, low, high = log_log_interval(
        published, normal_quantile(level), analysis.outcome.effect
    )
    label = f"Published survival, with its {100 * level:g}% interval"
    ax.plot([time], [estimate], "o", color=BLACK, label=label)
    ax.vlines(time, low, high, color=BLACK, linewidth=1.2)
    return 0.0


def _shade_left_out(ax: "Axes", analysis: Analysis, last: float) -> None:
    start, end = analysis.period
    spans = [(low, high) for low, high in ((0.0, start), (end, last)) if low < high]
    for index, span in enumerate(spans):
        label = None if index else "Not compared"
        ax.axvspan(*span, facecolor="none", edgecolor="#CCCCCC", hatch="//", lw=0, label=label)


def time_grid(last: float, patients: int = 1) -> np.ndarray:
    """Times that are closer together at the start, where a curve can be steep."""
    if last == 0:
        raise InputError("Every time is 0, so there is nothing to draw. Check the times.")
    points = min(_POINTS, max(_MOST_EVALUATIONS // patients, _FEWEST_POINTS))
    return last * np.linspace(0, 1, points) ** 1.5


def drawable_controls(curve: Any) -> Cohort | None:
    rows = as_reference(curve).controls
    return rows if rows is not None and rows.upper is None else None


def check_overall_survival(curve: Any) -> None:
    reference = as_reference(curve)
    remedy = "For a fit, predict gives the net survival." if reference.has_background else ""
    reference.require(Capability.CURVE, "A plot", remedy)


@in_float64
def _reference_band(analysis: Analysis, times: np.ndarray, level: float) -> tuple[Any, ...]:
    """The first entry, the times, and survival with its limits as `effects` has them."""
    own, z = analysis.reference, normal_quantile(level)
    # The curve is drawn even beside a test that does not use it.
    of_curve_test = analysis.outcome.spec.replace(method=LogRank())
    curves = Curves.of(analysis.outcome._replace(spec=of_curve_test), analysis.trial)
    if isinstance(curves.other, StepwiseCurve):
        times = times[times <= curves.other.last]
    elif not own.can(Capability.EXTRAPOLATE):
        times = times[times <= own.scope.last]

    def of_steps(t: float) -> tuple[float, ...]:
        # For one patient followed to t, E is Λ(t) and its variance that of Λ(t).
        patient = start_at(Cohort(Times.of(np.array([t])), np.array([False])), curves.start)
        contrast = count_events(own, patient)
        value, variance = np.exp(-contrast.expected[0]), own.uncertainty(contrast).variance[0, 0]
        return log_log_interval(
            PointEstimate(value, value**2 * variance, -value * contrast.slope[0]), z, curves.effect
        )

    def of_printed(t: float) -> tuple[float, ...]:
        # Its variance can rise before the curve falls, where log(−log S) means nothing.
        contrast: Any = curves.other.survival(t)
        variance = own.uncertainty(contrast).variance[0, 0]
        spread = z * (abs(variance) + curves.effect.variance * contrast.slope[0] ** 2) ** 0.5
        return tuple(np.clip(contrast.expected[0] + np.array([0, -spread, spread]), 0, 1))

    def of_curve(t: float) -> tuple[float, ...]:
        return curves.reference("survival", t, z)

    at = of_printed if isinstance(own, PublishedCurve) else of_curve
    if isinstance(curves.other, ObservedCurve):
        at = of_steps
    estimate, *ends = np.transpose([at(t) for t in times])
    return curves.start, times, estimate, *(np.where(np.isnan(x), estimate, x) for x in ends)


@in_float64
def mean_survival(curve: ParametricReference, patients: Cohort, times: np.ndarray) -> np.ndarray:
    """What the patients' Kaplan-Meier curve should be at each time."""
    return StandardisedCurve(curve, _representatives(curve, patients)).along(times)


def _representatives(curve: ParametricReference, patients: Cohort) -> Cohort:
    """Of a large cohort, patients at equal steps of risk, who have nearly its mean curve."""
    if patients.covariates is None or len(patients.event) <= _MOST_CURVES:
        return patients
    middle = np.full(len(patients.event), np.median(patients.times.value))
    order = np.argsort(curve.cumulative(middle, patients.covariates)[0])
    shares = np.cumsum(row_weights(patients)[order])
    steps = (np.arange(_MOST_CURVES) + 0.5) / _MOST_CURVES * shares[-1]
    chosen = take(patients, order[np.searchsorted(shares, steps)])
    return chosen.replace(weight=None, sampling=None)


def draw_cohort(
    ax: "Axes", rows: Cohort, name: str, colour: str, marks: bool = True, until: float = np.inf
) -> KaplanMeier:
    (rows,) = tie_cohorts(rows)
    time = rows.time
    last = min(time.max(), until)
    entry = None if rows.entry is None else rows.entry
    estimate = KaplanMeier(time, rows.event, entry=entry, weights=rows.weight)
    steps = estimate.time[estimate.time <= last]
    steps = np.concatenate([[0.0], steps[:: len(steps) // _MOST_STEPS + 1], [last]])
    ax.step(steps, estimate.survival_at(steps), where="post", color=colour, lw=1.4, label=name)
    censored = np.unique(time[~rows.event])
    if len(censored) > _MOST_MARKS:
        censored = censored[np.unique(censored * _MOST_MARKS // last, return_index=True)[1]]
    if marks:
        censored = censored[censored <= last]
        ax.plot(censored, estimate.survival_at(censored), "|", color=colour, markersize=5, mew=0.8)
    return estimate


def time_label(unit: str | None) -> str:
    return f"Time ({unit})" if unit else "Time"


def finish(ax: "Axes", last: float, unit: str | None = None) -> None:
    ax.set(
        xlabel=time_label(unit), ylabel="Survival", xlim=(-0.02 * last, 1.02 * last), ylim=(0, 1.02)
    )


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
