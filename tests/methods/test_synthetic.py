"""`--method synthetic` against known posteriors, and its warnings against fits that deserve them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from omc_mpi.errors import InputError, RunError
from omc_mpi.methods.synthetic import statistics
from omc_mpi.methods.synthetic.conditioning import Fit
from omc_mpi.methods.synthetic.judging import Judgement
from omc_mpi.methods.synthetic.training import critic, density, summaries
from omc_mpi.methods.synthetic.training.steps import FOLDS
from omc_mpi.numerics.gaussians import Gaussians
from omc_mpi.priors import Gamma, Normal, Uniform
from omc_mpi.results import findings
from omc_mpi.results.agreement import Reference, disagreement
from omc_mpi.results.tables.summary import marginals
from tests.runtime import harness

GRID = np.linspace(-6, 6, 4001)


def sample(model, budget=3000, **options):
    return omc_mpi.sample(model, method="synthetic", budget=budget, particles=1000, quiet=True, **options)


def vectorised(simulate, prior, observed, u_dim=1):
    return omc_mpi.Model(simulate, {"x": prior}, observed, u_dim, vectorized=True)


def assert_agrees(posterior, reference, least_ess=50):
    assert posterior.ess > least_ess
    assert disagreement(posterior, reference) < 1


def doubts(posterior):
    return [warning for warning in posterior.warnings if "shifted" in warning]


def shifted(theta, u):
    return theta + special.ndtri(u)


@pytest.fixture(scope="module")
def among_noise():
    """Eight readings in units of their own, and thirty heavy-tailed statistics that say nothing."""
    units = 10.0 ** np.arange(-4, 4)

    def simulate(theta, u):
        return np.hstack([units * shifted(theta, u[:, :8]), 1e3 * np.tan(np.pi * (u[:, 8:] - 0.5))])

    observed = np.append(units * (2 + np.linspace(-1.4, 1.4, 8)), np.linspace(-2e3, 2e3, 30))
    return sample(vectorised(simulate, Uniform(-50, 50), observed, 38), 4000)


def test_it_finds_the_few_statistics_that_matter(among_noise):
    assert_agrees(among_noise, Reference([stats.norm(2, 8**-0.5).cdf]))
    assert not doubts(among_noise)
    assert among_noise.simulations <= 4000


def test_free_draws_do_not_look_like_precision(among_noise):
    assert len(np.unique(among_noise.theta)) > 3900
    assert among_noise.ess == pytest.approx(len(np.unique(among_noise.index))) and among_noise.ess < 1000
    (marginal,) = marginals(among_noise)
    assert marginal.mean_mcse == pytest.approx(marginal.sd / np.sqrt(among_noise.ess), rel=0.05)


def test_data_on_a_point_mass_of_counts():
    model = omc_mpi.Model(lambda theta, rng: [rng.poisson(3 * theta[0])], {"rate": Gamma(2)}, [0])
    assert_agrees(sample(model), Reference([stats.gamma(2, scale=1 / 4).cdf]))


def test_two_modes_keep_their_shares():
    model = vectorised(lambda theta, u: theta**2 + 0.3 * special.ndtri(u), Normal(0.3, 1.5), [4])
    exact = stats.norm(0.3, 1.5).pdf(GRID) * stats.norm(4, 0.3).pdf(GRID**2)
    assert_agrees(sample(model), Reference.from_density([GRID], exact))


def test_failures_count_as_misses():
    def simulate(theta, u):
        return np.where(u[:, 1:] < 0.2 * special.expit(3 * theta), shifted(theta, u[:, :1]), np.nan)

    exact = stats.norm(0, 0.5**0.5).pdf(GRID) * special.expit(3 * GRID)
    assert_agrees(sample(vectorised(simulate, Normal(), [0], 2), 20_000), Reference.from_density([GRID], exact))


def test_a_prior_that_can_only_be_drawn_from():
    class Exponential:
        def logpdf(self, theta):
            return -theta[0] if theta[0] > 0 else -np.inf

        def rvs(self, random_state):
            return random_state.exponential()

    model = vectorised(shifted, Exponential(), [1])
    assert not model.prior.transports
    assert_agrees(sample(model, 2000), Reference([stats.halfnorm.cdf]))


def test_with_no_budget_it_stops_when_settled():
    posterior = omc_mpi.sample(vectorised(shifted, Normal(), [1]), method="synthetic", particles=200, quiet=True)
    assert_agrees(posterior, Reference([stats.norm(0.5, 0.5**0.5).cdf]), least_ess=199)
    assert posterior.simulations < 20_000 and not posterior.warnings


def test_data_outside_the_model_are_named():
    model = vectorised(lambda theta, u: shifted(theta * [1, 0], u), Normal(), {"level": 0.5, "spike": 7}, 2)
    (warning,) = doubts(sample(model, 1000))
    assert "outside" in warning and "spike" in warning and "level" not in warning


def test_statistics_that_are_each_usual_can_be_outside_together():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((2000, 1)) * [1, 1, 0] + rng.standard_normal((2000, 3)) * [0.1, 0.1, 1]
    assert sorted(statistics.outlying(np.vstack([rows, [1, -1, 0]]))) == [0, 1]
    assert not len(statistics.outlying(np.vstack([rows, [1, 1, 2]])))


def test_a_budget_that_ends_in_the_search_warns_and_a_larger_one_cures(tmp_path):
    model = vectorised(shifted, Uniform(-1e6, 1e6), [3])
    assert "not settled" in doubts(sample(model, 200, output=tmp_path / "run.nc"))[0]
    extended = sample(model, 6000, output=tmp_path / "run.nc")
    assert_agrees(extended, Reference([stats.norm(3).cdf]))
    assert not doubts(extended)


def test_what_cannot_be_fitted_is_refused():
    with pytest.raises(RunError, match="Too few"):
        sample(vectorised(shifted, Normal(), [1]), 60)
    with pytest.raises(InputError, match="at most"):
        sample(vectorised(shifted, Normal(), np.zeros(1001), 1001))


def test_summaries_find_a_spread_that_no_statistic_shows_in_its_mean():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((3000, 1))
    rows = np.exp(0.3 * z) * rng.standard_normal((3000, 12))
    table = statistics.rescale(np.vstack([rows, rows[0]]))
    plan = summaries.Regress(seed=0, linear=False)
    by_fold = [plan.work(fold, (table.astype(np.float32), z), rng).values for fold in range(FOLDS)]
    learnt = summaries.combine(summaries.Predictions(np.stack(by_fold)), z, rng).simulated
    best = np.corrcoef(np.log(np.square(rows).sum(axis=1)), z[:, 0])[0, 1]
    assert abs(np.corrcoef(learnt[:, 0], z[:, 0])[0, 1]) > best - 3 * (1 - best**2) / np.sqrt(3000)


def test_the_critic_mends_a_mixture_that_misses_a_funnel():
    rng = np.random.default_rng(0)
    summary = rng.standard_normal(3000)
    points = np.column_stack([summary, 5 + np.exp(summary / 2) * rng.standard_normal(3000)])
    mixture, at = Gaussians.fit(points, 1, rng), np.array([-1.0])
    z = 5 + GRID[:, None]
    judge = critic.train(mixture, points, 1, rng).at(at, expected=mixture.given(at).centres[0])
    weights = special.softmax(mixture.given(at).log_density(z) + judge.log_odds(z))
    assert mixture.given(at).roots.item() > 1.8 * np.exp(-0.5)
    # About 500 rows lie near that summary.
    assert np.sqrt(weights @ GRID**2) == pytest.approx(np.exp(-0.5), rel=4 / np.sqrt(2 * 500))


@pytest.mark.parametrize(
    ("shift", "stretch", "fails"), [(0, 1, False), (0.5, 1, True), (0, 0.67, True), (0, 1.5, True)]
)
def test_held_out_simulations_catch_a_wrong_law(shift, stretch, fails):
    points = np.random.default_rng(0).standard_normal((density.LEAST_TESTED_ROWS, 2))
    mixture = Gaussians(np.ones(1), np.array([[0.0, shift]]), np.diag([1.0, stretch])[None])
    blank = Fit(**dict.fromkeys(Fit.__dataclass_fields__, np.zeros(1)))
    fit = replace(blank, scores=density.held_out_scores(mixture, points, 1), rows=np.array(10**4), outlying=[])
    judgement = Judgement(fit, None)
    kinds = [finding.kind for finding in judgement.warnings(vectorised(shifted, Normal(), [1]), most=1)]
    assert kinds == [findings.FIT_FAILS_TEST] * fails
    assert (judgement.worth < 20) == fails


@pytest.mark.parametrize("spread", [1.1, pytest.param(0.6, marks=pytest.mark.long)])
def test_an_index_among_models_gets_its_probability_with_an_honest_error(spread):
    """A smooth fit alone gives the second model 9% where it has 3.6%."""
    noise = np.array([1, 1.5])

    def simulate(theta, u):
        readings = theta[:, 1:] + noise[theta[:, :1].astype(int)] * special.ndtri(u)
        return np.column_stack([readings.mean(axis=1), np.log(readings.std(axis=1))])

    priors = {"model": stats.randint(0, 2), "level": Normal()}
    posterior = sample(omc_mpi.Model(simulate, priors, [0.5, np.log(spread)], 12, vectorized=True), 6000)
    evidences = stats.norm(0, np.sqrt(1 + noise**2 / 12)).pdf(0.5) * stats.chi2(11, scale=noise**2).pdf(12 * spread**2)
    index, _ = marginals(posterior)
    chance = index.probabilities[1]
    assert posterior.ess > 100 and abs(chance - evidences[1] / evidences.sum()) < 3 * index.probabilities_mcse[1]
    assert index.probabilities_mcse[1] == pytest.approx(np.sqrt(chance * (1 - chance) / posterior.ess), rel=0.1)
    with pytest.raises(InputError, match="an index among its priors"):
        omc_mpi.compare(posterior, posterior)


@pytest.mark.long
def test_the_ess_grows_with_the_budget_and_its_errors_are_the_true_ones():
    model = vectorised(shifted, Normal(), [1])
    small, large = ([sample(model, budget, seed=seed) for seed in range(8)] for budget in (1000, 7000))
    assert all(first.ess < second.ess for first, second in zip(small, large, strict=True))
    scores = [(each.mean - 0.5) / each.mean_mcse for (each,) in map(marginals, small + large)]
    low, high = stats.chi2(len(scores)).ppf([0.001, 0.999])
    assert low < np.sum(np.square(scores)) < high


def test_ranks_do_not_change_a_bit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = {"method": "synthetic", "budget": 700, "epsilon": "auto", "sequence": "sobol"}
    harness.run(harness.mpich(2), **options)
    harness.assert_result_is(harness.sample(**options, output=None))
