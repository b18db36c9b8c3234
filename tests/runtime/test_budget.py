"""The budget, as the simulator itself counts it; and anytime runs."""

from pathlib import Path

import numpy as np
import pytest

import omc_mpi
from tests.runtime.harness import (
    assert_result_is,
    assert_same_particles,
    mpich,
    run,
    sample,
    sample_until,
    snapshot,
)
from tests.runtime.rigged import calls
from tests.runtime.test_restart import RECHECK, cut_short

SHORT = {"particles": 5000, "epsilon": "0.01", "budget": 2500}
RIGS = [{}, {"vectorized": True}, {"raises_above": 1}, {"vectorized": True, "raises_above": 1}]


@pytest.mark.parametrize("rig", RIGS, ids=str)
@pytest.mark.parametrize(("epsilon", "budget"), [("0.5,0.01", 500), ("auto", 2000)])
def test_the_budget_is_used_and_never_exceeded(rig, epsilon, budget):
    posterior = sample(rig, particles=5000, epsilon=epsilon, budget=budget, output=None)
    assert posterior.complete
    assert 0.9 * budget < posterior.simulations == calls() <= budget


@pytest.mark.parametrize("budget", [1, 3, 7, 12, 20, 40, 80])
def test_a_tiny_budget_ends_in_a_result_or_advice(budget):
    try:
        assert sample(budget=budget).ess >= 1
    except (omc_mpi.InputError, omc_mpi.RunError) as error:
        assert "--budget" in str(error)
    assert calls() <= budget


def test_a_budget_gives_the_first_particles_of_the_whole_run(fresh):
    options = {"starts": 1, "epsilon": "0.01", "particles": 600}
    cut, whole = sample(budget=2000, **options), fresh(**options)
    assert 100 < len(cut.theta) < 600
    np.testing.assert_array_equal(cut.log_weights, whole.log_weights[: len(cut.theta)])


def test_the_same_result_on_three_ranks(fresh):
    run(mpich(3), **SHORT)
    assert_result_is(fresh(**SHORT))
    assert calls() <= SHORT["budget"]


@pytest.mark.parametrize("rig", RIGS[1:], ids=str)
@pytest.mark.long
def test_stops_and_repeats_stay_within_the_budget(fresh, capsys, rig):
    for at in (300, 900, 1500, 2100):
        sample_until(at, rig, **SHORT)
    finished = sample(rig, **SHORT)
    sample(rig, **SHORT)
    assert "already finished" in capsys.readouterr().err
    assert calls() <= SHORT["budget"]
    # Which rows of a vectorised call are simulated twice depends on the batches.
    assert_result_is(finished if rig == RIGS[-1] else fresh(rig, **SHORT))


def test_a_damaged_file_does_not_change_what_a_budget_buys(fresh):
    sample_until(2300, **SHORT)
    cut_short(min(Path("out.nc.checkpoint").glob("round1*.part"), key=lambda path: path.stat().st_mtime_ns))
    sample(**SHORT)
    assert_result_is(fresh(**SHORT))


def test_more_budget_keeps_the_particles_and_adds_to_them():
    first = sample(**SHORT)
    more = sample(**SHORT | {"budget": 4000})
    assert len(more.theta) > len(first.theta)
    np.testing.assert_array_equal(more.theta[: len(first.theta)], first.theta)
    assert more.simulations <= calls() <= min(4000, more.simulations + RECHECK)
    with pytest.raises(omc_mpi.InputError, match="--budget"):
        sample(**SHORT)


def test_an_extension_that_the_budget_cuts_short_keeps_the_earlier_result():
    first = sample(budget=5000)
    assert first.epsilon == 0.01
    after = sample(budget=5000, particles=5000)
    assert_same_particles(after, first)
    assert after.epsilon == 0.01
    assert any("Repeat the command with --budget 15000" in warning for warning in after.warnings)
    assert calls() <= 5000
    assert len(sample(budget=100_000, particles=1000).theta) == 1000


def test_a_budget_that_ends_short_of_epsilon_says_so():
    posterior = sample(particles=5000, budget=2000, starts=1)
    assert posterior.epsilon == 0.5
    assert any("short of 0.01" in warning for warning in posterior.warnings)


def test_an_anytime_run_is_read_at_the_epsilon_reached(fresh):
    options = {"epsilon": "auto", "time_limit": 3600, "particles": 1000}
    whole = fresh(**options)
    assert len(whole.rounds) > 1
    sample_until(whole.simulations - whole.rounds[-1].simulations + 1, **options)
    partial = snapshot().posterior
    assert not partial.complete
    assert partial.epsilon > whole.epsilon
    assert (partial.distance[partial.weights > 0] <= partial.epsilon).all()
    sample(**options)
    assert_result_is(whole)


@pytest.mark.parametrize("seed", range(3))
def test_a_budget_goes_to_particles_that_are_used_in_few_waves(seed):
    options = {"particles": 5000, "epsilon": "0.01", "seed": seed}
    cut, whole = sample(budget=8000, **options), sample(output=None, **options)
    affordable = 8000 / whole.simulations * 5000
    assert len(cut.theta) > 0.85 * affordable
    assert len(list(Path("out.nc.checkpoint").glob("round1*.part"))) <= 10
