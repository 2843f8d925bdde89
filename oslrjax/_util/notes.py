"""Notes: what a result has to say besides its numbers, and doubts that a user must settle."""

from collections.abc import Collection, Mapping
from typing import Any, Self

from .errors import InputError, by_interface, option

# What `confirm=` takes: the kind of one doubt, or of several.
Confirm = str | Collection[str] | None


class Note(str):
    """A sentence on a result, with its `kind` and the figures in it as `fields`.

    Notes go into reports and saved files, so none holds a folder, an identifier or a patient's
    row. It names a file by its last part, and a patient by their line.

    Attributes:
        kind: A fixed name for what it is about, such as "extrapolation".
        is_warning: Whether it is also issued as an `OslrWarning`.
    """

    kind: str
    is_warning: bool
    fields: Mapping[str, Any]

    def __new__(cls, kind: str, text: str, /, *, is_warning: bool = False, **fields: Any) -> Self:
        note = super().__new__(cls, text)
        note.kind, note.is_warning, note.fields = kind, is_warning, fields
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.kind, str(self)

    def reworded(self, text: str) -> "Note":
        """The same note in other words."""
        return Note(self.kind, text, is_warning=self.is_warning, **self.fields)

    def confirmed(self) -> "Note":
        """What a result keeps of a doubt that the user has settled."""
        return Note(self.kind, f"{self} This was confirmed.", **self.fields)


def caveat(kind: str, text: str, /, **fields: Any) -> Note:
    """A note that is also a warning."""
    return Note(kind, text, is_warning=True, **fields)


def confirmed_kinds(confirm: Confirm) -> frozenset[str]:
    """The kinds that the value of `confirm=` names."""
    if confirm is None:
        return frozenset()
    kinds = confirm if isinstance(confirm, list | tuple | set | frozenset) else [confirm]
    if not all(isinstance(kind, str) for kind in kinds):
        raise InputError(f"confirm takes the names that a refusal gave, not {confirm!r:.60}.")
    return frozenset(map(str, kinds))


def require_confirmation(doubt: Note, confirm: Confirm, remedy: str = "") -> Note:
    """Refuse input that is probably a mistake, unless the user has confirmed its kind.

    Returns the note that the result then keeps. `remedy` is only part of the refusal, so it may
    quote a cell.
    """
    if doubt.kind not in confirmed_kinds(confirm):
        raise InputError(doubt, remedy=_add_confirming(doubt, remedy), kind=doubt.kind)
    return doubt.confirmed()


def refusal_text(doubt: Note, remedy: str = "") -> str:
    """The doubt, its remedy, and how to confirm that the input is as intended."""
    return f"{doubt} {_add_confirming(doubt, remedy)}"


def _add_confirming(doubt: Note, remedy: str) -> str:
    verb = by_interface(python="pass", shell="give")
    return f"{remedy} If it is as you intend, {verb} {option('confirm', doubt.kind)}.".lstrip()
