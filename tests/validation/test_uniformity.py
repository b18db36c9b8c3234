"""The statistics behind a calibration, on posteriors that are known and so cost nothing."""

import numpy as np
import pytest
from scipy import special, stats

from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.weights import normalise
from omc_mpi.priors import Normal
from omc_mpi.validation import uniformity
from omc_mpi.validation.calibration import assess
from omc_mpi.validation.trial import Trial
from omc_mpi.validation.truths import FromPosterior
from tests.posteriors import made_up


def trials_of(ranks, width=0.5):
    return [Trial(np.zeros(len(row)), 1, row, np.full(len(row), width)) for row in ranks]


def even_ranks(count):
    return (np.arange(count)[:, None] + 0.5) / count


@pytest.mark.parametrize("parameters", [1, 5])
def test_false_alarms_are_near_their_rate_however_many_parameters(parameters):
    """Bonferroni's rule and a band of whole counts may lose up to half of the rate."""
    repeats, rate = 4000, uniformity.FALSE_ALARMS
    ranks = np.random.default_rng(0).random((repeats, parameters, 100))
    alarms = sum(any(uniformity.faults(column, parameters) for column in repeat) for repeat in ranks)
    assert stats.binom(repeats, rate / 2).ppf(1e-4) <= alarms <= stats.binom(repeats, rate).isf(1e-4)


@pytest.mark.parametrize(
    ("mean", "sd", "verdict"),
    [
        (0, 1, "calibrated"),
        (0, 0.7, "too narrow"),
        (0, 1.4, "too wide"),
        (-0.4, 1, "shifted low"),
        (0.4, 1, "shifted high"),
        (0.5, 0.5, "too narrow and shifted high"),
    ],
)
def test_a_fault_is_named(mean, sd, verdict):
    """The truths are standard normal, and the posterior is N(mean, sd²)."""
    calibration = assess(["a"], trials_of(special.ndtr((special.ndtri(even_ranks(200)) - mean) / sd)), 0)
    figures = calibration.parameters["a"]
    assert (figures["verdict"], calibration.calibrated) == (verdict, verdict == "calibrated")
    assert (figures["shift"], figures["spread"]) == pytest.approx((mean / sd, 1 / sd), abs=0.01)
    assert figures["coverage"]["0.9"] == pytest.approx(
        np.diff(stats.norm.cdf(stats.norm(mean, sd).interval(0.9))), 0.02
    )


def test_truths_beyond_every_particle_do_not_mean_too_wide():
    assert uniformity.faults(1 - even_ranks(100)[:, 0] / 500, 1) == ["shifted low"]


def test_ranks_are_uniform_with_weights_ties_and_few_draws():
    rng, chances, count = np.random.default_rng(0), np.array([0.7, 0.2, 0.1]), 3000
    weighted, few = [], []
    for truth in rng.choice(3, (count, 1), p=chances):
        theta = rng.integers(3, size=(300, 1))
        weights = normalise(np.log(chances[theta[:, 0]]))
        weighted.append(uniformity.rank(truth, theta, weights, 1 / (weights @ weights), rng.random(1)))
        few.append(uniformity.rank(rng.random(1), rng.random((2, 1)), np.full(2, 0.5), 2, rng.random(1)))
    for ranks in (weighted, few):
        assert stats.ks_1samp(np.ravel(ranks), stats.uniform.cdf).statistic < 2.2 / np.sqrt(count)


def test_the_prior_passes_but_is_called_out():
    calibration = assess(["a"], trials_of(even_ranks(100), width=1.0), 0)
    assert calibration.calibrated and "a is hardly narrower than the prior" in calibration.warnings[0]


@pytest.mark.parametrize(("failed", "calibrated"), [(1, True), (10, False), (100, False)])
def test_failed_inferences_are_counted_and_cover_nothing(failed, calibrated):
    trials = trials_of(even_ranks(100 - failed)) + [Trial(np.zeros(1), 3, error="No particle.")] * failed
    calibration = assess(["a"], trials, 7)
    assert (calibration.calibrated, calibration.failed, calibration.simulations) == (
        calibrated,
        failed,
        107 + 2 * failed,
    )
    assert calibration.parameters["a"]["coverage"]["0.9"] == pytest.approx(0.9 * (1 - failed / 100), abs=0.011)
    assert ("too many inferences failed" in str(calibration)) != calibrated and "No particle." in calibration.warnings[
        0
    ]


def test_truths_from_a_posterior_have_the_density_that_reweights_them():
    """Two parameters are correlated and the third is discrete. Weighted draws of the prior must match the truths."""
    rng, count = np.random.default_rng(0), 4000
    theta = np.column_stack([rng.multivariate_normal([0.5, 0], [[0.3, 0.2], [0.2, 0.3]], 500), rng.poisson(1, 500)])
    prior = Prior({"p0": Normal(), "p1": Normal(), "p2": stats.uniform(-2.5, 10)})
    truths = FromPosterior.fitted(made_up(theta), prior)
    drawn = np.array([truths.draw(row) for row in rng.random((count, 4))])
    proposed = np.column_stack([rng.normal(size=(5 * count, 2)), rng.integers(-2, 8, 5 * count)])
    weights = normalise(truths.log_factor(proposed))
    for figure in (lambda t: t[:, 0], lambda t: t[:, 0] * t[:, 1], lambda t: t[:, 1] ** 2, lambda t: t[:, 2] == 0):
        mean = weights @ figure(proposed)
        error = np.hypot(np.linalg.norm(weights * (figure(proposed) - mean)), figure(drawn).std() / np.sqrt(count))
        assert abs(figure(drawn).mean() - mean) < 4 * error
    assert np.abs(drawn.mean(axis=0) - theta.mean(axis=0)).max() < 0.25
