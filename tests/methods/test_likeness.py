"""`synthetic` is tested where the data are unusual, and says when it cannot be."""

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from omc_mpi.methods.synthetic.judging import MOST_BIAS
from omc_mpi.methods.synthetic.likeness import examine
from omc_mpi.methods.synthetic.replicates import Layout
from omc_mpi.priors import Normal, Uniform
from omc_mpi.results.agreement import Reference, disagreement

ROWS, READINGS = SHAPE = 2500, 8
SLOPE = np.linspace(-1, 1, READINGS)


def examined(rng, *, chance, value, shift=0.0, stretch=1.0, layout=None):
    """Readings that are now and then replaced, as is the data's third. The fit is off only where they are."""
    replaced = rng.random(SHAPE) < chance
    replaced[-1] = np.arange(READINGS) == 2
    readings = np.where(replaced, value, rng.normal(size=SHAPE) + rng.normal(size=(ROWS, 1)))
    scores = rng.normal(size=(ROWS - 1, 2))
    scores[replaced[:-1].any(axis=1), 0] = rng.normal(shift, stretch, replaced[:-1].any(axis=1).sum())
    return examine(readings, scores, layout=layout)


@pytest.mark.parametrize("value", [0.0, 12.0], ids=["a zero among the other readings", "an outlier"])
@pytest.mark.parametrize("fault", [{"shift": 0.8}, {"stretch": 0.5}], ids=["shifted", "too wide"])
def test_a_fault_that_only_rows_like_the_data_have_is_found(value, fault):
    bias = examined(np.random.default_rng(0), chance=0.01, value=value, **fault).bias
    assert bias[0] > MOST_BIAS > bias[1]


@pytest.mark.parametrize(("chance", "rare"), [(0.0005, [2]), (0.005, [])])
def test_an_outlier_is_rare_only_if_few_simulations_have_it(chance, rare):
    likeness = examined(np.random.default_rng(0), chance=chance, value=12.0, layout=Layout())
    assert np.flatnonzero(likeness.rare).tolist() == rare


def test_zeros_and_ties_from_rounding_the_data_are_not_rare():
    rng = np.random.default_rng(0)
    readings = rng.normal(size=SHAPE)
    readings[-1] = [0, 0, 1, -1, 1, 0, -1, 0]
    assert not examine(readings, rng.normal(size=(ROWS - 1, 1)), layout=None).rare.any()


def test_a_tie_that_every_simulation_has_is_not_rare():
    rng = np.random.default_rng(0)
    readings = rng.normal(size=SHAPE)
    readings[:, 1] = readings[:, 0]
    assert not examine(readings, rng.normal(size=(ROWS - 1, 1)), layout=None).rare.any()


@pytest.mark.parametrize("layout", [None, Layout()])
def test_usual_data_and_a_right_fit_are_seldom_doubted(layout):
    rng = np.random.default_rng(0)
    trials = 100
    doubted = 0
    for _ in range(trials):
        likeness = examine(rng.gamma(3, size=SHAPE), rng.normal(size=(ROWS - 1, 1)), layout=layout)
        doubted += likeness.rare.any() or (likeness.bias > MOST_BIAS).any()
    assert doubted <= stats.binom(trials, 0.1).ppf(0.99)


def test_a_failed_plate_among_a_few_repeats_is_learnt():
    counts = np.array([41, 38, 0, 45, 36])

    def simulate(theta, rng):
        return rng.binomial(100, theta[0], 5) * (rng.random(5) > 0.02)

    model = omc_mpi.Model(simulate, {"p": Uniform(0, 1)}, counts)
    posterior = omc_mpi.sample(model, method="synthetic", budget=4000, particles=1000, quiet=True)
    assert posterior.ess > 50
    assert disagreement(posterior, Reference([stats.beta(1 + 160, 1 + 240).cdf])) < 1


def test_a_rare_glitch_in_a_series_is_named_and_counted_in_the_error():
    def simulate(theta, u):
        readings = 5 + theta + SLOPE + 0.5 * special.ndtri(u[:, :READINGS])
        return np.where(u[:, READINGS:] < 0.003, 0, readings)

    observed = np.where(np.arange(READINGS) == 5, 0, 5 + SLOPE + 0.4 * (-1) ** np.arange(READINGS))
    model = omc_mpi.Model(simulate, {"level": Uniform(-2, 2)}, observed, 2 * READINGS, vectorized=True)
    posterior = omc_mpi.sample(model, method="synthetic", budget=4000, particles=1000, quiet=True)
    assert any("seldom" in warning and "observed[5]" in warning for warning in posterior.warnings)
    assert disagreement(posterior, Reference([stats.norm(0.4 / 7, 0.5 / 7**0.5).cdf])) < 1


def test_a_fit_far_out_in_the_prior_is_warned_of():
    def simulate(theta, rng):
        return rng.normal(theta + 5 * (rng.random() < 1e-4), 0.3)

    posterior = omc_mpi.sample(omc_mpi.Model(simulate, {"level": Normal()}, [4.6]), method="synthetic", budget=2000)
    assert any("far out in the prior of level" in each for each in posterior.warnings)
