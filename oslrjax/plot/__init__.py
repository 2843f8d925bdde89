"""Each plot draws on the matplotlib axes `ax`, or on new ones, and returns them.

They use Okabe and Ito's colours, which suit colour-blind readers, and change no matplotlib setting.

>>> fit = oj.fit(oj.families.weibull, [2, 3, 5, 8, 9, 12], [1, 1, 1, 0, 1, 0])
>>> ax = oj.plot.survival(fit, [4, 7, 11, 12], [1, 0, 1, 0])
>>> ax.figure.savefig("survival.png")
"""

from ._bounds import bounds
from ._candidates import candidates, hazards
from ._candidates import draw_panels as draw_panels
from ._comparability import balance, sensitivity, studies
from ._comparability import is_slow_to_repeat as is_slow_to_repeat
from ._curves import draw_survival as draw_survival
from ._curves import survival
from ._panels import check_drawable as check_drawable
from ._panels import describe as describe
from ._panels import settings_of as settings_of
from ._panels import varying as varying
from ._performance import performance, zip_plot
from ._power import power
from ._process import draw_process as draw_process
from ._process import observed_minus_expected
from ._profile import profile
from ._rates import rate_panels, rates
from ._style import BLUE as BLUE
from ._style import ORANGE as ORANGE
from ._style import axes as axes
from ._style import legend_above as legend_above
from ._style import literal as literal
from ._style import rendered as rendered

__all__ = [
    "balance",
    "bounds",
    "candidates",
    "hazards",
    "observed_minus_expected",
    "performance",
    "power",
    "profile",
    "rate_panels",
    "rates",
    "sensitivity",
    "studies",
    "survival",
    "zip_plot",
]
