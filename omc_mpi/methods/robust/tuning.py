"""Choosing the starts, the mixture and the number of draws that give the most effective samples per simulation.

A pilot's hits say what any other mixture would have done: a hit of weight w, at which the other mixture has
density q, adds w · prior / q to the second moment of its weights.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.robust import fallback
from omc_mpi.methods.robust.chart import Chart
from omc_mpi.methods.robust.fallback import Fallback
from omc_mpi.methods.robust.regions import Regions
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, Fields, Plan
from omc_mpi.numerics.weights import effective_size

BLIND_SHARES = np.array([0.3, 0.25, 0.3, 0.15])
"""Of the fallback's components, for a u-vector without a region."""
SHARES = np.concatenate([[0.2, 0.17, 0.11, 0.07, 0.05, 0.04, 0.08, 0.08], 0.2 * BLIND_SHARES])
"""Of a region's layers and the fallback's components."""
CAUTION = 0.15
"""The least share of a mixture that stays as above, for what the pilot did not see."""
TAILS = 0.2
"""The same within the fallback, whose wide components pay only for hits too rare for a pilot to see."""
LEAST_DRAWS = 4
HOPELESS = 0.003
"""A chance of hitting a set that is too small to spend draws on."""
SAVING = 0.8
"""A start is dropped only if that cuts the cost of an effective sample to this share, or it found nothing."""


@dataclass(frozen=True)
class _Design:
    slots: int
    draws: Array
    blind_draws: Array
    price: float
    """Simulations per effective sample."""


class Tuner:
    def __init__(self, plan: Plan, pilot: Fields, prior: Prior, unseen: float) -> None:
        """The pilot must have a hit. `unseen` is the share of the mass that may lie outside all its regions."""
        self.plan, self.pilot, self.prior = plan, pilot, prior
        self.chart, self.regions = Chart(prior, plan["solved"]), Regions.from_fields(pilot)
        hit = pilot["log_weight"] > -np.inf
        self.owner, self.theta = np.nonzero(hit)[0], pilot["theta"][hit]
        self.weight = np.exp(pilot["log_weight"][hit] - pilot["log_weight"].max())
        log_unit = plan["log_ball"] + pilot["log_weight"].max()
        self.target = np.exp(prior.log_density(self.theta) - log_unit) * pilot["free_weight"][self.owner]
        """A hit's `weight` is this over the density of the draws."""
        size = len(hit)
        self.totals = np.bincount(self.owner, self.weight, size)
        # Products of different draws leave the noise of drawing out of a u-vector's squared weight.
        products = self.totals**2 - np.bincount(self.owner, self.weight**2, size)
        self.squares = products * pilot["drawn"] / np.maximum(pilot["drawn"] - 1, 1)
        self.fitted: Plan = {}
        if np.count_nonzero(self.totals) >= 2 * prior.dim + 4:
            self.fitted = fallback.fit(self.theta, self.weight, self.owner, prior)
        self.fallback = Fallback(plan | self.fitted, prior, self.chart.solved)
        self.shared = self.fallback.densities(self.theta[:, self.chart.solved], self.owner)
        # Unseen mass is worth drawing for only if the fallback has a chance of landing in sets of this size.
        volumes = np.where(self.regions.present, np.exp(self.regions.log_volume()), 0.0).max(axis=1, initial=0.0)
        chances = volumes[self.owner] * (self.shared @ BLIND_SHARES)
        self.unseen = unseen * chances**2 / (chances**2 + HOPELESS**2)

    def tuned(self, sunk: float, affordable: float, keep_starts: bool) -> Plan:
        """A better plan. `sunk` is each u-vector's share of the pilots' cost, and `affordable` of the budget."""
        slots = len(self.plan["anchors"])
        best = self._design(slots, sunk, affordable)
        for fewer in () if keep_starts else reversed(range(slots)):
            design = self._design(fewer, sunk, affordable)
            idle = fewer == best.slots - 1 and fewer >= 1 and not self.regions.present[:, fewer].any()
            if design.price < SAVING * best.price or idle:
                best = design
        changes = {name: self.plan[name][: best.slots] for name in ("anchors", "guesses")}
        changes |= {"draws": best.draws, "blind_draws": best.blind_draws}
        if len(self.chart.free):
            proposal = Fallback(self.plan | self.fitted, self.prior, self.chart.free, fallback.SURE_WIDTHS)
            densities = proposal.densities(self.theta[:, self.chart.free], self.owner)
            gain = self.weight * self.totals[self.owner] / self.pilot["free_weight"][self.owner]
            changes["free_shares"] = self._best_shares(
                densities, gain, self.totals, np.ones(len(BLIND_SHARES)), BLIND_SHARES
            )
        return self.plan | self.fitted | changes

    def _design(self, slots: int, sunk: float, affordable: float) -> _Design:
        regions = self.regions[:, :slots]
        held = regions.present.sum(axis=1)
        layers = regions.densities(self.owner, self.theta[:, self.chart.solved], self.fallback)
        shares, excess, cost = self._mixture(held > 0, np.concatenate([layers, self.shared], axis=1), held, SHARES)
        blind_shares, blind_excess, blind_cost = self._mixture(held == 0, self.shared, held, BLIND_SHARES)
        excesses, costs = np.array([excess, blind_excess]), np.array([cost, blind_cost])

        # The weights' second moment is ceiling + Σ excess / draws, and their cost is overhead + Σ cost · draws.
        ceiling = max(self.squares.sum(), self.totals.sum() ** 2 / len(held))
        overhead = sunk * len(held) + float(self.pilot["cost"][:, :slots].sum())
        balance = np.sqrt(excesses * costs).sum()
        # With little overhead the cheapest samples come from one draw each, but they would be very few.
        generous = min(balance / ceiling, (affordable * len(held) - overhead) / max(balance, 1e-300))
        draws = np.sqrt(excesses / np.maximum(costs, 1)) * max(np.sqrt(overhead / ceiling), generous)
        draws = np.maximum(draws, [LEAST_DRAWS, 1])
        price = (overhead + costs @ draws) * (ceiling + (excesses / draws).sum()) / self.totals.sum() ** 2
        return _Design(slots, draws[0] * shares, draws[1] * blind_shares, price)

    def _mixture(self, members: Array, densities: Array, held: Array, default: Array) -> tuple[Array, float, float]:
        """The best shares for a group of u-vectors; and at those, the variance that drawing adds and the cost."""
        repeats = np.ones((np.count_nonzero(members), len(default)))
        layers = len(default) - len(BLIND_SHARES)
        repeats[:, :layers] = held[members, None]
        hits, gain = members[self.owner], self.weight * self.target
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
        excess = max(moment - (self.squares[members] / (repeats @ shares)).sum(), 0.05 * moment)
        return shares, excess, float((repeats @ shares).sum())

    def _best_shares(self, densities: Array, gain: Array, evidence: Array, prices: Array, default: Array) -> Array:
        """Minimise Σ gain / (densities · shares) for its price. With little `evidence`, stay near the default."""
        caution = min(1.0, CAUTION + 3 / (3 + effective_size(evidence / max(evidence.sum(), 1e-300))))
        chosen = default
        for _ in range(60):
            density = densities @ ((1 - caution) * chosen + caution * default)
            chosen = chosen * np.sqrt((gain / density) @ (densities / density[:, None]) / prices)
            chosen /= chosen.sum()
        return (1 - caution) * chosen + caution * default
