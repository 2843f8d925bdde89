"""The candidate families over the controls' own survival and hazard."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data import Cohort
from .._fitting import Fit, Selection, best_of, row_weights
from .._models import reference_of
from .._util import InputError
from ._curves import (
    check_overall_survival,
    draw_cohort,
    drawable_controls,
    finish,
    mean_survival,
    time_grid,
)
from ._style import BLACK, BLUE, COLOURS, DASHES, GREY, axes, family_label, legend_beside

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "os^vDPX*<>"


def candidates(selection: Selection, *, ax: "Axes | None" = None) -> "Axes":
    """Each fitted family over the controls' Kaplan-Meier curve, from best to worst.

    With covariates, each curve is the average of the controls' own curves.
    """
    if not isinstance(selection, Selection):
        raise InputError("candidates draws the result of oj.select. Pass that.")
    controls = _controls(selection)
    ax, times = axes(ax), time_grid(controls.time.max())
    draw_cohort(ax, controls, "Controls", BLACK, marks=False)
    for survival, style in _curves(selection, times):
        ax.plot(times, survival, **style)
    finish(ax, times[-1])
    legend_beside(ax)
    return ax


def hazards(selection: Selection | Fit, *, ax: "Axes | None" = None) -> "Axes":
    """Each fitted family's hazard over the controls' rate of events in periods of time.

    Families whose survival curves look alike often differ plainly here. The periods hold like
    numbers of events, and each box is a 95% interval. With covariates, a hazard is that of the
    controls' average curve.
    """
    from scipy.special import gammaincinv

    controls = _controls(selection)
    time, weight = controls.time, row_weights(controls)
    entry = 0 * time if controls.entry is None else controls.entry
    shares = np.linspace(0, 1, int(np.clip(math.sqrt(controls.event.sum()) / 1.5, 2, 12)) + 1)
    edges = np.unique([0, *np.quantile(time[controls.event], shares[1:-1]), time.max()])
    events = np.bincount(
        np.searchsorted(edges[1:-1], time), weight * controls.event, len(edges) - 1
    )
    exposure = np.diff([weight @ (np.minimum(time, x) - np.minimum(entry, x)) for x in edges])
    counts = gammaincinv(events + 1e-9, 0.025), events, gammaincinv(events + 1, 0.975)
    low, rate, high = np.array(counts) / np.where(exposure > 0, exposure, np.nan)

    ax, times = axes(ax), time_grid(time.max())
    ax.hlines(rate, edges[:-1], edges[1:], color=BLACK, linewidth=1, label="Controls' rate")
    box: dict[str, Any] = {
        "color": GREY,
        "alpha": 0.18,
        "linewidth": 0,
        "label": "Its 95% interval",
    }
    ax.stairs(high, edges, baseline=low, fill=True, **box)
    for survival, style in _curves(selection, times):
        slopes = -np.diff(np.log(np.maximum(survival, 1e-300))) / np.diff(times)
        ax.plot((times[1:] + times[:-1]) / 2, slopes, **style)
    ax.set(xlabel="Time", ylabel="Hazard", xlim=(0, times[-1]), ylim=(0, 1.4 * np.nanmax(high)))
    legend_beside(ax)
    return ax


def draw_panels(selection: Selection, figure: "Figure", time_label: str) -> None:
    """`candidates` with a panel for each family."""
    controls, count = _controls(selection), len(selection.fits)
    times = time_grid(controls.time.max())
    grid = figure.subplots(
        math.ceil(count / 4), min(count, 4), sharex=True, sharey=True, squeeze=False
    )
    for ax, (survival, style) in zip(grid.flat, _curves(selection, times), strict=False):
        draw_cohort(axes(ax), controls, "", BLACK, marks=False)
        ax.lines[-1].set_linewidth(0.7)
        ax.plot(times, survival, color=BLUE, linewidth=1.3)
        ax.set_title(style["label"].replace(" (Δ", "\n(Δ"), fontsize="x-small")
        ax.tick_params(labelsize="x-small")
        ax.set_ylim(0, 1.02)
    for ax in grid.ravel()[count:]:
        ax.remove()
    figure.supxlabel(time_label, fontsize="medium")
    figure.supylabel("Survival", fontsize="medium")


def _controls(reference: Selection | Fit) -> Cohort:
    check_overall_survival(best_of(reference))
    if (controls := drawable_controls(best_of(reference))) is None:
        raise InputError(
            "These controls have no rows with exact times to compare a family with. Use a fresh "
            "fit, or the selection's table."
        )
    return controls


def _curves(
    reference: Selection | Fit, times: np.ndarray
) -> Iterator[tuple[np.ndarray, dict[str, Any]]]:
    """Each one's survival, and a look of its own. The markers of different lines never coincide."""
    fits, gaps = [reference], [""]
    if isinstance(reference, Selection):
        name, fits = reference.criterion.upper(), list(reference.fits)
        gaps = [f" (Δ{name} {row[-1]:.2f})" for row in reference._ranking()]
    for rank, (fit, gap) in enumerate(zip(fits, gaps, strict=True)):
        curve = reference_of(fit)
        assert curve.controls is not None
        places = (np.arange(3) + (rank + 0.5) / len(fits)) / 3 * times[-1]
        yield (
            mean_survival(curve, curve.controls, times),
            {
                "color": COLOURS[rank % len(COLOURS)],
                "linestyle": DASHES[1 + (rank + rank // len(COLOURS)) % 3] if rank else "-",
                "linewidth": 1.1 if rank else 2.2,
                "marker": _MARKERS[rank % len(_MARKERS)] if gap else "",
                "markersize": 5,
                "markevery": np.minimum(np.searchsorted(times, places), len(times) - 2).tolist(),
                "label": family_label(curve.name) + gap,
            },
        )
