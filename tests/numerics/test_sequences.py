import numpy as np
import pytest
import sobol_seq
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.stats import qmc

import omc_mpi
from benchmarks.support.answers import exact_answer
from omc_mpi.numerics.sequences import make_points
from omc_mpi.numerics.streams import Stream
from omc_mpi.settings import SEQUENCES
from tests.toys import assert_agrees

HALF_CELL = 2.0**-31


@pytest.mark.parametrize(("dim", "seed"), [(1, 0), (7, 3), (100, 2**40)])
def test_sobol_points_are_scipys(dim, seed):
    expected = qmc.Sobol(dim, rng=seed).random(2048)
    assert np.array_equal(make_points("sobol", dim, seed, 2048).at(np.arange(2048)), expected + HALF_CELL)


@pytest.mark.parametrize("dim", [3, 40])
def test_sobol_seq_points_are_the_packages_shifted_by_the_seed(dim):
    plain = sobol_seq.i4_sobol_generate(dim, 300)
    shifts = [(make_points("sobol-seq", dim, seed, 300).at(np.arange(300)) - plain) % 1 for seed in (0, 1)]
    assert all((shift == shift[0]).all() for shift in shifts)
    assert (shifts[0] != shifts[1]).all()


def test_sobol_seq_refuses_more_than_40_dimensions():
    with pytest.raises(omc_mpi.InputError, match="at most 40 dimensions.*100.*--sequence sobol"):
        omc_mpi.sample("lotka-volterra", sequence="sobol-seq")


@given(st.sampled_from(SEQUENCES), st.lists(st.integers(0, 4999), min_size=1), st.integers(0, 2**63 - 1))
def test_a_point_follows_from_its_index_alone(sequence, index, seed):
    chosen = make_points(sequence, 3, seed, 70_000).at(np.array(index))
    assert np.array_equal(chosen, make_points(sequence, 3, seed, 5000).at(np.arange(5000))[index])
    assert ((chosen > 0) & (chosen < 1)).all()


@pytest.mark.parametrize("sequence", ["sobol-seq", "random"])
def test_each_sequence_gives_the_right_posterior(sequence):
    assert_agrees(
        omc_mpi.sample("exponential", sequence=sequence, quiet=True), exact_answer("exponential"), least_ess=2000
    )


def test_streams_are_uniform_and_uncorrelated():
    index = np.arange(20_000)
    addresses = [(0, "a", index, 0), (0, "a", index, 1), (0, "b", index, 0), (1, "a", index, 0), (0, "a", index + 1, 0)]
    columns = np.hstack([Stream(seed, name).uniform(rows, 2, draw) for seed, name, rows, draw in addresses])
    assert stats.kstest(columns[:, :8].ravel(), "uniform").pvalue > 1e-3
    assert np.abs(np.corrcoef(columns.T) - np.eye(10)).max() < 4.5 / np.sqrt(len(index))
