"""TEMPORARY: what _design/storage.py and loading.py use until they take `_storage`."""

from typing import Any

from .._fitting import store_curve
from .._storage import (
    DESIGN_FORMAT,
    StoredFit,
    decode,
    encode,
    read_document,
    seal_fit,
    verify_and_migrate_fit,
    write_document,
)
from .loading import restore_fit


def save(stored: Any, path: Any, *, replace: bool) -> None:
    write_document(path, stored, replace=replace)


def stored_curve(curve: Any) -> Any:
    return seal_fit(encode(store_curve(curve), StoredFit))


def restored(stored: Any, family: Any) -> Any:
    verify_and_migrate_fit(stored)
    return restore_fit(decode(stored, StoredFit), family)


def read_saved(path: Any, noun: str, kind: str, newest: int, restore: Any) -> Any:
    return read_document(path, DESIGN_FORMAT, restore)
