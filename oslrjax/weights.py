"""Weights for tests against non-proportional hazards: `oslr_test(..., weight=...)`.

Your own weight is a JAX function `weight(t, survival)` of time and the reference's survival at
that time. A list of weights gives their max-combo test.

>>> curve, late = oj.families.exponential.at(rate=0.1), oj.weights.delayed(6)
>>> print(oj.oslr_test(curve, [4, 10, 16], [1, 1, 0], weight=late).expected.round(3))
1.4
"""

from ._inference import delayed, early, fleming_harrington, middle

__all__ = ["delayed", "early", "fleming_harrington", "middle"]
