import numpy as np
import pytest
from scipy import stats
from support import shared_table

import oslrjax as oj

random = np.random.default_rng(2)
TIME, EVENT = random.exponential(1.2, 60), random.random(60) < 0.8
FIT = oj.fit(oj.families.exponential, random.exponential(1, 150), random.random(150) < 0.8)


@pytest.mark.thorough
def test_equals_mices_pooling_of_survreg_fits():
    controls = shared_table("data/external/rotterdam_node_positive.csv").query("hormon == 0")
    trial = shared_table("data/external/gbsg.csv").query("hormon == 1")
    results = []
    for k in range(1, 6):
        own, treated = controls.reset_index(drop=True), trial.reset_index(drop=True)
        own.loc[3::4, "pgr"], treated.loc[2::3, "nodes"] = 25 * k, k
        formula = {"ph": "age + log(nodes) + log1p(pgr)"}
        fit = oj.fit(oj.families.weibull, own.time, own.event, covariates=formula, data=own)
        results.append(
            oj.oslr_test(fit, treated.time, treated.event, data=treated, method="signed_root")
        )
    right = shared_table("expected/imputed_example.csv").set_index("row").loc["pooled_signed_root"]
    pooled = oj.pool(results)
    ours = {"t": pooled.statistic, "ratio": pooled.hazard_ratio, "fmi": pooled.missing_information}
    ours |= {name: getattr(pooled, name) for name in ("within", "between", "se", "df")}
    ours |= dict(zip(("lower", "upper"), pooled.confidence_interval(), strict=True))
    ours["p_two_sided"] = pooled.pvalue
    assert ours == pytest.approx(right[list(ours)].to_dict(), rel=1e-5)


@pytest.mark.parametrize("alternative", ["less", "greater", "two-sided"])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "asymptotic"},
        {"null_ratio": 1.3, "between_study_sd": 0.2},
        {"method": "signed_root", "null_ratio": 1.3},
        {"method": "signed_root", "between_study_sd": 0.2, "null_ratio": 0.5},
        {"correct": False, "t_max": 1.5},
        {"sampling_weights": 1 + TIME},
        pytest.param({"method": "calibrated", "null_ratio": 1.3}, marks=pytest.mark.thorough),
        pytest.param({"weight": oj.weights.early(1)}, marks=pytest.mark.thorough),
    ],
)
def test_with_nothing_missing_it_is_the_test(options, alternative):
    own = oj.oslr_test(FIT, TIME, EVENT, alternative=alternative, **options)
    pooled = oj.pool([own] * 3)
    assert (pooled.statistic, pooled.pvalue) == pytest.approx((own.statistic, own.pvalue))
    assert (pooled.missing_information, pooled.df) == (0, np.inf)
    # The interval ends at the null ratio when its level is one less the p-value.
    limits = pooled.confidence_interval(1 - pooled.pvalue)
    assert pytest.approx(own.null_ratio) in limits
    assert (limits.low == 0, limits.high == np.inf) == (
        alternative == "less",
        alternative == "greater",
    )


def test_at_the_null_the_variance_is_that_of_the_counts():
    ratio = oj.oslr_test(FIT, TIME, EVENT, w=0.5).hazard_ratio
    own = oj.oslr_test(FIT, TIME, EVENT, w=0.5, null_ratio=ratio, between_study_sd=0.3)
    assert oj.pool([own] * 2).within == pytest.approx(1 / EVENT.sum() + 1 / FIT.events + 0.09)


def test_rubins_rules():
    rates, events = np.array([0.9, 1.0, 1.4]), EVENT.sum()
    results = [oj.oslr_test(oj.families.exponential.at(rate=x), TIME, EVENT, w=0) for x in rates]
    expected = rates * TIME.sum()
    q = np.log(events / expected)
    within, between = np.mean(q**2 * expected / (events - expected) ** 2), 4 / 3 * q.var(ddof=1)
    t, df = q.mean() / np.sqrt(within + between), 2 * (1 + within / between) ** 2
    pooled = oj.pool(iter(results), complete_case=results[0])
    assert pooled.pvalue == pytest.approx(2 * stats.t.sf(abs(t), df))
    fraction = (between + within * 2 / (df + 3)) / (within + between)
    assert pooled.missing_information == pytest.approx(fraction) and 0.8 < fraction < 0.9
    assert "complete cases" in repr(pooled) and "Use at least 90" in pooled.notes[-1]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "rmst", "t_max": 1}, "The rmst test"),
        ({"method": "bootstrap", "resamples": 499}, "The bootstrap test"),
        ({"weight": [oj.weights.early(1), oj.weights.delayed(1)]}, "max-combo"),
    ],
)
def test_what_has_no_normal_log_ratio_is_refused(options, message):
    with pytest.raises(oj.InputError, match=message):
        oj.pool([oj.oslr_test(FIT, TIME, EVENT, **options)] * 2)


def test_results_that_do_not_belong_together():
    own = oj.oslr_test(FIT, TIME, EVENT, w=0.5)
    for other, message in [
        (oj.oslr_test(FIT, TIME[1:], EVENT[1:], w=0.5), "has n 59"),
        (oj.oslr_test(FIT, TIME, EVENT, w=0.5, null_ratio=2), "null_ratio"),
        (oj.oslr_test(FIT, TIME, EVENT, w=0.5, alternative="less"), "alternative"),
        (oj.oslr_test(FIT, TIME, EVENT, correct=False), "reference's error"),
        (oj.oslr_test(FIT, TIME, 0 * EVENT, method="signed_root"), "no event"),
        (FIT, "not a Fit"),
    ]:
        with pytest.raises(oj.InputError, match=message):
            oj.pool([own, other])
    with pytest.raises(oj.InputError, match="at least two"):
        oj.pool(own)
