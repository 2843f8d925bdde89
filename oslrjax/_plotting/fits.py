"""How well families fit the controls: their survival and hazard, and a profile likelihood.

With competing risks a fit is that of one cause's hazard. Its exp(−Λ) is then no share of patients,
so the plots show Λ itself. With covariates, a mean curve matches the controls' Kaplan-Meier curve
only as far as censoring and any competing event do not depend on them.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._data import Cohort, tie_cohorts
from .._fitting import Fit, Profile, Selection, row_weights
from .._inference import StandardisedCurve
from .._models import ParametricReference, reference_of
from .._references import as_reference
from .._runtime import in_float64
from .._util import InputError
from .curves import (
    check_has_curve,
    draw_steps,
    estimate_survival,
    find_drawable_controls,
    label_time_axis,
    make_time_grid,
)
from .style import (
    BLACK,
    BLUE,
    COLOURS,
    DASHES,
    GREY,
    add_legend_above,
    add_legend_beside,
    label_family,
    prepare_axes,
    quote_for_plot,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "os^vDPX*<>"
_MARKS_PER_LINE = 3
_PANELS_PER_ROW = 4
# A mean curve is drawn from at most this many patients.
_MAX_CURVES = 1000
# The controls' rate of events is shown in so many periods.
_MIN_PERIODS, _MAX_PERIODS = 2, 12


class _Candidate(NamedTuple):
    """A family's mean curve for the controls. `gap` is its criterion less the best, in words."""

    name: str
    gap: str
    survival: np.ndarray

    @property
    def label(self) -> str:
        return f"{self.name} {self.gap}".rstrip()


def candidates(selection: Selection, *, ax: "Axes | None" = None) -> "Axes":
    """Each fitted family over the controls' Kaplan-Meier curve, from best to worst.

    With covariates, each curve is the average of the controls' own curves. With competing risks
    the curves are cumulative cause-specific hazards.
    """
    if not isinstance(selection, Selection):
        raise InputError("candidates draws the result of oj.select. Pass that.")
    controls = _require_controls(selection)
    ax, times = prepare_axes(ax), make_time_grid(controls.time.max())
    _draw_controls(ax, controls, lw=1.4, label="Controls")
    curves = _list_candidates(selection, times)
    for rank, candidate in enumerate(curves):
        values = _to_drawn_scale(candidate.survival, controls)
        ax.plot(times, values, label=candidate.label, **_style_line(rank, len(curves), times))
    label_time_axis(ax, times[-1])
    ax.set(ylabel=_name_drawn_scale(controls), ylim=_limit_drawn_scale(controls))
    add_legend_beside(ax)
    return ax


def draw_candidate_panels(selection: Selection, figure: "Figure", time_label: str) -> None:
    """Draw `candidates` with a panel for each family."""
    controls, count = _require_controls(selection), len(selection.fits)
    times = make_time_grid(controls.time.max())
    n_rows, n_columns = math.ceil(count / _PANELS_PER_ROW), min(count, _PANELS_PER_ROW)
    panels = figure.subplots(n_rows, n_columns, sharex=True, sharey=True, squeeze=False).ravel()
    for ax, candidate in zip(panels, _list_candidates(selection, times), strict=False):
        _draw_controls(prepare_axes(ax), controls, lw=0.7)
        ax.plot(times, _to_drawn_scale(candidate.survival, controls), color=BLUE, linewidth=1.3)
        ax.set_title(f"{candidate.name}\n{candidate.gap}", fontsize="x-small")
        ax.tick_params(labelsize="x-small")
    panels[0].set_ylim(*_limit_drawn_scale(controls))
    for ax in panels[count:]:
        ax.remove()
    figure.supxlabel(time_label, fontsize="medium")
    figure.supylabel(_name_drawn_scale(controls), fontsize="medium")


def _to_drawn_scale(survival: np.ndarray, controls: Cohort) -> np.ndarray:
    if controls.competing is None:
        return survival
    return -np.log(np.where(survival > 0, survival, np.nan))


def _name_drawn_scale(controls: Cohort) -> str:
    return "Survival" if controls.competing is None else "Cumulative\ncause-specific hazard"


def _limit_drawn_scale(controls: Cohort) -> tuple[float, float | None]:
    return 0, 1.02 if controls.competing is None else None


def _draw_controls(ax: "Axes", controls: Cohort, **style: Any) -> None:
    (controls,) = tie_cohorts(controls)
    curve = estimate_survival(controls)
    if controls.competing is not None:
        curve = curve._replace(values=_to_drawn_scale(curve.values, controls), initial=0.0)
    draw_steps(ax, curve, controls.time.max(), color=BLACK, **style)


def hazards(selection: Selection | Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Each fitted family's hazard over the controls' rate of events in periods of time.

    Families whose survival curves look alike often differ plainly here. The periods hold like
    numbers of events, and each box is a 95% interval. With covariates, a hazard is that of the
    controls' average curve.
    """
    controls = _require_controls(selection)
    edges, rate, low, high = _estimate_rates(controls)
    ax, times = prepare_axes(ax), make_time_grid(controls.time.max())
    ax.hlines(rate, edges[:-1], edges[1:], color=BLACK, linewidth=1, label="Controls' rate")
    ax.stairs(
        high,
        edges,
        baseline=low,
        fill=True,
        color=GREY,
        alpha=0.18,
        linewidth=0,
        label="Its 95% interval",
    )
    curves, midpoints = _list_candidates(selection, times), (times[1:] + times[:-1]) / 2
    for rank, candidate in enumerate(curves):
        cumulative_hazard = -np.log(np.maximum(candidate.survival, 1e-300))
        style = _style_line(rank, len(curves), times)
        if not candidate.gap:
            style["marker"] = ""
        hazard = np.diff(cumulative_hazard) / np.diff(times)
        ax.plot(midpoints, hazard, label=candidate.label, **style)
    ax.set_ylabel("Hazard" if controls.competing is None else "Cause-specific hazard")
    ax.set(xlabel="Time", xlim=(0, times[-1]), ylim=(0, 1.4 * np.nanmax(high)))
    add_legend_beside(ax)
    return ax


def _estimate_rates(controls: Cohort) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the edges of periods, and in each the rate of events with its 95% limits.

    The limits are Garwood's (1936) exact ones for a Poisson count.
    """
    from scipy.special import gammaincinv

    time, weights = controls.time, row_weights(controls)
    entry = np.zeros_like(time) if controls.entry is None else controls.entry
    n_periods = int(np.clip(math.sqrt(controls.event.sum()) / 1.5, _MIN_PERIODS, _MAX_PERIODS))
    cuts = np.quantile(time[controls.event], np.linspace(0, 1, n_periods + 1)[1:-1])
    edges = np.unique([0, *cuts, time.max()])
    period = np.searchsorted(edges[1:-1], time)
    events = np.bincount(period, weights * controls.event, minlength=len(edges) - 1)
    exposure_by = [weights @ (np.minimum(time, edge) - np.minimum(entry, edge)) for edge in edges]
    exposure = np.diff(exposure_by)
    exposure = np.where(exposure > 0, exposure, np.nan)
    low, high = gammaincinv(events + 1e-9, 0.025), gammaincinv(events + 1, 0.975)
    return edges, events / exposure, low / exposure, high / exposure


def _require_controls(fitted: Selection | Fit) -> Cohort:
    reference = as_reference(fitted)
    check_has_curve(reference)
    controls = find_drawable_controls(reference)
    if controls is None:
        raise InputError(
            "These controls have no rows with exact times to compare a family with.",
            remedy="Use a fresh fit, or the selection's table.",
        )
    return controls


@in_float64
def _list_candidates(fitted: Selection | Fit, times: np.ndarray) -> list[_Candidate]:
    """Return what each family expects of the controls' Kaplan-Meier curve, from best to worst."""
    curves = []
    for fit in fitted.fits if isinstance(fitted, Selection) else [fitted]:
        gap = ""
        if isinstance(fitted, Selection):
            delta = getattr(fit, fitted.criterion) - getattr(fitted.best, fitted.criterion)
            gap = f"(Δ{fitted.criterion.upper()} {delta:.2f})"
        reference = reference_of(fit)
        assert reference.controls is not None
        patients = _choose_representatives(reference, reference.controls)
        survival = StandardisedCurve(reference, patients).along(times)
        curves.append(_Candidate(name=label_family(reference.name), gap=gap, survival=survival))
    return curves


def _choose_representatives(reference: ParametricReference, patients: Cohort) -> Cohort:
    """Of a large cohort, take patients at equal steps of risk, who have nearly its mean curve."""
    if patients.covariates is None or len(patients.event) <= _MAX_CURVES:
        return patients
    median_time = np.full(len(patients.event), np.median(patients.times.value))
    risk, _ = reference.cumulative(median_time, patients.covariates)
    order = np.argsort(risk)
    cumulative_weight = np.cumsum(row_weights(patients)[order])
    steps = (np.arange(_MAX_CURVES) + 0.5) / _MAX_CURVES * cumulative_weight[-1]
    chosen = patients.take(order[np.searchsorted(cumulative_weight, steps)])
    return chosen.replace(weight=None, sampling=None)


def _style_line(rank: int, count: int, times: np.ndarray) -> dict[str, Any]:
    """The best line is bold. Markers are staggered, so that those of two lines never coincide."""
    marked_times = (np.arange(_MARKS_PER_LINE) + (rank + 0.5) / count) / _MARKS_PER_LINE * times[-1]
    # A hazard's line has one point less than `times`.
    marked = np.minimum(np.searchsorted(times, marked_times), len(times) - 2)
    return {
        "color": COLOURS[rank % len(COLOURS)],
        "linestyle": DASHES[1 + (rank + rank // len(COLOURS)) % 3] if rank else "-",
        "linewidth": 1.1 if rank else 2.2,
        "marker": _MARKERS[rank % len(_MARKERS)],
        "markersize": 5,
        "markevery": marked.tolist(),
    }


def profile(profile: Profile, *, ax: "Axes | None" = None) -> "Axes":
    """The result of `fit.profile`: the log-likelihood below its maximum, and the interval."""
    if not isinstance(profile, Profile):
        raise InputError('profile draws the result of fit.profile("name"). Pass that.')
    maximum = profile.loglik.max()
    threshold = profile.threshold - maximum
    # Show the profile down to twice the threshold, and one point beyond on each side.
    (near,) = np.nonzero(profile.loglik - maximum > 2 * threshold)
    visible = slice(max(near[0] - 1, 0), near[-1] + 2)
    values, drop = profile.values[visible], profile.loglik[visible] - maximum

    ax = prepare_axes(ax)
    ax.plot(values, drop, color=BLACK, linewidth=1.2)
    ax.axhline(threshold, color=GREY, linestyle="--", linewidth=0.9)
    label = f"{100 * profile.level:g}% interval, {profile.low:.4g} to {profile.high:.4g}"
    low, high = np.clip([profile.low, profile.high], values[0], values[-1])
    ax.axvspan(low, high, color=BLUE, alpha=0.15, linewidth=0, label=label)
    ax.plot(profile.estimate, 0, "o", color=BLUE, label=f"Estimate, {profile.estimate:.4g}")
    if values[0] > 0 and 0 < 100 * profile.low < profile.high:
        ax.set_xscale("log")
    ax.set(xlabel=quote_for_plot(profile.parameter), ylabel="Log-likelihood below its maximum")
    ax.set_ylim(max(2 * threshold, 1.05 * drop.min()), -0.08 * threshold)
    add_legend_above(ax, 2)
    return ax
