"""The entry points of the matrix. Each takes a cell, and asserts that it gives the single analysis.

A refusal is an `InputError`, or `Absent` where the entry point has no such argument.
"""

import contextlib
import functools
import html
import io
import json
import pickle
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pytest
from combinations.cells import COHORTS, OPTIONS, REFERENCES, RESAMPLED, Cell, F, early, reloaded
from matplotlib.figure import Figure

import oslrjax as oj
from oslrjax._cli import main
from oslrjax._inference.result import get_analysis
from oslrjax._inference.statistic import Statistic
from oslrjax._report.pictures import Picture
from oslrjax._simulation.job import make_job, parse_procedures


def same(actual, right, tolerance=1e-7):
    np.testing.assert_allclose(actual, right, rtol=tolerance, atol=tolerance)


def figures(result):
    names = ("observed", "expected", "v1", "v2", "statistic", "pvalue", "hazard_ratio")
    return [getattr(result, name) for name in names]


class Absent(Exception):
    """The entry point has no such argument, or the reference no such method."""


def call(function, *arguments, **options):
    try:
        return function(*arguments, **options)
    except TypeError as error:
        if "unexpected keyword" in str(error):
            raise Absent(str(error)) from None
        raise


@functools.cache
def with_fixed_weights():
    """The propensity weights, where the trial had no part in them or a file must not hold it."""
    return COHORTS.fit(sampling_weights=COHORTS.balance.weights)


def saved(cell):
    if not hasattr(cell.curve, "save"):
        raise Absent("only a fit is saved: not a known, Nelson-Aalen, population or your own one")
    result = cell.test(reloaded(cell.curve))
    if "propensity" in cell.kind:
        same(figures(result), figures(cell.test(with_fixed_weights())))
    elif cell.option == "calibrated" and any("O, E and V2 alone" in x for x in result.notes):
        same(result.statistic, cell.single.statistic, 0.05)
    else:
        same(figures(result), figures(cell.single))


def sent_to_a_worker(cell):
    same(figures(cell.test(pickle.loads(pickle.dumps(cell.reference)))), figures(cell.single))
    if cell.option != "max-combo":
        copy = pickle.loads(pickle.dumps(cell.single))
        same(copy.confidence_interval(0.9), cell.single.confidence_interval(0.9))


def pooled(cell):
    """Sets that are all alike give the test back."""
    result = oj.pool([cell.single] * 2)
    same([result.pvalue, result.hazard_ratio], figures(cell.single)[5:])


def core(cell):
    options = {k: x for k, x in cell.options.items() if k not in ("alternative", *RESAMPLED)}
    family, options = getattr(cell.curve, "family", F.weibull), options | cell.data
    # Where no method is named, this is the paper's test.
    options.setdefault("method", "default" if cell.option == "default" else "asymptotic")

    def traced(time):
        return call(oj.core.oslr_test, family, cell.reference, time, cell.trial[1], **options)

    # Unlike a `jit` for each cell, this lets like references share compiled code.
    with jax.enable_x64(True):
        result = np.ravel(jax.vmap(traced)(cell.trial[0][None]))
    right = cell.test(method=options["method"])
    same(result, figures(right)[:5], 1e-4 if "weight" in options else 1e-7)


def scenario_of(cell):
    observed = {"n_trial": 90, "accrual": 12, "follow_up": 12, "hazard_ratio": 0.6}
    return oj.Scenario(control=cell.curve, **observed, **cell.data)


def as_procedure(cell):
    options = {k: x for k, x in cell.options.items() if k not in ("alternative", "seed")}
    return options | {"method": cell.method}


def simulation_checks(cell):
    make_job(scenario_of(cell), None, parse_procedures({cell.option: as_procedure(cell)}), 1)


@functools.cache
def simulated(kind, options):
    """One run of these options' tests, in one compiled program, and the trial of that run."""
    scenario = scenario_of(Cell(kind, "default"))
    procedures = {option: as_procedure(Cell(kind, option)) for option in options}
    runs = oj.simulate(scenario, runs=1, seed=1, procedures=procedures, keep_statistics=True)
    trial = runs.cohorts(0)[1].rename(columns={"stratum": "ward"})
    if "competing" in trial:
        trial["k"] = trial["event"] + 2 * trial["competing"]
    return runs.statistics().iloc[0], COHORTS._replace(trial=trial)


def simulation(cell, alongside=()):
    """The options `alongside` are simulated with the cell's, so that they compile only once."""
    statistics, cohorts = simulated(cell.kind, alongside or (cell.option,))
    drawn, changes = Cell(cell.kind, cell.option, cohorts), {}
    reference = drawn.without_refitting
    if "propensity" in cell.kind:
        reference = with_fixed_weights()
    if "studies" in cell.kind and drawn.test(reference).between_study_sd > 0.11:
        # A scenario's curve is its typical study, where a real trial is compared with their mean.
        plain = drawn.test(reference, method="asymptotic", weight=None, t_max=None)
        shift = plain.expected / drawn.test(reference, **NO_STUDIES).expected
        changes = {"null_ratio": drawn.options.get("null_ratio", 1) / shift}
    right = drawn.test(reference, **changes).statistic
    same(statistics[cell.option], right, 2e-3 if "weight" in drawn.options else 1e-6)


NO_STUDIES = {"method": "asymptotic", "weight": None, "t_max": None, "between_study_sd": 0}


def cut_at(cell, end):
    """The arguments of a look at the trial, with follow-up to this time."""
    time, event = cell.trial
    trial = {"time": time.clip(max=end), "event": event & (time <= end), **cell.further}
    if "competing" in trial:
        trial["competing"] = trial["competing"] & (time <= end)
    return trial


def look(cell):
    options = dict(cell.options)
    if options.pop("alternative", "less") != "less":
        raise Absent("alternative")
    options = {"max_follow_up" if k == "t_max" else k: x for k, x in options.items()}
    planned = {"accrual": 12, "follow_up": 12, "binding": False, "interim": 16}
    planned["hazard_ratio"] = 0.3 * options.get("null_ratio", 1)
    # The search for bounds is not what is compared, and with few events it would simulate.
    with mock.patch("oslrjax._design.two_stage_design.NORMAL_EVENTS", 1e-3):
        design = oj.two_stage(cell.curve, **planned, **options, **cell.data)
    time, event = cell.trial
    first = design.interim(cell.reference, **cut_at(cell, 6))
    last = design.final(cell.reference, time, event, interim=first, **cell.further)
    single = cell.test(cell.without_refitting)
    same([last.observed, last.expected, last.statistic], np.take(figures(single), [0, 1, 4]))


def sequential_look(cell):
    """The trial goes on from a saved look as it does from the look itself."""
    options = {"max_follow_up" if k == "t_max" else k: x for k, x in cell.options.items()}
    options |= cell.data
    options = {k: x for k, x in options.items() if k not in ("alternative", *RESAMPLED)}
    planned = {"hazard_ratio": 0.3, "n_trial": 90, "accrual": 12, "follow_up": 12}
    # So little is spent early that no trial stops, and the last bound is that of a single test.
    plan = oj.sequential(cell.curve, looks=2, spending=-40, **planned, **options)
    (time, event), single = cell.trial, cell.test(cell.without_refitting, alternative="less")
    first = plan.look(cell.reference, **cut_at(cell, 3))
    with tempfile.TemporaryDirectory() as folder:
        first.save(path := Path(folder, "look.json"))
        loaded = oj.load_design(path, method=early if "own method" in cell.option else None)
    finals = [
        design.look(cell.reference, time, event, after=after, **cell.further)
        for design, after in ((plan, first), (loaded, None))
    ]
    for last in finals:
        same([last.observed, last.expected, last.statistic], np.take(figures(single), [0, 1, 4]))
        assert (last.decision == "efficacy") == (single.pvalue <= 0.025)
    same(*(last.correlation for last in finals))
    same(*(each.conditional_power(0.7) for each in (first, *loaded.history)))


def subgroups(cell):
    """Each subgroup has the test of its own patients, within the whole trial's period."""
    table = cell.single.by_subgroup(cell.cohorts.trial["ward"])
    assert 0 < table["constant_pvalue"][0] <= 1 and np.isfinite(table["hazard_ratio"]).all()
    if "propensity" in cell.kind or "bootstrap" in cell.option:
        # Weights are estimated anew for each subgroup, and a bootstrap is not repeated.
        assert table["n"].sum() == cell.single.n
        return
    cohorts = cell.cohorts._replace(trial=cell.cohorts.trial.query("ward == 0"))
    reference = REFERENCES[cell.kind].make(cohorts) if cell.kind == "population" else None
    end = get_analysis(cell.single).outcome.spec.t_max
    alone = Cell(cell.kind, cell.option, cohorts, reference).test(t_max=end)
    same(table["hazard_ratio"][0], alone.hazard_ratio, 1e-6)


def process_plot(cell):
    options = {k: x for k, x in cell.options.items() if k != "alternative"}
    draw, ax = oj.plot.observed_minus_expected, Figure().subplots()
    # At the level of the p-value, the line ends on its bound.
    shown = cell.test(alternative="two-sided")
    if shown.method == "default":
        shown = shown.paper
    level, z = 1 - shown.pvalue, shown.statistic
    if shown.method == "cox":
        # The bounds are those of the score.
        z = shown.observed - shown.expected
        z *= ((1 - shown.between_study_share) / (shown.n * (shown.v1 + shown.v2))) ** 0.5
        level = 1 - Statistic(get_analysis(shown).outcome.effect.widen(z, 0.0)).tails()[2]
    with (
        mock.patch("oslrjax._plotting.curves._POINTS", 4),
        mock.patch("oslrjax._plotting.process._MAX_STEPS", 0),
    ):
        call(
            draw,
            cell.reference,
            *cell.trial,
            level=level,
            ax=ax,
            **options,
            **cell.further,
        )
    line, bound = (ax.lines[index].get_ydata()[-1] for index in (1, 2))
    same(line * np.sign(z), bound, 1e-5)


def survival_plot(cell):
    options, ax = {k: x for k, x in cell.options.items() if k != "alternative"}, Figure().subplots()
    draw = oj.plot.incidence if "competing" in cell.further else oj.plot.survival
    with mock.patch("oslrjax._plotting.curves._POINTS", 4):
        call(draw, cell.reference, *cell.trial, ax=ax, **options, **cell.further)
    # A published figure is one point, and has a line for its interval.
    drawn = ax.lines[0].get_xydata()
    time, height = drawn[min(2, len(drawn) - 1)]
    # Beside Cox's test, the curve is that of the paper's.
    row = (cell.single.paper if cell.option == "Cox" else cell.single).effects([time]).iloc[0]
    # The table has a Kaplan-Meier curve for a Nelson-Aalen one, and a printed band is linear.
    tolerance = 5e-3 if cell.kind in ("Nelson-Aalen", "published curve") else 1e-7
    same(height, row["reference"], tolerance)
    points = np.vstack([[[time, height]], *(x.get_paths()[0].vertices for x in ax.collections)])
    heights = points[points[:, 0] == time, 1]
    same([heights.min(), heights.max()], [row["reference_low"], row["reference_high"]], tolerance)


def report_of(result, **options):
    """The page's conclusion, its methods and its call. Pictures are entry points of their own."""
    blank = dict.fromkeys(("survival", "process"), Picture(None, ""))
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("oslrjax._report.page.draw_pictures", lambda _: blank),
    ):
        oj.report(result, path := Path(folder, "report.html"), **options)
        text = path.read_text(encoding="utf-8")
    parts = (
        r'class="conclusion">(.*?)</p>',
        r"Methods</h2>\s*<p>(.*?)</p>",
        r"by <code>(.*?)</code>",
    )
    return [html.unescape(re.search(part, text, re.S)[1]) for part in parts]


def check_agreement(result, conclusion, alpha):
    """The p-value, the interval, the estimate and the conclusion say one thing."""
    significant = result.pvalue <= alpha
    assert ("no clear evidence" not in conclusion) == significant
    if "max-combo" in repr(result).lower():
        return
    low, high = result.confidence_interval(1 - alpha)
    estimate, null, benefit = result.hazard_ratio, result.null_ratio, "a lower"
    if result.method == "rmst":
        estimate, null, benefit = result.expected - result.observed, 0, "a longer"
        low, high = -high, -low
    if result.method == "incidence":
        estimate, null = result.observed - result.expected, 0
    assert low < estimate < high and (not low < null < high) == significant
    if significant:
        assert (f"is evidence of {benefit}" in conclusion) == (high < null)


def report(cell):
    conclusion, methods, made_by = report_of(cell.single)
    check_agreement(cell.single, conclusion, 0.025 if "alternative" in cell.options else 0.05)
    names = {"oj": oj, "reference": cell.reference, "time": cell.trial[0], "event": cell.trial[1]}
    names["early"] = early
    again = eval(
        re.fullmatch(r"oj\.report\((.*), \.\.\.\)", made_by)[1],
        names | cell.options | cell.further,
    )
    same(figures(again), figures(cell.single), 1e-12)
    estimated = "studies" in cell.kind and cell.options.keys().isdisjoint(
        {"between_study_sd", "correct"}
    )
    claims = {
        "degrees of freedom": estimated,
        "propensity": "propensity" in cell.kind,
        "their being estimated": "propensity" in cell.kind and "correct" not in cell.options,
        "robust to the weights": "weights" in cell.kind + cell.option,
        "Delayed entry": "entry" in cell.kind + cell.option,
    }
    assert {words: words in methods for words in claims} == claims
    assert ("as known" in conclusion) == (cell.kind in ("known", "population"))


@functools.cache
def folder_of_files():
    """The cohorts and a user's method, as files. It is deleted when the process ends."""
    folder = tempfile.TemporaryDirectory()
    COHORTS.controls.drop(columns="known").to_csv(Path(folder.name, "controls.csv"), index=False)
    COHORTS.trial.to_csv(Path(folder.name, "trial.csv"), index=False)
    Path(folder.name, "early.py").write_text("from combinations.cells import early")
    return folder


def command_line(cell):
    flags = OPTIONS[cell.option].flags or " ".join(
        f"--{name.replace('_', '-')} {each}"
        for name, value in cell.options.items()
        for each in (value if isinstance(value, list) else [value])
    )
    files, out, err = REFERENCES[cell.kind].flags, io.StringIO(), io.StringIO()
    if not (files or hasattr(cell.curve, "save")):
        raise Absent("a known curve, or your own reference, has no file")
    with contextlib.chdir(folder_of_files().name):
        if not files:
            cell.curve.save("saved.json", replace=True)
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            mock.patch.dict("os.environ", OSLRJAX_CACHE="off"),
            pytest.raises(SystemExit) as stop,
        ):
            main(f"analyze {files or 'saved.json trial.csv'} {flags} --json".split())
    if stop.value.code == 2:
        raise oj.InputError(err.getvalue())
    result = json.loads(out.getvalue())
    names = ("observed", "expected", "v1", "v2", "statistic", "pvalue")
    same([result[name] for name in names], figures(cell.single)[:6], 1e-6)
    if result["tipping_point"]:
        assert f"tipping point is {result['tipping_point']:#.3g}" in repr(cell.single)


def workflow(cell):
    columns = {
        "trial's entry": {"trial_entry": "late"},
        "trial's weights": {"trial_sampling_weights": "a"},
    }
    options, trial = columns.get(cell.option, cell.options), cell.cohorts.trial
    if "competing" in cell.further:
        options = options | {"event": "k", "event_value": 1, "competing_value": 2}
    if cell.kind == "population":
        result = oj.analyze(trial=trial, population="known", **options)
    elif (cell.kind, cell.option) == ("fitted", "Cox"):
        # With the rows and no family, it chooses this test by itself.
        result = oj.analyze(cell.cohorts.controls, trial)
    else:
        result = oj.analyze(cell.reference, trial, **options)
    same(figures(result), figures(cell.single))
    check_agreement(result.test, result.conclusion, 0.025 if "alternative" in options else 0.05)


ENTRIES = {
    "a saved fit": saved,
    "a worker": sent_to_a_worker,
    "`oj.pool`": pooled,
    "`oj.core`": core,
    "a simulation": simulation,
    "a two-stage look": look,
    "a sequential look": sequential_look,
    "subgroups": subgroups,
    "the plot of O − E": process_plot,
    "the plot of the curves": survival_plot,
    "the report": report,
    "`oj.analyze`": workflow,
    "the command line": command_line,
}


class Taken(Exception):
    """The entry point has passed its checks, and would now do its slow work."""


def stopped_at(function, entry):
    def checks(cell):
        with mock.patch(function, side_effect=Taken), contextlib.suppress(Taken):
            entry(cell)

    return checks


class Slow(NamedTuple):
    """An entry point's refusals alone, and in how many covering sets its numbers are compared."""

    checks: Any
    coverings: int


SLOW = {
    "a worker": Slow(lambda cell: pickle.dumps((cell.reference, cell.single)), 2),
    "`oj.core`": Slow(stopped_at("oslrjax.core._call", core), 1),
    "a simulation": Slow(simulation_checks, 1),
    "a two-stage look": Slow(stopped_at("oslrjax._design.two_stage_design.check_effect", look), 1),
    "a sequential look": Slow(
        stopped_at("oslrjax._design.sequential_design.check_effect", sequential_look), 2
    ),
    "the report": Slow(stopped_at("oslrjax._report.writing.collect_findings", report), 4),
    "`oj.analyze`": Slow(stopped_at("oslrjax._workflow.analysis.collect_findings", workflow), 2),
    "the command line": Slow(
        stopped_at("oslrjax._workflow.analysis.collect_findings", command_line), 2
    ),
}
