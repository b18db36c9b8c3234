"""Several roots for one u-vector."""

import re

import numpy as np
import pytest

import omc_mpi
from benchmarks.support.additive import CASES, Additive
from omc_mpi.priors import Uniform
from omc_mpi.results.agreement import Reference, disagreement
from tests.toys import assert_agrees


@pytest.mark.parametrize("case", CASES)
def test_the_posterior_is_the_sum_over_roots(case):
    assert_agrees(CASES[case].sample(), CASES[case].reference(), least_ess=200)


@pytest.mark.parametrize("options", [{}, {"starts": 8, "epsilon": 0.01}, {"epsilon": [2, 0.5, 0.01]}])
def test_modes_have_the_mass_of_their_jacobians_not_of_their_basins(options):
    posterior = CASES["kink"].sample(**options)
    assert posterior.weights[posterior.theta[:, 0] > 0].sum() == pytest.approx(3 / 4, abs=1e-6)
    assert np.array_equal(posterior.index, np.repeat(np.arange(2000), 2))
    assert posterior.ess == pytest.approx(2000)
    assert posterior.log_evidence == pytest.approx(np.log(0.1 * 4 / 3))


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(("offset", "digits"), [(0, 5), (0, 4), (100, 3)])
def test_a_rounded_output_is_one_root_not_many(offset, digits, seed):
    def simulate(theta, u):
        return np.round(offset + theta - 0.5 * np.log(u), digits)

    model = omc_mpi.Model(simulate, {"t": Uniform(-10, 10)}, [offset + 2], 1, vectorized=True)
    posterior = omc_mpi.sample(model, particles=1000, seed=seed, quiet=True)
    assert np.array_equal(posterior.index, np.arange(1000))
    assert_agrees(posterior, Reference([lambda t: np.exp(2 * np.minimum(t - 2, 0))]), least_ess=600)
    assert posterior.warnings == ()


def test_one_start_gets_it_wrong():
    assert disagreement(CASES["fold"].sample(starts=1), CASES["fold"].reference()) > 1


def test_starts_that_meet_count_once():
    one, many = (omc_mpi.sample("exponential", particles=500, starts=starts, quiet=True) for starts in (1, 6))
    assert np.array_equal(many.index, np.arange(500))
    assert many.log_evidence == pytest.approx(one.log_evidence, abs=0.01)


def test_the_probe_says_what_it_found(capsys):
    CASES["seven roots"].sample(particles=300, quiet=False)
    assert "found up to 7 roots" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["normal-mean", "exponential", "linked-normal"])
def test_the_probe_adds_little_to_a_run_without_one(name, capsys):
    omc_mpi.sample(name)
    probe = int(re.search(r"in (\d+) simulations", capsys.readouterr().err)[1])
    assert probe <= 0.025 * omc_mpi.sample(name, starts=1, quiet=True).simulations


def test_more_roots_than_the_probe_can_find_raise_a_warning():
    posterior = Additive(lambda theta: np.sin(40 * theta), [Uniform(-10, 10)], [0.3], 0.1).sample(particles=40)
    assert any("still turning up" in warning for warning in posterior.warnings)
