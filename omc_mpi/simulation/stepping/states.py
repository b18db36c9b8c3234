"""Copying the states of a series, whatever the user has made them of."""

import copy
import pickle
from collections.abc import Mapping
from typing import Any

import numpy as np

from omc_mpi.model.data.observation import WrongShape
from omc_mpi.numerics.arrays import Array

IMMUTABLE = (float, int, np.number, np.bool_, str, type(None))


def duplicate(state: Any, shared: object) -> Any:
    """Of one copy. If it holds the generator, `shared`, that is not copied."""
    if isinstance(state, IMMUTABLE):
        return state
    kind = type(state)
    if kind is tuple or kind is list:
        return kind([duplicate(part, shared) for part in state])
    if kind is dict:
        return {name: duplicate(part, shared) for name, part in state.items()}
    if kind is np.ndarray and not state.dtype.hasobject:
        return state.copy()
    return copy.deepcopy(state, {id(shared): shared})


def taken(state: Any, rows: Array, count: int) -> Any:
    """New arrays with these rows of a vectorised state, which has `count`. A plain number is common to all copies."""
    if isinstance(state, np.ndarray) and state.shape[:1] == (count,):
        return state.take(rows, axis=0)
    if isinstance(state, IMMUTABLE):
        return state
    if isinstance(state, Mapping):
        return {name: taken(part, rows, count) for name, part in state.items()}
    if isinstance(state, tuple | list):
        parts = [taken(part, rows, count) for part in state]
        return state._make(parts) if hasattr(state, "_make") else type(state)(parts)
    found = f"an array of shape {state.shape}" if isinstance(state, np.ndarray) else f"a {type(state).__name__}"
    raise WrongShape(
        f"The state of n = {count} copies holds {found}. With vectorized=True it must be an array, or a tuple or dict "
        "of arrays, with the copies along the first axis."
    )


def fingerprint(state: Any) -> object:
    """Equal only for equal states."""
    try:
        return pickle.dumps(state)
    except Exception:  # What a class raises there is its own affair.
        return object()
