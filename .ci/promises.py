"""Fail if this checkout breaks a program written against the release named in .ci/release."""

import dataclasses
import inspect
import os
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


def version(root: Path) -> list[int]:
    text = runpy.run_path(str(root / "oslrjax" / "_version.py"))["__version__"]
    return [int(part) for part in text.split(".")]


if sys.argv[1:] == ["--list"]:
    print(*interface(), sep="\n")
else:
    release = (HERE / "release").read_text().strip()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", release, "oslrjax"], cwd=HERE.parent)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        changed = subprocess.run(["git", "diff", "--quiet", release, "oslrjax"], cwd=HERE.parent)
        if changed.returncode and version(HERE.parent) <= version(Path(folder)):
            sys.exit(f"The source has changed since {release}. Raise oslrjax/_version.py.")
        released = promises(Path(folder))
    broken = broken_of(released, promises(HERE.parent))
    print(
        *broken, f"{len(broken)} of the {len(released)} promises of {release} are broken", sep="\n"
    )
    sys.exit(bool(broken))
