"""Which scenarios of a simulated grid belong on one pair of axes, and how those are labelled."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._simulation import Job, Simulation
from .._util import InputError, check_choice, format_cell
from .style import quote_for_plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# One scenario's settings by name. They are numbers, text or None.
Settings = dict[str, Any]

MAX_PANELS = 100
# Any two of these fix the third.
_SIZES = ("allocation_ratio", "n_trial", "n_control")
_AXIS_LABELS = {
    "allocation_ratio": "Allocation ratio, trial / controls",
    "n_trial": "Trial patients",
    "n_control": "Controls",
}
# Up to so many values of a setting each get a tick.
_MAX_TICKS = 8


class PanelLayout(NamedTuple):
    """One way to split scenarios into panels.

    Attributes:
        x: The setting on the x axis.
        by: The settings that tell panels apart.
        panels: For each combination of their values, the indices of its scenarios.
    """

    x: str
    by: list[str]
    panels: dict[tuple[Any, ...], list[int]]


def list_settings(jobs: Sequence[Job]) -> list[Settings]:
    """Return each scenario's columns in `rates()`, and its allocation ratio; None if unused."""
    scenarios = []
    for job in jobs:
        n_trial, n_control = job.scenario.n_trial, job.scenario.n_control
        ratio = float(f"{n_trial / n_control:.6g}") if n_control else None
        scenarios.append(
            {**job.scenario.describe(), "fitted": job.family_label, "allocation_ratio": ratio}
        )
    names = dict.fromkeys(name for settings in scenarios for name in settings)
    return [{name: settings.get(name) for name in names} for settings in scenarios]


def list_simulated_settings(simulation: Simulation) -> list[Settings]:
    if not isinstance(simulation, Simulation):
        raise InputError("This is drawn from the result of oj.simulate or oj.run_study. Pass that.")
    return list_settings(simulation.jobs)


def find_varying(scenarios: Sequence[Settings]) -> list[str]:
    return [name for name in scenarios[0] if len({settings[name] for settings in scenarios}) > 1]


def describe_settings(settings: Mapping[str, object]) -> list[str]:
    return [
        f"{name} = {format_cell(value)}" for name, value in settings.items() if value is not None
    ]


def find_matching(scenarios: Sequence[Settings], where: Mapping[str, object] | None) -> list[int]:
    """Return the indices of the scenarios that have these settings. There is at least one."""
    kept = list(range(len(scenarios)))
    for name, wanted in (where or {}).items():
        check_choice("A setting in where", name, scenarios[0])
        present = dict.fromkeys(scenarios[index][name] for index in kept)
        kept = [index for index in kept if _is_same(scenarios[index][name], wanted)]
        if not kept:
            choices = ", ".join(format_cell(value) for value in present)
            raise InputError(f"No scenario has {name} = {wanted!r}. Use one of {choices}.")
    return kept


def _is_same(value: object, wanted: object) -> bool:
    """Numbers match to the five digits with which they are printed."""
    if isinstance(value, Real) and isinstance(wanted, Real):
        return math.isclose(value, wanted, rel_tol=1e-5)
    return bool(value == wanted)


def choose_layout(scenarios: Sequence[Settings], x: str | None) -> PanelLayout:
    """Of the ways to split the scenarios, with this `x` if one is given, take the fewest panels."""
    numeric = [
        name
        for name in scenarios[0]
        if all(isinstance(settings[name], Real) for settings in scenarios)
    ]
    if x is not None:
        check_choice("x", x, numeric)
    varying = find_varying(scenarios)
    others = [name for name in varying if name not in _SIZES]
    layouts = []
    for along in [x] if x else [name for name in (*_SIZES, *others) if name in numeric]:
        # Along one size, either other size may be the one that a panel keeps constant.
        if along in _SIZES:
            constant_sizes = [[size] for size in _SIZES if size != along]
        else:
            constant_sizes = [["n_trial", "n_control"]]
        for sizes in constant_sizes:
            by = [name for name in (*others, *sizes) if name != along and name in varying]
            panels: dict[tuple[Any, ...], list[int]] = {}
            for index, settings in enumerate(scenarios):
                panels.setdefault(tuple(settings[name] for name in by), []).append(index)
            layouts.append(PanelLayout(x=along, by=by, panels=panels))
    return min(layouts, key=lambda layout: len(layout.panels))


def check_panel_count(jobs: Sequence[Job], x: str | None = None) -> None:
    """Refuse a study with too many panels, which can be done before it is run."""
    n_panels = len(choose_layout(list_settings(jobs), x).panels)
    if n_panels > MAX_PANELS:
        raise InputError(
            f"The plot would have {n_panels} panels, and the limit is {MAX_PANELS}. Split the "
            "study, or draw parts of it with oj.plot.rates."
        )


def choose_panel(
    simulation: Simulation, x: str | None, where: Mapping[str, object] | None, advice: str = ""
) -> tuple[str, dict[int, float]]:
    """Return the setting on the x axis, and by index its value in each scenario, in rising order.

    The scenarios that `where` leaves must make one panel. `advice` ends the refusal if they don't.
    """
    scenarios = list_simulated_settings(simulation)
    kept = find_matching(scenarios, where)
    x, by, panels = choose_layout([scenarios[index] for index in kept], x)
    if len(panels) > 1:
        example = {name: np.asarray(scenarios[kept[0]][name]).item() for name in by}
        raise InputError(
            f"Besides {x}, the scenarios differ in {', '.join(by)}. Choose one value of each, as "
            f"in where={example}{advice}."
        )
    return x, place_along(scenarios, kept, x)


def place_along(scenarios: Sequence[Settings], indices: list[int], x: str) -> dict[int, float]:
    in_order = sorted(indices, key=lambda index: scenarios[index][x])
    return {index: scenarios[index][x] for index in in_order}


def label_setting(name: str) -> str:
    return _AXIS_LABELS.get(name) or quote_for_plot(name)


def write_title(settings: Mapping[str, object], width: int) -> str:
    # No-break spaces keep each setting on one line.
    parts = [
        quote_for_plot(text).replace(" = ", "\u00a0=\u00a0") for text in describe_settings(settings)
    ]
    return textwrap.fill(", ".join(parts), width)


def label_panel(ax: "Axes", x: str, where: Mapping[str, object] | None) -> None:
    ax.set_xlabel(label_setting(x))
    ax.set_title(write_title(where or {}, 70), fontsize="medium")


def tick_each_scenario(ax: "Axes", positions: Mapping[int, float]) -> None:
    """Give a few values a tick each, on a logarithmic axis if they are widely spread."""
    ticks = sorted(set(positions.values()))
    if len(ticks) > _MAX_TICKS:
        return
    if ticks[0] > 0 and ticks[-1] >= 4 * ticks[0]:
        ax.set_xscale("log")
        fix_log_ticks(ax.xaxis, ticks)
    else:
        ax.set_xticks(ticks, [f"{tick:.3g}" if tick < 100 else f"{tick:g}" for tick in ticks])


def fix_log_ticks(axis: "Axis", ticks: Sequence[float]) -> None:
    from matplotlib.ticker import FixedLocator, NullLocator, StrMethodFormatter

    axis.set_major_locator(FixedLocator(ticks))
    axis.set_major_formatter(StrMethodFormatter("{x:.4g}" if max(ticks) < 1e4 else "{x:.0f}"))
    axis.set_minor_locator(NullLocator())
