"""Choosing the starts, the mixture and the number of draws that give the most effective samples per simulation.

A pilot's hits say what any other mixture would have done: a hit of weight w, at which the other mixture has
density q, adds w · prior / q to the second moment of its weights (He and Owen 2014).
"""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.methods.robust.drawing import Allocation
from omc_mpi.methods.robust.fallback import SURE_WIDTHS, Fallback, PilotFit
from omc_mpi.methods.robust.locating import Hits, RobustRound
from omc_mpi.methods.robust.regions import Regions
from omc_mpi.methods.robust.split import Split
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.weights import effective_size

BLIND_SHARES = np.array([0.3, 0.25, 0.3, 0.15])  # Of the fallback's components, for a u-vector without a region.
DEFAULT_SHARES = np.concatenate([[0.2, 0.17, 0.11, 0.07, 0.05, 0.04, 0.08, 0.08], 0.2 * BLIND_SHARES])
"""Of a region's layers and the fallback's components."""
CAUTION = 0.15  # The least share of a mixture that stays as above, for what the pilot did not see.
FALLBACK_CAUTION = 0.2  # The same within the fallback, whose wide components pay only for hits too rare to see.
HALF_TRUST = 3  # The ESS at which the pilot's shares count as much as the default's.
SHARE_ITERATIONS = 60
LEAST_DRAWS_WITH_A_REGION = 4
HOPELESS_CHANCE = 0.003  # Of hitting a set: too small to spend draws on.
SAVING = 0.8  # A start is dropped only if that cuts the cost of an effective sample to this share, or it found nothing.
LEAST_LOG_WEIGHT = -300  # Below it a hit counts for nothing, and its densities would overflow.
LEAST_FITTED = 4  # The u-vectors with a hit that a fit needs, beyond two for each parameter.
LEAST_EXCESS = 0.05  # Of the second moment: drawing always adds some variance.


@dataclass(frozen=True)
class _Option:
    slots: int
    allocation: Allocation
    price: float  # Simulations per effective sample.


@dataclass(frozen=True)
class _GroupMixture:
    """The best for the u-vectors with a region, or for those without."""

    shares: Array
    excess: float  # The variance that one draw adds.
    cost: float


class AllocationTuner:
    """Its arrays have a row for each hit of the pilot, unless they say otherwise."""

    def __init__(self, setup: Setup, plan: RobustRound, pilot: Hits, *, unseen: float) -> None:
        """The pilot must have a hit. `unseen` is the share of the mass that may lie outside all its regions."""
        self.pilot = pilot
        self.design = plan.design
        self._plan = plan
        self._prior = setup.model.prior
        self._regions = Regions.of(pilot)
        self.split = Split(self._prior, plan.design.solved)
        self._weigh_hits(setup)
        if np.count_nonzero(self._totals) >= 2 * self._prior.dim + LEAST_FITTED:
            self.design = replace(plan.design, fit=PilotFit.to(self._theta, self._weight, self._owner, self._prior))
        self._fallback = Fallback(self.design.fit, self._prior, self.split.solved)
        log_fallback = self._fallback.log_densities(self._theta[:, self.split.solved], self._owner)
        self._fallback_densities = np.exp(log_fallback - self._log_target)
        self._unseen = self._worth_drawing_for(unseen, log_fallback)

    def tuned(self, *, sunk: float, affordable: float, keep_starts: bool) -> RobustRound:
        """A better plan. `sunk` is each u-vector's share of the pilots' cost, and `affordable` of the budget."""
        best = self._option(len(self._plan.starts), sunk, affordable)
        for fewer in () if keep_starts else reversed(range(best.slots)):
            option = self._option(fewer, sunk, affordable)
            last_is_idle = fewer == best.slots - 1 and fewer >= 1 and not self._regions.present[:, fewer].any()
            if option.price < SAVING * best.price or last_is_idle:
                best = option
        design = replace(self.design, free_shares=self._free_shares()) if len(self.split.free) else self.design
        return replace(self._plan, design=design, starts=self._plan.starts[: best.slots], allocation=best.allocation)

    def _weigh_hits(self, setup: Setup) -> None:
        pilot = self.pilot
        hit = pilot.log_weight > -np.inf
        top = pilot.log_weight.max()
        log_weight = pilot.log_weight[hit] - top
        self._owner = np.nonzero(hit)[0]
        self._theta = pilot.theta[hit]
        self._weight = np.exp(log_weight)
        _, self._log_free = self._plan.design.draw_free(setup, self._owner)
        # A hit's weight is this over the density of the draws. Densities are kept relative to it.
        log_target = self._prior.log_density(self._theta) + self._log_free - self._plan.log_ball(setup) - top
        self._log_target = (log_target + np.maximum(LEAST_LOG_WEIGHT - log_weight, 0))[:, None]
        # Of each u-vector. Products of different draws leave the noise of drawing out of its squared weight.
        self._totals = np.bincount(self._owner, self._weight, len(hit))
        products = self._totals**2 - np.bincount(self._owner, self._weight**2, len(hit))
        self._squares = products * pilot.drawn / np.maximum(pilot.drawn - 1, 1)

    def _worth_drawing_for(self, unseen: float, log_fallback: Array) -> Array:
        """Unseen mass is so only if the fallback has a chance of landing in sets of this size."""
        log_volumes = np.where(self._regions.present, self._regions.log_volume(), -np.inf)
        largest = log_volumes.max(axis=1, initial=-np.inf)
        chances = np.exp(largest[self._owner, None] + log_fallback) @ BLIND_SHARES
        return unseen * chances**2 / (chances**2 + HOPELESS_CHANCE**2)

    def _free_shares(self) -> Array:
        free = self.split.free
        proposal = Fallback(self.design.fit, self._prior, free, widths=SURE_WIDTHS)
        densities = np.exp(proposal.log_densities(self._theta[:, free], self._owner) + self._log_free[:, None])
        gain = self._weight * self._totals[self._owner]
        return _best_shares(densities, gain, evidence=self._totals, prices=1.0, default=BLIND_SHARES)

    def _option(self, slots: int, sunk: float, affordable: float) -> _Option:
        """The weights' second moment is ceiling + Σ excess / draws, and their cost is overhead + Σ cost · draws."""
        count = len(self.pilot)
        sighted, blind = self._mixtures(slots)
        excesses = np.array([sighted.excess, blind.excess])
        costs = np.array([sighted.cost, blind.cost])
        ceiling = max(self._squares.sum(), self._totals.sum() ** 2 / count)
        overhead = sunk * count + float(self.pilot.cost[:, :slots].sum())
        balance = np.sqrt(excesses * costs).sum()
        # With little overhead the cheapest samples come from one draw each, but they would be very few.
        generous = min(balance / ceiling, (affordable * count - overhead) / max(balance, 1e-300))
        draws = np.sqrt(excesses / np.maximum(costs, 1)) * max(np.sqrt(overhead / ceiling), generous)
        draws = np.maximum(draws, [LEAST_DRAWS_WITH_A_REGION, 1])
        price = (overhead + costs @ draws) * (ceiling + (excesses / draws).sum()) / self._totals.sum() ** 2
        return _Option(slots, Allocation(draws[0] * sighted.shares, draws[1] * blind.shares), price)

    def _mixtures(self, slots: int) -> tuple[_GroupMixture, _GroupMixture]:
        """For the u-vectors that these starts give a region, and for the others."""
        regions = self._regions[:, :slots]
        held = regions.present.sum(axis=1)
        log_layers = regions.log_densities(self._owner, self._theta[:, self.split.solved], self._fallback)
        densities = np.concatenate([np.exp(log_layers - self._log_target), self._fallback_densities], axis=1)
        sighted = self._mixture(held > 0, densities, held, default=DEFAULT_SHARES)
        return sighted, self._mixture(held == 0, self._fallback_densities, held, default=BLIND_SHARES)

    def _mixture(self, members: Array, densities: Array, held: Array, *, default: Array) -> _GroupMixture:
        layers = len(default) - len(BLIND_SHARES)
        repeats = np.ones((np.count_nonzero(members), len(default)))
        repeats[:, :layers] = held[members, None]
        own = members[self._owner]
        # Each hit also stands for a little mass like it, in either group, that only the fallback reaches.
        densities = np.concatenate([densities[own], np.pad(self._fallback_densities, [(0, 0), (layers, 0)])])
        gain = np.concatenate([self._weight[own], self._weight * self._unseen * members.mean() ** 0.5])
        densities = densities[gain > 0]
        gain = gain[gain > 0]
        if not len(gain):
            return _GroupMixture(default, excess=0.0, cost=float((repeats @ default).sum()))

        prices = repeats.mean(axis=0)
        shares = _best_shares(densities, gain, evidence=self._totals[members], prices=prices, default=default)
        shares[layers:] += FALLBACK_CAUTION * (shares[layers:].sum() * BLIND_SHARES - shares[layers:])
        moment = (gain / (densities @ shares)).sum()
        draws = repeats @ shares
        excess = max(moment - (self._squares[members] / draws).sum(), LEAST_EXCESS * moment)
        return _GroupMixture(shares, excess, cost=float(draws.sum()))


def _best_shares(densities: Array, gain: Array, *, evidence: Array, prices: Array | float, default: Array) -> Array:
    """Minimise Σ gain / (densities · shares) for its price. With little `evidence`, stay near the default."""
    ess = effective_size(evidence / max(evidence.sum(), 1e-300))
    caution = min(1.0, CAUTION + HALF_TRUST / (HALF_TRUST + ess))
    chosen = default
    for _ in range(SHARE_ITERATIONS):
        density = densities @ ((1 - caution) * chosen + caution * default)
        chosen = chosen * np.sqrt((gain / density) @ (densities / density[:, None]) / prices)
        chosen /= chosen.sum()
    return (1 - caution) * chosen + caution * default
