"""Where a traced generator's draws come from, and what is noted about them.

Draws are numbered within their law, in the order that they are made. So a loop with a varying number of exponential
draws leaves the numbers of the Poisson draws after it as they are.
"""

import sys
from collections import Counter
from collections.abc import Callable, Mapping
from enum import IntEnum
from itertools import accumulate
from typing import Any

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.laws import Law

FRAMES = 8
"""Of the call stack, which tell one line of the user's from another even through SciPy's `rvs`."""
NEIGHBOUR = 0.5  # In normal scores: the step over which a draw's spread is taken.
NUMBER = (float, int, np.floating, np.integer)


class Mode(IntEnum):
    SCORE = 0  # The draw is the law's quantile at this normal score.
    PINNED = 1  # The draw is this value, and its density counts.
    PLAIN = 2  # NumPy makes the draw.


class Tape:
    """Serves one simulation. `layout` has the number of draws that each law takes from it; further ones are plain."""

    def __init__(self, layout: Mapping[str, int], numbers: Array, modes: Array) -> None:
        ends = list(accumulate(layout.values()))
        self._ends, self._next = dict(zip(layout, ends, strict=True)), dict(zip(layout, [0, *ends], strict=False))
        self.numbers, self.modes = numbers, modes
        self._log_density = 0.0
        self._pinned_singly: dict[Law, list[tuple[float, ...]]] = {}

    def draw(self, name: str, law: Law, plain: Callable[[], Any], parameters: tuple[Any, ...], size: Any) -> Any:
        """`plain` makes NumPy's own draw, or raises NumPy's own error."""
        if name not in self._next:
            return plain()
        if size is None and all(isinstance(parameter, NUMBER) for parameter in parameters):
            return self._draw_one(name, law, plain, parameters)
        parameters = tuple(np.asarray(parameter, float) for parameter in parameters)
        shape = np.broadcast_shapes(*(each.shape for each in parameters), () if size is None else size)
        entries = slice(self._next[name], self._next[name] + int(np.prod(shape)))
        self._next[name] = entries.stop
        if entries.stop > self._ends[name] or shape != np.broadcast_shapes(shape if size is None else size):
            return plain()
        values = self._draw_many(law, plain, parameters, entries, shape)
        values = values.astype(np.int64) if law.discrete else values
        return values.item() if size is None and not shape else values

    def log_density(self) -> float:
        """Of the pinned draws, each given all the draws before it."""
        singles = (law.log_chance(*np.array(rows, float).T) for law, rows in self._pinned_singly.items())
        return self._log_density + sum(singles)

    def _draw_one(self, name: str, law: Law, plain: Callable[[], Any], parameters: tuple[Any, ...]) -> Any:
        """Loops make many of these, so their densities are left for one call at the end."""
        entry = self._next[name]
        self._next[name] += 1
        if entry >= self._ends[name] or (mode := self.modes.item(entry)) == Mode.PLAIN or not law.valid(*parameters):
            return plain()
        value = self.numbers.item(entry)
        if mode == Mode.PINNED:
            self._pinned_singly.setdefault(law, []).append((value, *parameters))
        else:
            value = law.quantile(np.float64(value), *parameters)
        return int(value) if law.discrete else float(value)

    def _draw_many(self, law: Law, plain: Callable[[], Any], parameters: tuple, entries: slice, shape: tuple) -> Array:
        numbers, modes = self.numbers[entries].reshape(shape), self.modes[entries].reshape(shape)
        pinned = modes == int(Mode.PINNED)
        if not np.all(law.valid(*parameters)):
            return np.asarray(plain())
        if pinned.all():
            self._log_density += law.log_chance(numbers, *parameters)
            return numbers.copy()
        free = (
            plain() if (modes == int(Mode.PLAIN)).any() else law.quantile(np.where(pinned, 0.0, numbers), *parameters)
        )
        if pinned.any():
            own = (np.broadcast_to(parameter, shape)[pinned] for parameter in parameters)
            self._log_density += law.log_chance(numbers[pinned], *own)
        return np.where(pinned, numbers, free)


class CountingTape(Tape):
    """Leaves every draw to NumPy."""

    def __init__(self) -> None:
        super().__init__({}, np.zeros(0), np.zeros(0))
        self.draws: Counter[str] = Counter()
        self.calls = 0

    def draw(self, name: str, law: Law, plain: Callable[[], Any], parameters: tuple[Any, ...], size: Any) -> Any:
        values = plain()
        self.calls += 1
        self.draws[name] += getattr(values, "size", 1)
        return values


class RecordingTape(Tape):
    """Notes each draw. A probe may pin a value that makes later parameters invalid, so pinned draws never raise."""

    COLUMNS = ("value", "spread", "low", "high", "site", "discrete")

    def __init__(self, layout: Mapping[str, int], numbers: Array, modes: Array) -> None:
        super().__init__(layout, numbers, modes)
        self.notes = np.zeros((len(self.COLUMNS), len(numbers)))
        self._sites: dict[tuple, int] = {}

    def _draw_one(self, name: str, law: Law, plain: Callable[[], Any], parameters: tuple[Any, ...]) -> Any:
        return (
            self.draw(name, law, plain, tuple(map(np.asarray, parameters)), None)
            if parameters
            else self.draw(name, law, plain, (), ()).item()
        )

    def _draw_many(self, law: Law, plain: Callable[[], Any], parameters: tuple, entries: slice, shape: tuple) -> Array:
        pinned = (self.modes[entries] == int(Mode.PINNED)).all()
        values = (
            self.numbers[entries].reshape(shape).copy()
            if pinned
            else super()._draw_many(law, plain, parameters, entries, shape)
        )
        spread = (
            1.0
            if law.discrete or law.slow
            else np.abs(
                law.quantile(np.full(shape, NEIGHBOUR), *parameters)
                - law.quantile(np.full(shape, -NEIGHBOUR), *parameters)
            )
        )
        notes = values, spread, *law.support(*parameters), self._site(), law.discrete
        self.notes[:, entries] = [np.broadcast_to(note, shape).ravel() for note in notes]
        return values

    def _site(self) -> int:
        """Lines are numbered from 1, as they first draw."""
        frame = sys._getframe()
        place: list[tuple] = []
        while (frame := frame.f_back) and len(place) < FRAMES:  # type: ignore[assignment]
            if not frame.f_globals.get("__name__", "").startswith("omc_mpi.simulation"):
                place.append((frame.f_code, frame.f_lasti))
        return self._sites.setdefault(tuple(place), len(self._sites) + 1)
