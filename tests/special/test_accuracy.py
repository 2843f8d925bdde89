"""Values and two derivatives against mpmath, at 90 digits and by other methods than ours."""

from functools import cache
from itertools import combinations_with_replacement, count, product

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from mpmath.calculus.quadrature import GaussLegendre

from oslrjax import families, special
from oslrjax._special.normal import log_ndtr
from oslrjax._special.tails import (
    genf_log_survival,
    gengamma_log_survival,
    log_beta_tails,
    log_gamma_tails,
)

mp = mpmath.mp.clone()
mp.dps = 90
STEP = mp.mpf(10) ** -18


@cache
def _nodes():
    return GaussLegendre(mp).calc_nodes(5, mp.prec)


def _integrated(log_density, start, scale):
    """The log of the integral of a log-concave density, from `start` in the sense of `scale`."""
    top, width = log_density(start), scale * 16
    while log_density(start + width / 2) < top - 45:
        width /= 2
    while log_density(start + width) > top - 45:
        width *= 2
    total = mp.fsum(w * mp.exp(log_density(start + width * (x + 1) / 2) - top) for x, w in _nodes())
    return top + mp.log(total * abs(width) / 2)


def _pair(log_tail, is_upper):
    rest = mp.log1p(-mp.exp(log_tail)) if log_tail > -1e4 else mp.zero
    return (rest, log_tail) if is_upper else (log_tail, rest)


def gamma_tails(a, log_x):
    x = mp.exp(log_x)
    if a < 55 and x < 2 * a + 30.5:
        return _pair(mp.log(mp.gammainc(a, 0, x, regularized=True)), False)
    is_upper = x > a + 0.987
    scale = (1 if is_upper else -1) / mp.sqrt(a + (x - a) ** 2)
    ratio = _integrated(lambda s: a * s - x * mp.expm1(s), 0, scale)
    return _pair(a * log_x - x - mp.loggamma(a) + ratio, is_upper)


def beta_tails(a, b, logit):
    if a > b:
        return beta_tails(b, a, -logit)[::-1]
    constant = mp.loggamma(a) + mp.loggamma(b) - mp.loggamma(a + b)

    def log_density(u):
        return -a * mp.log1p(mp.exp(-u)) - b * mp.log1p(mp.exp(u)) - constant

    odds = mp.exp(logit)
    if a > 55:
        is_upper = odds * b > a + 0.987
        return _pair(
            _integrated(log_density, logit, (1 if is_upper else -1) * mp.sqrt(1 / a + 1 / b)),
            is_upper,
        )
    if b > 300 and odds < 0.7 and odds * b > a + 50.5:
        return _pair(_integrated(log_density, logit, mp.one), True)
    # DLMF 8.17.8, a series of positive terms.
    is_upper = odds > 0.987 or odds * b > 300
    first, x = (b, 1 / (1 + odds)) if is_upper else (a, odds / (1 + odds))
    total = term = mp.one
    for n in count():
        term *= (a + b + n) * x / (first + 1 + n)
        total += term
        if term < total * 1e-75:
            return _pair(log_density(logit) + mp.log(total / first), is_upper)


def gengamma(w, Q):
    """As flexsurv's pgengamma. Q = 0 is approached to within 1e-15."""
    with mp.workdps(130):
        Q += 1e-15 * (abs(Q) < 1e-16)
        return gamma_tails(1 / Q**2, Q * w - mp.log(Q**2))[int(Q > 0)]


def normal(z):
    return mp.log1p(-mp.ncdf(-z)) if z > 0 else mp.log(mp.ncdf(z))


def genf(w, Q, P):
    """As flexsurv's pgenf."""
    delta = mp.sqrt(Q**2 + 2 * P)
    s1, s2 = 2 / (delta**2 + Q * delta), 2 / (delta**2 - Q * delta)
    return beta_tails(s1, s2, delta * w + mp.log(s1 / s2))[1]


def exact_derivatives(function, point):
    """The outputs, then their gradients, then their Hessians' upper triangles, as rows."""
    axes = range(len(point))

    @cache
    def at(*moves):
        moved = [mp.mpf(float(x)) for x in point]
        for axis, sign in moves:
            moved[axis] += sign * STEP
        return np.array(function(*moved), dtype=object).ravel()

    def curvature(*moves):
        backward = [(axis, -sign) for axis, sign in moves]
        return (at(*moves) - 2 * at() + at(*backward)) / STEP**2

    rows = [at(), *((at((i, 1)) - at((i, -1))) / (2 * STEP) for i in axes)]
    for i, j in combinations_with_replacement(axes, 2):
        along_i = curvature((i, 1))
        rows.append(
            along_i if i == j else (curvature((i, 1), (j, 1)) - along_i - curvature((j, 1))) / 2
        )
    return np.array(rows, dtype=float)


def computed_derivatives(function, points):
    """The same rows from JAX, for each of the points."""

    def outputs(point):
        values = jnp.atleast_1d(jnp.asarray(function(*point)))
        return values, values

    def gradients(point):
        gradient, values = jax.jacfwd(outputs, has_aux=True)(point)
        return gradient, (values, gradient)

    def rows(point):
        hessian, (values, gradient) = jax.jacfwd(gradients, has_aux=True)(point)
        i, j = np.triu_indices(len(point))
        return jnp.concatenate([values[None], gradient.T, hessian[:, i, j].T])

    with jax.enable_x64(True):
        return np.array(jax.jit(jax.vmap(rows))(np.array(points, float)))


def assert_agrees(function, exact_function, points, floor=1e-2):
    """Agreement to 1e-8, relative.

    A derivative can pass through zero, so `floor` × min(|value|, 1) is added to its scale, and
    rounding of the largest first derivative is allowed in the second ones.
    """
    points = list(points)
    exact = np.array([exact_derivatives(exact_function, point) for point in points])
    computed = computed_derivatives(function, points)
    value, first = np.abs(exact[:, :1]), len(points[0]) + 1
    allowed = 1e-8 * (np.abs(exact) + floor * np.minimum(value, 1)) + 1e-300
    allowed += 1e-48 * value  # The reference's differences resolve no more.
    allowed[:, first:] += min(floor, 1e-15) * np.abs(exact[:, 1:first]).max(1, keepdims=True)
    wrong = np.argwhere(~(np.abs(computed - exact) <= allowed))
    assert not [(points[i], j, k, computed[i, j, k], exact[i, j, k]) for i, j, k in wrong]


def test_gamma_tails():
    points = [
        np.log([a, x])
        for a in [1e-8, 1e-3, 0.74, 0.76, 1, 2, 19.9, 20.1, 1e4, 1e12]
        for x in [1e-300, 1e-5, a * 0.36, a * 0.37, a + 3.99, a + 4.01, a * 2.7, a * 2.73, 1e300]
    ]
    assert_agrees(
        lambda log_a, log_x: log_gamma_tails(jnp.exp(log_a), log_x),
        lambda log_a, log_x: gamma_tails(mp.exp(log_a), log_x),
        [*points, (1.0, -5000.0)],
    )


@pytest.mark.thorough
def test_beta_tails():
    shapes = [(1e-8, 1e-8), (1e-8, 3), (1e8, 1e-3), (0.74, 0.8), (0.76, 20), (1, 1), (3, 2)]
    shapes += [(39, 39.5), (41, 41), (19.9, 1e6), (1e6, 21), (1e8, 3e8)]
    points = [
        np.log([a, b, odds])
        for a, b in shapes
        for switch in [(a + 4) / (b + 4)]
        for odds in [1e-100, switch * 0.98, switch * 1.02, a / b * 0.37, a / b * 2.75, 1e4]
        if odds < 1e6  # Beyond that x itself is too coarse.
    ]
    assert_agrees(
        lambda a, b, logit: log_beta_tails(jnp.exp(a), jnp.exp(b), 1 / (1 + jnp.exp(-logit))),
        lambda a, b, logit: beta_tails(mp.exp(a), mp.exp(b), logit),
        points,
    )


@pytest.mark.thorough
def test_gengamma_through_zero():
    w, Q = [-300, -30, -4.4, 0, 0.5, 4.6, 12.1], [-20, -1, -0.23, -0.22, 0, 1e-9, 0.03, 0.23, 5]
    assert_agrees(gengamma_log_survival, gengamma, product(w, Q))


@pytest.mark.thorough
def test_genf_keeps_relative_accuracy_as_p_vanishes():
    shapes = [(Q, 1e-14) for Q in [-0.5, 0, 1e-7, 0.2, 6]]
    shapes += [(0, 0.024), (0, 0.026), (-0.1, 0.004), (1, 1), (-6, 1e-6), (0.01, 300)]
    assert_agrees(
        lambda w, Q, log_p: genf_log_survival(w, Q, jnp.exp(log_p)),
        lambda w, Q, log_p: genf(w, Q, mp.exp(log_p)),
        [(w, Q, np.log(P)) for w in [-4.4, 0.3, 4.6, 20] for Q, P in shapes],
        floor=1e-17,
    )


def test_log_ndtr():
    z = [-1e8, -1e3, -20, -12.01, -11.99, -5, -1, 0, 1, 6, 8, 20, 37]
    assert_agrees(log_ndtr, normal, zip(z), floor=0)


def test_betaln():
    points = product([1e-8, 0.1, 1.5, 9, 1e4, 1e12], repeat=2)
    assert_agrees(special.betaln, lambda a, b: mp.log(mp.beta(a, b)), points, floor=0)


def test_removable_ratios():
    def exact(a, t):
        return (mp.expm1(a * t) / a, mp.log1p(a * t) / a) if a else (t, t)

    a = [-0.49, -0.051, -0.049, -1e-9, 0, 1e-12, 1e-4, 0.049, 0.051, 3, 300]
    assert_agrees(
        lambda a, t: (special.expm1_ratio(a, t), special.log1p_ratio(a, t)),
        exact,
        product(a, [1e-6, 0.3, 2]),
        floor=1e-8,
    )


def test_log_hazard_from_the_closed_form_slope():
    def log_hazard(w, Q):
        # At t = 1 and sigma = 1. A fit takes this log as it is, and never through exp and log.
        working = {"mu": -w, "sigma": 0 * w, "Q": Q}
        return families.gengamma.declaration.evaluate(1 + 0 * w, 0 * w, working)[1]

    def exact(w, Q):
        a = 1 / Q**2
        log_density = mp.log(abs(Q)) + a * (mp.log(a) + Q * w - mp.exp(Q * w)) - mp.loggamma(a)
        return log_density - gengamma(w, Q)

    assert_agrees(log_hazard, exact, product([-3, 0.5, 20], [-1, -1e-3, 0.1, 2]))
