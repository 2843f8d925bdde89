"""Stored executables from Python: for whom they are kept, and that they only ever cost time."""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import oslrjax as oj

FIT = """
import json, sys, jax, oslrjax as oj
from jax.experimental import serialize_executable
import jaxlib.xla_client

folder, factor, *fault = sys.argv[1:]
if fault == ["serialize"]:
    serialize_executable.serialize = lambda _: int("no executable")
elif fault:
    # JAX's own modules keep the one that they have imported.
    jaxlib.xla_client = None
oj.use_cache(folder)
family = oj.family(lambda t, rate: float(factor) * rate * t)
print(json.dumps(float(oj.fit(family, [2, 3, 5, 10], [1, 1, 0, 0]).params["rate"])))
"""


@pytest.mark.thorough
def test_a_second_process_loads_a_users_family_unless_it_has_changed(tmp_path):
    def fitted(*arguments):
        command = [sys.executable, "-c", FIT, tmp_path / "cache", *arguments]
        environment = os.environ | {"JAX_PLATFORMS": "cpu"}
        rate = json.loads(subprocess.check_output(command, env=environment))
        return round(rate, 9), {x: x.stat().st_ino for x in tmp_path.glob("cache/derivatives-*")}

    assert fitted("2", "xla_client") == fitted("2", "serialize") == (0.05, {})
    rate, stored = fitted("2")
    assert rate == 0.05 and len(stored) == 1 and fitted("2") == (rate, stored)
    rate, stored = fitted("4")
    assert rate == 0.025 and len(stored) == 2


def test_a_family_is_known_by_all_its_numbers_and_by_no_name():
    def known_as(function):
        return oj.family(function)._model.fingerprint

    def with_weights(weights):
        return known_as(lambda t, rate: rate * t * jnp.sum(weights * jnp.exp(-1 / rate)))

    ones = np.ones(2000)
    assert with_weights(ones) == with_weights(ones.copy()) is not None
    assert with_weights(ones) != with_weights(ones + 1e-12 * (np.arange(2000) == 1000))
    square = jax.custom_jvp(lambda x: x * x)
    square.defjvp(lambda x, dx: (square(*x), 2 * x[0] * dx[0]))
    assert known_as(lambda t, rate: square(rate * t)) is None
