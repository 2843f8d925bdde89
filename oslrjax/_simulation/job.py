"""One scenario with its analysis, and the running of any range of its replicates."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._arrays import in_float64, to_numpy
from .._checks import check_count
from .._errors import ConvergenceError, InputError
from .._family.curve import guarded_curve
from .._family.family import Family
from .._family.model import Rows
from .._fitting.batch import AUDITED, BatchFitter, fit_or_none
from .._fitting.data import take
from .._fitting.result import Fit
from .._fitting.selection import Selection, check_candidates
from .._inference.batch import Analyser, Statistic, needs_fit
from .._inference.bootstrap import bootstrap_pvalues, resampled_statistics
from .._inference.procedure import BOOTSTRAPS, PAPER, Procedure, as_procedure
from .._inference.statistic import Tested
from .._inference.weight import Custom
from .drawing import control_arm, draw_batch, scenario_key, trial_arm
from .randomness import splitmix
from .scenario import Scenario
from .tally import Tally

_PILOT_SIZE = 4096

Labelled = tuple[tuple[str, Statistic], ...]


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    # Several are chosen between by AIC in each run. Empty if no controls are drawn.
    families: tuple[Family, ...]
    procedures: Labelled
    seed: int

    @property
    def patients(self) -> int:
        return self.scenario.n_trial + (self.scenario.n_control or 0)

    @property
    def cost(self) -> int:
        """Roughly, the memory for each patient relative to the paper's tests on a Weibull fit."""
        size = max((len(family._model.kinds) for family in self.families), default=1)
        weighted = any(getattr(chosen, "weights", ()) for _, chosen in self.procedures)
        return max(size**2 // 4, 16 if weighted else 1)

    @property
    def resamples(self) -> bool:
        return any(getattr(chosen, "resamples", None) for _, chosen in self.procedures)

    @property
    def family_label(self) -> str:
        names = [
            family.name + "".join(f" {k}={np.round(v, 6)}" for k, v in family.fixed.items())
            for family in self.families
        ]
        return f"aic({', '.join(names)})" if len(names) > 1 else "".join(names) or "none"


def make_job(scenario: Any, family: Any, procedures: Labelled, seed: Any) -> Job:
    if not isinstance(scenario, Scenario):
        raise InputError(f"Expected an oj.Scenario, not {type(scenario).__name__}.")
    drawn = scenario.n_control is not None
    if family is not None and not drawn:
        raise InputError(
            "family= is fitted to simulated controls, and this scenario has none. "
            "Give it n_control, or leave family= out."
        )
    if family is None and drawn:
        family = getattr(scenario.control, "_requested", None) or scenario.control.family
    listed = isinstance(family, list | tuple)
    families = check_candidates(family if listed else [family]) if drawn else ()
    for candidate in families:
        if not candidate.parameters:
            raise InputError(
                f"Every parameter of {candidate.name} is fixed: nothing can be fitted."
            )
    labelled = procedures or labelled_procedures([x for x in PAPER if drawn or x != "two_sample"])
    for label, chosen in labelled:
        if isinstance(chosen, Procedure):
            _check_possible(label, chosen, drawn, len(families))
    return Job(scenario, families, labelled, check_count("seed", seed, 0))


def labelled_procedures(procedures: Any) -> Labelled:
    """What `simulate` takes as `procedures`, checked; empty for None."""
    if procedures is None:
        return ()
    if isinstance(procedures, Mapping):
        pairs = list(procedures.items())
    else:
        several = isinstance(procedures, Iterable) and not isinstance(procedures, str)
        listed = list(procedures) if several else [procedures]
        pairs = [(getattr(item, "__name__", item), item) for item in listed]
    labels = [label for label, _ in pairs]
    if not pairs or not all(isinstance(x, str) for x in labels) or len(set(labels)) < len(labels):
        raise InputError(
            "procedures must be a list of distinct names or functions, or a dict from your own "
            "labels to names, functions or dicts of oslr_test's options."
        )
    return tuple(
        (label, Custom(item) if callable(item) else as_procedure(item)) for label, item in pairs
    )


def _check_possible(label: str, chosen: Procedure, drawn: bool, candidates: int) -> None:
    needs_controls = (
        chosen.reference in ("controls", "nelson_aalen")
        or chosen.method in ("calibrated", *BOOTSTRAPS)
        or chosen.variance == "sandwich"
    )
    if needs_controls and not drawn:
        raise InputError(f"{label} needs simulated controls. Give the scenario n_control.")
    if chosen.reselect and candidates < 2:
        raise InputError(f"{label} repeats a selection. Give family= a list of candidates.")


class Runner:
    """A job made ready for one batch size: its samplers built and its starts found."""

    @in_float64
    def __init__(self, job: Job, batch: int, sort_on_device: bool) -> None:
        scenario, self.notes = _guarded(job.scenario)
        self.job, self.batch = dataclasses.replace(job, scenario=scenario), batch
        self.key = scenario_key(scenario, job.seed)
        controls = [control_arm(scenario, scenario.n_control)] if scenario.n_control else []
        self.shapes, self.arms = zip(*controls, trial_arm(scenario), strict=True)
        statistics = tuple(_before_resampling(chosen) for _, chosen in job.procedures)
        fitters: tuple[BatchFitter, ...] = ()
        if job.families and any(map(needs_fit, statistics)):
            fitters = self._fitters()
            self.notes.update(note for fitter in fitters for note in fitter.notes)
            self.job = dataclasses.replace(self.job, families=tuple(f.family for f in fitters))
        self.analyse = Analyser(statistics, fitters, "aic", scenario.control, sort_on_device)

    def _fitters(self) -> tuple[BatchFitter, ...]:
        shape, arm = control_arm(self.job.scenario, _PILOT_SIZE)
        (drawn,) = draw_batch((shape,), (arm,), np.uint64(0), np.zeros(1, np.uint64))
        pilot = take(to_numpy(drawn), 0)

        @functools.cache
        def audit() -> Rows:
            # The same replicates whatever the batch size, which must not change the result.
            return self.draw(0, max(self.batch, AUDITED))[0]

        return tuple(
            BatchFitter.from_pilot(family, fit_or_none(family, pilot, guard=True), audit)
            for family in self.job.families
        )

    def draw(self, first: int, count: int) -> tuple[Any, Rows]:
        indices = np.arange(first, first + count, dtype=np.uint64)
        *controls, trials = draw_batch(self.shapes, self.arms, self.key, indices)
        return (controls[0] if controls else None), trials

    @in_float64
    def run(self, first: int, last: int, keep: bool) -> Tally:
        """Replicates `first` up to but not including `last`."""
        batches = []
        for start in range(first, last, self.batch):
            controls, trials = self.draw(start, self.batch)
            tested, chosen = self.analyse(controls, trials, min(self.batch, last - start))
            for index, (_, procedure) in enumerate(self.job.procedures):
                if isinstance(procedure, Procedure) and procedure.method in BOOTSTRAPS:
                    cohorts = to_numpy((controls, trials))
                    tested[index] = self._resample(procedure, tested[index], cohorts, start)
            batches.append((tested, chosen))
        tested, chosen = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
        tally = Tally.of(tested, chosen, max(1, len(self.job.families)), keep)
        return dataclasses.replace(tally, notes=frozenset(self.notes))

    def _resample(
        self, procedure: Procedure, tested: Tested, cohorts: tuple[Rows, Rows], first: int
    ) -> Tested:
        """Each replicate's own bootstrap, which is a batch of its own."""
        pvalues = np.full((len(tested.statistic), 3), np.nan)
        for index in np.flatnonzero(np.isfinite(tested.statistic)):
            control, trial = (take(rows, index) for rows in cohorts)
            seed = int(splitmix(~self.key, np.uint64(first + index)))
            try:
                drawn = resampled_statistics(procedure, self._select(control), trial, seed, False)
            except InputError:
                continue
            pvalues[index] = bootstrap_pvalues(tested.statistic[index], drawn)
        return Tested(tested.statistic, pvalues)

    def _select(self, control: Rows) -> Selection:
        fits: list[Fit | None] = [fit_or_none(family, control) for family in self.job.families]
        ranked = sorted((fit for fit in fits if fit and fit.converged), key=lambda fit: fit.aic)
        if not ranked:
            raise ConvergenceError("No candidate could be fitted.")
        return Selection(tuple(ranked), {}, "aic", self.job.families)


def _guarded(scenario: Scenario) -> tuple[Scenario, set[str]]:
    """The scenario with the plain twin of any true curve whose kernels are wrong."""
    horizon = max(scenario._control_censoring._horizon, scenario._trial_censoring._horizon)
    notes: set[str] = set()
    for role in ("control", "trial"):
        if (curve := getattr(scenario, role)) is not None:
            curve, found = guarded_curve(curve, horizon * np.linspace(0.02, 1, 45) ** 2)
            scenario = dataclasses.replace(scenario, **{role: curve}) if found else scenario
            notes.update(found)
    return scenario, notes


def _before_resampling(chosen: Statistic) -> Statistic:
    return chosen.resampled if isinstance(chosen, Procedure) else chosen
