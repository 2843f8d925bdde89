"""Reading and writing versioned JSON files: what all the formats have in common.

A file begins with its format's name, its version and the release that wrote it. It is written in
the newest version. A reader migrates an older file one version at a time.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from .._util import InputError, PathLike, write_atomically
from .._version import __version__
from .schema import Document

# No file that we write comes near this. It keeps a wrong name from filling the memory.
MAX_BYTES = 50_000_000
# What the values of a damaged file can raise while they are converted.
_SIGNS_OF_DAMAGE = (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError)

Restored = TypeVar("Restored")


@dataclass(frozen=True, kw_only=True)
class Format:
    """One kind of JSON file.

    Attributes:
        name: The value of the file's key "format".
        noun: What a message calls the file's content.
        migrations: For each earlier version, the function that changes a document of that version,
            in place, into one of the next.
    """

    name: str
    noun: str
    migrations: Mapping[int, Callable[[Document], None]]

    @property
    def version(self) -> int:
        return max(self.migrations) + 1

    @property
    def header(self) -> Document:
        written_by = f"oslrjax {__version__}"
        return {"format": self.name, "version": self.version, "written_by": written_by}

    def can_read(self, version: object) -> bool:
        return version in range(1, self.version + 1)

    def migrate(self, document: Document) -> None:
        """Bring a document to the newest version, in place."""
        if not self.can_read(document["version"]):
            raise InputError(
                f"its {self.noun} has format version {document['version']!r}, and this release "
                f"reads up to version {self.version}. Upgrade oslrjax."
            )
        for version in range(int(document["version"]), self.version):
            self.migrations[version](document)


def checksum(value: object) -> str:
    """The SHA-256 of JSON values, whatever their layout or order of keys in a file.

    It shows that a file was edited by accident. It is no signature: anyone can compute it anew.
    """
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def read_bytes(path: PathLike, *, max_bytes: int, noun: str) -> bytes:
    """Read a file that should hold a `noun`, unless it is too large for one."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from None
    if len(content) > max_bytes:
        raise InputError(f"{path} is over {max_bytes:,} bytes, too large to be a {noun}.")
    return content


def parse_json(content: bytes) -> Document:
    """Parse a JSON object. Any other content gives an empty one."""
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) else {}


def read_document(
    path: PathLike, file_format: Format, restore: Callable[[Document], Restored]
) -> Restored:
    """Read a file of this format, and return what `restore` makes of it.

    Only the object that is restored can tell whether all its values belong together. So `restore`
    is called here, and what it raises becomes an `InputError` that names the file.
    """
    noun = file_format.noun
    document = parse_json(read_bytes(path, max_bytes=MAX_BYTES, noun=f"saved {noun}"))
    name, version = document.get("format"), document.get("version")
    if name != file_format.name:
        instead = f": it has the format {name!r:.40}" if name else ", or is cut short"
        raise InputError(f"{path} is not a saved {noun}{instead}. Write one with {noun}.save().")
    if not file_format.can_read(version):
        raise InputError(
            f"{path} has format version {version!r}, and this release reads up to "
            f"version {file_format.version}. Upgrade oslrjax."
        )
    try:
        return restore(document)
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from None
    except _SIGNS_OF_DAMAGE as error:
        cause = repr(error) if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} is damaged ({cause}). Save the {noun} again.") from error


def write_document(path: PathLike, document: Document, *, replace: bool = False) -> None:
    text = json.dumps(document, indent=1, allow_nan=False) + "\n"
    write_atomically(path, text, replace=replace)
