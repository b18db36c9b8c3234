"""Simulators with intervals, switches and effects, and each one's likelihood by hand, as a factor for each group."""

import numpy as np
from scipy import special, stats

from omc_mpi import Model
from omc_mpi.priors import Gamma, Normal, Uniform

norm, poisson, binom = stats.norm, stats.poisson, stats.binom
X = np.linspace(-1, 1, 12)
NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
NODE_WEIGHTS = NODE_WEIGHTS / NODE_WEIGHTS.sum()


def over_an_effect(density):
    """`density` takes the effect's score."""
    return sum(weight * density(node) for node, weight in zip(NODES, NODE_WEIGHTS, strict=True))


def between(law, low, high):
    return law.cdf(high) - law.cdf(low)


def zero_inflated(theta, rng):
    return (rng.random(12) < 0.6) * rng.poisson(theta[0], 12)


def looped_effects(theta, rng):
    counts = []
    for _ in range(10):
        counts.append(rng.poisson(np.exp(theta[0] + 0.7 * rng.standard_normal()), 2))
    return np.ravel(counts)


def effects_with_a_limit(theta, rng):
    return rng.normal(rng.normal(theta[0], 0.6, (6, 1)), 1, (6, 2)).clip(0).ravel()


def limit_likelihood(theta, readings):
    def density(score):
        law = norm(theta[..., None] + 0.6 * score)
        return np.where(readings > 0, law.pdf(readings), law.cdf(0)).prod(axis=-1)

    readings = readings.reshape(6, 2)
    return over_an_effect(density)


def with_a_shared_draw(theta, rng):
    return np.round(rng.normal(theta[0] + rng.normal(0, 0.3), 1, 12))


def shared_likelihood(theta, readings):
    return over_an_effect(lambda z: between(norm(theta + 0.3 * z), readings - 0.5, readings + 0.5).prod(axis=1))[
        :, None
    ]


def occupancy(theta, rng):
    occupied = rng.random(12) > special.expit(-theta[0] - X)  # At the other end from the visits.
    return (occupied[:, None] & (rng.random((12, 3)) < special.expit(theta[0] / 2))).ravel().astype(int)


def occupancy_likelihood(theta, seen):
    seen = seen.reshape(12, 3).sum(axis=1)
    occupied = special.expit(theta + X)
    chance = special.expit(theta / 2)
    return occupied * chance**seen * (1 - chance) ** (3 - seen) + (1 - occupied) * (seen == 0)


def imperfect_tests(theta, rng):
    results = []
    for _ in range(10):
        ill = rng.binomial(1, 0.4)
        results.append(rng.random(2) > (1 - theta[0] if ill else 0.8))
    return np.ravel(results).astype(int)


def imperfect_likelihood(theta, results):
    positive = results.reshape(10, 2).sum(axis=1)
    return 0.4 * theta**positive * (1 - theta) ** (2 - positive) + 0.6 * 0.2**positive * 0.8 ** (2 - positive)


def either_arm(theta, rng):
    return [rng.exponential(0.5) if rng.random() < 0.4 else rng.normal(theta[0] + 3) for _ in range(12)]


CASES = {
    "a switch over thresholds": (occupancy, Normal(), occupancy_likelihood),
    "a switch that moves thresholds": (imperfect_tests, Uniform(0.4, 1), imperfect_likelihood),
    "a switch over rounding": (
        lambda t, rng: np.where(rng.random(12) < 0.3, 0, np.round(rng.normal(t[0] + 1, 1, 12))), Normal(),
        lambda t, y: 0.7 * between(norm(t + 1), y - 0.5, y + 0.5) + 0.3 * (y == 0),
    ),
    "a draw in each arm": (
        either_arm, Normal(), lambda t, y: 0.4 * stats.expon.pdf(y, scale=0.5) + 0.6 * norm.pdf(y, t + 3),
    ),
    "rounded": (
        lambda t, rng: np.round(rng.lognormal(t[0], 0.3, 12), 1), Normal(),
        lambda t, y: between(norm(t, 0.3), np.log(y - 0.05), np.log(y + 0.05)),
    ),
    "rounded after the draw": (
        lambda t, rng: np.round(t[0] + rng.standard_normal(12)), Normal(),
        lambda t, y: between(norm(t), y - 0.5, y + 0.5)
    ),
    "rounded after a fold": (
        lambda t, rng: np.floor(abs(rng.normal(t[0], 1, 12))), Uniform(0, 3),
        lambda t, y: between(norm(t), y, y + 1) + between(norm(-t), y, y + 1),
    ),
    "censored": (
        lambda t, rng: np.minimum(rng.standard_exponential(12) / t[0], 0.8), Gamma(2, 2),
        lambda t, y: np.where(y < 0.8, t, 1) * np.exp(-t * y),
    ),
    "a threshold": (
        lambda t, rng: 1.0 * (rng.random(12) < special.expit(3 * t[0] * X)), Normal(),
        lambda t, y: special.expit((2 * y - 1) * 3 * t * X),
    ),
    "zero-inflated": (zero_inflated, Gamma(2, 1), lambda t, y: 0.6 * poisson.pmf(y, t) + 0.4 * (y == 0)),
    "a hurdle": (
        lambda t, rng: rng.binomial(1, 0.6, 12) * rng.exponential(t[0], 12), Gamma(2, 1),
        lambda t, y: np.where(y > 0, 0.6 * np.exp(-y / t) / t, 0.4),
    ),
    "a hurdle for each site": (
        lambda t, rng: ((rng.random((6, 1)) < 0.6) * rng.exponential(t[0], (6, 2))).ravel(), Gamma(2, 1),
        lambda t, y: np.where(y[::2] > 0, 0.6 * np.exp(-(y[::2] + y[1::2]) / t) / t**2, 0.4),
    ),
    "a hidden count": (
        lambda t, rng: rng.binomial(rng.poisson(5 * t[0], 12), 0.6), Gamma(4, 4), lambda t, y: poisson.pmf(y, 3 * t)
    ),
    "effects": (
        lambda t, rng: rng.normal(t[0], 1, 12) + 0.2 * rng.standard_normal(12), Normal(),
        lambda t, y: norm.pdf(y, t, 1.04**0.5),
    ),
    "effects on counts, in a loop": (
        looped_effects, Normal(),
        lambda t, y: over_an_effect(lambda z: poisson.pmf(y.reshape(-1, 2), np.exp(t[..., None] + 0.7 * z)).prod(-1)),
    ),
    "effects with a limit of detection": (effects_with_a_limit, Normal(), limit_likelihood),
    "effects in single precision": (
        lambda t, rng: rng.normal(t[0], 1, 12) + 0.5 * rng.standard_normal(12, np.float32).astype(float), Normal(),
        lambda t, y: norm.pdf(y, t, 1.25**0.5),
    ),
    "a draw that all groups share": (with_a_shared_draw, Normal(), shared_likelihood),
}  # fmt: skip


def model_of(case):
    simulate, prior, _ = CASES[case]
    return Model(simulate, {"a": prior}, simulate([1.0], np.random.default_rng(0)))


model = model_of("effects with a limit of detection")  # For runs on several ranks.
