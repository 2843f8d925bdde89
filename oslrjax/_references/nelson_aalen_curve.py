"""The controls' Nelson-Aalen curve as a reference (Danzer et al. 2022).

Its parameters are its steps: dN / Y at each control's event, with Y the number at risk. Their
errors are uncorrelated, each with the variance dN / Y² (Aalen 1978).
"""

import functools
from dataclasses import dataclass

import jax
from numpy.typing import ArrayLike

from .._data import (
    Balance,
    Cohort,
    apply_variance_weights,
    apply_weights,
    at_risk,
    make_cohort,
    note_cohort_weights,
    sum_weights_from,
)
from .._protocol import Capability, Expectation, Reference, Scope, VarianceComponent
from .._runtime import Array, namespace
from .._util import Displayed, InputError, Table, warn


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["controls", "variance_components", "scope"],
    meta_fields=[],
)
@dataclass(frozen=True, repr=False, eq=False)
class NelsonAalen(Reference, Displayed):
    """The controls' Nelson-Aalen curve, as `oj.nelson_aalen` gives it."""

    controls: Cohort
    variance_components: tuple[VarianceComponent, ...] = ()
    scope: Scope = Scope()

    name = "Nelson-Aalen"
    key = "nelson_aalen"
    correction_source = "Danzer et al. 2022"
    capabilities = Capability.CURVE | Capability.CONTROL_ROWS

    @property
    def title(self) -> str:
        return "the controls' Nelson-Aalen curve"

    @property
    def _inverse_at_risk(self) -> Array:
        """1 / Y for each control with an event, and 0 for the others."""
        exposed = at_risk(self.controls, self.controls.time)
        return namespace(exposed).where(self.controls.event & (exposed > 0), 1 / exposed, 0.0)

    @property
    def _steps(self) -> Array:
        return apply_weights(self._inverse_at_risk, self.controls)

    def cumulative_hazard(self, patients: Cohort) -> Array:
        later_steps = sum_weights_from(self.controls.time, patients.time, self._steps, "right")
        return self._steps.sum() - later_steps

    def gradient(self, patients: Cohort, weights: Array) -> Array:
        return sum_weights_from(patients.time, self.controls.time, weights)

    def delta_variance(self, gradients: Array) -> Array:
        return (
            gradients
            * apply_variance_weights(self._inverse_at_risk**2, self.controls)
            @ gradients.T
        )

    def expectation(self, trial: Cohort) -> Expectation:
        """E = Σ Y_trial dN / Y, summed over the steps, which spares a simulation a second sort."""
        time, steps = self.controls.time, self._steps
        exposed = exposed_for_variance = at_risk(trial, time)
        if trial.sampling is not None:
            squared_weights = apply_variance_weights(
                namespace(time).ones_like(trial.times.value), trial
            )
            exposed_for_variance = at_risk(trial.replace(weight=squared_weights), time)
        # Λ² / 2 = ∫ Λ dΛ, with Λ taken midway through each step.
        midway = steps.sum() - sum_weights_from(time, time, steps) + steps / 2
        return Expectation(
            events=exposed @ steps,
            variance=exposed_for_variance @ steps,
            gradient=exposed,
            half_squares=exposed_for_variance * steps @ midway,
        )

    def describe(self) -> list[str]:
        return ["The reference was the controls' Nelson-Aalen estimate of the cumulative hazard."]

    def _table(self) -> Table:
        event = self.controls.event
        rows = [("patients", len(event)), ("events", event.sum())]
        return Table("Nelson-Aalen reference", (), rows)


def nelson_aalen(
    time: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    sampling_weights: ArrayLike | Balance | None = None,
    unit: str | None = None,
) -> NelsonAalen:
    """A non-parametric reference, with the correction of Danzer et al. (2022).

    The arguments are those of `oj.fit`. Sampling weights are taken as fixed.

    >>> reference = oj.nelson_aalen([1, 2, 3, 4], [1, 1, 1, 0])
    >>> print(oj.oslr_test(reference, [2, 4], [1, 0]).expected.round(3))
    1.667
    """
    controls = make_cohort(time, event, entry=entry, sampling_weights=sampling_weights, unit=unit)
    if not apply_weights(controls.event, controls).any():
        raise InputError("The controls have no event, so no curve. Check that 1 marks an event.")
    for note in note_cohort_weights(controls, "controls"):
        warn(note)
    return NelsonAalen(controls, scope=Scope.of(controls))
