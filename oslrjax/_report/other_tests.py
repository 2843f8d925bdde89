"""The tests that are shown beside the one from which the conclusion comes.

The secondary tests, which are the paper's corrected test and Cox's, have the chosen test's
hypothesis and period. The standard tests are as the paper defines them.
"""

from typing import NamedTuple

from .._fitting import best_of
from .._imputation import Pooled
from .._inference import (
    PAPER,
    PAPER_METHOD,
    Analysis,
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

# A test of complete data, or one that was pooled over imputations.
TestResult = OslrResult | Pooled
# Text says why the test is not available.
StandardTest = OslrResult | LogrankResult | str

_ONE_SAMPLE_TESTS = ("uncorrected_w0", "uncorrected_wu", "corrected_w0", "corrected_wu")


class SecondaryTest(NamedTuple):
    """Another test of the same hypothesis. If it cannot be made, `obstacle` says why."""

    test: TestResult | None
    interval: Interval | None = None
    obstacle: str | None = None


def _list_results(test: TestResult) -> tuple[OslrResult, ...]:
    return test.results if isinstance(test, Pooled) else (test,)


def _list_analyses(test: TestResult) -> list[Analysis]:
    return [get_analysis(result) for result in _list_results(test)]


def run_papers_test(test: TestResult) -> SecondaryTest:
    return _as_secondary(test.paper, [result._paper for result in _list_results(test)])


def run_cox_test(test: TestResult, interval: Interval | None) -> SecondaryTest:
    """`interval` is that of `test`, which may be Cox's already."""
    if test.method == "cox":
        return SecondaryTest(test=test, interval=interval)
    if not _list_analyses(test)[0].reference.can(Capability.CONTROL_ROWS):
        return SecondaryTest(test=None, obstacle="It needs the control rows.")
    return _as_secondary(test.cox, [result._cox for result in _list_results(test)])


def _as_secondary(test: TestResult | None, attempts: list[OslrResult | str]) -> SecondaryTest:
    """`attempts` has the test in each imputed set, or why it could not be made there."""
    if test is None:
        obstacles = (attempt for attempt in attempts if isinstance(attempt, str))
        return SecondaryTest(test=None, obstacle=next(obstacles, "It cannot be pooled."))
    try:
        return SecondaryTest(test=test, interval=test.confidence_interval())
    except InputError:
        return SecondaryTest(test=test)


def is_papers_test(test: TestResult) -> bool:
    """Whether it is the paper's corrected test with none of its settings changed."""
    spec = _list_analyses(test)[0].spec
    has_usual_settings = spec.w == 0.5 and spec.correct and spec.variance == "model"
    return spec.method.name == PAPER_METHOD and has_usual_settings and not spec.weights


def name_family(test: TestResult) -> str | None:
    """Return the reference's family; None if it has none, or if imputed sets chose several."""
    curves = [best_of(analysis.source) for analysis in _list_analyses(test)]
    names = {curve.family.name if isinstance(curve, Curve) else None for curve in curves}
    return names.pop() if len(names) == 1 else None


def name_curve(test: TestResult) -> str:
    """Say what the paper's test compares the trial with, as in "the Weibull fit"."""
    titles = {analysis.reference.title for analysis in _list_analyses(test)}
    return titles.pop() if len(titles) == 1 else "each set's best family"


def name_hazard(test: TestResult) -> str:
    """Say which hazard a test is about. With competing risks there are two kinds."""
    analysis = _list_analyses(test)[0]
    return "hazard" if analysis.trial.competing is None else analysis.spec.method.hazard


def run_standard_tests(result: OslrResult) -> dict[str, StandardTest]:
    """Run the paper's four one-sample tests and "two_sample", by their names in a simulation."""
    tests: dict[str, StandardTest] = {
        name: _run_one_sample_test(result, name) for name in _ONE_SAMPLE_TESTS
    }
    tests["two_sample"] = _run_two_sample_test(get_analysis(result))
    return tests


def _run_one_sample_test(result: OslrResult, name: str) -> OslrResult | str:
    analysis = get_analysis(result)
    if analysis.outcome.spec.method.uses_milestone:
        return "It needs a curve, and a published figure is known at one time alone."
    spec = build_spec(
        **PAPER[name],
        t_max=analysis.spec.t_max,
        alternative=analysis.spec.alternative,
        between_study_sd=0,
    )
    return rerun_result(result, spec=spec)


def _run_two_sample_test(analysis: Analysis) -> LogrankResult | str:
    """The ordinary log-rank test, which takes no sampling weights."""
    controls = analysis.control
    if controls is None:
        return "It needs the control rows, which this reference does not have."
    has_grouped_rows = controls.weight is not None and controls.sampling is None
    if controls.upper is not None or has_grouped_rows:
        return "It needs one row for each control, with an exact time."
    try:
        return compare_two_samples(
            analysis.spec,
            controls.replace(weight=None, sampling=None),
            analysis.trial.replace(weight=None, sampling=None),
        )
    except InputError as error:
        return error.cause
