"""The references and options of the matrix. A new one is one more entry in a table here."""

import functools
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from guides import StratifiedCox

import oslrjax as oj

F = oj.families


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
            columns |= {"a": random.uniform(0.4, 2, n), "known": time / 14}
            # Where events compete, every fifth is of the other cause.
            cause = columns["event"] * np.where(np.arange(n) % 5 == 4, 2, 1)
            return pd.DataFrame(columns | {"k": cause, "ward": np.arange(n) // 6 % 2})

        study = np.arange(300) % 6
        controls = cohort(300, 0.0, np.exp(0.12 * (study - 2.5)), 40).assign(centre=study)
        return cls(controls, cohort(90, -0.2, ratio, 24))

    def rescaled(self, factor):
        tables = (x.assign(time=x["time"] * factor, late=x["late"] * factor) for x in self[:2])
        return Cohorts(*tables, self.scale * factor)

    def shuffled(self, seed):
        tables = (x.sample(frac=1, random_state=seed).reset_index(drop=True) for x in self[:2])
        return Cohorts(*tables, self.scale)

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


def published_estimates(cohorts):
    fit = cohorts.fit()
    return oj.published(F.weibull, fit.params, fit.cov, cov_scale="natural", n=300)


def published_curve(cohorts):
    times, limits = np.array([6, 12, 24, 36]) * cohorts.scale, {"lower": [59, 32, 8, 1.5]}
    return oj.published_curve(times, [65, 38, 12, 4], upper=[70, 44, 17, 8], steps=False, **limits)


def with_competing_event(cohorts):
    cause = cohorts.controls["k"]
    return oj.fit(F.weibull, cohorts.controls["time"], cause == 1, competing=cause == 2)


class Kind(NamedTuple):
    """A reference. `words` name it in a refusal, and `flags` make it on the command line."""

    make: Any
    words: str
    flags: str | None = None
    takes_data: bool = False
    has_competing_event: bool = False


FITTED = "controls.csv trial.csv --family weibull"
REFERENCES = {
    "known": Kind(lambda cohorts: F.weibull.at(shape=1.2, scale=12 * cohorts.scale), "known"),
    "fitted": Kind(Cohorts.fit, "fit", FITTED),
    "selected": Kind(
        lambda cohorts: oj.select(
            [F.exponential, F.weibull], *map(cohorts.controls.get, ("time", "event"))
        ),
        "fit",
        f"{FITTED} --family exponential",
    ),
    "saved and loaded": Kind(lambda cohorts: reloaded(cohorts.fit()), "saved"),
    "published estimates": Kind(published_estimates, "published"),
    "published median": Kind(
        lambda cohorts: oj.published_summary(median=9 * cohorts.scale, n=200), "published|milestone"
    ),
    "published median with a shape": Kind(
        lambda cohorts: oj.published_summary(median=9 * cohorts.scale, n=200, shape=1), "published"
    ),
    "published curve": Kind(published_curve, "published"),
    "Nelson-Aalen": Kind(
        lambda cohorts: oj.nelson_aalen(cohorts.controls["time"], cohorts.controls["event"]),
        "Nelson-?Aalen",
        "controls.csv trial.csv --nelson-aalen",
    ),
    "population": Kind(
        lambda cohorts: oj.population(cohorts.trial["known"]),
        "population|known",
        "trial.csv --population known",
    ),
    "with sampling weights": Kind(
        lambda cohorts: cohorts.fit(sampling_weights=cohorts.controls["a"]),
        "weights",
        f"{FITTED} --control-sampling-weights a",
    ),
    "with propensity weights": Kind(
        lambda cohorts: cohorts.fit(sampling_weights=cohorts.balance),
        "weights",
        f"{FITTED} --balance x --weighting propensity",
    ),
    "with studies": Kind(
        lambda cohorts: cohorts.fit(study=cohorts.controls["centre"]),
        "stud",
        f"{FITTED} --study centre",
    ),
    "with covariates": Kind(
        lambda cohorts: cohorts.fit(**cohorts.adjusted),
        "covariates",
        f"{FITTED} --covariates x",
        takes_data=True,
    ),
    "with studies and covariates": Kind(
        lambda cohorts: cohorts.fit(study=cohorts.controls["centre"], **cohorts.adjusted),
        "stud|covariates",
        f"{FITTED} --covariates x --study centre",
        takes_data=True,
    ),
    "with covariates and an offset": Kind(
        lambda cohorts: cohorts.fit(
            covariates={"ph": "x + offset(x**2/40)"}, data=cohorts.controls
        ),
        "covariates",
        f"{FITTED} --covariates x+offset(x**2/40)",
        takes_data=True,
    ),
    "with entry": Kind(
        lambda cohorts: cohorts.fit(entry=cohorts.controls["late"]),
        "entry",
        f"{FITTED} --control-entry late",
    ),
    "with strata": Kind(
        lambda cohorts: cohorts.fit(strata="ward", **cohorts.adjusted),
        "strat",
        f"{FITTED} --covariates x --strata ward",
        takes_data=True,
    ),
    "with a competing event": Kind(
        with_competing_event,
        "compet",
        f"{FITTED} --event k --event-value 1 --competing-value 2",
        has_competing_event=True,
    ),
    "your own": Kind(
        lambda cohorts: StratifiedCox(cohorts.controls, ["x"], "ward"),
        "stratified Cox|your own",
        takes_data=True,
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
    "`t_max`": Option(lambda cohorts: {"t_max": 15 * cohorts.scale}, "t.max"),
    "`null_ratio`": Option({"null_ratio": 0.85}, "null.ratio"),
    "`between_study_sd`": Option({"between_study_sd": 0.1}, "between.study"),
    "an SD of 0": Option({"between_study_sd": 0.0}, "between.study"),
    "sandwich": Option({"variance": "sandwich"}, "sandwich|variance"),
    "signed root": Option({"method": "signed_root"}, "signed.root|method"),
    "calibrated": Option({"method": "calibrated"}, "calibrated|method"),
    "restricted mean": Option(
        lambda cohorts: {"method": "rmst", "t_max": 15 * cohorts.scale}, "rmst|method"
    ),
    "survival at a time": Option(
        lambda cohorts: {"method": "survival", "t_max": 15 * cohorts.scale}, "survival|method"
    ),
    "your own method": Option({"method": early}, "early|method", "--method early.py"),
    "weight": Option({"weight": "fh(0,1)"}, "weight"),
    "window": Option(lambda cohorts: {"weight": f"delayed({5 * cohorts.scale!r})"}, "weight"),
    "max-combo": Option({"weight": ["fh(1,0)", "fh(0,1)"]}, "weight|max-combo"),
    "bootstrap": Option({"method": "bootstrap", **RESAMPLED}, "bootstrap|method|resamples"),
    "parametric bootstrap": Option(
        {"method": "parametric_bootstrap", **RESAMPLED}, "bootstrap|method|resamples"
    ),
    "trial's entry": Option(
        lambda cohorts: {"entry": cohorts.trial["late"]}, "entry", "--trial-entry late"
    ),
    "trial's weights": Option(
        lambda cohorts: {"sampling_weights": cohorts.trial["a"]},
        "weight",
        "--trial-sampling-weights a",
    ),
    "Gray": Option({"method": "gray"}, "gray|Gray|method"),
    "incidence": Option(
        lambda cohorts: {"method": "incidence", "t_max": 15 * cohorts.scale}, "incidence|method"
    ),
}
# Every reference without a competing event refuses these, so the manual says that once.
NEED_COMPETING = ("Gray", "incidence")


@functools.cache
def usual_reference(kind):
    return REFERENCES[kind].make(COHORTS)


class Cell:
    """One reference and one option, with the trial. `further` are the trial's other columns."""

    def __init__(self, kind, option, cohorts=COHORTS, reference=None):
        self.kind, self.option, self.cohorts = kind, option, cohorts
        self.reference = reference or usual_reference(kind)
        arguments = OPTIONS[option].arguments
        self.options = arguments(cohorts) if callable(arguments) else dict(arguments)
        self.trial = cohorts.trial["time"].to_numpy(), cohorts.trial["event"].to_numpy()
        self.data = {"data": cohorts.trial} if REFERENCES[kind].takes_data else {}
        self.further = dict(self.data)
        if REFERENCES[kind].has_competing_event:
            cause = cohorts.trial["k"].to_numpy()
            self.trial, self.further["competing"] = (self.trial[0], cause == 1), cause == 2
        self.curve = getattr(self.reference, "best", self.reference)

    def test(self, reference=None, **changes):
        options = self.further | self.options | changes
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
