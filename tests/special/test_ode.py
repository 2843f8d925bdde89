"""Solving a differential equation once for many times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import oslrjax as oj

GRID = np.linspace(0, 3, 121)


def oscillator(frequency, t):
    """cos(frequency · t), and time squared from a slope that depends on time."""

    def slope(time, y):
        return y[1], -(frequency**2) * y[0], 2 * time

    return oj.special.solve_ode(slope, [1, 0, 0], GRID, t)[::2]


def test_the_solution_and_its_derivative_match_the_closed_form_from_one_loop():
    times = np.array([0, 0.01, 1.234, 3])

    def with_derivative(frequency):
        solve = jax.vmap(oscillator, (None, 0))
        return jax.jvp(lambda frequency: solve(frequency, times), (frequency,), (1.0,))

    with jax.enable_x64(True):
        traced = jax.jit(with_derivative).trace(1.5)
        values, derivatives = map(np.array, traced.lower().compile()(1.5))
    assert_allclose(values, np.column_stack([np.cos(1.5 * times), times**2]), atol=1e-6)
    assert_allclose(derivatives[:, 0], -times * np.sin(1.5 * times), atol=1e-6)
    (loop,) = (equation for equation in traced.jaxpr.eqns if equation.primitive.name == "scan")
    assert all(len(times) not in variable.aval.shape for variable in loop.outvars)


def test_outside_the_grid_it_goes_on_in_a_straight_line():
    assert oscillator(1.0, 5)[1] == pytest.approx(9 + 2 * 6)
    assert oscillator(1.0, -1) == pytest.approx([1, 0])


def test_many_times_at_once_are_refused_with_the_remedy():
    with pytest.raises(oj.InputError, match=r"use jax\.vmap"):
        oscillator(1.0, jnp.ones(2))
