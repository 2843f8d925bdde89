"""The manual's examples run, its links work, and its reference names all that is public."""

import os
import re
import shutil
import subprocess
import sys
import warnings

import matplotlib
import pytest
from support import ROOT

import oslrjax as oj

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page == PAGES[0] else pytest.mark.thorough)
        for page in filter(examples, PAGES)
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    with warnings.catch_warnings():
        # Some examples show a caveat on purpose.
        warnings.simplefilter("ignore", oj.OslrWarning)
        for example in examples(page):
            exec(compile(example, page.name, "exec"), namespace)
    assert len(namespace) > 2


@pytest.mark.thorough
def test_the_one_file_of_the_architecture_page_adds_a_test_everywhere(tmp_path):
    package = shutil.copytree(ROOT / "oslrjax", tmp_path / "oslrjax")
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    (source,) = re.findall(r"^```py\n(.*?)^```", page, re.S | re.M)
    (package / "_inference" / "methods" / "roots.py").write_text(source, encoding="utf-8")
    script = """
import oslrjax as oj, oslrjax._cli
curve = oj.families.exponential.at(rate=1)
print(oj.oslr_test(curve, [4] * 4, [1] * 4, method="roots").statistic)
scenario = oj.Scenario(control=curve, n_control=30, n_trial=30, accrual=1, follow_up=1)
print(oj.simulate(scenario, runs=8, procedures=["roots"]).rates()["failed"].sum())
oslrjax._cli.main("analyze --example --family exponential --method roots --report r.html".split())
"""
    environment = os.environ | {"OSLRJAX_CACHE": "off"}
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.stdout.split()[:2] == ["-4.0", "0"], done.stderr
    assert "The roots of the observed" in (tmp_path / "r.html").read_text(encoding="utf-8")


def test_links_lead_to_files():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\((?!http)([^)#\s]+)", page.read_text(encoding="utf-8"))
    ]
    assert links and [link for link in links if not link.exists()] == []


def test_the_reference_lists_every_public_name():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")))
    modules = (oj, oj.core, oj.families, oj.weights, oj.special, oj.plot)
    assert {name for module in modules for name in module.__all__} <= words
