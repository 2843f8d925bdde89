"""The paper's test, a user's subclass of `oj.Method` and `oj.method` are one interface."""

from dataclasses import dataclass

import numpy as np
import pytest
from support import paper_test

import oslrjax as oj

pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
TRUTH = oj.families.weibull.at(shape=1.3, scale=2)
CONTROLS = np.minimum(TRUTH.sample(100, seed=1), 4), TRUTH.sample(100, seed=1) < 4
TRIAL = np.minimum(1.3 * TRUTH.sample(50, seed=2), 3), 1.3 * TRUTH.sample(50, seed=2) < 3


class Papers(oj.Method):
    """The paper's test, written outside the package."""

    name, title = "papers", "copy of the paper's test"

    def statistic(self, spec, counts, comparison, log_ratio):
        null = spec.under_null(counts, log_ratio)
        variance = (null.by_events + null.by_exposure) / 2 + null.reference
        return oj.Statistic(((null.observed - null.expected) / variance.diagonal() ** 0.5)[0])


@oj.method
def residual(time, event, curve):
    cumulative = curve.cumulative_hazard(time)
    return event - cumulative, (event + cumulative) / 2


def figures(result):
    return (result.expected, result.v2, result.statistic, *result.confidence_interval())


def test_a_users_copy_has_the_very_numbers_of_the_papers_test():
    fit = oj.fit(oj.families.weibull, *CONTROLS)
    for reference in (fit, oj.nelson_aalen(*CONTROLS)):
        copy = oj.oslr_test(reference, *TRIAL, method=Papers())
        assert figures(copy) == figures(paper_test(reference, *TRIAL)) and copy.method == "papers"
    assert "Corrected copy of the paper's test" in str(copy)
    assert isinstance(residual, oj.Method)
    by_contribution = oj.oslr_test(fit, *TRIAL, method=residual)
    assert figures(by_contribution) == pytest.approx(figures(paper_test(fit, *TRIAL)), rel=1e-9)


def test_it_has_them_in_a_simulation_too():
    scenario = oj.Scenario(control=TRUTH, n_control=50, n_trial=25, accrual=2, follow_up=3)
    runs = oj.simulate(
        scenario, runs=64, procedures=["corrected_wu", Papers()], keep_statistics=True
    )
    statistics = runs.statistics()
    np.testing.assert_allclose(statistics["papers"], statistics["corrected_wu"], rtol=1e-13)


def test_a_subclass_overrides_only_what_it_changes():
    @dataclass(frozen=True)
    class Inflated(oj.Method):
        factor: float
        name, title = "inflated", "test with an inflated variance"

        def contrast(self, spec, comparison):
            contrast = super().contrast(spec, comparison)
            return contrast._replace(by_events=self.factor * contrast.by_events)

    result = oj.oslr_test(TRUTH, *TRIAL, method=Inflated(3.0))
    o, e = TRIAL[1].sum(), TRUTH.cumulative_hazard(TRIAL[0]).sum()
    assert result.statistic == pytest.approx((o - e) / np.sqrt((3 * o + e) / 2))


def test_a_subclass_needs_an_instance_and_a_name_of_its_own():
    class Impostor(oj.Method):
        name, title = "cox", "test"

    for method, message in [(Papers, "instance"), (Impostor(), "name"), (oj.Method(), "name")]:
        with pytest.raises(oj.InputError, match=message):
            oj.oslr_test(TRUTH, *TRIAL, method=method)
