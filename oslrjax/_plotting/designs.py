"""A design's power curves, and its bounds with the path that its trial has taken."""

from typing import TYPE_CHECKING

import numpy as np

from .._design import Design, Look, MonitoredDesign
from .._simulation import MAX_PATIENTS
from .._util import InputError, check_choice
from .style import BLACK, BLUE, GREEN, GREY, ORANGE, VERMILION, add_legend_above, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 50
# For each basis of power: its label, its colour and its dashes.
_POWER_LINES = {
    "averaged": ("Averaged over historical cohorts", BLUE, "-"),
    "conditional": ("If the fit is exact", ORANGE, "--"),
    "known": ("With a known curve", GREEN, "-."),
}
# A ceiling above this could not be told from 1.
_HIGHEST_CEILING = 0.995


def power(design: Design, *, x: str = "n_trial", ax: "Axes | None" = None) -> "Axes":
    """Analytic power against "n_trial" or "hazard_ratio", with the design marked.

    With an estimated reference it also shows what a known curve would promise.
    """
    if not isinstance(design, Design):
        raise InputError("Pass the result of oj.power or oj.sample_size.")
    check_choice("x", x, ("n_trial", "hazard_ratio"))
    values = _list_sizes(design) if x == "n_trial" else _list_ratios(design)
    curves = design.power_curves(x, values)

    ax = prepare_axes(ax)
    for basis, powers in curves.items():
        label, colour, dash = _POWER_LINES[basis]
        width = 2.0 if basis == design.basis else 1.2
        ax.plot(values, powers, dash, color=colour, linewidth=width, label=label)
    ax.axhline(design.target, color=GREY, linewidth=0.6, label=f"Target, {design.target:g}")
    # At a given rate, the accrual time changes along the curve, and the ceiling with it.
    if x == "n_trial" and design.ceiling < _HIGHEST_CEILING and not design.has_accrual_rate:
        _, colour, _ = _POWER_LINES[design.basis]
        label = f"Ceiling, {design.ceiling:.3f}"
        ax.axhline(design.ceiling, color=colour, ls=":", lw=1.2, label=label)
    ax.plot(getattr(design, x), design.power, "o", color=BLACK, label="This design")
    ax.set_xlabel("Patients in the trial" if x == "n_trial" else "Hazard ratio")
    ax.set(ylabel="Power", ylim=(0, 1.02))
    add_legend_above(ax, 2)
    return ax


def _list_sizes(design: Design) -> np.ndarray:
    """From an eighth of the design's size to three times it."""
    largest = min(max(3 * design.n_trial, 20), MAX_PATIENTS)
    return np.unique(np.geomspace(max(design.n_trial / 8, 1), largest, _POINTS).round())


def _list_ratios(design: Design) -> np.ndarray:
    """From the null ratio to 1.8 times the design's effect, on the log scale."""
    if not isinstance(design.hazard_ratio, float) or np.isnan(design.hazard_ratio):
        raise InputError("x='hazard_ratio' needs a design with one constant hazard ratio.")
    effect = design.hazard_ratio / design.null_ratio
    if effect == 1:
        effect = 1.5 if design.alternative == "greater" else 1 / 1.5
    return design.null_ratio * np.sort(effect ** np.linspace(0, 1.8, _POINTS))


def bounds(design: MonitoredDesign | Look, *, ax: "Axes | None" = None) -> "Axes":
    """The bounds of a sequential or two-stage design; for a look, with the trial's path so far.

    A look that has taken place is drawn at its own information, with the bounds that it applied.
    """
    if not isinstance(design, MonitoredDesign | Look):
        raise InputError("Pass the result of oj.sequential or oj.two_stage, or one of its looks.")
    looks, planned = design.history, design.boundaries
    remaining = slice(looks[-1].number if looks else 0, None)
    planned_shares = np.divide(planned.information, planned.information[-1])
    shares = np.array([*(look.information for look in looks), *planned_shares[remaining]])
    efficacy = [*(look.efficacy_bound for look in looks), *planned.efficacy[remaining]]
    futility = [*(look.futility_bound for look in looks), *planned.futility[remaining]]

    ax = prepare_axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.6)
    for values, label, colour, marker in (
        (efficacy, "Efficacy, at or below", BLUE, "v"),
        (futility, "Futility, at or above", VERMILION, "^"),
    ):
        bound = np.where(np.isfinite(values), values, np.nan)  # A look may have no such bound.
        if np.isnan(bound).all():
            continue
        ax.plot(shares, bound, marker=marker, color=colour, ls="--", lw=1, label=label)
        if looks:
            future = slice(len(looks), None)
            ax.plot(shares[future], bound[future], marker, color=colour, markerfacecolor="white")
    if looks:
        statistics = [look.statistic for look in looks]
        ax.plot(shares[: len(looks)], statistics, "o-", color=BLACK, label="The trial")
    for look in looks:
        point = (look.information, look.statistic)
        ax.annotate(str(look.number), point, (5, 5), textcoords="offset points", size="small")
    ax.set(xlabel="Share of the planned information", ylabel="Z (negative favours the trial)")
    ax.set_xlim(0, 1.05 * shares.max())
    ax.margins(y=0.1)
    add_legend_above(ax, 3)
    return ax
