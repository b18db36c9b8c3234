"""The proposals of `exact`: each is the law that it says it is, and fits shapes that are hard to sample."""

import numpy as np
import pytest
from scipy import stats

import omc_mpi
from omc_mpi.inference import fitting
from omc_mpi.inference.bent import Bent
from omc_mpi.inference.mixture import Mixture, Student
from omc_mpi.numerics.arrays import log_normal
from omc_mpi.numerics.weights import effective_size, normalise
from omc_mpi.priors import Uniform
from omc_mpi.results.agreement import Reference, disagreement

DRAWS = 20_000


class Valleys:
    """Three parabolas, each with its dependent coordinate first."""

    @staticmethod
    def draw(rng, size):
        along = rng.normal(0, 0.5, (size, 3))
        return np.hstack([rng.normal(along**2, 0.01), along])

    @staticmethod
    def log_density(points):
        across, along = np.hsplit(points, 2)
        return (stats.norm.logpdf(along, 0, 0.5) + stats.norm.logpdf(across, along**2, 0.01)).sum(axis=1)


class Funnel:
    """The last coordinate sets the scale of five others."""

    @staticmethod
    def draw(rng, size):
        neck = rng.normal(0, 0.7, (size, 1))
        return np.hstack([rng.normal(0, 0.1 * np.exp(neck), (size, 5)), neck])

    @staticmethod
    def log_density(points):
        others = stats.norm.logpdf(points[:, :-1], 0, 0.1 * np.exp(points[:, -1:]))
        return stats.norm.logpdf(points[:, -1], 0, 0.7) + others.sum(axis=1)


def fitted(points, *, modes=None):
    weights = np.full(len(points), 1 / len(points))
    return fitting.fit(
        np.eye(points.shape[1]), modes or Mixture(), fitting.Sample(points, weights), np.random.default_rng(1)
    )


def draws_of(proposal, dim):
    uniform = np.random.default_rng(2).random((DRAWS, dim + 2))
    return proposal.draw(proposal.choose(uniform[:, 0]), uniform[:, 2:], spare=uniform[:, 1])


def efficiency(mixture, log_target, dim):
    """ESS per draw. The target is normalised, so the mean weight must be 1 if the draws follow their stated density."""
    proposal = fitting.with_tails(mixture)
    points = draws_of(proposal, dim)
    log_weights = log_target(points) - fitting.log_density(proposal, points)
    weights = np.exp(log_weights)
    assert abs(weights.mean() - 1) < 4 * weights.std() / np.sqrt(DRAWS)
    return effective_size(normalise(log_weights)) / DRAWS


def normal(centre, sd):
    return lambda points: (log_normal((points - centre) / sd) - np.log(sd)).sum(axis=1)


def laplace(dim, sd):
    return Mixture((Student(np.eye(dim), np.zeros(dim), sd * np.eye(dim)),), (1.0,))


@pytest.mark.parametrize("shape", [Valleys, Funnel])
def test_a_proposal_follows_curves_and_funnels(shape):
    mixture = fitted(shape.draw(np.random.default_rng(0), 1000))
    assert efficiency(mixture, shape.log_density, dim=6) > 0.5


def test_a_proposal_does_not_bend_without_cause():
    mixture = fitted(np.random.default_rng(0).normal(1, 0.1, (1000, 6)))
    assert not any(isinstance(each, Bent) for each in mixture.components)


def test_a_bent_draw_does_not_depend_on_the_others():
    """A final round that is extended must begin with the same points."""
    proposal = fitting.with_tails(fitted(Valleys.draw(np.random.default_rng(0), 1000)))
    bent = next(each for each in proposal.components if isinstance(each, Bent))
    uniform = np.random.default_rng(2).random((100, 7))
    points = bent.draw(uniform[:, 1:], uniform[:, 0])
    for size in (1, 7):
        assert np.array_equal(bent.draw(uniform[:size, 1:], uniform[:size, 0]), points[:size])
        assert np.array_equal(bent.log_density(points[:size]), bent.log_density(points)[:size])


def test_a_refit_to_few_points_keeps_a_good_start_in_many_dimensions():
    points = np.random.default_rng(0).normal(0, 0.1, (400, 60))
    assert efficiency(fitted(points, modes=laplace(60, 0.1)), normal(0, 0.1), dim=60) > 0.6


def test_a_start_is_corrected_where_it_is_off():
    """As when the noise's size is unknown: the joint mode has it too small, and all else too narrow."""
    centre = 0.4 * np.eye(60)[-1]
    points = np.random.default_rng(0).normal(centre, 0.125, (400, 60))
    assert efficiency(fitted(points, modes=laplace(60, 0.1)), normal(centre, 0.125), dim=60) > 0.5


def test_a_lone_heavy_point_draws_the_proposal_to_it():
    points = np.vstack([np.random.default_rng(0).normal(0, 0.1, (99, 3)), np.ones(3)])
    weights = normalise(np.append(np.zeros(99), 10))
    drawn = draws_of(fitting.with_moves(laplace(3, 0.1), points, weights), dim=3)
    assert np.mean(np.linalg.norm(drawn - 1, axis=1) < 0.5) > 0.25


def test_tempering_leaves_enough_points_however_sharp_the_likelihood():
    log_weights = -1e12 * np.arange(100.0)
    assert 30 <= effective_size(fitting.temper(log_weights, least_ess=30)) < 40
    assert effective_size(fitting.temper(log_weights[:10], least_ess=30)) == pytest.approx(10)


def test_a_thin_curved_ridge_is_cheap():
    """Only the product of the parameters is measured. Its sd is so small that each has a density of 1/θ."""
    priors = {"a": Uniform(0, 10), "b": Uniform(0, 10)}
    model = omc_mpi.Model(lambda theta, rng: rng.normal([theta[0] * theta[1]], 0.01), priors, [3.0])
    posterior = omc_mpi.sample(model, method="exact", budget=10_000, quiet=True)
    assert posterior.ess > 1000
    assert disagreement(posterior, Reference([stats.loguniform(0.3, 10).cdf] * 2)) < 1
    assert abs(posterior.log_evidence - np.log(np.log(10 / 0.3) / 100)) < 4 * posterior.log_evidence_error
