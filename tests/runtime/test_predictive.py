"""`--predictive`: its law, its count, and adding it to a finished run."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

import omc_mpi
from omc_mpi.priors import Normal
from tests.releases.samples import CASES, unpack
from tests.releases.test_saved_runs import RECHECK
from tests.runtime.harness import assert_same_particles, mpich, run, sample, sample_until
from tests.runtime.rigged import calls

DRAWS = 100


@pytest.fixture(scope="module")
def predicted(fresh):
    return fresh(predictive=DRAWS)


def test_it_follows_the_closed_form_and_marks_failures():
    def simulate(theta, u):
        return np.where(u[:, 1:] < 0.1, np.nan, theta + ndtri(u[:, :1]))

    model = omc_mpi.Model(simulate, {"x": Normal()}, [3.0], 2, vectorized=True, scale=5)
    posterior = omc_mpi.sample(model, particles=4000, epsilon=0.001, starts=1, predictive=2000)
    worked = posterior.predictive[~np.isnan(posterior.predictive)]
    assert posterior.predictive.shape == (2000, 1) and abs(len(worked) - 1800) < 4 * np.sqrt(2000 * 0.09)
    distance = stats.kstest(worked, stats.norm(1.5, np.sqrt(1.5)).cdf).statistic
    assert posterior.ess > 300 and distance < 2.2 * np.sqrt(1 / posterior.ess + 1 / len(worked))


def test_it_is_counted_and_leaves_the_posterior_alone(unbroken, predicted):
    assert_same_particles(predicted, unbroken)
    assert predicted.rounds == unbroken.rounds
    assert sample(predictive=DRAWS).simulations == calls() == unbroken.simulations + DRAWS


def test_it_is_the_same_on_ranks_and_after_a_stop(unbroken, predicted):
    sample_until(unbroken.simulations + DRAWS // 4, predictive=DRAWS)
    assert omc_mpi.load("out.nc").complete
    run(mpich(2), predictive=DRAWS // 2)
    posterior = sample(predictive=DRAWS)
    np.testing.assert_array_equal(posterior.predictive, predicted.predictive)
    assert posterior.simulations == predicted.simulations == calls() - 2 * RECHECK


def test_an_extension_gets_a_predictive_of_its_own(predicted):
    sample(predictive=DRAWS)
    more = sample(predictive=DRAWS, particles=400)
    assert not np.array_equal(more.predictive, predicted.predictive) and more.simulations == calls() - RECHECK


def test_a_budget_pays_for_it(fresh):
    posterior = sample(particles=5000, budget=1500, predictive=DRAWS)
    assert len(posterior.predictive) == DRAWS and posterior.simulations == calls() <= 1500
    assert_same_particles(posterior, fresh(particles=5000, budget=1500 - DRAWS))
    with pytest.raises(omc_mpi.InputError, match="would take all"):
        sample(budget=DRAWS, predictive=DRAWS)


def test_a_spent_budget_is_raised_by_what_the_refusal_says():
    before = sample(particles=5000, budget=1500)
    with pytest.raises(omc_mpi.InputError, match="--budget 1600"):
        sample(particles=5000, budget=1500, predictive=DRAWS)
    after = sample(particles=5000, budget=1600, predictive=DRAWS)
    assert_same_particles(after, before)
    assert after.simulations == before.simulations + DRAWS and calls() <= 1600


@pytest.mark.parametrize("name", ["omc", "exact", "importance"])
def test_it_is_added_to_a_finished_run_of_the_first_release(name):
    unpack("0.1.0", name, Path())
    before = omc_mpi.load("finished.nc")
    case = dataclasses.replace(CASES[name], options=CASES[name].options | {"predictive": DRAWS})
    after, made = case.run(Path("finished.nc"))
    assert_same_particles(after, before)
    assert made == RECHECK + DRAWS and after.simulations == before.simulations + DRAWS
    assert np.isfinite(after.predictive).all() and omc_mpi.load("finished.nc").simulations == after.simulations
