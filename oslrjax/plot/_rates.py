"""Simulated rejection rates over a grid of scenarios, as the paper draws them."""

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._inference import TITLES
from .._models import normal_quantile
from .._simulation import Scenario, Simulation, derive_setting
from .._util import InputError, check_choice
from ._panels import Settings, check_drawable, describe, matching, settings_of, split
from ._style import (
    BLACK,
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    axes,
    legend_beside,
    literal,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Colour, marker and dashes. The paper's procedures come in pairs, of which w = 0 is dashed.
_Look = tuple[str, str, str]
_LOOKS: dict[str, _Look] = {
    "true_reference_w0": (GREEN, "v", "--"),
    "true_reference_wu": (GREEN, "^", "-"),
    "uncorrected_w0": (ORANGE, "d", "--"),
    "uncorrected_wu": (VERMILION, "s", "-"),
    "corrected_w0": (SKY, "p", "--"),
    "corrected_wu": (BLUE, "o", "-"),
    "two_sample": (BLACK, "x", "-"),
}
_SPARE_COLOURS = (PURPLE, GREEN, ORANGE, SKY, VERMILION, BLUE, GREY)
_X_LABELS = {
    "allocation_ratio": "Allocation ratio, trial / controls",
    "n_trial": "Trial patients",
    "n_control": "Controls",
}
_LOG_TICKS = (0.001, 0.0025, 0.005, 0.01, 0.015, 0.025, 0.05, 0.1, 0.15, 0.25, 0.5, 1)


def rates(
    simulation: Simulation,
    *,
    alpha: float = 0.025,
    alternative: str = "less",
    x: str | None = None,
    where: Mapping[str, Any] | None = None,
    procedures: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each procedure's rejection rate against one setting of a grid.

    Under the null hypothesis, the nominal level is drawn with the band that holds 95% of the
    simulated rates of an exact test, and widely spread rates get a logarithmic axis.

    Args:
        x: "allocation_ratio", "n_trial" or another numeric column of `simulation.rates()`. By
            default, the one that varies.
        where: A value for every other setting that varies, as in `{"n_trial": 100}`.
        procedures: The procedures to draw; by default all.
    """
    hint = ", or draw them all with oj.plot.rate_panels"
    x, positions = along_grid(simulation, x, where, hint)
    looks = _looks(simulation, procedures)
    ax = axes(ax)
    _draw(ax, simulation, positions, looks, alpha, alternative)
    if all(_is_null(simulation, index) for index in positions):
        _scale_levels([ax])
    ax.set_ylabel(_y_label(alpha, alternative))
    label_grid(ax, x, where)
    legend_beside(ax)
    return ax


def rate_panels(
    simulation: Simulation,
    *,
    alpha: float = 0.025,
    alternative: str = "less",
    x: str | None = None,
    procedures: Sequence[str] | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """A whole grid, with one `rates` panel for each combination of the other settings.

    It draws on an empty `figure`, or a new one, which it sizes and returns.
    """
    rows = settings(simulation)
    check_drawable(simulation._jobs, x)
    x, by, panels = split(rows, x)
    looks = _looks(simulation, procedures)
    # The last setting goes across. Null scenarios come first, and like ones next to each other.
    seen = [list(dict.fromkeys(values)) for values in zip(*panels, strict=True)]
    ordered = sorted(panels, key=lambda key: list(map(list.index, seen, key)))
    ordered.sort(key=lambda key: not _is_null(simulation, panels[key][0]))
    across = list(dict.fromkeys(key[-1:] for key in ordered))
    down = list(dict.fromkeys(key[:-1] for key in ordered))
    if len(across) <= 6 and len(down) * len(across) <= 2 * len(panels):
        width = len(across)
        cells = [row + column for row in down for column in across]
    else:
        width, cells = 4, ordered
    height = math.ceil(len(cells) / width)

    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    figure.set_layout_engine("constrained")
    figure.set_size_inches(max(3.1 * width + 0.5, 8), 2.6 * height + 2.2)
    grid = figure.add_gridspec(height, width)
    handles: dict[str, Any] = {}
    sharing: dict[tuple[int, bool], list[Axes]] = {}
    for position, key in enumerate(cells):
        if key in panels:
            row, column = divmod(position, width)
            null = all(_is_null(simulation, index) for index in panels[key])
            shared = sharing.setdefault((row, null), [])
            ax = axes(figure.add_subplot(grid[row, column], sharey=shared[0] if shared else None))
            shared.append(ax)
            _draw(ax, simulation, {i: rows[i][x] for i in panels[key]}, looks, alpha, alternative)
            ax.set_title(_title(dict(zip(by, key, strict=True)), 42), fontsize="small")
            ax.tick_params(labelsize="small")
            handles |= dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))
    for (_, null), shared in sharing.items():
        if null:
            _scale_levels(shared)
    figure.supxlabel(_X_LABELS.get(x) or literal(x), fontsize="medium")
    figure.supylabel(_y_label(alpha, alternative), fontsize="medium")
    figure.legend(
        handles.values(),
        list(handles),
        loc="outside upper center",
        ncols=max(width, 3),
        frameon=False,
    )
    return figure


def along_grid(
    simulation: Simulation, x: str | None, where: Mapping[str, Any] | None, hint: str
) -> tuple[str, dict[int, float]]:
    """The setting on the x axis, and its value in each scenario of one panel."""
    rows = settings(simulation)
    kept = matching(rows, where or {})
    x, by, panels = split([rows[index] for index in kept], x)
    if len(panels) > 1:
        example = {name: np.asarray(rows[kept[0]][name]).item() for name in by}
        raise InputError(
            f"Besides {x}, the scenarios differ in {', '.join(by)}. Choose one value of each, as "
            f"in where={example}{hint}."
        )
    return x, {index: rows[index][x] for index in kept}


def label_grid(ax: "Axes", x: str, where: Mapping[str, Any] | None) -> None:
    ax.set_xlabel(_X_LABELS.get(x) or literal(x))
    ax.set_title(_title(where or {}, 70), fontsize="medium")


def settings(simulation: Simulation) -> list[Settings]:
    if not isinstance(simulation, Simulation):
        raise InputError("This is drawn from the result of oj.simulate or oj.run_study. Pass that.")
    return settings_of(simulation._jobs)


def _looks(simulation: Simulation, procedures: Sequence[str] | None) -> dict[str, _Look]:
    labels = dict.fromkeys(label for job in simulation._jobs for label, _ in job.procedures)
    wanted = [procedures] if isinstance(procedures, str) else procedures or labels
    for label in wanted:
        check_choice("A procedure", label, labels)
    spare = zip(*map(itertools.cycle, (_SPARE_COLOURS, "*PX<>h", ("-.", ":"))), strict=False)
    return {label: _LOOKS.get(label) or next(spare) for label in wanted}


def _is_null(simulation: Simulation, index: int) -> bool:
    scenario = simulation._jobs[index].scenario
    if not isinstance(scenario, Scenario):
        return False
    return scenario.trial is None and all(
        ratio == 1 for _, ratio in derive_setting(scenario).ratios
    )


def _title(settings: Mapping[str, Any], width: int) -> str:
    # No-break spaces keep each setting on one line.
    text = ", ".join(literal(own).replace(" = ", "\u00a0=\u00a0") for own in describe(settings))
    return textwrap.fill(text, width)


def _y_label(alpha: float, alternative: str) -> str:
    side = alternative if alternative == "two-sided" else f"one-sided, {alternative}"
    return f"Rejection rate at {alpha:g} ({side})"


def _draw(
    ax: "Axes",
    simulation: Simulation,
    positions: Mapping[int, float],
    looks: Mapping[str, _Look],
    alpha: float,
    alternative: str,
) -> None:
    """One panel. `positions` gives the x value of each of its scenarios."""
    lines: dict[str, list[tuple[float, float]]] = {label: [] for label in looks}
    for index in sorted(positions, key=positions.__getitem__):
        found = simulation._rates(index, alpha, alternative)
        for label, rate in zip(found["procedure"], found["rate"], strict=True):
            if label in lines:
                lines[label].append((positions[index], rate))
    for label, points in lines.items():
        if points:
            colour, marker, dash = looks[label]
            style: Settings = {"color": colour, "marker": marker, "linestyle": dash}
            ax.plot(
                *np.transpose(points),
                **style,
                lw=1.1,
                markersize=4,
                label=literal(TITLES.get(label, label)),
            )

    if any(_is_null(simulation, index) for index in positions):
        margin = normal_quantile(0.95) * math.sqrt(alpha * (1 - alpha) / simulation.runs)
        band = "Nominal level, 95% Monte Carlo band"
        ax.axhspan(max(alpha - margin, 0), alpha + margin, color=GREY, alpha=0.3, lw=0, label=band)
        ax.axhline(alpha, color=GREY, linewidth=0.6, zorder=1)
    tick_grid(ax, positions)


def tick_grid(ax: "Axes", positions: Mapping[int, float]) -> None:
    ticks = sorted(set(positions.values()))
    if len(ticks) <= 8:
        if ticks[0] > 0 and ticks[-1] >= 4 * ticks[0]:
            _logarithmic(ax, "x", ticks)
        else:
            ax.set_xticks(ticks, [f"{tick:.3g}" if tick < 100 else f"{tick:g}" for tick in ticks])


def _scale_levels(shared: Sequence["Axes"]) -> None:
    """An uncorrected test's level is several times the nominal one, and would flatten the rest."""
    heights = np.concatenate([line.get_ydata() for ax in shared for line in ax.lines])
    if min(ax.dataLim.y0 for ax in shared) > 0 and np.nanmax(heights) > 4 * np.nanmin(heights):
        _logarithmic(shared[0], "y", _LOG_TICKS)


def _logarithmic(ax: "Axes", which: str, ticks: Sequence[float]) -> None:
    from matplotlib.ticker import FixedLocator, NullLocator, StrMethodFormatter

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    axis.set_major_locator(FixedLocator(ticks))
    axis.set_major_formatter(StrMethodFormatter("{x:.4g}" if max(ticks) < 1e4 else "{x:.0f}"))
    axis.set_minor_locator(NullLocator())
