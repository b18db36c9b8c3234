"""Models that start workers or change folder, and systems without POSIX."""

import os
from pathlib import Path

import pytest

import omc_mpi
from omc_mpi.cli.main import main
from omc_mpi.priors import Normal, Uniform
from tests.runtime.harness import run, sample

WITH_WORKERS = """
import functools, multiprocessing, os
import omc_mpi

GAIN = float(open("gain.txt").read())
os.chdir("solver")

def replicate(mean, noise):
    return GAIN * mean + noise

@functools.cache
def pool():
    return multiprocessing.get_context("spawn").Pool(1)

def by_spawn(theta, rng):
    return pool().starmap(replicate, [(theta[0], rng.normal())])

def by_joblib(theta, rng):
    import joblib
    return joblib.Parallel(2)([joblib.delayed(replicate)(theta[0], rng.normal())])

def build(simulate):
    return omc_mpi.Model(simulate, {"x": omc_mpi.priors.Normal()}, [1.0])

spawning, with_joblib = build(by_spawn), build(by_joblib)
"""
SMALL = {"particles": 5, "epsilon": 0.01, "starts": 1, "sequence": "random"}
WITHOUT_POSIX = """
import os, signal, sys
import numpy, scipy.special, netCDF4, threadpoolctl  # They have their own ways on Windows.
import subprocess, multiprocessing.spawn

sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios", "pwd", "grp"]))
for name in ("SIGUSR1", "SIGHUP", "SIGKILL", "pthread_sigmask", "pthread_kill"):
    delattr(signal, name)
for name in ("fork", "register_at_fork", "sysconf", "waitid", "killpg"):
    delattr(os, name)

import omc_mpi
from omc_mpi.cli.main import main

omc_mpi.load("out.nc").save("copy.nc")
assert main(["summary", "out.nc"]) == 0
assert omc_mpi.sample("exponential", particles=50, sequence="random").complete
assert main(["run"]) == 2
"""


@pytest.fixture
def without_workers():
    Path("gain.txt").write_text("2")
    Path("solver").mkdir()
    model = omc_mpi.Model(lambda theta, rng: [2 * theta[0] + rng.normal()], {"x": Normal()}, [1.0])
    return omc_mpi.sample(model, **SMALL).theta.tolist()


@pytest.mark.parametrize("model", ["pooled.py:spawning", "random.py:with_joblib"])
def test_a_model_file_with_workers(without_workers, model):
    Path("models").mkdir()
    Path("models", model.partition(":")[0]).write_text(WITH_WORKERS)
    run(model=f"models/{model}", program=[Path(omc_mpi.__file__).parents[1] / "run_omc.py"], **SMALL)
    assert omc_mpi.load("out.nc").theta.tolist() == without_workers


def test_a_script_without_a_guard_with_spawned_workers(without_workers):
    Path("script.py").write_text(f"{WITH_WORKERS}omc_mpi.sample(spawning, **{SMALL}, output='out.nc')")
    run(program=["script.py"])
    assert omc_mpi.load("solver/out.nc").theta.tolist() == without_workers


def test_relative_paths_are_the_callers_when_the_model_changes_folder(without_workers, tmp_path):
    simulate = "lambda theta, rng: [theta[0] + rng.normal() + len(os.listdir())]"
    Path("moving.py").write_text(f"{WITH_WORKERS}model = build({simulate})")
    Path("observed.txt").write_text("0.5")
    omc_mpi.sample("moving.py", observed="observed.txt", output="out.nc", **SMALL)
    assert Path.cwd() == tmp_path and omc_mpi.load("out.nc").observed == [0.5] and not os.listdir("solver")
    assert main(["check", "--model", "moving.py", "--observed", "observed.txt", "--budget", "500"]) == 0


def test_reading_results_needs_nothing_of_posix():
    sample(particles=20)
    Path("script.py").write_text(WITHOUT_POSIX)
    assert "use WSL" in run(program=["script.py"])


@pytest.mark.parametrize("method", ["smc", "rejection"])
@pytest.mark.parametrize(("noise", "warned"), [(500, True), (0.02, False)])
def test_a_sampler_that_spends_its_budget_still_judges_its_tolerance(method, noise, warned):
    priors = {"share": Uniform(0, 1), "size": Uniform(0, 40 * noise)}
    model = omc_mpi.Model(
        lambda theta, u: theta + (u - 0.5) * [0.02, noise], priors, [0.3, 16 * noise], 2, vectorized=True, scale=1
    )
    posterior = omc_mpi.sample(model, method=method, particles=100, budget=3000, sequence="random")
    assert 2900 < posterior.simulations <= 3000
    assert any("times that of another" in warning for warning in posterior.warnings) == warned
    assert not any("may not fit" in warning for warning in posterior.warnings)
