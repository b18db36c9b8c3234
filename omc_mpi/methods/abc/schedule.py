"""Automatic rounds: each tolerance is the median of the last round's distances, until a stopping rule holds."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference import tolerance
from omc_mpi.methods.abc.attempts import Attempts
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.weights import effective_size, normalise
from omc_mpi.results import findings
from omc_mpi.results.agreement import Reference, ks_distances

MOST_ROUNDS = 40
SETTLING_COST = 50  # Simulations per particle. In cheaper rounds a posterior may stand still because ε is far too wide.
HIGHEST_COST = 1000
CAP_SHARE = 0.25  # Beyond this share of the cap, the next round would lose many of its particles.
KS_NOISE = 1.63  # Two samples of one law differ by less, in units of sqrt(1/ESS + 1/ESS), 99 times in 100.


@dataclass(frozen=True)
class Population:
    """The particles of a round that have weight."""

    theta: Array  # (n, Dθ)
    weights: Array  # (n,), like `distance`.
    distance: Array
    residual: Array  # (n, Dy), if the sampler keeps them.
    cost: float  # Simulations per accepted particle.

    @staticmethod
    def of(rows: Attempts) -> "Population":
        weights = normalise(rows.log_weight[:, 0])
        kept = rows[weights > 0]
        cost = float(rows.cost.sum() / np.count_nonzero(weights))
        return Population(kept.theta[:, 0], weights[weights > 0], kept.distance[:, 0], kept.residual, cost)

    @property
    def ess(self) -> float:
        return effective_size(self.weights)

    def differs_from(self, other: "Population") -> bool:
        gap = ks_distances(self.theta, self.weights, Reference.from_draws(other.theta, other.weights)).max()
        return bool(gap > KS_NOISE * np.sqrt(1 / self.ess + 1 / other.ess))


@dataclass(frozen=True)
class NextRound:
    epsilon: float | None  # `None` if there is none, for the `reason`.
    settled: bool
    reason: str = ""


def decide(last: Population, before: Population | None, *, rounds: int, cap: int, anytime: bool) -> NextRound:
    epsilon = tolerance.halving(last.distance)
    if epsilon is None:
        return NextRound(None, settled=not last.distance.any(), reason=str(findings.ALL_ALIKE()))
    still = before is not None and not last.differs_from(before)
    settled = still and last.cost >= SETTLING_COST
    if settled and not anytime:
        return NextRound(None, settled=still, reason=str(findings.UNMOVED()))
    if last.cost >= min(CAP_SHARE * cap, np.inf if anytime else HIGHEST_COST):
        return NextRound(None, settled=still, reason=str(findings.TOO_COSTLY(cost=last.cost)))
    if rounds >= MOST_ROUNDS:
        return NextRound(None, settled=still, reason=str(findings.TOO_MANY_ROUNDS(rounds=rounds)))
    return NextRound(epsilon, settled=settled)
