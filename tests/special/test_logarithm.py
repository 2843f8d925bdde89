import jax
import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from oslrjax.special._logarithm import log1p_of_share, log_of_normal


@given(st.floats(1e-300, 1e300))
@example(1 - 2.0**-53)
@example(2**0.5)
def test_log_agrees_with_the_c_library_to_rounding(centre):
    x = centre * np.linspace(0.5, 2, 1000)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(log_of_normal)(x), np.log(x), rtol=1e-15)


def test_log1p_agrees_with_the_c_library_to_rounding():
    x = np.concatenate([np.linspace(0, 1, 1000), np.geomspace(1e-300, 1, 1000)])
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(log1p_of_share)(x), np.log1p(x), rtol=1e-15)
