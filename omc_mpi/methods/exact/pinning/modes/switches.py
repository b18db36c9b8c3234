"""Modes that need a switch in another state, such as the rare glitch that explains an outlier.

A switch is a score in which the likelihood is a step function, so no climb moves it, and a proposal would seldom
meet a rare state together with the θ that suits it. The search is greedy: it climbs from the likeliest flips, and
then flips again from the best peak that those give.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.exact.pinning.modes.flips import SCAN_COST, Columns, Flips, Scan
from omc_mpi.methods.exact.pinning.modes.hunting import hunt
from omc_mpi.methods.exact.pinning.modes.landscape import REST, SLIGHT_STEP, Landscape, are_level
from omc_mpi.methods.exact.pinning.modes.peaks import Peaks
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream

AWAKE = 0.5  # The size of the score that a draw starts from, if a flip may bring it into play.
COMMON = 0.1  # The sampler itself tries the states with such a chance.
MOST_WOKEN = 2  # For each switch.
CLIMBED_FLIPS = 3
MOST_FLIPS = 8
MOST_LOSING_FLIPS = 3  # In a row. Several outliers hide each other, so that only the last flip pays.
HOPELESS = 20.0  # A log mass so far below the best.


@dataclass
class FlipSearch:
    landscape: Landscape
    stream: Stream
    climb: Callable[[Array], Peaks]
    climb_cost: int  # In likelihoods.

    def __post_init__(self) -> None:
        self.peaks: list[Peaks] = []
        self.finished = False
        self.unexplained = np.zeros(0, int)  # The scores that were never seen to have an effect.
        self._dormant = np.zeros(0, int)  # Those that have none until a switch flips.

    def run(self, best: Peaks, columns: Array, *, dispersed: Array) -> None:
        """From one peak, among the `columns` that did not move in its climb. `dispersed` are points at other θ."""
        if not len(columns):
            self.finished = True
        elif self.landscape.affords(SCAN_COST * len(columns)):
            flips = self._scan(best.centre, columns)
            if len(self.unexplained):
                flips += self._hunt(best.centre, dispersed)
            self._flip_greedily(best, flips)
            self.finished &= not self._wakes_too_many(best.centre, flips)

    def _scan(self, centre: Array, columns: Array) -> Flips:
        plan = Scan(self.landscape.target, centre)
        profiles = self.landscape.run("scan", plan, Columns(columns), likelihoods=SCAN_COST)
        flips = Flips.join([Flips.in_profile(centre, column, profiles[row]) for row, column in enumerate(columns)])
        switches = np.asarray(flips.changed.any(axis=0))
        stepless = columns[~switches[columns] & (centre[columns] == REST)]
        self.unexplained = stepless
        if len(flips) and len(stepless):
            all_flipped = np.where(switches, np.fmax.reduce(flips.scores), centre)
            woken = np.tile(all_flipped, (len(stepless) + 1, 1))
            woken[np.arange(len(stepless)), stepless] = AWAKE
            *each_awake, all_asleep = self.landscape.log_likelihoods(woken)
            self.unexplained = stepless[are_level(np.array(each_awake), all_asleep)]
        self._dormant = np.setdiff1d(stepless, self.unexplained)
        return flips

    def _wakes_too_many(self, centre: Array, flips: Flips) -> bool:
        """Whether a flip may bring several draws into play that no climb can move, so that its mass is unknown."""
        idle = np.union1d(self._dormant, self.unexplained)
        switches = np.count_nonzero(flips.changed.any(axis=0))
        if not len(flips) or len(idle) <= MOST_WOKEN * switches:
            return False
        woken = np.tile(flips[[flips.log_chance.argmax()]].applied_to(centre), (2, 1))
        woken[:, idle] = [[AWAKE], [AWAKE + SLIGHT_STEP]]
        return bool(are_level(*self.landscape.log_likelihoods(woken)))

    def _hunt(self, centre: Array, dispersed: Array) -> Flips:
        """A climb from an event puts at rest the scores that play no part in it."""
        events = hunt(self.landscape, self.stream, centre, dispersed, self.unexplained)[:CLIMBED_FLIPS]
        if not len(events):
            return Flips.like(centre, self.unexplained)
        ends = self.climb(events)
        self.peaks.append(ends)
        return Flips.like(ends.centre[0], self.unexplained)

    def _flip_greedily(self, best: Peaks, flips: Flips) -> None:
        peak = best
        losses = 0
        for _ in range(MOST_FLIPS):
            if len(flips) and not self.landscape.affords(len(flips) + self.climb_cost):
                break
            starts = self._best_starts(peak.centre, flips, count=1 if losses else CLIMBED_FLIPS)
            if not len(starts):
                self.finished = True
                return
            ends = self.climb(starts)
            self.peaks.append(ends)
            peak = ends[np.nan_to_num(ends.log_mass, nan=-np.inf).argmax()]
            losses = 0 if peak.log_mass > best.log_mass else losses + 1
            best = best if losses else peak
            if losses == MOST_LOSING_FLIPS or peak.log_mass < best.log_mass - HOPELESS:
                break
            unflipped = ~(flips.changed & (peak.centre != REST)).any(axis=1)
            flips = flips[unflipped & (flips.log_chance < np.log(COMMON))]
        self.finished = losses > 0

    def _best_starts(self, centre: Array, flips: Flips, *, count: int) -> Array:
        """Each flip is tried with the draws that it may wake on either side of their rest."""
        asleep = self._dormant[centre[self._dormant] == REST]
        signs = [1, -1] if len(asleep) else [1]
        starts = np.stack([flips.applied_to(centre)] * len(signs))
        if not len(flips):
            return starts[0]
        starts[:, :, asleep] = AWAKE * np.reshape(signs, (-1, 1, 1))
        gains = self.landscape.log_likelihoods(np.concatenate(starts)).reshape(len(signs), -1) + flips.log_chance
        best = np.argsort(-gains.max(axis=0), kind="stable")[:count]
        best = best[gains.max(axis=0)[best] > -np.inf]
        return starts[gains.argmax(axis=0)[best], best]
