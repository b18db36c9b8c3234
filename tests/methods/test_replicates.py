"""`synthetic` sorts readings whose order tells nothing, and no others."""

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from omc_mpi.methods.synthetic import condensing, replicates
from omc_mpi.methods.synthetic.replicates import Layout
from omc_mpi.priors import Uniform
from omc_mpi.results.agreement import Reference, disagreement

ROWS, READINGS = SHAPE = 600, 40


def are_exchangeable(readings, z):
    return replicates.are_exchangeable(Layout().trials(readings), z)


def condense(readings):
    """The last row is the data."""
    return condensing.condense(readings, np.arange(len(readings) - 1), readings[-1], Layout())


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


@pytest.mark.long
def test_the_shape_of_many_repeats_is_learnt(capsys):
    """Only the tails tell of the degrees of freedom."""
    data, grid = stats.t(3).rvs(150, random_state=0), np.linspace(1, 10, 901)
    model = omc_mpi.Model(special.stdtrit, {"freedom": Uniform(1, 10)}, data, len(data), vectorized=True)
    posterior = omc_mpi.sample(model, method="synthetic", budget=6000, particles=500)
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


def layouts_that_pass(readings, z):
    plan = replicates.TryLayouts(seed=0, layouts=replicates.possible_layouts(readings.shape[1]))
    return [layout for task, layout in enumerate(plan.layouts) if plan.work(task, (readings, z), None).exchangeable]


def times_and_choices(rng, *, lag=0):
    """`(simulations, trials, 2)`. A trial's time depends on the choice `lag` trials before, in a circle."""
    choices = rng.random((ROWS, 13)) < 0.5
    return np.stack([rng.exponential(1 + 3 * np.roll(choices, lag, axis=1)), choices], axis=2)


def test_trials_are_found_in_rows_and_in_columns():
    rng = np.random.default_rng(0)
    trials = times_and_choices(rng)
    z = rng.normal(size=(ROWS, 1))
    assert layouts_that_pass(trials.reshape(ROWS, -1), z) == [Layout(2)]
    assert layouts_that_pass(trials.swapaxes(1, 2).reshape(ROWS, -1), z) == [Layout(2, by_column=True)]


def test_a_tie_from_one_trial_to_the_next_is_seen_though_each_column_is_exchangeable():
    rng = np.random.default_rng(0)
    trials = times_and_choices(rng, lag=1)
    z = rng.normal(size=(ROWS, 1))
    assert all(are_exchangeable(trials[:, :, column], z) for column in (0, 1))
    assert not layouts_that_pass(trials.reshape(ROWS, -1), z)


@pytest.mark.long
def test_trials_are_summarised_together_and_their_edge_is_kept(capsys):
    """Neither column alone tells which choice is the slower."""

    def simulate(theta, u):
        choices = u[:, :60] < 0.5
        times = theta[:, :1] - np.log(u[:, 60:]) * np.exp(np.where(choices, theta[:, 1:], -theta[:, 1:]))
        return np.stack([times, choices], axis=2)

    data = simulate(np.array([[0.4, 0.5]]), np.random.default_rng(0).random((1, 120)))[0]
    priors = {"delay": Uniform(0, 1), "slowing": Uniform(-1, 1)}
    model = omc_mpi.Model(simulate, priors, data, 120, vectorized=True)
    posterior = omc_mpi.sample(model, method="synthetic", budget=6000, particles=1000)
    assert "60 trials of 2 readings" in capsys.readouterr().err
    assert posterior.theta[:, 0].max() <= data[:, 0].min()

    axes = [np.linspace(0.25, data[:, 0].min(), 300), np.linspace(-1, 1, 300)]
    delay, slowing = np.meshgrid(*axes, indexing="ij")
    log_means = slowing[..., None] * (2 * data[:, 1] - 1)
    likelihood = special.softmax(-(log_means + (data[:, 0] - delay[..., None]) / np.exp(log_means)).sum(axis=2))
    assert posterior.ess > 50 and disagreement(posterior, Reference.from_density(axes, likelihood)) < 1
