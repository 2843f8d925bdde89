"""Run the manual's examples, and write their output and pictures into it.

python docs/examples.py [PAGE ...]

A `python` block's output goes into the `text` block after it, and a `console` block's under each
command. Output that begins with "..." is shown from its next line on. `py` and `sh` are not run.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from oslrjax import OslrWarning
from oslrjax._cli import main

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.S | re.M)


def has_examples(page):
    return bool(BLOCK.search(page.read_text(encoding="utf-8")))


def printed(run, stored):
    def show(message, category, *_):
        if category is OslrWarning:
            print(f"OslrWarning: {message}")

    with (
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(out),
        warnings.catch_warnings(),
        pd.option_context("display.width", 120, "display.max_columns", 20),
    ):
        warnings.simplefilter("always", OslrWarning)
        warnings.showwarning = show
        run()
    lines = [x if len(x) < 125 else textwrap.fill(x, 100) for x in out.getvalue().splitlines()]
    if stored.startswith("...\n"):
        opening = stored.splitlines()[1][:12]
        lines = ["...", *lines[[x.startswith(opening) for x in lines].index(True) :]]
    return "".join(f"{line.rstrip()}\n" for line in lines)


def command(line):
    try:
        main(shlex.split(line.replace("\\\n", " "))[1:])
    except SystemExit as stop:
        assert not stop.code, line


def with_output(page):
    """The page's text, after running its examples in the current folder."""
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}

    def block(found):
        kind, code, stored = found.groups("")
        if kind == "console":
            parts = re.split(r"^\$ ((?:.*\\\n)*.*)\n", code, flags=re.M)
            pairs = zip(parts[1::2], parts[2::2], strict=True)
            runs = (f"$ {x}\n" + printed(lambda x=x: command(x), old) for x, old in pairs)
            return f"```console\n{''.join(runs)}```\n"
        output = printed(lambda: exec(compile(code, page.name, "exec"), names), stored)
        plt.close("all")
        return f"```python\n{code}```\n" + f"\n```text\n{output}```\n" * bool(output)

    return BLOCK.sub(block, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    os.environ["OSLRJAX_CACHE"] = "off"
    plt.rcParams["figure.figsize"] = 6.8, 4.0
    for page in [Path(name).resolve() for name in sys.argv[1:]] or filter(has_examples, PAGES):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(text := with_output(page), encoding="utf-8")
            for name in re.findall(r"\]\((?:docs/)?pictures/(.*?)\)", text):
                shutil.copy(name, DOCS / "pictures")
