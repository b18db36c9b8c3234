"""Simulators that take their noise from somewhere else than their second argument."""

# ruff: noqa: NPY002
import copy

import numba
import numpy as np
import pytest
from scipy import stats

from omc_mpi import ExternalSimulator, InputError, Model, load
from omc_mpi.priors import Normal
from omc_mpi.results.agreement import Reference
from omc_mpi.simulation.checks.preflight import preflight
from tests.toys import Counted, assert_agrees, run


def model_of(simulate, u_dim=None):
    return Model(simulate, {"a": Normal(0, 10)}, [1.0], u_dim)


def seeds_the_global(theta, noise):
    np.random.seed(42)
    return theta + np.random.normal()


def replaces_its_argument(theta, noise):
    noise = np.random.default_rng(42)
    return theta + noise.normal()


@pytest.mark.parametrize("u_dim", [None, 1])
@pytest.mark.parametrize("simulate", [seeds_the_global, replaces_its_argument, ExternalSimulator(["echo", "{a}"])])
def test_a_constant_seed_is_noticed(simulate, u_dim):
    assert preflight(model_of(simulate, u_dim), seed=0).noiseless


@pytest.mark.parametrize("method", ["omc", "robust"])
def test_a_run_warns_of_it_in_its_file_and_counts_the_test(method, tmp_path):
    simulate = Counted(seeds_the_global)
    run(model_of(simulate), 20, method=method, output=tmp_path / "run.nc")
    posterior = load(tmp_path / "run.nc")
    assert "do not depend on the simulator's second argument" in " ".join(posterior.warnings)
    assert posterior.simulations == simulate.calls


def test_noise_from_a_copy_of_the_generator_is_no_constant_seed():
    assert not preflight(model_of(lambda theta, rng: theta + copy.deepcopy(rng).normal()), seed=0).noiseless


def test_the_cures_for_numbas_generator_work():
    @numba.njit
    def step(a, seed):
        if seed >= 0:
            np.random.seed(seed)
        return a + np.random.normal(0.0, 1.0)

    def seeded_outside(theta, rng):
        np.random.seed(rng.integers(2**32))
        return step(theta[0], -1)

    with pytest.raises(InputError, match=r"numba.*Pass rng into the compiled.*begin it with np.random.seed"):
        run(model_of(seeded_outside))
    given_rng = numba.njit(lambda theta, rng: theta[0] + rng.normal())
    for simulate in (given_rng, lambda theta, rng: step(theta[0], rng.integers(2**32))):
        assert_agrees(run(model_of(simulate), 200), Reference([stats.norm(0.99, 0.995).cdf]))
