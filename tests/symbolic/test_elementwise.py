"""Functions that are rewritten element by element, against NumPy and closed forms."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import special

import oslrjax as oj
from oslrjax._models.model import with_hessian
from oslrjax._runtime.compile import compile_kernel
from oslrjax._runtime.context import in_float64
from oslrjax._symbolic.scalar_loops import compile_elementwise

X = np.linspace(0.2, 3, 7)


@in_float64
def rewritten(function, shared, *columns):
    evaluate = compile_elementwise(
        lambda shared, row: jnp.stack(function(shared, *(x[0] for x in row))),
        shared,
        [column[:1] for column in columns],
    )
    return np.array(compile_kernel(joint_loops=True)(evaluate)(shared, list(columns)))


def test_a_derivative_that_all_rows_share_is_added_to_each_rows_own():
    def product_rule(rate, x):
        return jax.jvp(lambda rate: (rate + x) * rate, (rate,), (1.0,))

    np.testing.assert_allclose(rewritten(product_rule, np.array(2.0), X), [4 + 2 * X, 4 + X])


def test_each_row_leaves_a_loop_at_its_own_turn():
    def halvings(limit, x):
        return jax.lax.while_loop(lambda s: s[0] > limit, lambda s: (s[0] / 2, s[1] + 1), (x, 0.0))

    counts = np.maximum(np.ceil(np.log2(X / 0.3)), 0)
    np.testing.assert_allclose(rewritten(halvings, np.array(0.3), X), [X / 2**counts, counts])


@pytest.mark.parametrize(("turns", "reverse"), [(5, True), (20, False), (20, True)])
def test_a_scan_reads_its_tables_in_order(turns, reverse):
    numbers = np.arange(1.0, turns + 1)

    def horner(scale, x):
        # The terms of the second table are not all made alike.
        tables = scale * x * numbers, jnp.append(jnp.sqrt(scale * numbers[1:]), x)
        return jax.lax.scan(
            lambda s, row: ((s[0] * x + row[0], s[1] / 2 + row[1]), None),
            (0.0, 0.0),
            tables,
            reverse=reverse,
        )[0]

    order = -1 if reverse else 1
    expected = [
        [np.polyval(2 * x * numbers[::order], x) for x in X],
        [np.polyval(np.append(np.sqrt(2 * numbers[1:]), x)[::order], 0.5) for x in X],
    ]
    np.testing.assert_allclose(rewritten(horner, np.array(2.0), X), expected, rtol=1e-13)


def test_variables_that_begin_alike_are_told_apart_many_turns_later():
    def shifted(step, x):
        return jax.lax.fori_loop(0, 15, lambda _, s: (s[0] + step * x, *s[:-1]), (x,) * 5)

    expected = X + 0.5 * X * np.arange(15, 10, -1)[:, None]
    np.testing.assert_allclose(rewritten(shifted, np.array(0.5), X), expected)


def test_derivatives_pass_through_loops_within_loops():
    def grown(theta, x):
        def inner(_, y):
            return jax.lax.fori_loop(0, 13, lambda _, z: z * (1 + theta[0] * x / 182), y)

        return jax.lax.fori_loop(0, 14, inner, theta[1])

    def expansion(theta, x):
        value, slopes, curvatures = with_hessian(lambda at: grown(at, x), theta)
        return [value, *slopes, *curvatures[0]]

    base = 1 + 0.7 * X / 182
    expected = [2 * base**182, 2 * X * base**181, base**182]
    expected += [2 * X**2 * 181 / 182 * base**180, X * base**181]
    np.testing.assert_allclose(rewritten(expansion, np.array([0.7, 2.0]), X), expected, rtol=1e-12)


def test_operations_that_cannot_share_a_loop_keep_their_values():
    def mixed(a, x):
        least = jnp.sort(jnp.stack([a * x, x**2, 1 / x]))[0]
        whole = jax.lax.div((10 * x).astype(int), 3)
        return [jax.lax.erfc(least) * jnp.exp(least), jax.nn.sigmoid(x), 1.0 * whole]

    least = np.min([0.8 * X, X**2, 1 / X], axis=0)
    expected = [special.erfc(least) * np.exp(least), special.expit(X), (10 * X).astype(int) // 3]
    np.testing.assert_allclose(rewritten(mixed, np.array(0.8), X), expected, rtol=1e-14)


def test_a_power_is_numpys_at_every_kind_of_number():
    bases = [-2.5, -1, -0.3, 0, 1e-200, 0.3, 1, 2.5, 1e200, np.inf, np.nan]
    x, y = np.array(list(itertools.product(bases, [-3, -2, -0.5, 0, 0.5, 1, 2, 3, np.inf]))).T
    with np.errstate(all="ignore"):
        expected = x**y
    computed = rewritten(lambda _, x, y: [jax.lax.pow(x, y)], np.array(0.0), x, y)[0]
    np.testing.assert_allclose(computed, expected, rtol=1e-13)


def test_a_huge_power_of_nearly_one_keeps_its_digits():
    family = oj.family(
        lambda t, a, b, lam: 1 - (1 - (1 - jnp.exp(-lam * t)) ** a) ** b, given="cdf"
    )
    with mpmath.workdps(60):
        expected = [float(-1e12 * mpmath.log1p(-((-mpmath.expm1(-1e-13 * t)) ** 0.95))) for t in X]
    computed = family.at(a=0.95, b=1e12, lam=1e-13).cumulative_hazard(X)
    np.testing.assert_allclose(computed, expected, rtol=1e-10)
