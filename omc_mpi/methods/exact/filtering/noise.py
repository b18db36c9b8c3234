"""How noisy the filter's likelihood is, and the number of copies that this calls for.

Noise of variance v in the log likelihood divides the ESS by about exp(v), and v falls as one over the copies. So the
cost of an effective draw is least at v = 1, and flat around it (Tran et al. 2013). A little less keeps the tails light.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Driver, Stage
from omc_mpi.methods.exact.filtering.target import Filtered, FilterTarget
from omc_mpi.methods.exact.target import Proposed
from omc_mpi.numerics.arrays import Array

WANTED_VARIANCE = 0.7
WANTED_IF_VECTORISED = 0.4
REPEATS = 4
LEAST_COPIES = 8
MOST_GROWTH = 4.0  # With too few copies the variance falls faster than that, so the rule would overshoot.
AS_GOOD_AS_DEAD = 5.0  # Below the best log likelihood at the same point.
NO_NOISE = 1e-12
# A filter has collapsed at an ESS below the first of these; or below the second, if that is also a tiny share.
LONE_ESS = 1.5
FEW_ESS = 4.0
TINY_SHARE = 0.05
MOSTLY = 0.5


@dataclass(frozen=True)
class Noise:
    copies: int
    rows: Filtered  # `REPEATS` filters at each point, one point after another.
    spent: int

    @staticmethod
    def at(points: Array, driver: Driver, target: FilterTarget, *, name: str, cost: float) -> "Noise":
        repeated = points.repeat(REPEATS, axis=0)
        carried = Proposed(repeated, np.zeros(len(repeated)))
        result = driver.run(Stage(name, replace(target, label=name), len(repeated), carried, typical_cost=round(cost)))
        return Noise(result.plan.copies, result.rows, result.spent)

    @property
    def variance(self) -> float:
        """As it bears on the ESS. A filter that comes out far too low does no more harm than one that dies."""
        return self._variance(cut=AS_GOOD_AS_DEAD)

    @property
    def whole_variance(self) -> float:
        """As it bears on the ranking of θ, and on the copies that are lacking."""
        return self._variance(cut=math.inf)

    def _variance(self, *, cut: float) -> float:
        """Among the filters that live, and with what the deaths add. Infinite if too few live to tell."""
        estimates = np.ma.masked_invalid(self.rows.log_likelihood.reshape(-1, REPEATS))
        estimates = np.ma.masked_where(estimates < estimates.max(axis=1)[:, None] - cut, estimates)
        lives = estimates.count(axis=1)
        freedom = (lives - 1).clip(0).sum()
        if not freedom:
            return math.inf
        squares = ((estimates - estimates.mean(axis=1)[:, None]) ** 2).sum()
        return float(squares / freedom - np.log(lives.sum() / estimates.size))

    def copies_for(self, variance: float) -> int:
        if self.variance < NO_NOISE:  # The state has no noise of its own.
            return 1
        return max(LEAST_COPIES, math.ceil(self.copies * min(self.variance / variance, MOST_GROWTH)))

    @property
    def collapse(self) -> int | None:
        """The time at which most of the filters were left with hardly a copy, if there is one."""
        if self.copies < LEAST_COPIES:
            return None
        collapsed = self.rows.least_ess < np.clip(TINY_SHARE * self.copies, LONE_ESS, FEW_ESS)
        counts = np.bincount(self.rows.weakest[collapsed], minlength=1)
        return int(counts.argmax()) if counts.max() > MOSTLY * len(self.rows) else None
