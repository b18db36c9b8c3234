"""The law of z given the summaries, near the data: a Gaussian mixture for each fold, tested on the fold it left out."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from omc_mpi.methods.synthetic import critic
from omc_mpi.methods.synthetic.summaries import LearntSummaries
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import Gaussians, covariance_root, numbers_in

# How many simulations count as near the data.
NEAR_ROWS_PER_DIMENSION = 500
LEAST_NEAR_SHARE = 0.2
MOST_NEAR_SHARE = 0.6
MANY_SUMMARIES = 10  # With so many, keeping the least share brings the rest hardly any nearer, and only loses rows.
DENSITY_SIZES = (1, 2, 4, 8, 16, 32)  # In components.
ROWS_PER_NUMBER = 2  # That a mixture has to fit.
STUCK = 0.1  # A loss of mean log density that marks a poor local optimum.
TESTED_ROWS = 600  # Held-out simulations nearest the data. They show a shift of 0.15 sds.
MOST_SCORE = 4.0  # So that a few wild simulations cannot fail the test alone.


@dataclass(frozen=True)
class FoldedDensity:
    laws: list[Gaussians]  # Of z at the data, by each fold.
    critics: list[critic.Critic]
    near: Array  # The simulations that it was fitted to, nearest first.
    log_likelihood: Array  # Of the data's summaries, at each of those.
    scores: Array  # (near, Dθ): where each z fell in its law, when held out. Standard normal, if the fit is right.


def fit(summaries: LearntSummaries, z: Array, fold: Array, rng: np.random.Generator, *, linear: bool) -> FoldedDensity:
    """A fit that must be `linear`, to reach data outside the simulations, goes without critics."""
    given = summaries.simulated.shape[1]
    near = _nearest(summaries.simulated, summaries.observed.mean(axis=0), z.shape[1], rng)
    points = np.hstack([summaries.simulated, z])[near]
    fold = fold[near]
    first = _grow(points[fold != 0], points[fold == 0], given, rng)
    criticised = not linear and len(points) >= critic.CRITIC_ROWS
    laws = []
    critics = []
    scores = np.empty((len(near), z.shape[1]))
    log_likelihood = np.empty(len(near))
    for own, observed in enumerate(summaries.observed):
        train = points[fold != own]
        held_out = points[fold == own]
        mixture = _refit(first, train, given, rng) if own else first
        laws.append(mixture.given(observed))
        critics.append(critic.train(mixture, train, observed, rng) if criticised else critic.Critic.silent(z.shape[1]))
        scores[fold == own] = held_out_scores(mixture, held_out, given)
        log_likelihood[fold == own] = _log_likelihood(mixture, laws[-1], held_out[:, given:], given)
    return FoldedDensity(laws, critics, near, log_likelihood, scores)


def _log_likelihood(mixture: Gaussians, law: Gaussians, z: Array, given: int) -> Array:
    """By Bayes' rule: the `law` of z at the data, over its law among all the simulations."""
    return law.log_density(z) - mixture.trailing(given).log_density(z)


def _nearest(simulated: Array, observed: Array, parameters: int, rng: np.random.Generator) -> Array:
    """A choice by the summaries alone leaves the law of z given them as it was.

    The random divisor thins them by a Gaussian kernel, since a mixture would waste itself on a sharp edge.
    """
    count, dim = simulated.shape
    squares = np.square((simulated - observed) @ np.linalg.inv(covariance_root(simulated)).T).sum(axis=1)
    least = LEAST_NEAR_SHARE if dim < MANY_SUMMARIES else MOST_NEAR_SHARE
    wanted = np.clip(NEAR_ROWS_PER_DIMENSION * (dim + parameters), least * count, MOST_NEAR_SHARE * count)
    kept = np.argsort(squares / rng.exponential(size=count), kind="stable")[: int(wanted)]
    return kept[np.argsort(squares[kept], kind="stable")]


def _grow(train: Array, held_out: Array, given: int, rng: np.random.Generator) -> Gaussians:
    """The mixture that predicts held-out z best. One bad size does not end the search, since EM has local optima."""
    most = max(1, len(train) // (ROWS_PER_NUMBER * numbers_in(train.shape[1])))
    mixtures = []
    gains = []
    for count in (count for count in DENSITY_SIZES if count <= most):
        mixtures.append(Gaussians.fit(train, count, rng))
        gains.append(mixtures[-1].log_conditional(held_out, given).mean())
        if np.argmax(gains) < len(gains) - 2:
            break
    return mixtures[np.argmax(gains)]


def _refit(first: Gaussians, train: Array, given: int, rng: np.random.Generator) -> Gaussians:
    """A mixture as good as the `first`. EM may stick where a component spans two modes, and more components free it."""
    wanted = first.log_conditional(train, given).mean() - STUCK
    for factor in (1, 2):
        mixture = Gaussians.fit(train, factor * len(first.shares), rng)
        if mixture.log_conditional(train, given).mean() > wanted:
            break
    return mixture


def held_out_scores(mixture: Gaussians, points: Array, given: int) -> Array:
    """The normal score of each z within its own marginal law, given its summaries."""
    shares, centres, roots = mixture.conditionals(points[:, :given])
    below = special.ndtr((points[:, None, given:] - centres) / np.linalg.norm(roots, axis=2))
    return special.ndtri(np.einsum("nk,nki->ni", shares, below).clip(0, 1)).clip(-MOST_SCORE, MOST_SCORE)
