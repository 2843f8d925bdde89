import jax
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from oslrjax._special.vectorised import VECTORISED, log1p_of_share, log_of_normal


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


@pytest.mark.parametrize("name", ["log", "log1p", "expm1"])
def test_the_whole_line_agrees_with_the_c_library(name):
    sizes = np.r_[0, np.inf, np.nan, np.geomspace(1e-300, 1e300, 3000), np.linspace(0, 5, 2001)]
    x = np.r_[sizes, -sizes]
    with jax.enable_x64(True), np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(VECTORISED[name])(x), getattr(np, name)(x), rtol=2e-15)
