"""A classifier that tells real simulations from a mixture's imitations. Its odds mend what the mixture got wrong.

A mixture of a few Gaussians misses funnels, edges and thin tails, most of all with many parameters. The odds estimate
the ratio of the true density to the mixture's (Cranmer et al. 2015).
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.methods.synthetic.training.networks import Trainer
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import Gaussians, covariance_root

CRITIC_ROWS = 3200  # With fewer, it adds more noise than it takes away.
CRITIC_WIDTH = 48
CRITIC_DECAY = 0.03
CRITIC_EPOCH_ROWS = 8000  # At most.
EPOCHS_PER_PARAMETER = 8  # Faults take longer to find in more dimensions.
LEAST_EXAMPLES = 100_000  # Real ones, over all the epochs.
MOST_EPOCHS = 64


@dataclass(frozen=True)
class Critic:
    """Its inputs are the summaries, z, and z's departure from the mixture's mean; or, once it is `at` data, z alone."""

    weights: Array  # (inputs + width + 3, width): the first layer and its bias, the second and its bias, the output.

    @staticmethod
    def silent(inputs: int) -> "Critic":
        return Critic(np.zeros((inputs + 4, 1)))

    def at(self, summaries: Array, expected: Array) -> "Critic":
        """`expected` is the mixture's mean of z for these summaries."""
        edges = np.cumsum([len(summaries), len(expected), len(expected), 1])
        by_summary, by_z, by_departure, bias, later = np.split(self.weights, edges)
        return Critic(np.vstack([by_z + by_departure, bias + summaries @ by_summary - expected @ by_departure, later]))

    def log_odds(self, inputs: Array) -> Array:
        """Up to a constant."""
        count = inputs.shape[1]
        first = np.maximum(inputs @ self.weights[:count] + self.weights[count], 0).astype(np.float32)
        later = self.weights[count + 1 :].astype(np.float32)
        return (np.maximum(first @ later[:-2] + later[-2], 0) @ later[-1]).astype(float)


def train(mixture: Gaussians, points: Array, given: int, rng: np.random.Generator) -> Critic:
    """`points` are the summaries, of which there are `given`, and z that the mixture was fitted to."""
    examples = _Examples(mixture, points, given=given)
    least = LEAST_EXAMPLES // min(len(points), CRITIC_EPOCH_ROWS)
    epochs = min(max(EPOCHS_PER_PARAMETER * (points.shape[1] - given), least), MOST_EPOCHS)
    trainer = Trainer(width=CRITIC_WIDTH, decay=CRITIC_DECAY, epochs=epochs, classifies=True)
    first, second, output = trainer.train(lambda: examples.epoch(rng), rng).layers
    slopes = examples.scaling @ first[:-1]
    return Critic(np.vstack([slopes, first[-1] - examples.centre @ slopes, second, output[:-1].T]))


class _Examples:
    """The network sees `(inputs - centre) @ scaling`: the standardised point, and its whitened departure."""

    def __init__(self, mixture: Gaussians, points: Array, *, given: int) -> None:
        self._summaries, self._z = np.split(points, [given], axis=1)
        self._mixture = mixture
        self._slopes = mixture.slopes(given)
        shares = mixture.leading(given).memberships(self._summaries)
        self._edges = shares.cumsum(axis=1)[:, :-1]
        self._expected = np.zeros(self._z.shape)
        for component, share in enumerate(shares.T):
            self._expected += share[:, None] * self._centres(component)
        dim = self._z.shape[1]
        self.centre = np.append(points.mean(axis=0), np.zeros(dim))
        self.scaling = np.diag(np.append(1 / np.where(np.ptp(points, axis=0), points.std(axis=0), 1), np.ones(dim)))
        self.scaling[-dim:, -dim:] = np.linalg.inv(covariance_root(self._z - self._expected)).T

    def epoch(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Inputs and labels: some real simulations, and an imitation of each."""
        rows = rng.permutation(len(self._z))[:CRITIC_EPOCH_ROWS]
        summaries = self._summaries[rows]
        expected = self._expected[rows]
        inputs = np.block([[summaries, z, z - expected] for z in (self._z[rows], self._imitate(rows, rng))])
        return (inputs - self.centre) @ self.scaling, np.repeat([[1], [0]], len(rows), axis=0)

    def _centres(self, component: int, rows: Array | slice = slice(None)) -> Array:
        """Of z, given the summaries of those rows."""
        leading, trailing = np.split(self._mixture.centres[component], [self._summaries.shape[1]])
        return trailing + (self._summaries[rows] - leading) @ self._slopes[component].T

    def _imitate(self, rows: Array, rng: np.random.Generator) -> Array:
        given = self._summaries.shape[1]
        chosen = (self._edges[rows] < rng.random((len(rows), 1))).sum(axis=1)
        z = rng.standard_normal((len(rows), self._z.shape[1]))
        for component, root in enumerate(self._mixture.roots[:, given:, given:]):
            own = np.flatnonzero(chosen == component)
            z[own] = self._centres(component, rows[own]) + z[own] @ root.T
        return z
