"""Planted faults in the simplifier and the compiler are noticed, and the fallback is right."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from fitting.examples import EVENT, TIME
from jax.extend.core import Primitive

import oslrjax as oj
import oslrjax._models.soundness as soundness
import oslrjax._models.validity as validity
import oslrjax._symbolic.terms as terms
from oslrjax._fitting.batch_kernels import maximise_tasks
from oslrjax._fitting.likelihood import block_derivatives
from oslrjax._runtime import compile as _compile
from oslrjax._symbolic.simplifier import RULES

RATE = EVENT.sum() / TIME.sum()
AS_WRITTEN = "evaluated as written"


def exponential():
    return oj.family(lambda t, rate: rate * t)


def assert_exponential_fit(fit):
    assert fit.params["rate"] == pytest.approx(RATE)
    assert fit.loglik == pytest.approx(EVENT.sum() * (np.log(RATE) - 1))
    test = oj.oslr_test(fit, TIME[:50], EVENT[:50], method="asymptotic")
    assert test.v2 == pytest.approx((RATE * TIME[:50].sum()) ** 2 / EVENT.sum() / 50)


def miscompile(monkeypatch, kernel, damage):
    """As a bad option would: only where this kernel is compiled with options of ours."""
    original = _compile.CompiledKernel._jit

    def jit(self, function, tuning, quickly):
        right = original(self, function, tuning, quickly)
        wrong = self is kernel and _compile._options(tuning, quickly)
        return (lambda *args: damage(right(*args))) if wrong else right

    monkeypatch.setattr(_compile.CompiledKernel, "_jit", jit)
    monkeypatch.setattr(kernel, "_jitted", {})


def test_a_wrong_rule_is_caught_when_the_family_is_declared(monkeypatch):
    monkeypatch.setitem(RULES, "log1p", lambda x: terms.scale(terms.log1p(x), 1.001))
    with pytest.warns(oj.OslrWarning, match=f"when it was declared.*{AS_WRITTEN}"):
        lomax = oj.family(lambda t, shape: shape * jnp.log1p(t))
    cured = oj.families.mixture_cure(lomax).at(cure=0.5, shape=2)
    assert cured.survival(3) == pytest.approx(0.5 + 0.5 / 16, rel=1e-12)
    hazard = pickle.loads(pickle.dumps(lomax)).hazard(3, {"shape": 2})
    assert hazard == pytest.approx(0.5, rel=1e-12)


def test_a_rule_that_is_wrong_only_near_the_estimate_is_caught_there(monkeypatch, tmp_path):
    def product(left, right):
        right_ = terms.product((left, 1), (right, 1))
        return terms.Term(
            lambda: right_.value() * jnp.where(jnp.abs(left.value() / RATE - 1) < 0.5, 1.05, 1),
            (left, right),
        )

    monkeypatch.setitem(RULES, "mul", product)
    # As if no point that declaring tries had fallen there.
    monkeypatch.setattr(validity, "choose_evaluation", lambda declaration, *_: declaration)
    family = exponential()
    with pytest.warns(oj.OslrWarning, match=f"at the estimate.*{AS_WRITTEN}"):
        fit = oj.fit(family, TIME, EVENT)
    assert_exponential_fit(fit)
    fit.save(tmp_path / "fit.json")
    assert_exponential_fit(oj.load(tmp_path / "fit.json", family=family))
    with pytest.warns(oj.OslrWarning, match=f"at these parameters.*{AS_WRITTEN}"):
        known = oj.oslr_test(family.at(rate=RATE), TIME, EVENT, method="asymptotic")
    assert known.expected == pytest.approx(EVENT.sum())
    scenario = oj.Scenario(control=family.at(rate=RATE), n_trial=200, accrual=0, follow_up=1e4)
    with pytest.warns(oj.OslrWarning, match=AS_WRITTEN):
        oj.simulate(scenario, runs=8, procedures=["true_reference_wu"])


@pytest.mark.thorough
@pytest.mark.parametrize("part", [(0, 0), (1, 1)], ids=["loglik", "information"])
@pytest.mark.parametrize(
    "family", [oj.families.exponential, exponential()], ids=["built in", "declared"]
)
def test_a_wrong_option_is_caught_at_the_estimate(monkeypatch, family, part):
    monkeypatch.setattr(soundness, "_verified", set())
    miscompile(monkeypatch, block_derivatives, lambda hessian: hessian.at[part].multiply(1.05))
    with pytest.warns(oj.OslrWarning, match=AS_WRITTEN):
        assert_exponential_fit(oj.fit(family, TIME, EVENT))


def test_a_wrong_option_is_caught_in_a_pilot(monkeypatch):
    family = exponential()
    scenario = oj.Scenario(
        control=family.at(rate=1), n_control=40, n_trial=20, accrual=1, follow_up=2
    )
    options = {"runs": 16, "procedures": ["corrected_wu"], "keep_statistics": True}
    right = oj.simulate(scenario, **options).statistics()
    # With one parameter, a solution's fourth column is its information.
    miscompile(monkeypatch, maximise_tasks, lambda rows: rows.at[:, 3].multiply(2))
    with pytest.warns(oj.OslrWarning, match=f"in a pilot run.*{AS_WRITTEN}"):
        statistics = oj.simulate(scenario, exponential(), **options).statistics()
    np.testing.assert_allclose(statistics["corrected_wu"], right["corrected_wu"], atol=1e-6)


@jax.custom_jvp
def square(x):
    return x * x


OPAQUE = Primitive("opaque")
OPAQUE.def_abstract_eval(lambda x: x)
square.defjvp(lambda x, dx: (x[0] ** 2, x[0] * dx[0]))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda t, a: square(a * t), "disagree with its own values"),
        (lambda t, a, b: a * t ** jax.lax.stop_gradient(b), "disagree with its own values"),
        (lambda t, a: OPAQUE.bind(a * t), "cannot differentiate"),
        (
            lambda t, a: jax.lax.fori_loop(0, 2, lambda _, x: jax.lax.igamma(a, x), t),
            "outside loops",
        ),
    ],
)
def test_what_has_no_right_derivatives_is_refused(function, message):
    with pytest.raises(oj.DeclarationError, match=message):
        oj.family(function)


@jax.custom_vjp
def reverse_only(x):
    return x * 1.0


reverse_only.defvjp(lambda x: (x, None), lambda _, g: (g,))


@pytest.mark.thorough
def test_reverse_only_rules_and_cond_are_differentiated():
    def through_cond(t, rate):
        share = jax.lax.cond(
            t > 0, lambda: jax.lax.igamma(1.0, reverse_only(rate * t)), lambda: 0.0
        )
        return -jnp.log1p(-share)

    assert_exponential_fit(oj.fit(oj.family(through_cond), TIME, EVENT))


@pytest.mark.thorough
def test_an_error_that_only_compiling_shows_is_not_left_bare():
    try:
        family = oj.family(lambda t, a: 1 - jax.scipy.special.expn(2, a * t))
    except oj.DeclarationError as error:  # JAX 0.10
        assert "cannot differentiate" in str(error)
    else:
        assert family.hazard(1, {"a": 1}) == pytest.approx(0.21938393439552)  # E₁(1)


def test_arctan_is_right_in_a_family_and_in_a_statistic():
    family = oj.family(lambda t, height: height * jnp.arctan(t))
    fit = oj.fit(family, TIME / 100, EVENT)
    assert fit.params["height"] == pytest.approx(EVENT.sum() / np.arctan(TIME / 100).sum())

    def error(run):
        return jnp.abs(jnp.tan(jnp.arctan(run.trial_time)) - run.trial_time).max()

    curve = oj.families.exponential.at(rate=0.3)
    scenario = oj.Scenario(control=curve, n_trial=256, accrual=2, follow_up=3)
    runs = oj.simulate(scenario, runs=4, procedures=[error], keep_statistics=True)
    assert runs.statistics()["error"].max() < 1e-12
