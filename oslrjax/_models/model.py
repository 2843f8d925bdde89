"""The likelihood of a family, with its fixed parameters and covariate effects, as pure kernels."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times, weighted
from .._runtime import Array, Tuning, in_float64, namespace
from .._symbolic import digest_of, terms
from .declaration import EXACT, Declaration
from .parameters import REAL, UNIT, Domain, Parameter, split

# Covariate effects on the whole curve rather than on one parameter.
PROPORTIONAL_HAZARDS, ACCELERATED_TIME = "ph", "aft"
# Before a target, for an effect with no coefficient. Its column follows those that have one.
OFFSET = "offset on "


Hazards = Callable[[Times, Array | None], tuple[Array, Array]]


def _undefined_unless(valid: Array, values: Array) -> Array:
    # Added rather than selected, so that the derivatives pay nothing for it.
    return values + namespace(values).where(valid, 0.0, np.nan)


def row_terms(hazards: Hazards, rows: Cohort) -> tuple[Array, Array]:
    """Each row's log-likelihood is the first of these (its event) less the second (its Λ)."""
    cumulative, log_hazard = hazards(rows.times, rows.covariates)
    xp = namespace(cumulative)
    if rows.background is not None:
        log_hazard = xp.log(xp.exp(log_hazard) + rows.background)
    event = xp.where(rows.event, log_hazard, 0.0)
    if rows.upper_times is not None:
        rise = hazards(rows.upper_times, rows.covariates)[0] - cumulative
        # Nobody outlives a limit this far out, and its Λ or derivatives may have overflowed.
        matters = rows.upper_times.positive & ~(rise > 100)
        within = xp.log(-xp.expm1(-xp.where(matters, rise, 1.0)))
        event = xp.where(rows.upper_times.positive, xp.where(matters, within, 0.0), event)
    # A negative Λ would raise the likelihood without limit; it is no curve at all.
    cumulative = _undefined_unless(cumulative > -1e-9, cumulative)
    if rows.entry_times is not None:
        before = hazards(rows.entry_times, rows.covariates)[0]
        # So would rounding, where it is all that is left of a difference of two huge values.
        cumulative = cumulative - before
        cumulative = _undefined_unless((cumulative > -1e-9) & (before < 1e9), cumulative)
    return event, cumulative


@dataclass(frozen=True)
class Model:
    """What is static in a fit. Its kernels take two vectors.

    `theta` holds the free parameters, on the working scale, and then the coefficients, one for
    each covariate column. `constants` holds the fixed parameters, on the natural scale, so that
    their values do not decide the compiled code.
    """

    declaration: Declaration
    fixed: frozenset[str] = frozenset()
    effects: tuple[tuple[str, int], ...] = ()  # (target, number of columns)
    # Whether a cohort's Λ is one running sum of the hazard; see `summed`.
    uses_running_sum: bool = False

    @functools.cached_property
    def free(self) -> tuple[Parameter, ...]:
        return tuple(p for p in self.declaration.parameters if p.name not in self.fixed)

    @functools.cached_property
    def fixed_parameters(self) -> tuple[Parameter, ...]:
        """The fixed parameters, marked real so that `pack` leaves their values as they are."""
        held = (p for p in self.declaration.parameters if p.name in self.fixed)
        return tuple(dataclasses.replace(p, domain=REAL) for p in held)

    @functools.cached_property
    def domains(self) -> tuple[Domain, ...]:
        """The domain of each element of `theta`."""
        own = [p.domain for p in self.free for _ in range(p.size)]
        return (*own, *[REAL] * sum(columns for _, columns in self.effects))

    @functools.cached_property
    def identity(self) -> str | None:
        """Text that determines the kernels, if the family is one whose source is all ours."""
        own = self.declaration
        if own.as_written or not own.is_tested:
            return None
        return repr(
            (own.function.__name__, own.name, own.parameters, sorted(self.fixed), self.effects)
        )

    @functools.cached_property
    @in_float64
    def fingerprint(self) -> str | None:
        """Like `identity`, but also for a user's family, whose trace then stands for its source."""
        own = self.declaration
        traced = getattr(own, "rate", own)  # a hazard's integral is our own code
        if self.identity or (digest := digest_of(traced.trace())) is None:
            return self.identity
        rest = own.given, own.as_written, own.parameters, sorted(self.fixed), self.effects
        return repr((digest, *rest, self.uses_running_sum))

    @property
    def columns(self) -> int:
        """How many covariates a row has."""
        return sum(1 if target.startswith(OFFSET) else count for target, count in self.effects)

    @property
    def coefficients(self) -> int:
        """How many of them have an estimated effect."""
        return sum(count for _, count in self.effects)

    def with_effects(self, effects: tuple[tuple[str, int], ...]) -> "Model":
        return self if effects == self.effects else dataclasses.replace(self, effects=effects)

    @property
    def unsimplified(self) -> "Model":
        return dataclasses.replace(
            self, declaration=self.declaration.unsimplified, uses_running_sum=False
        )

    @property
    def with_running_sum(self) -> "Model":
        """For a family given by its hazard, a much quicker twin whose accuracy must be checked."""
        own, whole = self.declaration, (PROPORTIONAL_HAZARDS, ACCELERATED_TIME)
        able = own.given == "hazard" and all(target in whole for target, _ in self.effects)
        return (
            dataclasses.replace(self, uses_running_sum=True)
            if able and not own.as_written
            else self
        )

    @property
    def tuning(self) -> Tuning:
        return self.declaration.tuning

    @functools.cached_property
    def breakpoint_elements(self) -> tuple[int, ...]:
        """The elements of `theta` that can move a time from one piece of Λ to another."""
        if self.identity and ACCELERATED_TIME not in dict(self.effects):
            # The catalogue's cuts are all fixed, and asking would trace it.
            return ()
        owners = [p.name for p in self.free for _ in range(p.size)]
        for target, columns in self.effects:
            owners += [terms.TIME if target == ACCELERATED_TIME else target] * columns
        return tuple(
            i for i, name in enumerate(owners) if name in self.declaration.breakpoint_inputs
        )

    def patient_parameters(
        self, theta: Array, constants: Array, covariates: Array | None
    ) -> tuple[dict[str, Array], Array | None, Array | None]:
        """A patient's working parameters, and the logs of any factors on time and on the hazard."""
        working, natural = split(self.free, theta), split(self.fixed_parameters, constants)
        for p in self.declaration.parameters:
            if p.name in natural:
                working[p.name] = p.domain.working(natural[p.name])
                # exp(log 7) is not 7, and a fixed cut need not be left to a tolerance.
                if p.domain not in (REAL, UNIT) and p.name not in dict(self.effects):
                    working[p.name + EXACT] = natural[p.name]
        shifts = dict.fromkeys((PROPORTIONAL_HAZARDS, ACCELERATED_TIME))
        first, offset = 0, sum(p.size for p in self.free)
        for target, columns in self.effects:
            assert covariates is not None
            own = slice(first, first + columns)
            shift = (covariates[..., own] * theta[..., offset:][..., own]).sum(axis=-1)
            if target.startswith(OFFSET):
                target, columns = target.removeprefix(OFFSET), 1
                shift = covariates[..., first : first + 1].sum(axis=-1)
            first += columns
            if target in working:
                working[target] = working[target] + shift
            else:
                shifts[target] = shift if shifts[target] is None else shifts[target] + shift
        return working, shifts[ACCELERATED_TIME], shifts[PROPORTIONAL_HAZARDS]

    def piece(
        self, theta: Array, constants: Array, time: Array, log_time: Array, covariates: Array | None
    ) -> Array:
        """A number for the piece of Λ that one patient's time is in."""
        working, slowing, _ = self.patient_parameters(theta, constants, covariates)
        if slowing is not None:
            time, log_time = time * jnp.exp(-slowing), log_time - slowing
        return self.declaration.piece(time, log_time, working)

    def at(
        self, theta: Array, constants: Array, time: Array, log_time: Array, covariates: Array | None
    ) -> tuple[Array, Array]:
        """Λ and log λ for one patient at one positive time."""
        working, slowing, raising = self.patient_parameters(theta, constants, covariates)
        if slowing is not None:
            time, log_time = time * jnp.exp(-slowing), log_time - slowing
        cumulative, log_hazard = self.declaration.evaluate(time, log_time, working)
        if slowing is not None:
            log_hazard = log_hazard - slowing
        if raising is not None:
            cumulative, log_hazard = cumulative * jnp.exp(raising), log_hazard + raising
        return cumulative, log_hazard

    def hazards(
        self, theta: Array, constants: Array, times: Times, covariates: Array | None = None
    ) -> tuple[Array, Array]:
        """Λ and log λ for a vector of times, each with its row of covariates."""
        each = jax.vmap(functools.partial(self.at, theta, constants))
        cumulative, log_hazard = each(times.value, times.log, covariates)
        return times.masked(cumulative), log_hazard

    def of_cohort(self, theta: Array, constants: Array, rows: Cohort) -> Hazards:
        """`hazards`, for these rows' own times."""
        if not self.uses_running_sum:
            return functools.partial(self.hazards, theta, constants)
        own: Any = self.declaration
        working, *shifts = self.patient_parameters(theta, constants, rows.covariates)
        slowing, raising = (0.0 if x is None else x for x in shifts)
        columns = [
            times for times in (rows.times, rows.entry_times, rows.upper_times) if times is not None
        ]
        logs = jnp.stack([times.log - slowing for times in columns])
        sums = own.running_sum(logs.ravel(), working).reshape(logs.shape) * jnp.exp(raising)

        def hazards(times: Times, _: Array | None) -> tuple[Array, Array]:
            index = next(k for k, column in enumerate(columns) if column is times)
            time = times.value * jnp.exp(-slowing)
            log_hazard = jax.vmap(own.log_hazard, (0, 0, None))(time, logs[index], working)
            return times.masked(sums[index]), log_hazard - slowing + raising

        return hazards

    def exposure(self, theta: Array, constants: Array, rows: Cohort) -> Array:
        """Each row's Λ over its time at risk."""
        hazards = self.of_cohort(theta, constants, rows)
        before = 0.0 if rows.entry_times is None else hazards(rows.entry_times, rows.covariates)[0]
        return hazards(rows.times, rows.covariates)[0] - before

    def row_terms(self, theta: Array, constants: Array, rows: Cohort) -> tuple[Array, Array]:
        return row_terms(self.of_cohort(theta, constants, rows), rows)

    def row_logliks(self, theta: Array, constants: Array, rows: Cohort) -> Array:
        event, cumulative = self.row_terms(theta, constants, rows)
        return event - cumulative

    def loglik(self, theta: Array, constants: Array, rows: Cohort) -> Array:
        return weighted(self.row_logliks(theta, constants, rows), rows).sum()

    @property
    def held(self) -> Any:  # TEMPORARY
        return self.fixed_parameters

    @property
    def plain(self) -> Any:  # TEMPORARY
        return self.unsimplified

    @property
    def patient(self) -> Any:  # TEMPORARY
        return self.patient_parameters

    @property
    def summed(self) -> Any:  # TEMPORARY
        return self.with_running_sum

    def row_scores(self, theta: Array, constants: Array, rows: Cohort) -> Array:
        return with_gradient(lambda at: self.row_logliks(at, constants, rows), theta)[1]


def with_gradient(function: Callable[[Array], Any], theta: Array, axis: int = -1) -> Any:
    """A function's value and its derivatives along `axis`.

    Forward mode throughout: unlike reverse mode, it ignores NaN in a branch of a user's `where`
    that was not taken, and it passes through loops.
    """

    def along(direction: Array) -> Any:
        return jax.jvp(function, (theta,), (direction,))

    return jax.vmap(along, out_axes=(None, axis))(jnp.eye(theta.size, dtype=theta.dtype))


def with_hessian(function: Callable[[Array], Array], theta: Array) -> tuple[Array, Array, Array]:
    (value, gradient), (_, hessian) = with_gradient(
        lambda at: with_gradient(function, at, 0), theta, 0
    )
    return value, gradient, hessian
