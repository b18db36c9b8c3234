"""What a step's draws are told to be, and what came of it. Each entry of the reading has draws of its own."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from omc_mpi.numerics.arrays import Array, log_normal
from omc_mpi.numerics.intervals import log_normal_mass, normal_between
from omc_mpi.numerics.rows import Rows
from omc_mpi.simulation.tracing.laws import Law
from omc_mpi.simulation.tracing.locating import score_of


class Steer(IntEnum):
    """What an entry's `number` is."""

    FREE = 0  # Nothing: NumPy makes the draw.
    VALUE = 1
    SCORE = 2
    BETWEEN = 3  # A uniform number, which picks a value between the edges.


@dataclass
class Draws(Rows):
    """Addresses within a step."""

    site: Array
    turn: Array  # Among the step's calls at that site.
    element: Array  # Of the call's array, for one copy.
    last_axis: Array  # Whether a vectorised call has the copies along its last axis.
    methods: Array  # As `Site` has them.
    entry: Array  # Of the reading. If an entry has several draws, each copy's reading follows just one.

    @staticmethod
    def at(addresses: Array, *, entry: Array) -> "Draws":
        site, turn, element, last_axis, methods = addresses.T
        return Draws(site, turn, element, last_axis, methods, entry)

    @staticmethod
    def none() -> "Draws":
        return Draws(*np.zeros((6, 0), np.int64))

    @property
    def addresses(self) -> Array:
        """A row for each draw, with all its columns but the entry."""
        return np.column_stack([self.site, self.turn, self.element, self.last_axis, self.methods])

    def columns(self) -> dict[str, Array]:
        return {name: values for name, values in super().columns().items() if name != "by_site"}

    @cached_property
    def by_site(self) -> dict[int, dict[int, list[tuple[int, int, bool]]]]:
        """For each site and turn: the elements, each with its entry and axis."""
        sites: dict[int, dict[int, list]] = {}
        columns = (self.site, self.turn, self.element, self.entry, self.last_axis)
        for site, turn, *target in zip(*(column.tolist() for column in columns), strict=True):
            sites.setdefault(site, {}).setdefault(turn, []).append(tuple(target))
        return sites


@dataclass
class Steering:
    draws: Draws
    mode: Array  # (entries,)
    number: Array  # (copies, entries)
    edges: Array | None = None  # (entries, 2). A count lies above the first, and not above the second.
    is_common: bool = False  # Whether `number` has one row, for all the copies, and there will be no other try.

    @staticmethod
    def free(draws: Draws, *, copies: int, entries: int) -> "Steering":
        return Steering(draws, np.zeros(entries, np.int8), np.zeros((copies, entries)))

    def with_entries(self, entries: Array, mode: Any, number: Any) -> "Steering":
        changed = Steering(self.draws, self.mode.copy(), self.number.copy(), self.edges)
        changed.mode[entries] = mode
        changed.number[:, entries] = number
        return changed


@dataclass
class Stepped(Rows):
    """One row for each copy, and one column for each entry."""

    reading: Array  # NaN if the step failed.
    value: Array  # Of the steered draw.
    # Its density or probability; that of its score; or the probability between its edges. At -inf, it was left free.
    log_weight: Array
    hits: Array  # How many of the entry's draws were steered.
    discrete: Array
    span: Array  # With a last axis of two: the least and the most score that give the value, if a score gave it.

    @staticmethod
    def blank(copies: int, entries: int) -> "Stepped":
        floats = np.zeros((3, copies, entries))
        shape = (copies, entries)
        return Stepped(
            floats[0], floats[1], floats[2], np.zeros(shape, np.int8), np.zeros(shape, bool), np.zeros((*shape, 2))
        )

    @property
    def steered(self) -> Array:
        return (self.hits > 0) & (self.log_weight > -np.inf)


def span_of(law: Law, parameters: list[Any], score: Any, value: Any) -> Array:
    """A count has a range of scores. Others have one."""
    if not law.discrete or law.slow:
        return np.stack([score, score], axis=-1)
    low, high = (score_of(law, np.asarray(count), parameters) for count in (value - 1, value))
    return np.stack([np.fmin(low, score), np.fmax(high, score)], axis=-1)


def steered_value(law: Law, parameters: list[Any], mode: int, number: Any, edges: Array | None) -> tuple[Any, Any]:
    """With its log weight, for one copy or many."""
    if mode == Steer.VALUE:
        return number, law.log_density_anywhere(number, *parameters)
    if mode == Steer.SCORE:
        value = law.quantile(number, *parameters)
        return value, np.where(np.isfinite(value), log_normal(number), -np.inf)
    assert edges is not None
    low, high = (score_of(law, np.array(np.floor(edge) if law.discrete else edge), parameters) for edge in edges)
    value = law.quantile(normal_between(low, high, number)[()], *parameters)
    return value, np.where(np.isfinite(value), log_normal_mass(low, high), -np.inf)
