"""Converting between JSON and a schema, with a check of every key and type.

A schema is a `TypedDict`, whose keys are those in the file. Its values are plain Python values and
NumPy arrays of floats. JSON has no NaN or infinity, so either is written as null, and the type of
a key says what its null stands for.
"""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    NotRequired,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
    is_typeddict,
)

import numpy as np

# A JSON object as it is in a file: of any version, and not yet checked.
Document = dict[str, Any]
Schema = TypeVar("Schema")


@dataclass(frozen=True)
class NullMeans:
    """Annotates a number that is read as `value` where the file has null."""

    value: float


FloatOrNan = Annotated[float, NullMeans(math.nan)]
FloatOrInfinity = Annotated[float, NullMeans(math.inf)]
FloatOrMinusInfinity = Annotated[float, NullMeans(-math.inf)]


class SchemaError(ValueError):
    """A value does not have the keys or the type that its schema gives it."""


def encode(value: object, schema: type) -> Document:
    """Convert `value` to JSON values, and make sure that `decode` will read all of it."""
    document = to_json(value)
    _decode(document, schema, where="the file", unknown_keys_allowed=False)
    return document


def decode(document: Document, schema: type[Schema]) -> Schema:
    """Check `document` against `schema`, and restore its arrays, tuples and missing numbers.

    Keys that the schema lacks are left out. So a release can add a key that older releases may
    safely ignore without raising the format's version.
    """
    return _decode(document, schema, where="the file", unknown_keys_allowed=True)


def to_json(value: Any) -> Any:
    """Replace arrays and tuples by lists, and numbers that are not finite by None."""
    if isinstance(value, Mapping):
        return {key: to_json(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(part) for part in value]
    if hasattr(value, "__array__"):
        return to_json(np.asarray(value).tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def _decode(value: Any, annotation: Any, *, where: str, unknown_keys_allowed: bool) -> Any:
    """Convert one JSON value to the type `annotation`. `where` names the value in a message."""
    decode_part = functools.partial(_decode, where=where, unknown_keys_allowed=unknown_keys_allowed)
    container, arguments = get_origin(annotation), get_args(annotation)

    if container is Annotated:
        number_type, null_means = arguments
        return null_means.value if value is None else decode_part(value, number_type)
    if container in (Union, UnionType):
        errors = []
        for alternative in arguments:
            try:
                return decode_part(value, alternative)
            except SchemaError as error:
                errors.append(error)
        raise errors[0]

    if isinstance(value, dict) and is_typeddict(annotation):
        types = _key_types(annotation)
        if missing := annotation.__required_keys__ - value.keys():
            raise SchemaError(f"{where} lacks the key {min(missing)!r}")
        if not unknown_keys_allowed and (unknown := value.keys() - types.keys()):
            raise SchemaError(f"{where} has the key {min(unknown)!r}, which its schema lacks")
        return {
            key: decode_part(part, types[key], where=repr(key))
            for key, part in value.items()
            if key in types
        }
    if isinstance(value, dict) and container is dict:
        return {key: decode_part(part, arguments[1]) for key, part in value.items()}
    if isinstance(value, list) and container is list:
        return [decode_part(part, arguments[0]) for part in value]
    if isinstance(value, list) and container is tuple:
        part_types = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        if len(part_types) == len(value):
            return tuple(map(decode_part, value, part_types))
    if isinstance(value, list | int | float) and annotation is np.ndarray:
        try:
            return np.array(value, dtype=float)
        except (TypeError, ValueError):
            raise SchemaError(f"{where} is not an array of numbers") from None
    if _is_scalar_of_type(value, annotation):
        return value
    raise SchemaError(f"{where} has a value of the wrong type or length")


def _is_scalar_of_type(value: object, annotation: Any) -> bool:
    """Whether `value` can stay as it is. JSON does not tell 2 from 2.0, so neither does this."""
    if annotation is Any:
        return True
    if get_origin(annotation) is Literal:
        return value in get_args(annotation)
    if annotation is float:
        return isinstance(value, int | float)
    if annotation is int:
        return isinstance(value, int) or (isinstance(value, float) and value.is_integer())
    return annotation in (str, bool, NoneType) and isinstance(value, annotation)


@functools.cache
def _key_types(schema: type) -> dict[str, Any]:
    """The type of each key, without the wrapper that says whether the key is required."""
    types = get_type_hints(schema, include_extras=True)
    return {
        key: get_args(annotation)[0] if get_origin(annotation) is NotRequired else annotation
        for key, annotation in types.items()
    }
