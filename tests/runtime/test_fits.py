"""The fits of `synthetic` are tasks: any rank can take them, they are saved, and a stop does not wait for them."""

import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
from scipy import special

import omc_mpi
from omc_mpi.methods.synthetic.training import summaries
from omc_mpi.priors import Normal
from tests.runtime import harness

OPTIONS = {"particles": 200, "quiet": True}


def simulate(theta, u):
    return np.tanh(theta * [0.3, 0.6, 0.9, 1.2]) + 0.3 * special.ndtri(u)


model = omc_mpi.Model(simulate, {"a": Normal()}, [0.1, 0.4, 0.3, 0.7], 4, vectorized=True)


@pytest.mark.long
@pytest.mark.parametrize(("ranks", "schedule"), [(3, "block"), (2, "dynamic")])
def test_other_ranks_take_part_and_change_no_bit(ranks, schedule):
    """The table is large enough for every step, with the networks and the critics."""
    omc_mpi.simulate(model, budget=11_500, output="table.nc")
    options = OPTIONS | {"simulations": "table.nc"}
    shared = omc_mpi.sample(__file__, ranks=ranks, schedule=schedule, output="out.nc", **options)
    harness.assert_same_particles(shared, omc_mpi.sample(model, **options))
    if schedule == "block":
        for step in ("summaries", "mixtures", "folds"):
            assert len(list(Path("out.nc.checkpoint").glob(f"{step}*.part"))) >= ranks


def test_a_signal_breaks_off_a_task_and_the_finished_ones_are_kept(monkeypatch):
    options = OPTIONS | {"method": "synthetic", "budget": 400}
    work = summaries.Regress.work
    begun = []

    def hanging_once(self, task, *others):
        begun.append(task)
        if len(begun) == 3:
            os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(harness.PATIENCE)
            pytest.fail("The stop waited for the task.")
        return work(self, task, *others)

    unbroken = omc_mpi.sample(model, **options)
    monkeypatch.setattr(summaries.Regress, "work", hanging_once)
    with pytest.raises(SystemExit, match="75"):
        omc_mpi.sample(model, output="out.nc", **options)
    assert harness.snapshot().progress == "summaries1: 2 of 4 done"
    harness.assert_same_particles(omc_mpi.sample(model, output="out.nc", **options), unbroken)
    assert begun[:5] == [0, 1, 2, 2, 3]
