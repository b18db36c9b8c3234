"""Dataclasses as the content of a file, and back. The reader names the type, so a file never chooses code to run."""

import dataclasses
import types
import typing
from functools import cache
from typing import Any


class Mismatch(Exception):
    """What was saved lacks a field that the type requires, or has one that it does not know."""


def encode(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {field.name: encode(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, list | tuple):
        return [encode(entry) for entry in value]
    return value


def decode(kind: Any, saved: Any) -> Any:
    """A field with a default may be missing, so adding one needs no migration."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return None if saved is None and type(None) in arguments else _first_fit(arguments, saved)
    if origin in (list, tuple):
        return origin(decode(arguments[0], entry) for entry in saved)
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        return saved
    hints = _hints(kind)
    try:
        return kind(**{name: decode(hints[name], value) for name, value in saved.items()})
    except (AttributeError, KeyError, TypeError) as error:
        raise Mismatch(f"{kind.__name__}: {error}") from None


def _first_fit(kinds: tuple[Any, ...], saved: Any) -> Any:
    first, *others = (kind for kind in kinds if kind is not type(None))
    try:
        return decode(first, saved)
    except Mismatch:
        if not others:
            raise
        return _first_fit(tuple(others), saved)


_hints = cache(typing.get_type_hints)
