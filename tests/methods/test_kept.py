"""The values that `keep` names are conditioned on the data, or the run says that they cannot be."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from omc_mpi import Model
from omc_mpi.methods.exact.pinning.target import PinnedTarget
from omc_mpi.priors import Normal

READINGS = np.random.default_rng(0).normal(np.linspace(-2, 2, 12)[:, None], 0.5, (12, 3))


def run(model, **options):
    return omc_mpi.sample(model, **{"method": "exact", "particles": 400, "quiet": True} | options)


def assert_mean_is_zero(posterior, errors, least_ess=100):
    """Each error has a variance of at most 1."""
    assert posterior.ess > least_ess and not posterior.warnings
    assert np.abs(np.average(errors, axis=0, weights=posterior.weights)).max() < 4 / np.sqrt(posterior.ess)


def assert_standard_normal(posterior, scores):
    assert_mean_is_zero(posterior, scores)
    assert_mean_is_zero(posterior, (scores**2 - 1) / np.sqrt(2))


def site_scores(posterior, readings):
    """Given the level, a site is normal."""
    precision = 1 + readings.shape[1] / 0.5**2
    means = (posterior.theta + readings.sum(axis=1) / 0.5**2) / precision
    return (posterior.extras["site"] - means) * np.sqrt(precision)


def sites(count, **keywords):
    def simulate(theta, rng):
        site = rng.normal(theta[0], 1, count)
        return {"site": site, "y": site[:, None] + 0.5 * rng.standard_normal((count, 3))}

    return Model(simulate, {"level": Normal()}, **{"observed": READINGS[:count], "keep": ["site"]} | keywords)


def test_a_few_effects_that_are_proposed_with_theta():
    posterior = run(sites(2))
    assert_standard_normal(posterior, site_scores(posterior, READINGS[:2]))


def use_replicates(count, monkeypatch):
    estimate = PinnedTarget.estimate

    def with_replicates(target, *arguments):
        return estimate(replace(target, grouping=replace(target.grouping, replicates=count)), *arguments)

    monkeypatch.setattr(PinnedTarget, "estimate", with_replicates)


@pytest.mark.long
def test_effects_that_are_integrated_group_by_group(monkeypatch):
    use_replicates(1, monkeypatch)
    posterior = run(sites(12))
    assert_standard_normal(posterior, site_scores(posterior, READINGS))


@pytest.mark.long
def test_each_group_takes_a_replicate_by_its_weight(monkeypatch):
    """These posteriors are skewed, so the draws of one replicate would be visibly off."""

    def simulate(theta, rng):
        rate = rng.gamma(0.5, 8 * np.exp(theta[0]), 12)
        return {"counts": rng.poisson(rate[:, None], (12, 2)), "rate": rate}

    use_replicates(4, monkeypatch)
    counts = np.resize([[0, 0], [0, 1], [0, 0], [9, 12]], (12, 2))
    posterior = run(Model(simulate, {"level": Normal(0, 0.3)}, counts, keep=["rate"]))
    law = stats.gamma(0.5 + counts.sum(axis=1), scale=1 / (2 + np.exp(-posterior.theta) / 8))
    scores = special.ndtri(np.where(posterior.weights[:, None] > 0, law.cdf(posterior.extras["rate"]), 0.5))
    assert_standard_normal(posterior, scores)
    assert_mean_is_zero(posterior, scores.sum(axis=1) / np.sqrt(12))


def test_keeping_changes_neither_theta_nor_the_cost():
    keeping = run(sites(2), particles=100)
    plain = run(sites(2, observed={"y": READINGS[:2]}, keep=[]), particles=100)
    assert keeping.simulations == plain.simulations and not plain.extras
    np.testing.assert_equal([keeping.theta, keeping.weights], [plain.theta, plain.weights])


def test_a_count_that_a_parameter_replaced_is_free():
    def simulate(theta, rng):
        count = rng.poisson(1, 2)
        return {"read": [0 if theta[0] > 0 else count[0], count[1]], "count": count}

    posterior = run(Model(simulate, {"damage": Normal()}, [0, 2], keep=["count"]))
    expected = np.where(posterior.theta > 0, [1, 2], [0, 2])
    assert_mean_is_zero(posterior, posterior.extras["count"] - expected)


@pytest.mark.long
def test_a_count_that_a_switch_replaced_is_free():
    plates = 12

    def simulate(theta, rng):
        failed = rng.random(plates) < theta[0]
        count = rng.poisson(3, plates)
        return {"read": np.where(failed, 0, count), "count": count, "failed": failed}

    read = np.resize([0, 2, 5], plates)
    posterior = run(Model(simulate, {"p": stats.beta(2, 2)}, read, keep=["count", "failed"]), budget=24_000)
    p = posterior.theta
    chance = np.where(read == 0, p / (p + (1 - p) * np.exp(-3)), 0)
    assert_mean_is_zero(posterior, 2 * (posterior.extras["failed"] - chance))
    assert_mean_is_zero(posterior, (posterior.extras["count"] - read - 3 * chance) / 2)
    assert (posterior.extras["count"][posterior.weights > 0][:, read > 0] == read[read > 0]).all()


@pytest.mark.long
def test_a_censored_value_lies_beyond_its_limit():
    def simulate(theta, rng):
        true = rng.normal(theta[0], 1, 6)
        return {"read": np.minimum(true, 1), "true": true}

    read = np.array([0.2, -0.7, 0.9, 0.4, 1, 1])
    posterior = run(Model(simulate, {"level": Normal()}, read, keep="true"))
    weighted = posterior.weights[:, None] > 0
    beyond = stats.norm.sf(posterior.extras["true"][:, 4:] - posterior.theta) / stats.norm.sf(1 - posterior.theta)
    assert_standard_normal(posterior, special.ndtri(np.where(weighted, beyond, 0.5)))
    assert np.allclose(posterior.extras["true"][weighted[:, 0], :4], read[:4])


@pytest.mark.parametrize("kind", ["rows", "single", pytest.param("jax", marks=pytest.mark.long)])
def test_a_simulator_of_u(kind):
    ndtri = pytest.importorskip("jax.scipy.special").ndtri if kind == "jax" else special.ndtri

    def simulate(theta, u):
        site = theta + ndtri(u[..., :1])
        return {"y": site + 0.5 * ndtri(u[..., 1:]), "site": site}

    readings = READINGS[4:8].reshape(1, 12)
    keywords = {"vectorized": kind == "rows", "jacobian": "jax" if kind == "jax" else None}
    posterior = run(Model(simulate, {"level": Normal()}, readings[0], u_dim=13, keep=["site"], **keywords))
    assert_standard_normal(posterior, site_scores(posterior, readings))


@pytest.mark.parametrize(
    ("method", "named"), [("auto", "omc"), ("omc", "omc"), ("rejection", "rejection"), ("exact", "solving")]
)
def test_any_other_run_says_early_and_once_that_it_leaves_them_out(method, named, capsys):
    def simulate(theta, u):
        site = theta[0] + special.ndtri(u[0])
        return {"y": site + 0.5 * special.ndtri(u[1:]), "site": site}

    model = Model(simulate, {"level": Normal()}, READINGS[6], u_dim=4, summarize=np.mean, keep=["site"])
    options = {"epsilon": 0.3} if method == "rejection" else {}
    posterior = run(model, method=method, particles=50, quiet=False, **options)
    log = capsys.readouterr().err
    assert log.index(f"are left out by {named}, which cannot") < log.index("Round 1")
    assert not posterior.extras
    assert sum(f"`keep` names 'site', but {named} cannot" in warning for warning in posterior.warnings) == 1


def test_a_value_that_is_undefined_at_times_leaves_theta_alone():
    def simulate(theta, rng):
        return {"y": rng.normal(theta[0], 1, 2), "root": np.sqrt(theta[0])}

    posterior = run(Model(simulate, {"level": Normal()}, [0.5, -0.5], keep=["root"]))
    (warning,) = posterior.warnings
    assert "no finite value of 'root'" in warning and posterior.failures == 0
    assert abs(posterior.mean()[0]) < 4 * posterior.std()[0] / np.sqrt(posterior.ess)
