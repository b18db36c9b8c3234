"""The chance of each value of each index at the data, by a classifier of the summaries."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from omc_mpi.methods.synthetic.training.density import Neighbourhood
from omc_mpi.methods.synthetic.training.networks import TRAINING_BATCH, Trainer
from omc_mpi.methods.synthetic.training.steps import Step
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.weights import resample

CHOOSER_WIDTH = 24
CHOOSER_EPOCHS = 24
CHOOSER_EPOCH_ROWS = 8000
WEIGHT_PRECISION = 1.0  # Of a normal prior on the network's weights, so that few simulations give a plain classifier.
PEERS = 201  # Simulations that are about as far from the data.
LEAST_CHANCE = 1e-9


@dataclass(frozen=True)
class Choices:
    """What the classifier learns from. The arrays have a row for each simulation of the neighbourhood."""

    near: Neighbourhood
    marks: Array
    owners: Array  # As in `Indices`.
    log_focus: Array  # As in `Design`.
    observed: Array  # (FOLDS, d): the data's summaries.


@dataclass
class Chances(Rows):
    chances: Array  # (values,)


@dataclass(frozen=True)
class Choose(Step[Chances]):
    """Each task leaves out one fold."""

    gives = Chances

    def work(self, task: int, shared: Choices, rng: np.random.Generator) -> Chances:
        near = shared.near
        summaries = near.points[:, : near.given]
        inputs = (summaries - shared.observed[task]) / (summaries.std(axis=0) + np.finfo(float).tiny)
        train = np.flatnonzero(~near.in_fold(task))
        weights = _prior_weights(shared.log_focus)[train]

        def epoch() -> tuple[Array, Array]:
            rows = train[resample(weights, CHOOSER_EPOCH_ROWS, rng)]
            return inputs[rows], shared.marks[rows]

        decay = WEIGHT_PRECISION * TRAINING_BATCH / len(train)
        network = Trainer(width=CHOOSER_WIDTH, decay=decay, epochs=CHOOSER_EPOCHS, classifies=True).train(epoch, rng)
        chances = special.expit(network.outputs(np.zeros((1, near.given)))[0]) + LEAST_CHANCE
        return Chances(chances / np.bincount(shared.owners, chances)[shared.owners])


def _prior_weights(log_focus: Array) -> Array:
    """They make the simulations draws from the prior, given their summaries.

    Any factor that depends on the summaries alone is free. This one keeps the distant ones from taking all the weight.
    """
    weights = np.exp(log_focus.min() - log_focus)
    return weights / ndimage.uniform_filter1d(weights, PEERS).clip(np.finfo(float).eps)
