"""A piecewise Λ that jumps would be fitted without complaint, to the wrong likelihood."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr

import oslrjax as oj


@pytest.mark.parametrize("cut", [0.25, 2, 365])
def test_pieces_that_do_not_meet_are_refused(cut):
    with pytest.raises(oj.DeclarationError, match=f"jumps at t = {cut},"):
        oj.family(lambda t, early, late: jnp.where(t < cut, early * t, (early + late) * t))


def test_pieces_that_meet_are_fitted():
    @oj.family
    def two_rates(t, early, late):
        return jnp.where(t <= 2, early * t, 2 * early + late * (t - 2))

    fit = oj.fit(two_rates, np.array([1, 2, 3, 6]), [1, 1, 1, 0])
    assert fit.params == pytest.approx({"early": 2 / 7, "late": 1 / 5})


def test_the_usual_slip_is_refused():
    with pytest.raises(oj.DeclarationError, match="jumps at t = 12,"):
        oj.family(lambda t, early, late: jnp.where(t < 12, early * t, late * t))


def test_the_steps_that_rounding_makes_in_a_far_tail_are_no_jump():
    @oj.family(given="cdf")
    def arcsine(t, k, scale, a):
        lognormal = ndtr(jnp.log(t / scale) * k)
        return 2 / jnp.pi * jnp.arcsin(jnp.log(1 + a * lognormal) / jnp.log(1 + a))

    # At its scale the log-normal has its median, and log(1 + 8 / 2) / log(1 + 8) follows.
    expected = 1 - 2 / np.pi * np.arcsin(np.log(5) / np.log(9))
    assert arcsine.at(k=1, scale=2, a=8).survival(2) == pytest.approx(expected)
