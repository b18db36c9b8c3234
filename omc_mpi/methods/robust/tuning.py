"""Choosing the starts, the mixture and the number of draws that give the most effective samples per simulation.

A pilot's hits say what any other mixture would have done: a hit of weight w, at which the other mixture has
density q, adds w · prior / q to the second moment of its weights.
"""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.methods.robust.drawing import Allocation
from omc_mpi.methods.robust.fallback import SURE_WIDTHS, Fallback, Fit
from omc_mpi.methods.robust.locating import Hits, RobustRound
from omc_mpi.methods.robust.regions import Regions
from omc_mpi.methods.robust.split import Split
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.weights import effective_size

BLIND_SHARES = np.array([0.3, 0.25, 0.3, 0.15])  # Of the fallback's components, for a u-vector without a region.
SHARES = np.concatenate([[0.2, 0.17, 0.11, 0.07, 0.05, 0.04, 0.08, 0.08], 0.2 * BLIND_SHARES])
"""Of a region's layers and the fallback's components."""
CAUTION = 0.15  # The least share of a mixture that stays as above, for what the pilot did not see.
TAILS = 0.2  # The same within the fallback, whose wide components pay only for hits too rare for a pilot to see.
LEAST_DRAWS = 4
HOPELESS = 0.003  # A chance of hitting a set that is too small to spend draws on.
SAVING = 0.8  # A start is dropped only if that cuts the cost of an effective sample to this share, or it found nothing.
NEGLIGIBLE = -300  # A log weight below which a hit counts for nothing, and its densities would overflow.
LEAST_FITTED = 4  # The u-vectors with a hit that a fit needs, beyond two for each parameter.
LEAST_EXCESS = 0.05  # Of the second moment: drawing always adds some variance.
HALF_TRUST, ITERATIONS = 3, 60  # The ESS at which the pilot's shares count as much as the default's.


@dataclass(frozen=True)
class _Option:
    slots: int
    allocation: Allocation
    price: float  # Simulations per effective sample.


class Tuner:
    def __init__(self, setup: Setup, plan: RobustRound, pilot: Hits, unseen: float) -> None:
        """The pilot must have a hit. `unseen` is the share of the mass that may lie outside all its regions."""
        self.plan, self.pilot, self.prior, self.design = plan, pilot, setup.model.prior, plan.design
        self.split, self.regions, hit = (
            Split(self.prior, plan.design.solved),
            Regions.of(pilot),
            pilot.log_weight > -np.inf,
        )
        self.owner, self.theta, top = np.nonzero(hit)[0], pilot.theta[hit], pilot.log_weight.max()
        self.weight, self.log_free = np.exp(pilot.log_weight[hit] - top), plan.design.draw_free(setup, self.owner)[1]
        # A hit's `weight` is this over the density of the draws. Densities are kept relative to it.
        self.log_target = (self.prior.log_density(self.theta) + self.log_free - plan.log_ball(setup) - top)[:, None]
        self.log_target += np.maximum(NEGLIGIBLE - (pilot.log_weight[hit] - top), 0)[:, None]
        self.totals = np.bincount(self.owner, self.weight, len(hit))
        # Products of different draws leave the noise of drawing out of a u-vector's squared weight.
        products = self.totals**2 - np.bincount(self.owner, self.weight**2, len(hit))
        self.squares = products * pilot.drawn / np.maximum(pilot.drawn - 1, 1)
        if np.count_nonzero(self.totals) >= 2 * self.prior.dim + LEAST_FITTED:
            self.design = replace(plan.design, fit=Fit.to(self.theta, self.weight, self.owner, self.prior))
        self.fallback = Fallback(self.design.fit, self.prior, self.split.solved)
        log_shared = self.fallback.log_densities(self.theta[:, self.split.solved], self.owner)
        self.shared = np.exp(log_shared - self.log_target)
        # Unseen mass is worth drawing for only if the fallback has a chance of landing in sets of this size.
        log_volumes = np.where(self.regions.present, self.regions.log_volume(), -np.inf).max(axis=1, initial=-np.inf)
        chances = np.exp(log_volumes[self.owner, None] + log_shared) @ BLIND_SHARES
        self.unseen = unseen * chances**2 / (chances**2 + HOPELESS**2)

    def tuned(self, sunk: float, affordable: float, keep_starts: bool) -> RobustRound:
        """A better plan. `sunk` is each u-vector's share of the pilots' cost, and `affordable` of the budget."""
        design, best = self.design, self._option(len(self.plan.starts), sunk, affordable)
        for fewer in () if keep_starts else reversed(range(best.slots)):
            option = self._option(fewer, sunk, affordable)
            idle = fewer == best.slots - 1 and fewer >= 1 and not self.regions.present[:, fewer].any()
            best = option if option.price < SAVING * best.price or idle else best
        if len(free := self.split.free):
            proposal, gain = Fallback(design.fit, self.prior, free, SURE_WIDTHS), self.weight * self.totals[self.owner]
            densities = np.exp(proposal.log_densities(self.theta[:, free], self.owner) + self.log_free[:, None])
            design = replace(design, free_shares=self._best_shares(densities, gain, self.totals, 1.0, BLIND_SHARES))
        return replace(self.plan, design=design, starts=self.plan.starts[: best.slots], allocation=best.allocation)

    def _option(self, slots: int, sunk: float, affordable: float) -> _Option:
        regions, solved = self.regions[:, :slots], self.theta[:, self.split.solved]
        held = regions.present.sum(axis=1)
        layers = np.exp(regions.log_densities(self.owner, solved, self.fallback) - self.log_target)
        shares, excess, cost = self._mixture(held > 0, np.concatenate([layers, self.shared], axis=1), held, SHARES)
        blind_shares, blind_excess, blind_cost = self._mixture(held == 0, self.shared, held, BLIND_SHARES)
        excesses, costs = np.array([excess, blind_excess]), np.array([cost, blind_cost])

        # The weights' second moment is ceiling + Σ excess / draws, and their cost is overhead + Σ cost · draws.
        ceiling = max(self.squares.sum(), self.totals.sum() ** 2 / len(held))
        overhead = sunk * len(held) + float(self.pilot.cost[:, :slots].sum())
        balance = np.sqrt(excesses * costs).sum()
        # With little overhead the cheapest samples come from one draw each, but they would be very few.
        generous = min(balance / ceiling, (affordable * len(held) - overhead) / max(balance, 1e-300))
        draws = np.sqrt(excesses / np.maximum(costs, 1)) * max(np.sqrt(overhead / ceiling), generous)
        draws = np.maximum(draws, [LEAST_DRAWS, 1])
        price = (overhead + costs @ draws) * (ceiling + (excesses / draws).sum()) / self.totals.sum() ** 2
        return _Option(slots, Allocation(draws[0] * shares, draws[1] * blind_shares), price)

    def _mixture(self, members: Array, densities: Array, held: Array, default: Array) -> tuple[Array, float, float]:
        """The best shares for a group of u-vectors; and at those, the variance that drawing adds and the cost."""
        repeats = np.ones((np.count_nonzero(members), len(default)))
        layers = len(default) - len(BLIND_SHARES)
        repeats[:, :layers] = held[members, None]
        hits, gain = members[self.owner], self.weight
        # Each hit also stands for a little mass like it, in either group, that only the fallback reaches.
        densities = np.concatenate([densities[hits], np.pad(self.shared, [(0, 0), (layers, 0)])])
        gain = np.concatenate([gain[hits], gain * self.unseen * members.mean() ** 0.5])
        gain, densities = gain[gain > 0], densities[gain > 0]
        if not len(gain):
            return default, 0.0, float((repeats @ default).sum())
        shares = self._best_shares(densities, gain, self.totals[members], repeats.mean(axis=0), default)
        shared = shares[layers:]
        shared += TAILS * (shared.sum() * BLIND_SHARES - shared)
        moment = (gain / (densities @ shares)).sum()
        excess = max(moment - (self.squares[members] / (repeats @ shares)).sum(), LEAST_EXCESS * moment)
        return shares, excess, float((repeats @ shares).sum())

    def _best_shares(
        self, densities: Array, gain: Array, evidence: Array, prices: Array | float, default: Array
    ) -> Array:
        """Minimise Σ gain / (densities · shares) for its price. With little `evidence`, stay near the default."""
        caution = min(1.0, CAUTION + HALF_TRUST / (HALF_TRUST + effective_size(evidence / max(evidence.sum(), 1e-300))))
        chosen = default
        for _ in range(ITERATIONS):
            density = densities @ ((1 - caution) * chosen + caution * default)
            chosen = chosen * np.sqrt((gain / density) @ (densities / density[:, None]) / prices)
            chosen /= chosen.sum()
        return (1 - caution) * chosen + caution * default
