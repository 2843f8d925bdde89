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
