"""A posterior that may be wrong says so, and says what to try."""

import numpy as np
import pytest
from scipy import stats

import omc_mpi
from benchmarks.support.additive import Additive
from omc_mpi.numerics.weights import pareto_tail
from omc_mpi.priors import Gamma, Normal, Uniform
from omc_mpi.results.checks.diagnostics import diagnose
from omc_mpi.results.ensemble import Ensemble, Particles
from omc_mpi.results.status import Status

FLAT = Additive(lambda theta: theta - np.clip(theta, -0.5, 0.5), [Uniform(-2.5, 2.5)], [0.0], 0.1)
HEAVY = Additive(lambda theta: theta, [Normal(0, 0.1)], [0.0], 30.0)


def unequal(theta, u):
    return theta * [1, 1000, 1000] + np.array([0.1, 500, 500]) * stats.norm.ppf(u)


def warned(posterior, *words):
    return any(all(word in warning for word in words) for warning in posterior.warnings)


@pytest.mark.parametrize("options", [{"epsilon": 0.05}, {}, {"epsilon": 0.001, "starts": 1}])
def test_a_flat_region_names_robust(options):
    assert warned(FLAT.sample(**options), "Jacobians are zero", "robust")


def test_a_flat_region_far_from_the_data_is_no_concern():
    assert Additive(lambda theta: np.clip(theta, -3, 3), [Uniform(-9, 9)], [0.0], 0.1).sample().warnings == ()


@pytest.mark.parametrize("options", [{}, {"starts": 1}])
def test_counts_say_that_their_jacobians_are_zero(options):
    model = omc_mpi.Model(lambda theta, u: stats.poisson.ppf(u, theta), {"rate": Gamma(2)}, [4], 1, vectorized=True)
    with pytest.raises(omc_mpi.RunError, match="zero.*Jacobians.*robust"):
        omc_mpi.sample(model, particles=100, epsilon=0.5, quiet=True, **options)


def test_parameters_that_only_act_together_are_singular():
    case = Additive(lambda theta: theta.sum(axis=1, keepdims=True) * [1, 2], [Normal(), Normal()], [1, 2], 0.01)
    with pytest.raises(omc_mpi.RunError, match="singular"):
        case.sample(particles=100, epsilon=0.1)


def test_heavy_tails_and_a_low_ess():
    posterior = HEAVY.sample()
    assert warned(posterior, "heavy-tailed", "Pareto k")
    assert warned(posterior, "ESS is low", "--particles")


@pytest.mark.parametrize(
    ("accepted", "k", "warns", "smooths"),
    [(100, 0.49, False, False), (100, 0.51, True, True), (10_000, 0.69, False, False), (10_000, 0.71, True, False)],
)
@pytest.mark.parametrize("method", ["omc", "smc"])
def test_the_pareto_limit_follows_the_accepted_particles(accepted, k, warns, smooths, method):
    log_weight = np.concatenate([[np.log(20)], np.zeros(accepted - 1), np.full(9 * accepted, -np.inf)])[:, None]
    status = np.where(log_weight > -np.inf, Status.ACCEPTED, Status.REJECTED)
    rows = Particles(np.zeros((len(status), 1, 1)), np.zeros(status.shape), log_weight, status)
    said = " ".join(map(str, diagnose(Ensemble(rows, 0.1), method, k, surplus=0)))
    assert ("heavy-tailed" in said, "--smooth-weights" in said) == (warns, smooths)


def test_smoothing_changes_the_weights_and_keeps_the_raw_ones():
    case = Additive(np.square, [Normal(0.5, 1.5)], [0.3], 0.2)
    raw, smoothed = case.sample(), case.sample(smooth_weights=True)
    assert np.array_equal(raw.log_weights, smoothed.log_weights)
    assert not np.allclose(raw.weights, smoothed.weights)
    assert smoothed.weights.sum() == pytest.approx(1)
    assert smoothed.ess == pytest.approx(1 / np.square(np.bincount(smoothed.index, smoothed.weights)).sum())


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0])
def test_pareto_k_recovers_a_known_tail(shape):
    k, tail, _ = pareto_tail(1 + stats.genpareto(shape).rvs(100_000, random_state=0))
    assert k == pytest.approx(shape, abs=4 * (1 + shape) / np.sqrt(len(tail)))


def test_a_ball_that_is_too_wide_to_be_linear():
    assert warned(omc_mpi.sample("exponential", particles=500, epsilon=9, quiet=True), "linearisation", "--epsilon")


def test_particles_out_of_simulations():
    posterior = omc_mpi.sample("exponential", particles=500, epsilon=0.01, starts=1, max_simulations=12, quiet=True)
    assert warned(posterior, "still improving", "--max-simulations")
    assert posterior.particle_simulations.max() <= 12


def test_many_failures():
    case = Additive(lambda theta: np.where(theta > 2, np.nan, theta), [Normal(0, 3)], [1.5], 0.5)
    assert warned(case.sample(), "simulations failed", "many")


@pytest.mark.parametrize("method", ["omc", "robust", "smc"])
def test_a_scale_that_hides_a_statistic(method):
    model = omc_mpi.Model(unequal, {"a": Normal()}, [0, 0, 0], 3, vectorized=True, scale=1)
    assert warned(omc_mpi.sample(model, method=method, particles=200, quiet=True), "noise of one statistic", "scale")


def test_many_more_statistics_than_parameters_name_auto():
    case = Additive(lambda theta: theta * np.ones(10), [Normal()], np.linspace(-1, 1, 10), 1.0)
    assert warned(case.sample(), "9 more statistics", "--method auto")
    assert omc_mpi.sample("linked-normal", quiet=True).warnings == ()


def test_a_statistic_that_repeats_another_is_no_concern():
    model = omc_mpi.Model(lambda t, u: (t + stats.norm.ppf(u)) * [1, 2], {"t": Normal()}, [1, 2], 1, vectorized=True)
    assert omc_mpi.sample(model, particles=500, quiet=True).warnings == ()


@pytest.mark.parametrize("method", ["omc", "robust", "smc"])
def test_data_that_the_model_cannot_come_near(method):
    case = Additive(lambda theta: theta * [1, 1], [Normal()], [-5, 5], 0.1)
    assert warned(case.sample(method=method, particles=200), "may not fit these data")


def test_a_root_outside_the_prior_has_no_weight_and_makes_no_pile():
    posterior = Additive(lambda theta: theta, [Uniform(0, 5)], [0.1], 1.0).sample(epsilon=0.5)
    outside = posterior.status == Status.OUTSIDE_PRIOR
    assert outside.mean() == pytest.approx(stats.norm.cdf(-0.1), abs=4 * 0.5 / np.sqrt(2000))
    assert not posterior.weights[outside].any()
    assert posterior.weights[posterior.theta[:, 0] < 0.01].sum() < 0.02
