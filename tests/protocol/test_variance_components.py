"""A new source of error is one class, which every entry point then allows for."""

import dataclasses

from numpy.testing import assert_allclose

import oslrjax as oj
from oslrjax._protocol import VarianceComponent


@dataclasses.dataclass(frozen=True, eq=False)
class Miscoding(VarianceComponent):
    """A factor on the whole hazard, whose logarithm has this SD."""

    key = "miscoding"
    sd: float

    def revise(self, uncertainty, contrast):
        added = self.sd**2 * contrast.slope[:, None] * contrast.slope
        return uncertainty._replace(variance=uncertainty.variance + added)

    def describe(self, contrast):
        return ["Miscoded events were allowed for."]


def published(variance):
    return oj.published(oj.families.exponential, {"rate": 1}, [[variance]], cov_scale="log")


def figures(fit):
    planned = oj.Scenario(control=fit, n_trial=30, accrual=1, follow_up=1, hazard_ratio=0.2)
    runs = oj.simulate(planned, runs=1, procedures=["corrected_wu"], keep_statistics=True)
    result = oj.oslr_test(fit, [1, 2], [1, 0])
    return [
        result.v2,
        oj.core.oslr_test(fit.family, fit, [1, 2], [1, 0]).v2,
        runs.statistics()["corrected_wu"][0],
        result.effects([1.5])["reference_low"][0],
    ]


def test_an_error_in_the_whole_hazard_equals_one_in_an_exponential_rate():
    fit = published(0.3**2)
    miscoded = dataclasses.replace(fit, _reference=fit._reference.with_components(Miscoding(0.4)))
    assert_allclose(figures(miscoded), figures(published(0.3**2 + 0.4**2)), rtol=1e-8)
