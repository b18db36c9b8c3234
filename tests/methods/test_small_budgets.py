"""Making the most of few simulations: cliffs, skewed modes, sieved draws, and word of a budget that is too small."""

import re

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from omc_mpi import Model
from omc_mpi.inference import fitting, sieving
from omc_mpi.inference.mixture import Mixture, Student
from omc_mpi.methods.exact.pinning.modes.landscape import SLIGHT_STEP
from omc_mpi.methods.exact.pinning.modes.scoring import Ascent
from omc_mpi.methods.exact.pinning.modes.skewing import bulk_of
from omc_mpi.methods.exact.pinning.target import Misfits
from omc_mpi.methods.synthetic import schedule
from omc_mpi.numerics.weights import effective_size, normalise
from omc_mpi.priors import Normal, Uniform
from omc_mpi.results.agreement import Reference
from tests.methods.test_exact import assert_evidence
from tests.toys import assert_agrees

PROPOSAL = Mixture((Student(np.eye(2), np.full(2, 0.1), 0.1 * np.eye(2)),), (0.97,))


def in_a_corner(points):
    return stats.expon.logpdf(points, scale=0.1).sum(axis=1)


def candidates(numbers):
    uniform = np.random.default_rng(numbers[0]).random((len(numbers), 5))
    return PROPOSAL.draw(PROPOSAL.choose(uniform[:, 0]), uniform[:, 3:], spare=uniform[:, 1]), uniform[:, 2]


def sieve_for(log_target):
    points, _ = candidates(np.arange(1, 801))
    log_drawn = fitting.log_density(PROPOSAL, points)
    return sieving.sieve_for(PROPOSAL, points, log_target=log_target(points), log_drawn=log_drawn)


def test_a_sieve_raises_the_ess_and_leaves_the_weights_exact():
    points, log_density = sieve_for(in_a_corner).draw(candidates, 20_000)
    weights = np.exp(in_a_corner(points) - log_density)
    plain, _ = candidates(np.arange(20_000))
    ess = effective_size(weights / weights.sum())
    assert ess > 1.2 * effective_size(normalise(in_a_corner(plain) - fitting.log_density(PROPOSAL, plain)))
    assert weights.mean() == pytest.approx(1, abs=4 / ess**0.5)
    assert np.average(points, axis=0, weights=weights) == pytest.approx(0.1, abs=4 * 0.1 / ess**0.5)


def test_more_sieved_draws_begin_with_the_same_ones():
    sieve = sieve_for(in_a_corner)
    for few, many in zip(sieve.draw(candidates, 50), sieve.draw(candidates, 20_000), strict=True):
        assert np.array_equal(few, many[:50])


def test_a_proposal_that_fits_is_not_sieved():
    assert sieve_for(lambda points: fitting.log_density(PROPOSAL, points)) is None


@pytest.mark.long
def test_the_ends_of_a_uniform_law_are_found():
    data = np.random.default_rng(0).uniform(2, 5, 30)
    priors = {"low": Uniform(-5, 5), "width": Uniform(0, 10)}
    model = Model(lambda t, rng: t[0] + t[1] * rng.random(30), priors, data)
    posterior = omc_mpi.sample(model, budget=10_000)
    grids = data.min() - np.linspace(1.5, 0, 1000), np.ptp(data) + np.linspace(0, 2, 1000)
    low, width = np.meshgrid(*grids, indexing="ij")
    density = (low + width >= data.max()) * width**-30 / 100
    assert_agrees(posterior, Reference.from_density(grids, density), least_ess=900)
    assert_evidence(posterior, np.log(np.trapezoid(np.trapezoid(density, grids[1]), grids[0])))


def test_the_bulk_of_a_skewed_mode_is_found_from_its_slopes():
    data = np.full(4, 4.0)
    prior = Model(lambda t, rng: rng.normal(0, np.exp(t)), {name: Uniform(-3, 3) for name in "abcd"}, data).prior

    def evaluate(points):
        log_sd = 6 * special.ndtr(points) - 3
        return Misfits(stats.norm.logpdf(4.0, 0, np.exp(log_sd)).sum(axis=1), 4 / np.exp(log_sd), log_sd)

    ascent = Ascent(evaluate, np.zeros(4), evaluate(np.zeros((1, 4))), first_step=SLIGHT_STEP)
    while not ascent.is_over:
        ascent.step()
    bulk = bulk_of(prior, np.copy, ascent.tangent, Student(np.eye(4), ascent.centre, ascent.axes.T))
    grid = np.linspace(-4, 4, 2000)
    mean = normalise(evaluate(grid[:, None]).log_likelihood - grid**2 / 2) @ grid
    assert (np.abs(bulk.centre - mean) < np.abs(ascent.centre - mean) / 2).all()


@pytest.mark.parametrize("seed", range(4))
def test_a_good_start_is_not_spoilt_by_a_fit_to_few_draws(seed):
    model = Model(lambda t, rng: t + rng.standard_normal(10), {"a": Normal(np.zeros(10), 1)}, np.zeros(10))
    assert omc_mpi.sample(model, budget=1000, seed=seed).ess > 120


@pytest.mark.parametrize("readings", [1, 3])
def test_a_budget_that_falls_short_is_told_of_with_a_better_one(readings, capsys):
    model = Model(lambda t, rng: rng.normal(t, 0.1, readings), {"a": Normal()}, np.ones(readings))
    assert omc_mpi.sample(model, budget=320).ess < 100
    advised = int(re.findall(r"takes a --budget of (\d+) or more", capsys.readouterr().err)[-1])
    assert omc_mpi.sample(model, budget=advised).ess > 100
    assert "takes a --budget" not in capsys.readouterr().err


def test_a_small_budget_pays_for_several_synthetic_rounds():
    model = Model(lambda t, rng: rng.normal(t), {"a": Normal(np.zeros(10), 1)}, np.zeros(10))
    assert schedule.next_size(model, budget=1000, drawn=0, searching=True, remaining=900) < 250


def test_two_roots_are_confirmed_rather_than_given_up():
    model = Model(lambda t, rng: rng.normal([abs(t[0]), t[1]], 0.05), {name: Uniform(-1, 1) for name in "ab"}, [0.5, 0])
    posterior = omc_mpi.sample(model, budget=1000)
    assert posterior.settings["method"] == "omc" and not any("New roots" in each for each in posterior.warnings)
    assert posterior.weights[posterior.theta[:, 0] > 0].sum() == pytest.approx(0.5, abs=2 / posterior.ess**0.5)
