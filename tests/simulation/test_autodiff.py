"""`jacobian="jax"`."""

import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammainc, ndtri
from scipy import special

import omc_mpi
from benchmarks.optimizers import network_answer, with_differences
from benchmarks.support.answers import AIR_CONDITIONING, exact_answer
from benchmarks.support.launching import omc
from examples import air_conditioning, gene_network
from omc_mpi.cli.main import main
from omc_mpi.priors import Gamma, LogNormal
from omc_mpi.simulation.calling.autodiff import jax_functions
from omc_mpi.simulation.calling.function import JACOBIAN, NOISE_JACOBIAN, SIMULATE
from tests.toys import assert_agrees

THETA = np.linspace(0.2, 3, 300)[:, None]
U = np.random.default_rng(0).random((300, 10))
Z = special.ndtri(U)


def jax_model(simulate, observed=(10.0,), u_dim=10, **keywords):
    return omc_mpi.Model(simulate, {"theta": Gamma(1)}, observed, u_dim, jacobian="jax", **keywords)


def exponential(theta, u):
    return [jnp.mean(-jnp.log1p(-u)) / theta[0]]


def linked_normal(theta, u):
    draws = theta * (1 + ndtri(u))
    return jnp.stack([draws.mean(axis=1), draws.var(axis=1)], axis=1)


@pytest.mark.parametrize(
    ("model", "closed_form"),
    [
        (jax_model(lambda theta, u: theta + ndtri(u).mean()), np.ones_like(THETA)),
        (jax_model(exponential), np.log1p(-U).mean(axis=1, keepdims=True) / THETA**2),
        (
            jax_model(linked_normal, [2.7, 12.8], vectorized=True),
            np.stack([1 + Z.mean(axis=1), 2 * THETA[:, 0] * Z.var(axis=1)], axis=1),
        ),
    ],
    ids=["normal-mean", "exponential", "linked-normal"],
)
def test_jacobians_match_the_papers_closed_forms(model, closed_form):
    np.testing.assert_allclose(jax_functions(model)[JACOBIAN].evaluate(THETA, U)[:, :, 0], closed_form, rtol=1e-10)


def test_noise_jacobian():
    jacobian = jax_functions(jax_model(exponential))[NOISE_JACOBIAN].evaluate(THETA, U)
    np.testing.assert_allclose(jacobian[:, 0], 1 / (10 * (1 - U) * THETA), rtol=1e-10)


def test_a_simulator_with_only_one_mode_of_differentiation():
    def doubling(theta, u):
        return jax.lax.while_loop(lambda x: x < 100, lambda x: 2 * x, theta[0] * u.sum())

    functions = jax_functions(jax_model(doubling))
    values = functions[SIMULATE].evaluate(THETA, U)
    np.testing.assert_allclose(functions[NOISE_JACOBIAN].evaluate(THETA, U)[:, 0, 0], values[:, 0] / U.sum(axis=1))


def test_any_batch_gives_the_same_bits_from_one_compilation():
    model, compilations = gene_network.model(genes=10), []

    def listen(event, seconds, **details):
        compilations.extend([event] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    for name in (SIMULATE, JACOBIAN):
        whole = jax_functions(model)[name].evaluate(1 + U, U)
        for rows in (slice(7, 8), slice(3, 20), slice(1, None)):
            np.testing.assert_array_equal(jax_functions(model)[name].evaluate(1 + U[rows], U[rows]), whole[rows])
    jax.monitoring.unregister_event_duration_listener(listen)
    assert len(compilations) == 2


def test_the_counts_are_the_evaluations_that_ran():
    evaluations = []

    def simulate(theta, u):
        jax.debug.callback(lambda: evaluations.append(1))
        return exponential(theta, u)

    posterior = omc_mpi.sample(jax_model(simulate), particles=20, epsilon=0.01, quiet=True)
    assert posterior.derivatives >= 20
    assert posterior.simulations + posterior.derivatives == len(evaluations)


def gamma_quantile(shape, u):
    """Bisection on a log scale, then a Newton step that carries the derivatives."""

    def halve(step, log_x):
        return log_x - 32 * 0.5**step * jnp.sign(gammainc(jax.lax.stop_gradient(shape), jnp.exp(log_x)) - u)

    x = jax.lax.stop_gradient(jnp.exp(jax.lax.fori_loop(0, 22, halve, jnp.full_like(u, -56.0))))
    return x - (gammainc(shape, x) - u) / jax.lax.stop_gradient(jax.scipy.stats.gamma.pdf(x, shape))


def test_posteriors_are_right():
    def failures(theta, u):
        hours = theta[1] * gamma_quantile(theta[0], u)
        return [jnp.log(hours.mean()), jnp.log(hours).mean()]

    priors = {"shape": LogNormal(1, 1), "scale": LogNormal(100, 1)}
    air = omc_mpi.Model(failures, priors, air_conditioning.model.observed, 12, jacobian="jax")
    for model, answer in ((jax_model(exponential, u_dim=2), "exponential"), (air, AIR_CONDITIONING)):
        posterior = omc_mpi.sample(model, particles=128, starts=1, epsilon=0.01, quiet=True)
        assert_agrees(posterior, exact_answer(answer), least_ess=60)


def test_exact_takes_its_derivatives_from_jax():
    model = jax_model(exponential, u_dim=2)
    posterior = omc_mpi.sample(model, method="exact", particles=300, quiet=True)
    assert posterior.derivatives > 0
    assert_agrees(posterior, exact_answer("exponential"), least_ess=200)


@pytest.mark.long
def test_the_gene_network_needs_a_fraction_of_the_evaluations_of_differences():
    model = gene_network.model(genes=20)
    exact, differenced = (omc_mpi.sample(each, particles=128, quiet=True) for each in (model, with_differences(model)))
    assert_agrees(exact, network_answer(model, 1000), least_ess=70)
    assert 4 * (exact.simulations + exact.derivatives) < differenced.simulations


BLANK = jnp.zeros(1, "float32")


def test_an_array_made_before_double_precision_was_set_does_not_round():
    model = jax_model(lambda theta, u: BLANK.at[0].set(theta[0] / 3))
    np.testing.assert_allclose(jax_functions(model)[SIMULATE].evaluate(THETA, U), THETA / 3, rtol=1e-15)
    assert BLANK.dtype == "float32"


MODEL_FILE = """
import pathlib
import jax.numpy as jnp
import omc_mpi

THIRD = jnp.ones(1) / 3
assert THIRD.dtype == "float64"
model = omc_mpi.Model(
    lambda theta, u: THIRD * jnp.exp(theta) + u, {"x": omc_mpi.priors.Normal()}, [2.0], 1, jacobian="jax"
)
"""
COUNT_THREADS = """
names = [task.read_text() for task in pathlib.Path("/proc/self/task").glob("*/comm")]
assert sum("XLAEigen" in name for name in names) <= 1
"""


@pytest.mark.long
def test_a_model_file_gets_double_precision_one_thread_and_the_same_bits_on_two_ranks(tmp_path):
    (tmp_path / "alone.py").write_text(MODEL_FILE)
    (tmp_path / "shared.py").write_text(MODEL_FILE + COUNT_THREADS)
    env = {name: value for name, value in os.environ.items() if name != "PJRT_NPROC"}
    run = omc("run", "--model", "shared.py", "--particles", 301, cwd=tmp_path, ranks=2, env=env)
    assert run.returncode == 0, run.stderr
    shared = omc_mpi.load(tmp_path / "shared.nc")
    alone = omc_mpi.sample(tmp_path / "alone.py", particles=301, quiet=True)
    np.testing.assert_array_equal(shared.theta, alone.theta)
    np.testing.assert_array_equal(shared.weights, alone.weights)
    assert shared.derivatives == alone.derivatives > 0


def test_an_untraceable_file_is_refused_with_its_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plain.py").write_text(MODEL_FILE.replace("jnp.exp", "__import__('numpy').exp"))
    assert main(["run", "--model", "plain.py"]) == 2
    said = capsys.readouterr().err
    assert said.count("(plain.py, line 9)") == 1 and "Use jax.numpy" in said and "Traceback" not in said


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jax_model(lambda theta, u: theta if theta[0] > 0 else -theta), "TracerBoolConversionError"),
        (jax_model(lambda theta, u: u), r"shape \(10,\).*shape \(1,\)"),
        (jax_model(lambda theta, u: None), "returned None"),
    ],
    ids=["branch", "shape", "none"],
)
def test_unusable_simulators_are_refused(model, message):
    with pytest.raises(omc_mpi.InputError, match=message):
        omc_mpi.sample(model)


def test_a_generator_is_refused():
    with pytest.raises(omc_mpi.InputError, match="u_dim"):
        omc_mpi.sample(jax_model(lambda theta, rng: theta, u_dim=None))


def test_a_missing_jax_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(omc_mpi.InputError, match=r"pip install .*\[jax\]"):
        omc_mpi.sample(jax_model(exponential))
