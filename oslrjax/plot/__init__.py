"""Plots. Each draws on the matplotlib axes `ax`, or on new ones, and returns them.

They use colours that colour-blind readers can tell apart, and change no matplotlib setting.
"""

from ._comparability import balance, sensitivity, studies
from ._curves import candidates, survival
from ._power import power
from ._process import observed_minus_expected
from ._profile import profile
from ._rates import rate_panels, rates

__all__ = [
    "balance",
    "candidates",
    "observed_minus_expected",
    "power",
    "profile",
    "rate_panels",
    "rates",
    "sensitivity",
    "studies",
    "survival",
]
