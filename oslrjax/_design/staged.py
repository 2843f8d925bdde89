"""A two-stage design, its analyses of real data and its check by simulation."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.atomic import PathLike
from .._base.checks import check_count
from .._base.display import Displayed, Table
from .._base.errors import InputError, warn
from .._base.units import factor_between
from .._family.curve import Curve, reference_of
from .._family.family import Family, check_family
from .._family.uncertainty import OURS
from .._fitting.saving import save
from .._fitting.selection import Selection, best_of
from .._inference.analysis import Analysis, run
from .._inference.oslr import trial_sample
from .._inference.requirements import Remarks, in_unit
from .._inference.result import analysis_of, result_of
from .._reference.loading import read_saved
from .._runtime.arrays import in_float64
from .._sample.sample import Sample
from .._simulation.scenario import Scenario
from . import storage
from .cuts import check_continuation
from .look import Conduct, Look, conduct_of
from .looks import both_looks, simulate_looks
from .plan import Plan
from .search import NORMAL_EVENTS, Rules, events_by
from .stagewise import Spending
from .wording import scenario_rows

if TYPE_CHECKING:
    import pandas as pd

_MAX_RUNS = 10**7


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TwoStageDesign(Displayed):
    """A one-sided trial with an interim look, from `oj.two_stage`. Negative Z favours the trial.

    Attributes:
        interim_time: Calendar time from the start of accrual, which goes on until then.
        n_interim, interim_events: Expected by then; the events are those without an effect.
        final_bound: As planned. `final` recomputes it from the correlation that the data show,
            unless `bounds_simulated`.
        bounds_simulated: Whether the bounds, the power and the mean size come from simulation.
        nominal_alpha: What the bounds would spend if Z were normal: `alpha`, or another
            figure where Z is skewed.
        expected_n, early_stop: The mean size and the chance of stopping, without an effect.
        n_single_stage: The size of the trial with no interim look.
        basis, scenario: As in `oj.Design`.
    """

    criterion: str
    n_trial: int
    accrual: float
    follow_up: float
    interim_time: float
    n_interim: float
    interim_events: float
    futility_bound: float
    efficacy_bound: float
    efficacy_alpha: float = 0.0
    final_bound: float
    bounds_simulated: bool = False
    binding: bool
    correlation: float
    alpha: float
    nominal_alpha: float
    w: float
    null_ratio: float = 1.0
    power: float
    basis: str
    expected_n: float
    early_stop: float
    early_stop_with_effect: float
    n_single_stage: int
    scenario: Scenario
    notes: tuple[str, ...]
    _plan: Plan

    @property
    def reference(self) -> Curve:
        """The curve that the design was planned with, to pass to `interim` and `final`."""
        return self._plan.scenario.control

    def save(self, path: PathLike) -> None:
        """Write the bounds and the reference as JSON, with no code. `oj.load_design` reads it."""
        save(in_float64(storage.design_as_stored)(self, self._plan.scenario), path)

    @property
    def _rules(self) -> Rules:
        bounds = self.nominal_alpha, self.efficacy_bound, self.futility_bound, self.binding
        return Rules(*bounds, self.final_bound if self.bounds_simulated else None)

    @property
    def unit(self) -> str | None:
        """The unit of time, if the reference or the scenario stated one."""
        return self.scenario.unit

    def _analysed(self, reference: Any, columns: tuple[Any, ...], unit: str | None) -> Analysis:
        curve, spec, said = best_of(reference), self._plan.spec, Remarks()
        own = reference_of(curve)
        if self._plan.setting.effect and spec.between_study_sd is None and not own.origin.studies:
            raise InputError(
                "This design allows for the variation between the controls' studies, but the fit "
                "given has none. Pass the fit with study=."
            )
        if self.basis != "known" and not own.covariance.any():
            raise InputError(
                "This design allows for an estimated reference, but the curve given has no "
                "covariance. Pass the fit to the controls."
            )
        if own.origin.background:
            raise InputError(
                "A design's looks take no population or background hazard. Pass the curve that "
                "it was planned with."
            )
        if factor_between(curve.unit, self.unit) != 1:
            raise InputError(
                f"The design is in {self.unit} but this reference in {curve.unit}. Fit the "
                "controls in the design's unit."
            )
        time, event, data = columns
        sample = trial_sample(curve, time, event, data=data, unit=unit)
        if self.unit and sample.stated.unit:
            # The design's own t_max is in no doubt.
            rows = in_unit(self.unit, sample, spec.replace(t_max=None), said)
            sample = Sample(rows, sample.stated._replace(unit=self.unit))
        source = "simulation" if self.bounds_simulated else "a normal approximation"
        said.applied["design"] = (
            f"The design had one interim look, with bounds set by {source}. The p-value, the "
            "median-unbiased hazard ratio and its interval follow the stage-wise ordering of "
            f"outcomes; their small-sample approximation is {OURS}."
        )
        return run(spec, curve, sample, alone=False, said=said)

    def _look(
        self, analysis: Analysis, caveats: list[str], interim: Look | None = None, **fields: Any
    ) -> Look:
        test, caveats_in_all = result_of(analysis.with_caveats(caveats))
        for caveat in caveats_in_all:
            warn(caveat)
        spending = Spending(self.alpha, self.efficacy_alpha)
        copied = {x: getattr(test, x) for x in ("statistic", "observed", "expected", "n", "notes")}
        conduct = Conduct(test, self._rules, spending, self._table(), interim)
        return Look(**copied, **fields, _conduct=conduct)

    @in_float64
    def interim(
        self,
        reference: Curve | Selection,
        time: ArrayLike,
        event: ArrayLike,
        *,
        data: Any = None,
        unit: str | None = None,
    ) -> Look:
        """Analyse the patients enrolled so far, with their follow-up at the interim."""
        analysis, caveats = self._analysed(reference, (time, event, data), unit), []
        z, expected = analysis.outcome.tested().z, analysis.outcome.counts.expected[0]
        share = expected * self.null_ratio / min(self.interim_events, NORMAL_EVENTS)
        if share < 0.5 or (
            self.bounds_simulated and share > 2 and self.interim_events < NORMAL_EVENTS
        ):
            caveats.append(
                f"The reference expects {expected:.1f} events so far, for "
                f"{self.interim_events:.1f} planned, so the bounds may not keep the level."
            )
        decision = "futility" if z >= self.futility_bound else "continue"
        return self._look(
            analysis,
            caveats,
            stage="interim",
            decision="efficacy" if z <= self.efficacy_bound else decision,
            efficacy_bound=self.efficacy_bound,
            futility_bound=self.futility_bound,
            correlation=math.nan,
        )

    @in_float64
    def final(
        self,
        reference: Curve | Selection,
        time: ArrayLike,
        event: ArrayLike,
        *,
        interim: Look,
        data: Any = None,
        unit: str | None = None,
    ) -> Look:
        """Analyse all patients. `interim` is the result of `interim` on the data as they were."""
        if not isinstance(interim, Look) or (interim.stage, conduct_of(interim).rules) != (
            "interim",
            self._rules,
        ):
            raise InputError("interim must be the result of this design's interim(...).")
        if interim.decision == "efficacy" or (interim.decision == "futility" and self.binding):
            raise InputError(
                f"The trial stopped for {interim.decision} at the interim, and that decision "
                "stands. A final test would not keep the level."
            )
        early = analysis_of(conduct_of(interim).test)
        late = self._analysed(reference, (time, event, data), unit)
        caveats = check_continuation(early, late) + self._shortfall(late)
        _, z, correlation = both_looks(early.outcome, late.outcome)
        bound = self._rules.final(correlation)
        return self._look(
            late,
            caveats,
            interim,
            stage="final",
            decision="efficacy" if z <= bound else "no efficacy",
            efficacy_bound=np.float64(bound),
            futility_bound=math.nan,
            correlation=correlation,
        )

    def _shortfall(self, final: Analysis) -> list[str]:
        """Bounds that were simulated, or moved for skewness, are those of the planned trial."""
        counts, n = final.outcome.counts_at(), len(final.trial.event)
        planned = events_by(self._plan, self.accrual + self.follow_up)
        # An effect moves O and E apart, and too little follow-up lowers both.
        share = max(counts.observed[0], counts.expected[0]) / planned
        least = (0.7, 0.85) if self.bounds_simulated else (0.5, 0.0)
        return [
            f"The trial ends with less information than planned: {n:,} of {self.n_trial:,} "
            f"patients, and {counts.expected[0]:.1f} of {planned:.1f} expected events. It has "
            "less power, and the final bound may not keep the level."
        ] * bool(share < least[0] or n < least[1] * self.n_trial)

    @in_float64
    def simulate(self, *, runs: int = 10_000, seed: int = 0, family: Any = None) -> "pd.DataFrame":
        """Run the design as `interim` and `final` would, without an effect and with it.

        Each run draws and fits new controls, unless the curve is known or, for the row with the
        effect, the design is conditional. Futility stops are always obeyed.
        """
        import pandas as pd

        runs = check_count("runs", runs, 1, _MAX_RUNS)
        family = None if family is None else check_family(family)
        plans = {"no effect": self._plan.null, "effect": self._plan}
        return pd.DataFrame(
            {"truth": truth} | self._simulated(plan.simulated(), family, runs, seed)
            for truth, plan in plans.items()
        )

    def _simulated(self, scenario: Scenario, family: Any, runs: int, seed: int) -> dict[str, Any]:
        (looks,) = simulate_looks(
            scenario, family, [self.interim_time], self._plan.spec, runs, seed
        )
        first, last, correlation, enrolled = looks.usable()
        failed = runs - len(first)
        if failed > runs / 100:
            warn(f"{failed:,} of {runs:,} runs failed. Rates over the others may be biased.")
        efficacy, futility = first <= self.efficacy_bound, first >= self.futility_bound
        rate = np.mean(efficacy | (~futility & (last <= self._rules.final(correlation))))
        return {
            "rate": rate,
            "mc_se": np.sqrt(rate * (1 - rate) / len(first)),
            "early_futility": futility.mean(),
            "early_efficacy": efficacy.mean(),
            "mean_n": np.where(efficacy | futility, enrolled, self.n_trial).mean(),
            "failed": failed,
        }

    def _table(self) -> Table:
        kind = "binding" if self.binding else "not binding"
        early = [("stop for efficacy", f"Z ≤ {self.efficacy_bound:.3f}")]
        rows = [
            *scenario_rows(self._plan),
            ("interim time", self.interim_time),
            ("by then", f"{self.n_interim:.1f} patients, {self.interim_events:.1f} events"),
            ("stop for futility", f"Z ≥ {self.futility_bound:.3f} ({kind})"),
            *early * math.isfinite(self.efficacy_bound),
            ("efficacy at the end", f"Z ≤ {self.final_bound:.3f}"),
            ("nominal level of the bounds", f"{self.nominal_alpha:.4f}"),
            ("correlation of the looks", f"{self.correlation:.3f}"),
            ("power", f"{self.power:.4f} ({self.basis})"),
            ("early stop, no effect", f"{self.early_stop:.3f}"),
            ("early stop, with the effect", f"{self.early_stop_with_effect:.3f}"),
            ("mean patients, no effect", f"{self.expected_n:.1f}"),
            ("patients in a single stage", self.n_single_stage),
        ]
        return Table(f"Two-stage design, {self.criterion}", (), rows, self.notes)


@in_float64
def load_design(path: PathLike, *, family: Family | None = None) -> TwoStageDesign:
    """Read a design that was saved. A family of your own is passed as `family`.

    >>> curve = oj.families.exponential.at(rate=0.7)
    >>> oj.two_stage(curve, hazard_ratio=0.7, accrual_rate=40, follow_up=1).save("design.json")
    >>> design = oj.load_design("design.json")
    >>> design.interim(design.reference, [0.5] * 40, [1] * 20 + [0] * 20).decision
    'futility'
    """

    def restore(stored: dict[str, Any]) -> TwoStageDesign:
        return TwoStageDesign(**storage.design_fields(stored, family))

    return read_saved(path, "design", storage.FORMAT, storage.VERSION, restore)


def plan_of(design: TwoStageDesign) -> Plan:
    return design._plan
