"""Sequential Monte Carlo (Del Moral et al. 2006), from drafts that have stalled to the posterior.

A fit to a few heavy draws is too narrow, and its own draws cannot show that. Metropolis moves leave the posterior as it
is whatever the fit, so their errors fade instead of growing. A particle keeps its estimate of the likelihood until it
moves, so that may be noisy (Andrieu and Roberts 2009). The particles only teach the proposal.
"""

from dataclasses import dataclass
from typing import Generic

import numpy as np

from omc_mpi.inference import fitting
from omc_mpi.inference.stepping import renewed_share, stepped
from omc_mpi.methods.exact.sampler import AdaptiveSampler
from omc_mpi.methods.exact.target import W
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.weights import normalise, resample

KEPT_SHARE = 0.5  # Of the ESS, when the power rises.
# How far the particles must be renewed, in correlation times.
STAGE_RENEWAL = 0.25
SETTLED_RENEWAL = 3.0  # With no drift. A draft then shows what they have taught.
MOST_STAGE_SWEEPS = 4
# A lesson is all the particles at one time.
LESSONS_PER_FIT = 2
KEPT_LESSONS = 12
DRIFT_ERRORS = 4
# Of steps.
FIRST_LENGTHS = (0.05, 1.0)
LENGTH_JITTER = 0.4  # In logs.
FRESH_SHARE = 0.1  # These are draws from the whole proposal, which alone pass between modes.


@dataclass
class Walkers(Rows):
    point: Array  # (n, d)
    log_target: Array  # (n,), like the rest. The prior times the likelihood.
    log_start: Array  # The density of the drafts' proposals.
    family: Array  # Copies of one particle share it.

    def log_density(self, power: float) -> Array:
        return power * self.log_target + (1 - power) * self.log_start


class Tempering(Generic[W]):
    """Its stages aim at the drafts' proposal times their weight, to a power that rises from 0 to 1."""

    def __init__(self, sampler: AdaptiveSampler[W], size: int) -> None:
        self.size = size
        self.power = 0.0
        self.sweeps = 0
        self.has_settled = False  # Or else its last run was cut short.
        self._sampler = sampler
        self._rng = sampler.rng
        pool = sampler.pool()
        self._start = pool.proposal
        log_start = fitting.log_density(self._start, pool.points)
        self._walkers = Walkers(pool.points, pool.log_target, log_start, family=np.arange(len(log_start)))
        self._limit = 0.0  # Of what the sampler has spent.
        self._lengths = np.geomspace(*FIRST_LENGTHS, size)
        self._lessons: list[Walkers] = []

    def run(self, allowance: float) -> None:
        """Go on for at most so many simulations, and fit the sampler's proposal to the particles."""
        self._limit = self._sampler.spent + allowance
        while self.power < 1 and self._can_sweep:
            self._raise_power()
            self._teach([self._walkers])
            self._move(STAGE_RENEWAL)
        settled = 0.0
        while settled < SETTLED_RENEWAL and self._can_sweep:
            self._teach(self._lessons or [self._walkers])
            for _ in range(LESSONS_PER_FIT):
                settled += self._move(STAGE_RENEWAL)
                self._lessons.append(self._walkers[np.arange(self.size)])
            del self._lessons[:-KEPT_LESSONS]
            if self._is_drifting:
                del self._lessons[: len(self._lessons) // 2]
                settled = 0.0
        self.has_settled = settled >= SETTLED_RENEWAL
        self._teach(self._lessons or [self._walkers])

    @property
    def _can_sweep(self) -> bool:
        return self._sampler.spent + self.size * self._sampler.cost <= self._limit

    @property
    def _is_drifting(self) -> bool:
        """Whether the particles are still on their way, so that their past would mislead a fit."""
        now = self._walkers.point
        drift = np.abs(now.mean(axis=0) - self._lessons[0].point.mean(axis=0))
        return bool((drift > DRIFT_ERRORS * now.std(axis=0) * np.sqrt(2 / self.size)).any())

    def _raise_power(self) -> None:
        walkers = self._walkers
        rest = (1 - self.power) * (walkers.log_target - walkers.log_start)
        share = fitting.power_for(rest, least_ess=KEPT_SHARE * min(len(walkers), self.size))
        self.power = 1.0 if share == 1 else self.power + share * (1 - self.power)
        parents = resample(normalise(share * rest), self.size, self._rng)
        self._walkers = walkers[parents]
        self._walkers.family = parents

    def _teach(self, lessons: list[Walkers]) -> None:
        joined = Walkers.join(lessons)
        points, first, copies = np.unique(joined.point, axis=0, return_index=True, return_counts=True)
        distinct = joined[first]
        lesson = fitting.Sample(points, copies / copies.sum(), distinct.log_density(self.power), distinct.family)
        self._sampler.learn_from(lesson)

    def _move(self, wanted: float) -> float:
        """Returns how far the particles were renewed."""
        renewal = 0.0
        for _ in range(MOST_STAGE_SWEEPS):
            if renewal < wanted and self._can_sweep:
                renewal += self._sweep()
        return renewal

    def _sweep(self) -> float:
        """One move of each particle, all in one stage."""
        proposal = self._sampler.proposal
        old = self._walkers
        lengths = np.where(self._rng.random(self.size) < FRESH_SHARE, 1.0, self._lengths)
        self.sweeps += 1
        rows = self._sampler.weigh(stepped(proposal, old.point, lengths, self._rng))
        new = Walkers(rows.point, rows.point_log_weights, fitting.log_density(self._start, rows.point), old.family)

        before = old.log_density(self.power) - fitting.log_density(proposal, old.point)
        after = new.log_density(self.power) - fitting.log_density(proposal, new.point)
        chances = np.exp(np.minimum(after - before, 0))
        accepted = self._rng.random(self.size) < chances
        old[accepted] = new[accepted]
        renewals = chances * renewed_share(lengths)
        self._adapt_lengths(lengths, renewals)
        return float(renewals.mean())

    def _adapt_lengths(self, lengths: Array, renewals: Array) -> None:
        """Those that went furthest breed (Fearnhead and Taylor 2013). Noise would defeat an aim for the acceptance."""
        parents = lengths[resample(renewals, self.size, self._rng)] if renewals.any() else lengths / 2
        self._lengths = np.minimum(parents * self._rng.lognormal(0, LENGTH_JITTER, self.size), 1)
