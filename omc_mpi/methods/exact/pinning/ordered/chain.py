"""The readings that are in order, as a function of their draws at one point, and Newton's method on that."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from omc_mpi.methods.exact.pinning.inverting import GAP_REDUCTION, RETREAT_FACTOR, Inversion, TraceWith
from omc_mpi.methods.exact.pinning.ordered.triangle import MISFIT, Triangle, probes_for, triangle_from
from omc_mpi.methods.exact.pinning.readings import Readings
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.trace import Traces

MOST_ITERATIONS = 20
MOST_RETREATS = 6


@dataclass(frozen=True)
class Position:
    """Its arrays are in the order of the turns."""

    value: Array
    gap: Array
    traces: Traces  # One row.


@dataclass(frozen=True)
class ChainSearch:
    end: Position
    triangle: Triangle | None  # The last that was measured. If a root was found, it holds there.
    found: bool = False
    impossible: bool = False  # Whether there is no root.

    @property
    def unfinished(self) -> bool:
        return not (self.found or self.impossible)


class Chain:
    def __init__(self, pins: Readings, trace: TraceWith) -> None:
        self.order = np.argsort(pins.turn)
        self.pins = pins[self.order]
        self.simulations = 0
        self._trace = trace

    @cached_property
    def _probes(self) -> Array:
        return probes_for(self.pins)

    def with_longer_memory(self) -> "Chain":
        unordered = self.pins[np.argsort(self.order)]
        return Chain(replace(unordered, memory=2 * unordered.memory), self._trace)

    def position(self, point: int, value: Array) -> Position:
        traces = self._simulate(point, value[None])
        return Position(value, self.gaps(traces)[0], traces)

    def gaps(self, traces: Traces) -> Array:
        return self.pins.gaps(traces.statistics[:, self.pins.statistic])

    def triangle(self, point: int, here: Position) -> Triangle:
        values = here.value + self._probes
        changes = self.gaps(self._simulate(point, values)) - here.gap
        return triangle_from(self.pins, values - here.value, changes)

    def search_for_the_data(self, point: int) -> ChainSearch:
        return self.search(point, self.position(point, self.pins.root))

    def search(self, point: int, here: Position, *, aim: Array | float = 0.0) -> ChainSearch:
        """For the draws at which the gaps equal the `aim`. If they are linear in the draws, it takes one step."""
        pins = self.pins
        if pins.discrete.all() and (np.abs(here.gap - aim) <= pins.tolerance).all():
            return ChainSearch(here, None, found=True)
        if not np.isfinite(here.gap[0]):
            return ChainSearch(here, None, impossible=True)
        for _ in range(MOST_ITERATIONS):
            triangle = self.triangle(point, here)
            fits = triangle.fits(pins.step)
            move = triangle.move_for(aim - here.gap)
            move = np.where(pins.discrete, np.rint(move), move)
            front = int(np.argmin(self._have_arrived(triangle, aim - here.gap, move=0.0)))
            if not fits[: front + 1].all():
                break
            there = self._step(point, here, np.where(np.isfinite(move), move, 0.0), aim=aim, front=front)
            if there is None:
                # The earlier readings are matched, and this one lies between two counts.
                return ChainSearch(here, triangle, impossible=bool(pins.discrete[front] and move[front] == 0))
            move = there.value - here.value
            arrived = fits.all() and self._have_arrived(triangle, aim - there.gap, move=move).all()
            if arrived and self._slopes_hold(point, triangle, there, move=move):
                return ChainSearch(there, triangle, found=True)
            here = there
        return ChainSearch(here, triangle)

    def _have_arrived(self, triangle: Triangle, left: Array, *, move: Array | float) -> Array:
        """For each reading, whether what is `left` of its gap would take only a trifle of its last move."""
        near = np.abs(triangle.move_for(left)) <= np.maximum(GAP_REDUCTION * np.abs(move), self.pins.step)
        return np.where(self.pins.discrete, np.abs(left) <= self.pins.tolerance, near)

    def _slopes_hold(self, point: int, triangle: Triangle, there: Position, *, move: Array) -> bool:
        """A move may land as foreseen and yet change later slopes, as the first factor of a product does."""
        pins = self.pins
        if pins.discrete.all() or (np.abs(move) < pins.step).all():
            return True
        beside = self.position(point, there.value + np.where(pins.discrete, 0.0, pins.step))
        error = triangle.move_for(beside.gap - there.gap) - (beside.value - there.value)
        return bool((np.abs(error) < MISFIT * pins.step).all())

    def _step(self, point: int, here: Position, move: Array, *, aim: Array | float, front: int) -> Position | None:
        """Ever shorter, until it brings the `front` nearer: the first reading that had not arrived."""
        before = np.abs(here.gap - aim)[front]
        has_arrived = np.abs(move[front]) <= self.pins.step[front] and not self.pins.discrete[front]
        for _ in range(MOST_RETREATS):
            there = self.position(point, here.value + move)
            after = np.abs(there.gap - aim)[front]
            if after < before or (np.isfinite(after) and (has_arrived or before == 0)):
                return there
            if self.pins.discrete[front]:
                break
            move = np.where(self.pins.discrete | (np.arange(len(move)) < front), move, move / RETREAT_FACTOR)
        return None

    def _simulate(self, point: int, values: Array) -> Traces:
        self.simulations += len(values)
        unordered = np.empty(values.shape)
        unordered[:, self.order] = values
        return self._trace(np.full(len(values), point), unordered)


def invert_in_order(pins: Readings, trace: TraceWith, *, count: int) -> Inversion:
    """As `invert`. The roots of a point are all found, or none of them."""
    chain = Chain(pins, trace)
    value = np.tile(pins.root, (count, 1))
    slope = np.tile(pins.slope, (count, 1))
    traces = trace(np.arange(count), value)
    gaps = chain.gaps(traces)
    found, beyond, unfinished = np.zeros((3, *value.shape), bool)
    for point in range(count):
        search = chain.search(point, Position(chain.pins.root, gaps[point], traces[[point]]))
        value[point, chain.order] = search.end.value
        traces[[point]] = search.end.traces
        found[point] = search.found
        unfinished[point] = search.unfinished
        if search.found and search.triangle is not None:
            slope[point, chain.order] = search.triangle.slope
    return Inversion(value, slope, found, beyond, unfinished, traces)
