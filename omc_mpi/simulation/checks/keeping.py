"""Learning the shapes of the kept values from the first simulations of a run, at no further ones."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.names import listing, quoted
from omc_mpi.model.data.observation import WrongShape
from omc_mpi.model.derived import MOST_AXES
from omc_mpi.model.kept import KEEP_THE_SHAPE, numbers_under
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array


class KeptWatch:
    """`model` is a copy whose output is watched. If `strict`, a call fails unless it gives all the `names`."""

    def __init__(self, model: Model, names: Sequence[str], *, strict: bool) -> None:
        self.model = model
        self._strict = strict
        self._seen: dict[str, list[Array | None]] = {name: [] for name in names}
        if names:
            self.model = copy.copy(model)
            self.model._onlooker = self._note

    def latest(self, count: int) -> dict[str, Array]:
        """The values of so many last simulations, for each name that they all gave alike. It ends the watch."""
        found = {}
        for name, seen in self._seen.items():
            last = [row for row in seen[-count:] if row is not None]
            shapes = list(dict.fromkeys(row.shape for row in last))
            if len(shapes) > 1 and self._strict:
                raise InputError(
                    f"keep names {quoted(name)}, which has the shape {shapes[0]} in one simulation and {shapes[1]} in "
                    f"another. {KEEP_THE_SHAPE}"
                )
            if len(shapes) == 1:
                found[name] = np.resize(last, (count, *shapes[0]))  # JAX calls the simulator once for all.
        self._seen = {}
        return found

    def _note(self, returned: Any, rows: tuple[int, ...], xp: Any) -> None:
        for name, seen in self._seen.items():
            values = numbers_under(name, returned, xp)
            fault = _fault(name, returned, values, rows)
            if fault and self._strict:
                raise WrongShape(f"simulate returned {fault}")
            if fault:
                seen += [None] * math.prod(rows)
                continue
            if xp is not np:  # JAX shows only the shapes.
                values = np.full(values.shape, np.nan)
            seen += list(values if rows else values[None])


def _fault(name: str, returned: Any, values: Any, rows: tuple[int, ...]) -> str:
    """It completes "simulate returned ...", and is empty if all is well."""
    if not isinstance(returned, Mapping):
        return (
            f"{type(returned).__name__}, but keep needs a dict. Return the data and the kept values by name, as in "
            f'{{"readings": readings, "{name}": ...}}.'
        )
    if name not in returned:
        return (
            f"the names {listing(list(map(str, returned)))}, but keep names {quoted(name)}. Return that too, or "
            "correct keep."
        )
    if values is None or values.size == 0 or values.ndim - len(rows) > MOST_AXES:
        return (
            f"{returned[name]!r:.60} for {quoted(name)}, which keep names. Give a real number or an array of them, of "
            f"up to {MOST_AXES} dimensions. {KEEP_THE_SHAPE}"
        )
    if values.shape[: len(rows)] != rows:
        return (
            f"the shape {values.shape} for {quoted(name)}, which keep names. With vectorized=True it needs a row for "
            f"each particle, and there were {rows[0]}."
        )
    return ""
