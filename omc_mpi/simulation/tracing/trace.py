"""What a traced simulation is told to do, and what it did."""

from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.simulation.tracing.laws import LAW_NAMES, LAWS


class Address(NamedTuple):
    """Names a draw in every simulation. It holds no line number, so an edit of the model's file leaves it as it is."""

    law: str
    occurrence: int  # How many draws from that law the simulation has made before it.


@dataclass(frozen=True)
class Layout:
    """The draws that every simulation is expected to make. Each has a column in `Controls` and `Traces`.

    Draws are counted within their law. So a loop with a varying number of exponential draws, which the layout leaves
    out, does not move the Poisson draws after it.
    """

    counts: dict[str, int]  # By law, in the order of the columns.
    counted_as: dict[str, str] = field(default_factory=dict)  # Laws whose draws take the turns of another.

    @staticmethod
    def of_u(u_dim: int) -> "Layout":
        """Each entry of a model's own u counts as a standard normal draw."""
        return Layout({"normal": u_dim})

    @staticmethod
    def common_to(traces: "Traces") -> "Layout":
        """The laws from which all these simulations made equally many draws."""
        if not len(traces):
            return Layout({})
        first = traces.counts[0]
        steady = (traces.counts == first).all(axis=0) & (first > 0)
        return Layout({LAW_NAMES[law]: int(first[law]) for law in np.flatnonzero(steady)})

    def __len__(self) -> int:
        return sum(self.counts.values())

    @cached_property
    def columns(self) -> dict[str, range]:
        columns = {}
        first = 0
        for law, count in self.counts.items():
            columns[law] = range(first, first + count)
            first += count
        return columns

    def addresses(self) -> list[Address]:
        """Of the columns, in order."""
        return [Address(law, occurrence) for law, count in self.counts.items() for occurrence in range(count)]

    def quick_columns(self) -> Array:
        """Those of the draws whose quantiles are cheap enough to steer by."""
        return np.flatnonzero([_is_quick(address.law) for address in self.addresses()])

    def without_slow_laws(self) -> "Layout":
        return Layout({law: count for law, count in self.counts.items() if _is_quick(law)})


class Mode(IntEnum):
    """How a draw gets its value."""

    SCORE = 0  # It is the law's quantile at a given normal score.
    PINNED = 1  # It is a given value, whose density counts.
    PLAIN = 2  # NumPy makes the draw.


@dataclass
class Controls(Rows):
    """The instructions for n simulations, with a column for each of the layout's N draws."""

    number: Array  # (n, N): a score or a value, as the mode says.
    mode: Array  # (n, N)
    seed: Array  # (n,): a uniform number, from which all plain draws follow.

    @staticmethod
    def plain(layout: Layout, seed: Array) -> "Controls":
        shape = (len(seed), len(layout))
        return Controls(np.zeros(shape), np.full(shape, Mode.PLAIN, np.int8), seed)

    def set(self, columns: Array | slice, numbers: Array | float, mode: Mode) -> None:
        self.number[:, columns] = numbers
        self.mode[:, columns] = mode


@dataclass
class Traces(Rows):
    """What n simulations did. The columns for each of the N draws are large, so only some tapes note them."""

    statistics: Array  # (n, Dy), with NaN for any that is missing or infinite.
    pinned_log_density: Array  # (n,): of the pinned draws together; -inf if one is impossible.
    counts: Array  # (n, laws): the draws that were made from each of `LAW_NAMES`, expected or not.
    calls: Array  # (n,): of the generator's methods.
    failed: Array  # (n,): whether the simulator is to blame for missing statistics.
    seeded: Array = ABSENT  # (n,): whether it handed a seed, or the generator's bits, to other code.
    kept: Array = ABSENT  # (n, width): the model's kept values, as its `KeptForm` packs them.

    value: Array = ABSENT  # (n, N), like the rest.
    log_density: Array = ABSENT  # Of the value, given all draws before it.
    spread: Array = ABSENT  # Of the law: the change in value over one unit of score.
    low: Array = ABSENT  # The least value that the law allows.
    high: Array = ABSENT
    discrete: Array = ABSENT
    site: Array = ABSENT  # The simulator's calls are numbered from 1, as they first draw. 0 if it was not drawn.

    residual: Array = ABSENT  # Of a pinned value from its law; see `residuals.py`.
    log_scale: Array = ABSENT

    lower_score: Array = ABSENT  # The scores between these two give the value; see `locating.py`.
    upper_score: Array = ABSENT


def _is_quick(law: str) -> bool:
    return law not in LAWS or not LAWS[law].slow
