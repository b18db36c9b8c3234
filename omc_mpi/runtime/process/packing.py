"""Pickling what a notebook or a script defines, for processes that cannot import it. cloudpickle does nearly all."""

import functools
import io
from collections.abc import Callable
from typing import Any

import cloudpickle

CACHED = type(functools.cache(print))


def pack(value: Any) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CACHED) and value.__module__ == "__main__":  # It would go by name, and not be found.
            return _cache, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _cache(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)
