"""A design's bounds, with the path that its trial has taken."""

from typing import TYPE_CHECKING

import numpy as np

from .._design import Look, MonitoredDesign, conduct_of, path_of, schedule_of
from .._runtime import in_float64
from .._util import InputError
from ._style import BLACK, BLUE, GREY, VERMILION, axes, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def bounds(design: MonitoredDesign | Look, *, ax: "Axes | None" = None) -> "Axes":
    """The bounds of a sequential or two-stage design; for a look, with the trial's path so far.

    A look that has taken place is drawn at its own information, with the bounds that it applied.
    """
    if not isinstance(design, MonitoredDesign | Look):
        raise InputError("Pass the result of oj.sequential or oj.two_stage, or one of its looks.")
    if isinstance(design, Look):
        path, schedule = path_of(design), conduct_of(design).schedule
    else:
        path, schedule = design.history, in_float64(schedule_of)(design)
    shares = np.divide(schedule.information, schedule.information[-1])
    planned = np.column_stack([shares, schedule.efficacy, schedule.futility])
    made = [(x.information, x.efficacy_bound, x.futility_bound) for x in path]
    points = np.array([*made, *planned[path[-1].number if path else 0 :]])
    points = np.where(np.isfinite(points), points, np.nan)
    to_come = np.arange(len(points)) >= len(path)

    ax = axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.6)
    for column, label, colour, marker in (
        (1, "Efficacy, at or below", BLUE, "v"),
        (2, "Futility, at or above", VERMILION, "^"),
    ):
        if np.isfinite(own := points[:, [0, column]]).all(axis=1).any():
            ax.plot(*own.T, marker=marker, color=colour, ls="--", lw=1, label=label)
            if path:
                ax.plot(*own[to_come].T, marker, color=colour, markerfacecolor="white")
    if path:
        steps = [(x.information, x.statistic) for x in path]
        ax.plot(*np.transpose(steps), "o-", color=BLACK, label="The trial")
        for look, place in zip(path, steps, strict=True):
            ax.annotate(str(look.number), place, (5, 5), textcoords="offset points", size="small")
    ax.set(xlabel="Share of the planned information", ylabel="Z (negative favours the trial)")
    ax.set_xlim(0, 1.05 * points[:, 0].max())
    ax.margins(y=0.1)
    legend_above(ax, 3)
    return ax
