"""Simulators written in Python, well and badly."""

import copy
import pickle
import random
import sys
import threading

import numpy as np
import pytest
from scipy import special, stats

from benchmarks.support.launching import omc
from omc_mpi import InputError, Model, load
from omc_mpi.priors import Gamma, Uniform
from omc_mpi.results.agreement import Reference
from omc_mpi.simulation.calling.generator import with_generator
from omc_mpi.simulation.checks.preflight import preflight
from tests.toys import RATE_POSTERIOR, Counted, assert_agrees, mean_wait, rate_model, run

GENERATOR_USES = {
    "normal": lambda rng: rng.normal(size=3),
    "half a word left over": lambda rng: rng.integers(2**31, size=3, dtype=np.uint32),
    "single precision": lambda rng: rng.random(3, np.float32),
    "spawn": lambda rng: [child.random() for child in rng.spawn(2) + rng.spawn(1)],
    "grandchildren": lambda rng: rng.spawn(1)[0].spawn(2)[1].random(3),
    "seed sequence": lambda rng: rng.bit_generator.seed_seq.generate_state(3),
    "entropy": lambda rng: [rng.bit_generator.seed_seq.entropy],
    "jumped": lambda rng: np.random.Generator(rng.bit_generator.jumped()).random(3),
    "copied": lambda rng: copy.deepcopy(rng).spawn(1)[0].random(3),
    "pickled": lambda rng: pickle.loads(pickle.dumps(rng)).random(3),
    "legacy": lambda rng: np.random.RandomState(rng.bit_generator).randn(3),
    "scipy": lambda rng: stats.t(3).rvs(3, random_state=rng),
    "qmc": lambda rng: stats.qmc.Sobol(3, rng=rng).random(1)[0],
}


@pytest.mark.parametrize("use", GENERATOR_USES)
def test_the_generator_follows_from_the_particle_alone(use):
    def function():
        return with_generator(lambda theta, rng: list(GENERATOR_USES[use](rng)))

    call, mine, other = function(), np.array([0.3]), np.array([0.6])
    first, between, again = call(None, mine), call(None, other), call(None, mine)
    assert first == again == function()(None, mine)
    assert first != between


def test_a_closure_that_spawns_generators_gives_the_right_posterior():
    lock = threading.Lock()  # Cannot be pickled.

    def simulate(theta, rng):
        with lock:
            return sum(child.exponential(1 / theta[0]) for child in rng.spawn(2)) / 2

    assert_agrees(run(rate_model(simulate, u_dim=None)), RATE_POSTERIOR)


def test_ranks_load_a_closure_that_imports_its_neighbour(tmp_path):
    folder = tmp_path / "my project"
    folder.mkdir()
    (folder / "source_physics.py").write_text("def wait(rate, rng):\n    return rng.exponential(1 / rate, 2).mean()\n")
    (folder / "source.py").write_text(
        "import omc_mpi, source_physics\n"
        "def build():\n"
        "    unpicklable = (n for n in ())\n"
        "    simulate = lambda theta, rng: unpicklable and source_physics.wait(theta[0], rng)\n"
        "    return omc_mpi.Model(simulate, {'rate': omc_mpi.priors.Gamma(1)}, [10.0])\n"
    )
    options = "--model", "my project/source.py:build", "--particles", 400, "--epsilon", 0.01, "--output", "out.nc"
    finished = omc("run", *options, cwd=tmp_path, ranks=2)
    assert finished.returncode == 0, finished.stderr
    assert_agrees(load(tmp_path / "out.nc"), RATE_POSTERIOR)


def _raise():
    raise OverflowError("too hot")


@pytest.mark.parametrize(
    ("fail", "error"),
    [
        (_raise, "OverflowError: too hot"),
        (lambda: np.nan, "NaN or infinity"),
        (lambda: -np.inf, "NaN or infinity"),
        (lambda: np.sqrt(-1 + 0j), "NaN or infinity"),
        (lambda: np.ma.masked, "NaN or infinity"),
        (lambda: sys.exit(3), "sys.exit(3)"),
        (lambda: [], "shape (0,)"),
    ],
)
def test_failures_in_part_of_the_prior_are_misses_and_are_reported(fail, error):
    model = Model(lambda theta, u: fail() if theta[0] > 2 else theta + special.ndtri(u), {"a": Uniform(-4, 8)}, [1], 1)
    posterior = run(model)
    assert_agrees(posterior, Reference([stats.truncnorm(-5, 1, loc=1).cdf]))
    (report,) = (warning for warning in posterior.warnings if error in warning)
    assert posterior.failures > 0
    assert str(posterior.failures) in report and "θ = [" in report and "u-index" in report


def test_a_simulator_that_always_fails_is_refused_with_its_own_traceback():
    def broken_physics(theta, u):
        return {}["viscosity"]

    with pytest.raises(InputError, match="failed at all") as refusal:
        run(rate_model(broken_physics))
    message = str(refusal.value)
    assert "in broken_physics" in message and "KeyError: 'viscosity'" in message
    assert "evaluator.py" not in message


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        ([1.0, 2.0, 3.0], r"shape \(3,\).*shape \(1,\)"),
        (None, r"returned None.*shape \(1,\)"),
        ({"mean": 1.0, "sd": 2.0}, "'mean', 'sd', but observed has none.*Give observed as a dict"),
        ([1.0, [2.0, 3.0]], "must return numbers"),
        ("done", "returned 'done'"),
    ],
)
def test_the_wrong_shape_is_refused_in_a_few_calls(returned, words):
    simulate = Counted(lambda theta, u: returned)
    with pytest.raises(InputError, match=words):
        run(rate_model(simulate))
    assert simulate.calls <= 4


@pytest.mark.parametrize(
    ("simulate", "words"),
    [
        (lambda theta, u: np.mean(u / theta), "works for one row but not for 2"),
        (lambda theta, u: u.mean() / theta, "Rows must not affect each other"),
    ],
)
def test_a_simulator_that_is_not_really_vectorized_is_refused(simulate, words):
    with pytest.raises(InputError, match=words):
        run(rate_model(simulate, vectorized=True))


def test_a_batch_may_round_unlike_a_single_row():
    model = rate_model(lambda theta, u: u[:, :1] / theta * (1 + 1e-7 * (len(u) > 1)), vectorized=True)
    assert preflight(model, seed=0).statistics.shape == (2, 1)


OWN_GENERATOR = np.random.default_rng(1)
UNREPEATABLE = {
    "global": lambda theta, rng: theta + np.random.normal(),  # noqa: NPY002
    "global, almost always 0": lambda theta, rng: np.random.poisson(1e-6 * theta),  # noqa: NPY002
    "global, in a rare branch": lambda theta, rng: theta + rng.normal() + (np.random.rand() < 1e-6),  # noqa: NPY002
    "scipy's default": lambda theta, rng: stats.bernoulli(1e-6).rvs(),
    "standard library": lambda theta, rng: float(random.random() < 1e-6),
    "own generator": lambda theta, rng: theta + OWN_GENERATOR.normal(),
    "own generator, discrete": lambda theta, rng: OWN_GENERATOR.integers(4),
    "own generator, large offset": lambda theta, rng: 1e12 + theta + OWN_GENERATOR.normal(),
}


@pytest.mark.parametrize("kind", UNREPEATABLE)
def test_other_sources_of_chance_are_caught_with_the_cure(kind):
    for seed in range(10):
        with pytest.raises(InputError, match=r"not repeatable.*second argument"):
            preflight(Model(UNREPEATABLE[kind], {"a": Gamma(2)}, [1.0]), seed)


def test_seeding_the_global_generator_at_each_call_is_allowed():
    def simulate(theta, rng):
        np.random.seed(rng.integers(2**32))  # noqa: NPY002
        return np.random.exponential(1 / theta[0], 2).mean()  # noqa: NPY002

    assert_agrees(run(rate_model(simulate, u_dim=None)), RATE_POSTERIOR)


@pytest.mark.parametrize("vectorized", [False, True])
def test_changing_the_arguments_or_reusing_the_result_has_no_effect(vectorized):
    buffer = np.zeros(100_000)

    def tidy(theta, u):
        return -np.log1p(-u).mean(axis=-1, keepdims=True) / theta

    def untidy(theta, u):
        statistics = buffer[: theta.size].reshape(theta.shape)
        statistics[:] = tidy(theta, u)
        theta[:], u[:] = -1.0, 7.0
        return statistics

    expected, posterior = (run(rate_model(simulate, vectorized=vectorized), 300) for simulate in (tidy, untidy))
    assert np.array_equal(posterior.theta, expected.theta) and np.array_equal(posterior.weights, expected.weights)


def test_the_checks_are_few_and_counted():
    simulate = Counted(mean_wait)
    assert preflight(rate_model(simulate), seed=0).simulations == simulate.calls == 7
    simulate.calls = 0
    assert run(rate_model(simulate), 50).simulations == simulate.calls
    with pytest.raises(InputError, match="--budget does not even cover"):
        preflight(rate_model(), seed=0, budget=6)
