"""One scenario with its analysis, and the running of any range of its replicates."""

import copy
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from .._catalogue import MULTIPLE, make_proportional_family
from .._data import Cohort
from .._fitting import (
    BatchFitter,
    Fit,
    Selection,
    check_candidates,
    check_targets,
    fit_or_none,
    get_fitter,
    map_families,
    take,
    validation_size,
)
from .._inference import (
    ON_DEVICE,
    ON_HOST,
    PAPER,
    WITH_TIES,
    Analyser,
    Custom,
    HazardRatio,
    Method,
    Spec,
    Statistic,
    Test,
    UserMethod,
    adapt_to_reference,
    analyse,
    build_procedure,
    memory_cost,
    needs_fit,
    resampled_pvalues,
    specs_of,
)
from .._models import Family, Layout, ParametricReference, in_basis, reference_of
from .._protocol import VarianceComponent
from .._references import PublishedCurve
from .._runtime import in_float64, to_numpy
from .._util import ConvergenceError, InputError, check_count
from .drawing import Draws, room_for
from .estimands import Asked, targets_of
from .generator import Generated, GeneratedDraws, generated
from .patients import require_full_rank_of
from .performance import Performance
from .randomness import splitmix
from .rejections import Rejections
from .scenario import Scenario

# About as many simulated patients take as long as compiling for one more pair of sizes.
_ROWS_IN_A_COMPILATION = 2e7
_PILOT_SIZE, _FIRST_PACE = 4096, 16

Labelled = tuple[tuple[str, Test], ...]


@dataclass(frozen=True)
class Job:
    scenario: Scenario | Generated
    # Several are chosen between by AIC in each run. Empty if no controls are drawn.
    families: tuple[Family, ...]
    procedures: Labelled
    seed: int
    # Whether cohorts are drawn into arrays of a few standard sizes, which share compiled code.
    padded: bool = False
    # What the tests assume of every reference, as those of a design do.
    errors: tuple[VarianceComponent, ...] = ()
    # Whether what the scenario deserves has been said already.
    quiet: bool = False
    # Unless it is None, the procedures' hazard ratios are measured too.
    estimands: tuple[Asked, ...] | None = None

    @property
    def patients(self) -> int:
        sizes = (self.scenario.n_trial, self.scenario.n_control or 0)
        return sum(map(room_for, sizes)) if self.padded else sum(sizes)

    def is_short(self, runs: int) -> bool:
        return runs * self.patients * self.cost < _ROWS_IN_A_COMPILATION

    def sharing_code(self) -> "Job":
        """For one of many sizes. A user's function and a bootstrap need the cohorts as they are."""
        plain = all(isinstance(x, Spec) and not x.resamples for _, x in self.procedures)
        return dataclasses.replace(self, padded=plain and isinstance(self.scenario, Scenario))

    def draws(self) -> Draws | GeneratedDraws:
        if isinstance(self.scenario, Generated):
            return GeneratedDraws(self.scenario, self.seed)
        return Draws(self.scenario, self.seed, self.padded)

    @property
    def cost(self) -> int:
        size = max((len(family._model.domains) for family in self.families), default=1)
        size += sum(len(design.names) for design in self.designs.values())
        return memory_cost(size, (chosen for _, chosen in self.procedures), bool(self.designs))

    @property
    def n_studies(self) -> int | None:
        return getattr(self.scenario, "n_studies", None)

    @property
    def designs(self) -> Mapping[str, Any]:
        """The covariates of the true curve, which each fit has too."""
        patients = getattr(self.scenario, "data", None)
        return patients.designs if patients else {}

    def with_options(self, change: Callable[[Spec], Mapping[str, Any]]) -> "Job":
        procedures = tuple(
            (label, x.replace(**change(x)) if isinstance(x, Spec) else x)
            for label, x in self.procedures
        )
        return dataclasses.replace(self, procedures=procedures)

    @property
    def resamples(self) -> bool:
        return any(getattr(chosen, "resamples", None) for _, chosen in self.procedures)

    @property
    def family_label(self) -> str:
        names = [
            family.name
            + "".join(
                f" {k}={np.round(v, 6)}" for k, v in family.fixed.items() if family.name != MULTIPLE
            )
            for family in self.families
        ]
        return f"aic({', '.join(names)})" if len(names) > 1 else "".join(names) or "none"


def make_job(
    scenario: Any,
    family: Any,
    procedures: Labelled,
    seed: Any,
    estimands: tuple[Asked, ...] | None = None,
) -> Job:
    if not isinstance(scenario, Scenario):
        if not callable(scenario) or isinstance(scenario, Family):
            raise InputError(
                f"Expected an oj.Scenario or a generator, not {type(scenario).__name__}."
            )
        if family is None:
            raise InputError("A generator has no true family to fit by default. Give family=.")
        scenario = generated(scenario)
    drawn = scenario.n_control is not None
    if family is not None and not drawn:
        raise InputError(
            "family= is fitted to simulated controls, and this scenario has none. "
            "Give it n_control, or leave family= out."
        )
    if family is None and drawn:
        truth = reference_of(scenario.control)
        family = getattr(truth, "requested", None) or scenario.control.family
        family = make_proportional_family(family) if isinstance(truth, PublishedCurve) else family
    listed = isinstance(family, list | tuple)
    families = check_candidates(family if listed else [family]) if drawn else ()
    for candidate in families:
        if not candidate.parameters:
            raise InputError(
                f"Every parameter of {candidate.name} is fixed: nothing can be fitted."
            )
    known = isinstance(scenario, Scenario)
    usual = [x for x in PAPER if (drawn or x != "two_sample") and (known or "true" not in x)]
    if estimands and not drawn:
        raise InputError(
            "An estimand is estimated from simulated controls. Give the scenario n_control, or "
            "pass estimands={} for the hazard ratios alone."
        )
    procedures, seed = procedures or labelled_procedures(usual), check_count("seed", seed, 0)
    job = Job(scenario, families, procedures, seed, estimands=estimands)
    if not drawn:
        job = job.with_options(lambda spec: {"method": _without_controls(spec, scenario)})
    for label, chosen in job.procedures:
        if isinstance(chosen, Spec):
            if chosen.reference == "true" and not known:
                raise InputError(f"{label} needs the true curve, which a generator does not give.")
            _check_possible(label, chosen, job)
    for candidate in families:
        check_targets(candidate, job.designs)
    return job


def _without_controls(spec: Spec, scenario: Scenario) -> Method:
    """The method with which a real trial would be tested against the scenario's own curve."""
    if spec.reference == "fit":
        spec = adapt_to_reference(spec, reference_of(scenario.control))
    return spec.method.without_refitting()


def estimates_variation(spec: Spec) -> bool:
    """Whether it allows for whatever variation between studies a fit has."""
    return spec.between_study_sd is None and spec.correct and spec.reference == "fit"


def labelled_procedures(procedures: Any, methods: Iterable[UserMethod] = ()) -> Labelled:
    """What `simulate` takes as `procedures`, checked; empty for None. It may name `methods`."""
    named = {method.__name__: method for method in methods}

    def test(item: Any) -> Test:
        if isinstance(item, Mapping) and isinstance(name := item.get("method"), str):
            item = {**item, "method": named.get(name, name)}
        item = named.get(item, item) if isinstance(item, str) else item
        is_statistic = callable(item) and not isinstance(item, UserMethod)
        return Custom(item) if is_statistic else build_procedure(item)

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
    return tuple((label, test(item)) for label, item in pairs)


def _check_possible(label: str, chosen: Spec, job: Job) -> None:
    needs_controls = (
        chosen.reference in ("controls", "nelson_aalen")
        or chosen.method.refits
        or chosen.variance == "sandwich"
    )
    if needs_controls and not job.families:
        raise InputError(f"{label} needs simulated controls. Give the scenario n_control.")
    if chosen.method.uses_controls and not job.families:
        rows = reference_of(job.scenario.control).controls  # type: ignore[union-attr]
        if (
            rows is None
            or rows.upper is not None
            or (rows.weight is not None and rows.sampling is None)
        ):
            raise InputError(
                f"{label} needs a row with an exact time for each control. Give the scenario "
                "n_control, or a fresh fit to such rows as its control."
            )
    if chosen.method.uses_milestone and job.families:
        raise InputError(f"{label} is for a published figure. Leave out the scenario's n_control.")
    if chosen.reselect and len(job.families) < 2:
        raise InputError(f"{label} repeats a selection. Give family= a list of candidates.")
    if job.n_studies and chosen.resamples and estimates_variation(chosen):
        raise InputError("A simulated bootstrap does not estimate a between_study_sd. Give it one.")


class Runner:
    """A job made ready for one batch size: its samplers built and its starts found."""

    @in_float64
    def __init__(self, job: Job, batch: int, accelerated: bool) -> None:
        self.job, self.batch, self.draws = job, batch, job.draws()
        self.notes = set(self.draws.notes)
        statistics = tuple(_before_resampling(chosen) for _, chosen in job.procedures)
        fitters: tuple[BatchFitter, ...] = ()
        if job.families and (
            job.estimands or any(needs_fit(x, bool(job.n_studies)) for x in statistics)
        ):
            fitters = self._fitters(accelerated)
            self.notes.update(note for fitter in fitters for note in fitter.notes)
            self.job = dataclasses.replace(self.job, families=tuple(f.family for f in fitters))
        ranking = WITH_TIES if self.draws.may_tie else ON_DEVICE if accelerated else ON_HOST
        errors = job.errors, job.n_studies
        curves = self.draws.truth, list(map(_shape_of_fits, fitters))
        self.targets = targets_of(job.estimands, job.procedures, job.scenario, *curves)
        self.notes.update(self.targets.notes)
        statistics += tuple(map(_before_resampling, self.targets.tests))
        truth = self.draws.truth
        checked = any(spec.method.checks_model for spec in specs_of(statistics))
        if truth and checked and not job.families:
            truth = truth.with_life_table(truth.controls)
        if truth and truth.model.summed in (fitter.model for fitter in fitters):
            truth = truth.replace(model=truth.model.summed)
        self.analyse = Analyser(statistics, fitters, "aic", truth, ranking, *errors)
        self.slow_because = [*filter(None, (fitter.slow_because for fitter in fitters))]
        self.slow_because += ["each run has a bootstrap of its own"] * job.resamples
        # Where runs are slow, only as many of a batch are used as take about a second, or four
        # times what any batch costs. The results are the same.
        self._pace, self._least = min(_FIRST_PACE, batch) if self.slow_because else batch, math.inf
        self._check_methods()

    def _check_methods(self) -> None:
        """A user's method gets the check of its derivatives that a real analysis makes."""
        for _, spec in self.job.procedures:
            if isinstance(spec, Spec) and isinstance(own := spec.method, UserMethod):
                curve = self.draws.truth
                corrects = spec.correct and spec.reference == "fit"
                if curve and corrects and own.contribution.may_jump:
                    own.check_smooth(curve, in_basis(self.draws.pilot(256), curve.basis))

    def _fitters(self, accelerated: bool) -> tuple[BatchFitter, ...]:
        pilot, designs = self.draws.pilot(_PILOT_SIZE), self.job.designs
        patients = self.job.scenario.n_control or 1
        if pilot.covariates is not None:
            require_full_rank_of(designs, pilot.covariates)

        @functools.cache
        @in_float64
        def audit() -> Cohort:
            # The same cohorts whatever the batch size, which must not change the result. For a
            # scenario they are also the same whatever the seed and the trial.
            draws = copy.copy(self.draws)
            draws.key = draws.key if isinstance(draws, GeneratedDraws) else np.uint64(1)
            controls = draws(
                np.arange(max(self.batch, validation_size(patients)), dtype=np.uint64)
            )[0]
            assert controls is not None
            return controls

        def prepared(family: Family) -> BatchFitter:
            return get_fitter(family, pilot, (self.batch, patients), audit, accelerated, designs)

        return tuple(map_families(prepared, self.job.families))

    def draw(self, first: int, count: int, checked: int = 0) -> tuple[Any, Cohort]:
        return self.draws(np.arange(first, first + count, dtype=np.uint64), checked)

    @in_float64
    def run(
        self, first: int, last: int, keep: bool, seconds: float = math.inf, checked: bool = True
    ) -> Rejections:
        """Replicates `first` up to but not including `last`, or as many as take about this long."""
        batches: list[tuple[list[Any], np.ndarray]] = []
        asked = [*(chosen for _, chosen in self.job.procedures), *self.targets.tests]
        start, began = first, time.monotonic()
        while start < last and (not batches or time.monotonic() < began + seconds):
            count, before = min(self._pace, last - start), time.monotonic()
            controls, trials = self.draw(start, self.batch, count * checked)
            entries: Any = None, None
            if any(isinstance(own, Custom) for own in asked):
                entries = self.draws.entries(np.arange(start, start + self.batch, dtype=np.uint64))
            tested, chosen = self.analyse(controls, trials, count, entries)
            for index, (test, own) in enumerate(zip(asked, tested, strict=True)):
                if isinstance(spec := getattr(test, "spec", test), Spec) and spec.resamples:
                    cohorts = to_numpy((controls, trials))
                    drawn = self._resample(spec, getattr(own, "tested", own), cohorts, start)
                    tested[index] = drawn if spec is test else own._replace(tested=drawn)
            batches.append((tested, chosen))
            start += count
            if count > 1 and self.slow_because:
                self._least = min(self._least, taken := max(time.monotonic() - before, 1e-6))
                in_time = count * max(1, 4 * self._least) / taken
                self._pace = int(min(max(in_time, _FIRST_PACE), 16 * self._pace, self.batch))
        tested, chosen = jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
        tested, measured = tested[: (n := len(self.job.procedures))], tested[n:]
        rejections = Rejections.of(tested, chosen, max(1, len(self.job.families)), keep)
        performance = Performance.of(*self.targets[:2], measured, keep) if measured else None
        return dataclasses.replace(rejections, notes=frozenset(self.notes), performance=performance)

    def _resample(
        self, procedure: Spec, tested: Statistic, cohorts: tuple[Cohort, Cohort], first: int
    ) -> Statistic:
        """Each replicate's own bootstrap, which is a batch of its own."""
        pvalues = np.full((len(tested.z), 3), np.nan)
        for index in np.flatnonzero(np.isfinite(tested.z)):
            control, trial = (take(rows, index) for rows in cohorts)
            seed = int(splitmix(~self.draws.key, np.uint64(first + index)))
            try:
                spec, selection = procedure.replace(seed=seed), self._select(control)
                curve = reference_of(selection).with_components(*self.job.errors)
                own = analyse(spec, curve, in_basis(trial, curve.basis))
                resampler = spec.method.resampler(own, selection, trial, False)
                drawn = resampler(math.log(spec.null_ratio))
            except InputError:
                continue
            pvalues[index] = resampled_pvalues(tested.z[index], drawn)
        return Statistic(tested.z, pvalues)

    def _select(self, control: Cohort) -> Selection:
        fits: list[Fit | None] = [
            fit_or_none(family, control, False, self.job.designs) for family in self.job.families
        ]
        ranked = sorted((fit for fit in fits if fit and fit.converged), key=lambda fit: fit.aic)
        if not ranked:
            raise ConvergenceError("No candidate could be fitted.")
        return Selection(tuple(ranked), {}, "aic", self.job.families)


def _shape_of_fits(fitter: BatchFitter) -> tuple[ParametricReference, Layout]:
    model = fitter.model
    vectors = np.zeros(len(model.domains)), np.ones(sum(p.size for p in model.held))
    return ParametricReference.known(model, *vectors), Layout.of(fitter.designs, fitter.basis)


def _before_resampling(chosen: Any) -> Any:
    if isinstance(chosen, HazardRatio):
        return HazardRatio(_before_resampling(chosen.spec))
    return chosen.method.before_resampling(chosen) if isinstance(chosen, Spec) else chosen
