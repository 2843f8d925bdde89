"""The controls' Nelson-Aalen curve as a reference, whose parameters are its steps."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
from numpy.typing import ArrayLike

from .._data import Cohort, at_risk, for_variance, sample_of, weight_from, weighted
from .._models import Expectation, Origin, Reference, Sampling, reference_of
from .._protocol import Scope, Source, Uncertain
from .._runtime import Array, namespace
from .._util import Displayed, InputError, Table, warn


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["rows", "errors", "scope"],
    meta_fields=[],
    drop_fields=["origin"],
)
@dataclass(frozen=True, eq=False)
class Steps(Uncertain):
    """It has a step for each control row, whose error is independent of the others'."""

    rows: Cohort
    origin: Origin = Origin()
    errors: tuple[Source, ...] = ()
    scope: Scope = Scope()

    is_known = False

    @property
    def _rises(self) -> Array:
        exposed = at_risk(self.rows, self.rows.time)
        return namespace(exposed).where(self.rows.event & (exposed > 0), 1 / exposed, 0.0)

    def expectation(self, rows: Cohort) -> Expectation:
        """E = Σ Y_trial dN/Y, in O(n log n)."""
        time, steps = self.rows.time, weighted(self._rises, self.rows)
        exposed = squared = at_risk(rows, time)
        if rows.sampling is not None:
            ones = namespace(time).ones_like(rows.times.value)
            squared = at_risk(rows.replace(weight=for_variance(ones, rows)), time)
        midway = steps.sum() - weight_from(time, time, steps) + steps / 2
        return Expectation(exposed @ steps, squared @ steps, exposed, squared * steps @ midway)

    def variance_of(self, gradient: Array, size: Array | float) -> Array:
        return gradient * for_variance(self._rises**2, self.rows) @ gradient.T


@dataclass(frozen=True, repr=False, eq=False)
class NelsonAalen(Displayed):
    """The controls' Nelson-Aalen curve as a reference for `oslr_test`."""

    _steps: Steps

    @property
    def unit(self) -> str | None:
        """The unit of time, such as "months", if it was stated."""
        return self._steps.scope.time_metadata.unit

    def _table(self) -> Table:
        events = self._steps.rows.event
        return Table(
            "Nelson-Aalen reference", (), [("patients", len(events)), ("events", events.sum())]
        )


def nelson_aalen(
    time: ArrayLike,
    event: ArrayLike,
    *,
    entry: ArrayLike | None = None,
    sampling_weights: Any = None,
    unit: str | None = None,
) -> NelsonAalen:
    """A non-parametric reference, with the correction of Danzer et al. (2022).

    The arguments are those of `oj.fit`. Sampling weights are taken as fixed.

    >>> reference = oj.nelson_aalen([1, 2, 3, 4], [1, 1, 1, 0])
    >>> print(oj.oslr_test(reference, [2, 4], [1, 0]).expected.round(3))
    1.667
    """
    sample = sample_of("", time, event, entry=entry, sampling_weights=sampling_weights, unit=unit)
    rows = sample.rows
    if not weighted(rows.event, rows).any():
        raise InputError("The controls have no event, so no curve. Check that 1 marks an event.")
    for note in sample.caveats("controls"):
        warn(note)
    weighting = None if rows.sampling is None else Sampling(len(rows.event), sample.derivation)
    scope = Scope.of(rows, rows.time, sample.time_metadata)
    return NelsonAalen(Steps(rows, Origin(rows, weighting=weighting), scope=scope))


def any_reference(given: Any) -> Reference | Steps:
    """The plain value behind whatever a trial can be compared with."""
    return given._steps if isinstance(given, NelsonAalen) else reference_of(given)
