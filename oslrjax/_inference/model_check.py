"""Whether the controls contradict the model, for one trial's patients over their follow-up.

V2 covers the variance of the expected events and not their bias. The default test is therefore
refused where the controls show a bias that is both beyond chance and large enough to matter.
`_models/departure.py` estimates that bias.
"""

from typing import NamedTuple

import numpy as np

from .._data import Cohort
from .._models import ParametricReference, estimate_relative_bias, format_family_name
from .._protocol import LifeTable, case_mix
from .._runtime import Array, namespace, special_functions
from .._util import Note, option, p_equals
from .method import Spec
from .outcome import Outcome
from .weighted import weights_at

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
        f"events than it expects ({p_equals(pvalue)}). The test would take that for "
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
