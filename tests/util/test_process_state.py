"""A warning belongs to the call that raised it, whatever other threads are doing."""

import ast
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import oslrjax as oj
import oslrjax._cli.research as families_command
from oslrjax._plotting.style import render_figure
from oslrjax._runtime.threads import thread_map, thread_pool
from oslrjax._util.errors import warn, warnings_to

# Each of these changes something that all threads share.
SWAPS = """
    catch_warnings simplefilter filterwarnings resetwarnings showwarning dup2 redirect_stdout
    redirect_stderr chdir umask putenv setlocale field_size_limit setrecursionlimit rc_context
    rcParams switch_backend option_context set_option set_printoptions seterr
"""


def test_the_source_swaps_nothing_that_threads_share():
    package, swaps = Path(oj.__file__).parent, []
    for path in package.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            names = {getattr(node, field, None) for field in ("attr", "id", "name")}
            if names & set(SWAPS.split()) or isinstance(node, ast.Global):
                swaps.append(f"{path.relative_to(package)}:{node.lineno}")
    assert swaps == []


def test_our_threads_warn_where_their_caller_does():
    both_listening = threading.Barrier(2, timeout=60)

    def heard_by(name):
        heard = []
        with warnings_to(heard.append):
            both_listening.wait()
            thread_map(warn, [f"{name} mapped"])
            with thread_pool(1) as pool:
                pool.submit(warn, f"{name} submitted").result()
            both_listening.wait()
        return heard

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(heard_by, "ab")
    assert (first, second) == (["a mapped", "a submitted"], ["b mapped", "b submitted"])


def test_the_command_line_shows_a_warning_at_once_and_once(run, monkeypatch):
    def command(flags):
        thread_map(warn, ["Early."] * 3)
        print("Long work", file=sys.stderr)
        warn("Early.")
        raise oj.InputError("Late.")

    monkeypatch.setattr(families_command, "run_families", command)
    for _ in range(2):
        assert run("families") == (2, "", "Warning: Early.\nLong work\nError: Late.\n")


@pytest.mark.filterwarnings("error")
def test_a_name_that_the_font_lacks_is_drawn_without_a_warning():
    pytest.importorskip("matplotlib", minversion="3.11")
    figure = Figure((2, 1))
    axes = figure.subplots()
    axes.plot([0, 1], label="对照")
    axes.set_xticks([0, 1], ["試験", "परीक्षण"])
    axes.legend()
    assert render_figure(figure, "png").startswith(b"\x89PNG")
    assert "对照" in render_figure(figure, "svg").decode()


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::oslrjax.OslrWarning")
def test_reports_from_two_threads_each_have_their_own_warnings(tmp_path):
    random = np.random.default_rng(0)
    controls = {"poor": 10 * random.weibull(4, 200), "good": random.exponential(10, 200)}
    trial = random.exponential(10, 50)

    def write_report(name):
        time = controls[name]
        fit = oj.fit(oj.families.exponential, time.clip(max=15), time < 15)
        result = oj.oslr_test(fit, trial.clip(max=6), trial < 6, method="asymptotic")
        both_tested.wait()
        oj.report(result, path := tmp_path / f"{name}.html")
        return path.read_text("utf-8")

    both_tested = threading.Barrier(2, timeout=600)
    with ThreadPoolExecutor(2) as pool:
        poor, good = pool.map(write_report, controls)
    warning = "describes the controls poorly"
    assert warning in poor and warning not in good
