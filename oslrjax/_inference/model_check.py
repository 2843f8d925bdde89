"""Whether the controls contradict the model, for one trial's patients over their follow-up.

V2 covers the variance of the expected events and not their bias. The default test is therefore
refused where the controls show a bias that is both beyond chance and large enough to matter.
`_models/departure.py` estimates that bias.
"""

from typing import NamedTuple

import numpy as np

from .._data import Cohort
from .._models import (
    ParametricReference,
    covariates_of_competing,
    estimate_relative_bias,
    find_competing_cause,
    format_family_name,
)
from .._protocol import LifeTable, case_mix
from .._runtime import Array, namespace, special_functions
from .._util import Note, caveat, option, state_pvalue
from .interface import Spec
from .outcome import Outcome
from .time_weights import weights_at

# In standard errors of the bias itself. A right model passes this 2.1% of the time.
_BEYOND_CHANCE = 2.3
# In standard errors of the test. So much bias takes a type I error rate of 2.5% to 3.9%.
_MATTERS = 0.2


class ModelCheck(NamedTuple):
    """For each component of a test: the share by which the model's E is too low."""

    bias: Array
    standard_error: Array
    contradicted: Array


def check_model(outcome: Outcome) -> ModelCheck | None:
    """None if the test asks for no check, or the reference has nothing to check. It is pure."""
    spec, (reference, trial, _) = outcome.spec, outcome.comparison
    table = reference.scope.life_table
    if not spec.method.checks_model or table is None or table.departure is None:
        return None
    assert isinstance(reference, ParametricReference)
    xp, time_weights = namespace(outcome.counts.expected), _weigh(spec, reference, table, trial)
    bias, standard_error = estimate_relative_bias(reference.cumulative, table, trial, time_weights)
    # With k coefficients and D events, the estimate of the bias is itself off by about k / √D
    # standard errors.
    standard_error *= xp.sqrt(1 + reference.model.coefficients**2 / table.expected.sum())
    null = spec.under_null(outcome.counts, outcome.log_ratio())
    sampling_variance = (null.by_exposure + null.reference).diagonal() / null.expected**2
    test_error = xp.sqrt(sampling_variance + outcome.effect.variance)
    threshold = xp.maximum(_BEYOND_CHANCE * standard_error, _MATTERS * test_error)
    return ModelCheck(bias, standard_error, contradicted=xp.abs(bias) > threshold)


def _weigh(spec: Spec, reference: ParametricReference, table: LifeTable, trial: Cohort) -> Array:
    """Each of the test's weights in the middle of each interval, for an average patient."""
    middles, mix = (table.edges[1:] + table.edges[:-1]) / 2, case_mix(trial)
    if not spec.weights:
        return np.ones((1, len(middles)))
    covariates = None if mix is None else namespace(mix).tile(mix, (len(middles), 1))
    return weights_at(spec.weights, middles, reference.cumulative(middles, covariates)[0])


def find_misfit(outcome: Outcome) -> tuple[Note, str] | None:
    """For one real trial: the doubt and its remedy, if the controls contradict the model."""
    check = check_model(outcome)
    if check is None or not check.contradicted.any():
        return None
    reference = outcome.comparison.reference
    worst = np.argmax(np.where(check.contradicted, np.abs(check.bias), 0.0))
    bias = float(check.bias[worst])
    pvalue = float(2 * special_functions(bias).ndtr(-abs(bias) / check.standard_error[worst]))
    model = "model with these covariates" if reference.formulas else "curve"
    direction, mistaken_for = ("more", "harm") if bias > 0 else ("fewer", "a benefit")
    doubt = Note(
        "model_misfit",
        f"The controls contradict the {format_family_name(reference.name)} {model}: for patients "
        f"like the trial's, over their follow-up, they had about {abs(bias):.0%} {direction} "
        f"events than it expects ({state_pvalue(pvalue)}). The test would take that for "
        f"{mistaken_for}.",
        bias=bias,
        pvalue=pvalue,
    )
    other_model = "a more flexible family, such as spline_hazard_3"
    if reference.formulas:
        other_model += ", to controls whose follow-up is cut where the trial's ends"
    if outcome.spec.weights:
        return doubt, f"Fit {other_model}."
    use = "With the controls' rows, use" if reference.controls is None else "Use"
    return doubt, f"{use} {option('method', 'cox')}, which needs no family, or fit {other_model}."


def diagnose_causes(outcome: Outcome) -> list[Note]:
    """Warnings for a test of the incidence, if the controls contradict either cause's curve.

    Such a test and its families are asked for by name, so it is not refused.
    """
    competing, trial = find_competing_cause(outcome.comparison.reference), outcome.comparison.trial
    if competing is None or outcome.contrast.competing_gradient is None:
        return []
    first, second, null = outcome.comparison.curve, competing.curve, outcome.counts_at()
    for_second = trial.replace(covariates=covariates_of_competing(first, trial))
    # A share by which the second cause's Λ is off changes the incidence by about that share of its
    # Λ when the first cause strikes, which is half of that at the end of a patient's follow-up.
    at_risk = first.exposure(trial)[0]
    influence = at_risk @ second.exposure(for_second)[0] / (2 * at_risk.sum())
    variance = (null.by_exposure + null.reference)[0, 0] / null.expected[0] ** 2
    least_that_matters = _MATTERS * np.sqrt(variance + outcome.effect.variance)

    notes = []
    causes = {"event": (first, trial, 1.0), "competing event": (second, for_second, influence)}
    for name, (curve, patients, weight) in causes.items():
        table = curve.with_life_table(curve.controls).scope.life_table
        if table is None or table.departure is None:
            continue
        everywhere = np.ones((1, len(table.expected)))
        (bias,), (error,) = estimate_relative_bias(curve.cumulative, table, patients, everywhere)
        if abs(bias) > _BEYOND_CHANCE * error and weight * abs(bias) > least_that_matters:
            text = (
                f"The controls contradict {curve.title} of the {name}: over the trial's follow-up "
                f"they had about {abs(bias):.0%} {'more' if bias > 0 else 'fewer'} of them than it "
                "expects, which biases this test. Fit a more flexible family, such as "
                "spline_hazard_3."
            )
            notes.append(caveat("poor_fit", text, bias=float(bias)))
    return notes
