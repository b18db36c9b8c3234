"""`--method exact` on simulators of `rng`, counts and raw data, against quadrature and closed forms."""

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from benchmarks.support.launching import ROOT, python
from omc_mpi import InputError, Model
from omc_mpi.methods.exact.pinning import inverting
from omc_mpi.priors import Gamma, LogNormal, Normal, Uniform
from omc_mpi.results.agreement import Reference
from tests.methods.test_exact import assert_evidence, assert_same
from tests.toys import assert_agrees

norm, poisson = stats.norm, stats.poisson
READINGS = np.array([1.3, 0.4, 2.2, 0.9, 1.7])
COUNTS = np.array([3, 0, 5, 2])
SERIES = np.array([0.3, 0.9, 0.4, 1.1, 0.2, -0.5])


def exact(model, **options):
    return omc_mpi.sample(model, **{"method": "exact", "particles": 1000, "quiet": True} | options)


def assert_right(posterior, prior, likelihood, least_ess=400):
    """`likelihood` gives a factor for each reading, from a column of θ."""
    theta = prior.ppf(special.ndtr(np.linspace(-6, 6, 60_001)))
    with np.errstate(all="ignore"):
        density = np.nan_to_num(likelihood(theta[:, None]).prod(axis=1)) * np.exp(prior.logpdf(theta))
    assert_agrees(posterior, Reference.from_density([theta], density), least_ess)
    assert_evidence(posterior, np.log(np.trapezoid(density, theta)))


def autoregression(theta, rng):
    y = [0.0]
    for _ in SERIES:
        y.append(rng.normal(theta[0] * y[-1], 0.5))
    return y[1:]


def chain_binomial(theta, rng):
    left, cases = 12, []
    for _ in COUNTS:
        cases.append(rng.binomial(left, theta[0]))
        left -= cases[-1]
    return cases


def arrivals_then_reading(theta, rng):
    """The number of exponential draws varies."""
    time, arrivals = rng.exponential(), 0
    while time < 2:
        time, arrivals = time + rng.exponential(), arrivals + 1
    return rng.normal(theta + arrivals, 2.0)


def poisson_mixture(theta):
    return sum(poisson.pmf(k, 2) * norm.pdf(3, theta + k, 2) for k in range(25))


# Each is a simulator, its prior, the data, the likelihood, and the most simulations that a draw may take.
PINNED = {
    "a draw": (lambda t, rng: rng.normal(t, 1, 5), Normal(0, 2), READINGS, lambda t: norm.pdf(READINGS, t), 1),
    "counts": (lambda t, rng: rng.poisson(t, 4), Gamma(2), COUNTS, lambda t: poisson.pmf(COUNTS, t), 1),
    "added noise": (
        lambda t, rng: t + rng.laplace(size=5), Normal(0, 2), READINGS, lambda t: stats.laplace.pdf(READINGS, t), 2
    ),
    "scaled noise": (
        lambda t, rng: t * rng.standard_normal(5), LogNormal(1, 1), READINGS, lambda t: norm.pdf(READINGS, 0, t), 3
    ),
    "a root that stays, with a slope that does not": (
        lambda t, rng: t * rng.standard_normal(2), LogNormal(1, 1), [0, 1], lambda t: norm.pdf([0, 1], 0, t), 5
    ),
    "a factor": (
        lambda t, rng: t * np.exp(0.5 * rng.normal(size=5)), Gamma(2), READINGS,
        lambda t: stats.lognorm.pdf(READINGS, 0.5, scale=t), 2,
    ),
    "a curve of the noise": (
        lambda t, rng: np.sinh(t + rng.normal(size=5)), Normal(), READINGS,
        lambda t: norm.pdf(np.arcsinh(READINGS), t) / np.hypot(1, READINGS), 12,
    ),
    "scipy": (
        lambda t, rng: stats.t.rvs(3, t, size=5, random_state=rng), Normal(0, 2), READINGS,
        lambda t: stats.t.pdf(READINGS, 3, t), 2
    ),
    "proportions, reordered": (
        lambda t, rng: (rng.binomial([5, 6, 7, 8], t) / 10)[::-1], Uniform(0, 1), COUNTS / 10,
        lambda t: stats.binom.pmf(COUNTS, [8, 7, 6, 5], t), 1,
    ),
    "reused": (autoregression, Normal(), SERIES, lambda t: norm.pdf(SERIES, t * [0, *SERIES[:-1]], 0.5), 1),
    "reused counts": (chain_binomial, Uniform(0, 1), COUNTS, lambda t: stats.binom.pmf(COUNTS, [12, 9, 9, 4], t), 1),
    "a multinomial": (
        lambda t, rng: rng.multinomial(10, [t[0] / 2, t[0] / 2, 1 - t[0]]), Uniform(0, 1), [3, 1, 6],
        lambda t: 840 * (t / 2) ** 4 * (1 - t) ** 6, 1,
    ),
    "a choice": (
        lambda t, rng: rng.choice([2, 5], 4, p=[t[0], 1 - t[0]]), Uniform(0, 1), [2, 2, 5, 2],
        lambda t: t**3 * (1 - t), 1
    ),
    "latent draws": (
        lambda t, rng: rng.poisson(rng.gamma(2, t, 4)), Gamma(2), COUNTS,
        lambda t: stats.nbinom.pmf(COUNTS, 2, 1 / (1 + t)), 1
    ),
    "two kinds of noise": (
        lambda t, rng: rng.normal(t, 0.6, 5) + 0.8 * rng.normal(size=5), Normal(0, 2), READINGS,
        lambda t: norm.pdf(READINGS, t), 2
    ),
    "a sum of counts": (
        lambda t, rng: rng.poisson(t) + rng.poisson(2), Gamma(2), [6], lambda t: poisson.pmf(6, t + 2), 2
    ),
    "a varying number of draws": (arrivals_then_reading, Normal(0, 2), [3], poisson_mixture, 1),
    "spawned noise": (
        lambda t, rng: rng.normal(t + 0.6 * rng.spawn(1)[0].normal(), 0.8), Normal(0, 2), [1],
        lambda t: norm.pdf(1, t), 1
    ),
    "a floor below the data": (
        lambda t, rng: np.maximum(rng.normal(t, 1, 5), 0), Normal(0, 2), READINGS, lambda t: norm.pdf(READINGS, t), 1
    ),
    "a floor that searches start on": (
        lambda t, rng: np.maximum(t + rng.standard_normal(5), READINGS.min() - 0.01), Normal(0, 2), READINGS,
        lambda t: norm.pdf(READINGS, t), 12
    ),
    "two narrow modes": (
        lambda t, rng: rng.normal(np.where(t > 0, t, -3 * t), 1e-3), Uniform(-2, 8), [1],
        lambda t: norm.pdf(1, np.where(t > 0, t, -3 * t), 1e-3), 1,
    ),
    "data far in the noise's tail": (
        lambda t, rng: rng.normal([t[0], 0.0]), Normal(), [1, 30], lambda t: norm.pdf([1, 30], t * [1, 0]), 1
    ),
    "a quantile function of a uniform draw": (
        lambda t, rng: t * np.sqrt(-np.log(1 - rng.random(5))), LogNormal(1, 0.7), READINGS,
        lambda t: stats.weibull_min.pdf(READINGS, 2, scale=t), 6,
    ),
    "a reading just inside a clip": (
        lambda t, rng: rng.normal(t, 1, 5).clip(None, 2.20001), Normal(), READINGS, lambda t: norm.pdf(READINGS, t), 1
    ),
    "bounded noise": (lambda t, rng: rng.uniform(0, t, 5), Uniform(0, 9), READINGS, lambda t: (t > READINGS) / t, 1),
}  # fmt: skip


@pytest.mark.parametrize("name", PINNED)
def test_pinned_draws_give_the_posterior_and_the_evidence(name):
    simulate, prior, observed, likelihood, cost = PINNED[name]
    posterior = exact(Model(simulate, {"theta": prior}, observed))
    assert_right(posterior, prior, likelihood)
    assert np.median(posterior.particle_simulations) <= cost and not posterior.warnings


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_search_that_starts_where_the_simulator_fails_starts_again():
    model = Model(lambda t, rng: np.sqrt(t + rng.standard_normal(5)), {"theta": Uniform(-1, 9)}, np.sqrt(READINGS))
    assert_right(exact(model), Uniform(-1, 9), lambda t: norm.pdf(READINGS, t) * 2 * np.sqrt(READINGS))


def test_searches_that_do_not_end_bring_a_warning(monkeypatch):
    def simulate(theta, rng):
        readings = theta + rng.normal(size=5)
        return np.sinh(readings) if theta[0] > 1 else readings

    monkeypatch.setattr(inverting, "ITERATIONS", 3)
    assert any("did not end" in each for each in exact(Model(simulate, {"theta": Normal()}, READINGS)).warnings)


UNPINNABLE = {
    "censored": (
        lambda t, rng: np.maximum(rng.normal(t, 1, 3), 0), [0, 0.5, 1.2],
        lambda t: np.hstack([norm.cdf(-t), norm.pdf([0.5, 1.2], t)]),
    ),
    "capped counts": (
        lambda t, rng: np.minimum(rng.poisson(np.exp(t), 2), 3), [3, 1],
        lambda t: np.hstack([poisson.sf(2, np.exp(t)), poisson.pmf(1, np.exp(t))]),
    ),
    "rounded": (
        lambda t, rng: np.round(rng.normal(t, 1, 2)), [1, 2],
        lambda t: norm.cdf([1.5, 2.5], t) - norm.cdf([0.5, 1.5], t)
    ),
    "folded": (lambda t, rng: np.abs(rng.normal(t, 1)), [0.7], lambda t: norm.pdf(0.7, t) + norm.pdf(-0.7, t)),
    "summed": (
        lambda t, rng: np.cumsum(rng.normal(t, 1, 5)), READINGS, lambda t: norm.pdf(np.diff(READINGS, prepend=0), t)
    ),
    "sometimes replaced": (
        lambda t, rng: np.where(rng.random() < 0.3, rng.normal(t, 3), rng.normal(t, 0.5)), [1],
        lambda t: 0.3 * norm.pdf(1, t, 3) + 0.7 * norm.pdf(1, t, 0.5),
    ),
    "counts beside a smooth summary": (
        lambda t, rng: [*rng.poisson(np.exp(t), 4), rng.normal(t, 1, 3).mean()], [*COUNTS, 0.8],
        lambda t: np.hstack([poisson.pmf(COUNTS, np.exp(t)), norm.pdf(0.8, t, 3**-0.5)]),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", UNPINNABLE)
@pytest.mark.long
def test_a_reading_that_is_changed_after_its_draw_still_gets_the_right_answer(name):
    simulate, observed, likelihood = UNPINNABLE[name]
    assert_right(
        exact(Model(simulate, {"theta": Normal()}, observed), particles=600), Normal(), likelihood, least_ess=30
    )


@pytest.mark.parametrize(
    ("simulate", "observed", "cause"),
    [
        (lambda t, rng: np.sort(rng.poisson(20 * t, 30)), np.arange(30), "None of"),
        (lambda t, rng: np.sort(rng.normal(t, [1, 2, 3])), [0.4, 1.3, 2.2], "sorted"),
        (lambda t, rng: np.abs(rng.normal(t, 1, 5)), READINGS, "folded"),
        (lambda t, rng: rng.poisson(t, 2), [1.5, -2], "None of"),
        (lambda t, rng: t + rng.spawn(1)[0].normal(), [1], "finds none"),
    ],
)
def test_what_cannot_be_matched_is_refused_with_a_cure(simulate, observed, cause):
    with pytest.raises(InputError, match=f"{cause}.*--method"):
        exact(Model(simulate, {"theta": Gamma(2)}, observed), budget=3000)


@pytest.mark.parametrize("u_dim", [None, 2000])
@pytest.mark.long
def test_thousands_of_readings_under_vague_priors(u_dim):
    def simulate(theta, noise):
        return theta[0] + theta[1] * (special.ndtri(noise) if u_dim else noise.standard_normal(2000))

    data = np.random.default_rng(0).normal(50, 3, 2000)
    posterior = exact(
        Model(simulate, {"mean": Normal(0, 1e4), "sd": stats.halfcauchy(scale=100)}, data, u_dim), particles=300
    )
    squares = 2000 * data.var()
    mean, sd = stats.t(1998, data.mean(), (squares / 2000 / 1998) ** 0.5), lambda s: stats.chi2.sf(squares / s**2, 1998)
    assert_agrees(posterior, Reference([mean.cdf, sd]), least_ess=200)
    assert posterior.simulations < 10_000 and not posterior.warnings


def test_a_small_budget_gets_a_small_pilot():
    posterior = exact(Model(PINNED["counts"][0], {"theta": Gamma(2)}, COUNTS), budget=600)
    assert_agrees(posterior, Reference([stats.gamma(12, scale=1 / 5).cdf]), least_ess=150)


def test_paired_roots_are_found_one_at_a_time_under_a_budget():
    def simulate(theta, rng):
        angle, radius = rng.uniform(-1, 1), rng.normal(1, 0.1)
        return [
            np.where(theta[0] > 0, theta[0], -2 * theta[0]) + radius * np.cos(angle),
            theta[1] + radius * np.sin(angle),
        ]

    posterior = exact(
        Model(simulate, {"a": Uniform(-9, 9), "b": Uniform(-9, 9)}, [4, 0]), budget=10_000, particles=5000
    )
    assert posterior.ess > 700 and len(posterior.theta) == posterior.index.max() + 1
    assert posterior.weights[posterior.theta[:, 0] > 0].sum() == pytest.approx(
        2 / 3, abs=4 * np.sqrt(2 / 9 / posterior.ess)
    )
    assert_evidence(posterior, np.log(1.5 / 18**2))


ON_RANKS = """
import sys
from omc_mpi.cli.main import main

for model, budget in zip(sys.argv[1::2], sys.argv[2::2]):
    assert main(["run", "--model", model, "--method=exact", "--particles=300", "--budget", budget]) == 0
"""


@pytest.mark.long
def test_three_ranks_give_the_same_bits_for_noise_that_is_solved_or_pinned(tmp_path):
    influenza = ROOT / "examples" / "influenza.py"
    result = python("-c", ON_RANKS, "linked-normal", 30_000, influenza, 3000, cwd=tmp_path, ranks=3)
    assert result.returncode == 0, result.stderr
    assert_same(exact("linked-normal", particles=300, budget=30_000), omc_mpi.load(tmp_path / "linked-normal.nc"))
    assert_same(posterior := exact(influenza, particles=300, budget=3000), omc_mpi.load(tmp_path / "influenza.nc"))
    means = np.array([1.734, 0.542, 0.137])  # By the exact likelihood.
    assert posterior.ess > 200 and (np.abs(posterior.mean() - means) < 0.005 + 4 * posterior.std() / 200**0.5).all()
