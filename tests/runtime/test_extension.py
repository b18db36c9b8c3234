"""More particles and further rounds keep the work done, and an extension that goes wrong loses nothing."""

from pathlib import Path

import numpy as np
import pytest

import omc_mpi
from omc_mpi.model.priors.distributions import Normal
from tests.runtime.harness import assert_result_is, assert_same_particles, sample, sample_until, snapshot
from tests.runtime.rigged import calls
from tests.runtime.test_restart import RECHECK


def test_a_finished_command_simulates_nothing_new(unbroken, capsys):
    sample()
    written = Path("out.nc").stat()
    assert_same_particles(sample(), unbroken)
    assert "already finished" in capsys.readouterr().err
    assert calls() <= unbroken.simulations + RECHECK
    assert Path("out.nc").stat().st_ino == written.st_ino


def test_a_lost_output_is_written_again(unbroken):
    sample()
    Path("out.nc").unlink()
    sample()
    assert_result_is(unbroken)
    assert calls() <= unbroken.simulations + RECHECK


@pytest.mark.parametrize(
    ("more", "finished"),
    [
        ({"particles": 500}, True),
        ({"epsilon": "0.5,0.01,0.001"}, True),
        ({"particles": 500, "epsilon": "0.5,0.01,0.001"}, False),
    ],
)
def test_an_extension_equals_a_fresh_run(fresh, more, finished):
    # With starts of the user's choice there is no pilot, whose lessons depend on the last ε.
    sample(starts=1) if finished else sample_until(500, starts=1)
    sample(starts=1, **more)
    expected = fresh(starts=1, **more)
    assert_result_is(expected)
    assert calls() <= expected.simulations + RECHECK


def test_more_particles_after_a_pilot_equal_a_fresh_run(fresh):
    sample()
    sample(particles=500)
    assert_result_is(fresh(particles=500))


def test_a_chosen_epsilon_is_kept_and_can_be_continued():
    first = sample(epsilon="auto", particles=100)
    more = sample(epsilon="auto", particles=400)
    assert more.epsilon == first.epsilon
    np.testing.assert_array_equal(more.theta[more.index < 100], first.theta)
    assert sample(epsilon=[first.epsilon, first.epsilon / 10], particles=400).epsilon == first.epsilon / 10


def test_a_stopped_extension_leaves_the_result_and_can_be_given_up(unbroken):
    sample()
    sample_until(calls() + 200, particles=100_000)
    assert_result_is(unbroken)
    assert snapshot().state == "stopped"
    assert_same_particles(snapshot().posterior, unbroken)
    with pytest.raises(omc_mpi.InputError, match="--particles"):
        sample(particles=299)
    assert_same_particles(sample(), unbroken)


def test_a_round_that_nobody_reaches_loses_nothing_and_can_be_replaced():
    def simulate(theta, u):
        return [theta[0] + u[0], theta[0] + u[1]]

    def infer(epsilon):
        model = omc_mpi.Model(simulate, priors, [0.5, 0.5], 2)
        return omc_mpi.sample(model, particles=100, epsilon=epsilon, sequence="random", output="out.nc")

    priors = {"x": Normal(0, 1)}
    with pytest.raises(omc_mpi.RunError):
        infer([0.3, 1e-12])
    first = infer([0.3, 0.2])
    with pytest.raises(omc_mpi.RunError):
        infer([0.3, 0.2, 1e-12])
    assert snapshot().state == "failed"
    assert_result_is(first)
    assert infer([0.3, 0.2, 0.1]).epsilon == 0.1
