"""Fail if this checkout breaks a program that follows the manual of the release in .ci/release.

A promise is one line of text on the interface, such as "oslrjax.fit takes entry". This script lists
them for the release and for the checkout, each in a process of its own, and compares the lists.
They cover the public names with their arguments and defaults, the attributes that the release's
manual shows, and the flags and JSON keys from command_line.py.

A break is accepted if one entry of CHANGELOG.md, above that release's heading, names it in
backticks: the function, class, attribute, flag or JSON key, and the argument if there is one.
"""

import dataclasses
import importlib
import importlib.util
import inspect
import os
import re
import runpy
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parent
MODULES = ("", ".core", ".families", ".plot", ".special", ".weights")
MANUAL = ("README.md", "docs/*.md", "notebooks/*.ipynb")

# Whether an attribute of a class is to be listed.
AttributeFilter = Callable[[type, str], bool]


def list_interface(is_listed: AttributeFilter) -> Iterator[str]:
    """The promises of the oslrjax that this process imports."""
    for suffix in MODULES:
        if importlib.util.find_spec(f"oslrjax{suffix}"):
            module = importlib.import_module(f"oslrjax{suffix}")
            for name in module.__all__:
                yield from describe(f"oslrjax{suffix}.{name}", getattr(module, name), is_listed)


def describe(path: str, value: object, is_listed: AttributeFilter) -> Iterator[str]:
    yield path
    if inspect.isfunction(value):
        yield from describe_arguments(path, value)
    elif inspect.isclass(value):
        yield from describe_class(path, value, is_listed)


def describe_class(path: str, cls: type, is_listed: AttributeFilter) -> Iterator[str]:
    public_names = importlib.import_module("oslrjax").__all__
    for base in cls.__mro__:
        if base.__module__ == "builtins" or base.__name__ in public_names:
            yield f"{path} is a {base.__name__}"
    is_dataclass = dataclasses.is_dataclass(cls)
    fields = [field.name for field in dataclasses.fields(cls)] if is_dataclass else []
    for name in {*dir(cls), *fields, *vars(cls).get("__annotations__", ())}:
        if not name.startswith("_") and is_listed(cls, name):
            yield from describe(f"{path}.{name}", getattr(cls, name, None), is_listed)
    for position, name in enumerate(getattr(cls, "_fields", ())):
        yield f"{path}[{position}] is {name}"
    if fields and is_listed(cls, "__init__"):
        yield from describe_arguments(path, cls)


def describe_arguments(path: str, function: Callable[..., object]) -> Iterator[str]:
    required = []
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.kind <= argument.POSITIONAL_OR_KEYWORD:
            yield f"{path} takes {argument.name} at position {position}"
        if argument.kind == argument.VAR_KEYWORD:
            yield f"{path} takes **"
        elif argument.kind != argument.POSITIONAL_ONLY:
            yield f"{path} takes {argument.name}"
        if argument.default is not argument.empty:
            yield f"{path} has the default {argument.name}={argument.default!r}"
        elif argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            required.append(argument.name)
    yield f"{path} requires {' '.join(required)}"


def make_manual_filter(root: Path) -> AttributeFilter:
    """Keep what the manual in `root` shows: on its pages, or in the docstrings on its site."""
    pages = [path for pattern in MANUAL for path in root.glob(pattern)]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    in_backticks = " ".join(re.findall(r"`([^`\n]+)`", text))
    shown = set(re.findall(r"\w+", in_backticks)) | set(re.findall(r"\.(\w+)", text))

    def is_shown(cls: type, name: str) -> bool:
        if name == "__init__":
            # Most classes are results, which only our functions make.
            return f"oj.{cls.__name__}(" in text
        in_class_docstring = any(
            re.search(rf"\b{name}\b", base.__doc__ or "") for base in cls.__mro__
        )
        member = inspect.getattr_static(cls, name, None)
        has_docstring = hasattr(member, "__get__") and bool(member.__doc__)
        return name in shown or in_class_docstring or has_docstring

    return is_shown


def collect_promises(root: Path, *, only_shown: bool) -> set[str]:
    """List the promises of the package in `root`, by running this script and command_line.py."""
    environment = os.environ | {"PYTHONPATH": str(root), "OSLRJAX_CACHE": "off"}
    listing = [__file__, "--list", str(root)] if only_shown else [__file__, "--list"]
    promises = set()
    for script in (listing, [str(HERE / "command_line.py")]):
        output = subprocess.check_output([sys.executable, *script], env=environment, text=True)
        promises.update(output.splitlines())
    return promises


def find_broken(released: set[str], present: set[str]) -> list[str]:
    """The promises that have gone. A function may come to require fewer arguments."""
    requirements = dict(line.split(" requires ") for line in present if " requires " in line)
    broken = []
    for promise in sorted(released - present):
        path, is_requirement, required = promise.partition(" requires ")
        is_still_there = is_requirement and path in requirements
        if not (is_still_there and set(requirements[path].split()) <= set(required.split())):
            broken.append(promise)
    return broken


class Subject(NamedTuple):
    """What a promise is about, and the names by which the changelog must mention it."""

    path: str
    names: set[str]


def find_subject(promise: str) -> Subject:
    if in_python := re.match(
        r"(oslrjax\.[\w.]+)(?:(?:\[\d+\] is | takes | has the default )(\w+))?", promise
    ):
        path, argument = in_python.groups()
        name = path.rpartition(".")[2]
        return Subject(path=path, names={name, argument} if argument else {name})
    if json_key := re.match(r"(.*: \S*?(\w*)(?:\[\])*)(?: is .*)?$", promise):
        # The whole output of a command has no key, and goes by the command's name.
        return Subject(path=json_key[1], names={json_key[2] or promise.split()[0]})
    command, flag = promise.split(" ")[:2]
    if flag.startswith("-"):
        return Subject(path=f"{command} {flag}", names={flag})
    return Subject(path=command, names={command})


def read_changelog_entries(released_version: str) -> list[set[str]]:
    """The names in backticks of each paragraph, list item and table row since the release."""
    path = CHECKOUT / "CHANGELOG.md"
    text = path.read_text(encoding="utf-8") if path.exists() else ""
    since_release = re.split(rf"^#+ \W*{re.escape(released_version)}\b", text, flags=re.M)[0]
    entries = []
    for entry in re.split(r"\n(?=\s*\n|\s*[-*] |\|)", since_release):
        in_backticks = " ".join(re.findall(r"`([^`]+)`", entry))
        entries.append(set(re.findall(r"-[\w-]+|\w+", in_backticks)))
    return entries


def find_unexplained(broken: list[str], entries: list[set[str]]) -> list[str]:
    """Where something has gone, its own entry also covers its attributes, arguments and keys."""
    gone = [promise for promise in broken if promise == find_subject(promise).path]
    parts_of_gone = tuple(path + separator for path in gone for separator in ". [")
    return [
        promise
        for promise in broken
        if not promise.startswith(parts_of_gone)
        and not any(find_subject(promise).names <= entry for entry in entries)
    ]


def read_version(root: Path) -> str:
    return runpy.run_path(str(root / "oslrjax" / "_version.py"))["__version__"]


def is_later(version: str, other: str) -> bool:
    return [int(part) for part in version.split(".")] > [int(part) for part in other.split(".")]


def check_promises() -> None:
    release = (HERE / "release").read_text().strip()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", release], cwd=CHECKOUT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        difference = subprocess.run(["git", "diff", "--quiet", release, "oslrjax"], cwd=CHECKOUT)
        released_version = read_version(Path(folder))
        if difference.returncode and not is_later(read_version(CHECKOUT), released_version):
            sys.exit(f"The source has changed since {release}. Raise oslrjax/_version.py.")
        released = collect_promises(Path(folder), only_shown=True)
    broken = find_broken(released, collect_promises(CHECKOUT, only_shown=False))
    unexplained = find_unexplained(broken, read_changelog_entries(released_version))
    for promise in unexplained:
        names = " and ".join(f"`{name}`" for name in sorted(find_subject(promise).names))
        print(f"{promise}\n    Keep this, or name {names} in one entry of CHANGELOG.md.")
    print(
        f"{len(broken)} of the {len(released)} promises of {release} are broken, "
        f"and {len(unexplained)} lack an explanation"
    )
    sys.exit(1 if unexplained else 0)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--list"]:
            print(*list_interface(lambda cls, name: True), sep="\n")
        case ["--list", root]:
            print(*list_interface(make_manual_filter(Path(root))), sep="\n")
        case _:
            check_promises()
