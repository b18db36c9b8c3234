"""`resample(distinct=True)`: draws that never repeat, and are still of the posterior."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from omc_mpi.cli.main import main
from omc_mpi.priors import Normal

SIZE, DRAWS = 1500, 6000


@pytest.fixture(scope="module")
def template():
    model = omc_mpi.Model(lambda t, u: t + special.ndtri(u), {"a": Normal(), "b": Normal()}, [0, 1], 2, vectorized=True)
    return omc_mpi.sample(model, particles=SIZE, quiet=True)


def with_points(template, theta, weights=None):
    weights = np.ones(SIZE) if weights is None else weights
    return replace(template, theta=theta, weights=weights / weights.sum(), index=np.arange(SIZE))


def assert_follows(values, law, ess=SIZE):
    assert stats.kstest(values, law.cdf).statistic < 2.2 * np.sqrt(1 / ess + 1 / len(values))


def test_a_thin_ring_stays_thin(template):
    rng = np.random.default_rng(0)
    angle, radius = rng.uniform(-np.pi, np.pi, SIZE), rng.normal(1, 0.03, SIZE)
    draws = with_points(template, (radius * [np.cos(angle), np.sin(angle)]).T).resample(DRAWS, distinct=True)
    assert len(np.unique(draws[:, 0])) > 0.999 * DRAWS
    assert_follows(np.hypot(*draws.T), stats.norm(1, 0.03))
    assert_follows(np.arctan2(*draws.T), stats.uniform(-np.pi, 2 * np.pi))


def test_weights_bounds_and_units_are_kept(template):
    theta = np.random.default_rng(1).random((SIZE, 2)) * [1e-9, 1e9]
    draws = with_points(template, theta, theta[:, 0]).resample(DRAWS, distinct=True) / [1e-9, 1e9]
    assert ((draws > 0) & (draws < 1)).all()
    assert_follows(draws[:, 0], stats.beta(2, 1), 0.75 * SIZE)
    assert_follows(draws[:, 1], stats.uniform(), 0.75 * SIZE)


def test_a_discrete_parameter_stays_whole_and_tied_to_the_others(template):
    rng = np.random.default_rng(2)
    switch = 5.0 * (rng.random(SIZE) < 0.3)
    draws = with_points(template, np.column_stack([switch, rng.normal(switch)])).resample(DRAWS, distinct=True)
    assert set(draws[:, 0]) == {0, 5} and len(np.unique(draws[:, 1])) > 0.999 * DRAWS
    assert_follows(draws[:, 1] - draws[:, 0], stats.norm())


@pytest.mark.parametrize("heavy, moved", [(1, range(1)), (30, range(1, 3))])
def test_where_particles_suffice_only_their_repeats_are_moved(template, heavy, moved):
    theta, weights = np.random.default_rng(3).normal(size=(SIZE, 2)), np.r_[heavy, np.ones(SIZE - 1)]
    draws = with_points(template, theta, weights).resample(150, distinct=True)
    assert len(np.unique(draws[:, 0])) == 150
    assert np.count_nonzero(~np.isin(draws[:, 0], theta[:, 0])) in moved


def test_too_few_particles_are_refused(template):
    with pytest.raises(omc_mpi.InputError, match="too low to fit.*--particles"):
        replace(template, ess=10).resample(100, distinct=True)


def test_export_gives_the_same_draws(template, tmp_path):
    template.save(run := tmp_path / "run.nc")
    assert main(["export", str(run), "--draws", "3000", "--distinct", "--output", str(csv := tmp_path / "a.csv")]) == 0
    assert np.array_equal(np.loadtxt(csv, delimiter=",", skiprows=1), template.resample(3000, distinct=True))
    assert main(["export", str(run), "--distinct"]) == 2
