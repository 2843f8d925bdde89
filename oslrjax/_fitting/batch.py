"""Fitting one family to many cohorts at once, each to the maximum that `fit` would find."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from .._data import Cohort, Times
from .._models import (
    Basis,
    Family,
    FromData,
    Model,
    Parameter,
    ParametricReference,
    in_basis,
    list_effects,
)
from .._runtime import Array, CompiledKernel, compile_kernel, to_numpy
from .._util import DeclarationError, InputError, Note
from .batch_search import WIDE, Estimates, blank, search_from_hint, search_in_full, staged
from .cohorts import Cohorts, Layout
from .condensed import NODES, Nodes, between_times, condense, for_hazard, has_loops, is_costly
from .data import any_event, take
from .fit import fit_controls, fit_in_basis
from .kinks import Kinks
from .lanes import Batch
from .result import Fit
from .starts import start_count

# Even steps in log time, which bridge the gaps between a cohort's own times.
_GRID = 88


@compile_kernel(static=1)
def _from_data(place: FromData, cohorts: Cohort) -> dict[str, Array]:
    """Each cohort's own knots or cuts, and the starts that go with them."""
    return jax.vmap(lambda own: place(own.time, own.event, own.weight))(cohorts)


@compile_kernel()
def _event_counts(cohorts: Cohort) -> Array:
    events = any_event(cohorts)
    return 1.0 * (events if cohorts.weight is None else events * cohorts.weight).sum(axis=1)


@compile_kernel()
def fine_nodes(cohorts: Cohort) -> Nodes:
    return between_times(cohorts, _GRID)


def fit_or_none(
    family: Family,
    rows: Cohort,
    guard: bool = False,
    designs: Mapping[str, Any] | None = None,
    rebased: bool = False,
) -> Fit | None:
    """If the rows' covariates are `rebased` already, no other basis is chosen."""
    if not rows.event.any():
        return None
    try:
        # With a mask for times of 0, as a user's cohort has, it shares that compiled code.
        rows = rows.replace(times=Times.of(rows.time))
        controls = rows.with_metadata(formulas=designs or {})
        if rebased:
            return fit_in_basis(family, controls, None, guard=guard, explain=False)
        return fit_controls(family, controls, guard=guard, explain=False)
    except DeclarationError:
        raise
    except InputError:
        return None


def condenser(cohorts: Cohort) -> Callable[[], Nodes]:
    """Condenses on demand, once for all the families that are fitted."""
    return functools.cache(lambda: condense(cohorts))


def _layout(model: Model, size: int, rows: int, accelerated: bool) -> Layout:
    """For a batch of this `size`, whose cohorts have so many `rows` unless they are condensed."""
    if accelerated:
        return Layout(min(size, 4096))
    many = start_count(model) > 1 or bool(model.breakpoint_elements)
    uneven = many or has_loops(model)
    lanes = 32 if uneven else 64
    if rows:
        # A large cohort's batch is small, and the lanes' rows should stay in the cache.
        lanes = min(lanes, 1 << max(2, (2**15 // rows).bit_length() - 1))
    # A group has a fixed cost of its own, which matters the less, the more each lane costs.
    group = 2 if rows and is_costly(model) else 16 if uneven else lanes
    return Layout(lanes, 2048 if many else lanes * -(-size // lanes), min(group, lanes))


class Prepared(NamedTuple):
    cohorts: Cohorts
    events: np.ndarray
    hints: np.ndarray
    # The starts that the family suggests, for the elements that are `known`.
    given: np.ndarray
    known: tuple[bool, ...]


@dataclass(frozen=True)
class BatchFitter:
    """`pilot.from_pilot` chooses its settings."""

    family: Family
    accelerated: bool
    # The covariates, and the basis in which estimates are given. Cohorts come with plain columns.
    designs: Mapping[str, Any] = field(default_factory=dict)
    basis: Basis | None = None
    # Where like cohorts end, and the kinds of end for which one climb from there is enough.
    hint: np.ndarray | None = None
    trusted: tuple[int, ...] = ()
    kinks: Kinks = field(default_factory=Kinks)
    condensed: bool = False
    summed: bool = False
    # Whether some maxima are peaks between the nodes, so that a full search must use the rows.
    sharp: bool = False
    notes: tuple[Note, ...] = ()

    @functools.cached_property
    def model(self) -> Model:
        model = self.family._model.with_effects(list_effects(self.designs))
        return model.summed if self.summed else model

    @property
    def singly(self) -> bool:
        """Bends in several parameters at once need the simplex search of a single fit."""
        return len(self.kinks.bends) > 1

    @property
    def slow_because(self) -> str | None:
        """Why its runs take much longer than a Weibull's, if they do."""
        name = self.family.name
        if self.singly:
            return f"{name} has kinks in several parameters, so each run is fitted by itself"
        if self.kinks.elements:
            return f"{name} has a cut that is tried at every event"
        if WIDE not in self.trusted:
            return f"{name} can have several maxima here, so runs are searched from many starts"
        if not self.summed and has_loops(self.model):
            return f"{name} takes a loop or an integral for each time"
        return None

    def _in_place(self, kernel: CompiledKernel, cohorts: Cohort) -> Any:
        """On the accelerator, or else by NumPy, which compiles nothing."""
        return kernel(cohorts) if self.accelerated else kernel.function(to_numpy(cohorts))

    def prepared(self, cohorts: Cohort, nodes: Callable[[], Nodes]) -> Prepared:
        family, model, (size, patients) = self.family, self.model, cohorts.event.shape
        placed = to_numpy(_from_data(family.from_data, cohorts)) if family.from_data else {}
        shared = {**family._starts, **family._fixed}
        values = {k: np.broadcast_to(x, (size, *np.shape(x))) for k, x in shared.items()}
        values = values | {k: x for k, x in placed.items() if k not in family._fixed}

        def packed(parameters: tuple[Parameter, ...]) -> np.ndarray:
            parts = (
                p.domain.working(values[p.name])
                if p.name in values
                else np.full((size, p.size), np.nan)
                for p in parameters
            )
            return np.hstack([np.zeros((size, 0)), *(own.reshape(size, -1) for own in parts)])

        given = packed(model.free)
        known = tuple(p.name in values for p in model.free for _ in range(p.size))
        hints = np.tile(np.zeros(len(model.domains)) if self.hint is None else self.hint, (size, 1))
        if any(p.name not in family._fixed for p in model.held):
            # With other knots, the same parameters would be another curve.
            own = [p.name in placed for p in model.free for _ in range(p.size)]
            hints[:, np.flatnonzero(own)] = given[:, own]
        events = self._in_place(_event_counts, cohorts)
        counts = to_numpy(events)
        condensed = (
            nodes() if self.condensed and (patients > NODES or model.uses_running_sum) else None
        )
        batch = Batch(cohorts, condensed, packed(model.held), events)
        if condensed and model.uses_running_sum:
            fine = self._in_place(fine_nodes, cohorts)
            batch = batch._replace(condensed=for_hazard(condensed), fine=fine)
        layout = _layout(model, size, 0 if condensed else patients, self.accelerated)
        return Prepared(Cohorts.of(model, batch, layout), counts, hints, given, known)

    def searched(self, prepared: Prepared, count: int, trusted: tuple[int, ...]) -> Estimates:
        cohorts, events, hints, given, known = prepared
        wanted = (events > 0) & (np.arange(len(events)) < count)
        if trusted:
            found = staged(search_from_hint, cohorts, hints, wanted, None)
            loglik, kind = to_numpy((found.loglik, found.kind))
            wanted &= np.isnan(loglik) | ~np.isin(kind, trusted)
        else:
            found = blank(*hints.shape)
        if wanted.any():
            cohorts = dataclasses.replace(
                cohorts, layout=cohorts.layout._replace(on_rows=self.sharp)
            )
            found = staged(search_in_full, cohorts, given, wanted, found, known, self.kinks)
        return found

    def references(self, prepared: Prepared, found: Estimates) -> ParametricReference:
        constants = prepared.cohorts.batch.constants
        return ParametricReference(
            self.model, found.theta, constants, *found[1:4], reason=found.reason
        )

    def __call__(
        self, cohorts: Cohort, count: int, nodes: Callable[[], Nodes] | None = None
    ) -> ParametricReference:
        """Fit the first `count` cohorts; any others are only padding. See `condenser`."""
        cohorts = in_basis(cohorts, self.basis)
        own = self.prepared(cohorts, nodes or condenser(cohorts))
        if not self.singly:
            return self.references(own, self.searched(own, count, self.trusted))
        return self._one_by_one(own, count)

    def _one_by_one(self, prepared: Prepared, count: int) -> ParametricReference:
        found = jax.tree.map(np.array, self.references(prepared, blank(*prepared.hints.shape)))
        cohorts = to_numpy(prepared.cohorts.batch.rows)
        for index in range(count):
            fit = fit_or_none(self.family, take(cohorts, index), False, self.designs, True)
            if fit and fit.converged:
                for name in (
                    "theta",
                    "constants",
                    "covariance",
                    "undetermined",
                    "loglik",
                    "reason",
                ):
                    getattr(found, name)[index] = getattr(fit._reference, name)
        return found
