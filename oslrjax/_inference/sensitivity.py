"""How much bias would undo a result."""

import math
from typing import NamedTuple

from .._util import shown


class EValue(NamedTuple):
    """For the estimated hazard ratio, and for its confidence limit nearer to the hypothesis."""

    estimate: float
    limit: float


def e_value(ratio: float) -> float:
    """VanderWeele & Ding (2017), with their risk ratio for a hazard ratio of a common outcome."""
    if not 0 < ratio < math.inf:
        return math.nan if math.isnan(ratio) else math.inf
    risk = math.expm1(-math.log(2) * ratio**0.5) / math.expm1(-math.log(2) * ratio**-0.5)
    risk = max(risk, 1 / risk)
    return risk + math.sqrt(risk * (risk - 1))


def in_words(tipping_point: float, null_ratio: float, level: float) -> str:
    bias = tipping_point / null_ratio
    side = "lower" if bias < 1 else "higher"
    beyond = "" if null_ratio == 1 else f", beyond the null ratio of {null_ratio:g},"
    return (
        f"The tipping point is {shown(tipping_point)}: at the {100 * (1 - level):g}% level the "
        f"result would be lost if{beyond} the trial's patients had a {abs(bias - 1):.1%} {side} "
        f"hazard than the controls without any treatment. The E-value is {shown(e_value(bias))}: "
        "to do that, an unrecorded difference would need a risk ratio this large both with being "
        "in the trial and with the event."
    )
