"""Linear algebra in a batch gives NumPy's values, and never hands LAPACK several matrices."""

import functools
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT

from oslrjax._runtime import linear_algebra as ours

ROOTS = np.random.default_rng(0).normal(size=(5, 2, 3, 3))
MATRICES = ROOTS @ ROOTS.swapaxes(-1, -2) + np.eye(3)
CASES = {
    "solve": (lambda m: ours.solve(m[0], m[1]), lambda m: np.linalg.solve(m[:, 0], m[:, 1])),
    "inv": (ours.inv, np.linalg.inv),
    "det": (ours.det, np.linalg.det),
    "slogdet": (lambda m: ours.slogdet(m)[1], lambda m: np.log(np.linalg.det(m))),
    "eigh": (lambda m: ours.eigh(m)[0], np.linalg.eigvalsh),
    "pinvh": (functools.partial(ours.pinvh, rtol=1e-11), np.linalg.inv),
}


@pytest.mark.parametrize("name", CASES)
def test_a_batch_is_taken_one_matrix_at_a_time(name):
    function, right = CASES[name]
    with jax.enable_x64(True):
        batched = jax.jit(jax.vmap(function))
        assert_allclose(batched(MATRICES), right(MATRICES), rtol=1e-10)
        lines = batched.lower(MATRICES).as_text().splitlines()
    calls = [line for line in lines if "@lapack" in line]
    assert not any(re.search(r"tensor<\d+x\d+x\d+x", call) for call in calls)
    # JAX has a formula for a determinant of this size.
    assert calls or name == "det"


def test_reverse_mode_passes_through_it():
    with jax.enable_x64(True):
        gradients = jax.vmap(jax.grad(lambda m: ours.slogdet(m)[1]))(MATRICES[:, 0])
    assert_allclose(gradients, np.linalg.inv(MATRICES[:, 0]), rtol=1e-10)


def test_no_code_that_may_be_batched_goes_round_it():
    direct = re.compile(r"\b(xp|jnp|lax|jax\.scipy)\.linalg\.(?!norm)")
    sources = (ROOT / "oslrjax").rglob("*.py")
    # Its Cholesky factor is of one large matrix, which the host asks for.
    assert [path.name for path in sources if direct.search(path.read_text("utf-8"))] == [
        "matrices.py"
    ]
