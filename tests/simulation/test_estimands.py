"""Estimands of one fit against closed forms, and their performance against the runs themselves."""

import json
import shutil

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from cohorts import differences, log_params, lung, lung_fit
from external import CONTROLS, TRIAL, adjusted, columns
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from replicates import SCENARIO, drawn, scenario
from scipy import stats
from simulation import stored_study
from support import ROOT

import oslrjax as oj
from oslrjax._inference import Measured
from oslrjax._models.estimand import Estimated
from oslrjax._simulation.performance import Performance, Target
from oslrjax._simulation.runner import Runner

WEIBULL, Z = oj.families.weibull, stats.norm.ppf(0.975)
ESTIMANDS = {"median": lambda curve: curve.quantile(0.5), "shape": "shape"}
OPTIONS = {"procedures": ["corrected_wu"], "estimands": ESTIMANDS, "runs": 300}


def test_an_estimate_has_the_delta_methods_interval():
    def by_hand(at):
        shape, scale = np.exp(at)
        median = scale * np.log(2) ** (1 / shape)
        return np.array([median, np.exp(-((365 / scale) ** shape)) / shape])

    at, covariance = log_params(lung_fit())
    slopes = differences(by_hand, at)
    se = np.sqrt(np.diag(slopes @ covariance @ slopes.T))
    table = lung_fit().estimate(
        lambda c: {"median": c.quantile(0.5), "a ratio": c.survival(365) / c.params["shape"]}
    )
    assert list(table.index) == ["median", "a ratio"]
    right = np.transpose([by_hand(at), se, by_hand(at) - Z * se, by_hand(at) + Z * se])
    np.testing.assert_allclose(table[["estimate", "se", "lower", "upper"]], right, rtol=1e-7)


@pytest.mark.parametrize("survived", [None, 0.3])
def test_an_estimands_curve_is_the_curve_of_predict(survived):
    patients = {"data": TRIAL[:2], "survived": survived}
    names = ("survival", "cumulative_hazard", "hazard", "quantile", "restricted_mean")
    estimated = adjusted().estimate(
        lambda curve: [getattr(curve, x)(0.6, **patients) for x in names]
    )
    right = pd.concat(adjusted().predict(x, 0.6, **patients) for x in names)
    np.testing.assert_allclose(estimated[["estimate", "se"]], right[["estimate", "se"]], rtol=1e-7)


def test_params_are_those_of_the_fit_even_for_a_covariate_far_from_0():
    data = CONTROLS.assign(year=CONTROLS["x"] / 50 + 3)
    fit = oj.fit(WEIBULL, *columns(data), covariates={"ph": "year + sex"}, data=data)
    table = fit.estimate(lambda curve: curve.params)
    assert list(table.index) == list(fit.params)
    np.testing.assert_allclose(table["estimate"], list(fit.params.values()), rtol=1e-8)
    np.testing.assert_allclose(table["se"], np.sqrt(np.diag(fit.cov)), rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (0.5, "is a function"),
        (lambda curve: None, "returned None"),
        (lambda curve: curve.survival(1) > 0.5, "a decision"),
        (lambda curve: curve.params["rate"], "KeyError"),
        (lambda curve: np.log(curve.survival(1)), "jax.numpy"),
    ],
)
def test_what_is_no_estimand_is_explained(function, message):
    with pytest.raises(oj.InputError, match=message):
        lung_fit().estimate(function)


def test_an_estimate_beyond_the_data_is_warned_of():
    with pytest.warns(oj.OslrWarning, match="extrapolat"):
        lung_fit().estimate(lambda curve: curve.survival(5 * lung()[0][0].max()))


def measures(estimate, se, true, covered):
    """Morris, White & Crowther (2019), table 6."""
    n, sd, squares, share = len(se), estimate.std(ddof=1), (estimate - true) ** 2, covered.mean()
    model = np.sqrt(np.mean(se**2))
    return {
        "bias": estimate.mean() - true,
        "bias_mc_se": sd / n**0.5,
        "empirical_se": sd,
        "empirical_se_mc_se": sd / np.sqrt(2 * (n - 1)),
        "model_se": model,
        "model_se_mc_se": np.sqrt(np.var(se**2, ddof=1) / (4 * n * model**2)),
        "mse": squares.mean(),
        "mse_mc_se": squares.std(ddof=1) / n**0.5,
        "coverage": share,
        "coverage_mc_se": np.sqrt(share * (1 - share) / n),
    }


def test_performance_is_that_of_the_runs_own_estimates():
    study = scenario(hazard_ratio=0.7)
    runs = oj.simulate(study, **OPTIONS | {"runs": 40}, keep_statistics=True)
    controls, trials = drawn(study, 40)
    medians, ratios = [], []
    for run in range(40):
        fit = oj.fit(WEIBULL, *(x[run] for x in controls))
        medians.append(fit.predict("quantile", 0.5).loc[0, ["estimate", "se"]])
        result = oj.oslr_test(fit, *(x[run] for x in trials), null_ratio=0.7, w=0.5)
        ratios.append((result.hazard_ratio, result.pvalue > 0.2))
    table = runs.performance(0.8).set_index("estimand")
    estimate, se = np.array(medians, float).T
    right = measures(estimate, se, 1, np.abs(estimate - 1) < stats.norm.ppf(0.9) * se)
    assert table.loc["median", list(right)].to_dict() == pytest.approx(right, rel=1e-4)
    ratio, covered = np.transpose(ratios)
    row = table.loc["corrected_wu: log hazard ratio"]
    right = [np.log(0.7), np.log(ratio / 0.7).mean(), np.log(ratio).std(ddof=1), covered.mean()]
    assert list(row[["true", "bias", "empirical_se", "coverage"]]) == pytest.approx(right, 1e-4)


def test_an_estimand_in_text_has_the_interval_of_predict_or_of_the_summary():
    asked = {"survival": 0.1, "hazard": 1.0, "quantile": 0.1, "restricted_mean": 0.3}
    texts = [f"{name}({at})" for name, at in asked.items()] + ["shape"]
    runs = oj.simulate(SCENARIO, **OPTIONS | {"estimands": texts, "runs": 3}, keep_statistics=True)
    estimates, true = runs.estimates(), runs.performance()["true"]
    controls = drawn(SCENARIO, 3)[0]
    for run in range(3):
        fit = oj.fit(WEIBULL, *(x[run] for x in controls))
        for row, text in enumerate(texts):
            estimate = estimates[(estimates["run"] == run) & (estimates["estimand"] == text)].iloc[
                0
            ]
            # At the level of its p-value, the interval ends on the true value.
            level, name = 1 - estimate["pvalue"], text.partition("(")[0]
            if name in asked:
                interval = fit.predict(name, asked[name], level=level).iloc[0]
            else:
                interval = fit.summary(level).loc[name]
            end = "lower" if estimate["estimate"] > true[row] else "upper"
            assert interval[end] == pytest.approx(true[row], rel=1e-4)
            scale, z = runs.performances[0].scales[row], stats.norm.isf(estimate["pvalue"] / 2)
            drawn_limits = scale.limits(estimate["estimate"], estimate["se"], z).ravel()
            assert list(drawn_limits) == pytest.approx(list(interval[["lower", "upper"]]), rel=1e-4)


def test_an_exponential_mean_has_its_exact_bias_and_coverage():
    """With n complete times, the mean's estimate is gamma distributed."""
    curve, n = oj.families.exponential.at(rate=0.5), 20
    study = oj.Scenario(control=curve, n_control=n, n_trial=5, accrual=1, follow_up=500)
    mean = {"mean": lambda curve: 1 / curve.params["rate"], "rate": "rate"}
    table = oj.simulate(study, **OPTIONS | {"estimands": mean, "runs": 20_000}).performance()
    law = stats.gamma(n, scale=1 / n)
    covered = law.cdf(1 / (1 - Z / n**0.5)) - law.cdf(1 / (1 + Z / n**0.5))
    for row, name, right in (
        (0, "bias", 0),
        (0, "empirical_se", 2 / n**0.5),
        (0, "model_se", 2 * np.sqrt((1 + 1 / n) / n)),
        (0, "mse", 4 / n),
        (0, "coverage", covered),
        (1, "bias", 0.5 / (n - 1)),
        (1, "coverage", law.cdf(np.exp(Z / n**0.5)) - law.cdf(np.exp(-Z / n**0.5))),
    ):
        assert abs(table[name][row] - right) < 3.5 * table[f"{name}_mc_se"][row], name


@given(st.lists(st.floats(-1e6, 1e6), min_size=4, max_size=30), st.integers(1, 3))
def test_the_sums_do_not_depend_on_the_chunks(values, cut):
    def summed(part):
        column = np.array(part)[:, None]
        results = [Measured(Estimated(column, np.abs(column) + 1))]
        with np.errstate(all="ignore"):
            return Performance.measure([Target("x", 0.3)], results, False)

    whole, parts = summed(values), summed(values[cut:]) + summed(values[:cut])
    assert (whole.sums == parts.sums).all() and (whole.counts == parts.counts).all()
    assert whole.table(len(values), 0.95)["mean"][0] == pytest.approx(np.mean(values), abs=1e-8)


@pytest.mark.thorough
def test_a_checkpoint_resumes_the_estimates_and_knows_them(tmp_path):
    right = oj.simulate(SCENARIO, **OPTIONS).performance()
    oj.simulate(SCENARIO, **OPTIONS, checkpoint=tmp_path)
    repeated = oj.simulate(SCENARIO, **OPTIONS, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(repeated.performance(), right, check_exact=True)
    for changed in (None, ESTIMANDS | {"median": "quantile(0.4)"}):
        with pytest.raises(oj.InputError, match="estimand"):
            oj.simulate(SCENARIO, **OPTIONS | {"estimands": changed}, checkpoint=tmp_path)


def test_a_version_2_checkpoint_opens_whole_and_is_what_we_would_simulate(tmp_path, monkeypatch):
    # It was counted with a symmetric interval, which a function still has.
    symmetric = ESTIMANDS | {"shape": lambda curve: curve.params["shape"]}
    fresh = oj.simulate(SCENARIO, **OPTIONS | {"estimands": symmetric}).performance()
    folder = shutil.copytree(ROOT / "tests" / "samples" / "checkpoint-v2", tmp_path / "frozen")
    run = Runner.run

    def only_probes(self, first, last, *more, **options):
        assert last <= 8, "a stored chunk was run again"
        return run(self, first, last, *more, **options)

    monkeypatch.setattr(Runner, "run", only_probes)
    repeated = oj.simulate(SCENARIO, **OPTIONS, checkpoint=folder).performance()
    pd.testing.assert_frame_equal(repeated, fresh, rtol=1e-4)


@pytest.mark.thorough
def test_a_cluster_gives_the_local_table_of_a_method_and_an_estimand():
    from distributed import Client

    @oj.method
    def residual(time, event, curve):
        return event - curve.cumulative_hazard(time)

    options = {"procedures": [residual], "estimands": {"two": lambda x: x.survival(2)}, "runs": 300}
    local = oj.simulate(SCENARIO, **options)
    with Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        repeated = oj.simulate(SCENARIO, **options, client=client)
    assert repeated.rates().equals(local.rates())
    pd.testing.assert_frame_equal(repeated.performance(), local.performance(), rtol=1e-9)


def test_failed_runs_are_counted_and_left_out():
    partial = {"log": lambda curve: jnp.log(curve.params["shape"] - 0.9), "shape": "shape"}
    with pytest.warns(oj.OslrWarning, match="'log' failed in"):
        runs = oj.simulate(SCENARIO, **OPTIONS | {"estimands": partial}, keep_statistics=True)
    shapes = runs.estimates().query("estimand == 'shape'")["estimate"].to_numpy()
    row = runs.performance().iloc[0]
    assert row["failed"] == np.sum(shapes <= 0.9) > 10
    assert row["bias"] == pytest.approx(np.log((shapes[shapes > 0.9] - 0.9) / 0.1).mean())


@pytest.mark.thorough
def test_another_familys_parameter_has_no_true_value_unless_it_is_stated():
    study = scenario(control=oj.families.loglogistic.at(shape=2, scale=1.5), hazard_ratio=1)
    estimands = ESTIMANDS | {"stated": ("shape", 1.4)}
    with pytest.warns(oj.OslrWarning, match="shape has no finite true value"):
        table = oj.simulate(
            study, family=WEIBULL, **OPTIONS | {"estimands": estimands}
        ).performance()
    assert list(table["true"][:3]) == pytest.approx([1.5, np.nan, 1.4], nan_ok=True)
    assert table.loc[1, ["bias", "mse", "coverage"]].isna().all()
    assert table["empirical_se"][1] == pytest.approx(table["empirical_se"][2])


def test_a_grid_has_rows_and_pictures_for_each_scenario():
    grid = [scenario(hazard_ratio=ratio) for ratio in (0.6, 1.0)]
    runs = oj.simulate(grid, **OPTIONS, keep_statistics=True)
    table = runs.performance()
    rows = table[table["estimand"] == "corrected_wu: hazard ratio"]
    assert list(rows["true"]) == list(rows["hazard_ratio"]) == [0.6, 1.0]
    wanted = {"estimands": ["corrected_wu: hazard ratio"], "ax": Figure().subplots()}
    line, _, (bars,) = oj.plot.performance(runs, "bias", **wanted).containers[0]
    np.testing.assert_allclose(line.get_ydata().astype(float), rows["bias"])
    lengths = np.ptp(np.array(bars.get_segments())[:, :, 1], axis=1)
    np.testing.assert_allclose(lengths, 2 * Z * rows["bias_mc_se"])

    ax = oj.plot.zip_plot(runs, "median", where={"hazard_ratio": 1}, ax=Figure().subplots())
    covers, misses = (np.array(lines.get_segments()) for lines in ax.collections)
    assert len(covers) == round(300 * table.query("estimand == 'median'")["coverage"].iloc[1])
    assert (np.prod(covers[:, :, 0] - 1, axis=1) < 0).all()
    assert (np.prod(misses[:, :, 0] - 1, axis=1) > 0).all()
    assert misses[:, 0, 1].min() > covers[:, 0, 1].max()
    with pytest.raises(oj.InputError, match="where="):
        oj.plot.zip_plot(runs)


def test_hazard_ratios_can_be_asked_for_afterwards():
    asked, plain = (oj.simulate(SCENARIO, **OPTIONS | {"estimands": x}) for x in ({}, None))
    pd.testing.assert_frame_equal(plain.performance(), asked.performance())


@pytest.mark.thorough
@pytest.mark.parametrize("is_finished", [True, False])
@pytest.mark.parametrize("name", ["checkpoint-v2-methods", "checkpoint-v3-methods"])
def test_a_study_goes_on_with_the_definitions_that_it_began_with(name, is_finished, tmp_path):
    frozen = ROOT / "tests" / "samples" / name
    folder = shutil.copytree(frozen, tmp_path / name)
    if not is_finished:
        next(folder.glob("*.npz")).unlink()
    right = json.loads(frozen.with_suffix(".json").read_text())
    assert stored_study.results(folder) == pytest.approx(right, rel=1e-5)
