"""The course of a run that pins draws: match them, survey, prove the match where the posterior lies, and sample."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.inference.transforms import Through
from omc_mpi.methods.exact.pinning.likelihood import MOST_LATENT, Likelihood
from omc_mpi.methods.exact.pinning.match import Match
from omc_mpi.methods.exact.pinning.matching import POINTS, Matching
from omc_mpi.methods.exact.pinning.sampler import PinnedSampler
from omc_mpi.methods.exact.pinning.views import Taped
from omc_mpi.methods.exact.solving.checks import NEAR_THE_CUT
from omc_mpi.methods.exact.solving.space import theta_at
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.results import findings
from omc_mpi.simulation.tracing.laws import LAWS

FIRST_POINTS = np.array([1, 1, 1, 1, 1, 1, 0.5, 0.5, 0.2, 0.1, 0.03, 0.01])
"""Factors on θ's scores. Under a vague prior most draws explode, and those near its middle do not."""
ATTEMPTS, MOST_TRIES = 3, 4096
MATCHING_COST = 100


@dataclass
class Pinning:
    setup: Setup
    driver: Driver
    layout: dict[str, int]

    def __post_init__(self) -> None:
        self.model, self.draws = self.setup.model, sum(self.layout.values())
        self.reach = NEAR_THE_CUT if self.model.u_dim else np.inf

    def first_match(self) -> Match:
        stream, index, dim = (
            Stream(self.setup.settings.seed, "match"),
            np.arange(len(FIRST_POINTS)),
            self.model.prior.dim,
        )
        z = stream.normal(index, dim + self.draws)
        for row, factor in enumerate(FIRST_POINTS):
            z[row, :dim] = self._possible(partial(_scores, stream, dim, row + 1, factor), 1)
        return self._match("match", z)

    def _possible(self, draw: Callable[[int], Array], count: int) -> Array:
        """The first draws of scores that meet the prior's constraint, if there are so many."""
        for size in (count, MOST_TRIES):
            a = draw(size)
            if (possible := self.model.prior.contains(theta_at(self.model.prior, a))).sum() >= count:
                break
        return a[np.argsort(~possible, kind="stable")[:count]]

    def run(self, match: Match) -> Match | None:
        """Gives the posterior; or else returns the match, if it leaves statistics that must be solved for."""
        for attempt in range(1, ATTEMPTS + 1):
            if match.smooth.any():
                return match
            driver = Through(self.driver, Taped(self.layout))
            sampler = PinnedSampler(self.setup, driver, self._likelihood(match), f"pinned{attempt}")
            sampler.survey()
            proved = self._prove(f"proof{attempt}", match, sampler)
            if np.array_equal(proved.draw, match.draw) and not proved.smooth.any():
                break
            match = proved
        pinned = np.count_nonzero(match.draw >= 0)
        self.driver.report(findings.PINNED(pinned=pinned, statistics=len(match), latent=self.draws - pinned))
        sampler.likelihood = self._likelihood(proved) if np.array_equal(proved.draw, match.draw) else sampler.likelihood
        sampler.adapt()
        if len(faulty := np.flatnonzero(self._prove("proof", proved, sampler).draw != sampler.likelihood.match.draw)):
            names = self.model.statistic_names
            raise InputError(findings.NOT_ITS_DRAW(name=repr(names[faulty[0]]) if names else f"observed[{faulty[0]}]"))
        sampler.finish()
        return None

    def _likelihood(self, match: Match) -> Likelihood:
        quick = np.repeat([name not in LAWS or not LAWS[name].slow for name in self.layout], list(self.layout.values()))
        latent = np.setdiff1d(np.flatnonzero(quick), match.draw)
        return Likelihood(
            self.model.observed,
            match,
            self.draws,
            latent[: len(latent) * (len(latent) <= MOST_LATENT)],
            self.reach,
        )

    def _prove(self, name: str, match: Match, sampler: PinnedSampler) -> Match:
        """At typical θ. Half of the points get new latent draws, since those with weight are the ones that matched."""
        a, dim = self._possible(sampler.typical, POINTS), self.model.prior.dim
        z = Stream(self.setup.settings.seed, name).normal(np.arange(POINTS), dim + self.draws)
        z[:, :dim], z[::2, dim + sampler.likelihood.latent] = a[:, :dim], a[::2, dim:]
        return self._match(name, z, match)

    def _match(self, name: str, z: Array, earlier: Match | None = None) -> Match:
        plan = Matching(name, self.model.observed, self.reach, z, earlier)
        return self.driver.run(
            Stage(name, plan, 1, typical_cost=MATCHING_COST, view=Taped(self.layout, recording=True))
        ).rows[0]


def _scores(stream: Stream, dim: int, draw: int, factor: float, count: int) -> Array:
    return factor * stream.normal(np.arange(count), dim, draw)
