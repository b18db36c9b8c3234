"""What probes have shown of a simulator: the ways through it, and the draw behind each reading on each of them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from omc_mpi.methods.exact.pinning.readings import Readings
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.laws import LAW_NAMES
from omc_mpi.simulation.tracing.trace import Layout


@dataclass(frozen=True)
class Branch:
    drawn: Layout  # The draws that it makes.
    readings: Readings


@dataclass(frozen=True)
class Program:
    """It is an assumption. A simulation that is on none of the branches has strayed, and disproves it."""

    layout: Layout  # With room for the draws of every branch.
    branches: tuple[Branch, ...]  # The commonest first.

    @property
    def readings(self) -> Readings:
        """Those of the branch that has the most pins."""
        return max((branch.readings for branch in self.branches), key=lambda readings: readings.pinned.sum())

    @property
    def needs_solving(self) -> bool:
        return bool(self.readings.solved.any())

    @property
    def has_hidden_noise(self) -> bool:
        return any(branch.readings.hidden_noise.any() for branch in self.branches)

    @cached_property
    def pinned_laws(self) -> Array:
        """A mask over `LAW_NAMES`. Only one draw more or fewer from these can move a pin to another draw."""
        addresses = self.layout.addresses()
        pins = np.concatenate([branch.readings.all_draws for branch in self.branches])
        return np.isin(LAW_NAMES, [addresses[column].law for column in pins])

    def is_on(self, branch: Branch, counts: Array) -> Array:
        """For the `counts` of each of some traces."""
        return (counts == counts_of(branch.drawn))[:, self.pinned_laws].all(axis=1)

    def unpinned_columns(self) -> Array:
        """Those that some branch may draw, and does not pin."""
        addresses = self.layout.addresses()
        laws = np.array([LAW_NAMES.index(address.law) for address in addresses], int)
        occurrences = np.array([address.occurrence for address in addresses])
        unpinned = np.zeros(len(addresses), bool)
        for branch in self.branches:
            drawn = (occurrences < counts_of(branch.drawn)[laws]) | ~self.pinned_laws[laws]
            unpinned |= drawn & ~np.isin(np.arange(len(addresses)), branch.readings.all_draws)
        return np.flatnonzero(unpinned)

    def with_readings(self, readings: list[Readings]) -> "Program":
        """One set for each branch."""
        pairs = zip(self.branches, readings, strict=True)
        return replace(self, branches=tuple(replace(branch, readings=own) for branch, own in pairs))

    def pins_like(self, other: "Program") -> bool:
        """Whether both give the same likelihood, at the same points."""
        if self.layout != other.layout or len(self.branches) != len(other.branches):
            return False
        return all(
            np.array_equal(own.readings.draw, theirs.readings.draw)
            and np.array_equal(own.readings.all_draws, theirs.readings.all_draws)
            and np.array_equal(own.readings.memory, theirs.readings.memory)
            and np.array_equal(own.readings.replaceable, theirs.readings.replaceable)
            for own, theirs in zip(self.branches, other.branches, strict=True)
        )


def counts_of(layout: Layout) -> Array:
    """As in a trace."""
    return np.array([layout.counts.get(law, 0) for law in LAW_NAMES])


def layout_of(counts: Array) -> Layout:
    return Layout({LAW_NAMES[law]: int(counts[law]) for law in np.flatnonzero(counts)})
