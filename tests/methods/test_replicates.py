"""`synthetic` sorts readings whose order tells nothing, and no others."""

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from omc_mpi.methods.synthetic.replicates import are_exchangeable, condense
from omc_mpi.priors import Uniform
from omc_mpi.results.agreement import Reference, disagreement

ROWS, READINGS = SHAPE = 600, 40


def series(rng):
    memory, values = rng.uniform(-0.5, 0.5, ROWS), rng.normal(size=SHAPE)
    for time in range(1, READINGS):
        values[:, time] = memory * values[:, time - 1] + np.sqrt(1 - memory**2) * values[:, time]
    return values


ORDERED = {
    "a series": series,
    "a slope of either sign": lambda rng: rng.normal(rng.normal(0, 0.3, (ROWS, 1)) * rng.normal(size=READINGS)),
    "unequal noise": lambda rng: rng.normal(0, np.linspace(1, 1.5, READINGS), SHAPE),
    "one that differs": lambda rng: rng.normal(rng.normal(0, 2, (ROWS, 1)) * (np.arange(READINGS) == 7)),
}


@pytest.mark.parametrize("case", ORDERED)
def test_order_that_matters_is_seen(case):
    rng = np.random.default_rng(0)
    assert not are_exchangeable(ORDERED[case](rng), rng.normal(size=(ROWS, 1)))


def test_repeats_with_many_ties_are_exchangeable():
    rng = np.random.default_rng(0)
    rates = rng.gamma(1, size=(ROWS, 1))
    counts = rng.poisson(rates, SHAPE).astype(float)
    counts[-1] = 0
    assert are_exchangeable(counts, np.log(rates)) and np.isfinite(condense(counts)[0]).all()


@pytest.mark.parametrize("readings", [3, 12])
def test_readings_that_each_have_a_parameter_keep_their_order(readings):
    """With the same prior for each, the readings alone look like repeats."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=(ROWS, readings))
    assert not are_exchangeable(rng.normal(z), z)
    assert not are_exchangeable(rng.normal(0, np.exp(z)), z)


def test_the_shape_of_many_repeats_is_learnt(capsys):
    """Only the tails tell of the degrees of freedom."""
    data, grid = stats.t(3).rvs(150, random_state=0), np.linspace(1, 10, 901)
    model = omc_mpi.Model(special.stdtrit, {"freedom": Uniform(1, 10)}, data, len(data), vectorized=True)
    posterior = omc_mpi.sample(model, method="synthetic", budget=3000, particles=500)
    assert "took them sorted" in capsys.readouterr().err and posterior.ess > 50
    likelihood = special.softmax(stats.t(grid[:, None]).logpdf(data).sum(axis=1))
    assert disagreement(posterior, Reference.from_density([grid], likelihood)) < 1


def test_a_lone_reading_leaves_the_data_among_the_simulations_in_every_bump():
    readings = np.random.default_rng(0).normal(size=(ROWS, 12))
    readings[-1, 0] = 60
    columns, source = condense(readings)
    beyond = columns[-1] > columns[:-1].max(axis=0)
    assert beyond.sum() == 3  # The mean, the sd and the largest.
    assert len(source) == columns.shape[1]
