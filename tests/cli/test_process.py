"""The command as a process: its cache, its imports and its exit."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from jax._src.compilation_cache import compress_executable

import oslrjax as oj
from oslrjax._inference.methods import METHODS
from oslrjax._runtime import cache

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


def test_version_and_help(run):
    assert run("--version") == (0, f"oslrjax {oj.__version__}\n", "")
    for command in ("analyze", "fit", "simulate", "reconstruct", "families"):
        assert command in run("--help").out and "--json" in run(command, "--help").out
    unknown = run("analyze", "--colour")
    assert unknown.status == 2 and "No such option" in unknown.err


@posix_only
@pytest.mark.thorough
def test_a_whole_run_is_cached_and_imports_nothing_heavy(tmp_path):
    environment = {k: v for k, v in os.environ.items() if k != "OSLRJAX_CACHE"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "PYTHONIOENCODING": "ascii"}
    command = [sys.executable, "-X", "importtime", "-m", "oslrjax", "analyze", "--example"]
    command += ["--family", "exponential", "--method", "asymptotic", "--json"]

    def analyse():
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
        return json.loads(done.stdout), imported, set((tmp_path / "oslrjax").iterdir())

    first, imported, cached = analyse()
    assert "jax" in imported
    assert not imported & {"pandas", "matplotlib", "optax", "formulaic", "jinja2", "scipy.stats"}
    assert (tmp_path / "oslrjax").stat().st_mode & 0o777 == 0o700
    assert len(cached) >= 4  # the short compilations too
    second, _, cached_then = analyse()
    assert (second, cached_then) == (first, cached)
    traces = sorted(path for path in cached if not path.name.startswith(("jit_", ".")))
    max(traces, key=lambda path: path.stat().st_size).write_bytes(b"cut short")
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) == first and "Note: Some compiled code" in done.stderr
    mended = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert json.loads(mended.stdout) == first and "Note:" not in mended.stderr


@posix_only
@pytest.mark.parametrize(("own", "parent"), [(0o777, 0o700), (0o750, 0o700), (0o700, 0o777)])
def test_a_folder_that_others_can_reach_is_skipped(run, monkeypatch, own, parent):
    folder = Path("parent/cache").absolute()
    folder.mkdir(parents=True)
    folder.chmod(own)
    folder.parent.chmod(parent)
    monkeypatch.setenv("OSLRJAX_CACHE", str(folder))
    outcome = run("families")
    assert outcome.status == 0 and outcome.err.startswith("Note: Compiled code was not cached")
    assert jax.config.jax_compilation_cache_dir is None
    assert folder.stat().st_mode & 0o777 == own


@pytest.mark.parametrize(("value", "noted"), [("off", False), ("relative", True)])
def test_no_cache(run, monkeypatch, value, noted):
    monkeypatch.setenv("OSLRJAX_CACHE", value)
    assert bool(run("families").err) == noted
    assert jax.config.jax_compilation_cache_dir is None and not list(Path().iterdir())


def test_the_cache_is_bounded_and_a_damaged_entry_is_discarded(run, monkeypatch, tmp_path):
    folder = tmp_path / "cache"
    folder.mkdir(mode=0o700)
    names = [f"jit_{name}-{'0' * 64}-cache" for name in "abc"]
    entry = compress_executable(bytes(10))
    for age, name in enumerate([*names, "notes.txt"]):
        (folder / name).write_bytes(entry[:-3] if age == 0 else entry)
        os.utime(folder / name, (100 - age, 100 - age))
    monkeypatch.setenv("OSLRJAX_CACHE", str(folder))
    monkeypatch.setattr(cache, "MAX_BYTES", 2 * len(entry))
    assert run("families").err.startswith("Note: Some compiled code")
    assert {path.name for path in folder.glob("[!.]*")} == {names[1], "notes.txt"}
    assert run("families").err == ""
    (folder / names[1]).write_bytes(b"")
    assert run("families").err.startswith("Note: Some") and not (folder / names[1]).exists()


@pytest.mark.parametrize("words", ["--help", "--version", "design --help", "analyze --colour"])
def test_help_and_usage_errors_do_not_wait_for_jax(words):
    command = [sys.executable, "-X", "importtime", "-m", "oslrjax", *words.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 2 * ("colour" in words)
    assert "typer" in imported and not imported & {"jax", "numpy"}


def test_the_help_lists_every_method(run):
    listed = re.search(r"--method NAME(.*?)FILE\.py", run("analyze", "--help").out, re.DOTALL)[1]
    assert {entry.split()[0] for entry in listed.split(",")[:-1]} == set(METHODS)


def test_what_a_users_code_prints_stays_out_of_the_json(tmp_path):
    source = "import this, oslrjax as oj\n@oj.family\ndef constant(t, rate): return rate * t"
    (tmp_path / "own.py").write_text(source)
    command = [sys.executable, "-m", "oslrjax", "families", str(tmp_path / "own.py"), "--json"]
    environment = os.environ | {"OSLRJAX_CACHE": "off"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["families"][0]["name"] == "constant"
    assert "The Zen of Python" in done.stderr


def test_names_load_on_first_use_in_any_order():
    script = """
from oslrjax.families import weibull
import oslrjax
assert {"fit", "core", "plot"} <= set(dir(oslrjax)) and not hasattr(oslrjax, "fitt")
from oslrjax import *
assert family is oslrjax.family and isinstance(weibull, Family) and callable(plot.power)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
