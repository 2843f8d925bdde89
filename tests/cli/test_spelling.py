"""A message names an option as its reader would type it."""

import inspect

import pytest

import oslrjax as oj


@pytest.mark.parametrize(
    ("words", "options", "in_shell", "in_python"),
    [
        ("--t-max -1", {"t_max": -1}, "--t-max must be", "t_max must be"),
        (
            "--mean age=60",
            {"means": {"age": 60}},
            "--mean needs --balance",
            "means= needs balance=",
        ),
        ("--imputations 5", {"imputations": 5}, "needs --missing impute", "needs missing='impute'"),
        (
            "--trial-time nowhere",
            {"trial_time": "nowhere"},
            "alone, write --trial-time.",
            "alone, write trial_time=.",
        ),
    ],
)
def test_in_a_shell_and_in_python(run, words, options, in_shell, in_python):
    assert in_shell in run("analyze", "--example", *words.split()).error()
    with pytest.raises(oj.InputError, match=in_python) as refusal:
        oj.analyze(example=True, **options)
    assert next(iter(options)).endswith(refusal.value.option)


def test_every_reading_option_has_a_flag(run):
    listed = run("analyze", "--help").out
    for name in inspect.signature(oj.read_cohort).parameters.keys() - {"path"}:
        assert f"--{name.replace('_', '-')} " in listed
