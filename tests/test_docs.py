"""The manual's examples run, its links work, and its reference names all that is public."""

import re
import warnings

import matplotlib
import pytest
from support import ROOT

import oslrjax as oj

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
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


def test_links_lead_to_files():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\((?!http)([^)#\s]+)", page.read_text(encoding="utf-8"))
    ]
    assert links and [link for link in links if not link.exists()] == []


def test_the_reference_lists_every_public_name():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")))
    modules = (oj, oj.families, oj.weights, oj.special, oj.plot)
    assert {name for module in modules for name in module.__all__} <= words
