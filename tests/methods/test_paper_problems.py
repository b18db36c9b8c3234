"""The paper's six problems and the air conditioning, at 5000 particles with default options."""

import copy
import dataclasses
from functools import cache

import numpy as np
import pytest

import omc_mpi
from benchmarks.support.answers import AIR_CONDITIONING, exact_answer, reference_draws
from benchmarks.support.launching import python
from omc_mpi.numerics.weights import effective_size, normalise
from omc_mpi.results.agreement import disagreement
from omc_mpi.results.status import Status
from omc_mpi.runtime.job import resolve_model
from tests.toys import assert_agrees

PARTICLES = 5000


@cache
def counted_run(name, **options):
    """The posterior, and the number of rows that the simulator itself saw."""
    model = copy.copy(resolve_model(name))
    simulate, seen = model.simulate, []

    def counting(theta, u):
        assert ((theta > model.prior.lower) & (theta < model.prior.upper)).all() and ((u > 0) & (u < 1)).all()
        seen.append(len(theta))
        return simulate(theta, u)

    model.simulate = counting
    return omc_mpi.sample(model, quiet=True, **options), sum(seen)


@pytest.mark.parametrize("name", ["normal-mean", "normal-mixture", "exponential", "linked-normal", AIR_CONDITIONING])
def test_agrees_with_the_right_answer(name):
    posterior, seen = counted_run(name)
    assert_agrees(posterior, exact_answer(name), least_ess=400)
    assert posterior.simulations == seen == sum(row.simulations for row in posterior.rounds)


@pytest.mark.parametrize("starts", ["auto", 1])
@pytest.mark.parametrize(
    ("name", "most_simulations", "least_ess"),
    [
        ("normal-mean", 4.1, 0.98),
        ("normal-mixture", 4.1, 0.98),
        ("exponential", 28, 0.70),
        ("linked-normal", 17, 0.115),
    ],
)
def test_costs_no_more_than_in_the_paper(name, most_simulations, least_ess, starts):
    posterior, seen = counted_run(name) if starts == "auto" else counted_run(name, starts=starts)
    assert seen / PARTICLES <= most_simulations
    assert posterior.ess / PARTICLES >= least_ess


@pytest.mark.parametrize(
    ("name", "reference"), [("lotka-volterra", "lotka-volterra-abc-eps3"), ("mg1", "mg1-abc-eps0.1")]
)
def test_approximate_problems_have_their_means_within_half_an_sd(name, reference):
    posterior, seen = counted_run(name)
    draws, weights = reference_draws(reference)
    mean = np.average(draws, axis=0, weights=weights)
    sd = np.sqrt(np.average((draws - mean) ** 2, axis=0, weights=weights))
    assert (np.abs(posterior.mean() - mean) < sd / 2).all()
    assert posterior.ess > 250
    assert posterior.simulations == seen
    assert Status.SEARCHING not in posterior.status


def test_the_same_check_catches_weights_without_the_jacobian():
    posterior, _ = counted_run("exponential")
    weights = normalise(resolve_model("exponential").prior.log_density(posterior.theta))
    wrong = dataclasses.replace(posterior, weights=weights, ess=effective_size(weights))
    assert disagreement(wrong, exact_answer("exponential")) > 1


@pytest.mark.parametrize(("name", "log_evidence"), [("normal-mean", -2.0946), ("exponential", -4.7515)])
def test_log_evidence(name, log_evidence):
    posterior, _ = counted_run(name)
    standard_error = np.sqrt(1 / posterior.ess - 1 / PARTICLES)
    assert posterior.log_evidence == pytest.approx(log_evidence, abs=4 * standard_error)


def test_there_is_no_evidence_with_more_statistics_than_parameters():
    assert counted_run("linked-normal")[0].log_evidence is None


@pytest.mark.parametrize("name", ["normal-mean", "normal-mixture", "exponential"])
def test_the_first_three_raise_no_warning(name):
    assert counted_run(name)[0].warnings == ()


@pytest.mark.parametrize("name", ["linked-normal", "lotka-volterra"])
def test_giving_up_early_loses_no_particle_that_could_reach_epsilon(name):
    """Spread starts never give up early. They may miss the best minimum, but what they find must be found."""
    posterior, _ = counted_run(name)
    patient = omc_mpi.sample(name, particles=300, starts=2, epsilon=posterior.epsilon, quiet=True)
    reached = patient.index[(patient.weights > 0) & (patient.distance < 0.99 * posterior.epsilon)]
    assert len(reached) > 20
    assert np.isin(reached, posterior.index[posterior.weights > 0]).all()


ON_SOME_RANKS = """
import sys
import omc_mpi
from mpi4py import MPI

world = MPI.COMM_WORLD
for size, comm in [(2, world.Split(0 if world.rank < 2 else MPI.UNDEFINED)), (5, world)]:
    for number, model in enumerate(sys.argv[1:] if comm else ()):
        omc_mpi.sample(model, particles=600, output=f"{number}-{size}.nc", comm=comm)
"""


def test_one_two_and_five_ranks_give_the_same_bits(tmp_path):
    models = [AIR_CONDITIONING, "mg1"]
    done = python("-c", ON_SOME_RANKS, *models, ranks=5, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("particles, 2 ranks") == done.stderr.count("particles, 5 ranks") == len(models)
    for number, model in enumerate(models):
        alone = omc_mpi.sample(model, particles=600, quiet=True)
        for size in (2, 5):
            shared = omc_mpi.load(tmp_path / f"{number}-{size}.nc")
            assert shared.theta.tobytes() == alone.theta.tobytes()
            assert shared.weights.tobytes() == alone.weights.tobytes()
            assert shared.rounds == alone.rounds
