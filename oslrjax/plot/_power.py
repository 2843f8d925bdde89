"""Power curves around a design."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from .._design import Design, Plan, power_or_zero
from .._models import Curve
from .._runtime import in_float64
from .._simulation import MAX_PATIENTS
from .._util import InputError, check_choice
from ._style import BLACK, BLUE, GREEN, GREY, ORANGE, axes, legend_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 50
_LINES = {
    "averaged": ("Averaged over historical cohorts", BLUE, "-"),
    "conditional": ("If the fit in hand is exactly right", ORANGE, "--"),
    "known": ("With a known curve", GREEN, "-."),
}


def power(design: Design, *, x: str = "n_trial", ax: "Axes | None" = None) -> "Axes":
    """Analytic power against "n_trial" or "hazard_ratio", with the design marked.

    With an estimated reference it also shows what a known curve would promise.
    """
    if not isinstance(design, Design):
        raise InputError("Pass the result of oj.power or oj.sample_size.")
    check_choice("x", x, ("n_trial", "hazard_ratio"))
    values, changes = _sizes(design) if x == "n_trial" else _ratios(design)
    curves = _curves(design._plan, changes)

    ax = axes(ax)
    for basis, powers in curves.items():
        label, colour, dash = _LINES[basis]
        width = 2.0 if basis == design.basis else 1.2
        ax.plot(values, powers, dash, color=colour, linewidth=width, label=label)
    ax.axhline(design.target, color=GREY, linewidth=0.6, label=f"Target, {design.target:g}")
    # At a given rate, the accrual time changes along the curve, and the ceiling with it.
    if x == "n_trial" and design.ceiling < 0.995 and design._recruitment.rates is None:
        label = f"Ceiling, {design.ceiling:.3f}"
        ax.axhline(design.ceiling, color=_LINES[design.basis][1], ls=":", lw=1.2, label=label)
    ax.plot(getattr(design, x), design.power, "o", color=BLACK, label="This design")
    name = "Patients in the trial" if x == "n_trial" else "Hazard ratio"
    ax.set(xlabel=name, ylabel="Power", ylim=(0, 1.02))
    legend_above(ax, 2)
    return ax


def _sizes(design: Design) -> tuple[np.ndarray, list[dict]]:
    largest = min(max(3 * design.n_trial, 20), MAX_PATIENTS)
    sizes = np.unique(np.geomspace(max(design.n_trial / 8, 1), largest, _POINTS).round())
    return sizes, [design._recruitment.of(int(n)) for n in sizes]


def _ratios(design: Design) -> tuple[np.ndarray, list[dict]]:
    ratio = design.hazard_ratio
    if not isinstance(ratio, float) or np.isnan(ratio):
        raise InputError("x='hazard_ratio' needs a design with one constant hazard ratio.")
    if (ratio := ratio / design.null_ratio) == 1:
        ratio = 1.5 if design.alternative == "greater" else 1 / 1.5
    ratios = design.null_ratio * np.sort(ratio ** np.linspace(0, 1.8, _POINTS))
    return ratios, [{"hazard_ratio": value} for value in ratios]


@in_float64
def _curves(plan: Plan, changes: list[dict]) -> dict[str, list[float]]:
    curve = plan.scenario.control
    own = curve._reference
    known = own.replace(covariance=0 * own.covariance, undetermined=0 * own.undetermined)
    exact = Curve(family=curve.family, _reference=known)
    plans = {}
    if plan.n_control is not None:
        plans["averaged"] = dataclasses.replace(plan, conditional=False)
    if plan.n_control is not None and plan.scenario.n_control is None and plan.method != "cox":
        plans["conditional"] = dataclasses.replace(plan, conditional=True)
    # These tests have no form for a known curve.
    if plan.method not in ("cox", "milestone"):
        plans["known"] = plan.changed(
            control=exact, n_control=None, control_censoring=None, control_data=None
        )
    return {
        basis: [power_or_zero(own.changed(**change)) or np.nan for change in changes]
        for basis, own in plans.items()
    }
