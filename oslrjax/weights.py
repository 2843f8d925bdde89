"""Weights for tests against non-proportional hazards: `oslr_test(..., weight=...)`.

Your own weight is a JAX function `weight(t, survival)` of time and the reference's survival at
that time. A list of weights gives their max-combo test.
"""

from ._inference.weight import delayed, early, fleming_harrington, middle

__all__ = ["delayed", "early", "fleming_harrington", "middle"]
