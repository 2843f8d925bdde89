"""A design has the power and the level of its test: with studies, late entry and few events."""

import numpy as np
import pytest
from external import CONTROLS, TRIAL, columns
from scipy import stats

import oslrjax as oj

EXPONENTIAL = oj.families.exponential
LESS = {"alpha": 0.025, "alternative": "less"}
DESIGNS = {
    "power": lambda curve, **options: oj.power(curve, n_trial=80, **options),
    "sample_size": oj.sample_size,
    "two_stage": oj.two_stage,
    "sequential": oj.sequential,
    "sequential of a size": lambda curve, **options: oj.sequential(curve, n_trial=80, **options),
}


def rejected(fit, trials, **options):
    """The share of these trials in which `oslr_test` finds a benefit."""
    tests = (oj.oslr_test(fit, *trial, alternative="less", **options) for trial in trials)
    return np.mean([test.pvalue <= 0.025 for test in tests])


def counted_period(design):
    (note,) = (note for note in design.notes if note.kind == "common_period")
    return note.fields["first"], note.fields["last"]


@pytest.fixture(scope="module")
def late_entry():
    """Nobody is at risk before time 1 or after time 3."""
    random = np.random.default_rng(0)
    entry = np.append(1.0, random.uniform(1, 1.5, 399))
    death = entry + random.exponential(2, 400)
    return oj.fit(EXPONENTIAL, death.clip(max=3), death < 3, entry=entry)


def fit_studies(largest, others):
    """One large study has a high hazard, so a typical one has less than the pooled curve."""
    random, study = np.random.default_rng(5), np.repeat(np.arange(12), [largest] + [others] * 11)
    death = random.exponential(np.where(study == 0, 1.4, 2.0))
    return oj.fit(EXPONENTIAL, death.clip(max=4), death < 4, study=study)


@pytest.fixture(scope="module")
def studies():
    return fit_studies(2000, 150)


@pytest.fixture(scope="module")
def small_studies():
    """Every simulated run draws as many controls."""
    return fit_studies(400, 40)


@pytest.mark.parametrize("method", ["default", "cox"])
def test_only_the_period_that_the_controls_cover_is_counted(late_entry, method):
    timing = {"accrual": 0, "follow_up": 5, "hazard_ratio": 0.6}
    design = oj.power(late_entry, n_trial=100, method=method, **timing, **LESS)
    (first, last), rate = counted_period(design), 0.6 * late_entry.params["rate"]
    # The default test also leaves out the time in which few controls had entered.
    assert (1 < first < 1.3 if method == "default" else first == 1) and last == 3
    # Without a family, the chance of living until then rests on the first 25 events alone.
    tolerance = 1e-4 if method == "default" else 0.1
    events = 100 * (np.exp(-first * rate) - np.exp(-last * rate))
    assert design.events == pytest.approx(events, rel=tolerance)


def test_the_power_with_late_entry_is_that_of_the_test(late_entry):
    timing = {"accrual": 0, "follow_up": 5, "hazard_ratio": 0.6, "conditional": True}
    design = oj.power(late_entry, n_trial=80, **timing, **LESS)
    deaths = np.random.default_rng(1).exponential(1 / 0.6 / late_entry.params["rate"], (300, 80))
    share = rejected(late_entry, ((death.clip(max=5), death < 5) for death in deaths))
    assert 0.5 < design.power == pytest.approx(share, abs=0.06)


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("method", ["default", "asymptotic", "cox"])
def test_a_trial_that_ends_before_any_control_enters_is_refused(late_entry, name, method):
    with pytest.raises(oj.InputError, match="before the first entry, at 1"):
        DESIGNS[name](late_entry, hazard_ratio=0.6, accrual=0.4, follow_up=0.5, method=method)


def test_a_trial_that_is_mostly_before_the_first_entry_needs_confirming(late_entry):
    options = {"hazard_ratio": 0.6, "accrual_rate": 200, "follow_up": 0.5}
    with pytest.raises(oj.InputError, match="confirm='late_entry'"):
        oj.power(late_entry, n_trial=200, **options)
    assert oj.power(late_entry, n_trial=200, confirm="late_entry", **options).events > 5


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("method", ["default", "asymptotic", "cox"])
def test_drop_out_that_leaves_no_events_is_refused(name, method):
    options = {"hazard_ratio": 0.7, "n_control": 300, "accrual": 2, "follow_up": 1}
    with pytest.raises(oj.InputError, match="dropout is a hazard"):
        DESIGNS[name](EXPONENTIAL.at(rate=0.7), dropout=500, method=method, **options)


@pytest.mark.parametrize("method", ["default", "cox"])
def test_power_falls_as_drop_out_rises(method):
    options = {"hazard_ratio": 0.6, "n_control": 300, "n_trial": 80, "accrual": 2, "follow_up": 1}
    designs = (
        oj.power(EXPONENTIAL.at(rate=0.7), dropout=dropout, method=method, **options, **LESS)
        for dropout in np.geomspace(0.1, 50, 9)
    )
    powers = [design.power for design in designs]
    assert powers == sorted(powers, reverse=True) and powers[-1] < 0.08


def test_power_is_smooth_where_one_event_is_expected():
    timing = {"n_trial": 40, "accrual": 0.2, "follow_up": 0.1, **LESS}
    ratios = np.linspace(0.11, 0.145, 12)
    designs = [oj.power(EXPONENTIAL.at(rate=1.0), hazard_ratio=x, **timing) for x in ratios]
    assert designs[0].events < 0.9 and designs[-1].events > 1.1
    assert np.abs(np.diff([design.power for design in designs])).max() < 0.04


@pytest.mark.parametrize("method", ["default", "asymptotic"])
def test_the_hazard_ratio_is_to_a_typical_study(studies, method):
    timing = {"hazard_ratio": 0.65, "accrual": 0, "follow_up": 4, "method": method}
    design = oj.power(studies, n_trial=150, conditional=True, **timing, **LESS)
    rate = -np.log1p(-design.events / 150) / 4
    assert rate == pytest.approx(0.65 / 2 * 1.03, rel=0.05) and rate < 0.6 * studies.params["rate"]
    random = np.random.default_rng(2)
    hazards = rate * np.exp(random.normal(0, design.between_study_sd, (200, 1)))
    deaths = random.exponential(1 / hazards, (200, 150))
    share = rejected(studies, ((death.clip(max=4), death < 4) for death in deaths), method=method)
    assert design.power == pytest.approx(share, abs=0.07)


@pytest.mark.optimised
@pytest.mark.thorough
@pytest.mark.parametrize("method", ["default", "cox"])
@pytest.mark.parametrize("controls", ["small_studies", "late_entry"])
def test_simulations_draw_the_trial_that_was_planned(request, controls, method):
    options = {"hazard_ratio": 0.58, "accrual": 2, "follow_up": 2, "method": method}
    fit = request.getfixturevalue(controls)
    design = oj.sample_size(fit, **options, **LESS)
    assert design.simulate(runs=4000)["power"][0] == pytest.approx(design.power, abs=0.03)
    plan = oj.sequential(fit, looks=2, **options)
    level, power = plan.simulate(runs=4000)["rate"]
    assert level < 0.033 and power == pytest.approx(plan.power, abs=0.03)


@pytest.mark.optimised
@pytest.mark.thorough
def test_bounds_for_few_events_are_tightened_until_they_keep_the_level():
    curve, timing = EXPONENTIAL.at(rate=1.0), {"accrual": 0, "follow_up": 1, "n_trial": 12}
    plan = oj.sequential(curve, hazard_ratio=0.3, looks=3, **timing)
    assert 0.018 < plan.nominal_alpha < 0.025 and plan.alpha_spent[-1] == 0.025
    assert not any(note.is_warning for note in plan.notes)
    level = plan.simulate(runs=100_000)["rate"][0]
    assert 0.02 < level < 0.0262


@pytest.mark.filterwarnings("ignore:This look is early")
def test_after_a_look_with_hardly_any_events_the_futility_stop_is_not_relied_on(tmp_path):
    curve = EXPONENTIAL.at(rate=0.7)
    design = oj.two_stage(curve, hazard_ratio=0.7, accrual=2, follow_up=1, interim=1.2)
    look = design.interim(curve, [0.3] * 10, [0] * 10)
    time = np.full(design.n_trial, 1.0)
    final = design.final(curve, time, np.arange(design.n_trial) < 50, interim=look)
    assert design.final_bound > final.efficacy_bound == pytest.approx(stats.norm.ppf(0.025))
    final.save(tmp_path / "look.json")
    assert oj.load_design(tmp_path / "look.json").history[-1].pvalue == pytest.approx(final.pvalue)


@pytest.fixture(scope="module")
def misfitted():
    """An exponential, fitted to controls whose hazard rises and who were followed to time 2."""
    death = np.random.default_rng(3).weibull(2, 400)
    return oj.fit(EXPONENTIAL, death.clip(max=2), death < 2)


@pytest.mark.parametrize("name", ["power", "sample_size", "sequential"])
def test_a_model_that_the_controls_contradict_is_refused_and_the_remedies_work(misfitted, name):
    options = {"hazard_ratio": 0.5, "accrual": 0.4, "follow_up": 0.5}
    with pytest.raises(oj.InputError, match=r"contradict the exponential.*method='cox'"):
        DESIGNS[name](misfitted, **options)
    assert DESIGNS[name](misfitted, method="cox", **options).power > 0.5
    confirmed = DESIGNS[name](misfitted, confirm="model_misfit", **options)
    assert "model_misfit" in [note.kind for note in confirmed.notes]


@pytest.mark.filterwarnings("ignore:This look has")
def test_a_running_trial_can_go_on_if_the_check_fails(misfitted):
    planned = {"n_control": 400, "hazard_ratio": 0.6, "accrual": 1, "follow_up": 1}
    plan = oj.sequential(EXPONENTIAL.at(rate=1.1), looks=2, **planned)
    death = np.random.default_rng(4).weibull(2, plan.n_trial)
    cut = death.clip(max=0.5), death < 0.5
    with pytest.raises(oj.InputError, match=r"may be left out.*confirm='model_misfit'"):
        plan.look(misfitted, *cut)
    look = plan.look(misfitted, *cut, confirm="model_misfit")
    assert "model_misfit" in [note.kind for note in look.notes]


def test_all_looks_count_the_period_that_was_planned(late_entry):
    plan = oj.sequential(late_entry, hazard_ratio=0.6, accrual=0, follow_up=5, looks=2)
    death = np.random.default_rng(5).exponential(2.2, plan.n_trial)
    first = plan.look(late_entry, death.clip(max=plan.times[0]), death < plan.times[0])
    last = plan.look(late_entry, death.clip(max=5), death < 5, after=first)
    start, end = counted_period(plan)
    assert last.observed == np.sum((death > start) & (death < end))
    exposure = np.sum(death.clip(start, end) - start)
    assert last.expected == pytest.approx(late_entry.params["rate"] * exposure)


def test_weights_that_were_estimated_for_another_trial_count_as_fixed():
    odds = oj.balance("x + sex", trial=TRIAL, controls=CONTROLS, weights="propensity")
    options = {"n_trial": 80, "hazard_ratio": 0.6, "accrual": 2, "follow_up": 1}
    estimated, fixed = (
        oj.power(fit, confirm="model_misfit", **options).power
        for weights in (odds, odds.weights)
        for fit in [oj.fit(EXPONENTIAL, *columns(CONTROLS), sampling_weights=weights)]
    )
    assert estimated == pytest.approx(fixed)


def test_one_published_figure_is_planned_at_its_own_time():
    reference = oj.published_summary(milestone=12, survival=0.4, n=150)
    timing = {"hazard_ratio": 0.6, "accrual": 6, "follow_up": 20, **LESS}
    design = oj.sample_size(reference, **timing)
    # Nobody is censored before then, so this is Cohen's arcsine formula for two proportions.
    effect = 2 * np.arcsin(0.4 ** (0.6 / 2)) - 2 * np.arcsin(0.4**0.5)
    power = stats.norm.cdf(effect / np.sqrt(1 / 150 + 1 / design.n_trial) + stats.norm.ppf(0.025))
    assert (design.method, design.power) == ("milestone", pytest.approx(power, abs=0.005))
    for name, changes in [
        ("two_stage", {}),
        ("sequential", {}),
        ("power", {"follow_up": 3}),
        ("power", {"n_control": 100}),
        ("power", {"hazard_ratio": [(0, 1), (3, 0.5)]}),
    ]:
        with pytest.raises(oj.InputError, match="shape="):
            DESIGNS[name](
                reference, **{"hazard_ratio": 0.6, "accrual": 6, "follow_up": 20} | changes
            )


@pytest.mark.optimised
@pytest.mark.thorough
def test_a_median_with_censoring_before_it_has_its_simulated_power():
    reference = oj.published_summary(median=12, interval=(9.5, 15.2))
    design = oj.sample_size(
        reference, hazard_ratio=0.5, accrual=18, follow_up=6, dropout=0.01, **LESS
    )
    simulated = design.simulate(runs=3000).iloc[0]
    assert (
        simulated["power"] == pytest.approx(design.power, abs=0.03) and simulated["level"] < 0.035
    )
