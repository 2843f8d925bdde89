"""The plots of `oj.plot`, and the parts of them that the report and the command line use.

matplotlib is imported only to draw, since it is slow to load.
"""

from .comparability import balance, forest, is_slow_to_repeat, sensitivity, studies
from .curves import draw_curves, find_drawable_controls, incidence, survival
from .designs import bounds, power
from .fits import candidates, draw_candidate_panels, hazards, profile
from .grids import check_panel_count, describe_settings, find_varying, list_settings
from .process import draw_process, observed_minus_expected
from .simulations import performance, rate_panels, rates, zip_plot
from .style import BLUE, ORANGE, add_legend_above, prepare_axes, quote_for_plot, render_figure

__all__ = [
    "BLUE",
    "ORANGE",
    "add_legend_above",
    "balance",
    "bounds",
    "candidates",
    "check_panel_count",
    "describe_settings",
    "draw_candidate_panels",
    "draw_curves",
    "draw_process",
    "find_drawable_controls",
    "find_varying",
    "forest",
    "hazards",
    "incidence",
    "is_slow_to_repeat",
    "list_settings",
    "observed_minus_expected",
    "performance",
    "power",
    "prepare_axes",
    "profile",
    "quote_for_plot",
    "rate_panels",
    "rates",
    "render_figure",
    "sensitivity",
    "studies",
    "survival",
    "zip_plot",
]
