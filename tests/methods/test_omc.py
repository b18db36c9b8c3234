"""The omc method's optimisers and options, on models beyond the paper's."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

import omc_mpi
from benchmarks.support.additive import Additive
from benchmarks.support.answers import exact_answer
from omc_mpi.priors import Gamma, LogNormal, Normal, Uniform
from omc_mpi.problems import exponential
from omc_mpi.results.agreement import Reference
from omc_mpi.results.status import Status
from tests.toys import assert_agrees


def valley(theta):
    return np.stack([theta[:, 0], 3 * (theta[:, 1] - theta[:, 0] ** 2)], axis=1)


def lopsided(theta):
    return np.stack([theta[:, 0] * (1 + theta[:, 1] * 1e-10), theta[:, 1]], axis=1)


CASES = {
    "saturating": Additive(np.tanh, [Uniform(-30, 30)], [0.5], 0.05),
    "exploding": Additive(np.exp, [Normal(0, 10)], [5.0], 0.5),
    "curved valley": Additive(valley, [Normal(0, 1), Normal(0, 2)], [1.0, 0.0], 0.5),
    "false minima": Additive(
        lambda theta: np.sin(theta * np.arange(1, 9)), [Uniform(0, 3)], np.sin(np.arange(1, 9)), 0.2
    ),
    "unscaled statistics": Additive(lopsided, [Uniform(0, 2e-9), Uniform(0, 2e9)], [1e-9, 1e9], np.array([1e-10, 1e8])),
}


@pytest.mark.parametrize("case", CASES)
def test_default_options_find_the_posterior(case):
    assert_agrees(CASES[case].sample(), CASES[case].reference(), least_ess=200)


@pytest.mark.parametrize("prior", [stats.loguniform(1e-12, 1e12), Gamma(0.01, 0.01)])
def test_a_prior_that_spans_decades_costs_little_more(prior):
    model = omc_mpi.Model(exponential.simulate, {"rate": prior}, [10], 2, vectorized=True)
    posterior = omc_mpi.sample(model, particles=2000, quiet=True)
    shape, rate = (2 + prior.shape, 20 + prior.rate) if isinstance(prior, Gamma) else (2, 20)
    assert_agrees(posterior, Reference([stats.gamma(shape, scale=1 / rate).cdf]), least_ess=1000)
    assert posterior.simulations < 10 * 2000
    assert posterior.warnings == ()


def test_roots_beyond_the_wall_of_a_joint_prior_are_outside_it():
    priors = {("a", "b"): stats.dirichlet([2, 1, 1])}
    model = omc_mpi.Model(lambda theta, u: theta + 0.1 * ndtri(u), priors, [0.45, 0.5], 2, vectorized=True)
    posterior = omc_mpi.sample(model, particles=1000, quiet=True)
    outside = stats.norm.cdf(-0.05 / 0.1 / np.sqrt(2))
    assert (posterior.status == Status.OUTSIDE_PRIOR).mean() == pytest.approx(outside, abs=4 * 0.5 / np.sqrt(1000))


@pytest.mark.parametrize("optimizer", ["newton", "random-walk"])
def test_each_optimiser_alone(optimizer):
    posterior = omc_mpi.sample("exponential", particles=1000, optimizer=optimizer, quiet=True)
    assert_agrees(posterior, exact_answer("exponential"), least_ess=400)
    assert posterior.rounds[-1].accepted == 1000


def test_auto_walks_across_a_plateau_that_stops_newton():
    case = Additive(lambda theta: np.clip(theta, -2, 2), [Uniform(-5, 5)], [0.0], 0.1)
    newton, auto = (case.sample(optimizer=optimizer, starts=1, epsilon=0.01) for optimizer in ("newton", "auto"))
    assert (newton.status == Status.STALLED).mean() > 0.5
    assert auto.rounds[-1].accepted > 1.5 * newton.rounds[-1].accepted


def test_weights_match_the_closed_form_with_the_models_own_jacobian():
    calls = []

    def jacobian(theta, u):
        calls.append(1)
        return [[np.log1p(-u).mean() / theta[0] ** 2]]

    model = omc_mpi.Model(
        lambda theta, u: [-np.log1p(-u).mean() / theta[0]], {"rate": Gamma(1)}, [10], 2, jacobian=jacobian
    )
    posterior = omc_mpi.sample(model, particles=300, epsilon=1e-6, quiet=True)
    rate = posterior.theta[:, 0]
    assert posterior.log_weights == pytest.approx(np.log(rate / 10) - rate, abs=1e-6)
    assert posterior.derivatives == len(calls)


def test_scale_changes_the_distance_but_not_the_evidence():
    case = CASES["curved valley"]
    plain, scaled = (
        omc_mpi.sample(case.model(scale=scale), particles=300, epsilon=1e-6, quiet=True) for scale in (1, [10, 0.3])
    )
    assert scaled.log_evidence == pytest.approx(plain.log_evidence, abs=1e-4)


def test_weights_are_kept_in_log_space():
    priors = {f"t{number}": Normal(0, 1e-20) for number in range(20)}
    model = omc_mpi.Model(lambda theta, u: theta + 1e-21 * ndtri(u), priors, np.zeros(20), 20, vectorized=True)
    posterior = omc_mpi.sample(model, particles=300, quiet=True)
    assert posterior.log_evidence == pytest.approx(-10 * np.log(2 * np.pi * 1.01e-40), abs=0.01)


def test_later_rounds_go_on_from_where_particles_stood():
    one_pass, rounds = (
        omc_mpi.sample("exponential", particles=500, starts=1, epsilon=epsilon, quiet=True)
        for epsilon in (0.01, [0.011, 0.01])
    )
    assert rounds.rounds[1].simulations < 0.05 * one_pass.simulations


def test_auto_epsilon_says_what_it_chose(capsys):
    posterior = omc_mpi.sample("linked-normal", epsilon="auto")
    assert f"Chose ε = {posterior.epsilon:g}" in capsys.readouterr().err
    assert_agrees(posterior, exact_answer("linked-normal"), least_ess=400)


def test_more_parameters_than_statistics_are_refused_with_the_methods_that_apply():
    model = omc_mpi.Model(lambda theta, u: [theta.sum() + ndtri(u[0])], {"a": Normal(), "b": Normal()}, [1], 1)
    with pytest.raises(omc_mpi.InputError, match=r"more parameters \(2\) than statistics \(1\).*exact.*robust"):
        omc_mpi.sample(model, method="omc")


def test_an_unreachable_epsilon_reports_the_distances():
    case = Additive(lambda theta: -theta, [LogNormal(1, 1)], [5.0], 0.1)
    with pytest.raises(omc_mpi.RunError, match=r"No particle reached ε = 0.1.*least 4\.\d+.*--epsilon"):
        case.sample(particles=100, epsilon=0.1)


@pytest.mark.parametrize("particles", [1, 3])
def test_very_few_particles(particles):
    assert len(omc_mpi.sample("exponential", particles=particles, quiet=True).theta) == particles
