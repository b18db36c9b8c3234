"""A run goes on under other rounding, and a real change is still refused."""

import os
from unittest import mock

import numpy as np
import pytest
from scipy.special import ndtri

import omc_mpi
from omc_mpi.checkpoint import fingerprints
from omc_mpi.cli.main import main
from omc_mpi.priors import Normal
from tests.checkpoint import sensitive
from tests.runtime.harness import arguments, run, saved_files, snapshot
from tests.runtime.rigged import calls, raise_signal

OPTIONS = {"model": sensitive.__file__, "method": "rejection", "particles": 150, "epsilon": "0.3"}
FEATURES = np._core._multiarray_umath
OTHER = {
    "OPENBLAS_CORETYPE": "Nehalem" if os.uname().machine == "x86_64" else "ARMV8",
    "NPY_DISABLE_CPU_FEATURES": " ".join(filter(FEATURES.__cpu_features__.get, FEATURES.__cpu_dispatch__)),
}


def run_here(**variables):
    """The exit code on this processor, which needs no new process."""
    with mock.patch.dict(os.environ, variables):
        os.environ.pop("OPENBLAS_CORETYPE", None)
        return main(["run", *arguments(**OPTIONS)])


@pytest.mark.parametrize("kind", ["stiff", "chaotic"])
def test_another_processor_continues_with_a_note(kind, capsys):
    assert run_here(KIND=kind, STOP_AT="120") == 75
    log = run(environment=OTHER | {"KIND": kind}, **OPTIONS)
    assert "may round differently" in log and "--trust-simulator" not in log
    assert omc_mpi.load("out.nc").simulations == calls()
    before = saved_files()
    assert run_here(KIND=kind) == 0 and "already finished" in capsys.readouterr().err
    assert saved_files() == before


def test_a_change_that_chaos_could_hide_needs_the_option_which_is_recorded():
    assert run_here(KIND="chaotic", STOP_AT="120") == 75
    changed, before = OTHER | {"KIND": "chaotic", "GROWTH": "3.91"}, saved_files()
    log = run(environment=changed, expect=2, **OPTIONS)
    assert "the simulator's behaviour" in log and "--trust-simulator" in log and saved_files() == before
    trusting = ("-m", "omc_mpi", "run", "--trust-simulator")
    run(environment=changed | {"STOP_AT": "8"}, program=trusting, expect=75, **OPTIONS)
    run(environment=changed, **OPTIONS)
    assert any("--trust-simulator" in warning for warning in omc_mpi.load("out.nc").warnings)


@pytest.mark.parametrize("method", ["omc", "exact"])
@pytest.mark.long
def test_short_slots_on_processors_that_round_differently_advance_and_count_every_call(method, monkeypatch):
    def run_slot(slot):
        def simulate(theta, u):
            made.append(slot)
            if made.count(slot) == 150:
                raise_signal("SIGUSR1")
            return (np.sinh(theta) + ndtri(u)) * (1 + 4e-16 * min(slot, 3))

        monkeypatch.setattr(fingerprints, "processor", lambda: f"processor {min(slot, 3)}")
        model = omc_mpi.Model(simulate, {"x": Normal(0, 2)}, [3.0], 1)
        return omc_mpi.sample(model, method=method, budget=3000, sequence="random", output="out.nc")

    made = []
    for slot in range(45):
        try:
            posterior = run_slot(slot)
            break
        except SystemExit:
            assert snapshot().simulations == len(made)
    assert snapshot().state == "finished" and posterior.ess > 200
    assert posterior.simulations == len(made) <= 3000


def test_the_source_digest_follows_constants_and_helpers():
    def digest(rate, offset=0):
        def helper(theta):
            return rate * theta

        return fingerprints.source(lambda theta, u, offset=offset: helper(theta) + offset)

    assert digest(1.0) == digest(1.0) and len({digest(1.0), digest(1.5), digest(1.0, 1), digest(np.ones(2))}) == 4
    assert fingerprints.source(omc_mpi.ExternalSimulator(["true"])) == ""
