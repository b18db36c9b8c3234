"""Modes that need a switch in another state, such as the rare glitch that explains an outlier.

A switch is a score in which the likelihood is a step function, so no climb moves it, and a proposal would seldom
meet a rare state together with the θ that suits it. The search is greedy: it climbs from the likeliest flips, and
then flips again from the best peak that those give.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.exact.pinning.modes.landscape import REST, Landscape, are_level
from omc_mpi.methods.exact.pinning.modes.peaks import Peaks
from omc_mpi.methods.exact.pinning.provoking import TAIL_LEVELS
from omc_mpi.methods.exact.pinning.target import PinnedTarget
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.simulation.evaluation.evaluator import Evaluator

_UPPER_LEVELS = np.array([0.3, 0.8, *TAIL_LEVELS])
LEVELS = np.concatenate([-_UPPER_LEVELS[::-1], [REST], _UPPER_LEVELS])
MIDDLE = len(_UPPER_LEVELS)
SCAN_COST = 6  # In likelihoods.
AWAKE = 0.5  # The size of the score that a draw starts from, if a flip may bring it into play.
CLIMBED_FLIPS = 3
MOST_FLIPS = 8
MOST_LOSING_FLIPS = 3  # In a row. Several outliers hide each other, so that only the last flip pays.
HOPELESS = 20.0  # A log mass so far below the best.


@dataclass
class Columns(Rows):
    column: Array


@dataclass
class Profiles(Rows):
    log_likelihood: Array  # (n, levels)


@dataclass(frozen=True)
class Scan(Plan[Profiles]):
    """Each task moves one score of a point through the `LEVELS`, and finds the steps by bisection."""

    target: PinnedTarget
    point: Array
    gives = Profiles

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Columns) -> Profiles:
        profiles = [self._profile(setup, evaluator, row, column) for row, column in enumerate(carried.column)]
        return Profiles(np.array(profiles))

    def _profile(self, setup: Setup, evaluator: Evaluator, row: int, column: int) -> Array:
        profile = np.empty(len(LEVELS))

        def measure(levels: list[int]) -> None:
            points = np.tile(self.point, (len(levels), 1))
            points[:, column] = LEVELS[levels]
            profile[levels] = self.target.misfits(setup, evaluator, np.full(len(levels), row), points).log_likelihood

        def fill(low: int, high: int) -> None:
            if are_level(profile[low], profile[high]):
                profile[low:high] = profile[low]
            elif high - low > 1:
                middle = (low + high) // 2
                measure([middle])
                fill(low, middle)
                fill(middle, high)

        last = len(LEVELS) - 1
        measure([0, MIDDLE, last])
        fill(0, MIDDLE)
        fill(MIDDLE, last)
        return profile


@dataclass
class Flips(Rows):
    """One row for each state of each switch."""

    column: Array
    score: Array  # The likeliest level that gives the state.
    log_chance: Array  # Under the prior.
    first: Array  # The range of the levels that give it.
    end: Array

    @staticmethod
    def in_profile(column: int, profile: Array) -> "Flips":
        firsts = np.flatnonzero(np.append(True, ~are_level(profile[1:], profile[:-1])))
        edges = np.concatenate([[-np.inf], (LEVELS[firsts[1:]] + LEVELS[firsts[1:] - 1]) / 2, [np.inf]])
        scores = np.array([levels[np.abs(levels).argmin()] for levels in np.split(LEVELS, firsts[1:])])
        log_chances = np.log(np.diff(special.ndtr(edges)))
        return Flips(np.full(len(scores), column), scores, log_chances, firsts, np.append(firsts[1:], len(LEVELS)))


@dataclass
class FlipSearch:
    landscape: Landscape
    climb: Callable[[Array], Peaks]
    climb_cost: int  # In likelihoods.

    def __post_init__(self) -> None:
        self.peaks: list[Peaks] = []
        self.finished = False

    def run(self, best: Peaks, columns: Array) -> None:
        """From one peak, among the `columns` that did not move in its climb."""
        if not self.landscape.affords(SCAN_COST * len(columns)):
            return
        flips = self._scan(best, columns)
        peak = best
        losses = 0
        for _ in range(MOST_FLIPS):
            if not self.landscape.affords(len(flips) + self.climb_cost * bool(len(flips))):
                break
            starts = self._best_starts(peak, flips, count=1 if losses else CLIMBED_FLIPS)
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
            # The sampler itself tries the common states.
            flips = flips[(np.abs(flips.score) >= TAIL_LEVELS[0]) & (peak.centre[flips.column] == REST)]
        self.finished = losses > 0

    def _scan(self, peak: Peaks, columns: Array) -> Flips:
        plan = Scan(self.landscape.target, peak.centre)
        profiles = self.landscape.run("scan", plan, Columns(columns), likelihoods=SCAN_COST).log_likelihood
        states = Flips.join(list(map(Flips.in_profile, columns, profiles)))
        stepless = np.bincount(states.column)[columns] == 1
        self._dormant = columns[stepless & (peak.centre[columns] == REST)]
        is_switch = np.isin(states.column, columns[~stepless])
        home = np.abs(peak.centre[:, None] - LEVELS).argmin(axis=1)[states.column]
        return states[is_switch & ~((states.first <= home) & (home < states.end))]

    def _best_starts(self, peak: Peaks, flips: Flips, *, count: int) -> Array:
        """Each flip is tried with the draws that it may wake on either side of their rest."""
        if not len(flips):
            return np.empty((0, len(peak.centre)))
        asleep = self._dormant[peak.centre[self._dormant] == REST]
        signs = [1, -1] if len(asleep) else [1]
        starts = np.tile(peak.centre, (len(signs), len(flips), 1))
        starts[:, :, asleep] = AWAKE * np.reshape(signs, (-1, 1, 1))
        starts[:, np.arange(len(flips)), flips.column] = flips.score
        gains = self.landscape.log_likelihoods(np.concatenate(starts)).reshape(len(signs), -1) + flips.log_chance
        best = np.argsort(-gains.max(axis=0), kind="stable")[:count]
        best = best[gains.max(axis=0)[best] > -np.inf]
        return starts[gains.argmax(axis=0)[best], best]
