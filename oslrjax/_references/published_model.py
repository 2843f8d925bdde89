"""A published model as a reference: someone else's estimates and their covariance.

No data come with such figures, and papers round them. So they are checked for what copying and
rounding can do, both when they are given and against each trial.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike

from .._data import Cohort, TimeMetadata, check_unit
from .._fitting import Fit, check_covariance, check_targets
from .._formula import CovariateDesign, TableLike, respell_terms
from .._models import (
    CovariateFormulas,
    Curve,
    CurveReference,
    Family,
    check_family,
    coefficient_names,
    list_effects,
    natural_slopes,
    reference_of,
    register_kind,
)
from .._protocol import Scope, assumption
from .._util import (
    Confirm,
    InputError,
    Note,
    caveat,
    check_choice,
    check_count,
    check_number,
    require_confirmation,
)

_MOST_CONTROLS = 10**12
# The kind of every doubt about a published covariance, as `confirm=` takes it.
DOUBTFUL_COVARIANCE = "published_covariance"


@register_kind
@dataclass(frozen=True, eq=False)
class PublishedReference(CurveReference):
    """The reference behind a `Fit` from a paper.

    Attributes:
        rounding: How far each entry of the covariance may be off, if it was copied from print.
    """

    rounding: np.ndarray | None = None

    @property
    def _source(self) -> str:
        return "made from published figures"

    def diagnose(self, trial: Cohort, offered: Cohort | None = None) -> list[Note]:
        notes = super().diagnose(trial)
        if self.rounding is not None:
            notes += self._diagnose_v2(trial, self.rounding)
        if offered is not None:
            # If the model breaks down even in follow-up that is left out, its figures may have been
            # copied wrongly.
            notes += self._diagnose_shape(offered)
        return notes

    @property
    def _most_events(self) -> tuple[float, str]:
        """The number that bounds the controls' information, and what it counts."""
        if math.isnan(self.n_events):
            return self.n_controls, "controls"
        return self.n_events, "events"

    def _diagnose_v2(self, trial: Cohort, rounding: np.ndarray) -> list[Note]:
        """A warning if this trial's V2 rests on digits that were not printed, or is too small."""
        expectation = self.expectation(trial)
        gradient, expected = expectation.gradient, expectation.events
        variance = self.delta_variance(gradient[None])[0, 0]
        remedy = "Ask for the covariance in full precision and unrepaired, or fit the rows."
        rounding_error = np.abs(gradient) @ rounding @ np.abs(gradient)
        if rounding_error > 0.2 * variance:
            text = (
                "The published covariance has too few digits for this test: its rounding alone "
                f"could change V2 by {rounding_error / max(variance, 1e-300):.0%}. {remedy}"
            )
            return [caveat(DOUBTFUL_COVARIANCE, text)]
        patient = None if trial.covariates is None else trial.covariates[:1]
        times = trial.time.max() * np.geomspace(0.01, 1, 64)
        values, gradients = self.cumulative_on_grid(times, patient)
        count, noun = self._most_events
        share = variance * count / expected**2
        if share < 0.8 and _can_scale_hazard(np.nan_to_num(gradients[:, 0] / values)):
            text = (
                f"The published covariance gives a V2 that {count:.0f} {noun} cannot achieve: it "
                f"is {share:.0%} of the least possible, so the p-value is too small. Check "
                f"cov_scale. {remedy}"
            )
            return [caveat(DOUBTFUL_COVARIANCE, text)]
        return []

    def doubt_precision(self, data: TableLike | None) -> list[Note]:
        """A doubt if the covariance is smaller than the controls' events allow, at any time."""
        count, noun = self._most_events
        if math.isnan(count) or self.rounding is None or self.is_known:
            return []
        patients = self.covariates(data)
        typical = None if patients is None else patients.mean(axis=0, keepdims=True)
        values, gradients = self.cumulative_on_grid(np.geomspace(1e-4, 1e9, 256), typical)
        usable = (values > 1e-3) & (values < 5) & np.isfinite(gradients).all(axis=-1)
        log_slopes = gradients[usable] / values[usable][:, None]
        # With fewer times than parameters, any curve would seem to be scalable.
        n_parameters = sum(parameter.size for parameter in self.model.free)
        if len(log_slopes) <= n_parameters or not _can_scale_hazard(log_slopes):
            return []
        variances = np.sum(log_slopes @ self.covariance * log_slopes, axis=1)
        rounding = np.sum(np.abs(log_slopes) @ self.rounding * np.abs(log_slopes), axis=1)
        # A robust covariance can be somewhat below the bound by chance.
        if (variances + rounding).min() * count >= 0.7:
            return []
        share = float(variances.min() * count)
        text = (
            f"This covariance has a precision that {count:.0f} {noun} cannot achieve: the variance "
            f"of the log cumulative hazard is {share:.0%} of the least possible, so p-values would "
            "be too small."
        )
        return [Note(DOUBTFUL_COVARIANCE, text, share=share)]


def _can_scale_hazard(log_slopes: np.ndarray) -> bool:
    """Whether some change of the parameters multiplies Λ alike at all times.

    `log_slopes` has the gradient of log Λ at each time. If so, the information on the log of that
    factor is the number of events, and by the Cramér-Rao bound no log Λ has a variance below its
    inverse.
    """
    change = np.linalg.lstsq(log_slopes, np.ones(len(log_slopes)))[0]
    return bool(np.allclose(log_slopes @ change, 1, atol=1e-6))


def _estimate_rounding(matrix: np.ndarray) -> np.ndarray:
    """Half a unit in the last digit that was printed, to fixed decimals or significant digits."""
    entries = [entry for entry in matrix.ravel().tolist() if 0 < abs(entry) < math.inf]
    if not entries:
        return np.zeros_like(matrix)
    printed = [Decimal(repr(entry)).normalize() for entry in entries]
    # A lone 0.04 is more often exact than it is a single digit.
    digits = max(2, *(len(number.as_tuple().digits) for number in printed))
    last_places = [int(number.as_tuple().exponent) for number in printed]
    last_place = min(*last_places, max(printed).adjusted() - 1)
    magnitude = np.floor(np.log10(np.where(matrix == 0, 1e-300, np.abs(matrix))))
    return np.where(matrix == 0, 0.0, 0.5 * 10 ** np.maximum(magnitude - digits + 1, last_place))


def _doubt_repair(matrix: np.ndarray) -> list[Note]:
    """R's nearPD leaves a mark: it replaces the smallest eigenvalues by 1e-8 of the largest."""
    values = np.linalg.eigvalsh(matrix)
    if not (len(values) and 0.9e-8 * values[-1] < values[0] < 1.1e-8 * values[-1]):
        return []
    text = (
        "This covariance looks repaired, as flexsurv's vcov() is when it is nearly singular, and "
        "V2 can then be far too small."
    )
    return [Note(DOUBTFUL_COVARIANCE, text)]


def published(
    family: Family,
    params: Mapping[str, ArrayLike],
    cov: ArrayLike,
    *,
    cov_scale: str,
    n: int | None = None,
    max_time: float | None = None,
    events: int | None = None,
    covariates: Mapping[str, str] | None = None,
    data: TableLike | None = None,
    unit: str | None = None,
    confirm: Confirm = None,
) -> Fit:
    """A reference from estimates that someone else made.

    Args:
        params: The estimates on the natural scale.
        cov: Their covariance, in the order of `params`, and not multiplied by n.
        cov_scale: "natural", or "log" if it is that of the logs of positive parameters and the
            logits of unit ones, as flexsurv's is. A mix-up is silent: no default.
        n: The number of controls.
        max_time: The controls' longest follow-up, which enables the warning on extrapolation.
        events: The controls' events. These, or failing that `n`, bound how small V2 can be, so
            that a damaged covariance is refused.
        covariates: For a regression model, its formulas as in `oj.fit`. `params` then has each
            coefficient too, under a name such as "ph:age". Write any centring out in full, as in
            "I(age - 60)", and a factor's levels with the baseline first, as in
            "C(stage, levels=['I', 'II'])".
        data: With `covariates`, any table that has their columns, such as the trial's.
        unit: The unit of time, such as "months".
        confirm: "published_covariance" accepts a covariance that looks repaired or too small.

    >>> reference = oj.published(
    ...     oj.families.exponential, {"rate": 0.05, "ph:male": 0.4},
    ...     [[0.02, -0.02], [-0.02, 0.035]], cov_scale="log",
    ...     covariates={"ph": "male"}, data={"male": [0, 1]},
    ... )
    >>> print(reference.survival(12, data={"male": [0, 1]}).round(3))
    [0.549 0.409]
    """
    check_choice("cov_scale", cov_scale, ("natural", "log"))
    formulas = _read_formulas(check_family(family), covariates, data)
    names = coefficient_names(formulas)
    if formulas:
        params = _match_coefficients(params, names)
    curve = family.at(**{name: value for name, value in params.items() if name not in names})
    coefficients = [check_number(name, params[name], -math.inf) for name in names]
    reference = describe_controls(curve, n=n, events=events, max_time=max_time, unit=unit)
    reference = reference.replace(
        model=reference.model.with_effects(list_effects(formulas)),
        theta=np.append(reference.theta, coefficients),
        formulas=formulas,
    )

    matrix = _order_covariance(cov, family, reference, list(params))
    scale = np.ones_like(matrix)
    if cov_scale == "natural":
        derivatives = natural_slopes(reference.model.domains, reference.theta)
        scale = np.outer(derivatives, derivatives)
    covariance = matrix / scale
    check_covariance(covariance)
    reference = reference.replace(
        covariance=covariance, rounding=_estimate_rounding(matrix) / scale
    )

    remedy = "Use solve(fit$opt$hessian) from R, or fit the rows here."
    notes = [require_confirmation(doubt, confirm, remedy) for doubt in _doubt_repair(matrix)]
    remedy = "Check cov_scale, and that cov holds variances and was not divided by n."
    for doubt in reference.doubt_precision(data):
        notes.append(require_confirmation(doubt, confirm, remedy))
    if formulas:
        statement = (
            "the covariates are coded as the paper coded them, and the trial's patients lie within "
            "the range of its controls."
        )
        notes.append(assumption(statement))
    return make_published_fit(curve.family, reference, covariance, notes)


def describe_controls(
    curve: Curve,
    *,
    n: int | None = None,
    events: int | None = None,
    max_time: float | None = None,
    unit: str | None = None,
) -> PublishedReference:
    """A known curve, with what a paper says of the controls that it came from."""
    last = math.nan if max_time is None else check_number("max_time", max_time)
    scope = Scope.between(0, last, TimeMetadata(check_unit(unit)))
    n_controls = n_events = math.nan
    if n is not None:
        n_controls = float(check_count("n", n, 1, _MOST_CONTROLS))
    if events is not None:
        n_events = float(check_count("events", events, 1, n or _MOST_CONTROLS))
    return reference_of(curve).as_kind(
        PublishedReference, scope=scope, n_controls=n_controls, n_events=n_events
    )


def make_published_fit(
    family: Family,
    reference: PublishedReference,
    covariance: np.ndarray,
    notes: Iterable[Note],
    kind: type[Fit] = Fit,
) -> Fit:
    """The curve as an estimate with this covariance, which is on the working scale."""
    reference = reference.replace(
        covariance=covariance,
        undetermined=0 * covariance,
        loglik=np.array(np.nan),
        notes=tuple(notes),
    )
    return kind(family=family, _reference=reference, _information=check_covariance(covariance))


def _read_formulas(
    family: Family, covariates: Mapping[str, str] | None, data: TableLike | None
) -> CovariateFormulas:
    if (not covariates) != (data is None) or not isinstance(covariates or {}, Mapping):
        raise InputError(
            "Give covariates= as in {'ph': 'age + sex'}, together with data=, a table that has "
            "those columns.",
            option="covariates",
        )
    if not covariates or data is None:
        return {}
    formulas = {
        target: CovariateDesign.learn(text, data, full_rank=False)
        for target, text in covariates.items()
    }
    if any(formula.to_json()["transforms"] for formula in formulas.values()):
        raise InputError(
            "A transform such as center, scale, poly or a spline would be learnt from this table, "
            "not from the paper's controls. Write it out with their numbers, as in I(age - 60).",
            option="covariates",
        )
    check_targets(family, formulas)
    return formulas


def _match_coefficients(
    params: Mapping[str, ArrayLike], names: list[str]
) -> Mapping[str, ArrayLike]:
    """The estimates with their coefficients spelt as ours, however R would spell them."""
    params = respell_terms(params, names)
    if set(names) != {name for name in params if ":" in name}:
        raise InputError(
            f"These covariates have the coefficients {', '.join(names)}. Give each in params under "
            "that name. If a factor has other levels in the paper, write C(x, levels=[...]).",
            option="params",
        )
    return params


def _order_covariance(
    cov: ArrayLike, family: Family, reference: CurveReference, params: list[str]
) -> np.ndarray:
    """The matrix in the order of `theta`, from that of its own labels or else of `params`."""
    try:
        matrix = np.atleast_2d(np.asarray(cov, dtype=float))
    except (TypeError, ValueError, OverflowError):
        raise InputError("cov must be a square matrix of numbers.", option="cov") from None
    size = reference.theta.size
    if matrix.shape != (size, size):
        raise InputError(
            f"cov has shape {matrix.shape}, but {family.name} has {size} estimated values. Give a "
            "square matrix with one row for each.",
            option="cov",
        )
    coefficients = coefficient_names(reference.formulas)
    wanted = [label for parameter in reference.model.free for label in parameter.labels]
    wanted += coefficients
    labels = [str(label) for label in getattr(cov, "columns", ())]
    if coefficients:
        labels = list(respell_terms(dict.fromkeys(labels), coefficients))
    if sorted(labels) != sorted(wanted):
        labels = []
        for name in params:
            elements = [name] if name in coefficients else family.parameter(name).labels
            labels += [label for label in elements if label in wanted]
    order = [labels.index(label) for label in wanted]
    return matrix[np.ix_(order, order)]
