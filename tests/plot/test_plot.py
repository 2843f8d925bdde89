import math

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter, NelsonAalenFitter
from lifelines.statistics import logrank_test
from matplotlib.figure import Figure

import oslrjax as oj
from oslrjax import _example
from oslrjax._plotting.style import quote_for_plot, render_figure

CONTROLS, TRIAL = map(oj.read_cohort, (_example.CONTROL, _example.TRIAL))
PATIENTS = (TRIAL.time, TRIAL.event)


@pytest.fixture
def ax():
    before = dict(dict.items(mpl.rcParams))  # reading it the usual way would choose a backend
    yield Figure().subplots()
    assert dict(dict.items(mpl.rcParams)) == before


@pytest.fixture(scope="module")
def fit():
    return oj.fit(oj.families.weibull, CONTROLS.time, CONTROLS.event)


def line(ax, label):
    (found,) = (own for own in ax.lines if own.get_label().startswith(label))
    return found.get_xydata().T


def band(ax, times):
    corners = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    return corners.min()[times].to_numpy(), corners.max()[times].to_numpy()


@pytest.mark.filterwarnings("ignore:Time .* is beyond the controls")
def test_survival_curves_band_and_numbers_at_risk(fit, ax):
    assert oj.plot.survival(fit, *PATIENTS, level=0.9, ax=ax) is ax
    for name, cohort in (("Controls", CONTROLS), ("Trial", TRIAL)):
        times, heights = line(ax, name)
        wanted = KaplanMeierFitter().fit(cohort.time, cohort.event).predict(times)
        np.testing.assert_allclose(heights, wanted)
    times, heights = line(ax, "Reference")
    wanted = fit.predict("survival", times, level=0.9)
    np.testing.assert_allclose(
        [heights, *band(ax, times)], wanted[["estimate", "lower", "upper"]].T
    )
    counts = [int(text.get_text()) for text in ax.texts if text.get_text().isdigit()]
    assert counts == [(c.time >= t).sum() for c in (CONTROLS, TRIAL) for t in ax.get_xticks()]


def test_a_known_curve_has_no_band_and_no_controls(ax):
    oj.plot.survival(oj.families.weibull.at(shape=1, scale=10), *PATIENTS, ax=ax)
    times, heights = line(ax, "Reference")
    np.testing.assert_allclose(heights, np.exp(-times / 10))
    assert [text.get_text() for text in ax.get_legend().texts] == ["Reference: Weibull", "Trial"]


def test_the_nelson_aalen_reference_ends_with_the_controls(ax):
    time = CONTROLS.time + np.arange(len(CONTROLS.time)) * 1e-9  # without ties
    oj.plot.survival(oj.nelson_aalen(time, CONTROLS.event), *PATIENTS, ax=ax)
    times, heights = line(ax, "Reference")
    wanted = NelsonAalenFitter().fit(time, CONTROLS.event).predict(times)
    np.testing.assert_allclose(heights, np.exp(-wanted))
    assert times.max() <= time.max()


def test_with_covariates_the_reference_is_the_trials_average(ax):
    group = np.arange(len(CONTROLS.time)) % 2
    options = {"covariates": {"ph": "x"}, "data": pd.DataFrame({"x": group})}
    fit = oj.fit(oj.families.exponential, CONTROLS.time, CONTROLS.event, **options)
    oj.plot.survival(fit, *PATIENTS, data=pd.DataFrame({"x": [0] * 10 + [1] * 40}), ax=ax)
    events = np.bincount(group, CONTROLS.event)
    times, heights = line(ax, "Reference")
    cumulative = np.outer(times[1:], events / np.bincount(group, CONTROLS.time))
    parts = [0.2, 0.8] * np.exp(-cumulative)
    mean = parts.sum(axis=1)
    np.testing.assert_allclose(heights[1:], mean, rtol=1e-6)
    # Each group's log rate has variance 1 / events.
    se = np.sqrt(((parts * cumulative) ** 2 / events).sum(axis=1)) / (mean * -np.log(mean))
    np.testing.assert_allclose(band(ax, times[1:])[0], mean ** np.exp(1.959964 * se), rtol=1e-5)


def test_candidates_from_best_to_worst(fit, ax):
    families = [oj.families.exponential, oj.families.weibull]
    oj.plot.candidates(oj.select(families, CONTROLS.time, CONTROLS.event), ax=ax)
    labels = [text.get_text() for text in ax.get_legend().texts]
    assert labels == ["Controls", "Weibull (ΔAIC 0.00)", "Exponential (ΔAIC 11.18)"]
    times, heights = line(ax, "Exponential")
    np.testing.assert_allclose(heights, np.exp(-times * CONTROLS.event.sum() / CONTROLS.time.sum()))
    with pytest.raises(oj.InputError, match="result of oj"):
        oj.plot.candidates(fit, ax=ax)


def test_the_hazard_plot_has_the_fitted_hazard_and_the_controls_rates(fit, ax):
    oj.plot.hazards(fit, ax=ax)
    times, heights = line(ax, "Weibull")
    np.testing.assert_allclose(heights[10:], fit.hazard(times[10:]), rtol=1e-3)
    for (start, rate), (stop, _) in ax.collections[0].get_segments():
        events = CONTROLS.event[(CONTROLS.time > start) & (CONTROLS.time <= stop)].sum()
        assert rate == pytest.approx(events / (CONTROLS.time.clip(start, stop) - start).sum())


def test_no_legend_covers_data(fit):
    selection = oj.select(
        [oj.families.exponential, oj.families.weibull], CONTROLS.time, CONTROLS.event
    )
    design = oj.sample_size(fit, hazard_ratio=0.6, accrual=12, follow_up=12)
    for draw, *given in [
        (oj.plot.survival, fit, *PATIENTS),
        (oj.plot.observed_minus_expected, fit, *PATIENTS),
        (oj.plot.sensitivity, oj.oslr_test(fit, *PATIENTS)),
        (oj.plot.candidates, selection),
        (oj.plot.hazards, selection),
        (oj.plot.power, design),
    ]:
        ax = draw(*given, ax=Figure(layout="constrained").subplots())
        ax.figure.draw_without_rendering()
        assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


@pytest.mark.parametrize("nonparametric", [False, True])
def test_the_process_over_its_bounds_is_the_test_at_each_time(fit, ax, nonparametric):
    reference = oj.nelson_aalen(CONTROLS.time, CONTROLS.event) if nonparametric else fit
    oj.plot.observed_minus_expected(reference, *PATIENTS, w=0.3, t_max=30, ax=ax)
    times, difference = line(ax, "Observed")
    assert (times[0], difference[0], times[-1]) == (0, 0, 30)
    for name, correct in (("Corrected", True), ("Uncorrected", False)):
        for at in (60, 120, -1):
            test = oj.oslr_test(reference, *PATIENTS, w=0.3, t_max=times[at], correct=correct)
            drawn = 1.959964 * difference[at] / line(ax, name)[1][at]
            assert drawn == pytest.approx(test.statistic)


def test_a_name_is_not_typeset_or_hidden(ax):
    ax.plot([0, 1], label=quote_for_plot("_a$\\nonsense$\x1b 生存"))
    assert len(ax.legend().texts) == 1
    assert render_figure(ax.figure, "png").startswith(b"\x89PNG")


@pytest.fixture(scope="module")
def simulation():
    scenarios = oj.grid(
        control=oj.families.exponential.at(rate=0.7),
        n_trial=20,
        allocation_ratio=[1, 0.5],
        hazard_ratio=[0.5, 1],
        accrual=2,
        follow_up=3,
    )
    return oj.simulate(scenarios, runs=2000, procedures=["uncorrected_w0", "signed_root"])


def test_rates_with_the_nominal_band(simulation, ax):
    with pytest.raises(oj.InputError, match=r"where=\{'hazard_ratio': 0.5\}"):
        oj.plot.rates(simulation, x="allocation_ratio", ax=ax)
    with pytest.raises(oj.InputError, match="No scenario has n_trial = 7"):
        oj.plot.rates(simulation, where={"n_trial": 7}, ax=ax)
    oj.plot.rates(simulation, alpha=0.05, alternative="two-sided", where={"hazard_ratio": 1}, ax=ax)
    table = simulation.rates(0.05, "two-sided").query("hazard_ratio == 1")
    for name, own in table.groupby("procedure"):
        np.testing.assert_array_equal(
            line(ax, name.replace("_w0", ", w = 0").replace("_", " ")),
            [[0.5, 1], own["rate"][::-1]],
        )
    (span,) = ax.patches
    margin = 1.959964 * math.sqrt(0.05 * 0.95 / 2000)
    assert (span.get_y(), span.get_height()) == pytest.approx((0.05 - margin, 2 * margin))


def test_panels_put_the_null_first_and_only_it_has_a_band(simulation):
    figure = oj.plot.rate_panels(simulation, procedures=["signed_root"], figure=Figure())
    assert [(ax.get_title().split()[-1], len(ax.patches)) for ax in figure.axes] == [
        ("1", 1),
        ("0.5", 0),
    ]
    table = simulation.rates().query("hazard_ratio == 0.5 and procedure == 'signed_root'")
    np.testing.assert_array_equal(line(figure.axes[1], "signed root")[1], table["rate"][::-1])


def shaded(ax):
    return [(span.get_x(), span.get_x() + span.get_width()) for span in ax.patches]


@pytest.mark.parametrize("method", [None, "cox"])
def test_the_survival_plot_shades_what_is_not_compared(fit, ax, method):
    oj.plot.survival(fit, *PATIENTS, method=method, ax=ax)
    assert shaded(ax) == [pytest.approx((CONTROLS.time.max(), TRIAL.time.max()))]
    assert ax.lines[0].get_xdata().max() == pytest.approx(CONTROLS.time.max())


def test_a_published_figure_is_one_point(ax):
    figure = oj.published_summary(milestone=12, survival=0.5, interval=(0.4, 0.6))
    oj.plot.survival(figure, *PATIENTS, ax=ax)
    assert line(ax, "Published").tolist() == [[12], [0.5]] and shaded(ax)[0][0] == 12
    limits = ax.collections[0].get_segments()[0][:, 1]
    np.testing.assert_allclose(limits, [0.4, 0.6], atol=0.01)
    with pytest.raises(oj.InputError, match="method='milestone' has no expected events"):
        oj.plot.observed_minus_expected(figure, *PATIENTS, ax=ax)
    with pytest.raises(oj.InputError, match="does not show method='rmst'"):
        oj.plot.survival(figure, *PATIENTS, method="rmst", ax=ax)


def test_coxs_line_ends_at_the_log_rank_sum(ax):
    time = CONTROLS.time + np.arange(1, len(CONTROLS.time) + 1) * 1e-5  # without ties
    patients = TRIAL.time - np.arange(1, len(TRIAL.time) + 1) * 1e-5, TRIAL.event
    steps = oj.nelson_aalen(time, CONTROLS.event)
    oj.plot.observed_minus_expected(steps, *patients, method="cox", ax=ax)
    right = logrank_test(time, patients[0], CONTROLS.event, patients[1]).test_statistic
    z = line(ax, "Observed")[1][-1] / line(ax, "Cox")[1][-1] * 1.959964
    assert z == pytest.approx(-math.sqrt(right), rel=1e-5)


def test_the_mean_curve_of_a_large_cohort_is_that_of_all_its_patients(ax):
    random = np.random.default_rng(1)
    x = random.normal(size=3000)
    time = random.exponential(np.exp(-x))
    fit = oj.fit(oj.families.exponential, time, time > 0, covariates={"ph": "x"}, data={"x": x})
    oj.plot.hazards(fit, ax=ax)
    times, heights = line(ax, "Exponential")[:, 20:60]
    rates = fit.params["rate"] * np.exp(fit.params["ph:x"] * x)
    alive = np.exp(-np.outer(times, rates))
    np.testing.assert_allclose(heights, alive @ rates / alive.sum(axis=1), rtol=0.01)
