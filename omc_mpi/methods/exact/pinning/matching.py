"""The task that matches statistics to draws, and says what is to be done with those that have none."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.exact.pinning.decoding import decode
from omc_mpi.methods.exact.pinning.match import Match
from omc_mpi.methods.exact.pinning.probing import ROUNDING, Prober
from omc_mpi.methods.exact.pinning.proving import Proof
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.evaluation.evaluator import Evaluator

POINTS = 4  # That a match is proved at.
MOST_PROOFS = 4
NUDGE = 1e-4  # In scores.


@dataclass(frozen=True)
class Matching(Plan[Match]):
    """One task, whose one row holds the whole match."""

    label: str
    observed: Array
    reach: float
    z: Array  # (n, Dθ + N): scores of θ and of the draws.
    earlier: Match | None = None  # To be proved again, at points that matter more.
    gives = Match

    @np.errstate(all="ignore")
    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Match:
        prober = Prober(
            evaluator, setup.model.prior, self.observed, Stream(setup.settings.seed, self.label), self.z, POINTS
        )
        match = Match.blank(ROUNDING * np.abs(self.observed))
        if self.earlier:
            match[:] = self.earlier
        if not len(prober.points):
            return match[None]
        if not self.earlier:
            decode(prober, match)
        for _ in range(MOST_PROOFS):  # Draws that one proof sets free may move the statistics that passed it.
            if not (match.draw >= 0).any() or Proof(prober, match, self.reach, first=not self.earlier).run():
                break

        pins = match[(match.draw >= 0) & match.fixed]
        here, reseeded, nudged = (
            prober.simulate(prober.points, pins.draw, pins.root, nudge=nudge, reseed=reseed).statistics
            for nudge, reseed in ((0, False), (0, True), (NUDGE, False))
        )
        moving = (np.abs(nudged - here) > ROUNDING * NUDGE * np.abs(here)).any(axis=0) & (here % 1 > 0).any(axis=0)
        match.smooth = (match.draw < 0) & ~match.atom & (moving | match.smooth)
        match.unsteered = (np.abs(reseeded - here) > 0).any(axis=0)
        return match[None]
