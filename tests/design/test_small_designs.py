"""Two-stage designs with few events, their adjusted results, and their stored form."""

import json
import math
import pickle

import numpy as np
import pytest
from external import CONTROLS, TRIAL, adjusted, columns
from scipy import stats
from small_trials import ONE_ARM, RATE, seen_at
from support import ROOT

import oslrjax as oj

SAMPLE = ROOT / "tests" / "samples" / "design-v1.json"
CURVE = oj.families.exponential.at(rate=RATE)


def plain_rates(design, ratio, runs=400_000):
    """The rate of efficacy and the mean size, in NumPy alone."""
    generator, size = np.random.default_rng(1), (runs, design.n_trial)
    entry, time = (
        generator.uniform(0, design.accrual, size),
        generator.exponential(1 / RATE / ratio, size),
    )

    def z(calendar):
        followed = (calendar - entry).clip(min=0)
        observed, expected = (time < followed).sum(1), RATE * np.minimum(time, followed).sum(1)
        return (observed - expected) / np.sqrt((observed + expected) / 2 + 1e-300)

    first, last = z(design.interim_time), z(design.accrual + design.follow_up)
    early, futile = first <= design.efficacy_bound, first >= design.futility_bound
    sizes = np.where(early | futile, (entry < design.interim_time).sum(1), design.n_trial)
    return np.mean(early | (~futile & (last <= design.final_bound))), sizes.mean(), early.mean()


@pytest.mark.optimised
@pytest.mark.thorough
def test_onearm2stages_example_is_beaten():
    design = oj.two_stage(CURVE, w=0.5, **ONE_ARM)
    (level, size, _), (power, _, _) = (plain_rates(design, ratio) for ratio in (1, 0.459))
    assert design.n_trial <= 46 and size <= 40.2 and 0.047 < level <= 0.05 and power >= 0.8
    assert (design.expected_n, design.power) == pytest.approx((size, power), rel=0.005)
    assert design.bounds_simulated and design.expected_n < design.n_single_stage


@pytest.mark.optimised
@pytest.mark.thorough
def test_simulated_bounds_with_an_early_stop_for_efficacy_and_with_a_vague_reference():
    design = oj.two_stage(CURVE, efficacy_alpha=0.01, binding=False, interim=2, w=0.5, **ONE_ARM)
    level, _, early = plain_rates(design, 1)
    assert level <= 0.05 and early == pytest.approx(0.01, abs=0.001)
    reference = oj.published_summary(median=12, interval=(9.5, 15.2), shape=1)
    design = oj.two_stage(
        reference, hazard_ratio=0.45, accrual_rate=2, follow_up=12, alpha=0.05, w=0.5
    )
    null, effect = design.simulate(runs=100_000).itertuples()
    assert design.bounds_simulated and (null.rate, effect.rate) == pytest.approx(
        (0.049, 0.803), abs=0.003
    )


def analysed(design, ratio, seed):
    generator = np.random.default_rng(seed)
    trial = (
        generator.uniform(0, design.accrual, design.n_trial),
        generator.exponential(1 / RATE / ratio, design.n_trial),
    )
    look = design.interim(CURVE, *seen_at(design.interim_time, *trial))
    if look.decision != "continue":
        return look
    assert math.isnan(look.pvalue) and math.isnan(look.confidence_interval().high)
    return design.final(CURVE, *seen_at(design.accrual + design.follow_up, *trial), interim=look)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The reference expects")
def test_the_p_value_and_the_interval_agree_with_the_decision_and_cover():
    design = oj.load_design(SAMPLE)
    looks = [analysed(design, 0.65, seed) for seed in range(300)]
    for look in looks[:60]:
        low, high = look.confidence_interval()
        assert (look.decision == "efficacy") == (look.pvalue <= 0.05) == (high <= 1)
        assert low <= look.hazard_ratio < high
    assert {look.decision for look in looks[:60]} == {"futility", "efficacy", "no efficacy"}
    with np.errstate(all="ignore"):  # as in every public call
        at_the_truth = [look._pvalue_at(math.log(0.65)) for look in looks]
    assert stats.kstest(at_the_truth, "uniform").pvalue > 0.01
    assert pickle.loads(pickle.dumps(looks[0])).pvalue == looks[0].pvalue


@pytest.mark.optimised
@pytest.mark.thorough
def test_with_many_events_the_p_value_is_the_normal_stage_wise_one():
    design = oj.two_stage(
        CURVE, hazard_ratio=0.93, accrual_rate=400, follow_up=3, efficacy_alpha=0.005
    )
    look = next(x for x in (analysed(design, 0.97, k) for k in range(20)) if x.stage == "final")
    law = stats.multivariate_normal(cov=[[1, look.correlation], [look.correlation, 1]])
    going_on = np.diff(
        law.cdf([[x, look.statistic] for x in (design.efficacy_bound, design.futility_bound)])
    )
    assert look.pvalue == pytest.approx(0.005 + going_on[0], rel=0.05)


def test_a_stored_design_is_analysed_without_a_search(monkeypatch):
    monkeypatch.delattr("oslrjax._design.two_stage_search.Search.run")
    design = oj.load_design(SAMPLE)
    assert (design.n_trial, design.futility_bound, design.final_bound) == (44, 0.44, -1.678)
    look = design.interim(design.reference, [0.5] * 30, [1] + [0] * 29)
    look = design.final(design.reference, [0.5, 7.5] + [4] * 42, [1] * 9 + [0] * 35, interim=look)
    assert look.statistic == pytest.approx((9 - 176 * RATE) / math.sqrt(4.5 + 88 * RATE))
    assert (look.decision, look.efficacy_bound) == ("efficacy", -1.678)


@pytest.mark.filterwarnings("ignore:Trial patients lie outside")
@pytest.mark.parametrize("kind", ["covariates", "planned"])
def test_saving_keeps_every_field(kind, tmp_path):
    reference, more = adjusted(), {"data": TRIAL, "between_study_sd": 0.05}
    if kind == "planned":
        reference = oj.families.weibull.at(shape=1, scale=2)
        more = {"n_control": 300, "control_censoring": oj.Censoring(accrual=1, follow_up=4)}
    options = {"hazard_ratio": [(0, 0.7), (0.3, 0.6)], "accrual": 3, "follow_up": 1, "interim": 2.2}
    design = oj.two_stage(reference, null_ratio=1.05, **options, **more)
    design.save(path := tmp_path / "design.json")
    loaded = oj.load_design(path)
    assert repr(loaded) == repr(design)
    fit = reference if kind == "covariates" else oj.fit(reference.family, *columns(CONTROLS))
    data = {"data": TRIAL} if kind == "covariates" else {}
    own = loaded.interim(loaded.reference if data else fit, *columns(TRIAL), **data)
    assert own.statistic == pytest.approx(design.interim(fit, *columns(TRIAL), **data).statistic)


def test_an_edited_newer_or_other_file_is_refused(tmp_path):
    stored, path = json.loads(SAMPLE.read_text()), tmp_path / "design.json"
    for change, message in [
        ({"design": stored["design"] | {"final_bound": -1.5}}, "edited"),
        ({"version": 99}, "Upgrade"),
        ({"format": "oslrjax-fit"}, "not a saved design"),
    ]:
        path.write_text(json.dumps(stored | change))
        with pytest.raises(oj.InputError, match=message):
            oj.load_design(path)
