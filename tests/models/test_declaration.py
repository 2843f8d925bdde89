"""Declaring a family, rightly and wrongly."""

import math
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import oslrjax as oj

SINGLE_PRECISION = jnp.log(2.0)


def branching(t, rate):
    if t > 1:
        return rate * t
    return t


def annotated(t, rate: int):
    return rate * t


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, rate: jnp.exp(-rate * t), "decreases with time"),
        (lambda t, rate: -rate * t, "is negative"),
        (lambda t, rate: jnp.exp(rate * t), "not 0 at t = 0"),
        (lambda t, rate: jnp.log(-rate * t), "NaN"),
        (lambda t, rate: np.log1p(rate * t), "Use jax.numpy"),
        (lambda t, rate: math.log1p(rate * t), "Use jax.numpy"),
        (branching, "jnp.where"),
        (lambda t, rate, spare: rate * t, "does not depend on spare"),
        (lambda t, rate: rate, "does not depend on time"),
        (lambda t, rate: rate * t * jnp.ones(2), "one number"),
        (lambda t, rate: rate * t * SINGLE_PRECISION, "float32"),
        (lambda t: t, "each parameter by name"),
        (lambda t, *rates: rates[0] * t, "no \\*args"),
        (lambda t, rate=-1: rate * t, "cannot be a start"),
        (annotated, "not a domain"),
        (3, "goes on a function"),
    ],
)
def test_a_malformed_declaration_says_what_to_change(function, message):
    with pytest.raises(oj.DeclarationError, match=message):
        oj.family(function)


def test_domains_and_vectors_come_from_annotations():
    @oj.family
    def mixed(t, rates: oj.Positive[2], share: "oj.Unit", shift: oj.Real):
        return share * jnp.sum(rates) * jnp.exp(shift) * t

    good = {"rates": [1, 2], "share": 0.5, "shift": -1}
    assert mixed.at(**good).cumulative_hazard(2) == pytest.approx(3 / math.e)
    for change, message in [
        ({"rates": [1, -2]}, "positive"),
        ({"rates": 1}, r"shape \(2,\)"),
        ({"share": 1}, "between 0 and 1"),
        ({"shift": np.nan}, "finite"),
        ({"rate": 1}, "no parameter 'rate'"),
    ]:
        with pytest.raises(oj.InputError, match=message):
            mixed.at(**good | change)


def test_a_function_from_no_module_can_be_declared():
    function = eval("lambda t, rate: rate * t", {})
    assert oj.family(function).parameters == ("rate",)


def test_import_starts_no_backend_and_a_fit_leaves_the_precision_alone():
    script = """
import jax, oslrjax as oj
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
fit = oj.fit(oj.families.exponential, [1, 2], [1, 1])
print(jax.device_count(), jax.numpy.ones(1).dtype, fit.params["rate"].dtype)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["3", "float32", "float64"], done.stderr


def test_a_family_may_call_our_special_functions():
    gompertz = oj.family(lambda t, shape, rate: rate * oj.special.expm1_ratio(shape, t))
    assert gompertz.at(shape=0.5, rate=2).cumulative_hazard(3) == pytest.approx(4 * math.expm1(1.5))
