import math
from pathlib import Path

import pytest

import oslrjax as oj
from oslrjax import _example
from oslrjax._cli.values import load_families

OWN = """
import oslrjax as oj
from oslrjax.families import weibull

print("loading")


@oj.family
def constant(t, mean):
    "A constant hazard."
    return t / mean
"""


def rate(run, *arguments):
    return run("fit", "c.csv", "--family", "exponential", "--json", *arguments).json()["fit"]


def test_auto_is_the_default_and_no_family_is_fitted_twice():
    assert load_families(["auto"]) == list(oj.families.standard) and load_families(None) is None
    names = [family.name for family in load_families(["Weibull", "auto", "spline_hazard_1"])]
    assert sorted(names) == sorted(family.name for family in oj.families.standard)


def test_ranking_by_bic(run):
    families = ("--family", "exponential", "--family", "weibull")
    found = run("fit", _example.CONTROL, *families, "--criterion", "bic", "--json").json()
    best, other = found["selection"]["ranking"]
    assert other["delta"] == pytest.approx(other["bic"] - best["bic"])


def test_case_weights(run):
    Path("c.csv").write_text("time,event,count\n1,1,3\n2,0,1\n4,1,2\n")
    found = rate(run, "--weights", "count")
    assert (found["params"]["rate"], found["n"]) == (pytest.approx(5 / 13), 6)


def test_intervals_with_and_without_an_event_column(run):
    # Three of four have had the event by time 1, so exp(−rate) = 1/4.
    for text in ("time,by\n0,1\n0,1\n0,1\n1,Inf\n", "time,by,event\n0,1,1\n0,1,1\n0,1,1\n1,,0\n"):
        Path("c.csv").write_text(text)
        assert rate(run, "--upper", "by")["params"]["rate"] == pytest.approx(math.log(4))
    Path("c.csv").write_text("time,by\n0,1\n0,soon\n")
    assert "line 3 ('soon')" in run("fit", "c.csv", "--upper", "by").error()


def test_a_background_hazard_from_fit_to_test(run):
    Path("c.csv").write_text("time,event,population\n1,1,0.1\n2,1,0.1\n3,0,0.1\n")
    found = rate(run, "--background-hazard", "population", "--output", "fit.json")
    assert found["params"]["rate"] == pytest.approx(2 / 6 - 0.1)
    Path("t.csv").write_text("time,event,total\n1,1,0.1\n2,0,0.2\n")
    assert "--background-cumulative-hazard" in run("analyze", "fit.json", "t.csv").error()
    flags = ("--background-cumulative-hazard", "total", "--json", "--report", "r.html")
    assert run("analyze", "fit.json", "t.csv", *flags).json()["expected"] == pytest.approx(1)
    assert "a population or background hazard is known only" in Path("r.html").read_text()


def test_a_family_file_is_run_only_when_named(run):
    Path("own.py").write_text(OWN)
    saving = run("fit", _example.CONTROL, "--family", "own.py", "--output", "fit.json", "--json")
    assert saving.json()["fit"]["family"] == "constant" and "loading" in saving.err
    assert "--family FILE.py" in run("analyze", "fit.json", _example.TRIAL).error()
    assert "no built-in family" in run("fit", _example.CONTROL, "--family", "own").error()
    test = ("--method", "asymptotic", "--json")
    own = run("analyze", "fit.json", _example.TRIAL, "--family", "own.py:constant", *test).json()
    ours = run("analyze", "--example", "--family", "exponential", *test).json()
    assert own["statistic"] == pytest.approx(ours["statistic"])
    assert [source["role"] for source in own["inputs"]] == ["saved fit", "trial", "family"]


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("x = 1", "declares no family"),
        ("def broken(:", "SyntaxError"),
        ("\n1 / 0", "own.py, line 2: ZeroDivisionError"),
        ("raise SystemExit(0)", "SystemExit"),
        ("import oslrjax as oj\n@oj.family\ndef f(t, a, idle): return a * t", "idle"),
    ],
)
def test_a_bad_family_file(run, source, words):
    Path("own.py").write_text(source)
    assert words in run("families", "own.py").error()


def test_outputs_of_fit(run):
    Path("c.csv").write_text("time,event\n1,1\n")
    assert "one of the inputs" in run("fit", "c.csv", "--output", "./c.csv").error()
    assert "must end in .json" in run("fit", "c.csv", "--output", "fit.csv").error()


def test_list_and_show(run):
    assert "mixture_cure(A)" in run("families").out
    assert "gengamma" in run("families", "--json").json()["auto"]
    (shown,) = run("families", "lognormal", "--json").json()["families"]
    assert [(p["name"], p["domain"]) for p in shown["parameters"]] == [
        ("meanlog", "real"),
        ("sdlog", "positive"),
    ]
    Path("own.py").write_text(OWN)
    assert "A constant hazard." in run("families", "own.py").out


def test_check_passes_and_fails(run):
    good = run("families", "--check", "exponential")
    assert good.status == 0 and "exponential conforms" in good.out
    Path("own.py").write_text(
        "import jax.numpy as jnp, oslrjax as oj\n"
        "@oj.family\n"
        "def wavy(t, a: oj.Unit = 0.01): return t + a * jnp.sin(5 * t) ** 2\n"
    )
    bad = run("families", "--check", "own.py", "--at", "a=0.9")
    assert bad.status == 1 and "FAILED" in bad.out
    assert "NAME=VALUE" in run("families", "--check", "weibull", "--at", "shape").error()


def test_formulas_are_printed_as_latex(run):
    assert r"\Lambda(t) &= \mathrm{rate}\,t" in run("families", "--formulas", "exponential").out
    assert "Name what to show" in run("families", "--formulas").error()
