"""Readings that come from either of two draws."""

import numpy as np
import pytest
from scipy import stats

import omc_mpi
from omc_mpi import Model
from omc_mpi.priors import Gamma, Normal
from tests.methods.test_pinning import assert_right, exact

norm, poisson = stats.norm, stats.poisson
FEW = np.array([0.1, -0.2, 0.3, 0.0, 6.0])
MANY = np.array([0.1, -0.8, 3.9, 0.5, 4.4, 1.2, 2.4, -0.3, 3.1, 0.9, 4.8, 0.2])
COUNTS = np.array([0, 7, 1, 0, 2, 9, 4, 0, 1, 5, 0, 3])


def glitching(theta, rng):
    return np.where(rng.random(5) < 0.01, rng.uniform(-10, 10, 5), rng.normal(theta[0], 0.5, 5))


def scaled(theta, rng):
    return np.where(rng.random(12) < 0.6, theta[0] + rng.standard_normal(12), 4 - 0.3 * rng.laplace(size=12))


def counts_with_zeros(theta, rng):
    kind = rng.choice(3, 12, p=[0.3, 0.2, 0.5])
    return (kind == 0) * rng.poisson(6, 12) + (kind == 2) * rng.poisson(theta[0], 12)


CASES = {
    "a rare glitch": (glitching, Normal(0, 2), FEW, lambda t: 0.01 / 20 + 0.99 * norm.pdf(FEW, t, 0.5)),
    "roots that move": (
        scaled, Normal(), MANY, lambda t: 0.6 * norm.pdf(MANY, t) + 0.4 * stats.laplace.pdf(MANY, 4, 0.3)
    ),
    "counts that may also be zeroed": (
        counts_with_zeros, Gamma(2), COUNTS,
        lambda t: 0.3 * poisson.pmf(COUNTS, 6) + 0.2 * (COUNTS == 0) + 0.5 * poisson.pmf(COUNTS, t),
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", ["a rare glitch", *(pytest.param(c, marks=pytest.mark.long) for c in [*CASES][1:])])
def test_the_default_method_pins_whichever_draw_a_reading_follows(case):
    simulate, prior, observed, likelihood = CASES[case]
    posterior = omc_mpi.sample(Model(simulate, {"a": prior}, observed), particles=300, budget=20_000, quiet=True)
    assert posterior.settings["method"] == "exact" and not posterior.warnings
    assert_right(posterior, prior, likelihood, least_ess=200)


def test_the_draw_that_a_reading_does_not_follow_keeps_its_own_law():
    def simulate(theta, rng):
        usual = rng.normal(theta[0], 0.5, 5)
        return {"read": np.where(rng.random(5) < 0.01, rng.uniform(-10, 10, 5), usual), "usual": usual}

    posterior = exact(Model(simulate, {"a": Normal(0, 2)}, {"read": FEW}, keep=["usual"]), particles=300, budget=6000)
    noise = (posterior.extras["usual"][:, -1] - posterior.theta[:, 0]) / 0.5
    has_weight = posterior.weights > 0
    variance = np.average(noise[has_weight] ** 2, weights=posterior.weights[has_weight])
    assert abs(variance - 1) < 4 * np.sqrt(2 / posterior.ess) and posterior.ess > 200


def test_a_second_draw_that_the_first_one_calls_for_is_not_taken_for_a_stand_in():
    def simulate(theta, rng):
        first = rng.normal(theta[0], 1, 5)
        return np.where((rng.random(5) < 0.01) | (first < theta[0] - 4.4), rng.uniform(-10, 10, 5), first)

    warnings = exact(Model(simulate, {"a": Normal()}, FEW / 3), particles=100, budget=3000).warnings
    assert any("another draw takes the place" in each for each in warnings)
