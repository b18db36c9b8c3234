"""How each observed statistic is brought to equal the data."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows

NO_DRAW = -1
NO_TURN = -1
READING_ROUNDING = 1e-9  # A relative difference between a statistic and the data that is none.
COARSE_ROUNDING = 2.0**-21  # The same in single precision, after a few operations.
LEAST_GRAINS = 1000  # In a step over which the slope of a coarse reading is measured.
MOST_PAIRED = 1000  # Among more lines, one often has its root at an end of its chord, which costs a fourth simulation.


class ReadingKind(IntEnum):
    """The numbers are stored in checkpoints, so they never change."""

    # Pinned: the reading is a monotone function of a draw of its own.
    FIXED_VALUE = 0  # The same value of the draw gives the data at every θ.
    FIXED_COUNT = 1
    MOVING_VALUE = 2  # The value that gives the data is searched for at each θ.
    MOVING_COUNT = 3
    MOVING_LOG = 4  # The same, and the reading's logarithm is linear in the draw.
    REPLACEABLE_COUNT = 9  # A fixed count; but under some latent draws it equals the data whatever its own draw.

    # Solved for: it is smooth in θ and the draws.
    SMOOTH = 5
    FOLDED = 6  # It follows one draw near the data but not far from them, and so has several roots.

    # Matched by chance: a simulation has weight only if it happens to equal the data.
    ATOM = 7  # It equals the data over a range of its draw, as on a floor.
    OTHER = 8


@dataclass
class Readings(Rows):
    """One row per statistic. The columns from `draw` on mean something only for those that are pinned."""

    statistic: Array  # Its place among the statistics.
    observed: Array
    kind: Array
    tolerance: Array  # A gap to the data that is mere rounding.
    hidden_noise: Array  # Whether draws outside the layout were seen to move it, or its draw's law.

    draw: Array  # The column of its draw, or `NO_DRAW`.
    root: Array  # That draw's value when the statistic equals the data, at some θ.
    slope: Array  # Of the gap to the data, by the draw, at that root.
    step: Array  # A change of the draw that is small, but well above rounding.
    spread: Array  # Of the draw's law.
    coarse: Array  # Whether it, or its draw, has single precision.
    by_logit: Array  # Whether its draw lies in (0, 1) and it is curved in it, as a quantile function is.
    tilts: Array  # Whether its gap seems linear in its draw, with another slope at each θ, as in `mean + sd * z`.

    stand_in: Array  # The column of a draw that a switch may put in the place of its own, or `NO_DRAW`.
    stand_in_root: Array
    stand_in_slope: Array

    turn: Array  # Its place in the order, if the pinned readings build on each other; or `NO_TURN`.
    memory: Array  # How many readings and draws before it carry all that the earlier draws do to it.
    cost: Array  # The simulations that a search for all the roots in order takes, on average; or 0.

    @staticmethod
    def unknown(observed: Array) -> "Readings":
        count = len(observed)
        return Readings(
            statistic=np.arange(count),
            observed=observed.copy(),
            kind=np.full(count, ReadingKind.OTHER, np.int8),
            tolerance=READING_ROUNDING * np.abs(observed),
            hidden_noise=np.zeros(count, bool),
            draw=np.full(count, NO_DRAW),
            root=np.ones(count),
            slope=np.ones(count),
            step=np.ones(count),
            spread=np.ones(count),
            coarse=np.zeros(count, bool),
            by_logit=np.zeros(count, bool),
            tilts=np.zeros(count, bool),
            stand_in=np.full(count, NO_DRAW),
            stand_in_root=np.ones(count),
            stand_in_slope=np.ones(count),
            turn=np.full(count, NO_TURN),
            memory=np.zeros(count, int),
            cost=np.zeros(count),
        )

    @property
    def pinned(self) -> Array:
        return self.draw != NO_DRAW

    @property
    def pins(self) -> "Readings":
        """Those that are pinned. If all are, they share their memory with these."""
        return self[:] if self.pinned.all() else self[self.pinned]

    @property
    def has_stand_in(self) -> Array:
        return self.pinned & (self.stand_in != NO_DRAW)

    @property
    def all_draws(self) -> Array:
        """The columns that may be pinned."""
        return np.concatenate([self.draw[self.pinned], self.stand_in[self.has_stand_in]])

    @property
    def in_order(self) -> bool:
        """Then all that are pinned have a turn."""
        return bool((self.turn != NO_TURN).any())

    @property
    def fixed(self) -> Array:
        return self._are(ReadingKind.FIXED_VALUE) | self._are(ReadingKind.FIXED_COUNT) | self.replaceable

    @property
    def discrete(self) -> Array:
        return self._are(ReadingKind.FIXED_COUNT) | self._are(ReadingKind.MOVING_COUNT) | self.replaceable

    @property
    def replaceable(self) -> Array:
        return self._are(ReadingKind.REPLACEABLE_COUNT)

    @property
    def logged(self) -> Array:
        return self._are(ReadingKind.MOVING_LOG)

    @property
    def searched_finely(self) -> Array:
        """Whether it has one root, which moves, and a short secant gives its slope."""
        return self.pinned & ~(self.fixed | self.discrete | self.coarse | self.has_stand_in)

    @property
    def take_three_simulations(self) -> bool:
        """For pins: whether two give the line of each that moves, and a third confirms its root."""
        are_lines = (self.tilts | self.fixed).all() and not self.has_stand_in.any()
        return bool(are_lines and 0 < self.tilts.sum() <= MOST_PAIRED)

    @property
    def solved(self) -> Array:
        return self._are(ReadingKind.SMOOTH) | self._are(ReadingKind.FOLDED)

    @property
    def gap_unit(self) -> Array:
        """The change of each statistic, at the data, for a unit change of its gap."""
        return np.where(self.logged, self.observed, 1.0)

    def out_of_order(self) -> "Readings":
        """With none pinned, since each pin counted on those before it."""
        readings = Readings.unknown(self.observed)
        readings.kind[self.solved | (self.pinned & ~self.discrete)] = ReadingKind.SMOOTH
        return readings

    def gaps(self, statistics: Array) -> Array:
        """Of these readings' own statistics from the data, on the scale on which they are searched."""
        return np.where(self.logged, np.log(statistics / self.observed), statistics - self.observed)

    def grain(self, values: Array, slopes: Array) -> Array:
        """The gap that single precision may leave, at these values of the draws. It is 0 unless they are coarse."""
        own_size = np.where(self.logged, 1 + np.abs(np.log(np.abs(self.gap_unit))), np.abs(self.observed))
        size = own_size + np.abs(slopes * values)
        return np.where(self.coarse, COARSE_ROUNDING * size, 0.0)

    def least_step(self, values: Array, slopes: Array) -> Array:
        """Of each draw, for a secant that the grain does not spoil."""
        return np.where(self.coarse & (slopes != 0), LEAST_GRAINS * self.grain(values, slopes) / np.abs(slopes), 0.0)

    def agree_each(self, statistics: Array) -> Array:
        """For each row of all the statistics, which of these readings equal the data."""
        return np.abs(statistics[:, self.statistic] - self.observed) <= self.tolerance

    def agree_with(self, statistics: Array) -> Array:
        return np.asarray(self.agree_each(statistics).all(axis=1))

    def log_slopes(self, slopes: Array) -> Array:
        """Of each statistic by its pinned draw, from that of its gap. Counts have none."""
        return np.log(np.where(self.discrete, 1.0, np.abs(slopes * self.gap_unit)))

    def log_jacobian(self, slopes: Array) -> Array:
        return self.log_slopes(slopes).sum(axis=-1)

    def _are(self, kind: ReadingKind) -> Array:
        return self.kind == int(kind)


def pinned_kinds(*, fixed: Array | bool, discrete: Array, logged: Array | bool = False) -> Array:
    counts = np.where(fixed, ReadingKind.FIXED_COUNT, ReadingKind.MOVING_COUNT)
    moving = np.where(logged, ReadingKind.MOVING_LOG, ReadingKind.MOVING_VALUE)
    values = np.where(fixed, ReadingKind.FIXED_VALUE, moving)
    return np.where(discrete, counts, values).astype(np.int8)
