"""A series gives the same bits on any ranks, after a stop or a kill, and after a harmless edit."""

import signal
from pathlib import Path

import numpy as np
import pytest

import omc_mpi
from benchmarks.support.launching import omc

SOURCE = """
import atexit, itertools, os, pathlib
import numpy as np
import omc_mpi

calls = itertools.count()
atexit.register(lambda: pathlib.Path("calls").write_text(str(next(calls))))

def step(level, time, theta, rng):
    if next(calls) == int(os.environ.get("STOP_AT", -1)):
        os.kill(os.getpid(), int(os.environ["SIGNAL"]))
    # EDIT
    level = rng.normal(level, theta[0])
    return level, {"y": np.maximum(level + rng.normal(0, 1, len(level)), -0.5), "level": level}

steps = omc_mpi.Steps(lambda theta, rng, n: np.zeros(n), step, range(5), vectorized=True)
observed = {"y": [0.3, -0.5, 1.2, 2.0, np.nan]}
model = omc_mpi.Model(steps, {"drift": omc_mpi.priors.Uniform(0.2, 2)}, observed, keep=["level"], missing="skip")
"""
OPTIONS = ["run", "--model=series.py", "--budget=20000", "--predictive=20", "--checkpoint-every=0.05"]
IN_THE_FINAL_ROUND = 0.85  # Of the calls.
RESTART_CHECK = 2


def run(folder, **keywords):
    return omc(*OPTIONS, cwd=folder, **keywords)


def result(folder):
    posterior = omc_mpi.load(folder / "series.nc")
    return posterior, [posterior.theta, posterior.weights, posterior.extras["level"], posterior.predictive]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "series.py").write_text(SOURCE)
    return tmp_path


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    (folder / "series.py").write_text(SOURCE)
    assert run(folder).returncode == 0
    return *result(folder), int((folder / "calls").read_text())


def assert_same(folder, whole):
    posterior, arrays = result(folder)
    assert all(map(np.array_equal, arrays, whole[1]))
    assert whole[0].simulations <= posterior.simulations <= min(whole[0].simulations + RESTART_CHECK, 20_000)


@pytest.mark.long
def test_three_ranks(folder, whole):
    assert run(folder, ranks=3).returncode == 0
    assert_same(folder, whole)


@pytest.mark.long
@pytest.mark.parametrize(("number", "code"), [(signal.SIGUSR1, 75), (signal.SIGKILL, -signal.SIGKILL)])
def test_a_stop_and_an_edit(folder, whole, number, code, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setenv("STOP_AT", str(int(IN_THE_FINAL_ROUND * whole[2])))
        patched.setenv("SIGNAL", str(int(number)))
        assert run(folder).returncode == code
    Path(folder, "series.py").write_text(SOURCE.replace("# EDIT", "unused = float(len(level))"))
    resumed = run(folder)
    assert resumed.returncode == 0 and int((folder / "calls").read_text()) < whole[2] / 2
    assert_same(folder, whole)
