"""Whether drafts are getting anywhere, by measures that still tell when their ESS is 1."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference import fitting
from omc_mpi.methods.exact.sampler import DrawnRound
from omc_mpi.methods.exact.target import W

KEPT_SHARE = 1 / 3  # Of the draws with weight: the ESS to which their weights are tempered.
LEAST_GROWTH = 1.5  # Of the ESS per draw, times the power that gives it.
HIGH_SHARE = 0.1  # A draft climbs if the log density that this share of its draws exceeds does.
LEAST_CLIMB = 1.0


@dataclass
class Progress:
    # Since the last draft that set a record.
    idle_drafts: int = 0
    idle_draws: int = 0

    _reach: float = 0.0
    _height: float = -np.inf

    def note(self, draft: DrawnRound[W]) -> None:
        self.idle_drafts += 1
        self.idle_draws += draft.size
        log_weights = draft.rows.point_log_weights
        found = log_weights > -np.inf
        if not found.any():
            return
        ess = KEPT_SHARE * found.sum()
        reach = fitting.power_for(log_weights, least_ess=ess) * ess / draft.size
        height = np.quantile(draft.log_target[found], 1 - HIGH_SHARE)
        if reach > LEAST_GROWTH * self._reach or height > self._height + LEAST_CLIMB:
            self.idle_drafts = 0
            self.idle_draws = 0
            self._reach = max(reach, self._reach)
            self._height = max(height, self._height)
