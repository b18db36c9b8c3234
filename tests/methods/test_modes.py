"""Climbing to the modes of a pinned posterior, and knowing when some may be missing."""

import numpy as np
import pytest
from scipy import stats

from omc_mpi import Model
from omc_mpi.methods.exact.pinning.modes.landscape import SLIGHT_STEP
from omc_mpi.methods.exact.pinning.modes.scoring import Ascent
from omc_mpi.methods.exact.pinning.target import Misfits
from omc_mpi.priors import Normal, Uniform
from omc_mpi.results.agreement import Reference
from omc_mpi.simulation.tracing.laws import LAWS
from omc_mpi.simulation.tracing.residuals import standardised
from tests.methods.test_exact import assert_evidence
from tests.methods.test_pinning import exact
from tests.toys import Counted, assert_agrees


def climb(means_and_sds, data, start):
    """With normal readings. Returns the ascent, and the likelihoods that it took."""
    spent = []

    def evaluate(points):
        spent.append(len(points))
        means, sds = np.broadcast_arrays(*means_and_sds(points))
        return Misfits(stats.norm.logpdf(data, means, sds).sum(axis=1), (data - means) / sds, np.log(sds))

    ascent = Ascent(evaluate, start, evaluate(start[None]), first_step=SLIGHT_STEP)
    while not ascent.is_over and len(spent) < 300:
        ascent.step()
    return ascent, sum(spent)


def regression(size):
    """Its design, its data, and the mean and covariance of its posterior."""
    rng = np.random.default_rng(size)
    design = 3 * rng.normal(size=(3 * size, 1)) + rng.normal(size=(3 * size, size))
    data = rng.normal(design @ rng.normal(size=size))
    covariance = np.linalg.inv(design.T @ design + np.eye(size))
    return design, data, covariance @ design.T @ data, covariance


def test_a_linear_model_takes_a_few_jacobians_to_its_mean_and_covariance():
    design, data, mean, covariance = regression(60)
    ascent, spent = climb(lambda points: (points @ design.T, 1.0), data, np.ones(60))
    assert ascent.settled and spent < 4 * 62
    assert ascent.centre == pytest.approx(mean, abs=1e-6)
    assert ascent.axes.T @ ascent.axes == pytest.approx(covariance, abs=1e-6)


@pytest.mark.parametrize("start", [-3.0, 3.0])
def test_a_scale_that_is_decades_off_takes_few_steps(start):
    data = np.random.default_rng(0).normal(0, 2, 50)
    ascent, spent = climb(lambda points: (0 * data, np.exp(4 * points)), data, np.array([start]))
    assert ascent.settled and spent < 40
    assert np.exp(4 * ascent.centre[0]) == pytest.approx(np.sqrt(np.mean(data**2)), rel=0.05)


def test_a_narrow_curved_valley_is_followed():
    def valley(points):
        return np.column_stack([points[:, 0] ** 2 - points[:, 1], points[:, 0]]), np.array([0.005, 0.01])

    ascent, spent = climb(valley, np.array([0.0, 1.0]), np.array([-1.2, 1.0]))
    assert ascent.settled and spent < 80 and ascent.centre == pytest.approx([1, 1], abs=0.01)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [("normal", [1, 2]), ("lognormal", [1, 2]), ("gamma", [4, 2]), ("poisson", [6]), ("binomial", [30, 0.3])],
)
def test_a_residual_is_about_standard_normal(name, parameters):
    values = getattr(np.random.default_rng(0), name)(*parameters, 4000).astype(float)
    residual, _ = standardised(LAWS[name], values, list(np.array(parameters, float)))
    assert abs(residual.mean()) < 0.2 and 0.9 < residual.std() < 1.1


def test_forty_parameters_take_a_few_thousand_simulations():
    design, data, mean, covariance = regression(40)
    model = Model(lambda b, rng: rng.normal(design @ b), {"b": Normal(np.zeros(40), 1)}, data)
    posterior = exact(model, method="auto", budget=4000)
    marginals = [stats.norm(*each).cdf for each in zip(mean, np.sqrt(np.diag(covariance)), strict=True)]
    assert_agrees(posterior, Reference(marginals), least_ess=500)
    assert_evidence(posterior, stats.multivariate_normal(cov=design @ design.T + np.eye(120)).logpdf(data))


@pytest.mark.parametrize("seed", range(4))
def test_a_mirror_mode_that_the_prior_disfavours_is_found(seed):
    def simulate(theta, rng):
        return rng.normal(np.hypot(theta[0] - np.array([-3, -1, 2]), theta[1]), 0.01)

    priors = {"x": Normal(0, 3), "y": Normal(1.5, 2)}
    posterior = exact(Model(simulate, priors, np.hypot([4, 2, 1], 2)), budget=2500, seed=seed)
    share = 1 / (1 + np.exp(1.5))
    error = np.sqrt(share * (1 - share) / posterior.ess)
    assert posterior.ess > 300
    assert posterior.weights[posterior.theta[:, 1] < 0].sum() == pytest.approx(share, abs=4 * error)


def test_a_rugged_likelihood_is_warned_of_although_the_prior_looks_good():
    times = np.random.default_rng(0).uniform(0, 500, 40)

    def simulate(theta, rng):
        return rng.normal(0.4 * np.sin(2 * np.pi * times / theta[0]))

    model = Model(simulate, {"period": Uniform(1, 30)}, simulate([3.3], np.random.default_rng(1)))
    assert any("agreed on the modes" in each for each in exact(model, budget=1500).warnings)


def test_a_run_that_began_too_small_catches_up_when_its_budget_grows(tmp_path, capsys):
    design, data, _, _ = regression(10)
    simulate = Counted(lambda b, rng: rng.normal(design @ b))
    model = Model(simulate, {"b": Normal(np.zeros(10), 1)}, data)
    options = {"output": tmp_path / "out.nc", "particles": 5000, "quiet": False}
    small = exact(model, budget=220, **options)
    assert small.ess < 20 and "That takes a budget of about" in capsys.readouterr().err

    grown = exact(model, budget=3000, **options)
    assert "a new pilot" in capsys.readouterr().err and not grown.warnings
    assert grown.simulations + 2 == simulate.calls <= 3000
    assert exact(model, budget=3000, **options).simulations == grown.simulations
    assert grown.ess > 0.7 * exact(model, budget=3000, particles=5000).ess
