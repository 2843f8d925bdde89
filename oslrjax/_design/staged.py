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
from .._family.curve import Curve, reference_of
from .._family.family import Family, check_family
from .._fitting.loading import read_saved
from .._fitting.saving import save
from .._fitting.selection import Selection, best_of
from .._inference.options import procedure
from .._inference.oslr import Request, tested, trial_rows
from .._runtime.arrays import in_float64
from .._simulation.scenario import Scenario
from . import storage
from .boundaries import null_correlation
from .look import Look
from .looks import both_looks, simulate_looks
from .plan import Plan
from .search import NORMAL_EVENTS, Rules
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
        save(in_float64(storage.design_as_stored)(self), path)

    @property
    def _rules(self) -> Rules:
        bounds = self.nominal_alpha, self.efficacy_bound, self.futility_bound, self.binding
        return Rules(*bounds, self.final_bound if self.bounds_simulated else None)

    def _tested(
        self, reference: Any, time: ArrayLike, event: ArrayLike, data: Any
    ) -> dict[str, Any]:
        curve, effect = best_of(reference), self._plan.scenario._study_effect
        own = reference_of(curve)
        if effect and self._plan.scenario.between_study_sd is None and not own.origin.studies:
            raise InputError(
                "This design allows for the variation between the controls' studies, but the fit "
                "given has none. Pass the fit with study=."
            )
        if self.basis != "known" and not own.covariance.any():
            raise InputError(
                "This design allows for an estimated reference, but the curve given has no "
                "covariance. Pass the fit to the controls."
            )
        planned = self._plan.scenario
        chosen = procedure(
            w=self.w,
            null_ratio=self.null_ratio,
            between_study_sd=planned.between_study_sd,
            t_max=planned.max_follow_up if own.is_printed else None,
        )
        request = Request(curve, trial_rows(curve, time, event, None, data), chosen, "less", 0)
        test = tested(request, alone=False)
        copied = {name: getattr(test, name) for name in ("statistic", "observed", "expected", "n")}
        return copied | {"notes": test.notes, "_test": test, "_design": self}

    @in_float64
    def interim(
        self, reference: Curve | Selection, time: ArrayLike, event: ArrayLike, *, data: Any = None
    ) -> Look:
        """Analyse the patients enrolled so far, with their follow-up at the interim."""
        tested = self._tested(reference, time, event, data)
        share = tested["expected"] * self.null_ratio / min(self.interim_events, NORMAL_EVENTS)
        if share < 0.5 or (
            self.bounds_simulated and share > 2 and self.interim_events < NORMAL_EVENTS
        ):
            caveat = (
                f"The reference expects {tested['expected']:.1f} events so far, for "
                f"{self.interim_events:.1f} planned, so the bounds may not keep the level."
            )
            warn(caveat)
            tested["notes"] += (caveat,)
        decision = "futility" if tested["statistic"] >= self.futility_bound else "continue"
        return Look(
            stage="interim",
            decision="efficacy" if tested["statistic"] <= self.efficacy_bound else decision,
            efficacy_bound=self.efficacy_bound,
            futility_bound=self.futility_bound,
            correlation=math.nan,
            **tested,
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
    ) -> Look:
        """Analyse all patients. `interim` is the result of `interim` on the data as they were."""
        if not isinstance(interim, Look) or (interim.stage, interim._design._rules) != (
            "interim",
            self._rules,
        ):
            raise InputError("interim must be the result of this design's interim(...).")
        if interim.decision == "efficacy" or (interim.decision == "futility" and self.binding):
            raise InputError(
                f"The trial stopped for {interim.decision} at the interim, and that decision "
                "stands. A final test would not keep the level."
            )
        tested = self._tested(reference, time, event, data)
        _check_continuation(interim, tested)
        late = tested["_test"]._analysis
        early: Any = interim._test._analysis.comparison
        correlation = null_correlation(*both_looks(early, late.comparison, late.procedure)[2:])
        bound = self._rules.final(correlation)
        return Look(
            stage="final",
            decision="efficacy" if tested["statistic"] <= bound else "no efficacy",
            efficacy_bound=np.float64(bound),
            futility_bound=math.nan,
            correlation=correlation,
            _interim=interim,
            **tested,
        )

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
            scenario, family, [self.interim_time], self._plan.procedure, runs, seed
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


def _check_continuation(interim: Look, tested: dict[str, Any]) -> None:
    early, late = (reference_of(own._request.reference) for own in (interim._test, tested["_test"]))
    pairs = [(getattr(early, x), getattr(late, x)) for x in ("theta", "constants", "covariance")]
    same = early.model.declaration.name == late.model.declaration.name and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-6, atol=1e-12) for a, b in pairs
    )
    if not same:
        raise InputError("Both looks need one reference. Pass the fit used at the interim.")
    if any(tested[name] < getattr(interim, name) for name in ("n", "expected")):
        raise InputError(
            "The final data have fewer patients or less follow-up than the interim's. Pass every "
            "patient, those of the first stage included, with their whole follow-up."
        )
