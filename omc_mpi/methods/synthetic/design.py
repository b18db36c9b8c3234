"""Where the simulations were drawn, and how to take that out of a law that was fitted to them.

Simulations that came near the data have z distributed as design × likelihood. So the posterior is their law, times
the prior over the design. Failed simulations are simply ones that did not come near.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.synthetic.coordinates import Coordinates
from omc_mpi.numerics.arrays import Array, log_sum
from omc_mpi.numerics.gaussians import Gaussians

FRINGE = 0.005
FRINGE_MARGIN = np.log(2)
"""A fit's region ends where the last proposal, over the prior, is half of what it is at all but this share of its
draws. The margin keeps all of a prior that the proposal hardly differs from."""


@dataclass(frozen=True)
class Design:
    """The rounds so far. The first drew from the prior, and each later one from its proposal."""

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

    def region(self, space: Coordinates, z: Array) -> Array:
        """Which of all the rounds' draws lie where the last one looked. The others would only distract a fit."""
        log_prior = space.log_prior(z)
        possible = log_prior > -np.inf
        focus = self.log_last(space, z) - np.where(possible, log_prior, 0.0)
        last = slice(-self.sizes[-1], None)
        return possible & (focus >= np.quantile(focus[last][possible[last]], FRINGE) - FRINGE_MARGIN)


@dataclass(frozen=True)
class Correction:
    """From a fitted law of z to the likelihood."""

    space: Coordinates
    design: Design
    least_focus: float  # At any simulation behind the law. Where there are fewer, it is a guess and is not magnified.

    def log_terms(self, z: Array) -> tuple[Array, Array]:
        """The log prior, and what to add to a law's log density to get the log posterior."""
        log_prior = self.space.log_prior(z)
        possible = log_prior > -np.inf
        focus = self.design.log_focus(z, np.where(possible, log_prior, 0.0))
        return log_prior, np.where(possible, -np.maximum(focus, self.least_focus), -np.inf)
