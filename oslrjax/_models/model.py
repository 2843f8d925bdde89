"""The likelihood of a family, with its fixed parameters and covariate effects, as pure kernels.

A patient who enters at e and is followed to t contributes

    δ log(λ(t) + λ*) − (Λ(t) − Λ(e)),

where δ marks an event at t and λ* is any known population hazard. An event that is only known to
lie in (t, u] has log(1 − exp(−(Λ(u) − Λ(t)))) in place of the first term.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times, apply_weights
from .._runtime import Array, PyTree, Tuning, in_float64, namespace
from .._symbolic import TIME
from .declaration import NATURAL_SUFFIX, Declaration
from .integration import FromHazard
from .parameters import REAL, UNIT, Domain, Parameter, split

# Targets of covariates that act on the whole curve rather than on one parameter.
PROPORTIONAL_HAZARDS = "ph"
ACCELERATED_TIME = "aft"
# Before a target, for an effect with no coefficient. Its column follows those that have one.
OFFSET = "offset on "
# After the label of one element of a free parameter, for a target that shifts it in each stratum.
BY_STRATUM = " by stratum"
# Up to this many coefficients, it is quickest to differentiate in each of them.
_FEW_COEFFICIENTS = 8
# Rounding may leave a Λ of 0 this far below it.
ROUNDING_BELOW_ZERO = 1e-9
# A fit near a limit can pass that check at its own times with noise that would fail it at others.
# So a curve in use is allowed this much, which changes no expected count.
ROUNDING_IN_USE = 1e-6

# (times, covariates) → (Λ, log λ), each of shape (n,).
Hazards: TypeAlias = Callable[[Times, Array | None], tuple[Array, Array]]


class PatientParameters(NamedTuple):
    """What one patient's covariates make of a model: Λ(t) = exp(ph) Λ₀(t exp(−aft); working).

    A linear predictor that the model lacks is None.
    """

    working: dict[str, Array]
    aft: Array | None
    ph: Array | None


@dataclass(frozen=True)
class Model:
    """What is static in a fit, and so decides the compiled code. Its kernels take two vectors.

    `theta` holds the free parameters, on the working scale, and then the coefficients, one for
    each covariate column. `constants` holds the fixed parameters, on the natural scale, so that
    other fixed values compile nothing.

    Attributes:
        fixed: The names of the parameters that are not estimated.
        effects: For each target of covariates, its name and its number of columns.
        uses_running_sum: Whether Λ at all of a cohort's times is one running sum of the hazard.
    """

    declaration: Declaration
    fixed: frozenset[str] = frozenset()
    effects: tuple[tuple[str, int], ...] = ()
    uses_running_sum: bool = False

    @functools.cached_property
    def free(self) -> tuple[Parameter, ...]:
        parameters = self.declaration.parameters
        return tuple(parameter for parameter in parameters if parameter.name not in self.fixed)

    @functools.cached_property
    def fixed_parameters(self) -> tuple[Parameter, ...]:
        """The fixed parameters, marked real so that `pack` leaves their values as they are."""
        return tuple(
            dataclasses.replace(parameter, domain=REAL)
            for parameter in self.declaration.parameters
            if parameter.name in self.fixed
        )

    @functools.cached_property
    def domains(self) -> tuple[Domain, ...]:
        """The domain of each element of `theta`."""
        of_family = [parameter.domain for parameter in self.free for _ in range(parameter.size)]
        return tuple(of_family + [REAL] * self.coefficients)

    @property
    def columns(self) -> int:
        """How many covariates a row has."""
        return sum(1 if target.startswith(OFFSET) else count for target, count in self.effects)

    @property
    def coefficients(self) -> int:
        """How many of them have an estimated effect."""
        return sum(count for _, count in self.effects)

    @functools.cached_property
    def identity(self) -> str | None:
        """Text that determines the kernels with no tracing, if the family is a tested one."""
        declaration = self.declaration
        if declaration.as_written or not declaration.is_tested:
            return None
        return repr((declaration.name, declaration.parameters, sorted(self.fixed), self.effects))

    @functools.cached_property
    @in_float64
    def fingerprint(self) -> str | None:
        """Text that determines the kernels of any family, or None. It keys stored kernels."""
        declaration = self.declaration
        if self.identity or (digest := declaration.digest()) is None:
            return self.identity
        of_function = digest, declaration.given, declaration.as_written, declaration.parameters
        return repr((*of_function, sorted(self.fixed), self.effects, self.uses_running_sum))

    @property
    def tuning(self) -> Tuning:
        return self.declaration.tuning

    @functools.cached_property
    def breakpoint_elements(self) -> tuple[int, ...]:
        """The elements of `theta` that can move a time from one piece of Λ to another."""
        if self.identity and ACCELERATED_TIME not in dict(self.effects):
            return ()
        moved = [parameter.name for parameter in self.free for _ in range(parameter.size)]
        for target, columns in self.effects:
            name = self._element(target)[0].name if target.endswith(BY_STRATUM) else target
            moved += [TIME if target == ACCELERATED_TIME else name] * columns
        inputs = self.declaration.breakpoint_inputs
        return tuple(index for index, name in enumerate(moved) if name in inputs)

    def with_effects(self, effects: tuple[tuple[str, int], ...]) -> "Model":
        return self if effects == self.effects else dataclasses.replace(self, effects=effects)

    @property
    def unsimplified(self) -> "Model":
        """This model with its function evaluated as written, which the guard falls back to."""
        declaration = self.declaration.unsimplified
        return dataclasses.replace(self, declaration=declaration, uses_running_sum=False)

    @property
    def with_running_sum(self) -> "Model":
        """A much quicker version whose accuracy must be checked, or this model if there is none.

        It needs a family that is given by its hazard, with the same parameters for all patients.
        """
        whole_curve = (PROPORTIONAL_HAZARDS, ACCELERATED_TIME)
        one_curve = all(target in whole_curve for target, _ in self.effects)
        declaration = self.declaration
        if isinstance(declaration, FromHazard) and one_curve and not declaration.as_written:
            return dataclasses.replace(self, uses_running_sum=True)
        return self

    def patient_parameters(
        self, theta: Array, constants: Array, covariates: Array | None
    ) -> PatientParameters:
        """The parameters of a patient with these covariates. Leading axes broadcast."""
        working = split(self.free, theta) | self._fixed_as_working(constants)
        predictors: dict[str, Array] = {}
        for target, shift in self._linear_predictors(theta, covariates):
            if target in working:
                working[target] = working[target] + shift
            elif target.endswith(BY_STRATUM):
                parameter, indicator = self._element(target)
                shift = shift.reshape(shift.shape + (1,) * len(parameter.shape))
                working[parameter.name] = working[parameter.name] + shift * indicator
            else:
                predictors[target] = predictors[target] + shift if target in predictors else shift
        return PatientParameters(
            working, aft=predictors.get(ACCELERATED_TIME), ph=predictors.get(PROPORTIONAL_HAZARDS)
        )

    def _element(self, target: str) -> tuple[Parameter, np.ndarray]:
        """The parameter that a stratum's target is part of, and a mask for that element of it."""
        label = target.removesuffix(BY_STRATUM)
        parameter = next(parameter for parameter in self.free if label in parameter.labels)
        return parameter, np.reshape(np.array(parameter.labels) == label, parameter.shape)

    def _fixed_as_working(self, constants: Array) -> dict[str, Array]:
        natural, working = split(self.fixed_parameters, constants), {}
        for parameter in self.declaration.parameters:
            name = parameter.name
            if name in natural:
                working[name] = parameter.domain.working(natural[name])
                # exp(log 7) is not 7, and a fixed breakpoint need not be left to a tolerance.
                if parameter.domain not in (REAL, UNIT) and name not in dict(self.effects):
                    working[name + NATURAL_SUFFIX] = natural[name]
        return working

    def _linear_predictors(self, theta: Array, covariates: Array | None) -> list[tuple[str, Array]]:
        """Each effect's target and what it adds to it."""
        coefficients = theta[..., sum(parameter.size for parameter in self.free) :]
        predictors, first = [], 0
        for target, count in self.effects:
            assert covariates is not None
            if target.startswith(OFFSET):
                columns = slice(first, first + 1)
                addends = covariates[..., columns]
            else:
                columns = slice(first, first + count)
                addends = covariates[..., columns] * coefficients[..., columns]
            predictors.append((target.removeprefix(OFFSET), addends.sum(axis=-1)))
            first = columns.stop
        return predictors

    def piece(
        self, theta: Array, constants: Array, time: Array, log_time: Array, covariates: Array | None
    ) -> Array:
        """A number for the piece of Λ that one patient's time is in."""
        working, aft, _ = self.patient_parameters(theta, constants, covariates)
        if aft is not None:
            time, log_time = time * jnp.exp(-aft), log_time - aft
        return self.declaration.piece(time, log_time, working)

    def at(
        self, theta: Array, constants: Array, time: Array, log_time: Array, covariates: Array | None
    ) -> tuple[Array, Array]:
        """Λ and log λ for one patient at one positive time."""
        working, aft, ph = self.patient_parameters(theta, constants, covariates)
        if aft is not None:
            time, log_time = time * jnp.exp(-aft), log_time - aft
        cumulative, log_hazard = self.declaration.evaluate(time, log_time, working)
        if aft is not None:
            log_hazard = log_hazard - aft
        if ph is not None:
            cumulative, log_hazard = cumulative * jnp.exp(ph), log_hazard + ph
        return cumulative, log_hazard

    def hazards(
        self, theta: Array, constants: Array, times: Times, covariates: Array | None = None
    ) -> tuple[Array, Array]:
        """Λ and log λ for n times, each with its row of `covariates`, shape (n, k)."""
        for_each = jax.vmap(functools.partial(self.at, theta, constants))
        cumulative, log_hazard = for_each(times.value, times.log, covariates)
        return times.masked(cumulative), log_hazard

    def _cohort_hazards(self, theta: Array, constants: Array, cohort: Cohort) -> Hazards:
        """`hazards`, for this cohort's own columns of times only."""
        declaration = self.declaration
        if not (self.uses_running_sum and isinstance(declaration, FromHazard)):
            return functools.partial(self.hazards, theta, constants)
        patients = self.patient_parameters(theta, constants, cohort.covariates)
        aft = 0.0 if patients.aft is None else patients.aft
        ph = 0.0 if patients.ph is None else patients.ph
        all_columns = cohort.times, cohort.entry_times, cohort.upper_times
        columns = [times for times in all_columns if times is not None]
        log_times = jnp.stack([times.log - aft for times in columns])
        baseline = declaration.running_sum(log_times.ravel(), patients.working)
        cumulative = baseline.reshape(log_times.shape) * jnp.exp(ph)

        def hazards(times: Times, _: Array | None) -> tuple[Array, Array]:
            index = next(k for k, column in enumerate(columns) if column is times)
            for_each = jax.vmap(declaration.hazard_at, (0, 0, None))
            time = times.value * jnp.exp(-aft)
            _, log_hazard = for_each(time, log_times[index], patients.working)
            return times.masked(cumulative[index]), log_hazard - aft + ph

        return hazards

    def exposure(self, theta: Array, constants: Array, cohort: Cohort) -> Array:
        """Each row's Λ over its time at risk, which is its expected number of events."""
        hazards = self._cohort_hazards(theta, constants, cohort)
        at_exit, _ = hazards(cohort.times, cohort.covariates)
        if cohort.entry_times is None:
            return at_exit
        return at_exit - hazards(cohort.entry_times, cohort.covariates)[0]

    def row_terms(self, theta: Array, constants: Array, cohort: Cohort) -> tuple[Array, Array]:
        return row_terms(self._cohort_hazards(theta, constants, cohort), cohort)

    def row_logliks(self, theta: Array, constants: Array, cohort: Cohort) -> Array:
        event_term, exposure = self.row_terms(theta, constants, cohort)
        return event_term - exposure

    def loglik(self, theta: Array, constants: Array, cohort: Cohort) -> Array:
        return apply_weights(self.row_logliks(theta, constants, cohort), cohort).sum()

    def row_scores(self, theta: Array, constants: Array, cohort: Cohort) -> Array:
        """The gradient of each row's log-likelihood, shape (n, parameters), without its weight."""
        return with_gradient(lambda at: self.row_logliks(at, constants, cohort), theta)[1]


def row_terms(hazards: Hazards, cohort: Cohort) -> tuple[Array, Array]:
    """Each row's log-likelihood is the first of these (its event) less the second (its Λ)."""
    cumulative, log_hazard = hazards(cohort.times, cohort.covariates)
    xp = namespace(cumulative)
    if cohort.background is not None:
        log_hazard = xp.log(xp.exp(log_hazard) + cohort.background)
    event_term = xp.where(cohort.event, log_hazard, 0.0)
    if cohort.upper_times is not None:
        has_interval = cohort.upper_times.positive
        rise = hazards(cohort.upper_times, cohort.covariates)[0] - cumulative
        # Nobody outlives a limit this far out, and its Λ or derivatives may have overflowed.
        matters = has_interval & ~(rise > 100)
        log_probability = xp.log(-xp.expm1(-xp.where(matters, rise, 1.0)))
        event_term = xp.where(has_interval, xp.where(matters, log_probability, 0.0), event_term)
    # A negative Λ would raise the likelihood without limit; it is no curve at all.
    cumulative = _nan_unless(cumulative > -ROUNDING_BELOW_ZERO, cumulative)
    if cohort.entry_times is not None:
        at_entry, _ = hazards(cohort.entry_times, cohort.covariates)
        cumulative = cumulative - at_entry
        # So would rounding, where it is all that is left of a difference of two huge values.
        cumulative = _nan_unless((cumulative > -ROUNDING_BELOW_ZERO) & (at_entry < 1e9), cumulative)
    return event_term, cumulative


def _nan_unless(is_valid: Array, values: Array) -> Array:
    # Added rather than selected, so that the derivatives pay nothing for it.
    return values + namespace(values).where(is_valid, 0.0, np.nan)


def with_gradient(
    function: Callable[[Array], PyTree], theta: Array, axis: int = -1
) -> tuple[PyTree, PyTree]:
    """A function's value, and its derivatives in `theta` along a new `axis`.

    Forward mode throughout: unlike reverse mode, it ignores NaN in a branch of a user's `where`
    that was not taken, and it passes through loops.
    """

    def along(direction: Array) -> tuple[PyTree, PyTree]:
        return jax.jvp(function, (theta,), (direction,))

    return jax.vmap(along, out_axes=(None, axis))(jnp.eye(theta.size, dtype=theta.dtype))


def with_hessian(function: Callable[[Array], Array], theta: Array) -> tuple[Array, Array, Array]:
    """A function's value, gradient and Hessian, with the parameters as their leading axes."""
    (value, gradient), (_, hessian) = with_gradient(
        lambda at: with_gradient(function, at, axis=0), theta, axis=0
    )
    return value, gradient, hessian


def has_many_coefficients(model: Model) -> bool:
    return model.coefficients > _FEW_COEFFICIENTS


def loglik_derivatives(
    model: Model, theta: Array, constants: Array, cohort: Cohort
) -> tuple[Array, Array, Array]:
    """The log-likelihood, its gradient and its Hessian.

    Coefficients reach a patient's curve only through one linear predictor for each target. With
    many of them, the family is differentiated in its own parameters and those few predictors, and
    the chain rule gives the rest as products with the design matrix, as in a generalised linear
    model. The compiled code is then the same size for any number of columns.
    """
    if not has_many_coefficients(model):
        return with_hessian(lambda at: model.loglik(at, constants, cohort), theta)
    logliks, slopes, curvatures, designs = _differentiate_in_predictors(
        model, theta, constants, cohort
    )
    score = jnp.concatenate([slope @ design for slope, design in zip(slopes, designs, strict=True)])
    indices = range(len(designs))
    blocks: dict[tuple[int, int], Array] = {}
    for j, k in itertools.combinations_with_replacement(indices, 2):
        blocks[j, k] = (designs[j] * curvatures[j, k][:, None]).T @ designs[k]
        blocks[k, j] = blocks[j, k].T
    return logliks.sum(), score, jnp.block([[blocks[j, k] for k in indices] for j in indices])


def loglik_if_smooth(model: Model, theta: Array, constants: Array, cohort: Cohort) -> Array:
    """The log-likelihood, or NaN if its derivatives are not finite, without forming the Hessian."""
    by_row = _differentiate_in_predictors(model, theta, constants, cohort)
    is_smooth = jnp.isfinite(by_row.slopes.sum() + by_row.curvatures.sum())
    return jnp.where(is_smooth, by_row.logliks.sum(), jnp.nan)


class _RowDerivatives(NamedTuple):
    """Derivatives of n rows in m variables: the family's parameters, then the linear predictors."""

    logliks: Array  # (n,)
    slopes: Array  # (m, n)
    curvatures: Array  # (m, m, n)
    # Each variable's design matrix, shape (n, columns). A parameter's is a column of ones.
    designs: list[Array]


def _differentiate_in_predictors(
    model: Model, theta: Array, constants: Array, cohort: Cohort
) -> _RowDerivatives:
    assert cohort.covariates is not None
    size = sum(parameter.size for parameter in model.free)
    ends = np.cumsum([count for _, count in model.effects if count])
    *designs, offsets = jnp.split(cohort.covariates, ends, axis=1)
    coefficients = jnp.split(theta[size:], ends[:-1])
    predictors = jnp.column_stack(
        [design @ beta for design, beta in zip(designs, coefficients, strict=True)]
    )
    # Each predictor is the one covariate of its target, with the coefficient 1.
    reduced = model.with_effects(tuple((target, min(count, 1)) for target, count in model.effects))
    ones = jnp.ones(len(designs), theta.dtype)

    def row_logliks(variables: Array) -> Array:
        # One shift serves all rows, as each depends on its own predictors alone.
        parameters, shifts = variables[:size], variables[size:]
        shifted = cohort.replace(covariates=jnp.hstack([predictors + shifts, offsets]))
        logliks = reduced.row_logliks(jnp.concatenate([parameters, ones]), constants, shifted)
        return apply_weights(logliks, cohort)

    unshifted = jnp.concatenate([theta[:size], jnp.zeros_like(ones)])
    logliks, slopes, curvatures = with_hessian(row_logliks, unshifted)
    intercept = jnp.ones((len(predictors), 1), theta.dtype)
    return _RowDerivatives(logliks, slopes, curvatures, designs=[intercept] * size + designs)
