"""Each plot draws on the matplotlib axes `ax`, or on new ones, and returns them.

They use Okabe and Ito's colours, which suit colour-blind readers, and change no matplotlib setting.

>>> fit = oj.fit(oj.families.weibull, [2, 3, 5, 8, 9, 12], [1, 1, 1, 0, 1, 0])
>>> ax = oj.plot.survival(fit, [4, 7, 11, 12], [1, 0, 1, 0])
>>> ax.figure.savefig("survival.png")
"""

from ._plotting import (
    balance,
    bounds,
    candidates,
    forest,
    hazards,
    incidence,
    observed_minus_expected,
    performance,
    power,
    profile,
    rate_panels,
    rates,
    sensitivity,
    studies,
    survival,
    zip_plot,
)

__all__ = [
    "balance",
    "bounds",
    "candidates",
    "forest",
    "hazards",
    "incidence",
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
