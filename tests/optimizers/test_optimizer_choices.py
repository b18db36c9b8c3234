"""SPSA, Bayesian optimisation and the user's own optimiser, as users choose them."""

import numpy as np
import pytest
from scipy import optimize

import omc_mpi
from benchmarks.support.answers import AIR_CONDITIONING, ROOT, exact_answer
from benchmarks.support.launching import python
from examples.least_squares import trust_region
from omc_mpi.priors import Normal, Uniform
from omc_mpi.problems import exponential
from omc_mpi.results.status import Status
from tests.toys import assert_agrees

OWN = f"{ROOT}/examples/least_squares.py:trust_region"
NAMES = {"spsa": "spsa", "bayesian": "bayesian", OWN: "own"}
each_optimizer = pytest.mark.parametrize("optimizer", NAMES, ids=NAMES.get)


def sample(model, **options):
    return omc_mpi.sample(model, **{"starts": 1, "epsilon": 0.01, "quiet": True} | options)


def counting(model):
    """A copy of a vectorised model, and the θ of each of its simulations."""
    calls = []

    def simulate(theta, u):
        calls.extend(theta.copy())
        return model.simulate(theta, u)

    return omc_mpi.Model(simulate, {"rate": omc_mpi.priors.Gamma(1)}, model.observed, 2, vectorized=True), calls


def line(dim, simulate=lambda theta, u: theta + u):
    return omc_mpi.Model(simulate, {f"x{k}": Normal() for k in range(dim)}, np.zeros(dim), dim, vectorized=True)


@pytest.mark.parametrize("model", ["exponential", AIR_CONDITIONING], ids=["exponential", "air"])
@pytest.mark.parametrize(("optimizer", "particles"), [("spsa", 1000), ("bayesian", 32), (OWN, 100)], ids=NAMES.get)
def test_posterior_is_right_and_has_newtons_roots(model, optimizer, particles):
    posterior = sample(model, optimizer=optimizer, particles=particles)
    assert_agrees(posterior, exact_answer(model), least_ess=10)
    # Far sharper than the KS test: the same u-vectors have the same roots and weights.
    newton = sample(model, optimizer="auto", particles=particles, epsilon=1e-4)
    same = np.isclose(posterior.theta, newton.theta, rtol=0.01).all(axis=1)
    same &= np.isclose(posterior.log_weights, newton.log_weights, atol=0.1)
    assert newton.weights[same].sum() > 0.98


@each_optimizer
def test_searches_stop_by_themselves_without_an_epsilon(optimizer):
    posterior = sample("exponential", optimizer=optimizer, particles=8, epsilon="auto", starts="auto")
    assert (posterior.weights > 0).all()
    assert posterior.particle_simulations.max() < 60


@each_optimizer
def test_searches_give_up_on_data_out_of_reach(optimizer):
    model = line(1, lambda theta, u: theta**2 + u - 0.5)  # No root for half of the u-vectors.
    posterior = sample(model, optimizer=optimizer, particles=8)
    assert np.count_nonzero(posterior.weights) == 4
    assert posterior.particle_simulations.max() < 200


@each_optimizer
def test_a_run_that_its_budget_stopped_goes_on_to_the_same_result(optimizer, tmp_path):
    model, calls = counting(exponential.model)
    options = {"optimizer": optimizer, "particles": 12}
    whole = sample(model, **options)
    assert whole.simulations == len(calls)

    calls.clear()
    budget = whole.simulations * 2 // 3
    part = sample(model, **options, budget=budget, output=tmp_path / "rate.nc")
    assert len(calls) <= budget and np.count_nonzero(part.weights) < 12
    resumed = sample(model, **options, output=tmp_path / "rate.nc")
    np.testing.assert_array_equal(resumed.theta, whole.theta)
    np.testing.assert_array_equal(resumed.weights, whole.weights)
    assert len(calls) < whole.simulations + 10  # Only the checks of the model are simulated again.


@pytest.mark.parametrize(("optimizer", "limit"), [("spsa", 14), ("bayesian", 7), (OWN, 8)], ids=NAMES.get)
def test_max_simulations_holds(optimizer, limit):
    posterior = sample("exponential", optimizer=optimizer, particles=16, max_simulations=limit, epsilon=0.5)
    assert Status.EXHAUSTED in posterior.status
    assert posterior.particle_simulations.max() <= limit


ON_RANKS = """
import sys
from omc_mpi.cli.main import main

for number, optimizer in enumerate(sys.argv[2:]):
    options = ["--optimizer", optimizer, "--particles", "9", "--starts", "1", "--epsilon", "0.01"]
    assert main(["run", "--model", sys.argv[1], *options, "--output", f"{number}.nc"]) == 0
"""


def test_ranks_leave_no_trace(tmp_path):
    run = python("-c", ON_RANKS, AIR_CONDITIONING, *NAMES, cwd=tmp_path, ranks=2)
    assert run.returncode == 0, run.stderr
    for number, optimizer in enumerate(NAMES):
        shared = omc_mpi.load(tmp_path / f"{number}.nc")
        alone = sample(AIR_CONDITIONING, optimizer=optimizer, particles=9)
        np.testing.assert_array_equal(shared.theta, alone.theta)
        np.testing.assert_array_equal(shared.weights, alone.weights)


@each_optimizer
def test_a_simulator_that_fails_in_part_of_the_prior(optimizer):
    model = line(1, lambda theta, u: np.where(theta > 0.1, np.nan, theta + u))
    posterior = sample(model, optimizer=optimizer, particles=12)
    assert posterior.failures and (posterior.weights > 0).all()


@each_optimizer
@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e9)])
def test_every_root_of_a_linear_model_is_found_in_any_units(optimizer, units):
    priors = {"a": Normal(0, units[0]), "b": Normal(0, units[1])}
    model = omc_mpi.Model(lambda theta, u: theta / units + u, priors, [0.0, 0.0], 2)
    assert (sample(model, optimizer=optimizer, particles=6 if optimizer == "bayesian" else 50).weights > 0).all()


def test_spsa_takes_no_differences_while_it_searches():
    def counts(**options):
        """All simulations, and those that differ from an earlier one in a single parameter."""
        calls = []
        sample(line(12, lambda theta, u: calls.extend(theta.copy()) or theta + u), particles=1, **options)
        changed = (np.array(calls)[:, None] != np.array(calls)).sum(axis=2)
        return len(calls), np.tril(changed == 1).any(axis=1).sum()

    (short, few), (long, as_few) = (counts(optimizer="spsa", epsilon=epsilon) for epsilon in (0.1, 1e-3))
    assert long > short + 24 and few == as_few


def test_bayesian_refuses_many_parameters():
    with pytest.raises(omc_mpi.InputError, match="up to 10 parameters"):
        sample(line(11), optimizer="bayesian")


def nelder_mead(search):
    return optimize.minimize(search.distance, search.start, method="Nelder-Mead")


def endless_guessing(search):
    while True:
        try:
            search.distance(search.rng.uniform(search.lower, search.upper))
        except Exception:
            continue


def one_newton_step(search):
    return search.start - np.linalg.solve(search.jacobian(search.start), search.residuals(search.start))


@pytest.mark.parametrize("optimizer", [nelder_mead, endless_guessing, one_newton_step, trust_region])
def test_own_optimizers_of_every_style(optimizer):
    model = omc_mpi.Model(lambda theta, u: theta - u, {"x": Uniform(-1, 2)}, [0.0], 1)
    posterior = sample(model, optimizer=optimizer, particles=8, epsilon=0.05)
    assert sorted(np.floor(8 * posterior.theta[posterior.weights > 0, 0])) == list(range(8))
    assert posterior.settings["optimizer"] == optimizer.__name__


def test_a_fault_in_an_own_optimizer_is_not_taken_for_a_hard_particle():
    with pytest.raises(omc_mpi.RunError, match=r"(?s)Your optimizer failed.*ZeroDivisionError"):
        sample("exponential", optimizer=lambda search: 1 / 0, particles=4)


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        (optimize.least_squares, r"optimizer\(search\)"),
        ("simplex", "spsa, bayesian, or FILE.py:NAME"),
        ("absent.py:solve", "no such file"),
        (OWN + "s", "no function 'trust_regions'"),
    ],
    ids=["signature", "name", "file", "function"],
)
def test_unusable_optimizers_are_refused(optimizer, message):
    with pytest.raises(omc_mpi.InputError, match=message):
        sample("exponential", optimizer=optimizer)
