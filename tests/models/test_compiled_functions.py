"""Every elementwise function, and random expressions, through the compiled path against NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.scipy import special
from numpy.testing import assert_allclose

from oslrjax._models.declaration import Declaration
from oslrjax._models.guard import choose_evaluation, evaluate_pointwise
from oslrjax._models.model import Model
from oslrjax._models.parameters import POSITIVE, REAL, Parameter
from oslrjax._runtime.context import in_float64

pytestmark = [pytest.mark.thorough, pytest.mark.optimised]

# By the library, the range of x and the arguments, in which None stands for x.
UNIT, WIDE, ABOVE_ONE = (0.02, 0.95), (0.05, 6.0), (1.1, 9.0)
GROUPS = [
    (jnp, UNIT, [None], "arcsin arccos arctanh tan"),
    (jnp, ABOVE_ONE, [None], "arccosh"),
    (jnp, WIDE, [None], "exp exp2 expm1 log log2 log10 log1p sqrt cbrt square reciprocal abs fabs"),
    (jnp, WIDE, [None], "sin cos sinh cosh tanh arctan arcsinh sinc i0 sign floor ceil trunc rint"),
    (jnp, WIDE, [None, 1.7], "power float_power hypot arctan2 logaddexp logaddexp2 copysign"),
    (jnp, WIDE, [None, 1.7], "minimum maximum fmin fmax fmod remainder floor_divide heaviside"),
    (jnp, WIDE, [1.7, None], "power arctan2 divide"),
    (jnp, WIDE, [None, 1.0, 3.0], "clip"),
    (jnp, WIDE, [None, np.array([0.0, 1, 9]), np.array([0.0, 2, 3])], "interp"),
    (special, UNIT, [None], "erfinv ndtri logit erfcinv"),
    (special, WIDE, [None], "erf erfc erfcx ndtr log_ndtr expit gamma gammaln loggamma digamma"),
    (special, WIDE, [None], "entr exp1 expi i0 i0e i1 i1e spence dawsn factorial"),
    (special, WIDE, [None, 1.7], "beta betaln xlogy xlog1py rel_entr kl_div poch boxcox boxcox1p"),
    (special, WIDE, [None, 1.7], "gammainc gammaincc owens_t"),
    (special, WIDE, [1.7, None], "gammainc gammaincc zeta"),
    (special, WIDE, [2, None], "polygamma"),
    (special, UNIT, [1.7, None], "gammaincinv gammainccinv"),
    (special, WIDE, [2, None], "iv jn kn yn"),
    (special, UNIT, [1.7, 2.4, None], "betainc"),
    (special, UNIT, [0.5, 1.7, None], "hyp1f1"),
    (special, UNIT, [0.5, 1.2, 2.3, None], "hyp2f1"),
]
CASES = [
    pytest.param(library, name, limits, arguments, id=f"{name}-{number}")
    for number, (library, limits, arguments, names) in enumerate(GROUPS)
    for name in names.split()
    if hasattr(library, name)
]
PARAMETERS = (Parameter("a", POSITIVE), Parameter("b", REAL))


def differences(function, x, step=1e-4):
    near, far = (function(x + k * step) - function(x - k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


@pytest.mark.parametrize(("library", "name", "limits", "arguments"), CASES)
@in_float64
def test_value_hazard_and_gradient(library, name, limits, arguments):
    def call(module, x):
        return getattr(module, name)(*(x if fixed is None else fixed for fixed in arguments))

    def exact(x):
        return call(np if library is jnp else scipy.special, x)

    # The steep line keeps the hazard above 0.
    model = Model(Declaration(name, lambda t, a, b: b * t + call(library, a * t), PARAMETERS))
    time = np.geomspace(*limits, 256) * (1 + 1e-3 / 3)
    slope = differences(exact, time)
    steep = max(1e4, -2 * slope.min())
    thetas = np.tile([0.0, steep], (256, 1))
    (value, log_hazard), (gradient, _) = evaluate_pointwise(model, thetas, np.zeros(0), time)
    smooth = np.isclose(slope, differences(exact, time, 2e-4), rtol=1e-5, atol=1e-8)
    assert smooth.mean() > 0.95
    assert_allclose(value - steep * time, exact(time), rtol=1e-7, atol=1e-9)
    assert_allclose((np.exp(log_hazard) - steep)[smooth], slope[smooth], rtol=1e-6, atol=1e-7)
    assert_allclose(gradient[smooth, 0], (slope * time)[smooth], rtol=1e-6, atol=1e-7)


UNARY = [
    *(lambda m, x, name=name: getattr(m, name)(x) for name in ("exp", "expm1", "log", "log1p")),
    *(lambda m, x, name=name: getattr(m, name)(x) for name in ("sqrt", "tanh", "arctan", "abs")),
    lambda m, x: (special if m is jnp else scipy.special).erf(x),
    lambda m, x: (special if m is jnp else scipy.special).ndtr(x),
    lambda m, x: m.exp(-x),
    lambda m, x: -m.log(1 - x),
    lambda m, x: 1 - x,
    lambda m, x: x / (1 + x),
    lambda m, x: x**5,
    lambda m, x: x**-2,
]
BINARY = [
    lambda m, x, y, name=name: getattr(m, name)(x, y)
    for name in ("add", "subtract", "multiply", "divide", "divide", "power", "minimum", "maximum")
]


def expression(generator, depth):
    """A random function of a library, t, a and b."""
    if depth == 0:
        leaf = generator.choice(6, p=[0.4, 0.25, 0.15, 0.1, 0.05, 0.05])
        return lambda m, *values: (*values, 1.0, 0.5, 1e3)[leaf] * m.ones(())
    operations = UNARY if generator.random() < 0.5 else BINARY
    operation = operations[generator.integers(len(operations))]
    parts = [expression(generator, depth - 1) for _ in range(1 + (operations is BINARY))]
    return lambda m, *values: operation(m, *(part(m, *values) for part in parts))


@pytest.mark.parametrize("seed", range(60))
@in_float64
def test_a_random_expression_is_right_wherever_numpy_is(seed):
    generator = np.random.default_rng(seed)
    random = expression(generator, 4)

    def function(m, t, a, b):
        return random(m, t, a, b) + 1e-3 * a * t * m.exp(b)

    declaration = Declaration("random", lambda t, a, b: function(jnp, t, a, b), PARAMETERS)
    thetas, time = generator.normal(0, 2, (512, 2)), np.exp(generator.normal(0, 4, 512))
    (value, _), _ = evaluate_pointwise(Model(declaration), thetas, np.zeros(0), time)
    in_numpy, *shaken = (
        function(np, time * factor, np.exp(thetas[:, 0]) / factor, thetas[:, 1] * factor)
        for factor in (1, 1 + 1e-13, 1 - 1e-13)
    )
    disturbed = declaration.in_numpy(time, [np.exp(thetas[:, 0]), thetas[:, 1]], disturb=True)
    sound = np.isclose([*shaken, disturbed], in_numpy, rtol=1e-9, atol=0).all(axis=0)
    assert_allclose(
        value[sound & np.isfinite(in_numpy)], in_numpy[sound & np.isfinite(in_numpy)], rtol=1e-7
    )
    # Derivatives too: the guard finds no reason to leave the simplified path.
    assert choose_evaluation(declaration, thetas[:64], np.geomspace(1e-6, 1e6, 128)) is declaration
