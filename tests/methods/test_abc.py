"""The ABC samplers. tests/runtime/test_every_method.py also stops and resumes them."""

import dataclasses

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from benchmarks.support.launching import python
from omc_mpi.errors import InputError, RunError
from omc_mpi.methods.abc import proposals, schedule
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.streams import Stream
from omc_mpi.paper.answers import FORMULAS, answer
from omc_mpi.priors import Gamma, Normal, Uniform
from omc_mpi.problems import exponential
from omc_mpi.results.agreement import Reference, disagreement
from omc_mpi.results.status import Status
from tests.toys import assert_agrees

SAMPLERS = ("rejection", "importance", "smc", "aw-smc")
CHEAP_ROUNDS = {
    "normal-mean": [1, 0.3],
    "normal-mixture": [2, 0.5, 0.2],
    "exponential": [5, 2],
    "linked-normal": [1, 0.5, 0.25],
}


def sample(model, method, epsilon, **options):
    return omc_mpi.sample(
        model, method=method, epsilon=epsilon, **{"particles": 1000, "sequence": "random", "quiet": True} | options
    )


def shift_model(prior=None, observed=0.0, counter=None, **keywords):
    """θ + z(u)."""

    def simulate(theta, u):
        if counter is not None:
            counter.append(len(theta))
        return theta + special.ndtri(u)

    return omc_mpi.Model(simulate, {"shift": prior or Normal(0, 2)}, [observed], 1, vectorized=True, **keywords)


def shift_answer(model, epsilon):
    grid = np.linspace(-10, 10, 20001)
    offset = model.observed[0] - grid
    likelihood = special.ndtr(offset + epsilon) - special.ndtr(offset - epsilon)
    return Reference.from_density([grid], np.exp(model.prior.log_density(grid[:, None])) * likelihood)


def assert_same(first, second):
    for name in ("theta", "log_weights", "distance", "status"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name), err_msg=name)


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize("problem", FORMULAS)
def test_agrees_with_quadrature(problem, method):
    posterior = sample(problem, method, CHEAP_ROUNDS[problem], particles=2000)
    assert_agrees(posterior, answer(problem, posterior.epsilon), least_ess=300)
    assert posterior.rounds[-1].accepted == 2000


def test_the_same_check_catches_missing_weights():
    posterior = sample("normal-mixture", "aw-smc", CHEAP_ROUNDS["normal-mixture"], particles=2000)
    unweighted = dataclasses.replace(posterior, weights=np.full(2000, 1 / 2000), ess=2000)
    assert disagreement(unweighted, answer("normal-mixture", posterior.epsilon)) > 1


@pytest.mark.parametrize("method", ["smc", "aw-smc"])
def test_agrees_with_the_reference_for_the_queue(method):
    assert_agrees(sample("mg1", method, [5, 2, 1]), answer("mg1", 1), least_ess=400)


def test_adapting_saves_simulations():
    cost = {method: sample("normal-mixture", method, [1, 0.2]).simulations for method in SAMPLERS}
    assert cost["aw-smc"] < cost["smc"] < cost["rejection"] / 2
    assert cost["importance"] < cost["rejection"] / 2


@pytest.mark.parametrize("method", SAMPLERS)
def test_neither_the_cap_nor_the_edge_of_the_prior_biases_and_all_calls_count(method):
    calls = []
    model = shift_model(Uniform(0, 4), observed=-0.5, counter=calls)
    posterior = sample(model, method, [1, 0.3], particles=5000, max_simulations=4)
    assert np.count_nonzero(posterior.status == Status.REJECTED) > 1000
    assert posterior.particle_simulations.max() == 2 * 4
    assert posterior.simulations == sum(calls)
    assert_agrees(posterior, shift_answer(model, 0.3), least_ess=800)


def test_blocks_of_attempts_are_counted_and_waste_little():
    calls = []
    model = shift_model(Uniform(-5, 5), counter=calls)
    posterior = sample(model, "rejection", 0.01, particles=3000)
    assert posterior.simulations == sum(calls)
    # An attempt hits with probability 2ε / 10, and a geometric count has an sd close to its mean.
    assert posterior.simulations / 3000 < 500 * (1.02 + 4 / np.sqrt(3000))


def test_rounds_leave_rejection_as_it_is():
    direct, stepwise = (
        sample(shift_model(), "rejection", epsilon, particles=300) for epsilon in (0.05, [1, 0.2, 0.05])
    )
    assert_same(direct, stepwise)
    assert stepwise.simulations < 1.01 * direct.simulations


def test_importance_draws_from_the_models_proposal_even_outside_the_prior():
    model = omc_mpi.Model(
        exponential.simulate, {"rate": Gamma(1)}, [10.0], 2, vectorized=True, proposal={"rate": Normal(0.1, 0.2)}
    )
    posterior = sample(model, "importance", 1, particles=2000)
    assert_agrees(posterior, answer("exponential", 1), least_ess=1000)
    assert posterior.simulations < sample(model, "rejection", 1, particles=2000).simulations / 2


def test_a_proposal_that_cuts_off_the_prior_warns_and_cannot_be_swapped(tmp_path):
    options = {"particles": 200, "output": tmp_path / "out.nc"}
    posterior = sample(shift_model(proposal={"shift": Uniform(-1, 1)}), "importance", 1, **options)
    assert "draws shift only from -1 to 1" in " ".join(posterior.warnings)
    with pytest.raises(InputError, match="proposal"):
        sample(shift_model(proposal={"shift": Uniform(-2, 2)}), "importance", 1, **options)


@pytest.mark.parametrize("method", ["importance", "smc", "aw-smc"])
def test_a_joint_prior_and_more_parameters_than_statistics(method):
    prior = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    model = omc_mpi.Model(
        lambda theta, u: theta.sum(axis=1) + special.ndtri(u[:, 0]), {("a", "b"): prior}, [1.0], 1, vectorized=True
    )
    # By Gaussian conditioning. ε = 0.1 adds 0.0005 to this variance.
    assert_agrees(sample(model, method, [1, 0.1]), Reference([stats.norm(0.375, 0.4375**0.5).cdf] * 2), least_ess=400)


@pytest.mark.parametrize("method", SAMPLERS[1:])
def test_units_do_not_matter(method):
    def run(units):
        priors = {name: Normal(0, unit) for name, unit in zip("ab", units, strict=True)}
        model = omc_mpi.Model(lambda theta, u: theta / units + special.ndtri(u), priors, [1, 0], 2, vectorized=True)
        posterior = sample(model, method, [2, 1], particles=200)
        return np.column_stack([posterior.theta / units, posterior.weights])

    np.testing.assert_allclose(run(np.array([1e-9, 1e9])), run(np.ones(2)), rtol=1e-6)


@pytest.mark.parametrize("parents", [40, proposals.MOST_PARENTS + 500])
def test_kernels_draw_from_the_density_that_they_report(parents):
    prior, rng = Prior({"x": Uniform(0, 1)}), np.random.default_rng(0)
    theta, weights = rng.beta(0.7, 2, (parents, 1)), rng.dirichlet(np.ones(parents))
    plan = proposals.adaptive_kernels(theta, weights, theta + rng.normal(0, 0.1, theta.shape), prior)
    assert len(plan.parents) <= proposals.MOST_PARENTS
    kernels, grid = proposals.Kernels(plan, prior), np.linspace(0, 1, 500)
    uniform = Stream(0, "test").uniform(np.arange(50_000), 2)
    draws = kernels.draw(uniform[:, 1:], uniform[:, 0])[:, 0]
    cdf = Reference.from_density([grid], np.exp(kernels.log_density(grid[:, None]))).cdfs[0]
    assert draws.min() > 0 and draws.max() < 1
    assert stats.ks_1samp(draws, cdf).statistic < 2.2 / np.sqrt(len(draws))


@pytest.mark.parametrize("method", ["rejection", "smc"])
def test_an_unreachable_epsilon_ends_early_and_can_be_replaced(method, tmp_path):
    calls = []
    model, options = shift_model(Uniform(0, 1), 50.0, calls), {"particles": 5000, "output": tmp_path / "out.nc"}
    with pytest.raises(RunError, match=r"No particle reached ε = 0.1.*least 4\d.*larger --epsilon"):
        sample(model, method, 0.1, **options)
    assert sum(calls) < 1_000_000
    assert sample(model, method, 50, **options).complete


def test_auto_halves_the_population_until_the_posterior_settles():
    model = shift_model()
    posterior = sample(model, "smc", "auto")
    tolerances = np.array([row.epsilon for row in posterior.rounds])
    # Close to the data the distances are uniform, so their median is half of ε.
    assert np.allclose(tolerances[-2:] / tolerances[-3:-1], 0.5, atol=0.1)
    assert_agrees(posterior, Reference([stats.norm(0, 0.8**0.5).cdf]), least_ess=600)
    assert not posterior.warnings


def test_auto_warns_when_the_cap_stops_it_first():
    posterior = sample("exponential", "rejection", "auto", max_simulations=10)
    assert "too wide to trust" in " ".join(posterior.warnings)


def test_auto_goes_down_to_exact_matches_of_counts():
    model = omc_mpi.Model(lambda theta, rng: [rng.poisson(theta[0])], {"rate": Gamma(2)}, [4])
    posterior = sample(model, "aw-smc", "auto", particles=500)
    assert posterior.epsilon < 1 and not posterior.warnings
    assert_agrees(posterior, Reference([stats.gamma(6, scale=0.5).cdf]), least_ess=200)


def test_auto_ends_on_a_simulator_without_noise():
    model = omc_mpi.Model(lambda theta, u: theta, {"x": Normal()}, [0.5], 1, vectorized=True)
    posterior = sample(model, "smc", "auto", particles=200)
    assert len(posterior.rounds) == schedule.MOST_ROUNDS
    assert posterior.mean() == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize(("method", "epsilon"), [("rejection", 0.05), ("smc", "auto"), ("aw-smc", [1, 0.05])])
@pytest.mark.long
def test_a_budget_is_kept_used_well_and_can_be_raised(method, epsilon, tmp_path):
    calls = []
    model, options = shift_model(counter=calls), {"particles": 2000, "output": tmp_path / "out.nc"}
    short = sample(model, method, epsilon, budget=40_000, **options)
    assert short.simulations == sum(calls) <= 40_000
    assert short.ess > 200
    assert not short.warnings
    assert disagreement(short, shift_answer(model, short.epsilon)) < 1
    longer = sample(model, method, epsilon, budget=90_000, **options)
    assert sum(calls) <= longer.simulations + 10
    assert (longer.epsilon, -longer.ess) < (short.epsilon, -short.ess)


@pytest.mark.parametrize("method", SAMPLERS)
def test_more_rounds_and_more_particles_keep_the_work(method, tmp_path):
    calls = []
    model, output = shift_model(counter=calls), tmp_path / "out.nc"
    sample(model, method, 1, particles=200, output=output)
    further = sample(model, method, [1, 0.3], particles=200, output=output)
    assert_same(further, sample(shift_model(), method, [1, 0.3], particles=200))
    larger = sample(model, method, [1, 0.3], particles=1500, output=output)
    np.testing.assert_array_equal(larger.theta[:200], further.theta)
    assert sum(calls) <= larger.simulations + 10
    assert_agrees(larger, shift_answer(model, 0.3), least_ess=900)


@pytest.mark.long
def test_three_ranks_give_the_result_of_one(tmp_path):
    options = {"particles": 150, "epsilon": [8, 4], "sequence": "random", "quiet": True}
    script = f"""
import omc_mpi
for method in {SAMPLERS}:
    omc_mpi.sample("mg1", method=method, output=method + ".nc", **{options})
"""
    result = python("-c", script, cwd=tmp_path, ranks=3)
    assert result.returncode == 0, result.stderr
    for method in SAMPLERS:
        shared, alone = omc_mpi.load(tmp_path / f"{method}.nc"), omc_mpi.sample("mg1", method=method, **options)
        assert_same(shared, alone)
        assert shared.rounds == alone.rounds
