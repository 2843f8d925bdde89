"""How well a simulation's estimates did: a measure across a grid, and the zip plot."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._models import normal_quantile
from .._simulation import MEASURES, Simulation
from .._util import InputError, check_choice, check_number
from ._panels import matching, varying
from ._rates import along_grid, label_grid, settings, tick_grid
from ._style import (
    BLUE,
    COLOURS,
    DASHES,
    GREY,
    VERMILION,
    axes,
    legend_above,
    legend_beside,
    literal,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WORDS = (
    "Bias",
    "Empirical standard error",
    "Model standard error",
    "Mean squared error",
    "Coverage",
)
_MOST_INTERVALS = 2000


def performance(
    simulation: Simulation,
    measure: str = "coverage",
    *,
    x: str | None = None,
    where: Mapping[str, Any] | None = None,
    estimands: Sequence[str] | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """One measure against one setting of a grid, with its 95% Monte Carlo intervals.

    Args:
        measure: "bias", "empirical_se", "model_se", "mse" or "coverage".
        x, where: As for `rates`.
        estimands: Rows of `simulation.performance()`. By default they are your own estimands, or
            if there are none, each procedure's log hazard ratio.
        level: That of the intervals whose coverage is drawn.
    """
    check_choice("measure", measure, MEASURES)
    x, positions = along_grid(simulation, x, where, "")
    level, points = check_number("level", level, 0, 1), dict[str, list[Any]]()
    for index in sorted(positions, key=positions.__getitem__):
        if own := simulation._measured[index]:
            table = own.table(simulation.runs, level)
            for label, *found in zip(
                own.labels, table[measure], table[f"{measure}_mc_se"], strict=True
            ):
                points.setdefault(label, []).append((positions[index], *found))
    chosen, ax = _chosen(list(points), estimands), axes(ax)
    looks = zip(chosen, *map(itertools.cycle, (COLOURS, "os^vDPX", DASHES)), strict=False)
    for label, colour, marker, dash in looks:
        at, value, mc_se = np.transpose(points[label])
        style: dict[str, Any] = {"color": colour, "marker": marker, "linestyle": dash, "lw": 1.1}
        margin = normal_quantile(0.95) * mc_se
        ax.errorbar(at, value, margin, **style, markersize=4, capsize=2, label=literal(label))
    if measure in ("bias", "coverage"):
        ax.axhline(level * (measure == "coverage"), color=GREY, linewidth=0.6, zorder=1)
    tick_grid(ax, positions)
    label_grid(ax, x, where)
    ax.set_ylabel(
        _WORDS[MEASURES.index(measure)]
        + f" of {100 * level:g}% intervals" * (measure == "coverage")
    )
    legend_beside(ax)
    return ax


def zip_plot(
    simulation: Simulation,
    estimand: str | None = None,
    *,
    where: Mapping[str, Any] | None = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each run's interval, ranked by its p-value for the true value (Morris et al. 2019).

    Those that miss are at the top, and should begin at `level`; the band is the Monte Carlo
    interval of the coverage. It needs `keep_statistics=True`, and `where` to pick a scenario of a
    grid. Up to 2,000 evenly spaced ranks are drawn. A hazard ratio's interval is drawn from its
    standard error, but ranked and coloured by the test itself.
    """
    rows = settings(simulation)
    index, *others = kept = matching(rows, where or {})
    if others:
        differing = ", ".join(varying([rows[own] for own in kept]))
        raise InputError(f"A zip plot shows one scenario. Choose it with where=, by {differing}.")
    own, z = simulation._measured[index], normal_quantile(level)
    label = _chosen(list(own.labels) if own else [], estimand)[0]
    if own is None or own.kept is None:
        raise InputError("A zip plot needs each run. Simulate with keep_statistics=True.")
    row = own.labels.index(label)
    runs = own.kept[~np.isnan(own.kept[:, row, 2]), row]
    if not len(runs):
        raise InputError(f"{label} has no true value or failed in every run. Choose another.")
    ranks = np.linspace(0, len(runs) - 1, min(len(runs), _MOST_INTERVALS)).round().astype(int)
    value, se, pvalue = runs[np.argsort(-runs[:, 2])[ranks]].T
    ends = own.scales[row].limits(value, se, z)
    if label.endswith(": hazard ratio"):
        ends = value * np.exp(np.outer([-z, z], se / (value + 1e-300)))
    centiles, missed, ax = 100 * (ranks + 1) / len(runs), pvalue <= 1 - level, axes(ax)
    for chosen, colour, name in ((~missed, BLUE, "Covers"), (missed, VERMILION, "Misses")):
        ax.hlines(centiles[chosen], *ends[:, chosen], color=colour, linewidth=0.6, label=name)
    table = own.table(simulation.runs, level)
    coverage, margin = table["coverage"][row], normal_quantile(0.95) * table["coverage_mc_se"][row]
    band = 100 * (coverage - margin), 100 * (coverage + margin)
    ax.axhspan(*band, color=GREY, alpha=0.3, lw=0, label=f"Coverage {coverage:.1%}")
    ax.axhline(100 * level, color="black", linewidth=0.6, linestyle="--")
    ax.axvline(own.true[row], color="black", linewidth=0.8)
    ax.set(
        xlabel=f"{100 * level:g}% intervals of {literal(label)}",
        ylabel="Centile of evidence against the true value",
        ylim=(0, 100),
    )
    legend_above(ax, 3)
    return ax


def _chosen(labels: list[str], wanted: str | Sequence[str] | None) -> list[str]:
    if not labels:
        raise InputError("Nothing was estimated in these scenarios. Choose others with where=.")
    if not wanted:
        own = [label for label in labels if not label.endswith("hazard ratio")]
        return own or [label for label in labels if label.endswith("log hazard ratio")]
    for label in (chosen := [wanted] if isinstance(wanted, str) else list(wanted)):
        check_choice("An estimand", label, labels)
    return chosen
