"""The fitted posterior as weighted points, which cost no simulations; and what is read off them."""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.methods.synthetic.design import Correction, inside
from omc_mpi.methods.synthetic.training.critic import Critic
from omc_mpi.numerics.arrays import Array, log_sum
from omc_mpi.numerics.gaussians import Gaussians, numbers_in
from omc_mpi.numerics.weights import effective_size, normalise, resample, weighted_quantiles

POOL_SIZE = 8000  # From the fitted law, and as many from the last proposal.
COVER = 2.0  # The fitted law is drawn from with this many times its variances, since the posterior is wider.
POWER = 0.4
"""The next round draws from prior × likelihood to this power. That is 2.5 times the posterior's variance where the
data rule, no wider than the prior where they do not, and generous to tails and minor modes."""
SLACK = 1.2  # On a proposal's variances, for what a small mixture misses.
FOLD_ERROR = 1.5
"""The variance of the folds' average, over that among them. It would be 3 if all their error came from the simulations
that they share, as in the jackknife, and 1/3 if it all came from their training."""
LEAST_POOL_ESS = 100  # Weights are flattened until a mixture has this many points to go by.
FLATTENING = 0.7
CUT_TAIL = 3e-4  # Cutting this much from each end of a normal law narrows it by 0.4%.
SKETCH_POINTS = 2000
MOST_COMPONENTS = 8
SKETCH_POINTS_PER_NUMBER = 5


@dataclass(frozen=True)
class WeightedPool:
    correction: Correction
    z: Array  # (n, Dθ)
    log_prior: Array  # (n,): the weights that make the points draws from the prior.
    log_likelihood: Array  # (n,)
    by_fold: Array  # (n, folds): each fold's own log likelihood.

    @staticmethod
    def draw(
        laws: list[Gaussians], critics: list[Critic], correction: Correction, rng: np.random.Generator
    ) -> "WeightedPool":
        """From each fold's law of z at the data, and its critic there."""
        space = correction.space
        design = correction.design
        cover = Gaussians.average(laws).widened(COVER)
        first, second = rng.random((2, POOL_SIZE, space.prior.dim + 1))
        z = np.vstack([cover.draw(first), design.draw_last(space, second)])
        log_prior, log_factor = correction.log_terms(z)
        possible = log_factor > -np.inf
        z = z[possible]
        log_prior = log_prior[possible]
        log_factor = log_factor[possible]
        log_drawn = np.logaddexp(cover.log_density(z), design.log_last(space, z))
        log_laws = np.stack([law.log_density(z) + log_factor - log_prior for law in laws], axis=1)
        log_odds = np.stack([critic.log_odds(z) for critic in critics], axis=1)
        log_likelihood = log_sum(log_laws) + log_odds.mean(axis=1)
        return WeightedPool(correction, z, log_prior - log_drawn, log_likelihood, log_laws + log_odds)

    def within(self, bounds: Array) -> "WeightedPool":
        kept = inside(self.z, bounds)
        return WeightedPool(
            self.correction, self.z[kept], self.log_prior[kept], self.log_likelihood[kept], self.by_fold[kept]
        )

    def tilted(self, marks: Array, tilts: Array, by_fold: Array) -> "WeightedPool":
        """As `Indices` gives them."""
        return replace(
            self, log_likelihood=self.log_likelihood + marks @ tilts, by_fold=self.by_fold + marks @ by_fold.T
        )

    def weights(self, *, power: float = 1.0) -> Array:
        return normalise(self.log_prior + power * self.log_likelihood)

    def proposal(self, rng: np.random.Generator) -> Gaussians:
        return self._mixture(self.weights(power=POWER), rng).widened(SLACK)

    def sketch(self, rng: np.random.Generator) -> Gaussians:
        return self._mixture(self.weights(), rng).widened(SLACK)

    def figures(self) -> dict[str, Array]:
        """The mean and sd of z, and the error of those."""
        mean, sd = self._moments(self.weights())
        folds = np.array([self._moments(normalise(self.log_prior + own)) for own in self.by_fold.T])
        # n independent draws give a mean to 1/n of the variance, and an sd to half of that.
        variances = FOLD_ERROR * folds.var(axis=0) / sd**2 * [[1], [2]]
        return {"mean": mean, "sd": sd, "error": np.sqrt(variances.mean(axis=0)), "mean_variance": variances[0]}

    def move(self, proposal: Gaussians, rng: np.random.Generator) -> float:
        space = self.correction.space
        design = self.correction.design
        z = proposal.draw(rng.random((SKETCH_POINTS, space.prior.dim + 1)))
        z = z[space.log_prior(z) > -np.inf]
        return float(np.mean(proposal.log_density(z) - design.log_last(space, z)) / space.prior.dim)

    def _moments(self, weights: Array) -> tuple[Array, Array]:
        mean = weights @ self.z
        return mean, np.sqrt(weights @ (self.z - mean) ** 2 + np.finfo(float).eps ** 2)

    def _mixture(self, weights: Array, rng: np.random.Generator) -> Gaussians:
        dim = self.z.shape[1]
        while effective_size(weights) < min(LEAST_POOL_ESS + dim, len(weights) / 2):
            weights = normalise(np.log(weights + np.finfo(float).tiny) * FLATTENING)
        numbers = min(effective_size(weights), SKETCH_POINTS) / SKETCH_POINTS_PER_NUMBER
        count = int(np.clip(numbers / numbers_in(dim), 1, MOST_COMPONENTS))
        return Gaussians.fit(self.z[resample(weights, SKETCH_POINTS, rng)], count, rng)


def support(z: Array, log_weights: Array) -> Array:
    """`(2, Dθ)`: the bounds of the posterior that real simulations vouch for, given their weights.

    A Gaussian's tail goes on where the likelihood has ended, and under a heavy-tailed prior that would ruin an sd.
    """
    weights = normalise(log_weights)
    if effective_size(weights) < LEAST_POOL_ESS:
        return np.outer([-np.inf, np.inf], np.ones(z.shape[1]))
    return weighted_quantiles(z, weights, np.array([CUT_TAIL, 1 - CUT_TAIL]))
