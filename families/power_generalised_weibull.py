"""Power generalised Weibull: Λ(t) = (1 + (t / scale)^shape)^power − 1.

Its hazard can rise, fall, peak or be bathtub-shaped. It is the Weibull at power = 1.
"""

import oslrjax as oj


@oj.family
def power_generalised_weibull(t, shape, scale, power):
    return (1 + (t / scale) ** shape) ** power - 1
