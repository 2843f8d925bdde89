"""A parameter's profile likelihood."""

from typing import TYPE_CHECKING

import numpy as np

from .._fitting import Profile
from .._util import InputError
from ._style import BLACK, BLUE, GREY, axes, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def profile(profile: Profile, *, ax: "Axes | None" = None) -> "Axes":
    """The result of `fit.profile`: the log-likelihood below its maximum, and the interval."""
    if not isinstance(profile, Profile):
        raise InputError('profile draws the result of fit.profile("name"). Pass that.')
    top = profile.loglik.max()
    drop, floor = profile.loglik - top, profile.threshold - top
    (near,) = np.nonzero(drop > 2 * floor)
    shown = slice(max(near[0] - 1, 0), near[-1] + 2)
    values = profile.values[shown]

    ax = axes(ax)
    ax.plot(values, drop[shown], color=BLACK, linewidth=1.2)
    ax.axhline(floor, color=GREY, linestyle="--", linewidth=0.9)
    label = f"{100 * profile.level:g}% interval, {profile.low:.4g} to {profile.high:.4g}"
    ends = np.clip([profile.low, profile.high], values[0], values[-1])
    ax.axvspan(*ends, color=BLUE, alpha=0.15, linewidth=0, label=label)
    ax.plot(profile.estimate, 0, "o", color=BLUE, label=f"Estimate, {profile.estimate:.4g}")
    if values[0] > 0 and 0 < 100 * profile.low < profile.high:
        ax.set_xscale("log")
    ax.set(xlabel=literal(profile.parameter), ylabel="Log-likelihood below its maximum")
    ax.set_ylim(max(2 * floor, 1.05 * drop[shown].min()), -0.08 * floor)
    legend_above(ax, 2)
    return ax
