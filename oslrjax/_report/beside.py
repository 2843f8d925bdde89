"""The tests that stand beside the one from which the conclusion comes."""

from typing import NamedTuple

from .._fitting import best_of
from .._imputation import Pooled
from .._inference import (
    PAPER,
    PAPER_METHOD,
    Interval,
    LogrankResult,
    OslrResult,
    build_spec,
    compare_two_samples,
    get_analysis,
    rerun_result,
)
from .._models import Curve
from .._protocol import Capability
from .._util import InputError

Test = OslrResult | Pooled
FOUR_TESTS = ("uncorrected_w0", "uncorrected_wu", "corrected_w0", "corrected_wu")
_NO_CURVE = "It needs a curve, and a published figure is known at one time alone."


class Beside(NamedTuple):
    """Another test of the same hypothesis. If it cannot be made, `obstacle` says why."""

    test: Test | None
    interval: Interval | None = None
    obstacle: str | None = None


def results_of(test: Test) -> tuple[OslrResult, ...]:
    return test.results if isinstance(test, Pooled) else (test,)


def papers_test(test: Test) -> Beside:
    return _beside(test.paper, [result._paper for result in results_of(test)])


def cox_test(test: Test, interval: Interval | None) -> Beside:
    """`interval` is that of `test`, which may be Cox's already."""
    if test.method == "cox":
        return Beside(test, interval)
    if not get_analysis(results_of(test)[0]).reference.can(Capability.CONTROL_ROWS):
        return Beside(None, obstacle="It needs the control rows.")
    return _beside(test.cox, [result._cox for result in results_of(test)])


def _beside(test: Test | None, attempts: list[OslrResult | str]) -> Beside:
    if test is None:
        obstacles = [attempt for attempt in attempts if isinstance(attempt, str)]
        return Beside(None, obstacle=first_sentence([*obstacles, "It cannot be pooled."][0]))
    try:
        return Beside(test, test.confidence_interval())
    except InputError:
        return Beside(test)


def first_sentence(refusal: str) -> str:
    """The cause of a refusal. Its remedy is for someone who asked for that test."""
    return refusal.split(". ")[0].removesuffix(".") + "."


def is_papers_test(test: Test) -> bool:
    """Whether it is the paper's corrected test with none of its settings changed."""
    spec = get_analysis(results_of(test)[0]).spec
    settings = spec.method.name, spec.w, spec.correct, spec.variance, spec.weights
    return settings == (PAPER_METHOD, 0.5, True, "model", ())


def family_of(test: Test) -> str | None:
    """The name of the reference's family; None if it has none, or imputed sets chose several."""
    curves = [best_of(get_analysis(result).source) for result in results_of(test)]
    if not all(isinstance(curve, Curve) for curve in curves):
        return None
    names = {curve.family.name for curve in curves if isinstance(curve, Curve)}
    return names.pop() if len(names) == 1 else None


def curve_in_words(test: Test) -> str:
    """What the paper's test compares the trial with."""
    titles = {get_analysis(result).reference.title for result in results_of(test)}
    return titles.pop() if len(titles) == 1 else "each set's best family"


def standard_tests(result: OslrResult) -> dict[str, OslrResult | LogrankResult | str]:
    """The paper's four tests and "two_sample", as it defines them. Text says why one is missing."""
    return {name: _standard_test(result, name) for name in (*FOUR_TESTS, "two_sample")}


def _standard_test(result: OslrResult, name: str) -> OslrResult | LogrankResult | str:
    analysis = get_analysis(result)
    spec, control = analysis.spec, analysis.control
    if name in FOUR_TESTS:
        if result.method == "milestone":
            return _NO_CURVE
        shared = {"t_max": spec.t_max, "alternative": spec.alternative}
        return rerun_result(result, spec=build_spec(**PAPER[name] | shared, between_study_sd=0))
    if control is None:
        return "It needs the control rows, which this reference does not have."
    if control.upper is not None or (control.weight is not None and control.sampling is None):
        return "It needs one row for each control, with an exact time."
    try:
        cohorts = (rows.replace(weight=None, sampling=None) for rows in (control, analysis.trial))
        return compare_two_samples(spec, *cohorts)
    except InputError as error:
        return str(error)
