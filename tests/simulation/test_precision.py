"""Finite differences on simulators that round."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, special, stats

from omc_mpi import Model
from omc_mpi.priors import Gamma, Normal, Uniform
from omc_mpi.results.agreement import Reference
from omc_mpi.simulation.checks.differences import Differences
from omc_mpi.simulation.checks.preflight import preflight
from tests.toys import RATE_POSTERIOR, Counted, assert_agrees, digits, mean_wait, rate_model, run

U = np.array([0.4, 0.8])
RATES = np.linspace(0.08, 0.3, 15)[:, None]

# Each with the relative error of its statistics. One-sided differences can do no better than twice its root.
ROUNDED = {
    "double": (lambda theta, u: mean_wait(theta, u)[0], 1e-15),
    "float32 result": (lambda theta, u: float(np.float32(mean_wait(theta, u)[0])), 6e-8),
    "float32 inside": (lambda theta, u: mean_wait(theta.astype(np.float32).astype(float), u)[0], 6e-8),
    "six digits out": (lambda theta, u: digits(mean_wait(theta, u)[0]), 5e-6),
    "six digits in": (lambda theta, u: mean_wait([digits(theta[0])], u)[0], 5e-6),
    "large offset": (lambda theta, u: (1e9 + mean_wait(theta, u)[0]) - 1e9, 2e-8),
    "solver's jitter": (lambda theta, u: mean_wait(theta, u)[0] * (1 + 1e-6 * np.sin(1e12 * theta[0])), 1e-6),
}


def slopes(model, theta, seed, u=U):
    """Of the first statistic, by the first parameter."""
    steps = Differences(model.prior, preflight(model, seed).resolution).steps(theta)[:, 0]
    changes = [model.simulate(at + step, u) - model.simulate(at, u) for at, step in zip(theta, steps, strict=True)]
    return np.ravel(changes) / steps


@pytest.mark.parametrize("kind", ROUNDED)
def test_slopes_are_about_as_good_as_the_rounding_allows(kind):
    simulate, rounding = ROUNDED[kind]
    exact = -mean_wait([1.0], U)[0] / RATES[:, 0] ** 2
    for seed in range(10):
        assert np.abs(slopes(rate_model(simulate), RATES, seed) / exact - 1).max() < 10 * 2 * rounding**0.5


@pytest.mark.parametrize("kind", ["float32 inside", "six digits out"])
def test_the_posterior_and_evidence_of_a_coarse_simulator_are_right(kind):
    posterior = run(rate_model(ROUNDED[kind][0]))
    assert_agrees(posterior, RATE_POSTERIOR)
    assert posterior.log_evidence == pytest.approx(-4.7515, abs=3 / posterior.ess**0.5)


def test_a_vague_prior_whose_draws_are_all_far_from_the_data():
    model = rate_model(ROUNDED["six digits out"][0], priors={"rate": Uniform(0, 1e4)})
    assert_agrees(run(model), Reference([stats.gamma(3, scale=1 / 20).cdf]))


@pytest.mark.parametrize("method", ["RK45", "LSODA"])
def test_an_adaptive_solver_with_a_loose_tolerance(method):
    def simulate(theta, u):
        solution = integrate.solve_ivp(lambda _, y: theta[0] * y * (1 - y / 50), (0, 5), [1.0], method, rtol=1e-3)
        return solution.y[0, -1] + u[0]

    growth = np.linspace(0.6, 1.0, 9)[:, None]
    decay = 49 * np.exp(-5 * growth[:, 0])
    found = slopes(Model(simulate, {"growth": Uniform(0.1, 1.5)}, [25.0], 2), growth, seed=0)
    assert found == pytest.approx(250 * decay / (1 + decay) ** 2, rel=2 * 1e-3**0.5)


def test_six_digits_of_which_an_offset_takes_four():
    model = Model(lambda theta, u: digits(1000 + theta[0] + u[0]), {"a": Normal(0, 3)}, [1000.0], 2)
    for seed in range(10):
        assert slopes(model, RATES, seed) == pytest.approx(1, abs=0.15)


def test_a_parameter_far_from_zero():
    model = Model(lambda theta, u: np.sin(theta[0] - 1e9) + u[0], {"time": Normal(1e9, 0.5)}, [0.5], 2)
    assert slopes(model, 1e9 + RATES, seed=0) == pytest.approx(np.cos(RATES[:, 0]), rel=2e-3)


def test_one_coarse_statistic_or_parameter_is_not_hidden_by_a_precise_one():
    priors = {"a": Normal(3, 1), "b": Normal(3, 1)}
    statistic = Model(lambda t, u: [t[0] + t[1] + u[0], 1e-6 * digits(t[0] - 3 * t[1])], priors, [6, -6e-6], 1)
    parameter = Model(lambda t, u: [t[0] + digits(t[1]) + u[0], t[0] - digits(t[1])], priors, [6, 0], 1)
    for seed in range(10):
        assert (preflight(statistic, seed).resolution > 1e-6).all()
        precise, coarse = preflight(parameter, seed).resolution
        assert precise < 1e-12 and 1e-6 < coarse < 1e-3


@pytest.mark.parametrize("rounded", [float, digits])
def test_parameters_of_very_different_sizes_give_the_posterior_of_the_rescaled_model(rounded):
    def model(small, large):
        def simulate(theta, u):
            a, b = theta[0] / small, theta[1] / large
            return [rounded(mean_wait([a], u[:2])[0]), rounded(b + 10 * a + special.ndtri(u[2]))]

        return Model(simulate, {"a": Gamma(1, 1 / small), "b": Uniform(-20 * large, 20 * large)}, [10.0, 2.0], 3)

    plain, extreme = run(model(1, 1)), run(model(1e-9, 1e9))
    rescaled = dataclasses.replace(extreme, theta=extreme.theta / [1e-9, 1e9])
    assert_agrees(rescaled, Reference.from_draws(plain.theta, plain.weights))
    # The u-vectors are the same, so the two agree far more closely than two samples would.
    assert (np.abs(rescaled.mean() - plain.mean()) < 0.02 * plain.std()).all()
    assert extreme.simulations < 1.2 * plain.simulations


@pytest.mark.parametrize(
    ("simulate", "prior"),
    [
        (lambda theta, u: special.pdtrik(u[0], theta[0]) // 1, Gamma(2)),
        (lambda theta, u: special.pdtrik(u[0], theta[0]) // 1, Uniform(0, 200)),
        (lambda theta, u: theta[0] - np.clip(theta[0], -0.5, 0.5) + 0.1 * u[0], Uniform(-0.6, 0.6)),
        (lambda theta, u: u[0], Normal()),
        (lambda theta, u: np.sin(50 * theta[0]) + u[0], Uniform(-10, 10)),
    ],
    ids=["counts", "counts under a wide prior", "flat stretch", "constant", "wavy"],
)
def test_steps_flats_and_waves_are_neither_refused_nor_taken_for_rounding(simulate, prior):
    for seed in range(20):
        checks = preflight(Model(simulate, {"a": prior}, [0.0], 1), seed)
        assert checks.resolution[0] == 0 and checks.simulations <= 56


def test_large_counts_are_a_rounded_line():
    model = Model(lambda theta, u: stats.poisson.ppf(u[0], theta[0]), {"mean": Uniform(0, 1e4)}, [4000], 2)
    assert slopes(model, 2e4 * RATES, seed=0) == pytest.approx(1, abs=0.05)


def test_the_user_may_state_the_resolution_and_spare_the_measurement():
    simulate = Counted(ROUNDED["six digits out"][0])
    checks = preflight(rate_model(simulate, resolution={"rate": 2e-6}), seed=0)
    assert checks.resolution.tolist() == [2e-6] and simulate.calls == 4
    assert not slopes(rate_model(simulate, resolution=0), RATES, seed=0).all()
    assert slopes(rate_model(simulate, resolution=2e-6), RATES, seed=0).all()


@pytest.mark.parametrize("resolution", [0.0, 1e-6, 0.1])
def test_steps_stay_inside_the_support(resolution):
    prior = Model(mean_wait, {"a": Uniform(0, 1)}, [1.0], 2).prior
    theta = np.array([[1e-300], [1e-9], [0.5], [1 - 1e-9], [1 - 2.0**-53]])
    moved = theta + Differences(prior, np.array([resolution])).steps(theta)
    assert prior.contains(moved).all() and (moved != theta).all()
