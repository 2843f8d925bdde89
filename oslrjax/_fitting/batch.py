"""Fitting one family to many cohorts at once, each to the maximum that `fit` would find."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.errors import DeclarationError, InputError
from .._family.family import Family, FromData, given_starts
from .._family.guard import fallback_note
from .._family.model import Model, Rows, Times
from .._family.parameters import pack, unpack
from .._family.reference import Basis, Reference, effects_of, in_basis
from .._family.soundness import has_passed, record_pass
from .._runtime.arrays import Array, in_float64, namespace, to_numpy
from .._runtime.compile import compiled
from .batch_search import search_quickly, search_thoroughly
from .cohorts import Cohorts
from .condensed import NODES, Nodes, condense, has_loops, is_worth_condensing
from .data import Controls, take
from .fit import fit_controls, fit_in_basis, placed
from .lanes import Batch
from .problem import Problem
from .result import Fit
from .starts import EXTRA_STARTS, start_count, starting_points


@compiled(static=3)
def _placed(
    model: Model,
    from_data: FromData,
    names: tuple[str, ...],
    start: Array,
    constants: Array,
    cohorts: Rows,
) -> tuple[Array, Array]:
    """Each cohort's own knots or cuts, and the start that goes with them."""

    def place(rows: Rows) -> tuple[Array, Array]:
        values = from_data(rows.time.actual, rows.event)
        held = unpack(model.held, constants) | {key: values[key] for key in names}
        own = pack(model.free, unpack(model.free, start) | values)
        return jnp.append(own, start[own.size :]), pack(model.held, held)

    return jax.vmap(place)(cohorts)


def fit_or_none(
    family: Family,
    rows: Rows,
    guard: bool = False,
    designs: Mapping[str, Any] | None = None,
    rebased: bool = False,
) -> Fit | None:
    """If the rows' covariates are `rebased` already, no other basis is chosen."""
    if not rows.event.any():
        return None
    try:
        # With a mask for times of 0, as a user's cohort has, it shares that compiled code.
        rows = rows._replace(time=Times.of(rows.time.actual))
        controls = Controls(rows, designs or {})
        if rebased:
            return fit_in_basis(family, controls, None, None, guard)
        return fit_controls(family, controls, guard=guard)
    except DeclarationError:
        raise
    except InputError:
        return None


def _starts(problem: Problem, given: np.ndarray) -> np.ndarray:
    """All that a single fit would try; NaN if no guess has a likelihood."""
    count = start_count(given.size) + EXTRA_STARTS
    given = np.append(given, np.zeros(len(problem.real) - given.size))
    points = list(itertools.islice(starting_points(problem, given), count))
    return np.array(points or np.full((count, given.size), np.nan))


def condenser(cohorts: Rows) -> Callable[[], Nodes]:
    """Condenses on demand, once for all the families that are fitted."""
    return functools.cache(lambda: condense(cohorts))


def audit_size(patients: int) -> int:
    """How many cohorts show whether a quick search is enough."""
    return int(np.clip(128_000 // patients, 16, 64))


@dataclass(frozen=True)
class BatchFitter:
    family: Family
    accelerated: bool
    # The covariates, and the basis in which estimates are given. Cohorts come with plain columns.
    designs: Mapping[str, Any] = field(default_factory=dict)
    basis: Basis | None = None
    # Where a like cohort ended, and the further starts that it gave. None if there was no such fit,
    # or if its likelihood had kinks.
    start: np.ndarray | None = None
    others: np.ndarray | None = None
    condensed: bool = False
    # Set if the likelihood tends to have several maxima, so that the starts decide the estimate.
    thorough: bool = False
    notes: tuple[str, ...] = ()

    @functools.cached_property
    def model(self) -> Model:
        return self.family._model.with_effects(effects_of(self.designs))

    @classmethod
    @in_float64
    def from_pilot(
        cls,
        family: Family,
        pilot: Fit | None,
        audit: Callable[[], Rows],
        accelerated: bool,
        designs: Mapping[str, Any],
    ) -> "BatchFitter":
        """Start where a like cohort ended, and check on the `audit` cohorts that this is enough."""
        fitter = cls(family, accelerated, designs, pilot._reference.origin.basis if pilot else None)
        if pilot and pilot.family._declaration.as_written:
            fitter = fitter._as_written()
        if pilot is None or not (origin := pilot._reference.origin).smooth:
            return fitter
        curve = pilot._reference
        assert origin.rows is not None
        # From a boundary, Newton steps would never find their way back inside.
        start = (
            curve.theta if pilot.converged and not origin.irregular else np.asarray(origin.start)
        )
        free = np.full(len(family._model.domains), np.nan)
        others = _starts(Problem(curve.model, curve.constants, origin.rows), free)
        condensed = is_worth_condensing(curve.model)
        fitter = dataclasses.replace(fitter, start=start, others=others, condensed=condensed)
        if free.size <= 2 and has_passed(fitter.model, "batch"):
            return fitter
        nodes = condenser(cohorts := in_basis(audit(), fitter.basis))
        count = min(audit_size(cohorts.event.shape[1]), len(cohorts.event))
        quick = fitter._searched(cohorts, count, nodes)
        if not fitter._is_right(*to_numpy((quick, cohorts))):
            fitter = fitter._as_written()
            quick = fitter._searched(cohorts, count, nodes)
        record_pass(fitter.model, "batch")
        if free.size <= 2:
            return fitter
        thorough = dataclasses.replace(fitter, thorough=True)
        gaps = np.abs(thorough._searched(cohorts, count, nodes).loglik - quick.loglik)
        # One in 64 is put down to chance: where maxima are that rare, a single fit misses them too.
        return thorough if np.sum(gaps > 1e-4) > count // 64 else fitter

    def _as_written(self) -> "BatchFitter":
        if self.family._declaration.as_written:
            return self
        note = fallback_note(self.family.name, "in a pilot run")
        return dataclasses.replace(self, family=self.family._as_written(), notes=(note,))

    def _is_right(self, estimates: Reference, cohorts: Rows) -> bool:
        """The batch is a program of its own, so it is held to the one that the guard has seen."""
        found = np.isfinite(estimates.loglik)
        irregular = estimates.undetermined.any(axis=(1, 2))
        for index in np.lexsort((irregular, ~found))[: min(2, found.sum())]:
            own, rows = take((estimates, cohorts), index)
            rows = rows._replace(time=Times.of(rows.time.actual))
            single = Problem(own.model, own.constants, rows).newton(own.theta, 1)
            determined = np.sum(~own.undetermined.any(axis=1))
            gaps = (
                single.loglik - own.loglik,
                single.score @ own.covariance @ single.score,
                (np.sum(single.information * own.covariance) - determined) / own.theta.size,
            )
            if not np.abs(gaps).max() < 1e-2:
                return False
        return True

    def _own_starts(self, rows: Rows) -> np.ndarray:
        rows = rows._replace(time=Times.of(rows.time.actual))
        try:
            family, suggested, _ = placed(self.family, rows)
        except InputError:
            return np.nan * np.asarray(self.others)
        model = family._model.with_effects(self.model.effects)
        problem = Problem(model, pack(model.held, family._fixed), rows)
        return _starts(problem, given_starts(family, suggested))

    def _searched(self, cohorts: Rows, count: int, nodes: Callable[[], Nodes]) -> Reference:
        family, model, (size, patients) = self.family, self.model, cohorts.event.shape
        assert self.start is not None and self.others is not None
        unplaced = {p.name: np.ones(p.shape) for p in model.held if p.name not in family._fixed}
        both = self.start, pack(model.held, {**unplaced, **family._fixed})
        first, constants = (
            _placed(model, family._from_data, tuple(unplaced), *both, cohorts)
            if unplaced
            else (np.broadcast_to(own, (size, own.size)) for own in both)
        )
        condensed = nodes() if self.condensed and patients > NODES else None
        flags = cohorts.event if self.accelerated else np.asarray(cohorts.event)
        events = 1.0 * namespace(flags).count_nonzero(flags, axis=1)
        # Few lanes waste little on a straggler, and many hide the cost of each call.
        lanes = min(size, 4096 if self.accelerated else 16 if has_loops(model) else 64)
        batch = Batch(Nodes.of(cohorts), condensed, constants, events)
        each = Cohorts(model, batch, np.arange(size), lanes, self.accelerated)
        wanted = each.placed((events > 0) & (np.arange(size) < count))
        if self.thorough:
            starts, on_host = np.zeros((size, *self.others.shape)), to_numpy(cohorts)
            for index in np.flatnonzero(np.asarray(wanted)):
                starts[index] = self._own_starts(take(on_host, index))
            found = search_thoroughly(each, each.placed(starts), wanted)
        else:
            found = search_quickly(each, each.placed(first), self.others, wanted)
        return Reference(model, found.theta, constants, *found[1:])

    def __call__(
        self, cohorts: Rows, count: int, nodes: Callable[[], Nodes] | None = None
    ) -> Reference:
        """Fit the first `count` cohorts; any others are only padding. See `condenser`."""
        model, cohorts = self.model, in_basis(cohorts, self.basis)
        if self.start is None:
            size, constants = len(model.domains), np.ones(sum(p.size for p in model.held))
            failed = Reference.known(model, np.zeros(size), constants).replace(loglik=np.nan)
            estimates = jax.tree.map(lambda own: np.stack([own] * len(cohorts.event)), failed)
        else:
            estimates = self._searched(cohorts, count, nodes or condenser(cohorts))
            if not model.cut_elements:
                return estimates
        # A likelihood with kinks is searched piece by piece, which only a single fit does.
        estimates, cohorts = jax.tree.map(np.array, estimates), to_numpy(cohorts)
        irregular = np.isnan(estimates.loglik) | estimates.undetermined.any(axis=(1, 2))
        for index in np.flatnonzero(irregular[:count]):
            fit = fit_or_none(self.family, take(cohorts, index), False, self.designs, True)
            estimates.loglik[index] = np.nan
            if fit and fit.converged:
                for column, value in zip(
                    *map(jax.tree.leaves, (estimates, fit._reference)), strict=True
                ):
                    column[index] = value
        return estimates
