"""`--schedule dynamic`, and the share of time that a run reports."""

import re
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import omc_mpi
from tests.runtime.harness import (
    assert_result_is,
    is_gone,
    mpich,
    open_mpi,
    rank_pids,
    run,
    sample,
    snapshot,
    started,
    wait_for,
)
from tests.runtime.rigged import calls

AS_ON_SEVERAL_NODES = {"MPIR_CVAR_NOLOCAL": "1", "FI_PROVIDER": "tcp"}
SMALL_POOL = """
import sys
from omc_mpi.cli.main import main
from omc_mpi.runtime.work import orders
orders.POOL_BYTES = 2000
sys.exit(main(["run", *sys.argv[1:]]))
"""


@pytest.mark.parametrize(
    ("holding_the_gil", "environment"),
    [(True, {}), (False, AS_ON_SEVERAL_NODES)],
)
def test_the_others_do_the_work_while_rank_0_is_in_a_simulation(fresh, holding_the_gil, environment):
    options = {"particles": 1000, "epsilon": 0.01, "starts": 1}
    whole = fresh(**options)
    # From well inside the round, when its block would still hold a third of the run.
    arguments = [int(0.8 * whole.simulations), holding_the_gil]
    rig = {"at": whole.simulations // 5, "rank": 0, "do": "wait_for_calls", "arguments": arguments}
    log = run(mpich(2), rig, environment, schedule="dynamic", **options)
    assert "keeps its block" not in log and calls() == whole.simulations
    assert_result_is(whole)


@pytest.mark.long
def test_a_budget_a_stop_and_a_kill_leave_the_result_the_same(fresh):
    options = {"particles": 5000, "budget": 3000, "predictive": 20}
    for at, name in ((800, "SIGUSR1"), (2000, "SIGKILL")):
        with started(
            mpich(2), {"at": at, "do": "hang"}, schedule="dynamic", checkpoint_every=0.1, **options
        ) as process:
            process.await_file("hanging")
            wait_for(lambda: snapshot().simulations > at - 10)  # noqa: B023
            process.send_signal(signal.Signals[name])
            assert process.finish() == (75 if name == "SIGUSR1" else -signal.SIGKILL), process.log
        wait_for(lambda: all(map(is_gone, rank_pids())))
    sample(**options)
    assert_result_is(fresh(**options))


def test_a_stage_too_large_to_pool_whole(fresh):
    Path("script.py").write_text(SMALL_POOL)
    run(open_mpi(2), program=["script.py"], schedule="dynamic", method="robust", particles=100)
    expected = fresh(method="robust", particles=100)
    assert calls() == expected.simulations
    assert_result_is(expected)


def test_a_run_reports_the_share_of_its_time_that_it_simulated(capsys):
    def simulate(theta, rng):
        began = time.monotonic()
        time.sleep(0.01)
        naps.append(time.monotonic() - began)
        return [theta[0] + rng.normal()]

    naps, began = [], time.monotonic()
    model = omc_mpi.Model(simulate, {"x": omc_mpi.priors.Normal()}, [1.0])
    omc_mpi.sample(model, particles=20, epsilon=0.01, starts=1)
    whole_call = time.monotonic() - began
    share = int(re.search(r"spent (\d+)% of its time simulating", capsys.readouterr().err)[1])
    assert 100 * np.sum(naps[len(naps) // 2 :]) / whole_call <= share <= 100


def test_an_unknown_schedule_is_refused():
    with pytest.raises(omc_mpi.InputError, match="block, dynamic"):
        sample(schedule="guided")
