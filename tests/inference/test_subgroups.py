"""Hazard ratios by subgroup, and the test of interaction."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2
from support import paper_test, shared_table

import oslrjax as oj

pytestmark = pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
WEIBULL = oj.families.weibull
FIGURES = ["observed", "expected", "hazard_ratio", "low", "high"]


def simulate(n, seed, shift=0.0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": random.normal(shift, size=n), "male": random.integers(2, size=n)})
    frame["site"] = random.choice(["a", "b", "c"], n)
    time = random.exponential(np.exp(-0.5 * frame.age - 0.4 * frame.male))
    censoring = random.uniform(0.5, 3, n)
    return frame.assign(time=np.minimum(time, censoring), event=time < censoring)


CONTROLS, TRIAL = simulate(240, 1), simulate(120, 2, shift=0.3)


@functools.cache
def adjusted():
    covariates = {"ph": "age + male"}
    return oj.fit(WEIBULL, CONTROLS.time, CONTROLS.event, covariates=covariates, data=CONTROLS)


def figures(result):
    return [result.observed, result.expected, result.hazard_ratio, *result.confidence_interval()]


@pytest.mark.parametrize("endpoint", ["rfs", "os"])
def test_the_colon_trial_is_as_in_r(endpoint):
    colon = shared_table("data/external/colon_two_endpoints.csv")
    colon = colon.rename(columns={f"{endpoint}_days": "time", f"{endpoint}_event": "event"})
    controls, trial = colon[colon.rx == "Obs"], colon[colon.rx == "Lev+5FU"]
    covariates = {"ph": "age + node4"}
    fit = oj.fit(WEIBULL, controls.time, controls.event, covariates=covariates, data=controls)
    result = paper_test(fit, trial.time, trial.event, data=trial)
    counts = shared_table("expected/external/subgroups.csv").set_index(["endpoint", "subgroup"])
    tests = shared_table("expected/external/subgroup_interactions.csv").set_index("what")
    for column, names in (("sex", ["female", "male"]), ("node4", ["node4_0", "node4_1"])):
        table, expected = result.by_subgroup(trial[column]), counts.loc[endpoint].loc[names]
        assert table.observed.tolist() == expected.O.tolist()
        assert table.expected.tolist() == pytest.approx(expected.E.tolist(), rel=1e-5)
        pvalue = tests.p[f"{endpoint} interaction {column}"]
        assert table.constant_pvalue.tolist() == pytest.approx([pvalue] * 2, rel=1e-4)
        # The default test has r* in the place of each O − E, which matters little with so many
        # events.
        default = oj.oslr_test(fit, trial.time, trial.event, data=trial, confirm="model_misfit")
        z = chi2.isf(default.by_subgroup(trial[column]).constant_pvalue[0], 1) ** 0.5
        assert z == pytest.approx(tests.value[f"{endpoint} interaction {column}"] ** 0.5, abs=0.1)


@oj.method
def early(time, event, curve):
    survival = curve.survival(time)
    return event * survival - (1 - survival)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "cox"},
        {"method": "asymptotic", "variance": "sandwich"},
        {"correct": False},
        {"weight": "fh(1,0)"},
        {"between_study_sd": 0.2, "null_ratio": 1.2},
        pytest.param({"method": "calibrated"}, marks=pytest.mark.thorough),
        pytest.param({"method": early}, marks=pytest.mark.thorough),
    ],
    ids=str,
)
def test_each_row_is_the_test_of_those_patients_alone(options):
    def test(patients):
        return oj.oslr_test(adjusted(), patients.time, patients.event, data=patients, **options)

    if options.get("method") != "calibrated":
        options = options | {"t_max": 2.0}
    table = test(TRIAL).by_subgroup(TRIAL.male)
    assert table.subgroup.tolist() == ["0", "1"] and table.attrs["variable"] == "male"
    for (_, row), (_, patients) in zip(table.iterrows(), TRIAL.groupby("male"), strict=True):
        assert row[FIGURES].tolist() == pytest.approx(figures(test(patients)), rel=1e-6)
    # Every test sees about the same evidence of an interaction. Without V2 it seems stronger.
    default = oj.oslr_test(adjusted(), TRIAL.time, TRIAL.event, data=TRIAL).by_subgroup(TRIAL.male)
    z, of_default = (chi2.isf(each.constant_pvalue[0], 1) ** 0.5 for each in (table, default))
    assert z > of_default + 0.3 if "correct" in options else z == pytest.approx(of_default, abs=0.7)


def test_against_a_known_curve_the_interaction_is_pearsons():
    curve = oj.families.exponential.at(rate=1.0)
    table = paper_test(curve, TRIAL.time, TRIAL.event).by_subgroup(TRIAL.site)
    observed, exposure = (TRIAL.groupby("site")[name].sum() for name in ("event", "time"))
    expected = exposure * observed.sum() / exposure.sum()
    statistic = ((observed - expected) ** 2 / expected).sum()
    assert table.constant_pvalue[0] == pytest.approx(chi2.sf(statistic, 2))


def test_the_cox_interaction_is_near_that_of_a_model_with_a_term_for_each_subgroup():
    def loglik(columns):
        from scipy.optimize import minimize

        at_risk = both.time.to_numpy()[None, :] >= both.time.to_numpy()[both.event][:, None]

        def loss(beta):
            predictor = columns @ beta
            return np.log(at_risk @ np.exp(predictor)).sum() - predictor[both.event].sum()

        return -minimize(loss, np.zeros(columns.shape[1])).fun

    trial = TRIAL.assign(time=np.where(TRIAL.male, TRIAL.time, TRIAL.time * 1.6))
    trial = trial.assign(event=trial.event & (trial.time < 2), time=trial.time.clip(upper=2))
    both = pd.concat([CONTROLS.assign(treated=0), trial.assign(treated=1)], ignore_index=True)
    both = both.assign(event=both.event & (both.time < 2), time=both.time.clip(upper=2))
    common = both[["treated", "age", "male"]].to_numpy(float)
    statistic = 2 * (loglik(np.column_stack([common, both.treated * both.male])) - loglik(common))
    result = oj.oslr_test(adjusted(), trial.time, trial.event, data=trial, method="cox", t_max=2)
    pvalue = result.by_subgroup(trial.male).constant_pvalue[0]
    assert chi2.isf(pvalue, 1) ** 0.5 == pytest.approx(statistic**0.5, rel=0.04)


@pytest.mark.parametrize("kind", ["propensity", "matching"])
@pytest.mark.parametrize("reference", ["fit", "cox", "nelson_aalen"])
def test_each_subgroup_gets_its_own_weights(kind, reference):
    def test(patients):
        weights = oj.balance("age + male", controls=CONTROLS, trial=patients, weights=kind)
        estimate = (
            oj.nelson_aalen if reference == "nelson_aalen" else functools.partial(oj.fit, WEIBULL)
        )
        curve = estimate(CONTROLS.time, CONTROLS.event, sampling_weights=weights)
        method = "cox" if reference == "cox" else None
        return oj.oslr_test(curve, patients.time, patients.event, method=method, t_max=2)

    result = test(TRIAL)
    for groups in (TRIAL.age > 0.3, TRIAL.male):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "The reference does not adjust")
            table = result.by_subgroup(groups)
        for (_, row), (_, patients) in zip(table.iterrows(), TRIAL.groupby(groups), strict=True):
            assert row[FIGURES].tolist() == pytest.approx(figures(test(patients)), rel=1e-4)
        assert 0 < table.constant_pvalue[0] < 1


def test_a_saved_fit_serves_unless_its_weights_were_for_the_whole_trial(tmp_path):
    adjusted().save(tmp_path / "fit.json")
    tables = [
        oj.oslr_test(fit, TRIAL.time, TRIAL.event, data=TRIAL).by_subgroup(TRIAL.male)
        for fit in (adjusted(), oj.load(tmp_path / "fit.json"))
    ]
    pd.testing.assert_frame_equal(*tables)
    weights = oj.balance("age", controls=CONTROLS, trial=TRIAL, weights="propensity")
    oj.fit(WEIBULL, CONTROLS.time, CONTROLS.event, sampling_weights=weights).save(
        tmp_path / "w.json"
    )
    result = oj.oslr_test(oj.load(tmp_path / "w.json"), TRIAL.time, TRIAL.event)
    with pytest.raises(oj.InputError, match=r"weights of its own.*saved fit"):
        result.by_subgroup(TRIAL.male)


def test_strata_competing_events_and_published_figures_have_subgroups():
    competes = {id(x): x.event & (x.index % 3 == 0) for x in (CONTROLS, TRIAL)}
    other, trial_other = competes.values()
    causes = oj.fit(WEIBULL, CONTROLS.time, CONTROLS.event & ~other, competing=other)
    strata = oj.fit(WEIBULL, CONTROLS.time, CONTROLS.event, strata="male", data=CONTROLS)
    figure = oj.published_summary(milestone=0.8, survival=0.4, n=200)

    def with_causes(rows, **options):
        other = trial_other[rows.index]
        return oj.oslr_test(causes, rows.time, rows.event & ~other, competing=other, **options)

    tests = [
        lambda rows: with_causes(rows, t_max=2),
        lambda rows: with_causes(rows, t_max=2, method="gray"),
        lambda rows: oj.oslr_test(strata, rows.time, rows.event, data=rows, t_max=2),
        lambda rows: oj.oslr_test(strata, rows.time, rows.event, data=rows, t_max=2, method="cox"),
        lambda rows: oj.oslr_test(
            adjusted(), rows.time, rows.event, data=rows, t_max=1, method="survival"
        ),
        lambda rows: oj.oslr_test(figure, rows.time, rows.event),
    ]
    for test in tests:
        table = test(TRIAL).by_subgroup(TRIAL.male)
        assert table.loc[1, FIGURES].tolist() == pytest.approx(
            figures(test(TRIAL[TRIAL.male == 1]))
        )
        assert 0 < table.constant_pvalue[0] < 1


def test_a_reference_that_does_not_know_the_subgroups_is_warned_of():
    result = oj.oslr_test(adjusted(), TRIAL.time, TRIAL.event, data=TRIAL)
    with pytest.warns(oj.OslrWarning, match="does not adjust for 'site'"):
        result.by_subgroup(TRIAL.site)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result.by_subgroup(pd.cut(TRIAL.age, [-9, 0, 1, 9]))
        result.by_subgroup(TRIAL.male.map({0: "woman", 1: "man"}))


def test_labels_keep_their_order_and_missing_ones_are_left_out_of_the_test():
    result = paper_test(adjusted(), TRIAL.time, TRIAL.event, data=TRIAL)
    site = pd.Categorical(TRIAL.site, categories=["c", "unused", "b", "a"])
    assert result.by_subgroup(site).subgroup.tolist() == ["c", "b", "a"]
    labels = [None if index < 5 else " " if index < 9 else x for index, x in enumerate(TRIAL.site)]
    table, known = result.by_subgroup(labels), TRIAL[9:]
    assert table.subgroup.tolist() == ["a", "b", "c", "missing"] and table.n.iloc[-1] == 9
    alone = paper_test(adjusted(), known.time, known.event, data=known).by_subgroup(known.site)
    assert table.constant_pvalue[0] == pytest.approx(alone.constant_pvalue[0])


@pytest.mark.parametrize("method", ["default", "cox"])
def test_subgroups_without_events_or_follow_up(method):
    trial = TRIAL.assign(event=TRIAL.event & (TRIAL.site != "a"))
    trial.loc[trial.site == "b", ["time", "event"]] = 0.0, False
    result = oj.oslr_test(adjusted(), trial.time, trial.event, data=trial, method=method)
    with pytest.warns(oj.OslrWarning, match="subgroup b cannot be tested"):
        table = result.by_subgroup(trial.site).set_index("subgroup")
    assert table.hazard_ratio["a"] == table.low["a"] == 0 < table.high["a"] < 0.3
    assert table.loc["b", FIGURES].isna().all() and table.constant_pvalue["c"] < 1e-4


def test_no_events_at_all_give_no_test():
    result = oj.oslr_test(adjusted(), TRIAL.time, TRIAL.time < 0, data=TRIAL)
    assert result.by_subgroup(TRIAL.male).constant_pvalue.isna().all()


def test_what_cannot_be_compared_is_refused():
    result = paper_test(adjusted(), TRIAL.time, TRIAL.event, data=TRIAL)
    for groups, message in [
        ("male", "a label for each"),
        (TRIAL.male[1:], "a label for each"),
        (TRIAL[["male"]], "a label for each"),
        (TRIAL.age, "give 120"),
        (["all"] * 120, "give 1"),
    ]:
        with pytest.raises(oj.InputError, match=message):
            result.by_subgroup(groups)
    for options, name in [
        ({"method": "rmst", "t_max": 1}, "rmst"),
        ({"weight": ["early(1)", "delayed(1)"]}, "max-combo"),
    ]:
        result = oj.oslr_test(adjusted(), TRIAL.time, TRIAL.event, data=TRIAL, **options)
        with pytest.raises(oj.InputError, match=name):
            result.by_subgroup(TRIAL.male)


def test_pooled_subgroups_take_one_column_or_one_for_each_set():
    result = oj.oslr_test(adjusted(), TRIAL.time, TRIAL.event, data=TRIAL)
    same = oj.pool([result, result]).by_subgroup(TRIAL.male)
    pd.testing.assert_frame_equal(same, result.by_subgroup(TRIAL.male))

    def test(_, trial):
        return oj.oslr_test(adjusted(), trial.time, trial.event, data=trial)

    gaps = TRIAL.assign(male=TRIAL.male.mask(TRIAL.index % 4 == 0))
    sets = oj.impute("age + male", trial=gaps, m=4, seed=1)
    pooled = sets.pool(test)
    table = pooled.by_subgroup([trial.male for _, trial in sets])
    each = [r.by_subgroup(trial.male) for r, (_, trial) in zip(pooled.results, sets, strict=True)]
    log_ratios = np.log([one.hazard_ratio for one in each])
    assert table.hazard_ratio.tolist() == pytest.approx(np.exp(log_ratios.mean(axis=0)))
    widths = np.mean([np.log(one.high / one.low) for one in each], axis=0)
    assert (np.log(table.high / table.low) > widths).all() and table.attrs["variable"] == "male"
    with pytest.raises(oj.InputError, match="2 columns of labels for 4"):
        pooled.by_subgroup([TRIAL.male] * 2)


def test_a_users_reference_and_a_population_have_the_interaction_of_their_like():
    class Steps(oj.Reference):
        """The Nelson-Aalen curve, with a parameter for each event."""

        controls = oj.make_cohort(CONTROLS.time, CONTROLS.event)
        times = CONTROLS.time[CONTROLS.event].to_numpy()
        steps = 1 / (CONTROLS.time.to_numpy()[:, None] >= times).sum(axis=0)

        def cumulative_hazard(self, patients):
            return (patients.time[:, None] >= self.times) @ self.steps

        def gradient(self, patients, weights):
            return weights @ (patients.time[:, None] >= self.times)

        def delta_variance(self, gradients):
            return gradients * self.steps**2 @ gradients.T

    pairs = [
        (Steps(), oj.nelson_aalen(CONTROLS.time, CONTROLS.event)),
        (oj.population(0.8 * TRIAL.time), oj.families.exponential.at(rate=0.8)),
    ]
    for pair in pairs:
        tables = [
            paper_test(each, TRIAL.time, TRIAL.event).by_subgroup(TRIAL.site) for each in pair
        ]
        pd.testing.assert_frame_equal(*tables)


@pytest.mark.thorough
def test_a_bootstrap_gives_way_to_its_own_z():
    fit = oj.fit(WEIBULL, CONTROLS.time, CONTROLS.event)
    resampled = oj.oslr_test(fit, TRIAL.time, TRIAL.event, method="bootstrap", resamples=19)
    expected = paper_test(fit, TRIAL.time, TRIAL.event).by_subgroup(TRIAL.site)
    pd.testing.assert_frame_equal(resampled.by_subgroup(TRIAL.site), expected)
