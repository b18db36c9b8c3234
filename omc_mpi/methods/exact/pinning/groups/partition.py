"""Which latent draws and readings belong together."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from omc_mpi.methods.exact.pinning.readings import NO_DRAW
from omc_mpi.numerics.arrays import Array

ANY_COUNT = -1


@dataclass(frozen=True)
class Partition:
    """G groups of up to D latent draws. The readings that belong to none count as a last group, with the number G."""

    columns: Array  # (G, D), filled up with `NO_DRAW`.
    of_reading: Array  # (Dy,): the number of its group.

    @staticmethod
    def none(readings: int) -> "Partition":
        return Partition(np.zeros((0, 1), int), np.zeros(readings, int))

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def used(self) -> Array:
        return self.columns != NO_DRAW

    @property
    def has_reading(self) -> Array:
        """A mask of the readings that belong to one of the G groups."""
        return self.of_reading < len(self)

    @property
    def first_readings(self) -> Array:
        """Of each of the G groups."""
        return self._order[self._starts[:-1]]

    def totals(self, values: Array) -> Array:
        """From `(n, Dy, ...)` to `(n, G + 1, ...)`."""
        padded = np.concatenate([values[:, self._order], np.zeros_like(values[:, :1])], axis=1)
        return np.add.reduceat(padded, self._starts, axis=1)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.of_reading, kind="stable")

    @cached_property
    def _starts(self) -> Array:
        return np.searchsorted(self.of_reading[self._order], np.arange(len(self) + 1))


@dataclass(frozen=True)
class Groups:
    """A step group lies within one smooth group or one gate, or outside them all."""

    steps: Partition  # Each has one draw, in which the likelihood is a step function: a switch, a count or an interval.
    smooth: Partition  # Such as the effects of one subject.
    gates: Partition  # Each has one switch, which lies over step groups. There are none beside smooth groups.
    bystanders: Array  # The columns of noise that a switch hides wherever it gives the data. They stay plain.
    counts: Array  # Of the draws from each law, when the groups were found; or `ANY_COUNT` if no step group uses it.

    def __len__(self) -> int:
        gated = self.gates.has_reading[self.steps.first_readings]
        return len(self.smooth) + len(self.gates) + int(np.count_nonzero(~(self.nested | gated)))

    @property
    def searches(self) -> int:
        """For steps. Beside gates, each step group has two."""
        return 2 * len(self.steps) + len(self.gates) if len(self.gates) else len(self.steps)

    @property
    def nested(self) -> Array:
        """A mask of the step groups that lie within a smooth one."""
        return self.smooth.has_reading[self.steps.first_readings]

    def are_shifted(self, counts: Array) -> Array:
        """For the `counts` of each of some traces, whether a step group's column may have gone to another draw."""
        return np.asarray(((counts != self.counts) & (self.counts != ANY_COUNT)).any(axis=1))

    def without_smooth(self) -> "Groups":
        """Their draws are then proposed with θ."""
        return replace(self, smooth=Partition.none(len(self.smooth.of_reading)))

    @property
    def columns(self) -> Array:
        return np.union1d(np.vstack([self.steps.columns, self.gates.columns]), self.smooth.columns[self.smooth.used])
