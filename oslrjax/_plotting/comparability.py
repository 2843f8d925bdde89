"""How comparable the controls are, and how the result varies with bias and among subgroups."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._data import NEGLIGIBLE_DIFFERENCE, Balance
from .._fitting import Fit, Selection
from .._inference import Analysis, OslrResult, check_study_sd, get_analysis
from .._models import normal_quantile, reference_of
from .._protocol import find_study_counts
from .._runtime import in_float64
from .._util import InputError, format_estimate, format_number, state_pvalue
from .style import (
    BLACK,
    BLUE,
    COLOURS,
    DASHES,
    GREY,
    VERMILION,
    add_legend_above,
    add_legend_beside,
    prepare_axes,
    quote_for_plot,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_SMALLEST_PVALUE = 1e-5
# With more patients than this, Cox's test is repeated as seldom as a plot allows.
_MANY_PATIENTS = 10_000
_USUAL_POINTS, _FEW_POINTS = 41, 9
# How far an axis of ratios goes beyond the last one of interest, on the log scale.
_LOG_MARGIN = 0.2


def balance(balance: Balance, *, ax: "Axes | None" = None) -> "Axes":
    """The result of `oj.balance`: each covariate's difference, before and after any weighting."""
    if not isinstance(balance, Balance):
        raise InputError("balance draws the result of oj.balance. Pass that.")
    ax, table = prepare_axes(ax), balance.summary()
    lines = _label_lines(ax, table.index)
    label = f"Within {NEGLIGIBLE_DIFFERENCE:g} SD"
    ax.axvspan(
        -NEGLIGIBLE_DIFFERENCE, NEGLIGIBLE_DIFFERENCE, color=GREY, alpha=0.15, lw=0, label=label
    )
    ax.axvline(0, color=GREY, linewidth=0.6)
    before = table["before"].to_numpy()
    ax.plot(before, lines, "o", color=VERMILION, mfc="white", label="As recorded")
    if "after" in table:
        after = table["after"].to_numpy()
        ax.hlines(lines, before, after, color=GREY, linewidth=0.6, zorder=1)
        ax.plot(after, lines, "o", color=BLUE, label="After weighting")
    ax.set_xlabel("Trial less controls, in the trial's SDs")
    add_legend_above(ax, 3)
    return ax


def _label_lines(ax: "Axes", labels: Sequence[object]) -> np.ndarray:
    """Give each label a line, from the top down, and return their positions."""
    lines = -np.arange(len(labels))
    ax.set_yticks(lines, [quote_for_plot(label) for label in labels])
    ax.set_ylim(lines[-1] - 0.6, 0.6)
    return lines


def studies(fit: Fit | Selection, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """A forest plot of a fit with `study=`, over the range in which a new study would lie."""
    reference = reference_of(fit)
    counts = find_study_counts(reference)
    if counts is None:
        raise InputError("This fit has no studies to draw.", remedy="Fit it with study=.")
    ax, z, percent = prepare_axes(ax), normal_quantile(level), f"{100 * level:g}%"
    lines = _label_lines(ax, reference.study_labels)
    ax.tick_params(axis="y", labelsize="small")

    # A prediction interval has the variation between studies and the error of their mean.
    effect, estimate = counts.effect(), counts.estimate
    new_study_sd = np.sqrt(estimate.sd**2 + counts.regress(estimate).mean_variance)
    low, high = np.exp(effect.shift + effect.t_quantile(z) * new_study_sd * np.array([-1, 1]))
    ax.axvspan(low, high, color=BLUE, alpha=0.15, lw=0, label=f"{percent} range for a new study")
    ax.axvline(float(np.exp(effect.shift)), color=BLUE, linewidth=1, label="A typical study")

    ratios, margins = np.exp(counts.log_ratios), np.exp(z * np.sqrt(counts.variance))
    ax.hlines(lines, ratios / margins, ratios * margins, color=BLACK, linewidth=1)
    sizes = _size_markers(1 / counts.variance)
    label = f"A study, with its {percent} interval"
    ax.scatter(ratios, lines, sizes, BLACK, marker="s", zorder=3, label=label)
    ax.set(xlabel="Observed over expected events", ylabel="Study")
    _set_ratio_axis(ax)
    add_legend_above(ax, 3)
    return ax


def _size_markers(information: np.ndarray) -> np.ndarray:
    """As usual in a forest plot, a marker's area grows with its estimate's information."""
    largest = np.nanmax(information, initial=0)
    return 8 + 50 * np.nan_to_num(information) / (largest if largest > 0 else 1)


def forest(table: "pd.DataFrame", *, ax: "Axes | None" = None) -> "Axes":
    """A forest plot of the hazard ratios in the table of `by_subgroup` or `by_period`.

    A marker's area grows with the expected events. An arrow marks an interval that goes on beyond
    the axis, as it does where there was no event.
    """
    columns = set(getattr(table, "columns", ()))
    has_ratios = {"hazard_ratio", "low", "high", "expected"} <= columns
    if not has_ratios or not ("subgroup" in columns or {"start", "end"} <= columns) or table.empty:
        raise InputError("forest draws the table of result.by_subgroup or by_period. Pass that.")
    if "subgroup" in columns:
        labels, heading = list(table["subgroup"]), table.attrs.get("variable") or "Subgroup"
    else:
        spans = zip(table["start"], table["end"], strict=True)
        labels, heading = [f"{start:.4g} to {end:.4g}" for start, end in spans], "Period"
    ratio, low, high, expected = (
        table[name].to_numpy(float) for name in ("hazard_ratio", "low", "high", "expected")
    )

    ax = prepare_axes(ax)
    lines = _label_lines(ax, labels)
    left, right = _span_ratios([1.0, *ratio, *low, *high])
    ax.axvline(1, color=GREY, linewidth=0.8)
    ax.hlines(lines, np.clip(low, left, right), np.clip(high, left, right), color=BLACK, lw=1)
    is_visible = (ratio >= left) & (ratio <= right)
    sizes = _size_markers(expected)[is_visible]
    ax.scatter(ratio[is_visible], lines[is_visible], sizes, BLUE, marker="s", zorder=3)
    for edge, is_open, arrow in ((left, low < left, "<"), (right, high > right, ">")):
        ax.plot(np.full(is_open.sum(), edge), lines[is_open], arrow, color=BLACK, clip_on=False)
    for line, *figures in zip(lines, ratio, low, high, strict=True):
        ax.annotate(
            format_estimate(figures[0], figures[1], figures[2], "∞"),
            xy=(1, line),
            xytext=(10, 0),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            va="center",
            fontsize="small",
        )
    pvalues = table["constant_pvalue"].dropna().unique() if "constant_pvalue" in columns else []
    if len(pvalues) == 1:
        title = f"Test of one ratio in all: {state_pvalue(pvalues[0])}"
        ax.set_title(title, loc="left", fontsize="small")
    ax.set(xlim=(left, right), ylabel=quote_for_plot(heading))
    ax.set_xlabel("Hazard ratio (below 1 favours the trial)")
    _set_ratio_axis(ax)
    return ax


def _span_ratios(ratios: Sequence[float]) -> tuple[float, float]:
    """Return limits of an axis that holds every ratio which is positive and finite."""
    drawable = [ratio for ratio in ratios if 0 < ratio < np.inf]
    return min(drawable) * np.exp(-_LOG_MARGIN), max(drawable) * np.exp(_LOG_MARGIN)


def sensitivity(
    result: OslrResult,
    *,
    between_study_sd: ArrayLike = (0, 0.1, 0.2, 0.4),
    alpha: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The test's p-value over the assumed bias, with a line for each `between_study_sd`.

    `alpha` is the level that is marked: by default 0.05, or 0.025 for a one-sided test.
    """
    result = getattr(result, "test", result)  # that of oj.analyze
    if not isinstance(result, OslrResult):
        raise InputError("sensitivity draws the result of oj.analyze or oj.oslr_test. Pass that.")
    analysis = get_analysis(result)
    alpha = analysis.spec.level if alpha is None else alpha
    tipping_point = result.tipping_point(1 - alpha)
    left, right = _span_ratios([result.null_ratio, tipping_point, result.hazard_ratio])
    ratios = np.geomspace(
        left, right, _FEW_POINTS if is_slow_to_repeat(analysis) else _USUAL_POINTS
    )
    # The line of the test as it was made replaces any other with its SD.
    lines = {
        f"{sd:g}": analysis.assume_variation(check_study_sd(sd))
        for sd in np.ravel(between_study_sd)
    }
    tested = f"{result.between_study_sd:.2g}"
    if analysis.outcome.effect.df is not None:
        tested += ", estimated"
    lines[tested] = analysis

    ax = prepare_axes(ax)
    for index, (sd, varied) in enumerate(lines.items()):
        pvalues = _test_each_ratio(varied, ratios)
        if sd == tested:
            ax.plot(ratios, pvalues, color=BLACK, lw=2.0, label=f"SD {sd} (as tested)")
        else:
            colour, dash = COLOURS[index % len(COLOURS)], DASHES[1 + index % 3]
            ax.plot(ratios, pvalues, color=colour, ls=dash, lw=1.3, label=f"SD {sd}")
    ax.axhline(alpha, color=GREY, linewidth=0.8, label=f"Level, {alpha:g}")
    ax.axvline(result.null_ratio, color=GREY, linewidth=0.6, linestyle=":")
    if 0 < tipping_point < np.inf:
        label = f"Tipping point, {format_number(tipping_point)}"
        ax.plot(tipping_point, alpha, "o", color=BLACK, label=label)

    ax.set(yscale="log", ylabel=f"p-value ({result.alternative})")
    ax.set_xlabel("Assumed bias: the hazard ratio without any treatment effect")
    # The axis always shows alpha, and does not follow a p-value far below it.
    lowest = min(ax.get_ylim()[0], alpha / 3)
    ax.set_ylim(max(lowest, min(_SMALLEST_PVALUE, alpha / 10)), 1.2)
    ax.yaxis.set_major_formatter(lambda p, _: np.format_float_positional(p, 10, trim="-"))
    _set_ratio_axis(ax)
    add_legend_beside(ax, "Between studies")
    return ax


def is_slow_to_repeat(analysis: Analysis) -> bool:
    """Cox's model is fitted again for each point of a line, which takes long with many patients."""
    if not analysis.spec.method.uses_controls or analysis.control is None:
        return False
    return len(analysis.control.event) + len(analysis.trial.event) > _MANY_PATIENTS


@in_float64
def _test_each_ratio(analysis: Analysis, ratios: np.ndarray) -> list[float]:
    return [analysis.pvalue(log_ratio) for log_ratio in np.log(ratios)]


def _set_ratio_axis(ax: "Axes") -> None:
    """Make the x axis logarithmic, with plain numbers as ticks."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    ax.set_xscale("log")
    left, right = ax.get_xlim()
    if right / left > 6:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if right / left < 1000 else (1,)))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter("{x:g}")
