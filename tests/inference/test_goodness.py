import numpy as np
import pytest
from cohorts import lung, lung_fit
from scipy import stats

import oslrjax as oj

(TIME, EVENT), _ = lung()


def test_the_statistic_is_the_largest_excess_of_events():
    result = oj.goodness_of_fit(lung_fit("exponential"))
    expected = 112 / TIME.sum() * np.minimum(TIME, result.time).sum()
    assert result.statistic == pytest.approx(abs(EVENT[result.time >= TIME].sum() - expected))


def test_for_an_exponential_fit_it_is_kolmogorovs_test_in_total_time_on_test():
    # On that time scale the process is a Brownian bridge; a grid of 50 lowers its supremum by
    # about 0.583 / sqrt(50) (Siegmund's correction).
    time = np.random.default_rng(3).weibull(1.03, 4000)
    result = oj.goodness_of_fit(oj.fit(oj.families.exponential, time, np.ones(4000)))
    limit = stats.kstwobign.sf(result.statistic / np.sqrt(4000) + 0.583 / np.sqrt(50))
    assert result.pvalue == pytest.approx(limit, abs=0.02)


def test_p_values_are_uniform_for_a_right_family_and_small_for_a_wrong_one():
    generator = np.random.default_rng(0)

    def pvalue(time):
        limit = generator.uniform(0.5, 4, len(time))
        fit = oj.fit(oj.families.weibull, np.minimum(time, limit), time <= limit)
        return oj.goodness_of_fit(fit).pvalue

    right = [pvalue(generator.weibull(1.5, 200)) for _ in range(100)]
    assert stats.kstest(right, "uniform").pvalue > 0.01
    assert pvalue(generator.lognormal(0, 1, 1000)) < 0.001


def test_a_curve_without_rows_is_refused():
    with pytest.raises(oj.InputError, match="fresh fit"):
        oj.goodness_of_fit(oj.families.exponential.at(rate=1))
