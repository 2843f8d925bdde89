"""The results of a simulated grid: rejection rates as the paper draws them, and estimates."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._inference import TITLES
from .._models import normal_quantile
from .._simulation import MEASURES, Scenario, Simulation, derive_setting
from .._util import InputError, check_choice, check_number
from .grids import (
    PanelLayout,
    check_panel_count,
    choose_layout,
    choose_panel,
    find_matching,
    find_varying,
    fix_log_ticks,
    label_panel,
    label_setting,
    list_simulated_settings,
    place_along,
    tick_each_scenario,
    write_title,
)
from .style import (
    BLACK,
    BLUE,
    COLOURS,
    DASHES,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    add_legend_above,
    add_legend_beside,
    prepare_axes,
    quote_for_plot,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _LineStyle(NamedTuple):
    color: str
    marker: str
    linestyle: str


# The paper's procedures come in pairs, of which w = 0 is dashed.
_PAPER_STYLES = {
    "true_reference_w0": _LineStyle(GREEN, "v", "--"),
    "true_reference_wu": _LineStyle(GREEN, "^", "-"),
    "uncorrected_w0": _LineStyle(ORANGE, "d", "--"),
    "uncorrected_wu": _LineStyle(VERMILION, "s", "-"),
    "corrected_w0": _LineStyle(SKY, "p", "--"),
    "corrected_wu": _LineStyle(BLUE, "o", "-"),
    "two_sample": _LineStyle(BLACK, "x", "-"),
}
_SPARE_COLOURS = (PURPLE, GREEN, ORANGE, SKY, VERMILION, BLUE, GREY)
_RATE_TICKS = (0.001, 0.0025, 0.005, 0.01, 0.015, 0.025, 0.05, 0.1, 0.15, 0.25, 0.5, 1)
_MEASURE_NAMES = {
    "bias": "Bias",
    "empirical_se": "Empirical standard error",
    "model_se": "Model standard error",
    "mse": "Mean squared error",
    "coverage": "Coverage",
}
# Panels make a table of settings with up to so many columns, and else rows of the usual length.
_MAX_COLUMNS, _USUAL_COLUMNS = 6, 4
_MAX_INTERVALS = 2000
# The level of the intervals that show Monte Carlo error.
_MONTE_CARLO_LEVEL = 0.95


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
    x, positions = choose_panel(simulation, x, where, ", or draw them all with oj.plot.rate_panels")
    styles = _style_procedures(simulation, procedures)
    ax = prepare_axes(ax)
    _draw_rates(ax, simulation, positions, styles, alpha, alternative)
    if all(_is_null(simulation, index) for index in positions):
        _scale_error_rates([ax])
    ax.set_ylabel(_label_rate(alpha, alternative))
    label_panel(ax, x, where)
    add_legend_beside(ax)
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
    scenarios = list_simulated_settings(simulation)
    check_panel_count(simulation.jobs, x)
    layout = choose_layout(scenarios, x)
    styles = _style_procedures(simulation, procedures)
    cells, n_columns = _arrange_panels(simulation, layout)
    n_rows = math.ceil(len(cells) / n_columns)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    figure.set_layout_engine("constrained")
    figure.set_size_inches(max(3.1 * n_columns + 0.5, 8), 2.6 * n_rows + 2.2)

    grid = figure.add_gridspec(n_rows, n_columns)
    handle_by_label: dict[str, Artist] = {}
    # Within a row, the panels of type I error share their y axis, and so do those of power.
    groups: dict[tuple[int, bool], list[Axes]] = {}
    for position, values in enumerate(cells):
        if values not in layout.panels:
            continue
        indices, (row, column) = layout.panels[values], divmod(position, n_columns)
        is_null = all(_is_null(simulation, index) for index in indices)
        group = groups.setdefault((row, is_null), [])
        ax = prepare_axes(figure.add_subplot(grid[row, column], sharey=group[0] if group else None))
        group.append(ax)
        positions = place_along(scenarios, indices, layout.x)
        _draw_rates(ax, simulation, positions, styles, alpha, alternative)
        ax.set_title(write_title(dict(zip(layout.by, values, strict=True)), 42), fontsize="small")
        ax.tick_params(labelsize="small")
        handles, labels = ax.get_legend_handles_labels()
        handle_by_label |= dict(zip(labels, handles, strict=True))
    for (_, is_null), group in groups.items():
        if is_null:
            _scale_error_rates(group)

    figure.supxlabel(label_setting(layout.x), fontsize="medium")
    figure.supylabel(_label_rate(alpha, alternative), fontsize="medium")
    figure.legend(
        list(handle_by_label.values()),
        list(handle_by_label),
        loc="outside upper center",
        ncols=max(n_columns, 3),
        frameon=False,
    )
    return figure


def _arrange_panels(
    simulation: Simulation, layout: PanelLayout
) -> tuple[list[tuple[Any, ...]], int]:
    """Return the settings of each cell, row by row, and the number of columns.

    Null scenarios come first, and like ones next to each other. The last setting goes across, if
    at least half of such a table would be filled.
    """
    values_in_order = [list(dict.fromkeys(values)) for values in zip(*layout.panels, strict=True)]

    def rank(panel: tuple[Any, ...]) -> tuple[bool, list[int]]:
        places = [known.index(value) for known, value in zip(values_in_order, panel, strict=True)]
        return not _is_null(simulation, layout.panels[panel][0]), places

    ordered = sorted(layout.panels, key=rank)
    rows = list(dict.fromkeys(panel[:-1] for panel in ordered))
    columns = list(dict.fromkeys(panel[-1:] for panel in ordered))
    if len(columns) <= _MAX_COLUMNS and len(rows) * len(columns) <= 2 * len(ordered):
        return [row + column for row in rows for column in columns], len(columns)
    return ordered, _USUAL_COLUMNS


def _cycle_styles(
    colours: Sequence[str], markers: Sequence[str], dashes: Sequence[str], index: int
) -> _LineStyle:
    return _LineStyle(
        color=colours[index % len(colours)],
        marker=markers[index % len(markers)],
        linestyle=dashes[index % len(dashes)],
    )


def _style_procedures(
    simulation: Simulation, procedures: Sequence[str] | None
) -> dict[str, _LineStyle]:
    """Return a style for each procedure that is to be drawn."""
    labels = dict.fromkeys(label for job in simulation.jobs for label in job.labels)
    styles, spare = {}, itertools.count()
    for label in [procedures] if isinstance(procedures, str) else procedures or labels:
        check_choice("A procedure", label, labels)
        if label in _PAPER_STYLES:
            styles[label] = _PAPER_STYLES[label]
        else:
            styles[label] = _cycle_styles(_SPARE_COLOURS, "*PX<>h", ("-.", ":"), next(spare))
    return styles


def _is_null(simulation: Simulation, index: int) -> bool:
    """Whether the trial is known to have the controls' curve. A user's generator is not."""
    scenario = simulation.jobs[index].scenario
    if not isinstance(scenario, Scenario) or scenario.trial is not None:
        return False
    return all(ratio == 1 for _, ratio in derive_setting(scenario).ratios)


def _label_rate(alpha: float, alternative: str) -> str:
    sides = alternative if alternative == "two-sided" else f"one-sided, {alternative}"
    return f"Rejection rate at {alpha:g} ({sides})"


def _draw_rates(
    ax: "Axes",
    simulation: Simulation,
    positions: Mapping[int, float],
    styles: Mapping[str, _LineStyle],
    alpha: float,
    alternative: str,
) -> None:
    """Draw one panel. `positions` has the x value of each of its scenarios, in rising order."""
    points: dict[str, list[tuple[float, float]]] = {label: [] for label in styles}
    for index, position in positions.items():
        table = simulation.rate_columns(index, alpha, alternative)
        for label, rate in zip(
            simulation.jobs[index].labels, np.asarray(table["rate"]), strict=True
        ):
            if label in points:
                points[label].append((position, rate))
    for label, style in styles.items():
        if points[label]:
            along, values = np.transpose(points[label])
            title = quote_for_plot(TITLES.get(label, label))
            ax.plot(along, values, **style._asdict(), lw=1.1, markersize=4, label=title)

    if any(_is_null(simulation, index) for index in positions):
        mc_se = math.sqrt(alpha * (1 - alpha) / simulation.runs)
        margin = normal_quantile(_MONTE_CARLO_LEVEL) * mc_se
        band = "Nominal level, 95% Monte Carlo band"
        ax.axhspan(max(alpha - margin, 0), alpha + margin, color=GREY, alpha=0.3, lw=0, label=band)
        ax.axhline(alpha, color=GREY, linewidth=0.6, zorder=1)
    tick_each_scenario(ax, positions)


def _scale_error_rates(group: Sequence["Axes"]) -> None:
    """An uncorrected test's type I error is several times alpha, and would flatten the rest."""
    values = np.concatenate([line.get_ydata() for ax in group for line in ax.lines])
    if min(ax.dataLim.y0 for ax in group) > 0 and np.nanmax(values) > 4 * np.nanmin(values):
        group[0].set_yscale("log")
        fix_log_ticks(group[0].yaxis, _RATE_TICKS)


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
    x, positions = choose_panel(simulation, x, where)
    level = check_number("level", level, 0, 1)
    # For each estimand: its x value, the measure and its Monte Carlo error, in each scenario.
    points: dict[str, list[tuple[float, float, float]]] = {}
    for index, position in positions.items():
        measured = simulation.performances[index]
        if measured is None:
            continue
        table = measured.table(simulation.runs, level)
        values, mc_se = np.asarray(table[measure]), np.asarray(table[f"{measure}_mc_se"])
        for row, label in enumerate(measured.labels):
            points.setdefault(label, []).append((position, values[row], mc_se[row]))
    labels = _choose_estimands(list(points), estimands)

    ax = prepare_axes(ax)
    for index, label in enumerate(labels):
        along, values, mc_se = np.transpose(points[label])
        ax.errorbar(
            along,
            values,
            normal_quantile(_MONTE_CARLO_LEVEL) * mc_se,
            **_cycle_styles(COLOURS, "os^vDPX", DASHES, index)._asdict(),
            lw=1.1,
            markersize=4,
            capsize=2,
            label=quote_for_plot(label),
        )
    ax.set_ylabel(_MEASURE_NAMES[measure])
    if measure == "coverage":
        ax.axhline(level, color=GREY, linewidth=0.6, zorder=1)
        ax.set_ylabel(f"Coverage of {100 * level:g}% intervals")
    elif measure == "bias":
        ax.axhline(0, color=GREY, linewidth=0.6, zorder=1)
    tick_each_scenario(ax, positions)
    label_panel(ax, x, where)
    add_legend_beside(ax)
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
    scenarios = list_simulated_settings(simulation)
    indices = find_matching(scenarios, where)
    if len(indices) > 1:
        varying = ", ".join(find_varying([scenarios[index] for index in indices]))
        raise InputError(f"A zip plot shows one scenario. Choose it with where=, by {varying}.")
    measured = simulation.performances[indices[0]]
    label = _choose_estimands([] if measured is None else list(measured.labels), estimand)[0]
    if measured is None or measured.kept is None:
        raise InputError("A zip plot needs each run. Simulate with keep_statistics=True.")
    row = measured.labels.index(label)
    estimate, se, pvalue = measured.kept[:, row].T
    (usable,) = np.nonzero(~np.isnan(pvalue))
    if not len(usable):
        raise InputError(f"{label} has no true value or failed in every run. Choose another.")

    ranks = np.linspace(0, len(usable) - 1, min(len(usable), _MAX_INTERVALS)).round().astype(int)
    drawn = usable[np.argsort(-pvalue[usable])[ranks]]
    estimate, se, misses = estimate[drawn], se[drawn], pvalue[drawn] <= 1 - level
    z = normal_quantile(level)
    if label.endswith(": hazard ratio"):
        low, high = estimate * np.exp(np.outer([-z, z], se / (estimate + 1e-300)))
    else:
        low, high = measured.scales[row].limits(estimate, se, z)
    centiles = 100 * (ranks + 1) / len(usable)

    ax = prepare_axes(ax)
    for runs, colour, name in ((~misses, BLUE, "Covers"), (misses, VERMILION, "Misses")):
        ax.hlines(centiles[runs], low[runs], high[runs], color=colour, linewidth=0.6, label=name)
    table = measured.table(simulation.runs, level)
    coverage = np.asarray(table["coverage"])[row]
    margin = normal_quantile(_MONTE_CARLO_LEVEL) * np.asarray(table["coverage_mc_se"])[row]
    bottom, top = 100 * (coverage - margin), 100 * (coverage + margin)
    ax.axhspan(bottom, top, color=GREY, alpha=0.3, lw=0, label=f"Coverage {coverage:.1%}")
    ax.axhline(100 * level, color=BLACK, linewidth=0.6, linestyle="--")
    ax.axvline(measured.true[row], color=BLACK, linewidth=0.8)
    ax.set(
        xlabel=f"{100 * level:g}% intervals of {quote_for_plot(label)}",
        ylabel="Centile of evidence against the true value",
        ylim=(0, 100),
    )
    add_legend_above(ax, 3)
    return ax


def _choose_estimands(labels: list[str], wanted: str | Sequence[str] | None) -> list[str]:
    """By default they are the user's, or else each procedure's log hazard ratio."""
    if not labels:
        raise InputError("Nothing was estimated in these scenarios. Choose others with where=.")
    if not wanted:
        declared = [label for label in labels if not label.endswith("hazard ratio")]
        return declared or [label for label in labels if label.endswith("log hazard ratio")]
    chosen = [wanted] if isinstance(wanted, str) else list(wanted)
    for label in chosen:
        check_choice("An estimand", label, labels)
    return chosen
