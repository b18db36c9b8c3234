"""Where the simulations were drawn, and how to take that out of a law that was fitted to them.

Simulations that came near the data have z distributed as design × likelihood. So the posterior is their law, times
the prior over the design. Failed simulations are simply ones that did not come near.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.synthetic.coordinates import Coordinates
from omc_mpi.numerics.arrays import Array, log_sum
from omc_mpi.numerics.gaussians import Gaussians
from omc_mpi.numerics.streams import Stream

FRINGE_DRAWS = 4000
FRINGE = 0.005
FRINGE_MARGIN = np.log(2)
"""A fit's region ends where the last proposal, over the prior, is half of what it is at all but this share of its
draws. The margin keeps all of a prior that the proposal hardly differs from."""


@dataclass(frozen=True)
class Design:
    """The rounds so far. The first drew from the prior, and each later one from its proposal.

    A table counts as a first round. A round of no draws only narrows the `region`.
    """

    sizes: tuple[int, ...]
    proposals: tuple[Gaussians, ...] = ()

    def then(self, size: int, proposal: Gaussians) -> "Design":
        return Design((*self.sizes, size), (*self.proposals, proposal))

    def prolonged(self, size: int) -> "Design":
        return Design((*self.sizes[:-1], self.sizes[-1] + size), self.proposals)

    def draw_last(self, space: Coordinates, uniform: Array) -> Array:
        return self.proposals[-1].draw(uniform) if self.proposals else space.draw_prior(uniform[:, 1:])

    def log_last(self, space: Coordinates, z: Array) -> Array:
        return self.proposals[-1].log_density(z) if self.proposals else space.log_prior(z)

    def log_focus(self, z: Array, log_prior: Array) -> Array:
        """The density of all the rounds together, over the prior's."""
        terms = [np.zeros(len(z)), *(proposal.log_density(z) - log_prior for proposal in self.proposals)]
        return log_sum(np.stack(terms, axis=1), np.array(self.sizes) / sum(self.sizes))

    def region(self, space: Coordinates, z: Array, *, least: int = 1) -> Array:
        """Which of all the rounds' draws lie where the last one looked. The others would only distract a fit.

        It reaches further if it must, to hold `least` of them.
        """
        if not self.proposals:
            return space.log_prior(z) > -np.inf
        focus = self._last_focus(space, z)
        uniform = Stream(0, "fringe").uniform(np.arange(FRINGE_DRAWS), z.shape[1] + 1)
        usual = self._last_focus(space, self.draw_last(space, uniform))
        edge = np.quantile(usual[usual > -np.inf], FRINGE) - FRINGE_MARGIN
        return (focus > -np.inf) & (focus >= min(edge, np.sort(focus)[-least:][0]))

    def _last_focus(self, space: Coordinates, z: Array) -> Array:
        log_prior = space.log_prior(z)
        possible = log_prior > -np.inf
        return np.where(possible, self.log_last(space, z) - np.where(possible, log_prior, 0.0), -np.inf)


@dataclass(frozen=True)
class Correction:
    """From a fitted law of z to the likelihood."""

    space: Coordinates
    design: Design
    least_focus: float  # At any simulation behind the law. Where there are fewer, it is a guess and is not magnified.
    limits: Array | None = None  # (2, Dθ): the least and the most θ that can make the data.

    def log_terms(self, z: Array) -> tuple[Array, Array]:
        """The log prior, and what to add to a law's log density to get the log posterior."""
        log_prior = self.space.log_prior(z)
        possible = log_prior > -np.inf
        focus = self.design.log_focus(z, np.where(possible, log_prior, 0.0))
        if self.limits is not None and np.isfinite(self.limits).any():
            possible &= inside(self.space.prior.rounded(self.space.theta(z)), self.limits)
        return log_prior, np.where(possible, -np.maximum(focus, self.least_focus), -np.inf)


def inside(points: Array, bounds: Array) -> Array:
    return np.asarray(((points >= bounds[0]) & (points <= bounds[1])).all(axis=1))
