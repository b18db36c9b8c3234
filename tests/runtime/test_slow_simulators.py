"""With a slow simulator, idle ranks help in narrow stages and long blocks are dealt afresh. No result may change."""

import contextlib
import itertools
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import omc_mpi
from omc_mpi.methods.exact.pinning.matching import Matching
from omc_mpi.runtime.work.orders import SLOW
from omc_mpi.runtime.work.worker import Worker
from tests.runtime import several
from tests.runtime.harness import (
    assert_result_is,
    is_gone,
    mpich,
    rank_pids,
    run,
    snapshot,
    started,
    wait_for,
)
from tests.runtime.rigged import calls
from tests.runtime.test_restart import RECHECK
from tests.toys import Counted

NAP = {"nap": 1.2 * SLOW}
SEVERAL = {"model": several.__file__, "method": "exact", "epsilon": "auto", "particles": 20, "budget": 1500}


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("alone")):
        return several.sample_alone(**SEVERAL)


@pytest.mark.parametrize("schedule", ["block", "dynamic"])
def test_other_ranks_help_with_the_checks_and_with_a_lone_task(alone, schedule):
    run(mpich(3), schedule=schedule, **SEVERAL)
    assert_result_is(alone)
    callers = several.callers()
    assert len(callers) == alone.simulations
    checks, lone_task = np.split(callers[: several.CHECKS + several.MATCHING], [several.CHECKS])
    assert set(checks) == set(lone_task) == {0, 1, 2}


def test_a_task_that_was_recalled_goes_on_from_its_journal_with_no_budget_or_file(monkeypatch):
    work = Worker.work
    polls = itertools.count()

    def recalled_once(worker, order, is_recalled, *rest):
        if isinstance(order.plan, Matching) and not order.journals:
            return work(worker, replace(order, recallable=True), lambda: next(polls) == 20, *rest)
        return work(worker, order, is_recalled, *rest)

    monkeypatch.setattr(Worker, "work", recalled_once)
    simulate = Counted(lambda theta, rng: rng.normal(theta, 2.0))
    posterior = omc_mpi.sample(omc_mpi.Model(simulate, several.PRIORS, [0.5, -0.5, 1.0]), method="exact", quiet=True)
    assert next(polls) > 20 and simulate.calls == posterior.simulations


@pytest.mark.parametrize("at", [several.CHECKS // 2, several.CHECKS + several.MATCHING // 2])
@pytest.mark.long
def test_a_stop_while_a_helper_is_in_a_simulation_loses_only_that_one(alone, at):
    with started(mpich(3), {"hangs_at": at}, **SEVERAL) as process:
        process.await_file("hanging")
        process.send_signal(signal.SIGUSR1)
        assert process.finish() == 75, process.log
    lost = len(several.callers()) if at < several.CHECKS else 1 + RECHECK
    several.sample_alone(output="out.nc", **SEVERAL)
    assert_result_is(alone)
    assert len(several.callers()) <= alone.simulations + lost


@pytest.mark.parametrize("faults", [{}, {"raises_above": 1}, {"vectorized": True}], ids=str)
@pytest.mark.long
def test_the_block_of_a_rank_that_is_held_up_is_dealt_afresh(fresh, faults):
    options = {"particles": 90, "epsilon": 0.01, "starts": 1}
    whole = fresh(faults, **options)
    held_up = {"at": 30, "rank": 1, "do": "wait_for_calls", "arguments": [whole.simulations // 2, False]}
    run(mpich(3), NAP | faults | held_up, **options)
    assert_result_is(whole)
    assert calls() == whole.simulations
    deals = {path.name.rsplit("-", 2)[0] for path in Path("out.nc.checkpoint").glob("round1*.part")}
    assert len(deals) > 1


@pytest.mark.long
def test_a_budget_and_a_kill_leave_the_result_the_same(fresh):
    options = {"particles": 5000, "budget": 1200}
    with started(mpich(3), NAP | {"at": 800, "do": "hang"}, checkpoint_every=0.1, **options) as process:
        process.await_file("hanging")
        wait_for(lambda: snapshot().simulations > 790)
        process.kill()
    wait_for(lambda: all(map(is_gone, rank_pids())))
    run(mpich(2), NAP, **options)
    assert_result_is(fresh(**options))
