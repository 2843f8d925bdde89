"""How comparable the controls are, and how much the result depends on that."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._data import NEGLIGIBLE_DIFFERENCE, Balance
from .._inference import Analysis, OslrResult, check_study_sd, get_analysis
from .._models import normal_quantile, reference_of
from .._protocol import find_study_counts
from .._runtime import in_float64
from .._util import InputError, shown
from ._style import (
    BLACK,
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

_SMALLEST_P = 1e-5
_MANY_PATIENTS = 10_000


def balance(balance: Balance, *, ax: "Axes | None" = None) -> "Axes":
    """The result of `oj.balance`: each covariate's difference, before and after any weighting."""
    if not isinstance(balance, Balance):
        raise InputError("balance draws the result of oj.balance. Pass that.")
    ax, columns = axes(ax), balance._columns
    lines = -np.arange(len(columns["covariate"]))
    ax.axvspan(
        -NEGLIGIBLE_DIFFERENCE,
        NEGLIGIBLE_DIFFERENCE,
        color=GREY,
        alpha=0.15,
        lw=0,
        label="Within 0.1 SD",
    )
    ax.axvline(0, color=GREY, linewidth=0.6)
    ax.plot(columns["before"], lines, "o", color=VERMILION, mfc="white", label="As recorded")
    if "after" in columns:
        ax.hlines(lines, columns["before"], columns["after"], color=GREY, linewidth=0.6, zorder=1)
        ax.plot(columns["after"], lines, "o", color=BLUE, label="After weighting")
    ax.set_yticks(lines, list(map(literal, columns["covariate"])))
    ax.set(xlabel="Trial less controls, in the trial's SDs", ylim=(lines[-1] - 0.6, 0.6))
    legend_above(ax, 3)
    return ax


def studies(fit: Any, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """A forest plot of a fit with `study=`, over the range in which a new study would lie."""
    if (counts := find_study_counts(curve := reference_of(fit))) is None:
        raise InputError("This fit has no studies to draw. Fit it with study=.")
    ax, z, labels = axes(ax), normal_quantile(level), curve.study_labels
    effect, lines, own = counts.effect(), -np.arange(len(labels)), counts.estimate
    reach = effect.t_quantile(z) * np.sqrt(own.sd**2 + counts.regress(own).mean_variance)
    new = np.exp(effect.shift + np.array([-reach, reach]))
    label = f"{100 * level:g}% range for a new study"
    ax.axvspan(*new, color=BLUE, alpha=0.15, linewidth=0, label=label)
    ax.axvline(np.exp(effect.shift), color=BLUE, linewidth=1, label="A typical study")
    ends = (np.exp(counts.log_ratios + side * z * counts.variance**0.5) for side in (-1, 1))
    ax.hlines(lines, *ends, color=BLACK, linewidth=1)
    sizes = 8 + 50 * counts.variance.min() / counts.variance
    label = f"A study, with its {100 * level:g}% interval"
    ax.scatter(np.exp(counts.log_ratios), lines, sizes, BLACK, marker="s", zorder=3, label=label)
    ax.set_yticks(lines, list(map(literal, labels)), fontsize="small")
    ax.set(xlabel="Observed over expected events", ylabel="Study", ylim=(lines[-1] - 0.6, 0.6))
    _ratio_axis(ax)
    legend_above(ax, 3)
    return ax


def sensitivity(
    result: OslrResult,
    *,
    between_study_sd: Any = (0, 0.1, 0.2, 0.4),
    alpha: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The test's p-value over the assumed bias, with a line for each `between_study_sd`.

    `alpha` is the level that is marked: by default 0.05, or 0.025 for a one-sided test.
    """
    result = getattr(result, "test", result)  # that of oj.analyze
    if not isinstance(result, OslrResult):
        raise InputError("sensitivity draws the result of oj.analyze or oj.oslr_test. Pass that.")
    own = get_analysis(result)
    alpha = own.spec.level if alpha is None else alpha
    tipping_point = result.tipping_point(1 - alpha)
    marks = np.array([result.null_ratio, tipping_point, result.hazard_ratio])
    marks = np.log(marks[(marks > 0) & (marks < np.inf)])
    logs = np.linspace(marks.min() - 0.2, marks.max() + 0.2, 9 if is_slow_to_repeat(own) else 41)
    lines = {
        f"{sd:g}": own.assume_variation(check_study_sd(sd)) for sd in np.ravel(between_study_sd)
    }
    tested = f"{result.between_study_sd:.2g}" + ", estimated" * (own.outcome.effect.df is not None)
    lines[tested] = own

    ax = axes(ax)
    for index, (name, analysis) in enumerate(lines.items()):
        style: dict[str, Any] = {
            "color": COLOURS[index % 6],
            "ls": DASHES[1 + index % 3],
            "lw": 1.3,
        }
        style = {"color": BLACK, "lw": 2.0} if name == tested else style
        label = f"SD {name}" + " (as tested)" * (name == tested)
        ax.plot(np.exp(logs), _pvalues(analysis, logs), label=label, **style)
    ax.axhline(alpha, color=GREY, linewidth=0.8, label=f"Level, {alpha:g}")
    ax.axvline(result.null_ratio, color=GREY, linewidth=0.6, linestyle=":")
    if 0 < tipping_point < np.inf:
        ax.plot(
            tipping_point, alpha, "o", color=BLACK, label=f"Tipping point, {shown(tipping_point)}"
        )
    ax.set(yscale="log", ylabel=f"p-value ({result.alternative})")
    ax.set_xlabel("Assumed bias: the hazard ratio without any treatment effect")
    ax.set_ylim(max(min(ax.get_ylim()[0], alpha / 3), min(_SMALLEST_P, alpha / 10)), 1.2)
    ax.yaxis.set_major_formatter(lambda p, _: np.format_float_positional(p, 10, trim="-"))
    _ratio_axis(ax)
    legend_beside(ax, "Between studies")
    return ax


def is_slow_to_repeat(analysis: Analysis) -> bool:
    """Cox's model is fitted again for each point of a line, which takes long with many patients."""
    control = analysis.control if analysis.spec.method.uses_controls else None
    return control is not None and len(control.event) + len(analysis.trial.event) > _MANY_PATIENTS


@in_float64
def _pvalues(analysis: Analysis, log_ratios: np.ndarray) -> list[float]:
    return list(map(analysis.pvalue, log_ratios))


def _ratio_axis(ax: "Axes") -> None:
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    ax.set_xscale("log")
    span = np.divide(*ax.get_xlim()[::-1])
    wide = LogLocator(subs=(1, 2, 5) if span < 1000 else (1,))
    ax.xaxis.set_major_locator(wide if span > 6 else MaxNLocator(7, steps=[1, 2, 5, 10]))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter("{x:g}")
