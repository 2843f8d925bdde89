"""A test that is given by one patient's contribution ψ, from which all the rest is derived.

The paper's test has ψ = δ − Λ(X). For any other, automatic differentiation gives the gradient that
V2 needs and the slope in the hazard ratio, and ψ itself gives its variance. `user_method.py` sums
these terms into a test.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times
from .._models import (
    FEW_NODES,
    Layout,
    Model,
    ParametricReference,
    PatientCurve,
    describe_non_number,
    explain_tracing_errors,
    find_time_span,
    with_gradient,
)
from .._runtime import (
    Array,
    PyTree,
    Scalar,
    Tuning,
    apply_in_blocks,
    choose_tuning,
    compile_kernel,
    in_float64,
    is_traced,
)
from .._symbolic import COMPARISONS, constants_in, largest_size, primitive_names, trace_flat
from .._util import DeclarationError, InputError, option

# The name of a made-up covariate, which answers to every other.
ANY_COLUMN = ""
_OPTIONAL_ARGUMENTS = ("entry", "covariates")
_FORM = "It takes one patient's (time, event, curve), and by name their entry or covariates"
# The curve's functions: those that only evaluate Λ, and all of them.
_SIMPLE_FUNCTIONS = {"cumulative_hazard", "survival"}
_FUNCTIONS = _SIMPLE_FUNCTIONS | {"hazard", "density", "quantile", "restricted_mean"}
_DISCONTINUOUS = {*COMPARISONS, "lt_to", "le_to", "sign", "floor", "ceil", "round"}
# Shares of a patient's follow-up, between which the variance is integrated. They crowd towards
# the start, where a hazard may be infinite, and the first stands for the start itself.
_SHARES = np.r_[1e-30, 1e-6, 1e-4, np.linspace(0, 1, 22)[1:] ** 2]
# A function that works on more values than this, as in an integral, gets fewer shares.
_WIDE, _FEW_SHARES = 16, np.r_[1e-30, np.linspace(0, 1, 9)[1:] ** 2]


class Terms(NamedTuple):
    """For each of n patients, at one hazard ratio.

    Attributes:
        psi, variance: The contribution, and its variance under the hypothesis.
        expected: Minus what the patient would have contributed had they been censored.
        gradient, slope: The derivatives of −ψ in the reference's p parameters, shape (n, p), and in
            the log of the ratio.
        span: The first and the last time at which the curve was used, shape (n, 2).
    """

    psi: Array
    variance: Array
    expected: Array
    gradient: Array
    slope: Array
    span: Array

    @property
    def is_valid(self) -> Array:
        total = self.psi + self.variance + self.gradient.sum(axis=1) + self.slope
        return np.isfinite(total) & (self.variance >= 0)


class AnyColumn(dict[str, Array]):
    """Covariates or parameters that have every name, with one value for all."""

    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, next(iter(self.values())))


class _PlaceholderCurve:
    """A curve for tracing a function without a reference. It records what is asked of it."""

    def __init__(self, value: Array) -> None:
        self.value, self.params = value, AnyColumn({ANY_COLUMN: value})
        self.functions_used: list[str] = []

    def __getattr__(self, name: str) -> Callable[..., Array]:
        if name not in _FUNCTIONS:
            raise AttributeError(name)
        self.functions_used.append(name)
        return lambda t, survived=0.0: self.value * (jnp.asarray(t, float) + survived)


@dataclass(frozen=True)
class Contribution:
    """A user's function, with what tracing it has shown.

    Attributes:
        asks: Which of `entry` and `covariates` it takes.
        fingerprint: Its operations and constants. It shares compiled code while those are the same.
        may_jump: Whether it has any operation that is not continuous.
        width: The most values that it works on at once for a patient.
        variance_is_square: Whether the variance is ψ², as in a study that an old checkpoint began.
    """

    function: Callable[..., PyTree]
    name: str
    asks: tuple[str, ...]
    fingerprint: Hashable = None
    tuning: Tuning = Tuning.NARROW
    may_jump: bool = True
    width: int = len(FEW_NODES[0])
    variance_is_square: bool = False

    @classmethod
    def of(cls, function: Callable[..., PyTree]) -> "Contribution":
        name = str(getattr(getattr(function, "func", function), "__name__", "method"))
        name = name if name.isidentifier() else "method"
        try:
            signature = inspect.signature(function)
            asks = tuple(each for each in _OPTIONAL_ARGUMENTS if each in signature.parameters)
            signature.bind(0, 0, 0, **dict.fromkeys(asks))
        except (TypeError, ValueError) as error:
            raise DeclarationError(f"{name} is no method: {error}. {_FORM}.") from None
        return cls(function, name=name, asks=asks)

    def __reduce__(self) -> tuple[Callable[..., "Contribution"], tuple[bytes, bool]]:
        # The decorator rebinds the function's name, so pickle cannot find it by that name.
        import cloudpickle

        return _unpickle, (cloudpickle.dumps(self.function), self.variance_is_square)

    @in_float64
    def current(self) -> "Contribution":
        """With the values that its variables have at this moment."""
        functions_used: list[str] = []
        names_used: list[str] = []

        def on_placeholder(time: Array, event: Array, value: Array) -> PyTree:
            curve, covariates = _PlaceholderCurve(value), AnyColumn({ANY_COLUMN: value})
            returned = self(time, event, curve, entry=value, covariates=covariates)
            functions_used.extend(curve.functions_used)
            names_used.extend([*curve.params, *covariates])
            return returned

        try:
            trace = trace_flat(on_placeholder, *[jax.ShapeDtypeStruct((), float)] * 3)
        except Exception:  # It needs a real curve, which will show any true fault.
            return dataclasses.replace(self, fingerprint=object())
        # A constant that the user's own jit, vmap or grad is tracing has no value to compare.
        fingerprint: Hashable = object()
        if not is_traced(trace.consts):
            constants = (constant.tobytes() for constant in constants_in(trace))
            fingerprint = (str(trace), *functions_used, *names_used, *constants)
        primitives = primitive_names(trace)
        nodes = len(FEW_NODES[0]) if "restricted_mean" in functions_used else 1
        return dataclasses.replace(
            self,
            fingerprint=fingerprint,
            tuning=choose_tuning(primitives | (set(functions_used) - _SIMPLE_FUNCTIONS)),
            may_jump=bool(primitives & _DISCONTINUOUS),
            width=largest_size(trace) * nodes,
        )

    def __call__(
        self,
        time: Array,
        event: Array,
        curve: PatientCurve | _PlaceholderCurve,
        *,
        entry: Array,
        covariates: dict[str, Array] | None,
    ) -> tuple[Array, Array | None]:
        """ψ, and its variance if the function gives that."""
        optional = {"entry": entry, "covariates": covariates}
        with explain_tracing_errors(self.name, _FORM):
            returned = self.function(time, event, curve, **{k: optional[k] for k in self.asks})
        has_variance = isinstance(returned, tuple | list) and len(returned) == 2
        for value in returned if has_variance else [returned]:
            if description := describe_non_number(value):
                raise InputError(
                    f"{self.name} returned {description}. It must return one patient's "
                    "contribution, a number that is negative for a benefit, or that and its "
                    "variance."
                )
        if has_variance:
            return jnp.asarray(returned[0], float), jnp.asarray(returned[1], float)
        return jnp.asarray(returned, float), None

    def terms(self, curve: ParametricReference, trial: Cohort, log_ratio: Scalar) -> Terms:
        """For a real trial or within a trace."""
        layout = Layout.of_curve(curve).with_names_only()
        arguments = self, layout, curve.model, curve.theta, curve.constants
        patients = Cohort(
            trial.times, trial.event, entry_times=trial.entry_times, covariates=trial.covariates
        )
        if not curve.on_host:
            return _compute_terms_in_trace(*arguments, log_ratio, patients)
        kernel = functools.partial(_compute_terms, *arguments, np.float64(log_ratio))
        block = 256 if len(patients.event) <= 2048 or self.width > _WIDE else 8192
        return in_float64(apply_in_blocks)(kernel, patients, block)

    def check_usable(self, patients: Cohort) -> None:
        if isinstance(self.fingerprint, tuple) and self.current().fingerprint != self.fingerprint:
            raise InputError(
                f"A variable that the method {self.name} uses has changed since this result was "
                "made. Make it again, or give the function its own copy, as with a default "
                "argument."
            )
        if "covariates" in self.asks and patients.covariates is None:
            raise InputError(
                f"The method {self.name} asks for covariates, and this reference has none. Fit it "
                f"with {option('covariates')}, or leave that argument out of the function."
            )

    def check_use_of(self, curve: PatientCurve, is_conditional: bool) -> None:
        """Refuse a function that took from the curve what cannot follow the hypothesis."""
        if not curve.times_used:
            raise InputError(
                f"The method {self.name} does not use the curve's functions, so it cannot follow a "
                "hazard ratio. Write it with curve.cumulative_hazard, survival or hazard."
            )
        if curve.params_used and is_conditional:
            raise InputError(
                f"The method {self.name} reads curve.params, which take no account of delayed "
                "entry. Give it an argument `entry`, and allow for that yourself."
            )


def _unpickle(function: bytes, variance_is_square: bool) -> Contribution:
    import pickle

    contribution = Contribution.of(pickle.loads(function)).current()
    return dataclasses.replace(contribution, variance_is_square=variance_is_square)


class _Evaluation(NamedTuple):
    psi: Array
    variance: Array | None
    span: Array


@compile_kernel(static=3)
def _compute_terms(
    contribution: Contribution,
    layout: Layout,
    model: Model,
    theta: Array,
    constants: Array,
    log_ratio: Array,
    patients: Cohort,
) -> Terms:
    contribution.check_usable(patients)
    log_ratio = jnp.asarray(log_ratio, float)

    def evaluate(
        patient: Cohort, event: Scalar, theta: Array = theta, log_ratio: Array = log_ratio
    ) -> _Evaluation:
        time, entry = patient.time, jnp.zeros(()) if patient.entry is None else patient.entry
        is_conditional = patient.entry is not None and "entry" not in contribution.asks
        curve = PatientCurve(
            ParametricReference.known(model, theta, constants),
            layout,
            ratio=jnp.exp(log_ratio),
            covariates=patient.covariates,
            entry=entry if is_conditional else None,
            time=time,
            times=patient.times,
        )
        covariates = None if patient.covariates is None else layout.columns(patient.covariates)
        if covariates is not None and layout.names == [ANY_COLUMN]:
            covariates = AnyColumn(covariates)
        psi, variance = contribution(
            time, jnp.asarray(event, float), curve, entry=entry, covariates=covariates
        )
        contribution.check_use_of(curve, is_conditional)
        # Whoever was never at risk, such as a row that only pads a cohort, counts for nothing.
        counts = patient.event | (time > entry)
        psi, variance = jax.tree.map(lambda value: jnp.where(counts, value, 0.0), (psi, variance))
        return _Evaluation(psi, variance, span=find_time_span(curve.times_used))

    def compute_patient(patient: Cohort) -> Terms:
        def minus_psi(theta: Array, log_ratio: Array) -> Array:
            return -evaluate(patient, patient.event, theta, log_ratio).psi

        psi, variance, span = evaluate(patient, patient.event)
        if variance is None and contribution.variance_is_square:
            variance = psi**2
        elif variance is None:
            shares = _FEW_SHARES if contribution.width > _WIDE else _SHARES
            variance = _null_variance(lambda cut, event: evaluate(cut, event).psi, patient, shares)
            variance = jnp.where(variance > 0, variance, psi**2)
        expected = -evaluate(patient, 0.0).psi
        in_ratio = functools.partial(minus_psi, theta)
        return Terms(
            psi=psi,
            variance=variance,
            expected=jnp.where(jnp.isfinite(expected), expected, 0.0),
            gradient=with_gradient(lambda at: minus_psi(at, log_ratio), theta)[1],
            slope=jax.jvp(in_ratio, (log_ratio,), (jnp.ones_like(log_ratio),))[1],
            span=span,
        )

    return jax.vmap(compute_patient)(patients)


# An analysis asks for the terms at several ratios, and this traces them once.
_compute_terms_in_trace = jax.jit(_compute_terms.function, static_argnums=(0, 1, 2), inline=True)


def _null_variance(psi: Callable[[Cohort, float], Array], patient: Cohort, shares: Array) -> Array:
    """One patient's variance under the null hypothesis, from `psi(patient, event)`.

    A ψ with mean 0 under any censoring is a weighted martingale residual, δ H(X) − ∫ H dΛ. So the
    weight H(t) = ψ(t, 1) − ψ(t, 0) is what an event at t adds, and H dΛ is what a censored
    patient's ψ loses with time. The variance is (δ H(X)² + ∫ H² dΛ) / 2, as in Wu's (2014) test. ψ²
    has the same mean, but moves with ψ, which skews Z. It serves only a function that is right
    without censoring alone, and so is not of that form, for which this gives NaN.
    """
    entry = 0.0 if patient.entry is None else patient.entry

    def censor_at(share: Array) -> tuple[Array, Array]:
        time = patient.time * share + entry * (1 - share)
        cut = patient.replace(times=Times.of(time), event=patient.event | (patient.time > entry))
        censored = psi(cut, 0.0)
        return censored, psi(cut, 1.0) - censored

    censored, weight = jax.lax.map(censor_at, shares)
    # At the very start a weight such as log t says nothing of its cell.
    before, after = jnp.append(weight[1], weight[1:-1]), weight[1:]
    # A cell's weight leans to the larger side, and so is exact where a window opens or closes.
    size = jnp.abs(before) + jnp.abs(after)
    within = (before * jnp.abs(before) + after * jnp.abs(after)) / jnp.where(size > 0, size, 1.0)
    by_exposure = jnp.abs(within * jnp.diff(censored)).sum()
    by_event = jnp.where(patient.event, weight[-1] ** 2, 0.0)
    # A function that is right only without censoring gives something for no follow-up at all.
    is_residual = (jnp.abs(censored[0]) <= 0.01 * jnp.abs(after).max()) & (by_exposure > 0)
    return jnp.where(is_residual, (by_event + by_exposure) / 2, jnp.nan)
