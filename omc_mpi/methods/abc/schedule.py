"""`--epsilon auto`: each tolerance is the median of the last round's distances, until a stopping rule holds."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.numerics.arrays import Array, Fields, Plan
from omc_mpi.numerics.weights import effective_size, normalise
from omc_mpi.results.agreement import Reference, ks_distances

MOST_ROUNDS = 40
SETTLING_COST = 50
"""Simulations per particle. In cheaper rounds a posterior may stand still only because ε is still far too wide."""
HIGHEST_COST = 1000
CAP_SHARE = 0.25
"""Beyond this share of the cap, the next round would lose many of its particles."""
KS_NOISE = 1.63
"""Two samples of one law differ by less, in units of sqrt(1/ESS + 1/ESS), 99 times in 100."""


@dataclass(frozen=True)
class Population:
    """The particles of a round that have weight."""

    theta: Array
    weights: Array
    distance: Array
    residual: Array | None
    cost: float
    """Simulations per accepted particle."""

    @staticmethod
    def of(fields: Fields) -> "Population":
        weights = normalise(fields["log_weight"][:, 0])
        kept = weights > 0
        residual = fields["residual"][kept] if "residual" in fields else None
        cost = float(fields["cost"].sum() / kept.sum())
        return Population(fields["theta"][kept, 0], weights[kept], fields["distance"][kept, 0], residual, cost)

    @property
    def ess(self) -> float:
        return effective_size(self.weights)

    def differs_from(self, other: "Population") -> bool:
        gap = ks_distances(self.theta, self.weights, Reference.from_draws(other.theta, other.weights)).max()
        return bool(gap > KS_NOISE * np.sqrt(1 / self.ess + 1 / other.ess))


def median_tolerance(distances: Array) -> float | None:
    """A short decimal that lets in about half of the distances; `None` if they are all the same.

    It lies between two of them, so that it also falls when the statistics are counts.
    """
    smaller = distances[distances < distances.max()]
    if not len(smaller):
        return None
    low, high = np.quantile(distances, [0.47, 0.53], method="lower")
    low = min(low, smaller.max())
    high = max(high, distances[distances > low].min())
    roundings = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next((rounded for rounded in roundings if low <= rounded < high), None)


def decide(last: Population, before: Population | None, rounds: int, cap: int, anytime: bool) -> Plan:
    """The next `epsilon`; or `None`, with the `reason`. Also whether the posterior has `settled`."""
    epsilon = median_tolerance(last.distance)
    if epsilon is None:
        return {"epsilon": None, "reason": "all its distances are the same", "settled": not last.distance.any()}
    still = before is not None and not last.differs_from(before)
    settled = still and last.cost >= SETTLING_COST
    if settled and not anytime:
        reason = "the last round left the posterior as it was"
    elif last.cost >= min(CAP_SHARE * cap, np.inf if anytime else HIGHEST_COST):
        reason = f"a particle takes {last.cost:.0f} simulations"
    elif rounds >= MOST_ROUNDS:
        reason = f"it is round {rounds}"
    else:
        return {"epsilon": epsilon, "settled": settled}
    return {"epsilon": None, "reason": reason, "settled": still}
