"""Fail if this checkout breaks a program written against the release named in .ci/release.

A break is accepted if one entry of CHANGELOG.md, above that release's heading, names it in
backticks: the function, class, attribute, flag or JSON key, and the argument if there is one.
"""

import dataclasses
import inspect
import os
import re
import runpy
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
MODULES = ("", ".core", ".families", ".plot", ".special", ".weights")


def interface() -> Iterator[str]:
    """Each public name, attribute and argument of the imported oslrjax, as a line of text."""
    import importlib.util

    for suffix in filter(lambda own: importlib.util.find_spec(f"oslrjax{own}"), MODULES):
        module = importlib.import_module(f"oslrjax{suffix}")
        for name in module.__all__:
            yield from described(f"oslrjax{suffix}.{name}", getattr(module, name))


def described(path: str, value: Any) -> Iterator[str]:
    yield path
    if inspect.isclass(value):
        yield from (f"{path} is a {base.__name__}" for base in value.__mro__ if public(base))
        fields = (
            [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        for name in {*dir(value), *fields, *vars(value).get("__annotations__", ())}:
            if not name.startswith("_"):
                yield from described(f"{path}.{name}", getattr(value, name, None))
        yield from (
            f"{path}[{k}] is {name}" for k, name in enumerate(getattr(value, "_fields", ()))
        )
        # A class that needs private arguments is made by our functions, never by a user.
        if any(name.startswith("_") for name in fields) or not fields:
            return
    elif not inspect.isfunction(value):
        return
    arguments = inspect.signature(value).parameters.values()
    named = [a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]
    yield f"{path} requires {' '.join(a.name for a in named if a.default is a.empty)}"
    for position, argument in enumerate(arguments):
        if argument.kind <= argument.POSITIONAL_OR_KEYWORD:
            yield f"{path} takes {argument.name} at position {position}"
        if argument.kind != argument.POSITIONAL_ONLY:
            yield f"{path} takes {argument.name if argument.kind != argument.VAR_KEYWORD else '**'}"
        if argument.default is not argument.empty:
            yield f"{path} has the default {argument.name}={argument.default!r}"


def public(base: type) -> bool:
    import oslrjax

    return base.__module__ == "builtins" or base.__name__ in oslrjax.__all__


def promises(root: Path) -> set[str]:
    environment = os.environ | {"PYTHONPATH": str(root), "OSLRJAX_CACHE": "off"}
    scripts = ([__file__, "--list"], [str(HERE / "command_line.py")])
    return {
        line
        for script in scripts
        for line in subprocess.check_output(
            [sys.executable, *script], env=environment, text=True
        ).splitlines()
    }


def broken_of(released: set[str], present: set[str]) -> list[str]:
    """A function may come to require less."""
    needs = dict(line.split(" requires ") for line in present if " requires " in line)

    def is_kept(line: str) -> bool:
        path, _, needed = line.partition(" requires ")
        return path in needs and set(needs[path].split()) <= set(needed.split())

    return sorted(x for x in released - present if not (" requires " in x and is_kept(x)))


def subject_of(promise: str) -> tuple[str, set[str]]:
    """What a promise is about, and the names by which the changelog must mention it."""
    if promise.startswith("oslrjax."):
        argument = r"(?:\[\d+\] is | takes | has the default )(\w+)"
        path, argument = re.match(rf"([\w.]+)(?:{argument})?", promise).groups()
        return path, {path.rpartition(".")[2], argument} - {None}
    if key := re.match(r"(.*: \S*?(\w*)(?:\[\])*)(?: is .*)?$", promise):
        return key[1], {key[2] or promise.split()[0]}
    command, flag = promise.split(" ")[:2]
    return (f"{command} {flag}", {flag}) if flag.startswith("-") else (command, {command})


def changelog_entries(released_version: str) -> list[set[str]]:
    """The names in backticks of each paragraph, list item and table row since the release."""
    path = HERE.parent / "CHANGELOG.md"
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    heading = rf"^#+ \W*{re.escape(released_version)}\b"
    entries = re.split(r"\n(?=\s*\n|\s*[-*] |\|)", re.split(heading, text, flags=re.M)[0])
    code = (" ".join(re.findall(r"`([^`]+)`", entry)) for entry in entries)
    return [set(re.findall(r"-[\w-]+|\w+", words)) for words in code]


def unexplained(broken: list[str], entries: list[set[str]]) -> list[str]:
    """Where something has gone, its own entry also covers its attributes, arguments and keys."""
    subjects = {promise: subject_of(promise) for promise in broken}
    gone = [promise for promise, (subject, _) in subjects.items() if promise == subject]
    return [
        promise
        for promise, (_, names) in subjects.items()
        if not any(promise.startswith((f"{x}.", f"{x} ", f"{x}[")) for x in gone)
        and not any(names <= entry for entry in entries)
    ]


def version(root: Path) -> str:
    return runpy.run_path(str(root / "oslrjax" / "_version.py"))["__version__"]


def is_later(version: str, other: str) -> bool:
    return [int(part) for part in version.split(".")] > [int(part) for part in other.split(".")]


if sys.argv[1:] == ["--list"]:
    print(*interface(), sep="\n")
else:
    release = (HERE / "release").read_text().strip()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", release, "oslrjax"], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        changed = subprocess.run(["git", "diff", "--quiet", release, "oslrjax"], cwd=HERE.parent)
        released_version = version(Path(folder))
        if changed.returncode and not is_later(version(HERE.parent), released_version):
            sys.exit(f"The source has changed since {release}. Raise oslrjax/_version.py.")
        released = promises(Path(folder))
    broken = broken_of(released, promises(HERE.parent))
    failures = unexplained(broken, changelog_entries(released_version))
    for promise in failures:
        names = " and ".join(f"`{name}`" for name in sorted(subject_of(promise)[1]))
        print(f"{promise}\n    Keep this, or name {names} in one entry of CHANGELOG.md.")
    print(
        f"{len(broken)} of the {len(released)} promises of {release} are broken, "
        f"and {len(failures)} lack an explanation"
    )
    sys.exit(bool(failures))
