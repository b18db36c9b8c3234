"""The law of z given the summaries, near the data: a Gaussian mixture for each fold, tested on the fold it left out."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.methods.synthetic.training import critic
from omc_mpi.methods.synthetic.training.critic import Critic
from omc_mpi.methods.synthetic.training.steps import FOLDS, Step
from omc_mpi.methods.synthetic.training.summaries import LearntSummaries
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.blocks import blocks
from omc_mpi.numerics.gaussians import Gaussians, covariance_root, numbers_in
from omc_mpi.numerics.rows import Rows

# How many simulations count as near the data.
NEAR_ROWS_PER_DIMENSION = 500
LEAST_NEAR_SHARE = 0.2
MOST_NEAR_SHARE = 0.6
MANY_SUMMARIES = 10  # With so many, keeping the least share brings the rest hardly any nearer, and only loses rows.
DENSITY_SIZES = (1, 2, 4, 8, 16, 32)  # In components.
FIRST_SIZE = 2  # Taken for the best before any is tried.
SIZE_REACH = 4  # Sizes are tried up to this many times the best. EM has local optima, so one may be bad by chance.
ROWS_PER_NUMBER = 2  # That a mixture has to fit.
STUCK = 0.1  # A loss of mean log density that marks a poor local optimum.
LEAST_TESTED_ROWS = 600  # Held-out simulations nearest the data. They show a shift of 0.15 sds.
TESTED_SHARE = 0.1  # Of those near the data, so that a larger budget gets a finer test.
MOST_SCORE = 4.0  # So that a few wild simulations cannot fail the test alone.
TEST_DRAWS = 32  # For each tested simulation, to see how the critic moves its law.


@dataclass(frozen=True)
class Neighbourhood:
    """The simulations that the law is fitted to, nearest the data first."""

    rows: Array
    points: Array  # Their summaries, and then z.
    given: int  # The number of summaries.

    @staticmethod
    def of(summaries: LearntSummaries, z: Array, rng: np.random.Generator, *, narrow: bool) -> "Neighbourhood":
        """A choice by the summaries alone leaves the law of z given them as it was.

        The random divisor thins them by a Gaussian kernel, since a mixture would waste itself on a sharp edge.
        """
        simulated = summaries.simulated
        count, given = simulated.shape
        offsets = simulated - summaries.observed.mean(axis=0)
        squares = np.square(offsets @ np.linalg.inv(covariance_root(simulated)).T).sum(axis=1)
        least = 0 if narrow else LEAST_NEAR_SHARE if given < MANY_SUMMARIES else MOST_NEAR_SHARE
        wanted = np.clip(NEAR_ROWS_PER_DIMENSION * (given + z.shape[1]), least * count, MOST_NEAR_SHARE * count)
        kept = np.argsort(squares / rng.exponential(size=count), kind="stable")[: int(wanted)]
        rows = kept[np.argsort(squares[kept], kind="stable")]
        return Neighbourhood(rows, np.hstack([simulated[rows], z[rows]]), given)

    @property
    def z(self) -> Array:
        return self.points[:, self.given :]

    @property
    def tested(self) -> int:
        """How many of the first test the fit."""
        return max(LEAST_TESTED_ROWS, int(TESTED_SHARE * len(self.rows)))

    def in_fold(self, fold: int) -> Array:
        return self.rows % FOLDS == fold

    def sizes_to_try(self, gains: dict[int, float]) -> tuple[int, ...]:
        """Given how well the mixtures of the sizes so far predict held-out z."""
        best = max(gains, key=gains.__getitem__, default=FIRST_SIZE)
        most = max(1, np.sum(~self.in_fold(0)) // (ROWS_PER_NUMBER * numbers_in(self.points.shape[1])))
        return tuple(size for size in DENSITY_SIZES if size not in gains and size <= min(most, SIZE_REACH * best))


@dataclass
class Candidates(Rows):
    mixture: Array  # A packed `Gaussians`.
    gain: Array  # The mean log density of held-out z.


@dataclass(frozen=True)
class TrySizes(Step[Candidates]):
    """Each task fits a mixture of one size, without the first fold."""

    sizes: tuple[int, ...]
    gives = Candidates

    def work(self, task: int, shared: Neighbourhood, rng: np.random.Generator) -> Candidates:
        held_out = shared.in_fold(0)
        mixture = Gaussians.fit(shared.points[~held_out], self.sizes[task], rng)
        gain = mixture.log_conditional(shared.points[held_out], shared.given).mean()
        return Candidates(mixture.packed(room=max(self.sizes)), np.array(gain))


@dataclass
class Folds(Rows):
    """What is learnt without each fold."""

    mixture: Array  # A packed `Gaussians`, of the summaries and z.
    critic: Array  # The weights of its `Critic`.
    scores: Array  # (near, Dθ): where each z of the fold fell in its law; 0 for the other folds.


@dataclass(frozen=True)
class FitFolds(Step[Folds]):
    """Each task leaves out one fold. They share the neighbourhood and the first fold's mixture."""

    criticises: bool
    gives = Folds

    def work(self, task: int, shared: tuple[Neighbourhood, Gaussians], rng: np.random.Generator) -> Folds:
        near, first = shared
        held_out = near.in_fold(task)
        train = near.points[~held_out]
        mixture = _refit(first, train, near.given, rng) if task else first
        scores = np.zeros(near.z.shape)
        scores[held_out] = held_out_scores(mixture, near.points[held_out], near.given)
        judge = Critic.silent(near.given + 2 * near.z.shape[1])
        if self.criticises and len(near.rows) >= critic.CRITIC_ROWS:
            judge = critic.train(mixture, train, near.given, rng)
            for tested in blocks(np.flatnonzero(held_out[: near.tested]), TEST_DRAWS * judge.weights.shape[0]):
                shift, stretch = _criticism(mixture, judge, near.points[tested, : near.given], rng)
                scores[tested] = ((scores[tested] - shift) / stretch).clip(-MOST_SCORE, MOST_SCORE)
        return Folds(mixture.packed(room=2 * len(first.shares)), judge.weights, scores.astype(np.float32))


def _refit(first: Gaussians, train: Array, given: int, rng: np.random.Generator) -> Gaussians:
    """A mixture as good as the `first`. EM may stick where a component spans two modes, and more components free it."""
    wanted = first.log_conditional(train, given).mean() - STUCK
    for factor in (1, 2):
        mixture = Gaussians.fit(train, factor * len(first.shares), rng)
        if mixture.log_conditional(train, given).mean() > wanted:
            break
    return mixture


def held_out_scores(mixture: Gaussians, points: Array, given: int) -> Array:
    """The normal score of each z within its own marginal law, given its summaries. Standard normal, at best."""
    scores = np.empty((len(points), points.shape[1] - given))
    for rows in blocks(np.arange(len(points)), mixture.centres.size):
        shares, centres, roots = mixture.conditionals(points[rows, :given])
        below = special.ndtr((points[rows, None, given:] - centres) / np.linalg.norm(roots, axis=2))
        scores[rows] = special.ndtri(np.einsum("nk,nki->ni", shares, below).clip(0, 1))
    return scores.clip(-MOST_SCORE, MOST_SCORE)


def _criticism(mixture: Gaussians, judge: Critic, summaries: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """How the critic shifts and stretches the law of z at each row of summaries, in that law's sds.

    The same draws are read with and without its odds, so that their noise cancels.
    """
    shares, centres, roots = mixture.conditionals(summaries)
    levels = (np.arange(TEST_DRAWS) + rng.random((len(shares), 1))) / TEST_DRAWS
    chosen = (shares.cumsum(axis=1)[:, None, :-1] < levels[:, :, None]).sum(axis=2)
    z = rng.standard_normal((*chosen.shape, centres.shape[2]))
    for component, root in enumerate(roots):
        z[chosen == component] = z[chosen == component] @ root.T
    z += np.take_along_axis(centres, chosen[:, :, None], axis=1)
    departures = z - np.einsum("nk,nki->ni", shares, centres)[:, None]
    inputs = np.concatenate([np.repeat(summaries[:, None], TEST_DRAWS, axis=1), z, departures], axis=2)
    weights = special.softmax(judge.log_odds(np.concatenate(inputs)).reshape(chosen.shape), axis=1)
    standard = (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)
    shift = np.einsum("nd,ndi->ni", weights, standard)
    variance = np.einsum("nd,ndi->ni", weights, standard**2) - shift**2
    # Unequal weights make a variance seem smaller, as fewer draws would.
    unbiasing = (1 - 1 / TEST_DRAWS) / (1 - np.square(weights).sum(axis=1, keepdims=True)).clip(1 / TEST_DRAWS)
    return shift, np.sqrt((variance * unbiasing).clip(1 / TEST_DRAWS))
