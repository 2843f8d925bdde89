"""The cohorts' curves over the reference: survival, or with competing events the incidence."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._data import (
    AalenJohansen,
    Balance,
    Cohort,
    KaplanMeier,
    Times,
    start_at,
    tie_cohorts,
    times_at_risk,
)
from .._formula import TableLike
from .._inference import (
    Analysis,
    Curves,
    LogRank,
    ObservedCurve,
    PointEstimate,
    build_spec,
    count_events,
    expect_incidence,
    first_entry,
    log_log_interval,
    read_trial,
    run_analysis,
)
from .._models import normal_quantile
from .._protocol import Capability, Reference
from .._references import PublishedCurve, ReferenceLike, as_reference
from .._runtime import in_float64
from .._util import Confirm, InputError, warn
from .style import (
    BLACK,
    BLUE,
    GREY,
    VERMILION,
    add_legend_above,
    label_family,
    prepare_axes,
    quote_for_plot,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_METHODS = ("default", "cox", "milestone", "asymptotic")
_POINTS = 160
# A point of a line can cost a pass over the patients, so a large cohort's lines have fewer.
_MAX_EVALUATIONS, _MIN_POINTS = 1_000_000, 20
# Past these, steps and marks are finer than the picture, and only make its file large.
_MAX_STEPS, _MAX_MARKS = 2000, 400


class DrawnSteps(NamedTuple):
    """A cohort's estimate: `initial` at first, then `values` from each of the sorted `times`."""

    times: np.ndarray
    values: np.ndarray
    initial: float

    def at(self, times: np.ndarray) -> np.ndarray:
        return np.append(self.initial, self.values)[np.searchsorted(self.times, times, "right")]


class _DrawnCohort(NamedTuple):
    name: str
    cohort: Cohort
    colour: str


def survival(
    reference: ReferenceLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    data: TableLike | None = None,
    sampling_weights: ArrayLike | Balance | None = None,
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
    if as_reference(reference).can(Capability.COMPETING):
        raise InputError(
            "With competing risks there is no curve of survival from one cause.",
            remedy="Use oj.plot.incidence.",
        )
    check_has_curve(as_reference(reference))
    trial = read_trial(
        reference, time, event, entry=entry, data=data, sampling_weights=sampling_weights, unit=unit
    )
    analysis = analyse_for_plot(
        reference, trial, method, t_max=t_max, between_study_sd=between_study_sd, confirm=confirm
    )
    return draw_curves(analysis, find_drawable_controls(as_reference(reference)), level, ax)


def incidence(
    reference: ReferenceLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    competing: ArrayLike,
    entry: ArrayLike | None = None,
    data: TableLike | None = None,
    sampling_weights: ArrayLike | Balance | None = None,
    level: float = 0.95,
    between_study_sd: float | None = None,
    unit: str | None = None,
    t_max: float | None = None,
    confirm: Confirm = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Aalen-Johansen curves with numbers at risk, over the reference's incidence and its band.

    It takes the place of `survival` when another event competes, and has the arguments of
    `oslr_test`. The reference needs a curve for each cause, as from `oj.fit(..., competing=)`. Its
    pointwise band has the error of both.
    """
    remedy = "Fit the controls with competing=."
    as_reference(reference).require(Capability.COMPETING, "The cumulative incidence", remedy)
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
        reference, trial, None, t_max=t_max, between_study_sd=between_study_sd, confirm=confirm
    )
    return draw_curves(analysis, find_drawable_controls(as_reference(reference)), level, ax)


def check_has_curve(reference: Reference) -> None:
    remedy = "For a fit, predict gives the net survival." if reference.has_background else ""
    reference.require(Capability.CURVE, "A plot", remedy)


@in_float64
def analyse_for_plot(
    reference: ReferenceLike, trial: Cohort, method: str | None, **options: Any
) -> Analysis:
    """Run the test that a plot shows, and issue the warnings that it would give."""
    if method not in (None, *_METHODS):
        raise InputError(
            f"This plot does not show method={getattr(method, 'name', method)!r}.",
            remedy=f"Use one of {', '.join(map(repr, _METHODS))}, or leave it out.",
            option="method",
        )
    spec = build_spec(method=method, **options)
    analysis = run_analysis(spec, reference, trial, is_primary=False)
    for warning in analysis.record.caveats:
        warn(warning)
    return analysis


@in_float64
def draw_curves(
    analysis: Analysis,
    controls: Cohort | None,
    level: float,
    ax: "Axes | None",
    names: tuple[str, str] = ("Controls", "Trial"),
) -> "Axes":
    """Draw `survival`, or `incidence` if the trial has competing events."""
    trial = analysis.trial
    check_has_curve(analysis.reference)
    has_competing = trial.competing is not None
    last = times_at_risk(trial).max()
    ax = prepare_axes(ax)
    if has_competing:
        start = _draw_reference_incidence(ax, analysis, level)
        if controls is not None and controls.competing is None:
            controls = None  # Their competing events, if they had any, were censored.
    elif analysis.spec.method.uses_milestone:
        start = 0.0
        _draw_published_figure(ax, analysis, level)
    else:
        start = _draw_reference_survival(ax, analysis, level)

    drawn = []
    for name, cohort, colour in ((names[0], controls, BLUE), (names[1], trial, VERMILION)):
        if cohort is None:
            continue
        label = quote_for_plot(name if cohort.sampling is None else f"{name}, weighted")
        (cohort,) = tie_cohorts(start_at(cohort, start))
        curve = _estimate_incidence(cohort) if has_competing else estimate_survival(cohort)
        until = min(cohort.time.max(), last)
        draw_steps(ax, curve, until, color=colour, lw=1.4, label=label)
        _mark_censoring(ax, curve, cohort, until, colour)
        drawn.append(_DrawnCohort(name=label, cohort=cohort, colour=colour))
    _shade_left_out(ax, analysis, last)

    quantity = "Cumulative incidence" if has_competing else "Survival"
    label_time_axis(ax, last, analysis.unit)
    ax.set_ylabel(f"{quantity} from time {start:.3g}" if start else quantity)
    # An incidence may stay so low that the whole range would hide it.
    ax.set_ylim(0, min(1.02, 1.1 * ax.dataLim.y1 + 0.01) if has_competing else 1.02)
    add_legend_above(ax, 2)
    _write_numbers_at_risk(ax, drawn, last)
    return ax


def _list_reference_times(analysis: Analysis) -> np.ndarray:
    """The reference is drawn as far as the test goes."""
    trial = analysis.trial
    return make_time_grid(analysis.period[1], 1 if trial.covariates is None else len(trial.event))


def _draw_reference_survival(ax: "Axes", analysis: Analysis, level: float) -> float:
    """Draw the curve and its band, as `effects` has them. Returns the time at which they start."""
    reference, times = analysis.reference, _list_reference_times(analysis)
    # The curve is drawn even beside a test that does not use it.
    outcome = analysis.outcome._replace(spec=analysis.outcome.spec.replace(method=LogRank()))
    curves, z = Curves.of(outcome, analysis.trial), normal_quantile(level)
    if not reference.can(Capability.EXTRAPOLATE):
        times = times[times <= curves.reference_curve.last]
    estimate, low, high = np.transpose([_expect_survival(curves, reference, t, z) for t in times])
    _draw_reference(ax, analysis, level, times, estimate, low, high)
    return float(curves.start)


def _expect_survival(
    curves: Curves, reference: Reference, time: float, z: float
) -> tuple[float, float, float]:
    """Return the reference's survival at one time, with its limits."""
    curve = curves.reference_curve
    if isinstance(curve, ObservedCurve):
        # A table shows the controls' Kaplan-Meier curve here, but that is drawn already. For one
        # patient who is followed to this time, E is Λ(t), and its variance is that of Λ(t).
        patient = Cohort(times=Times.of(np.array([time])), event=np.array([False]))
        contrast = count_events(reference, start_at(patient, curves.start))
        share = np.exp(-contrast.expected[0])
        variance = share**2 * reference.uncertainty(contrast).variance[0, 0]
        estimate = PointEstimate(value=share, variance=variance, slope=-share * contrast.slope[0])
        return log_log_interval(estimate, z, curves.effect)
    if isinstance(reference, PublishedCurve):
        # Its variance can rise before the curve falls, where log(−log S) means nothing.
        contrast = curve.survival(time)
        variance = abs(reference.uncertainty(contrast).variance[0, 0])
        margin = z * np.sqrt(variance + curves.effect.variance * contrast.slope[0] ** 2)
        share = float(np.clip(contrast.expected[0], 0, 1))
        return share, max(share - margin, 0.0), min(share + margin, 1.0)
    return curves.reference_interval("survival", time, z)


def _draw_reference_incidence(ax: "Axes", analysis: Analysis, level: float) -> float:
    """Likewise for the incidence, of which a reference with one cause says nothing."""
    reference, trial, effect = analysis.reference, analysis.trial, analysis.outcome.effect
    start = float(first_entry(trial))
    if reference.can(Capability.COMPETING):
        times = _list_reference_times(analysis)
        times = np.append(start, times[times > start])
        expected = expect_incidence(reference, trial, times[1:], effect)
        low, high = expected.limits(float(effect.t_quantile(normal_quantile(level))))
        estimate, low, high = (np.append(0.0, values) for values in (expected.value, low, high))
        _draw_reference(ax, analysis, level, times, estimate, low, high)
    return start


def _draw_reference(
    ax: "Axes",
    analysis: Analysis,
    level: float,
    times: np.ndarray,
    estimate: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> None:
    name = label_family(analysis.reference.name)
    if analysis.reference.takes_data:
        name += ", for the trial's patients"
    if analysis.outcome.effect.shift:
        name += ", typical study"
    role = "Reference" if analysis.spec.method.uses_curve else "Curve of the paper's test"
    ax.plot(times, estimate, "--", color=BLACK, linewidth=1.2, label=f"{role}: {name}")
    # Where the curve is exactly 0 or 1 it has no limits.
    low, high = (np.where(np.isnan(limit), estimate, limit) for limit in (low, high))
    if (high > low).any():
        label = f"Its {100 * level:g}% pointwise band"
        ax.fill_between(times, low, high, color=GREY, alpha=0.22, linewidth=0, label=label)


def _draw_published_figure(ax: "Axes", analysis: Analysis, level: float) -> None:
    """Draw the one point that is known of the controls, with the error that the test gives it."""
    time, published = analysis.period[1], analysis.outcome.counts.fitted.published_survival
    estimate, low, high = log_log_interval(
        published, normal_quantile(level), analysis.outcome.effect
    )
    label = f"Published survival, with its {100 * level:g}% interval"
    ax.plot([time], [estimate], "o", color=BLACK, label=label)
    ax.vlines(time, low, high, color=BLACK, linewidth=1.2)


def _shade_left_out(ax: "Axes", analysis: Analysis, last: float) -> None:
    start, end = analysis.period
    label: str | None = "Not compared"
    for low, high in ((0.0, start), (end, last)):
        if low < high:
            ax.axvspan(
                low, high, facecolor="none", edgecolor="#CCCCCC", hatch="//", lw=0, label=label
            )
            label = None


def make_time_grid(last: float, cost_per_point: int = 1) -> np.ndarray:
    """Return times that are closer together at the start, where a curve can be steep."""
    if last == 0:
        raise InputError("Every time is 0, so there is nothing to draw.", remedy="Check the times.")
    n_points = min(_POINTS, max(_MAX_EVALUATIONS // cost_per_point, _MIN_POINTS))
    return last * np.linspace(0, 1, n_points) ** 1.5


def find_drawable_controls(reference: Reference) -> Cohort | None:
    """Return the reference's controls, if it has them with exact times."""
    controls = reference.controls
    return controls if controls is not None and controls.upper is None else None


def _fit_kaplan_meier(cohort: Cohort) -> KaplanMeier:
    return KaplanMeier(cohort.time, cohort.event, entry=cohort.entry, weights=cohort.weight)


def estimate_survival(cohort: Cohort) -> DrawnSteps:
    curve = _fit_kaplan_meier(cohort)
    return DrawnSteps(times=curve.time, values=curve.survival_at(curve.time), initial=1.0)


def _estimate_incidence(cohort: Cohort) -> DrawnSteps:
    curve = AalenJohansen(cohort)
    has_step = curve.cohort.event
    return DrawnSteps(times=curve.time[has_step], values=curve.incidence[has_step], initial=0.0)


def draw_steps(ax: "Axes", curve: DrawnSteps, until: float, **style: Any) -> None:
    steps = curve.times[curve.times <= until]
    times = np.concatenate([[0.0], steps[:: len(steps) // _MAX_STEPS + 1], [until]])
    ax.step(times, curve.at(times), where="post", **style)


def _mark_censoring(
    ax: "Axes", curve: DrawnSteps, cohort: Cohort, until: float, colour: str
) -> None:
    has_outcome = cohort.event if cohort.competing is None else cohort.event | cohort.competing
    times = np.unique(cohort.time[~has_outcome])
    if len(times) > _MAX_MARKS:
        _, first_in_each_place = np.unique(times * _MAX_MARKS // until, return_index=True)
        times = times[first_in_each_place]
    times = times[times <= until]
    ax.plot(times, curve.at(times), "|", color=colour, markersize=5, mew=0.8)


def label_time(unit: str | None) -> str:
    return f"Time ({unit})" if unit else "Time"


def label_time_axis(ax: "Axes", last: float, unit: str | None = None) -> None:
    ax.set(xlabel=label_time(unit), xlim=(-0.02 * last, 1.02 * last))


def _write_numbers_at_risk(ax: "Axes", drawn: Sequence[_DrawnCohort], last: float) -> None:
    """Write a table under the axis as the axes' text, so that layouts leave room for it."""
    ticks = np.array([tick for tick in ax.get_xticks() if 0 <= tick <= last])
    ax.set_xticks(ticks)

    def write(text: str, time: float | None, line: int, colour: str) -> None:
        """A text with no time is its line's heading, left of the axis."""
        ax.annotate(
            text,
            xy=(0 if time is None else time, 0),
            xytext=(-12 if time is None else 0, -36 - 12 * line),
            xycoords="axes fraction" if time is None else ("data", "axes fraction"),
            textcoords="offset points",
            ha="right" if time is None else "center",
            va="top",
            color=colour,
            fontsize="small",
            annotation_clip=False,
        )

    write("At risk", None, 0, BLACK)
    for line, (name, cohort, colour) in enumerate(drawn, 1):
        write(name, None, line, colour)
        for tick, count in zip(ticks, _fit_kaplan_meier(cohort).at_risk(ticks), strict=True):
            write(f"{count:.0f}", tick, line, colour)
