"""The check of promises accepts only a break that the changelog names."""

import re
import shutil
import subprocess
import sys

import pytest
from support import ROOT

SOURCE = "__all__ = ['fit', 'load']\ndef fit(time, w=0.5): pass\ndef load(path): pass\n"
LINES = ["analyze --w default 0.5", "analyze --example: .v2", "analyze --example: .v2 is a number"]
# The real script asks the package too, so that the release and the checkout answer differently.
COMMAND_LINE = "import oslrjax; print(*oslrjax.LINES, sep='\\n')"
ENTRIES = [
    "- `oj.fit` no longer has a\n  default for `w=`.",
    "- `oj.load(path)` has gone.",
    "| `--w` | has no default |",
    "The key `v2` has moved.",
]


def release(root, source, *, readme="", command_line=""):
    """Commit a tiny package as release 0.3.0. Returns a function that checks a later source."""
    package, checks = root / "oslrjax", root / ".ci"
    package.mkdir(), checks.mkdir()
    shutil.copy(ROOT / ".ci" / "promises.py", checks)
    (checks / "release").write_text("HEAD")
    (checks / "command_line.py").write_text(command_line)
    (root / "README.md").write_text(readme)
    (package / "__init__.py").write_text(source)
    (package / "_version.py").write_text("__version__ = '0.3.0'")
    for words in (["init"], ["add", "."], ["commit", "-m", "A release"]):
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        subprocess.run(["git", *identity, *words], cwd=root, check=True, capture_output=True)

    def check(source, version="0.10.0", changelog=""):
        (package / "__init__.py").write_text(source)
        (package / "_version.py").write_text(f"__version__ = '{version}'")
        (root / "CHANGELOG.md").write_text(changelog)
        command = [sys.executable, "-B", checks / "promises.py"]
        return subprocess.run(command, cwd=checks, capture_output=True, text=True)

    return check


@pytest.fixture(scope="module")
def failures(tmp_path_factory):
    """What the check still refuses with some changelog, after four breaks."""
    root = tmp_path_factory.mktemp("project")
    check = release(root, f"{SOURCE}LINES = {LINES}", command_line=COMMAND_LINE)
    broken = SOURCE.replace("0.5", "None").replace(", 'load'", "")
    broken += "LINES = ['analyze --w optional']"

    def failures(*entries):
        done = check(broken, changelog="\n\n".join(entries))
        promises = done.stdout.splitlines()[:-1:2]
        assert (done.returncode, done.stderr) == (bool(promises), "")
        return promises

    return failures


@pytest.mark.thorough
def test_each_break_needs_its_own_names_in_one_entry(failures):
    assert failures("## 0.4.0", *ENTRIES) == []
    apart = "- `fit` has changed.\n- So has `w`."
    assert failures(apart, *ENTRIES[1:]) == ["oslrjax.fit has the default w=0.5"]
    assert failures(ENTRIES[0], "- We no longer load.", *ENTRIES[2:]) == ["oslrjax.load"]


@pytest.mark.thorough
def test_the_entries_of_an_earlier_release_explain_nothing(failures):
    assert failures("## 0.4.0", *ENTRIES[:2], "## 0.3.0", *ENTRIES[2:]) == sorted(LINES[:2])


@pytest.mark.thorough
def test_the_check_of_promises_fails_when_a_name_goes(tmp_path):
    source = "__all__ = ['fit', 'load']\ndef fit(time, unit=None): pass\ndef load(path): pass\n"
    check = release(tmp_path, source)
    assert check(source, version="0.3.0").returncode == 0
    assert "Raise oslrjax/_version.py" in check(source + "# A change.", version="0.3.0").stderr
    assert check(source.replace("unit=None", "unit=None, more=1")).returncode == 0
    assert check(source.replace("load(path)", "load(path=None)")).returncode == 0
    for old, new, line in [
        ("load(path)", "load(path, *, more)", "oslrjax.load requires path"),
        (", 'load'", "", "oslrjax.load"),
        ("unit=None", "units=None", "oslrjax.fit takes unit"),
    ]:
        done = check(source.replace(old, new))
        assert done.returncode == 1 and line in done.stdout.splitlines()


@pytest.mark.thorough
def test_an_attribute_is_promised_only_if_the_manual_showed_it(tmp_path):
    source = '''
__all__ = ["Fit"]
class Fit:
    """It has `described`."""
    on_a_page = described = internal = 1
    def documented(self): """On the site."""
    def helper(self): pass
'''
    check = release(tmp_path, source, readme="print(fit.on_a_page)")
    done = check('__all__ = ["Fit"]\nclass Fit: pass')
    shown = ["oslrjax.Fit.described", "oslrjax.Fit.documented", "oslrjax.Fit.on_a_page"]
    assert done.stdout.splitlines()[:-1:2] == shown


def test_the_tests_that_the_scripts_name_exist():
    """The scripts would notice too, but only after many minutes."""
    scripts = "".join((ROOT / ".ci" / name).read_text() for name in ("run", "release-check"))
    paths = re.findall(r"tests/[\w/.]+", scripts)
    assert paths and [path for path in paths if not (ROOT / path).exists()] == []
