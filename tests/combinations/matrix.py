"""Every kind of reference, crossed with every option and every entry point.

A new reference, option or entry point is one more entry in a table here. To write the manual's
table of what works with what, run `python tests/combinations/matrix.py`.

Every cell is tried for a refusal. The slow entry points have their numbers compared in a covering
set of cells, and in all only with `pytest --every-cell`.
"""

import contextlib
import functools
import html
import io
import json
import pickle
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import oslrjax as oj
from oslrjax._cli import main
from oslrjax._inference.result import get_analysis
from oslrjax._inference.statistic import Statistic
from oslrjax._report.pictures import Picture
from oslrjax._simulation.job import make_job, parse_procedures
from oslrjax._simulation.runner import Runner

F = oj.families
PAGE = Path(__file__).resolve().parents[2] / "docs" / "combinations.md"


class Cohorts(NamedTuple):
    """Simulated. Times are in months, multiplied by `scale`."""

    controls: pd.DataFrame
    trial: pd.DataFrame
    scale: float = 1.0

    @classmethod
    def drawn(cls, seed, ratio=0.6):
        random = np.random.default_rng(seed)

        def cohort(n, mean, ratio, end):
            x = random.uniform(-1.5, 1.5, n) * (1 - abs(mean)) + mean
            death = 12 * (random.exponential(1, n) / ratio / np.exp(0.5 * x)) ** (1 / 1.2)
            followed = np.append(end, random.uniform(end / 2, end, n - 1))
            time = np.minimum(death, followed)
            entry = np.minimum(random.uniform(0.1, 1.0, n), time / 2) * (np.arange(n) % 3 > 0)
            columns = {"time": time, "event": death <= followed, "x": x, "late": entry}
            return pd.DataFrame(columns | {"a": random.uniform(0.4, 2, n), "known": time / 14})

        study = np.arange(300) % 6
        controls = cohort(300, 0.0, np.exp(0.12 * (study - 2.5)), 40).assign(centre=study)
        return cls(controls, cohort(90, -0.2, ratio, 24))

    def rescaled(self, factor):
        own = (x.assign(time=x["time"] * factor, late=x["late"] * factor) for x in self[:2])
        return Cohorts(*own, self.scale * factor)

    def shuffled(self, seed):
        own = (x.sample(frac=1, random_state=seed).reset_index(drop=True) for x in self[:2])
        return Cohorts(*own, self.scale)

    def reweighted(self, factor):
        return Cohorts(*(x.assign(a=x["a"] * factor) for x in self[:2]), self.scale)

    def fit(self, family=F.weibull, **options):
        return oj.fit(family, self.controls["time"], self.controls["event"], **options)

    @property
    def adjusted(self):
        return {"covariates": {"ph": "x"}, "data": self.controls}

    @property
    def balance(self):
        return oj.balance("x", trial=self.trial, controls=self.controls, weights="propensity")


COHORTS = Cohorts.drawn(19)


def reloaded(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "reference.json"))
        return oj.load(path)


def published_estimates(own):
    fit = own.fit()
    return oj.published(F.weibull, fit.params, fit.cov, cov_scale="natural", n=300)


def published_curve(own):
    times, limits = np.array([6, 12, 24, 36]) * own.scale, {"lower": [59, 32, 8, 1.5]}
    return oj.published_curve(times, [65, 38, 12, 4], upper=[70, 44, 17, 8], steps=False, **limits)


class Kind(NamedTuple):
    """A reference. `words` name it in a refusal, and `flags` make it on the command line."""

    make: Any
    words: str
    flags: str | None = None


FITTED = "controls.csv trial.csv --family weibull"
REFERENCES = {
    "known": Kind(lambda own: F.weibull.at(shape=1.2, scale=12 * own.scale), "known"),
    "fitted": Kind(Cohorts.fit, "fit", FITTED),
    "selected": Kind(
        lambda own: oj.select(
            [F.exponential, F.weibull], *map(own.controls.get, ("time", "event"))
        ),
        "fit",
        f"{FITTED} --family exponential",
    ),
    "saved and loaded": Kind(lambda own: reloaded(own.fit()), "saved"),
    "published estimates": Kind(published_estimates, "published"),
    "published median": Kind(
        lambda own: oj.published_summary(median=9 * own.scale, n=200), "published|milestone"
    ),
    "published median with a shape": Kind(
        lambda own: oj.published_summary(median=9 * own.scale, n=200, shape=1), "published"
    ),
    "published curve": Kind(published_curve, "published"),
    "Nelson-Aalen": Kind(
        lambda own: oj.nelson_aalen(own.controls["time"], own.controls["event"]),
        "Nelson-?Aalen",
        "controls.csv trial.csv --nelson-aalen",
    ),
    "population": Kind(
        lambda own: oj.population(own.trial["known"]),
        "population|known",
        "trial.csv --population known",
    ),
    "with sampling weights": Kind(
        lambda own: own.fit(sampling_weights=own.controls["a"]),
        "weights",
        f"{FITTED} --control-sampling-weights a",
    ),
    "with propensity weights": Kind(
        lambda own: own.fit(sampling_weights=own.balance),
        "weights",
        f"{FITTED} --balance x --weighting propensity",
    ),
    "with studies": Kind(
        lambda own: own.fit(study=own.controls["centre"]), "stud", f"{FITTED} --study centre"
    ),
    "with covariates": Kind(
        lambda own: own.fit(**own.adjusted), "covariates", f"{FITTED} --covariates x"
    ),
    "with studies and covariates": Kind(
        lambda own: own.fit(study=own.controls["centre"], **own.adjusted),
        "stud|covariates",
        f"{FITTED} --covariates x --study centre",
    ),
    "with covariates and an offset": Kind(
        lambda own: own.fit(covariates={"ph": "x + offset(x**2/40)"}, data=own.controls),
        "covariates",
        f"{FITTED} --covariates x+offset(x**2/40)",
    ),
    "with entry": Kind(
        lambda own: own.fit(entry=own.controls["late"]), "entry", f"{FITTED} --control-entry late"
    ),
}


class Option(NamedTuple):
    """Arguments of `oslr_test`, or a function of the cohorts that gives them."""

    arguments: Any
    words: str
    flags: str | None = None


@oj.method
def early(time, event, curve):
    survival = curve.survival(time)
    return event * survival - (1 - survival)


RESAMPLED = {"resamples": 99, "seed": 3}
OPTIONS = {
    "default": Option({}, "default"),
    "the paper's test": Option({"method": "asymptotic"}, "asymptotic|method"),
    "Cox": Option({"method": "cox"}, "cox|method"),
    "one-sided": Option({"alternative": "less"}, "alternative"),
    "`w`": Option({"w": 0.0}, r"\bw\b"),
    "uncorrected": Option({"correct": False}, "correct", "--no-correct"),
    "`t_max`": Option(lambda own: {"t_max": 15 * own.scale}, "t.max"),
    "`null_ratio`": Option({"null_ratio": 0.85}, "null.ratio"),
    "`between_study_sd`": Option({"between_study_sd": 0.1}, "between.study"),
    "an SD of 0": Option({"between_study_sd": 0.0}, "between.study"),
    "sandwich": Option({"variance": "sandwich"}, "sandwich|variance"),
    "signed root": Option({"method": "signed_root"}, "signed.root|method"),
    "calibrated": Option({"method": "calibrated"}, "calibrated|method"),
    "restricted mean": Option(
        lambda own: {"method": "rmst", "t_max": 15 * own.scale}, "rmst|method"
    ),
    "your own method": Option({"method": early}, "early|method", "--method early.py"),
    "weight": Option({"weight": "fh(0,1)"}, "weight"),
    "window": Option(lambda own: {"weight": f"delayed({5 * own.scale!r})"}, "weight"),
    "max-combo": Option({"weight": ["fh(1,0)", "fh(0,1)"]}, "weight|max-combo"),
    "bootstrap": Option({"method": "bootstrap", **RESAMPLED}, "bootstrap|method|resamples"),
    "parametric bootstrap": Option(
        {"method": "parametric_bootstrap", **RESAMPLED}, "bootstrap|method|resamples"
    ),
    "trial's entry": Option(
        lambda own: {"entry": own.trial["late"]}, "entry", "--trial-entry late"
    ),
    "trial's weights": Option(
        lambda own: {"sampling_weights": own.trial["a"]}, "weight", "--trial-sampling-weights a"
    ),
}


@functools.cache
def usual_reference(kind):
    return REFERENCES[kind].make(COHORTS)


class Cell:
    def __init__(self, kind, option, cohorts=COHORTS, reference=None):
        self.kind, self.option, self.cohorts = kind, option, cohorts
        self.reference = reference or usual_reference(kind)
        given = OPTIONS[option].arguments
        self.options = given(cohorts) if callable(given) else dict(given)
        self.trial = cohorts.trial["time"].to_numpy(), cohorts.trial["event"].to_numpy()
        self.data = {"data": cohorts.trial} if "covariates" in kind else {}
        self.curve = getattr(self.reference, "best", self.reference)

    def test(self, reference=None, **changes):
        options = self.data | self.options | changes
        return oj.oslr_test(reference or self.reference, *self.trial, **options)

    @functools.cached_property
    def single(self):
        """The analysis that every entry point must agree with."""
        return self.test()

    @property
    def method(self):
        """The one that `oslr_test` takes these options to ask for."""
        is_papers = not self.options.keys().isdisjoint({"w", "correct", "variance"})
        return self.options.get("method", "asymptotic" if is_papers else "default")

    @property
    def without_refitting(self):
        """The calibrated test has another form where the controls cannot be fitted again."""
        calibrated = self.options.get("method") == "calibrated" and hasattr(self.curve, "save")
        # With sampling weights it has that form anyway.
        return reloaded(self.curve) if calibrated and "weights" not in self.kind else self.reference


usual_cell = functools.cache(Cell)


def same(found, right, tolerance=1e-7):
    np.testing.assert_allclose(found, right, rtol=tolerance, atol=tolerance)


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
        raise Absent("only a fit is saved: not a known, Nelson-Aalen or population reference")
    found = cell.test(reloaded(cell.curve))
    if "propensity" in cell.kind:
        same(figures(found), figures(cell.test(with_fixed_weights())))
    elif cell.option == "calibrated" and any("O, E and V2 alone" in x for x in found.notes):
        same(found.statistic, cell.single.statistic, 0.05)
    else:
        same(figures(found), figures(cell.single))


def sent_to_a_worker(cell):
    same(figures(cell.test(pickle.loads(pickle.dumps(cell.reference)))), figures(cell.single))
    if cell.option != "max-combo":
        copy = pickle.loads(pickle.dumps(cell.single))
        same(copy.confidence_interval(0.9), cell.single.confidence_interval(0.9))


def pooled(cell):
    """Sets that are all alike give the test back."""
    found = oj.pool([cell.single] * 2)
    same([found.pvalue, found.hazard_ratio], figures(cell.single)[5:])


def core(cell):
    options = {k: x for k, x in cell.options.items() if k not in ("alternative", *RESAMPLED)}
    family, options = getattr(cell.curve, "family", F.weibull), options | cell.data
    # Where no method is named, this is the paper's test.
    options.setdefault("method", "default" if cell.option == "default" else "asymptotic")

    def traced(time):
        return call(oj.core.oslr_test, family, cell.reference, time, cell.trial[1], **options)

    # Unlike a `jit` for each cell, this lets like references share compiled code.
    with jax.enable_x64(True):
        found = np.ravel(jax.vmap(traced)(cell.trial[0][None]))
    right = cell.test(method=options["method"])
    same(found, figures(right)[:5], 1e-4 if "weight" in options else 1e-7)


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
    with jax.enable_x64(True):
        job = make_job(scenario, None, parse_procedures(procedures), 1)
        drawn = jax.tree.map(lambda x: np.asarray(x)[0], Runner(job, 1, False).draw(0, 1)[1])
    trial = {"time": drawn.times.value, "event": drawn.event}
    trial |= {} if drawn.covariates is None else {"x": drawn.covariates[:, 0]}
    return runs.statistics().iloc[0], COHORTS._replace(trial=pd.DataFrame(trial))


def simulation(cell, alongside=()):
    """The options `alongside` are simulated with the cell's, so that they compile only once."""
    statistics, cohorts = simulated(cell.kind, alongside or (cell.option,))
    own, changes = Cell(cell.kind, cell.option, cohorts), {}
    reference = own.without_refitting
    if "propensity" in cell.kind:
        reference = with_fixed_weights()
    if "studies" in cell.kind and own.test(reference).between_study_sd > 0.11:
        # A scenario's curve is its typical study, where a real trial is compared with their mean.
        plain = own.test(reference, method="asymptotic", weight=None, t_max=None)
        shift = plain.expected / own.test(reference, **NO_STUDIES).expected
        changes = {"null_ratio": own.options.get("null_ratio", 1) / shift}
    right = own.test(reference, **changes).statistic
    same(statistics[cell.option], right, 2e-3 if "weight" in own.options else 1e-6)


NO_STUDIES = {"method": "asymptotic", "weight": None, "t_max": None, "between_study_sd": 0}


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
    first = design.interim(cell.reference, time.clip(max=6), event & (time <= 6), **cell.data)
    last = design.final(cell.reference, time, event, interim=first, **cell.data)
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
    first = plan.look(cell.reference, time.clip(max=3), event & (time <= 3), **cell.data)
    with tempfile.TemporaryDirectory() as folder:
        first.save(path := Path(folder, "look.json"))
        loaded = oj.load_design(path)
    found = [
        own.look(cell.reference, time, event, after=after, **cell.data)
        for own, after in ((plan, first), (loaded, None))
    ]
    for last in found:
        same([last.observed, last.expected, last.statistic], np.take(figures(single), [0, 1, 4]))
        assert (last.decision == "efficacy") == (single.pvalue <= 0.025)
    same(*(own.correlation for own in found))
    same(*(own.conditional_power(0.7) for own in (first, *loaded.history)))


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
        call(draw, cell.reference, *cell.trial, level=level, ax=ax, **options, **cell.data)
    line, bound = (ax.lines[index].get_ydata()[-1] for index in (1, 2))
    same(line * np.sign(z), bound, 1e-5)


def survival_plot(cell):
    options, ax = {k: x for k, x in cell.options.items() if k != "alternative"}, Figure().subplots()
    with mock.patch("oslrjax._plotting.curves._POINTS", 4):
        call(oj.plot.survival, cell.reference, *cell.trial, ax=ax, **options, **cell.data)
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
    estimate, null, benefit = result.hazard_ratio, result.null_ratio, "a lower hazard"
    if result.method == "rmst":
        estimate, null, benefit = result.expected - result.observed, 0, "a longer"
        low, high = -high, -low
    assert low < estimate < high and (not low < null < high) == significant
    if significant:
        assert (f"is evidence of {benefit}" in conclusion) == (high < null)


def report(cell):
    conclusion, methods, made_by = report_of(cell.single)
    check_agreement(cell.single, conclusion, 0.025 if "alternative" in cell.options else 0.05)
    names = {"oj": oj, "reference": cell.reference, "time": cell.trial[0], "event": cell.trial[1]}
    names["early"] = early
    again = eval(
        re.fullmatch(r"oj\.report\((.*), \.\.\.\)", made_by)[1], names | cell.options | cell.data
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


def command_line(cell):
    flags = OPTIONS[cell.option].flags or " ".join(
        f"--{name.replace('_', '-')} {own}"
        for name, value in cell.options.items()
        for own in (value if isinstance(value, list) else [value])
    )
    files, out, err = REFERENCES[cell.kind].flags, io.StringIO(), io.StringIO()
    if not (files or hasattr(cell.curve, "save")):
        raise Absent("a known curve has no file")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        cell.cohorts.controls.drop(columns="known").to_csv("controls.csv", index=False)
        cell.cohorts.trial.to_csv("trial.csv", index=False)
        Path("early.py").write_text("from combinations.matrix import early")
        if not files:
            cell.curve.save("saved.json")
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            mock.patch.dict("os.environ", OSLRJAX_CACHE="off"),
            pytest.raises(SystemExit) as stop,
        ):
            main(f"analyze {files or 'saved.json trial.csv'} {flags} --json".split())
    if stop.value.code == 2:
        raise oj.InputError(err.getvalue())
    found = json.loads(out.getvalue())
    names = ("observed", "expected", "v1", "v2", "statistic", "pvalue")
    same([found[name] for name in names], figures(cell.single)[:6], 1e-6)
    if found["tipping_point"]:
        assert f"tipping point is {found['tipping_point']:#.3g}" in repr(cell.single)


def workflow(cell):
    columns = {
        "trial's entry": {"trial_entry": "late"},
        "trial's weights": {"trial_sampling_weights": "a"},
    }
    options, trial = columns.get(cell.option, cell.options), cell.cohorts.trial
    if cell.kind == "population":
        found = oj.analyze(trial=trial, population="known", **options)
    elif (cell.kind, cell.option) == ("fitted", "Cox"):
        # With the rows and no family, it chooses this test by itself.
        found = oj.analyze(cell.cohorts.controls, trial)
    else:
        found = oj.analyze(cell.reference, trial, **options)
    same(figures(found), figures(cell.single))
    check_agreement(found.test, found.conclusion, 0.025 if "alternative" in options else 0.05)


ENTRIES = {
    "a saved fit": saved,
    "a worker": sent_to_a_worker,
    "`oj.pool`": pooled,
    "`oj.core`": core,
    "a simulation": simulation,
    "a two-stage look": look,
    "a sequential look": sequential_look,
    "the plot of O − E": process_plot,
    "the survival plot": survival_plot,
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
    "the report": Slow(stopped_at("oslrjax._report.writing.collect_findings", report), 4),
    "`oj.analyze`": Slow(stopped_at("oslrjax._workflow.analysis.collect_findings", workflow), 2),
    "the command line": Slow(
        stopped_at("oslrjax._workflow.analysis.collect_findings", command_line), 2
    ),
}


def refusal(entry, kind, option):
    """None if the entry point agrees with the single analysis, and else its message."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", oj.OslrWarning)
            entry(usual_cell(kind, option))
    except (oj.InputError, Absent) as error:
        return str(error)
    return None


def single(cell):
    assert np.isfinite(figures(cell.single)[:6]).all()


def listed(names):
    return ", ".join(names) or "none"


def reference_row(kind):
    return f"| {kind} | {listed(x for x in OPTIONS if refusal(single, kind, x))} |"


@functools.cache
def analysed_cells():
    """The pairs of a reference and an option that the single analysis takes."""
    return [(k, x) for k in REFERENCES for x in OPTIONS if not refusal(single, k, x)]


def refused_kinds(refused):
    """The references that are refused with every option."""
    taken = {kind for kind, option in analysed_cells() if (kind, option) not in refused}
    return [kind for kind in REFERENCES if kind not in taken]


def entry_row(name, refused):
    """`refused` has the cells that the single analysis takes and this entry point does not."""
    taken = set(analysed_cells())
    kinds = refused_kinds(refused)
    left = {cell for cell in taken if cell[0] not in kinds}
    options = [x for x in OPTIONS if {cell for cell in left if cell[1] == x} <= refused]
    both = []
    for kind in REFERENCES:
        rest = [x for x in OPTIONS if (kind, x) in left and x not in options]
        of_kind = [x for x in rest if (kind, x) in refused]
        if len(of_kind) > len(rest) / 2:
            both.append(f"against *{kind}*, all but {listed(x for x in rest if x not in of_kind)}")
        elif of_kind:
            both.append(f"against *{kind}*, {listed(of_kind)}")
    parts = [listed(options), *both] if options or not both else both
    return f"| {name} | {listed(kinds)} | {'; '.join(parts)} |"


@functools.cache
def refused_cells(name):
    """With their messages. A quick entry point has its numbers compared on the way."""
    entry = SLOW[name].checks if name in SLOW else ENTRIES[name]
    return {cell: message for cell in analysed_cells() if (message := refusal(entry, *cell))}


def covering(cells, seed):
    """A few of these cells, among which each of their references and each option occurs.

    The quick entry points compare every pair of a reference and an option, so with these, every
    pair of a reference, an option and an entry point is compared.
    """
    shuffled = [cells[index] for index in np.random.default_rng(seed).permutation(len(cells))]
    kinds, options = map(set, zip(*cells, strict=True))
    chosen = []
    while kinds or options:
        kind, option = max(shuffled, key=lambda cell: (cell[0] in kinds) + (cell[1] in options))
        kinds.discard(kind)
        options.discard(option)
        chosen.append((kind, option))
    return chosen


def compared_cells(name, every_cell):
    """Those in which a slow entry point's numbers are compared."""
    cells = [cell for cell in analysed_cells() if cell not in refused_cells(name)]
    if every_cell:
        return cells
    seeds = ([*name.encode(), turn] for turn in range(SLOW[name].coverings))
    return sorted({cell for seed in seeds for cell in covering(cells, seed)})


def compare(name, cells):
    """Compare the numbers of an entry point in these cells, which it takes."""
    for kind, option in cells:
        entry = ENTRIES[name]
        if entry is simulation:
            alongside = tuple(x for k, x in cells if k == kind)
            entry = functools.partial(simulation, alongside=alongside)
        assert refusal(entry, kind, option) is None, (kind, option)


if __name__ == "__main__":
    rows = {"reference": list(map(reference_row, REFERENCES))}
    rows["entry point"] = [entry_row(name, set(refused_cells(name))) for name in ENTRIES]
    text = PAGE.read_text(encoding="utf-8")
    for heading, own in rows.items():
        table = rf"(^\| {heading} \|.*\n\|---.*\n)(?:\|.*\n)*"
        text = re.sub(table, lambda m, own=own: m[1] + "\n".join(own) + "\n", text, flags=re.M)
    PAGE.write_text(text, encoding="utf-8")
